# Sites: the places at which the C core works, each with one or more units.

# The design's cluster of each unit's own source; else that source; else the unit alone.
design_clusters <- function(units, study) {
  rows <- seq_len(nrow(units$data))
  # Labels that no source's cluster has, since clusters are matched by label across tables.
  if (is.null(units$own)) return(structure(rows, labels = -0.5 - rows))
  cluster <- study$design$cluster
  if (is.null(cluster)) units$own else structure(cluster[units$own],
    labels = attr(cluster, "labels")
  )
}

# Sites are in order of cluster.
#   study             the study
#   n                 their number
#   own, coordinates  where they are, as in new_places()
#   row               [n] a row of the units that stands for each
#   of_unit           [units in use] each unit's site
#   n_unit_rows       the number of rows of the units, in use or not
#   cluster           [n] codes that never fall
#   cluster_label     [n] the same as labels, which hold across samples; or n x ways of clustering
#   assignments       those under which fields are evaluated
#   found             an environment with the neighbours found so far
#   values            an environment for remember()
new_sites <- function(study, units, row, of_unit, cluster, cluster_label) {
  places <- places_of(units, row)
  fields <- list(
    study = study, n = length(row), own = places$own, coordinates = places$coordinates, row = row,
    of_unit = of_unit, n_unit_rows = nrow(units$data), cluster = cluster,
    cluster_label = cluster_label, assignments = study$assignments, found = new.env(),
    values = new.env()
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
    at <- units$coordinates
    if (!is.null(at)) keys <- c(keys, list(as_codes(complex(real = at[, 1], imaginary = at[, 2]))))
    if (!is.null(units$own)) keys <- c(keys, list(units$own))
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
site_space <- function(sites, radius) {
  found <- sites$found
  if (is.null(found$radius) || found$radius < radius) {
    found$space <- listed_space(sites$study$space, places_of(sites), radius)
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
