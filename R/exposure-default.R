# The defaults of spill_reach(): its exposure mapping, and the alternatives that it is tested
# against.

# The default mapping ------------------------------------------------------------------------------

# It depends on the design and the space, and never on an outcome.

default_exposure <- function() new_choice("exposure", "default", "the default map")

#' @export
bind_exposure.spill_exposure_default <- function(exposure, units, study) {
  space <- study$space
  map <- if (is.null(space)) {
    default_group(units, study)
  } else if (space$kind == "network") {
    bind_exposure(exposure_hops(1:3), units, study)
  } else {
    default_ring(units, study)
  }
  note(
    "exposure", "No `exposure` was given. Using ", as_mapping(describe_map(map, study)),
    describe_grid(map), "."
  )
  map
}

describe_grid <- function(map) {
  values <- map$parameter$values
  if (ncol(values) == 0) return(paste(", over each", map$columns$group))
  paste0(
    ", at ", nrow(values), " values of ", colnames(values), " from ", number(min(values)), " to ",
    with_unit(number(max(values)), map$parameter$unit)
  )
}

# Whether the sources of each of the design's clusters were assigned as one.
assigned_by_cluster <- function(study) {
  cluster <- study$design$cluster
  if (is.null(cluster)) return(FALSE)
  moving <- !never_changes(study)
  cluster <- rep_len(cluster, length(moving))[moving]
  max(cross_codes(list(cluster, source_lots(study$assignments)[moving]))) == length(unique(cluster))
}

# Codes of the sources as read_shared_groups() would give them.
shared_codes <- function(codes, units) {
  list(source = as.vector(codes), unit = or_zero(as.vector(codes)[units$own]))
}

# A cluster that is assigned as one adds nothing to own treatment, so then the block is the group.
# Without blocks the cluster still serves, if it exposes members who are not eligible.
default_group <- function(units, study) {
  cluster <- study$design$cluster
  moving <- rowSums(matrix(!never_changes(study), nrow(study$data))) > 0
  moving <- stats::ave(moving, study$panel$source %||% seq_along(moving), FUN = any)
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
      group = if (within) "group of the design" else "block", exclude = if (by_cluster) "cluster"
    )
  )
}

# The map, leaving out the unit's own cluster if clusters were assigned whole.
without_own_cluster <- function(map, units, study) {
  if (is.null(units$own) || !assigned_by_cluster(study)) return(map)
  map$exclude <- shared_codes(study$design$cluster, units)
  map$columns$exclude <- "cluster"
  replace(map, "keys", list(c(map$keys, list(map$exclude$unit))))
}

default_ring <- function(units, study) {
  map <- without_own_cluster(new_map("ring", "ring", no_parameter(), "share"), units, study)
  radii <- as_grid(default_radii(units, study, map$exclude), "radius")
  map$parameter <- grid_parameter(radii, unit = study$space$unit)
  replace(map, "reach", max(radii))
}

# How many sources the widest default ring should hold: a third of them, but no more than the larger
# of 200 sources and 20 units of randomization, and fewer if the pairs would be too many.
fair_count <- function(units, study) {
  per_lot <- n_sources(study) / n_lots(study$assignments)
  n_sites <- if (is.null(units$coordinates)) max(place_codes(places_of(units))) else
    nrow(units$coordinates) / ncol(rows_by_period(study))
  ceiling(min(n_sources(study) / 3, max(200, 20 * per_lot), max(30, 1e7 / n_sites)))
}

# Even, round steps out to where the median unit's ring holds `count` sources, with finer ones
# below the first step if a tenth of the units have a neighbour there. That distance is `nearest`.
default_radii <- function(units, study, exclude, count = fair_count(units, study)) {
  distances <- nearest_sources(units, study, exclude, count)
  distances <- Filter(length, lapply(distances, function(d) d[d > 0]))
  if (length(distances) == 0) {
    abort(
      "space", "Hardly any unit has a neighbour at a distance above 0",
      if (!is.null(exclude)) " outside its own cluster", ", so no radii can be chosen. Check ",
      "`space`, or give an `exposure` or `breaks`."
    )
  }
  nearest <- vapply(distances, min, 0)
  low <- stats::quantile(nearest, 0.1, names = FALSE)
  high <- max(stats::median(vapply(distances, max, 0)), 2 * stats::median(nearest))
  steps <- outer(c(1, 2, 2.5, 5, 10), 10^floor(log10(high / 36)))
  step <- steps[which.min(abs(log(high / steps / 36)))]
  radii <- signif(step * c(0.1, 0.2, 0.5, seq_len(ceiling(high / step))), 10)
  structure(radii[seq(max(1, findInterval(low, radii)), length(radii))], nearest = low)
}

# The distances to the nearest `count` sources that can expose a unit, for each of a sample of them.
nearest_sources <- function(units, study, exclude, count) {
  space <- study$space
  at <- located(space, places_of(units))$at
  # Sorted by place, so that the order of the rows cannot change the sample.
  rows <- if (is.matrix(at)) order(at[, 1], at[, 2]) else order(at)
  if (is.null(units$coordinates) || !is.null(study$panel)) {
    rows <- rows[!duplicated(place_codes(places_of(units))[rows])]
  }
  rows <- rows[evenly_spaced(length(rows), 500)]
  places <- places_of(units, rows)
  own <- or_zero(places$own) %||% integer(length(rows))
  ends <- find_neighbours(space, sample_places(places, 16), Inf)
  radius <- if (has_coordinates(space)) max(ends$farthest) / 2^10 else Inf
  repeat {
    found <- find_neighbours(space, places, radius, most = Inf)
    unit <- rep(seq_along(rows), found$count)
    left_out <- if (is.null(exclude)) found$source == own[unit] else
      exclude$source[rows_by_period(study)[found$source]] == exclude$unit[rows][unit]
    kept <- split(found$distance[!left_out], factor(unit[!left_out], seq_along(rows)))
    full <- mean(lengths(kept) >= count) > 0.5
    if (full || radius >= 2 * max(ends$farthest)) break
    radius <- 2 * radius
  }
  # A unit that has not filled its ring by then lies above the median anyway.
  beyond <- if (full && is.finite(radius)) radius
  lapply(kept, function(d) c(utils::head(d, count), if (length(d) < count) beyond))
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
