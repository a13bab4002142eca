#' @rdname moments
#' @export
moments_scan <- function(breaks = NULL) {
  new_choice("moments", "scan", "a scan of nearby grid values", bands = moments_bands(breaks))
}

#' @export
bind_moments.spill_moments_scan <- function(moments, hypothesis) {
  if (!is_line(hypothesis$parameter)) {
    abort("argument", "`moments_scan()` needs an exposure with one parameter and a grid.")
  }
  steps <- 2^(0:floor(log2(nrow(hypothesis$parameter$values) - 1)))
  offsets <- c(-rev(steps), steps)
  partners <- new_design_functions("partners", ".exposure", length(offsets), offsets = offsets)
  new_dictionary(moments$label, list(partners), variety = "scan")
}

# A value off the grid counts its steps from the grid values on either side of it.
#' @export
moment_plan.spill_dictionary_scan <- function(dictionary, hypothesis, theta, sites) {
  grid <- hypothesis$parameter$values[, 1]
  offsets <- dictionary$functions[[1]]$offsets
  partners <- vapply(theta[, 1], FUN.VALUE = offsets, function(value) {
    at <- offsets + ifelse(offsets < 0, sum(grid < value) + 1, sum(grid <= value))
    grid[ifelse(at < 1, NA, at)]
  })
  needed <- sort(unique(c(theta[, 1], partners)))
  list(
    psi = list(kind = "partners", partners = match(partners, needed, nomatch = 0L)),
    theta = as_theta(needed, hypothesis$parameter), column = match(theta[, 1], needed)
  )
}
