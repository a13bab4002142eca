#' @rdname exposure_maps
#' @export
exposure_ring <- function(radius, size = NULL, scale = c("share", "sum"), exclude = NULL) {
  new_exposure("ring", "ring", size, scale, exclude, grid = check_grid(radius, "radius", low = 0))
}

#' @export
bind_exposure.spill_exposure_ring <- function(exposure, units, study) {
  space <- need_space(study, "`exposure_ring()`")
  map <- with_grid(NextMethod(), in_space_units(exposure$grid, space, "radius"), "radius")
  map$unit <- space$unit
  map$reach <- max(map$grid)
  check_rings(map, units, space, "radius")
}

#' @export
exposure_field.spill_exposure_ring <- function(map, theta, sites) {
  kernel_field(map, sites, upper = theta[, 1])
}

#' @export
default_breaks.spill_exposure_ring <- function(map, units, study) {
  if (map$reach == 0) {
    abort("argument", "With a `radius` of 0, give `moments_bands()` its `breaks`.")
  }
  seq(0, map$reach * if (is_fixed(map)) 2 else 1.2, length.out = 9)
}

# Distances in the wrong unit make every ring hold everyone, or no one.
check_rings <- function(map, units, space, arg, radii = map$grid) {
  sampled <- sample_places(units)
  holds <- function(places, radius) find_neighbours(space, places, with_slack(radius, space))
  is_empty <- function(places) all(is.infinite(holds(places, max(radii))$nearest))
  is_full <- function(places) {
    everyone <- nrow(space$coordinates) %||% holds(places, Inf)$count
    all(holds(places, min(radii))$count == everyone)
  }
  empty <- is_empty(sampled) && is_empty(units)
  if (empty || is_full(sampled) && (n_places(units) > 1e4 || is_full(units))) {
    (if (is_fixed(map)) warn else abort)(
      "space", "With ", ticked(arg), " ", paste(unique(number(range(radii))), collapse = " to "),
      ", every neighbourhood holds ", if (empty) "no one. " else "everyone. ",
      describe_distances(space, units), " Is ", ticked(arg), " in the same unit?"
    )
  }
  map
}
