# Units are the rows with outcomes.

#   data         see read_table()
#   own          [units] each one's source, or NULL
#   coordinates  units x 2, or NULL if they sit at their sources
#   are_sources  whether `data` is the study's own
read_units <- function(study, data = NULL, location = NULL) {
  if (is.null(forced(data, "data"))) {
    if (!is.null(location)) abort("argument", "`location` places the units in `data`. Give both.")
    return(list(data = study$data, own = seq_len(nrow(study$data)), are_sources = TRUE))
  }
  kept <- if (inherits(data, "spill_kept")) data
  if (is.null(kept)) data <- as_frame(data)
  table <- kept$table %||% read_table(data)
  if (!is.null(location) && !inherits(location, c("spill_space_lonlat", "spill_space_xy"))) {
    refuse_argument("location", "made by `space_lonlat()` or `space_xy()`")
  }
  place <- read_space(location, data, table, NULL, "location") %||% kept$place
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
  load_column_packages(c(data[intersect(variables, names(data))], study$data[borrowed]))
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
