# Units are the rows with outcomes.

#   data         see read_table()
#   are_sources  whether `data` is the study's own
#   own          [units] each one's row in the study's data, or NA; NULL if none has one
#   source       [units] the same as the space numbers it, and its `period`; NULL without periods
#   coordinates  units x 2, or NULL if they sit at their sources
#   space, node  a table of the units' own distances, and [units] each one's row in it; or NULL
#   same         [units] codes that join a unit's periods where no source does, or NULL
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
  if (!is.null(panel)) units["same"] <- list(place_codes(places_of(units)))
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
  place <- if (!is.null(at)) on_sphere(at[, 1], at[, 2])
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

# The same, in which a lag can be read.
timed_unit_data <- function(units, study, variables) {
  data <- unit_data(units, study, variables)
  if (is.null(study$panel)) return(data)
  if (units$are_sources) return(with_timeline(data, study$panel))
  sources <- with_timeline(study$data, study$panel)
  series <- Filter(length, list(if (!anyNA(units$source)) units$source, units[["same"]]))
  `attr<-`(data, "timeline", new_timeline(
    attr(sources, "timeline")$periods, series, units$period, sources, units$own,
    setdiff(names(data), names(units$data))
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
