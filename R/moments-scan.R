#' @rdname moments
#' @export
moments_scan <- function(breaks = NULL) {
  new_choice("moments", "scan", "a scan of nearby grid values",
    beside = moments_bands(breaks), rank = "largest"
  )
}

#' @export
bind_moments.spill_moments_scan <- function(moments, map, units, study) {
  if (!is_scalar(map) || nrow(map$grid) < 2) {
    abort("argument", "`moments_scan()` needs an exposure with one parameter and a grid.")
  }
  moments$beside <- bind_moments(moments$beside, map, units, study)
  moments$reach <- moments$beside$reach
  steps <- 2^(0:floor(log2(nrow(map$grid) - 1)))
  moments$offsets <- c(-rev(steps), steps)
  pair_all(moments, length(moments$offsets))
}

# A value off the grid counts its steps from the grid values on either side of it.
#' @export
moment_plan.spill_moments_scan <- function(moments, map, theta, sites) {
  grid <- map$grid[, 1]
  partners <- vapply(theta[, 1], FUN.VALUE = moments$offsets, function(value) {
    at <- moments$offsets + ifelse(moments$offsets < 0, sum(grid < value) + 1, sum(grid <= value))
    grid[ifelse(at < 1, NA, at)]
  })
  needed <- sort(unique(c(theta[, 1], partners)))
  list(
    psi = list(kind = "partners", partners = match(partners, needed, nomatch = 0L)),
    theta = as_theta(needed, map), column = match(theta[, 1], needed)
  )
}
