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

# Units that agree on their place, own source, cluster and every one of `keys` share a site, and
# so share one projection. Sites are in order of cluster.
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
  c(places_at(units, leader), list(
    study = study, n = length(leader), row = leader, of_unit = order(sorted)[site],
    n_unit_rows = nrow(units$data), cluster = as_codes(cluster[leader]),
    cluster_label = (attr(cluster, "labels") %||% seq_len(max(cluster[leader])))[cluster[leader]],
    assignments = study$assignments, found = new.env(), values = new.env()
  ))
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
    found$space <- listed_space(sites$study$space, sites, radius)
    found$radius <- radius
  }
  found$space
}
