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
exposure_field.spill_map_hops <- function(map, theta, sites) {
  kernel_field(map, sites, upper = theta[, 1])
}

#' @export
default_breaks.spill_map_hops <- function(map, places, study) {
  check_moment_count(map$reach + 1)
  seq(0, map$reach + 1)
}
