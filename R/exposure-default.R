# The defaults of spill_reach(): its exposure mapping, and the alternatives that it is tested
# against.

# The default mapping ------------------------------------------------------------------------------

# It depends on the design and the space, and never on an outcome.

# A `ring` stands for shapes where a truth is planted at a radius.
default_exposure <- function(ring = FALSE) {
  new_choice("exposure", "default", "the default map", ring = ring)
}

#' @export
bind_exposure.spill_exposure_default <- function(exposure, units, study) {
  space <- study$space
  if (!is.null(space) && !isTRUE(exposure[["ring"]])) {
    return(bind_exposure(exposure_shapes(), units, study))
  }
  if (is.null(space)) return(default_group(units, study))
  if (space$kind == "network") bind_exposure(exposure_hops(1:3), units, study) else
    default_ring(units, study)
}

# By row of the study: whether the design moves its source, into any arm and in any period.
can_be_treated <- function(study) {
  moving <- rowSums(matrix(!never_changes(whole_study(study)), nrow(study$data))) > 0
  if (is.null(study$panel)) moving else stats::ave(moving, study$panel$source, FUN = any)
}

# A cluster that is assigned as one adds nothing to own treatment, so then the block is the group.
# Without blocks the cluster still serves, if it exposes members who are not eligible.
default_group <- function(units, study) {
  cluster <- study$design$cluster
  moving <- can_be_treated(study)
  has_ineligible <- any(cluster[!moving] %in% cluster[moving])
  by_cluster <- assigned_by_cluster(study) && !(has_ineligible && is.null(study$design$block))
  within <- !by_cluster && !is.null(cluster)
  codes <- if (within) study$design$cluster else study$design$block
  if (is.null(codes)) {
    abort(
      "argument", "This study has no `space` and no groups whose treated share could spill over. ",
      "Give `spill_study()` a `space`, or give an `exposure` such as `exposure_group(~market)`."
    )
  }
  group <- check_group_pairs(shared_codes(codes, units), study)
  exclude <- if (by_cluster) shared_codes(study$design$cluster, units)
  new_map("group", "group map", no_parameter(), "share",
    exclude = exclude, keys = list(group$unit, exclude$unit), details = group, columns = list(
      group = if (within) "cluster" else "block", exclude = if (by_cluster) "cluster"
    )
  )
}

default_ring <- function(units, study) {
  map <- without_own_cluster(new_map("ring", "ring", no_parameter(), "share"), units, study)
  radii <- as_grid(default_radii(units, study, map$exclude), "radius")
  map$parameter <- grid_parameter(radii, unit = study$space$unit)
  replace(map, "reach", max(radii))
}

# Alternatives -------------------------------------------------------------------------------------

# A named list of the maps to test `map` against when the user names none, given its estimate.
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
  radius <- min(map_reach(map, rate), map$reach / 2, largest_magnitude)
  radii <- as_grid(radius * half_to_twice, "radius")
  list("a ring" = sibling_map(map, "ring", "ring", grid_parameter(radii), reach = max(radii)))
}

# The user's own `rivals`, as a named list of maps.
bind_rivals <- function(rivals, hypothesis) {
  if (inherits(rivals, "spill_exposure")) rivals <- list(rivals)
  if (!is.list(rivals)) refuse_argument("rivals", "a named list of exposure mappings")
  if (length(rivals) == 0) return(list())
  check_names(rivals, "mapping in `rivals`", "list(count = exposure_ring(1:9, scale = \"sum\"))")
  maps <- lapply(rivals, function(exposure) {
    study <- hypothesis$study
    arm <- searched_map(hypothesis)$reads$arm
    map <- with_layer(
      bind_map(single_exposure(exposure, "rivals"), hypothesis$units, study, arm), study
    )
    if (anyNA(map$reads$layer)) abort("arm", "`rivals` must use the arm that is being fitted.")
    if (!inherits(map$parameter, "spill_parameter_grid")) {
      refuse_argument("rivals", "mappings with a grid or a fixed value, not an index")
    }
    map
  })
  stats::setNames(maps, ticked(names(maps)))
}
