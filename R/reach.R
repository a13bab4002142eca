#' How far does the treatment spill over?
#'
#' Tests for spillovers, estimates the exposure mapping with a confidence set, and tests its
#' specification. All three use randomization inference: a statistic is compared with its values
#' under the study's placebo assignments, which are drawn from the design. `vignette("method")`
#' defines each statistic. The tests are this package's, and build on the moment condition of Park
#' (2026).
#'
#' Most users need only [spillover()], which calls this and reports the effects too.
#'
#' @section The three answers:
#' [exposure_shapes()] describes its own. For any other mapping:
#' * **Are there spillovers?** Under the null of no spillovers, the outcome does not covary with the
#'   recentred exposure, which is the exposure less its expectation given own treatment. The
#'   untreated and the treated are also tested apart, since opposite effects can cancel. Their
#'   p-values stand beside the pooled one, in the printout and in `glance()`, each unadjusted. A
#'   unit or cluster with a huge residual is winsorized in these tests, and nowhere else.
#' * **How far do they reach?** A likelihood-ratio test rejects a grid value if another fits better
#'   by more than chance. The confidence set holds the values that are not rejected, and is the
#'   whole grid unless the pooled test rejects the null of no spillovers. The estimate has the least
#'   likelihood ratio in the 95% set, so it need not have the largest `t`.
#' * **Does the mapping fit?** There are two specification tests: against the alternative mappings
#'   in `rivals`, and against any pattern over distance bands. See [spill_test()].
#'
#' @section The default exposure mapping:
#' With coordinates, distances or a network, it is [exposure_shapes()]. With no space, the exposure
#' is the treated share of the design's saturation group, or else of its block, or else of its
#' cluster if some members are not eligible. The choice never depends on the outcome.
#'
#' @inheritParams spill_gmm
#' @param exposure The exposure mapping to estimate: [exposure_shapes()], one of the [exposure_maps]
#'   with one parameter or none, or an [exposure_joint()] of those. `NULL` takes the default.
#' @param rivals A named list of alternative mappings to test it against, with at most 200 grid
#'   values in all; `list()` for none. By default a ring is tested against gravity, at five decays
#'   from half to twice 2 / radius, and a smooth decay against five rings around the distance where
#'   its weight falls to exp(-2). Other mappings have no default.
#' @param refine Whether to add finer values around a 95% set that has fewer than five, up to three
#'   times. Hops, custom mappings and [exposure_shapes()] are never refined.
#' @param per A column with the outcome's denominator, such as person-years or the number tested.
#'   The outcome becomes the rate, weighted by `per` times any `weights`. A row whose `per` is 0 has
#'   no outcome, and still exposes others.
#' @return An object of classes `spill_reach` and `spill_fit`. `coef()` gives the estimate,
#'   [confidence_set()] its set, `glance()` the p-values, and `as.data.frame()` the test of each
#'   grid value; [spill_fit] lists their fields. For several outcomes, or several arms and a mapping
#'   without `arm`, a list of fits as from [spill_compare()], named by outcome, by arm, or as
#'   `outcome: arm`.
#' @inherit spillgmm-package references
#' @seealso [spill_gmm()] for an index, several parameters, and the paper's own options.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(
#'   income ~ baseline | district, study, exposure_ring(1:25, size = ~population, exclude = ~ward)
#' )
#' fit
#' plot(fit)
#' spill_policy(spill_effect(fit), policy = 1, baseline = 0)
#' @export
spill_reach <- function(formula, study, exposure = NULL, data = NULL, location = NULL, given = NULL,
                        rivals = NULL, refine = TRUE, weights = NULL, subset = NULL, per = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spill_reach))
  study <- need_treatment(check_study(study))
  exposure <- forced(exposure, "exposure")
  fit_call(formula, study, exposure %||% default_exposure(), call, environment(), function(one) {
    read_reach(study, one, data, location, given, rivals, refine, weights, subset, per)
  })
}

# The setup that the arguments of spill_reach() describe. Default rivals wait for the estimate.
read_reach <- function(study, exposure = NULL, data = NULL, location = NULL, given = NULL,
                       rivals = NULL, refine = TRUE, weights = NULL, subset = NULL, per = NULL,
                       ...) {
  check_no_dots(...)
  exposure <- forced(exposure, "exposure") %||% default_exposure()
  hypothesis <- read_hypothesis(study, exposure, data, location, given, weights, subset, per)
  reach_setup(hypothesis, forced(rivals, "rivals"), check_flag(refine, "refine"))
}

