# Exposures whose weights fall smoothly with distance.

#' @rdname exposure_maps
#' @export
exposure_gravity <- function(decay, cutoff = Inf, size = NULL, scale = c("share", "sum"),
                             exclude = NULL, arm = NULL, lag = 0) {
  new_decay("gravity", "gravity map", cutoff, size, scale, exclude, arm, lag,
    grid = check_grid(decay, "decay", low = 0), shape = "exponential"
  )
}

#' @rdname exposure_maps
#' @export
exposure_market_access <- function(elasticity, alpha = 0.01, cutoff = Inf, size = NULL,
                                   scale = c("share", "sum"), exclude = NULL, arm = NULL,
                                   lag = 0) {
  new_decay("market_access", "market-access map", cutoff, size, scale, exclude, arm, lag,
    grid = check_grid(elasticity, "elasticity", low = 0),
    shape = "power", alpha = check_number(alpha, "alpha", 0, open = TRUE)
  )
}

new_decay <- function(kind, label, cutoff, ...) {
  new_exposure(c(kind, "decay"), label, ...,
    reach = check_number(cutoff, "cutoff", 0, open = TRUE, infinite = TRUE)
  )
}

#' @export
bind_exposure.spill_exposure_decay <- function(exposure, units, study) {
  space <- need_space(study, paste("A", exposure$label))
  exponential <- exposure$shape == "exponential"
  name <- if (exponential) "decay" else "elasticity"
  parameter <- grid_parameter(as_grid(in_space_units(exposure$grid, space, name, per = TRUE), name),
    smooth = TRUE, per_distance = TRUE, question = "How fast do they fade?",
    unit = if (exponential && !is.null(space$unit)) paste("per", sub("hops", "hop", space$unit))
  )
  alpha <- in_space_units(exposure$alpha, space, "alpha", per = TRUE)
  summing_map(exposure, units, study, parameter,
    reach = in_space_units(exposure$reach, space, "cutoff"),
    details = list(shape = exposure$shape, alpha = alpha %||% 0)
  )
}

#' @export
exposure_field.spill_map_decay <- function(map, theta, sites) {
  kernel_field(map, sites,
    upper = map$reach, shape = map$details$shape, rate = theta[, 1], alpha = map$details$alpha
  )
}

#' @export
default_breaks.spill_map_decay <- function(map, places, study) {
  flattest <- min(map$parameter$values)
  faded <- if (map$details$shape == "power") (20^(1 / flattest) - 1) / map$details$alpha else
    log(20) / flattest
  seq(0, largest_distance(study$space, places, min(faded, map$reach)), length.out = 9)
}
