# Sites: the places at which the C core works, each with one or more units.

# The design's cluster of each unit's own source; else that source; else the unit alone, in all its
# periods.
design_clusters <- function(units, study, cluster = source_clusters(study)) {
  codes <- cluster[units$own %||% rep(NA_integer_, nrow(units$data))]
  labels <- attr(cluster, "labels") %||% seq_len(max(cluster))
  alone <- which(is.na(codes))
  if (length(alone) == 0) return(structure(codes, labels = labels))
  same <- units[["same"]][alone] %||% alone
  codes[alone] <- length(labels) + same
  # Labels that no source's cluster has, since clusters are matched by label across tables.
  structure(codes, labels = c(as.vector(labels), -0.5 - seq_len(max(same))))
}

# Sites are in order of cluster.
#   study             the study
#   n                 their number
#   own, source, period, coordinates, node  as in new_units()
#   row               [n] a row of the units that stands for each
#   of_unit           [units in use] each unit's site
#   n_unit_rows       the number of rows of the units, in use or not
#   cluster           [n] codes that never fall
#   cluster_label     [n] the same as labels, which hold across samples; or n x ways of clustering
#   assignments       those under which fields are evaluated
#   found, linked     environments with the neighbours found so far, in each of the study's spaces
#   values            an environment for remember()
new_sites <- function(study, units, row, of_unit, cluster, cluster_label) {
  places <- places_of(units, row)
  fields <- list(
    study = study, n = length(row), own = units$own[row], source = places$own,
    period = units[["period"]][row], coordinates = places$coordinates, node = places$node,
    row = row,
    of_unit = of_unit, n_unit_rows = nrow(units$data), cluster = cluster,
    cluster_label = cluster_label, assignments = study$assignments, found = new.env(),
    linked = new.env(), values = new.env()
  )
  new_structure("sites", fields, c(
    cluster = length(cluster) == length(row) && !is.unsorted(cluster),
    of_unit = all(of_unit <= length(row))
  ))
}

# Units that agree on their place, own source, cluster and every one of `keys` share a site, and
# so share one projection.
site_layout <- function(study, units, rows, keys = list(), cluster = NULL) {
  cluster <- cluster %||% design_clusters(units, study)
  keys <- Filter(Negate(is.null), c(list(cluster), keys))
  for (key in keys) {
    if (anyNA(key[rows])) refuse_missing(replace(key, -rows, 0L), attr(key, "spec"), units$data)
  }
  site <- seq_along(rows)
  if (!units$are_sources) {
    keys <- Filter(length, c(keys, list(place_codes(places_of(units)), units[["period"]])))
    site <- as_codes(cross_codes(lapply(keys, function(key) key[rows])))
  }
  leader <- rows[first_of(site)]
  sorted <- order(as_codes(cluster[leader]))
  leader <- leader[sorted]
  labels <- attr(cluster, "labels") %||% seq_len(max(cluster[leader]))
  codes <- cluster[leader]
  new_sites(study, units, leader, order(sorted)[site], as_codes(codes), take_rows(labels, codes))
}

# The same sites under other assignments. What was found about distances still holds.
under_assignments <- function(sites, assignments) {
  sites$assignments <- assignments
  sites$values <- new.env()
  sites
}

# The space for a field that reaches `radius`. One table serves all that reach no farther.
# `network` is the study's second space, to use in place of its first.
site_space <- function(sites, radius, network = NULL) {
  found <- if (is.null(network)) sites$found else sites$linked
  if (is.null(found$radius) || found$radius < radius) {
    listing <- if (is.null(sites$period)) listed_space else listed_once
    places <- if (is.null(network)) places_of(sites) else new_places(sites$source)
    found$space <- listing(network %||% sites$study$space, places, radius)
    found$radius <- radius
  }
  found$space
}

# `value`, evaluated only the first time that these sites and assignments are asked for `key`.
remember <- function(sites, key, value) {
  known <- Find(function(entry) identical(entry$key, key), sites$values$entries)
  if (!is.null(known)) return(known$value)
  entry <- list(key = key, value = value)
  assign("entries", c(sites$values$entries, list(entry)), sites$values)
  value
}
