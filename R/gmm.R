#' Estimate and test an exposure map
#'
#' Answers three questions: do spillovers show, how far do they reach, and does the map fit? At each
#' value on the grid it tests whether the outcome still depends on the assignment once that
#' exposure is accounted for. `vignette("method")` gives the steps.
#'
#' The estimate is the value with the largest chi-square p-value, and the confidence set holds the
#' values that a randomization test does not reject. For the paper's own recipe, set
#' `method = "twostep"`, `adjust = FALSE` and a [cov_conley()] covariance, and ask
#' [confint()][confidence_set] for a Wald interval.
#'
#' @param formula `outcome ~ controls | fixed effects`. Controls must be fixed before the lottery.
#'   `cbind(y1, y2) ~ ...` fits each outcome, sharing the work. Units with a missing outcome,
#'   control or weight are dropped with a note.
#' @param study A study from [spill_study()].
#' @param exposure The map to estimate. See [exposure_maps].
#' @param data The units, when they are not the sources: households, say, or markets. They link to
#'   a source through the study's `id` column, and can then use its columns too. They sit where it
#'   does, unless they are `sf` or have a `location`, in which case the link is optional.
#' @param location A [space_lonlat()] or [space_xy()] that names the units' own coordinates.
#' @param given A named list of fixed exposures that are also allowed to matter. They become terms
#'   in [spill_effect()] under those names.
#' @param moments,projection,covariance See [moments], [projections] and [covariances].
#' @param method `"cue"` weights the moments afresh at each value. `"twostep"` holds the weight at
#'   a pilot estimate, as the paper does.
#' @param adjust Whether to regress the outcome on the controls, own treatment and the exposure
#'   first. With `FALSE` the raw outcome is used, and controls enter only in [spill_effect()].
#' @param weights,subset A column of weights for the units, and a condition that selects them.
#'   Sources outside `subset` still expose those inside it.
#' @return An object of class `spill_fit`: see [spill_fit] for its methods, [confidence_set()] and
#'   [spill_test()]. For several outcomes, a named list of fits, as from [spill_compare()].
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
  formulas <- formulas_by_outcome(formula)
  problem <- new_problem(
    need_treatment(check_study(study)), exposure, data, location, given, moments, projection,
    covariance, method, adjust, weights, subset
  )
  fits <- once_each(fit_formulas(problem, formulas %||% list(formula), call))
  arguments <- saved_arguments(call, environment(), problem)
  fits <- lapply(fits, replace, "arguments", list(arguments))
  if (is.null(formulas)) fits[[1]] else new_comparison(fits)
}

new_problem <- function(study, exposure, data = NULL, location = NULL, given = NULL,
                        moments = moments_bands(), projection = projection_poly(),
                        covariance = cov_placebo(), method = "cue", adjust = TRUE, weights = NULL,
                        subset = NULL, ...) {
  check_no_dots(...)
  check_class(moments, "moments", "spill_moments", "a `moments_*()` function")
  check_class(projection, "projection", "spill_projection", "a `projection_*()` function")
  units <- read_units(study, data, forced(location, "location"))
  map <- bind_exposure(check_exposure(exposure), units, study)
  problem <- list(
    study = study, units = units, map = map, given = bind_given(given, units, study),
    moments = bind_moments(moments, map, units, study), projection = projection,
    covariance = bind_covariance(check_covariance(covariance), units, study),
    method = check_choice(method, "method", c("cue", "twostep")),
    adjust = check_flag(adjust, "adjust"), sample = read_sample(weights, subset, units, study)
  )
  if (!is.null(problem$moments$rank) && (!covariance$rank || problem$method != "cue")) {
    abort("argument", "`moments_scan()` needs `cov_placebo()` and `method = \"cue\"`.")
  }
  check_enough_draws(problem)
  problem
}

