# Units --------------------------------------------------------------------------------------------

# Units are the rows with outcomes.

#   data         see read_table()
#   are_sources  whether `data` is the study's own
#   own          [units] each one's row in the study's data, or NA; NULL if none has one
#   source       [units] the same as the space numbers it, and its `period`; NULL without periods
#   coordinates  units x 2, or NULL if they sit at their sources
#   space, node  a table of the units' own distances, and [units] each one's row in it; or NULL
#   same         [units] codes that join a unit's periods where no source does, or NULL
#   faults       of the coordinates, see new_fault(); absent if there are none
new_units <- function(data, are_sources, own, source = NULL, period = NULL, coordinates = NULL) {
  list(
    data = data, are_sources = are_sources, own = own, source = source, period = period,
    coordinates = coordinates, space = NULL, node = NULL, same = NULL
  )
}

# Unless `need_place`, units may have neither a source nor a location.
read_units <- function(study, data = NULL, location = NULL, need_place = TRUE) {
  panel <- study$panel
  if (is.null(forced(data, "data"))) {
    if (!is.null(location)) abort("argument", "`location` places the units in `data`. Give both.")
    return(new_units(study$data, TRUE, seq_len(nrow(study$data)), panel$source, panel$period))
  }
  kept <- if (inherits(data, "spill_kept")) data
  if (is.null(kept)) data <- as_frame(data)
  table <- kept$table %||% read_table(data)
  tabled <- inherits(location, "spill_space_distances")
  # Geometry is a place only where the sources have one.
  by_geometry <- is.null(location) && (need_place || has_coordinates(study$space))
  place <- if (!tabled && (by_geometry || !is.null(location))) {
    unit_coordinates(location, data, table, kept, study)
  }
  source <- link_sources(study, table, optional = tabled || !is.null(place) || !need_place)
  period <- if (!is.null(panel)) unit_periods(study, table)
  own <- if (is.null(panel) || is.null(source)) source else panel$rows[cbind(source, period)]
  units <- new_units(table, FALSE, own, if (!is.null(panel)) source, period, place$coordinates)
  if (tabled) units[c("space", "node")] <- tabled_space(location, units, study)
  if (!is.null(place)) units <- with_unit_faults(units, place$faults, study$space)
  if (!is.null(panel)) {
    same <- place_codes(places_of(units))
    unplaced <- unplaced_rows(units[["faults"]])
    if (!is.null(unplaced)) same <- as_codes(replace(same, unplaced, -unplaced))
    units["same"] <- list(same)
  }
  units
}

# The units with the `faults` of their coordinates, which matter only in the rows that an outcome
# uses. A unit with no place borrows another's, so that searches over all units need no special
# case. It is never in a sample: see read_formula() and mappable_rows().
with_unit_faults <- function(units, faults, space) {
  at <- units$coordinates
  unplaced <- unplaced_rows(faults)
  placed <- setdiff(seq_len(nrow(at)), unplaced)
  if (length(placed) == 0) report_faults(rev(faults), units$data)
  rows <- setdiff(placed, faults$coded$rows)
  own <- places_of(units)$own
  faults$mirrored <- if (!is.null(own)) stray_fault(at, rows, own, space) else
    if (space$kind == "sphere") mirrored_fault(at, rows, "The unit", space$coordinates)
  # A fault of every unit is in any sample, and may stop the fit before one is chosen.
  everywhere <- vapply(faults, function(fault) all(placed %in% fault$rows), NA)
  report_faults(faults[everywhere], units$data)
  if (!all(everywhere)) units$faults <- faults[!everywhere]
  donors <- placed[ceiling(seq_along(unplaced) / length(unplaced) * length(placed))]
  units$coordinates[unplaced, ] <- at[donors, ]
  units
}

# The study with the distances that these units have.
units_view <- function(study, units) {
  if (!is.null(units[["space"]])) return(study_view(study, list(space = units$space)))
  placed <- !is.null(units$coordinates) || !is.null(units$own) && !anyNA(units$own)
  if (placed || is.null(study$space)) study else study_view(study, list(space = NULL))
}

unit_coordinates <- function(location, data, table, kept, study) {
  if (!is.null(location) && !inherits(location, c("spill_space_lonlat", "spill_space_xy"))) {
    refuse_argument("location", "made by `space_lonlat()`, `space_xy()` or `space_distances()`")
  }
  place <- read_space(location, data, table, NULL, "location") %||% kept$place
  alike <- identical(place$kind, study$space$kind) && all(place$unit == study$space$unit)
  if (!is.null(place) && !alike) {
    abort(
      "space", "The units are placed by ", place$label, ", but the sources by ",
      study$space$label %||% "nothing", ". Use one kind and unit of coordinates for both."
    )
  }
  place
}

unit_periods <- function(study, table) {
  time <- study$panel$time
  if (!any(spec_variables(time) %in% names(table))) {
    abort("column", "The units in `data` need the study's `time` column, ", ticked(time$label), ".")
  }
  known <- read_time_columns(time, study$data)
  rows <- if (length(known) == 1) first_of(study$panel$period) else seq_len(nrow(study$data))
  found <- match_rows(
    read_time_columns(time, table), lapply(known, `[`, rows),
    function(x, periods) match_periods(x, periods, time)
  )
  period <- study$panel$period[rows[found]]
  refuse_rows(
    is.na(period), time, table, "of `data` is no period of the study",
    "Add that period to the study, or remove the units."
  )
  period
}

