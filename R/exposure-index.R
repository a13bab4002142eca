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
  n_bands <- match(TRUE, abs(breaks[-1] - support) <= 1e-9 * support)
  if (is.na(n_bands)) {
    refuse_argument("support", "the outer edge of a band: ", first_few(breaks[-1], 10, "or"))
  }
  parameter <- weights_parameter(breaks, n_bands, space$unit)
  map <- summing_map(exposure, units, study, parameter, reach = max(breaks))
  check_rings(map, places_of(units), space, "breaks", breaks[-1])
}

# A search over weights makes many short passes, which would each sum the bands again.
#' @export
band_field.spill_map_index <- function(map, sites, breaks) {
  remember(sites, list(breaks, map[c("scale", "size", "exclude", "reads")]), {
    check_dense_memory(sites, length(breaks) - 1, "its bands under every draw")
    dense_field(field_values(band_field.default(map, sites, breaks), sites))
  })
}

#' @export
exposure_field.spill_map_index <- function(map, theta, sites) {
  annuli <- band_field(map, sites, map$parameter$breaks)$layers
  dense_field(annuli[seq_len(ncol(theta))], mixing = t(theta))
}

#' @export
default_breaks.spill_map_index <- function(map, places, study) {
  breaks <- map$parameter$breaks
  sort(c(breaks, breaks[-1] - diff(breaks) / 2))
}
