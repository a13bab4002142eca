#' Estimate and test an exposure mapping by GMM
#'
#' The estimator of Park (2026), with the departures in `vignette("method")`. It tests the null of
#' no spillovers, estimates the exposure mapping's parameter, and tests its specification. With one
#' parameter or none, [spill_reach()] has more power. Use this function for an index, for several
#' parameters, and for the paper's moments, projections and covariances.
#'
#' With \eqn{m(\theta)} the [moments] at the parameter value \eqn{\theta}, and
#' \eqn{\Omega(\theta)^+} the pseudo-inverse of their [covariance][covariances], the criterion is
#' \deqn{S(\theta) = m(\theta)' \Omega(\theta)^{+} m(\theta).}{S(theta) = m(theta)' Omega(theta)^+
#' m(theta).}
#' At the true value it is approximately chi-square. The estimate is the grid value with the largest
#' chi-square p-value, and the confidence set inverts a randomization test. For the paper's own
#' recipe, set `method = "twostep"`, `adjust = FALSE` and a [cov_conley()] covariance, and ask
#' [confint()][confidence_set] for a Wald interval.
#'
#' @param formula `outcome ~ controls | fixed effects`. Controls must be fixed before randomization.
#'   `cbind(y1, y2) ~ ...` fits each outcome, sharing the work. Units with a missing outcome,
#'   control or weight are dropped with a note, and with a warning if own treatment or exposure
#'   predicts which they are.
#' @param study A study from [spill_study()]. Its rows, which are assigned treatment, are the
#'   *sources*.
#' @param exposure The exposure mapping to estimate. See [exposure_maps].
#' @param data The units whose outcomes are measured, such as households, if they are not the
#'   sources. They link to a source through the study's `id` column, and can then use its columns.
#'   They share its location, unless they are `sf` or have a `location`, in which case the link is
#'   optional and may be `NA`. In a panel they also need the study's `time` column.
#' @param location A [space_lonlat()] or [space_xy()] that names the units' own coordinates, or a
#'   [space_distances()] from the units to the sources.
#' @param given A named list of fixed exposure mappings to condition on. They become terms in
#'   [spill_effect()] under those names.
#' @param moments,projection,covariance See [moments], [projections] and [covariances].
#' @param method `"cue"` is continuously updated GMM (Hansen, Heaton and Yaron 1996). `"twostep"`
#'   fixes the weight matrix at a pilot estimate, as the paper does.
#' @param adjust Whether to use the outcome's residual on the controls, own treatment and the
#'   exposure. With `FALSE` the raw outcome is used, and controls enter only in [spill_effect()].
#' @param weights,subset A column of weights for the units, and a condition that selects them.
#'   Sources outside `subset` still expose those inside it.
#' @return A [spill_fit]. For several outcomes or arms, a named list of fits, as from
#'   [spill_compare()].
#' @references Hansen, L. P., Heaton, J. and Yaron, A. (1996). Finite-sample properties of some
#'   alternative GMM estimators. *Journal of Business & Economic Statistics* 14(3), 262-280.
#'
#'   Park (2026). A Design-Based Approach to Testing and Inference in (Quasi-)Experiments with
#'   Spillovers. arXiv:2607.08640.
#' @seealso [confidence_set()], [spill_test()], and [spill_effect()] for the next step.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   seed = 1
#' )
#' fit <- spill_gmm(
#'   income ~ baseline | district, study,
#'   exposure_ring(seq(0.5, 30, by = 0.5), size = ~population, exclude = ~ward)
#' )
#' fit
#' plot(fit)
#' @export
spill_gmm <- function(formula, study, exposure, data = NULL, location = NULL, given = NULL,
                      moments = moments_bands(), projection = projection_poly(),
                      covariance = cov_placebo(), method = c("cue", "twostep"), adjust = TRUE,
                      weights = NULL, subset = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spill_gmm))
  study <- need_treatment(check_study(study))
  fit_call(formula, study, exposure, call, environment(), function(one) {
    read_gmm(
      study, one, data, location, given, moments, projection, covariance, method, adjust, weights,
      subset
    )
  })
}

# The setup that the arguments of spill_gmm() describe.
read_gmm <- function(study, exposure, data = NULL, location = NULL, given = NULL,
                     moments = moments_bands(), projection = projection_poly(),
                     covariance = cov_placebo(), method = "cue", adjust = TRUE, weights = NULL,
                     subset = NULL, ...) {
  check_no_dots(...)
  moments <- check_saved(moments, "moments", "spill_moments", "a `moments_*()` function")
  projection <- check_saved(
    projection, "projection", "spill_projection", "a `projection_*()` function"
  )
  covariance <- check_covariance(covariance)
  if (by_lot(covariance)) abort("argument", "`cov_placebo(lots = TRUE)` is for `spill_effect()`.")
  if (inherits(exposure, "spill_exposure_shapes")) {
    abort("argument", "`exposure_shapes()` needs the tests of `spill_reach()`. Use that instead.")
  }
  hypothesis <- read_hypothesis(study, exposure, data, location, given, weights, subset)
  gmm_setup(hypothesis, moments, projection, covariance, method, adjust)
}

gmm_setup <- function(hypothesis, moments = moments_bands(), projection = projection_poly(),
                      covariance = cov_placebo(), method = "cue", adjust = TRUE) {
  tests <- choose_tests(moments, hypothesis, list(
    projection = projection,
    covariance = bind_covariance(covariance, hypothesis$units, hypothesis$study),
    method = check_choice(method, "method", c("cue", "twostep")),
    adjust = check_flag(adjust, "adjust")
  ))
  check_enough_draws(hypothesis, tests$parameter)
  new_setup("gmm", hypothesis, tests)
}

gmm_setup_of <- function(fit) {
  questions <- stats::setNames(nm = c("spillovers", "parameter", "map"))
  new_setup("gmm", fit$hypothesis, lapply(questions, fit_test, fit = fit))
}

# A test that serves two questions is run once.
#' @export
fit_frames.spill_setup_gmm <- function(setup, frames) {
  hypothesis <- setup$hypothesis
  tests <- setup$tests
  sites <- test_sites(hypothesis, tests, frames[[1]]$rows)
  distinct <- identity_codes(tests)
  engines <- lapply(tests[first_of(distinct)], function(test) {
    new_engine(hypothesis, test, frames, sites)
  })
  engines <- stats::setNames(engines[distinct], names(tests))
  guard_sieve(tests$parameter$dictionary, sites)
  answers <- list(parameter = search_parameter(hypothesis$parameter, engines$parameter))
  answers$map <- if (identical(tests$map, tests$parameter)) answers$parameter else
    search_parameter(hypothesis$parameter, engines$map)
  answers$spillovers <- test_spillovers(engines$spillovers)
  lapply(seq_along(frames), function(k) {
    note_untested(answers$parameter[[k]]$path)
    own <- lapply(answers, `[[`, k)
    engine <- outcome_engine(engines$map, k)
    own$between <- quietly(answer_between(own$map, engine))
    new_fit(engine$hypothesis, engine$frames[[1]], own, max(sites$cluster))
  })
}
