#' Ratios and sums of effects
#'
#' Get an interval for a ratio, a sum or any smooth function of effects from one study, such as the
#' share of a gain that is spillover, or a multiplier.
#'
#' For estimates \eqn{b} with joint covariance \eqn{V}, which comes from their stacked scores, the
#' variance of \eqn{h(b)} at one value of the map is
#' \deqn{\nabla h(b)' V \nabla h(b),}{grad h(b)' V grad h(b),}
#' where \eqn{\nabla h}{grad h} is the gradient of `quantity`.
#'
#' Under `"profile"` and `"union"` the interval is a hull over the fits' grids together. Effects of
#' one fit move along its grid as one. The correlation between different regressions is held at its
#' value at the estimates, and grids are thinned evenly if they make over 5,000 combinations.
#'
#' If a denominator's own 95% interval holds 0, no bounded interval for the ratio is reliable, and
#' you are warned.
#'
#' @param quantity A one-sided formula in the names of `...`. A policy stands for one number, and an
#'   effect for its named coefficients, as in `~ a[".exposure"] / b[".exposure"]`.
#' @param ... Named results of [spill_effect()] or [spill_policy()]; or [spill_path]s over the same
#'   supports. Results from `model` have no scores, so one can only be used alone.
#' @param uncertainty As in [spill_effect()]. By default, that of the inputs.
#' @return An object of class `spill_combination`. `tidy()` gives its `estimate`, `conf.low`,
#'   `conf.high`, `std.error` and `p.value`; [spill_estimates] has the other methods. For paths, a
#'   path.
#' @seealso [spill_effect()], [spill_policy()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' effect <- spill_effect(fit)
#' spill_combine(~ untreated / treated,
#'   untreated = spill_policy(effect, subset = ~ treated == 0),
#'   treated = spill_policy(effect, subset = ~ treated == 1)
#' )
#' @export
spill_combine <- function(quantity, ..., uncertainty = NULL) {
  if (!inherits(forced(quantity, "quantity"), "formula") || length(quantity) != 2) {
    refuse_argument("quantity", "a one-sided formula, such as `~ a / b`")
  }
  inputs <- check_names(forced(list(...), "..."), "effect", "spill_combine(~ a / b, a = x, b = y)")
  unknown <- Filter(
    function(name) !exists(name, environment(quantity)), setdiff(all.vars(quantity), names(inputs))
  )
  if (length(unknown) > 0) {
    abort("argument", "`quantity` uses ", ticked(unknown[1]), ", which is not among the effects.")
  }
  paths <- vapply(inputs, inherits, NA, "spill_path")
  inputs[paths] <- Map(check_path, inputs[paths], names(inputs)[paths])
  if (!any(paths)) return(new_combination(quantity, inputs, uncertainty))
  supports <- lapply(inputs[paths], function(path) path$support$table$support)
  if (!all(paths) || length(unique(supports)) > 1) {
    abort("argument", "Combine paths only with paths over the same supports.")
  }
  new_path(widest_selection(inputs), map_quietly(seq_along(supports[[1]]), function(k) {
    new_combination(quantity, lapply(inputs, function(path) path$items[[k]]), uncertainty)
  }))
}

# A combination needs every one of its outcomes' supports, so it takes the widest selected.
widest_selection <- function(paths) {
  paths[[which.max(vapply(paths, function(path) path$support$selected, 0))]]$support
}
