# Exposures whose weights fall smoothly with distance.

#' @rdname exposure_maps
#' @export
exposure_gravity <- function(decay, cutoff = Inf, size = NULL, scale = c("share", "sum"),
                             exclude = NULL) {
  new_decay("gravity", "gravity map", cutoff, size, scale, exclude,
    grid = check_grid(decay, "decay", low = 0), parameter = "decay", shape = "exponential"
  )
}

#' @rdname exposure_maps
#' @export
exposure_market_access <- function(elasticity, alpha = 0.01, cutoff = Inf, size = NULL,
                                   scale = c("share", "sum"), exclude = NULL) {
  new_decay("market_access", "market-access map", cutoff, size, scale, exclude,
    grid = check_grid(elasticity, "elasticity", low = 0), parameter = "elasticity",
    shape = "power", alpha = check_number(alpha, "alpha", 0, open = TRUE)
  )
}

new_decay <- function(kind, label, cutoff, ...) {
  new_exposure(c(kind, "decay"), label, ...,
    reach = check_number(cutoff, "cutoff", 0, open = TRUE, infinite = TRUE), smooth = TRUE,
    question = "How fast do they fade?"
  )
}

#' @export
bind_exposure.spill_exposure_decay <- function(exposure, units, study) {
  space <- need_space(study, paste("A", exposure$label))
  rates <- in_space_units(exposure$grid, space, exposure$parameter, per = TRUE)
  map <- with_grid(NextMethod(), rates, exposure$parameter)
  map$reach <- in_space_units(map$reach, space, "cutoff")
  map$alpha <- in_space_units(map$alpha, space, "alpha", per = TRUE)
  if (map$shape == "exponential" && !is.null(space$unit)) {
    map$unit <- paste("per", sub("hops", "hop", space$unit))
  }
  map
}

#' @export
exposure_field.spill_exposure_decay <- function(map, theta, sites) {
  kernel_field(map, sites, upper = map$reach, shape = map$shape, rate = theta[, 1])
}

#' @export
default_breaks.spill_exposure_decay <- function(map, units, study) {
  flattest <- min(map$grid)
  faded <- if (map$shape == "power") (20^(1 / flattest) - 1) / map$alpha else log(20) / flattest
  seq(0, largest_distance(study$space, units, min(faded, map$reach)), length.out = 9)
}
