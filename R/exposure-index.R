#' @rdname exposure_maps
#' @export
exposure_index <- function(breaks, support = max(breaks), size = NULL, scale = c("share", "sum"),
                           exclude = NULL) {
  check_moment_count(2 * (length(check_breaks(breaks)) - 1))
  new_exposure("index", "index of bands", size, scale, exclude,
    breaks = breaks, support = check_number(support, "support", 0, open = TRUE), is_index = TRUE,
    domain = c(-Inf, Inf)
  )
}

#' @export
bind_exposure.spill_exposure_index <- function(exposure, units, study) {
  space <- need_space(study, "`exposure_index()`")
  map <- NextMethod()
  map$breaks <- as.double(in_space_units(map$breaks, space, "breaks"))
  map$reach <- max(map$breaks)
  support <- in_space_units(map$support, space, "support")
  n_bands <- match(TRUE, abs(map$breaks[-1] - support) <= 1e-9 * support)
  if (is.na(n_bands)) {
    refuse_argument("support", "the outer edge of a band: ", first_few(map$breaks[-1], 10, "or"))
  }
  check_rings(with_support(map, n_bands), units, space, "breaks", map$breaks[-1])
}

# The grid's one row holds equal weights. It gives the parameters their names.
with_support <- function(map, n_bands) {
  edges <- number(map$breaks, 6)
  names <- paste0(edges[seq_len(n_bands)], "-", edges[seq_len(n_bands) + 1])
  map$grid <- matrix(1 / n_bands, 1, n_bands, dimnames = list(NULL, names))
  map$support <- map$breaks[n_bands + 1]
  map$n_free <- n_bands - 1
  map
}

# An index in `given` has a name, which keeps its bands apart from those of the main one.
annuli <- function(map, sites) {
  stored_values(sites, paste("annuli", map[["name"]]), band_field(map, sites, map$breaks))
}

#' @export
exposure_field.spill_exposure_index <- function(map, theta, sites) {
  dense_field(annuli(map, sites)[seq_len(ncol(theta))], mixing = t(theta))
}

#' @export
default_breaks.spill_exposure_index <- function(map, units, study) {
  breaks <- map$breaks
  sort(c(breaks, breaks[-1] - diff(breaks) / 2))
}

# Each direction moves weight from the heaviest band to another, so the sum stays 1. A weight of
# exactly 0 belongs to a band that holds no one.
#' @export
difference_points.spill_exposure_index <- function(map, theta, step) {
  heaviest <- which.max(abs(theta))
  directions <- diag(ncol(theta))[, setdiff(which(theta != 0), heaviest), drop = FALSE]
  directions[heaviest, ] <- -1
  half <- step[1] %||% (1e-5 * abs(theta[heaviest]))
  moved <- cbind(theta[1, ] + half * directions, theta[1, ] - half * directions)
  list(
    theta = as_theta(t(moved), map), width = rep(2 * half, ncol(directions)),
    directions = directions
  )
}

#' @export
estimate_map.spill_exposure_index <- function(map, engine) {
  lapply(seq_len(engine$n_sets), function(set) {
    found <- search_index(engine_for_set(engine, set))
    warn_about_weights(found$theta)
    found
  })
}
