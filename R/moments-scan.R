#' @rdname moments
#' @export
moments_scan <- function(breaks = NULL) {
  new_choice("moments", "scan", "a scan of nearby grid values", bands = moments_bands(breaks))
}

#' @export
bind_moments.spill_moments_scan <- function(moments, hypothesis) {
  if (!is_line(hypothesis$parameter) || is_joint(hypothesis)) {
    abort("argument", "`moments_scan()` needs an exposure with one parameter and a grid.")
  }
  offsets <- doubling_offsets(nrow(hypothesis$parameter$values))
  partners <- new_design_functions("partners", ".exposure", length(offsets), offsets = offsets)
  new_dictionary(moments$label, list(partners), variety = "scan")
}

doubling_offsets <- function(n_values) {
  steps <- 2^(0:floor(log2(max(n_values - 1, 1))))
  c(-rev(steps), steps)
}

# The grid values that lie `offsets` steps from `value`, NA past the ends. A value off the grid
# counts its steps from the grid values on either side of it.
values_at_offsets <- function(value, grid, offsets) {
  at <- offsets + ifelse(offsets < 0, sum(grid < value) + 1, sum(grid <= value))
  grid[ifelse(at < 1, NA, at)]
}

# The plan for points whose design functions are the exposure at `partners`, a column for each.
partner_plan <- function(theta, partners, parameter) {
  needed <- sort(unique(c(theta[, 1], partners)))
  list(
    psi = list(kind = "partners", partners = match(partners, needed, nomatch = 0L)),
    theta = as_theta(needed, parameter), column = match(theta[, 1], needed)
  )
}

#' @export
moment_plan.spill_dictionary_scan <- function(dictionary, hypothesis, theta, sites) {
  offsets <- dictionary$functions[[1]]$offsets
  grid <- hypothesis$parameter$values[, 1]
  partners <- vapply(theta[, 1], values_at_offsets, offsets, grid, offsets)
  partner_plan(theta, partners, hypothesis$parameter)
}
