# The paper's stacked sandwich, in which the map's parameters join the coefficients.

#' @export
effect_points.spill_uncertainty_delta <- function(fit, uncertainty, step) {
  differences <- differences_around(fit, step)
  new_points(rbind(fit$theta, differences$theta), differences = differences)
}

#' @export
estimate_vcov.spill_uncertainty_delta <- function(table, uncertainty) table$delta

#' @export
explain_interval.spill_uncertainty_delta <- function(table, uncertainty) {
  if (anyNA(diag(table$delta)[!is.na(table$value[, 1])])) {
    warn(
      "estimable", "A term cannot be estimated one `step` from the estimate, so it has no interval."
    )
  }
}

#' @export
describe_uncertainty.spill_uncertainty_delta <- function(uncertainty) {
  "Intervals allow for the estimated map, by the delta method"
}
