# Units are the rows with outcomes. A list of units holds their `data`, each one's `own` source,
# and their `coordinates` if they have their own.

read_units <- function(study, data = NULL, location = NULL) {
  if (is.null(forced(data, "data"))) {
    if (!is.null(location)) abort("argument", "`location` places the units in `data`. Give both.")
    return(list(data = study$data, own = seq_len(nrow(study$data)), are_sources = TRUE))
  }
  table <- read_table(data)
  if (!is.null(location) && !inherits(location, c("spill_space_lonlat", "spill_space_xy"))) {
    refuse_argument("location", "made by `space_lonlat()` or `space_xy()`")
  }
  place <- read_space(location, data, table, NULL, "location")
  alike <- identical(place$kind, study$space$kind) && all(place$unit == study$space$unit)
  if (!is.null(place) && !alike) {
    abort(
      "space", "The units are placed by ", place$label, ", but the sources by ",
      study$space$label %||% "nothing", ". Use one kind and unit of coordinates for both."
    )
  }
  own <- link_sources(study, table, optional = !is.null(place))
  if (!is.null(place) && !is.null(own)) {
    note("link", "Each unit's own source is the one with its ", ticked(study$id$label), ".")
  }
  list(data = table, own = own, coordinates = place$coordinates, are_sources = FALSE)
}

link_sources <- function(study, table, optional) {
  id <- study$id
  if (is.null(id) || !any(spec_variables(id) %in% names(table))) {
    if (optional) return(NULL)
    abort(
      "column", "The units in `data` must link to sources or have a `location`. To link them, ",
      if (is.null(id)) "give `spill_study()` an `id` that both tables hold.",
      if (!is.null(id)) paste0("give `data` the study's `id` column, ", ticked(id$label), ".")
    )
  }
  ids <- read_column(id, table)
  refuse_missing(ids, id, table)
  own <- match_ids(ids, study$ids)
  refuse_rows(
    is.na(own), id, table,
    paste("of `data` matches no source for", first_few(quoted(as_key(unique(ids[is.na(own)]))))),
    "Add those sources to the study, or remove the units."
  )
  own
}

# The units' table, with those of `variables` that only their sources have.
unit_data <- function(units, study, variables) {
  data <- units$data
  borrowed <- setdiff(intersect(variables, names(study$data)), names(data))
  if (is.null(units$own)) return(data)
  for (name in borrowed) data[[name]] <- take_rows(study$data[[name]], units$own)
  data
}

read_for_units <- function(reader, spec, units, study, ...) {
  if (!is.null(spec)) reader(spec, unit_data(units, study, spec_variables(spec)), ...)
}

# A grouping of the units, which site_layout() checks for gaps on the rows in use.
as_unit_key <- function(codes, spec) structure(codes, spec = spec[c("arg", "label")])

read_unit_groups <- function(spec, units, study) {
  if (is.null(spec)) return(NULL)
  as_unit_key(read_for_units(read_groups, spec, units, study, missing = TRUE), spec)
}

# One grouping read for both sources and units. A unit in a group with no sources gets 0.
read_shared_groups <- function(spec, units, study) {
  if (is.null(spec)) return(NULL)
  source <- read_groups(spec, study$data)
  if (units$are_sources) return(list(source = as.vector(source), unit = as.vector(source)))
  labels <- read_for_units(read_labels, spec, units, study, missing = TRUE)
  unit <- match_ids(labels, attr(source, "labels"))
  if (all(is.na(unit))) {
    abort("column", "No unit's ", spec_title(spec), " is among the sources'. Code them alike.")
  }
  unit[is.na(unit) & !is.na(labels)] <- 0L
  list(source = as.vector(source), unit = as_unit_key(unit, spec))
}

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