# Units that were read before, to pass as `data` again. If they had coordinates but no `location`,
# those came from their geometry.
kept_units <- function(units, location) {
  if (units$are_sources) return(NULL)
  at <- if (is.null(location)) units$coordinates
  place <- if (!is.null(at)) c(on_sphere(at[, 1], at[, 2]), list(faults = units[["faults"]]))
  new_structure("kept", list(table = units$data, place = place))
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
  parts <- crossed_specs(id)
  columns <- lapply(parts, read_column, table)
  ids <- if (length(parts) == 1) columns[[1]] else combined_labels(columns)
  if (!optional) refuse_missing(ids, id, table)
  own <- if (length(parts) == 1) match_ids(ids, study$ids) else
    match_rows(columns, lapply(parts, read_column, source_table(study$data, study$panel)))
  unknown <- is.na(own) & !is.na(ids)
  refuse_rows(
    unknown, id, table,
    paste("of `data` matches no source for", first_few(quoted(as_key(unique(ids[unknown]))))),
    "Add those sources to the study, or remove the units."
  )
  if (optional) {
    note(
      "link", "Each unit's own source is the one with its ", ticked(id$label), ".",
      if (anyNA(own)) paste0(
        " It is missing for ", counted(sum(is.na(own)), "unit"), ", with none."
      )
    )
  }
  if (!all(is.na(own))) own
}

# The units' table, with those of `variables` that only their sources have.
unit_data <- function(units, study, variables) {
  data <- units$data
  borrowed <- setdiff(intersect(variables, names(study$data)), names(data))
  load_column_packages(c(data[intersect(variables, names(data))], study$data[borrowed]))
  if (is.null(units$own)) return(data)
  for (name in borrowed) data[[name]] <- take_rows(study$data[[name]], units$own)
  data
}

# As unit_data(), with the timeline that a lag needs.
timed_unit_data <- function(units, study, variables) {
  data <- unit_data(units, study, variables)
  if (is.null(study$panel)) return(data)
  if (units$are_sources) return(with_timeline(data, study$panel))
  sources <- with_timeline(study$data, study$panel)
  series <- Filter(length, list(if (!anyNA(units$source)) units$source, units[["same"]]))
  `attr<-`(data, "timeline", list(
    periods = attr(sources, "timeline")$periods, series = series, period = units$period,
    sources = sources, own = units$own, borrowed = setdiff(names(data), names(units$data))
  ))
}

read_for_units <- function(reader, spec, units, study, ...) {
  if (!is.null(spec)) reader(spec, timed_unit_data(units, study, spec_variables(spec)), ...)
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
  unit[is.na(unit) & (!is.na(labels) | is.na(units$own %||% 0))] <- 0L
  list(source = as.vector(source), unit = as_unit_key(unit, spec))
}

# Sites --------------------------------------------------------------------------------------------

# A site is a place at which the C core computes exposures, once for all the units there.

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
    row = row, of_unit = of_unit, n_unit_rows = nrow(units$data), cluster = cluster,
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

# The rows of `x` summed by their `site`, of `n`. A site may have none.
site_sums <- function(x, site, n) {
  x <- as.matrix(x)
  if (length(x) == 0) return(matrix(0, n, ncol(x)))
  storage.mode(x) <- "double"
  .Call(ffi_sum_by, core_args(x = x, codes = as.integer(site), n = n))$sums
}

# Each site's total of its units' `weights`.
site_mass <- function(sites, weights) as.vector(site_sums(weights, sites$of_unit, sites$n))

# The same sites under other assignments. What was found about distances still holds.
under_assignments <- function(sites, assignments) {
  replace(sites, c("assignments", "values"), list(assignments, new.env()))
}

# The space for a field that reaches `radius`. One table serves all that reach no farther, and stays
# when a wider field has too many pairs to list. `network` is the study's second space, to use in
# place of its first.
site_space <- function(sites, radius, network = NULL) {
  found <- if (is.null(network)) sites$found else sites$linked
  known <- Find(function(entry) entry$radius >= radius, found$entries)
  if (!is.null(known)) return(known$space)
  listing <- if (is.null(sites$period)) listed_space else listed_once
  places <- if (is.null(network)) places_of(sites) else new_places(sites$source)
  space <- listing(network %||% sites$study$space, places, radius)
  kept <- if (space$kind != "table") Filter(function(x) x$space$kind == "table", found$entries)
  found$entries <- c(kept, list(list(radius = radius, space = space)))
  space
}

# `value`, evaluated only the first time that these sites and assignments are asked for `key`.
remember <- function(sites, key, value) {
  known <- Find(function(entry) identical(entry$key, key), sites$values$entries)
  if (!is.null(known)) return(known$value)
  entry <- list(key = key, value = value)
  assign("entries", c(sites$values$entries, list(entry)), sites$values)
  value
}
