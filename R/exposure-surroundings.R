# What a mapping's defaults take from the design and the space: whose treatment is left out, and how
# far away the neighbours are.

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

# The map, leaving out the unit's own cluster if clusters were assigned whole.
without_own_cluster <- function(map, units, study) {
  if (is.null(units$own) || !assigned_by_cluster(study)) return(map)
  cluster <- as.vector(study$design$cluster)
  map$exclude <- shared_codes(cluster, units)
  # The cluster is left out because own treatment stands for it, which it cannot for the ineligible.
  moves <- rowSums(matrix(!never_changes(study), length(cluster))) > 0
  by_source <- source_clusters(replace(study, "design", list(NULL)))
  ineligible <- !by_source %in% by_source[moves] & cluster %in% cluster[moves]
  map$exclude$unit[which(ineligible[units$own])] <- 0L
  map$columns$exclude <- "cluster"
  replace(map, "keys", list(c(map$keys, list(map$exclude$unit))))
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
  distances <- lapply(nearest_sources(units, study, exclude, count), `[[`, "distance")
  distances <- Filter(length, lapply(distances, function(d) d[d > 0]))
  if (length(distances) == 0) refuse_no_radii(exclude, "an `exposure` or `breaks`")
  nearest <- vapply(distances, min, 0)
  low <- stats::quantile(nearest, 0.1, names = FALSE)
  high <- max(stats::median(vapply(distances, max, 0)), 2 * stats::median(nearest))
  steps <- outer(c(1, 2, 2.5, 5, 10), 10^floor(log10(high / 36)))
  step <- steps[which.min(abs(log(high / steps / 36)))]
  radii <- signif(step * c(0.1, 0.2, 0.5, seq_len(ceiling(high / step))), 10)
  structure(radii[seq(max(1, findInterval(low, radii)), length(radii))], nearest = low)
}

refuse_no_radii <- function(exclude, remedy) {
  abort(
    "space", "Hardly any unit has a neighbour at a distance above 0",
    if (!is.null(exclude)) " outside its own cluster", ", so no radii can be chosen. Check ",
    "`space`, or give ", remedy, "."
  )
}

# For each of a sample of the units: the `row` in the study and the `distance` of the nearest
# `count` sources that can expose it, and its `own` row.
nearest_sources <- function(units, study, exclude, count, n_sampled = 500) {
  space <- study$space
  at <- located(space, places_of(units))$at
  # Sorted by place, so that the order of the rows cannot change the sample.
  rows <- if (is.matrix(at)) order(at[, 1], at[, 2]) else order(at)
  if (is.null(units$coordinates) || !is.null(study$panel)) {
    rows <- rows[!duplicated(place_codes(places_of(units))[rows])]
  }
  rows <- rows[evenly_spaced(length(rows), n_sampled)]
  places <- places_of(units, rows)
  row_of <- rows_by_period(study)[, 1]
  group <- exclude$source[row_of] %||% seq_along(row_of)
  own <- or_zero(exclude$unit[rows] %||% places$own %||% integer(length(rows)))
  most <- min(count + max(tabulate(group)), length(group))
  found <- find_nearest(space, places, most, distance = TRUE)
  lapply(seq_along(rows), function(k) {
    source <- found$nearest[, k]
    kept <- which(group[source] != own[k])
    kept <- kept[seq_len(min(count, length(kept)))]
    list(row = row_of[source[kept]], distance = found$distance[kept, k], own = units$own[rows[k]])
  })
}

# A unit's site ends where the next source is this many times as far as the last.
site_gap <- 3

# Smaller sites and blocks, in units of randomization, do not limit `within`. A ring that stayed
# inside a hamlet or a matched pair would reach almost no one.
least_site <- 10
least_block <- 30

# What exposure_shapes() takes from the map of the units:
#   nearest  the distance at which a tenth of them have a neighbour, apart from those at 0
#   shared   whether a tenth have a neighbour at 0
#   within   the default, unless one is `given`
surroundings <- function(units, study, exclude, given) {
  at <- study$space$coordinates
  piled <- if (is.null(at)) 1 else
    max(tabulate(as_codes(complex(real = at[, 1], imaginary = at[, 2]))))
  count <- if (is.null(given)) fair_count(units, study) else 1
  found <- nearest_sources(units, study, exclude, 3 * count + piled, n_sampled = 200)
  apart <- Filter(function(unit) any(unit$distance > 0), found)
  if (length(apart) == 0 && is.null(given)) refuse_no_radii(exclude, "`within`")
  nearest <- vapply(apart, function(unit) min(unit$distance[unit$distance > 0]), 0)
  around <- list(
    nearest = if (length(apart) > 0) stats::quantile(nearest, 0.1, names = FALSE) else given,
    shared = mean(vapply(found, function(unit) any(unit$distance == 0), NA)) >= 0.1
  )
  if (!is.null(given)) return(around)
  lot <- source_lots(study$assignments)[seq_len(nrow(study$data))]
  block <- study$design$block
  first <- rows_by_period(study)[, 1]
  sizes <- tabulate(block[first] %||% 1L)
  large <- tabulate(block[first][!duplicated(lot[first])] %||% 1L, length(sizes)) >= least_block
  ends <- vapply(apart, FUN.VALUE = 0, function(unit) {
    distance <- unit$distance[unit$distance > 0]
    row <- unit$row[unit$distance > 0]
    gaps <- which(distance[-1] > site_gap * distance[-length(distance)])
    site <- if (length(gaps) > 0) gaps[cumsum(!duplicated(lot[row]))[gaps] >= least_site][1]
    own <- block[unit$own]
    half <- if (isTRUE(large[own])) which(block[row] == own)[sizes[own] %/% 2]
    distance[min(count, length(distance), ceiling(site / 3), half, na.rm = TRUE)]
  })
  c(around, within = max(stats::median(ends), 2 * stats::median(nearest)))
}
