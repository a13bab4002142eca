# The bands of spill_distance(), each a fixed map.

band_exposure <- function(size, scale, exclude, arm, lag) {
  new_exposure("band", "band", size, scale, exclude, arm, lag)
}

#' @export
bind_exposure.spill_exposure_band <- function(exposure, units, study) {
  need_space(study, "`spill_distance()`")
  summing_map(exposure, units, study, no_parameter())
}

# The map for each band. All reach as far as the last, so that one search serves them.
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
