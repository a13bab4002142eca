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
#' @section Between grid values:
#' A `decay`, an `elasticity` or a smooth custom parameter is refined between its grid values. In
#' [exposure_joint()] that is done at every value of the other parameters, such as a number of hops,
#' and the best of those fits is the estimate.
#'
#' A grid of radii can step over the truth. So if the J test rejects at 5%, the gaps on each side of
#' the estimate are cut into fifths, until J passes and the set holds five values, but at most three
#' times. If J passes, the estimate, the path and the confidence set are those of the finer grid.
#' Otherwise they are those of yours.
#'
#' @section One-step GMM:
#' With \eqn{\Lambda} the `weighting`, `method = "onestep"` minimizes \eqn{m(\theta)' \Lambda
#' m(\theta)}. With \eqn{G} the moments' Jacobian, its Wald covariance is the sandwich
#' \deqn{(G' \Lambda G)^{-1} G' \Lambda \Omega \Lambda G (G' \Lambda G)^{-1}.}{(G' Lambda G)^-1 G'
#' Lambda Omega Lambda G (G' Lambda G)^-1.}
#' The weight matrix changes no test. The confidence set still inverts \eqn{S}, and need not hold
#' the estimate. J is chi-square only at an efficient estimate, so it is that of `method = "cue"`.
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
#'   fixes the weight matrix at a pilot estimate, as the paper does. `"onestep"` fixes it at
#'   `weighting`.
#' @param weighting For `method = "onestep"`: `"identity"`, which is the default, or a symmetric,
#'   positive semidefinite matrix with a row for each moment. Bands run outwards, within each
#'   transform of the outcome, and a joint mapping's channels follow one another.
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
                      covariance = cov_placebo(), method = c("cue", "twostep", "onestep"),
                      adjust = TRUE, weights = NULL, subset = NULL, weighting = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spill_gmm))
  study <- need_treatment(check_study(study))
  fit_call(formula, study, exposure, call, environment(), function(one) {
    read_gmm(
      study, one, data, location, given, moments, projection, covariance, method, adjust, weights,
      subset, weighting
    )
  })
}

# The setup that the arguments of spill_gmm() describe.
read_gmm <- function(study, exposure, data = NULL, location = NULL, given = NULL,
                     moments = moments_bands(), projection = projection_poly(),
                     covariance = cov_placebo(), method = "cue", adjust = TRUE, weights = NULL,
                     subset = NULL, weighting = NULL, ...) {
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
  gmm_setup(hypothesis, moments, projection, covariance, method, adjust, weighting)
}

gmm_setup <- function(hypothesis, moments = moments_bands(), projection = projection_poly(),
                      covariance = cov_placebo(), method = "cue", adjust = TRUE, weighting = NULL) {
  method <- check_choice(method, "method", c("cue", "twostep", "onestep"))
  if (!is.null(forced(weighting, "weighting")) && method != "onestep") {
    abort(
      "argument", "`weighting` is the weight matrix of `method = \"onestep\"`. The units' weights ",
      "go in `weights`."
    )
  }
  tests <- choose_tests(moments, hypothesis, list(
    projection = projection,
    covariance = bind_covariance(covariance, hypothesis$units, hypothesis$study),
    method = method, weighting = weighting, adjust = check_flag(adjust, "adjust")
  ))
  check_enough_draws(hypothesis, tests$parameter)
  new_setup("gmm", hypothesis, tests)
}

gmm_setup_of <- function(fit) {
  questions <- stats::setNames(nm = c("spillovers", "parameter", "map"))
  new_setup("gmm", fit$hypothesis, lapply(questions, fit_test, fit = fit))
}

# A test that serves two questions is run once. If two searches are made, only the first warns.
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
    quietly(search_parameter(hypothesis$parameter, engines$map))
  answers$spillovers <- test_spillovers(engines$spillovers)
  lapply(seq_along(frames), function(k) {
    own <- lapply(answers, `[[`, k)
    engine <- outcome_engine(engines$parameter, k)
    # Stage 2 reads both paths along one grid, which the J test may have refined.
    if (nrow(own$map$path) > nrow(own$parameter$path)) {
      own$parameter <- search_parameter(own$map$parameter, engine)[[1]]
    }
    note_untested(own$parameter$path)
    new_fit(engine$hypothesis, engine$frames[[1]], own, max(sites$cluster))
  })
}
