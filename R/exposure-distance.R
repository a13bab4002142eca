# Exposure mappings over distance.

# Rings --------------------------------------------------------------------------------------------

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

#' @export
map_reach.spill_map_ring <- function(map, theta) theta[[1]]

#' @export
stretched_map.spill_map_ring <- function(map, theta, factor) {
  radius <- if (map$parameter$whole) ceiling(theta[[1]] * factor) else theta[[1]] * factor
  if (radius != theta[[1]]) replace(fixed_map(map, radius), "reach", radius)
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

# Decays -------------------------------------------------------------------------------------------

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
  space <- need_space(study, paste("A", as_mapping(exposure$label)))
  exponential <- exposure$shape == "exponential"
  name <- if (exponential) "decay" else "elasticity"
  parameter <- grid_parameter(as_grid(in_space_units(exposure$grid, space, name, per = TRUE), name),
    smooth = TRUE, per_distance = TRUE,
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

# Where the weight has fallen to exp(-2).
#' @export
map_reach.spill_map_decay <- function(map, theta) {
  rate <- theta[[1]]
  faded <- if (map$details$shape == "power") expm1(2 / rate) / map$details$alpha else 2 / rate
  min(map$reach, faded)
}

#' @export
stretched_map.spill_map_decay <- function(map, theta, factor) {
  map$reach <- map$reach * factor
  map$details$alpha <- map$details$alpha / factor
  fixed_map(map, if (map$details$shape == "power") theta else theta / factor)
}

# Hops ---------------------------------------------------------------------------------------------

#' @rdname exposure_maps
#' @export
exposure_hops <- function(hops, size = NULL, scale = c("share", "sum"), exclude = NULL,
                          arm = NULL, lag = 0) {
  new_exposure("hops", "network neighbourhood", size, scale, exclude, arm, lag,
    grid = check_grid(hops, "hops", low = 0, whole = TRUE)
  )
}

#' @export
bind_exposure.spill_exposure_hops <- function(exposure, units, study) {
  network <- need_network(study, units, "`exposure_hops()`")
  hops <- as_grid(exposure$grid, "hops")
  summing_map(exposure, units, study, grid_parameter(hops, whole = TRUE),
    reach = max(hops), details = list(network = network)
  )
}

#' @export
exposure_field.spill_map_hops <- exposure_field.spill_map_ring

#' @export
map_reach.spill_map_hops <- map_reach.spill_map_ring

#' @export
stretched_map.spill_map_hops <- stretched_map.spill_map_ring

#' @export
default_breaks.spill_map_hops <- function(map, places, study) {
  check_moment_count(map$reach + 1)
  seq(0, map$reach + 1)
}

# Indices of bands ---------------------------------------------------------------------------------

#' @rdname exposure_maps
#' @export
exposure_index <- function(breaks, support = max(breaks), size = NULL, scale = c("share", "sum"),
                           exclude = NULL, arm = NULL, lag = 0) {
  check_moment_count(2 * (length(check_breaks(breaks)) - 1))
  new_exposure("index", "index of bands", size, scale, exclude, arm, lag,
    breaks = breaks, support = check_number(support, "support", 0, open = TRUE)
  )
}

#' @export
bind_exposure.spill_exposure_index <- function(exposure, units, study) {
  space <- need_space(study, "`exposure_index()`")
  breaks <- as.double(in_space_units(exposure$breaks, space, "breaks"))
  support <- in_space_units(exposure$support, space, "support")
  n_bands <- match(TRUE, abs(breaks[-1] - support) <= tie_tolerance * support)
  if (is.na(n_bands)) {
    refuse_argument("support", "the outer edge of a band: ", first_few(breaks[-1], 10, "or"))
  }
  parameter <- weights_parameter(breaks, n_bands, space$unit)
  map <- summing_map(exposure, units, study, parameter, reach = max(breaks))
  check_rings(map, places_of(units), space, "breaks", breaks[-1])
}

# The bands' values are cached, since a search over weights makes many short passes.
#' @export
band_field.spill_map_index <- function(map, sites, breaks) {
  remember(sites, list(breaks, map[c("scale", "size", "exclude", "reads")]), {
    check_dense_memory(sites, length(breaks) - 1, "its bands under every draw")
    dense_field(field_values(band_field.default(map, sites, breaks), sites))
  })
}

#' @export
exposure_field.spill_map_index <- function(map, theta, sites) {
  bands <- band_field(map, sites, map$parameter$breaks)$layers
  dense_field(bands[seq_len(ncol(theta))], mixing = t(theta))
}

#' @export
map_reach.spill_map_index <- function(map, theta) map$parameter$support

#' @export
default_breaks.spill_map_index <- function(map, places, study) {
  breaks <- map$parameter$breaks
  sort(c(breaks, breaks[-1] - diff(breaks) / 2))
}

# Single bands -------------------------------------------------------------------------------------

# The bands of spill_distance(), each a fixed map.

band_exposure <- function(size, scale, exclude, arm, lag) {
  new_exposure("band", "band", size, scale, exclude, arm, lag)
}

#' @export
bind_exposure.spill_exposure_band <- function(exposure, units, study) {
  need_space(study, "`spill_distance()`")
  summing_map(exposure, units, study, no_parameter())
}

# The map for each band. All reach as far as the last, so one neighbour search serves them.
band_maps <- function(map, lower, upper) {
  map$reach <- max(upper)
  maps <- Map(
    function(from, to) replace(map, "details", list(list(lower = from, upper = to))), lower, upper
  )
  stats::setNames(maps, paste0(".band", seq_along(maps)))
}

#' @export
exposure_field.spill_map_band <- function(map, theta, sites) {
  space <- site_space(sites, with_slack(map$reach, sites$study$space))
  kernel_field(map, sites, upper = map$details$upper, lower = map$details$lower, space = space)
}