bind_given <- function(given, units, study) {
  if (length(forced(given, "given")) == 0) return(list())
  if (inherits(given, "spill_exposure")) given <- list(given)
  check_names(given, "exposure in `given`", "list(market = exposure_group(~market))")
  if (any(names(given) %in% c(".treatment", ".exposure"))) {
    refuse_argument("given", "named otherwise than `.treatment` and `.exposure`")
  }
  Map(exposure = given, name = names(given), f = function(exposure, name) {
    map <- bind_exposure(check_exposure(exposure, "given"), units, study)
    if (!is_fixed(map)) refuse_argument("given", "a list of fixed maps, each with one value")
    replace(map, "name", name)
  })
}

check_enough_draws <- function(problem) {
  study <- problem$study
  has_own <- !is.null(problem$units$own)
  basis <- projection_plan(problem$projection, has_own + length(problem$given) + 1, has_own)
  n_moments <- length(problem$moments$psi_of)
  needed <- max(ncol(basis$powers) + n_moments, if (problem$covariance$rank) 19)
  if (!study$enumerated && study$assignments$count - 1 < needed) {
    abort(
      "draws", "The study has ", counted(study$assignments$count - 1, "draw"), ", but a 5% test ",
      "of ", counted(n_moments, "moment"), " needs at least ", needed, ". Raise `draws`."
    )
  }
}

outcome_frame <- function(problem, formula) {
  parts <- split_formula(formula)
  shared <- intersect(all.vars(parts$controls), names(problem$given))
  if (length(shared) > 0) {
    abort("argument", ticked(shared[1]), " names a control and an exposure in `given`. Rename one.")
  }
  frame <- read_frame(parts, problem$units, problem$study, problem$sample)
  frame$model <- NULL
  frame$formula <- self_contained(formula, c(names(problem$units$data), names(problem$study$data)))
  frame
}

fit_formulas <- function(problem, formulas, call) {
  frames <- lapply(formulas, outcome_frame, problem = problem)
  sample <- identity_codes(lapply(frames, `[[`, "rows"))
  fits <- frames
  for (members in split(seq_along(frames), sample)) {
    fits[members] <- fit_frames(problem, frames[members], call)
  }
  if (length(fits) > 1) {
    for (k in seq_along(fits)) fits[[k]]$call$formula <- as.call(as.list(formulas[[k]]))
  }
  fits
}

# The scan has no chi-square law, so its other answers come from its bands.
quadratic_engine <- function(engine) {
  engine$moments <- engine$moments$beside %||% engine$moments
  engine
}

fit_frames <- function(problem, frames, call) {
  problem$frame <- frames[[1]]
  engine <- new_engine(problem, frames)
  check_moments_fit(engine)
  searches <- estimate_map(problem$map, engine)
  bands <- quadratic_engine(engine)
  beside <- if (!is.null(problem$moments$beside)) estimate_map(problem$map, bands)
  no_spillovers <- pass_tests(evaluate(bands, NULL), bands)
  lapply(seq_along(frames), function(k) {
    problem$frame <- frames[[k]]
    new_fit(problem, searches[[k]], no_spillovers[k, ], engine$sites, call, beside[[k]])
  })
}

check_moments_fit <- function(engine) {
  n_moments <- length(engine$moments$psi_of)
  if (isTRUE(engine$moments$guarded)) guard_dictionary(n_moments, engine$sites)
}

new_fit <- function(problem, search, no_spillovers, sites, call, beside = NULL) {
  chosen <- c("map", "moments", "given")
  problem[chosen] <- without_environments(problem[chosen])
  problem$map$n_free <- search$n_free %||% problem$map$n_free
  untested <- sum(search$path$df == 0)
  if (untested > 0 && nrow(search$path) > 1) {
    note(
      "untested", counted(untested, "grid value"), " cannot be tested, since the exposure there ",
      "explains all the moments. Such values stay in the confidence set."
    )
  }
  new_saved(class = "spill_fit", c(search, list(
    no_spillovers = no_spillovers, beside = beside, problem = problem,
    n_clusters = max(sites$cluster), formula = problem$frame$formula, call = call
  )))
}

check_fit <- function(fit, arg = "fit") {
  if (inherits(forced(fit, arg), "spill_comparison")) {
    refuse_argument(arg, "one fit. Pick one by name, as in `fits[[\"", names(fit)[1], "\"]]`")
  }
  check_saved(fit, arg, "spill_fit", "`spill_gmm()`")
}
