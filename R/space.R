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