# `by_treatment` says whether to test for spillovers among the untreated and the treated too.
reach_setup <- function(hypothesis, rivals, refine, by_treatment = TRUE) {
  parameter <- hypothesis$parameter
  if (is_joint(hypothesis)) return(joint_setup(hypothesis, rivals, refine, by_treatment))
  tests <- list(
    spillovers = reach_test(spillover_dictionary(parameter), spillover_statistic()),
    parameter = reach_test(partner_dictionary(parameter), ratio_statistic()),
    map = bands_test(hypothesis)
  )
  maps <- if (!is.null(rivals)) bind_rivals(rivals, hypothesis)
  if (length(maps) > 0) tests$rivals <- reach_test(rival_dictionary(maps), ratio_statistic())
  parameter_setup(parameter, hypothesis, tests,
    refine = refine && can_refine(hypothesis), default_rivals = is.null(rivals),
    by_treatment = by_treatment
  )
}

# The setup whose fit_frames() estimates this kind of parameter.
parameter_setup <- function(parameter, hypothesis, tests, ...) UseMethod("parameter_setup")

#' @export
parameter_setup.spill_parameter <- function(parameter, hypothesis, tests, ...) {
  if (!suits_reach(parameter)) {
    refuse_argument(
      "exposure", "a mapping with one parameter or none. For an index or several, use `spill_gmm()`"
    )
  }
  new_setup("reach", hypothesis, tests, ...)
}

# The setup that tests this `hypothesis` as the fit tested its own, without the tests that only its
# printout needs. A mixture can be fitted only by spill_reach().
setup_like <- function(fit, hypothesis = fit$hypothesis) {
  arguments <- as.list(fit$arguments)
  if (fitted_by_reach(fit) || is_sampled(hypothesis$parameter)) {
    return(reach_setup(hypothesis, list(), !isFALSE(arguments[["refine"]]), by_treatment = FALSE))
  }
  if (identical(hypothesis, fit$hypothesis)) return(gmm_setup_of(fit))
  options <- arguments[names(arguments) %in% names(formals(gmm_setup))]
  # A scan needs a grid.
  scans <- inherits(options[["moments"]], "spill_moments_scan")
  if (scans && !is_line(hypothesis$parameter)) options$moments <- NULL
  do.call(gmm_setup, c(list(hypothesis), options))
}

#' @export
fit_frames.spill_setup_reach <- function(setup, frames) {
  hypothesis <- setup$hypothesis
  parameter <- hypothesis$parameter
  rows <- frames[[1]]$rows
  sites <- test_sites(hypothesis, setup$tests, rows)
  weights <- frames[[1]]$weights
  parameter$values <- theta_in_sample(hypothesis, parameter$values, rows, weights, sites)
  engine <- new_engine(hypothesis, setup$tests$parameter, frames, sites)
  null_engine <- replace(engine, "test", setup$tests["spillovers"])
  spillovers <- test_each_group(null_engine, setup$by_treatment)
  p_values <- vapply(spillovers, function(answers) answers$spillovers$result$p.value, 0)
  if (is_estimated(parameter) && is.na(p_values[1])) refuse_unexposed(hypothesis)
  pass <- evaluate(engine, parameter$values)
  tests <- lapply(p_values, function(p) replace(engine$test, "statistic", list(ratio_statistic(p))))
  answers <- reach_answers(parameter, engine, tests, pass, setup)
  fits <- reach_fits(new_engine(hypothesis, setup$tests$map, frames, sites), spillovers, answers)
  Map(fits, test_rivals(setup, engine, answers), f = function(fit, rivals) {
    fit$answers$rivals <- rivals
    fit
  })
}

# For each outcome, its answer or NULL. A map is rejected only if its rivals beat it at its estimate
# and all through its set.
test_rivals <- function(setup, engine, answers) {
  given <- setup$tests$rivals$dictionary
  dictionaries <- lapply(answers, function(answer) {
    maps <- if (setup$default_rivals) default_rivals(searched_map(setup$hypothesis), answer$theta)
    given %||% if (length(maps) > 0) rival_dictionary(maps)
  })
  thetas <- lapply(answers, function(answer) {
    set <- which(is_accepted(answer$path$p.value, 0.95))
    rows <- union(grid_row(answer$parameter, answer$theta), set)
    answer$parameter$values[sort(rows), , drop = FALSE]
  })
  by_identity(dictionaries, function(k) {
    if (is.null(dictionaries[[k[1]]])) return(list(NULL))
    tests <- lapply(answers[k], function(x) replace(x$test, "dictionary", dictionaries[k[1]]))
    against <- function() answers_among(outcome_engine(engine, k), tests, answers[k], thetas[k])
    if (!is.null(given)) return(against())
    tryCatch(against(), spillgmm_error_limit = function(error) {
      note("rivals", "The default alternative was not tested. ", conditionMessage(error))
      list(NULL)
    })
  })
}

# The bands' test at the estimate, with no degree of freedom taken off.
#' @export
map_test.spill_reach <- function(fit) {
  as.list(fit$answers$map$result[c("statistic", "df", "p.value")])
}
