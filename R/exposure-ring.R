#' @rdname exposure_maps
#' @export
exposure_ring <- function(radius, size = NULL, scale = c("share", "sum"), exclude = NULL,
                          arm = NULL, lag = 0) {
  new_exposure("ring", "ring", size, scale, exclude, arm, lag,
    grid = check_grid(radius, "radius", low = 0)
  )
}

#' @export
bind_exposure.spill_exposure_ring <- function(exposure, units, study) {
  space <- need_space(study, "`exposure_ring()`")
  radii <- as_grid(in_space_units(exposure$grid, space, "radius"), "radius")
  parameter <- grid_parameter(radii, unit = space$unit)
  map <- summing_map(exposure, units, study, parameter, reach = max(radii))
  check_rings(map, places_of(units), space, "radius", radii)
}

#' @export
exposure_field.spill_map_ring <- function(map, theta, sites) {
  kernel_field(map, sites, upper = theta[, 1])
}

#' @export
default_breaks.spill_map_ring <- function(map, places, study) {
  if (map$reach == 0) {
    abort("argument", "With a `radius` of 0, give `moments_bands()` its `breaks`.")
  }
  seq(0, map$reach * if (is_estimated(map$parameter)) 1.2 else 2, length.out = 9)
}

# Distances in the wrong unit make every ring hold everyone, or no one.
check_rings <- function(map, places, space, arg, radii) {
  sampled <- sample_places(places)
  holds <- function(places, radius) find_neighbours(space, places, with_slack(radius, space))
  is_empty <- function(places) all(is.infinite(holds(places, max(radii))$nearest))
  is_full <- function(places) {
    everyone <- nrow(space$coordinates) %||% holds(places, Inf)$count
    all(holds(places, min(radii))$count == everyone)
  }
  empty <- is_empty(sampled) && is_empty(places)
  if (empty || is_full(sampled) && (n_places(places) > 1e4 || is_full(places))) {
    (if (is_estimated(map$parameter)) abort else warn)(
      "space", "With ", ticked(arg), " ", paste(unique(number(range(radii))), collapse = " to "),
      ", every neighbourhood holds ", if (empty) "no one. " else "everyone. ",
      describe_distances(space, places), " Is ", ticked(arg), " in the same unit?"
    )
  }
  map
}
