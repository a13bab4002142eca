# The maps that spill_reach() tests a map against when the user names none.

# A named list of maps, given the estimate `theta`.
default_rivals <- function(map, theta) UseMethod("default_rivals")

#' @export
default_rivals.default <- function(map, theta) list()

half_to_twice <- 2^seq(-1, 1, by = 0.5)

# A map of another kind that weights and leaves out the same sources.
sibling_map <- function(map, kind, label, parameter, reach, details = list()) {
  new_map(
    kind, label, parameter, map$scale, map$size, map$exclude, map$columns, reach, map$keys, details,
    map$reads
  )
}

#' @export
default_rivals.spill_map_ring <- function(map, theta) {
  radii <- map$parameter$values
  if (all(radii == 0)) return(list())
  decay <- 2 / max(theta[1], min(radii[radii > 0]))
  list("a smooth decay" = sibling_map(
    map, c("gravity", "decay"), "gravity map",
    grid_parameter(as_grid(decay * half_to_twice, "decay")),
    reach = 2 * map$reach, details = list(shape = "exponential", alpha = 0)
  ))
}

# Rings around the distance at which the weight has fallen to exp(-2).
#' @export
default_rivals.spill_map_decay <- function(map, theta) {
  rates <- map$parameter$values
  if (all(rates == 0)) return(list())
  rate <- max(theta[1], min(rates[rates > 0]))
  radius <- if (map$details$shape == "power") expm1(2 / rate) / map$details$alpha else 2 / rate
  radii <- as_grid(min(radius, map$reach / 2, 1e30) * half_to_twice, "radius")
  list("a ring" = sibling_map(map, "ring", "ring", grid_parameter(radii), reach = max(radii)))
}

bind_rivals <- function(rivals, hypothesis) {
  if (inherits(rivals, "spill_exposure")) rivals <- list(rivals)
  if (!is.list(rivals)) refuse_argument("rivals", "a named list of exposure maps")
  if (length(rivals) == 0) return(list())
  check_names(rivals, "map in `rivals`", "list(count = exposure_ring(1:9, scale = \"sum\"))")
  maps <- lapply(rivals, function(exposure) {
    study <- hypothesis$study
    arm <- searched_map(hypothesis)$reads$arm
    map <- with_layer(
      bind_map(single_exposure(exposure, "rivals"), hypothesis$units, study, arm), study
    )
    if (anyNA(map$reads$layer)) abort("arm", "`rivals` must read the arm that is being fitted.")
    if (!inherits(map$parameter, "spill_parameter_grid")) {
      refuse_argument("rivals", "maps with a grid or a fixed value, not an index")
    }
    map
  })
  stats::setNames(maps, ticked(names(maps)))
}
