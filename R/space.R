#' Say where the sources are
#'
#' A space gives the distance from each unit to each source. Radii, bands and cutoffs are in its
#' unit of distance.
#'
#' @section Which to choose:
#' * `space_lonlat()`: degrees of longitude and latitude. Distances are great-circle kilometres on
#'   a sphere of radius 6371.01 km, as in sf.
#' * `space_xy()`: projected coordinates. Distances are straight lines in their own unit.
#' * `sf` data need no `space`. They give kilometres whatever their CRS, and polygons are placed at
#'   their centroids.
#' * `space_distances()`: travel times, road distances, or distances that you may share when the
#'   coordinates are confidential. Absent pairs are infinitely far. A pair that a table lists in
#'   one direction only is read both ways.
#' * `space_network()`: friendships or other links. Distance is the number of hops. Self-loops,
#'   repeated edges and edges to unknown ids are dropped with a count, and edge weights are ignored.
#'
#' @param lon,lat,x,y Columns of coordinates. For `space_distances()`, `x` is a data frame of from,
#'   to and distance, a square matrix, or a `dist`. For `space_network()`, it is an edge list of
#'   from and to, an igraph, or a dense or sparse adjacency matrix. Tables are keyed by the study's
#'   `id`; columns named `from`, `to` and `distance` are found by name, and otherwise they must be
#'   the first ones. Matrices and graphs are matched by name to `id` if they have names, and
#'   otherwise follow the rows of the data.
#' @param unit The name of the unit of distance, such as `"km"`, for printouts and axes.
#' @param directed If `TRUE`, `from` (the row) is exposed to `to` and not the reverse.
#' @return A space, to pass to [spill_study()], or as `location` to [spill_gmm()].
#' @examples
#' spill_study(spill_example("villages"), ~treated, design_complete(cluster = ~ward),
#'   space = space_lonlat(~lon, ~lat), draws = 99
#' )
#' spill_study(spill_example("friends"), ~treated, design_complete(block = ~school),
#'   space = space_network(spill_example("friendships")), id = ~pupil, draws = 99
#' )
#' @name spaces
NULL

# Reads a space into the list that the C core takes, with its `unit` of distance. Its `kind` is
# "plane" or "sphere", with `coordinates`; or "table" or "network", with rows from pair_rows().
bind_space <- function(space, data, ids) UseMethod("bind_space")

# `original` is the user's table, which may hold a geometry.
read_space <- function(space, original, data, ids, arg) {
  if (!is.null(forced(space, arg))) {
    return(bind_space(check_class(space, arg, "spill_space", "a `space_*()` function"), data, ids))
  }
  if (inherits(original, "sf")) read_geometry(original, data)
}

has_coordinates <- function(space) !is.null(space$coordinates)

need_space <- function(study, purpose) {
  if (is.null(study$space)) {
    abort("space", purpose, " needs distances. Give `spill_study()` a `space`.")
  }
  study$space
}

# Converts a `units` object; a plain number is taken to be in the space's unit already.
in_space_units <- function(x, space, arg, per = FALSE) {
  if (!inherits(x, "units")) return(x)
  if (is.null(space$unit) || identical(space$kind, "network")) {
    abort("space", ticked(arg), " has units, but the space's unit is unknown. Give a plain number.")
  }
  unit <- paste0(if (per) "1/", space$unit)
  with_context(
    as.double(units::set_units(x, unit, mode = "standard")),
    "space", "Cannot convert ", ticked(arg), " to ", unit
  )
}

check_unit <- function(unit) {
  valid <- is.null(forced(unit, "unit")) || is.character(unit) && length(unit) == 1 && !is.na(unit)
  if (!valid) refuse_argument("unit", "a name such as \"km\"")
  unit
}

unit_of <- function(x) if (inherits(x, "units")) as.character(units(x))

# A pair that lies on a radius is inside it, whatever rounding did to either number.
with_slack <- function(distance, space) distance * (1 + 1e-10) + (space$slack %||% 0)

# Each source's neighbours as one run, nearest first.
pair_rows <- function(from, to, n, distance = NULL) {
  sorted <- if (is.null(distance)) order(from, to) else order(from, distance, to)
  list(
    start = c(0L, cumsum(tabulate(from, n))), source = as.integer(to[sorted]),
    distance = distance[sorted]
  )
}

row_owners <- function(space) rep(seq_along(diff(space$start)), diff(space$start))

pair_keys <- function(from, to, n) (as.double(from) - 1) * n + to

# The columns of a table of pairs, by name if it has them all, and else by position.
pair_columns <- function(x, wanted) {
  table <- read_table(as.data.frame(x), "x")
  named <- match(wanted, tolower(names(table)))
  misplaced <- any(named != seq_along(named), na.rm = TRUE)
  if (anyNA(named) && (ncol(table) < length(wanted) || misplaced)) {
    refuse_argument(
      "x", "a table of just ", first_few(wanted), ", in that order or under those names. Its ",
      "columns are ", first_few(ticked(names(table)), 8)
    )
  }
  specs <- lapply(names(table)[if (anyNA(named)) seq_along(wanted) else named], column_spec, "x")
  list(table = table, specs = specs)
}

# The sources at both ends of each pair, NA where an id is unknown.
match_pairs <- function(columns, ids) {
  if (is.null(ids)) abort("space", "A table of pairs is keyed by id. Give `spill_study()` an `id`.")
  lapply(columns$specs[1:2], function(spec) {
    values <- read_column(spec, columns$table)
    refuse_missing(values, spec, columns$table)
    found <- match_ids(values, ids)
    if (all(is.na(found))) {
      abort(
        "space", "No value of ", spec_title(spec), " is an `id` of the study: it holds ",
        first_few(quoted(as_key(unique(values))), 3), ". Put the two id columns first."
      )
    }
    found
  })
}

# The source for each row of a matrix or vertex of a graph.
match_nodes <- function(names, count, data, ids, explicit = FALSE) {
  if (!is.null(names) && !is.null(ids)) {
    found <- match_ids(clean_text(names), ids)
    # R names the rows of many a matrix after those of the data, and such names are not ids.
    automatic <- !explicit && count == nrow(data) &&
      (
        identical(
          names, as.character(seq_len(count))
        ) || identical(names, attr(data, "input_names"))
      )
    if (automatic && !anyNA(found) && is.unsorted(found)) {
      warn(
        "space", "The names of `x` could be ids or row numbers, and are taken as ids. If `x` ",
        "follows the rows of `data`, remove them with `unname()`."
      )
    }
    if (!anyNA(found) || !automatic) return(check_named_nodes(found, names))
  }
  if (identical(as.integer(count), attr(data, "n_input"))) {
    return(match(seq_len(count), attr(data, "input_rows")))
  }
  if (count != nrow(data)) {
    abort(
      "space", "`x` covers ", count, " places, but there are ", nrow(data), " sources. ",
      "Give it one for each row, or names that match `id`."
    )
  }
  seq_len(count)
}

check_named_nodes <- function(found, names) {
  if (all(is.na(found)) || anyDuplicated(found, incomparables = NA)) {
    abort(
      "space", "The names of `x` (", first_few(quoted(names), 3), ") must be distinct values of ",
      "`id`. Mend them, or remove them to match by position."
    )
  }
  found
}

# The entries of a square matrix that `keep` selects, as pairs of sources.
matrix_pairs <- function(x, data, ids, keep) {
  if (length(dim(x)) != 2 || nrow(x) != ncol(x)) refuse_argument("x", "square")
  from <- match_nodes(rownames(x) %||% colnames(x), nrow(x), data, ids)
  to <- quietly(match_nodes(colnames(x) %||% rownames(x), ncol(x), data, ids))
  if (isS4(x)) need_package("Matrix", "read sparse matrices")
  locate <- if (isS4(x)) Matrix::which else which
  missing <- locate(is.na(x), arr.ind = TRUE)
  missing <- missing[missing[, 1] != missing[, 2], 1]
  if (length(missing) > 0) {
    abort(
      "space", "`x` has missing entries in ", name_rows(sort(unique(missing))),
      ". Write Inf for an infinite distance, or 0 for no link."
    )
  }
  at <- locate(keep(x), arr.ind = TRUE)
  list(from = from[at[, 1]], to = to[at[, 2]], value = as.double(x[at]))
}
