# Spaces -------------------------------------------------------------------------------------------

#' Say where the sources are
#'
#' A space gives the distance from each unit to each source (a row that is assigned treatment).
#' Radii, bands and cutoffs are in its unit of distance.
#'
#' @section Which to choose:
#' * `space_lonlat()`: degrees of longitude and latitude. Distances are great-circle kilometres on
#'   a sphere of radius 6371.01 km, as in sf.
#' * `space_xy()`: projected coordinates. Distances are straight lines in their own unit.
#' * `sf` data need no `space`. They give kilometres whatever their CRS, and polygons are placed at
#'   their centroids, after repair if they are invalid. Heights and measures (Z and M) are ignored.
#'   Coordinates are read in the order that `sf::st_axis_order()` sets.
#' * `space_distances()`: travel times, road distances, or distances that you may share when the
#'   coordinates are confidential. Absent pairs are infinitely far. A pair that a table lists in
#'   one direction only is read both ways.
#' * `space_network()`: friendships or other links. Distance is the number of hops. Self-loops and
#'   repeated edges are dropped with a count. Weights are ignored with a note, and so is direction
#'   unless `directed = TRUE`.
#'
#' @section Checks on coordinates:
#' Columns and geometries get the same checks. Every source is checked, since it exposes its
#' neighbours. Other units are checked if they are in the sample, so a household with no outcome
#' needs no place.
#'
#' | coordinates | result |
#' |---|---|
#' | missing, or off the globe | an error |
#' | a code such as 0 or -99, far from all other places | a warning |
#' | named as if latitude came first | a warning |
#' | outliers that a change of sign or a swap would put among the rest | a warning |
#' | a unit far from its own source | a warning |
#'
#' A unit is far from its source beyond twice the extent of all sources, or beyond 50 times the
#' larger of two medians: the distance from a unit to its source, and from a source to the next.
#'
#' @section Tables of pairs:
#' Tables are keyed by the study's `id`. The two ends are the columns `from` and `to`; or a familiar
#' pair such as `ego` and `alter`, of which the earlier is `from`; or else the first two, after any
#' column of row numbers. A note names each column that is not used.
#'
#' | other columns | are read as |
#' |---|---|
#' | `distance`, or else the first column of numbers | the distance; a warning if there are more |
#' | `friend1`, `friend2`, ... after an id | nominations; NA, 0 and negative codes mean no one |
#' | `link`, `tie`, `edge`, `friend`, `weight`, `value` or `Freq` | 0 marks a row that is no link |
#' | another 0/1 column | the same if every pair is listed; otherwise unused, with a warning |
#'
#' @section Matrices and graphs:
#' A square data frame is read as a matrix, and may have a column of ids. If only one triangle is
#' filled, it serves for both; but with `directed = TRUE`, a triangle of zeros means no links.
#'
#' Names are matched to `id`. Without an `id`, they are matched to the column or row names of the
#' data that hold them, and refused if those disagree. Without names, or with the names 1, 2, 3 and
#' so on and no `id`, the rows follow those of the data. Headers that `read.csv()` has rewritten,
#' such as `X101` and `X1e.05`, are matched to the ids that they were.
#'
#' A matrix of the Matrix package is read as `as.matrix()` gives it. So a pair that a sparse matrix
#' of distances leaves out is at distance 0, with a warning if the other distances contradict that.
#'
#' @section Ids that are not sources:
#' With `unknown = "drop"`, a pupil who names one treated classmate and one child outside the study
#' has a treated share of 1. With `"untreated"`, the share is 1/2. Such ids are then part of the
#' network: hops run through them, and they count in the denominator of each ring, band or decay
#' that reaches them. No policy treats them. They have no `size` and no group to `exclude`, so a
#' share with either is refused. The study's printout counts their edges either way.
#'
#' @section Units at tabled distances:
#' As the `location` of units such as pixels, `space_distances()` takes a table of unit,
#' source and distance, or a units x sources matrix; see [exposure_weights()] for how its rows are
#' matched. Absent pairs are infinitely far, and the study itself then needs no space. A unit whose
#' link to a source is `NA` has no own treatment. [cov_conley()] cannot be used, since the distances
#' between units are not known.
#'
#' @param lon,lat,x,y Columns of coordinates. For `space_distances()`, `x` is a table of pairs, a
#'   square matrix, or a `dist`. For `space_network()`, it is a table of pairs, an igraph, a dense
#'   or sparse adjacency matrix, or an `nb` or `listw` from spdep.
#' @param unit The name of the unit of distance, such as `"km"`, for printouts and axes.
#' @param directed If `TRUE`, `from` (the row) is exposed to `to` and not the reverse.
#' @param unknown What to do with edges to ids that are not sources: `"drop"` them, or keep those
#'   ids as `"untreated"` neighbours.
#' @return A space, to pass to [spill_study()], or as `location` to [spill_reach()].
#' @seealso [spill_study()], [exposure_maps].
#' @examples
#' spill_study(spill_example("villages"), ~treated, design_complete(cluster = ~ward),
#'   space = space_lonlat(~lon, ~lat), draws = 99
#' )
#' spill_study(spill_example("friends"), ~treated, design_complete(block = ~school),
#'   space = space_network(spill_example("friendships")), id = ~pupil, draws = 99
#' )
#' @name spaces
#' @order 1
NULL

# Reads a space into the list that the C core takes, with its `unit` of distance. Its `kind` is
# "plane" or "sphere", with `coordinates`; or "table" or "network", with rows from pair_rows().
# Any `remarks` are sentences for the study's printout.
bind_space <- function(space, data, ids) UseMethod("bind_space")

has_coordinates <- function(space) !is.null(space$coordinates)

need_space <- function(study, purpose) {
  if (is.null(study$space)) {
    abort(
      "space", purpose, " needs distances. ", if (is.null(study$whole$space)) {
        "Give `spill_study()` a `space`."
      } else {
        "Link every unit to a source, or give the units a `location`."
      }
    )
  }
  study$space
}

# The study's second space, or NULL if its only one is a network.
need_network <- function(study, units, purpose) {
  if (is.null(study$network) && !identical(study$space$kind, "network")) {
    abort(
      "space", purpose, " needs a study with `space_network()`",
      if (!is.null(study$space)) ". To keep its distances too, give both in a list", "."
    )
  }
  if (is.null(units$own) || anyNA(units$own)) {
    abort("space", purpose, " needs every unit to be linked to a source.")
  }
  study$network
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

# A pair that lies on a radius is inside it, whatever rounding did to either number.
with_slack <- function(distance, space) distance * (1 + long_rounding) + (space$slack %||% 0)

# Neighbours ---------------------------------------------------------------------------------------

# Questions about distance.

# Where some units or sites are.
#   own          each one's source, as the space numbers them, or NA; NULL if they have none
#   coordinates  places x 2, or NULL if they sit at their sources
#   node         each one's row in a table of the units' own distances, or NULL
new_places <- function(own = NULL, coordinates = NULL, node = NULL) {
  new_structure("places", list(own = own, coordinates = coordinates, node = node), c(
    coordinates = is.null(own) || is.null(coordinates) || length(own) == nrow(coordinates)
  ))
}

# Below this many pairs, sorting each site's neighbours once beats searching again for each chunk.
most_listed_pairs <- 5e6

n_places <- function(places) NROW(places$own %||% places$coordinates %||% places$node)

# The places of some rows of the units, of the sites, or of other places.
places_of <- function(x, rows = NULL) {
  own <- x[["source"]] %||% x$own
  if (is.null(rows)) return(new_places(own, x$coordinates, x[["node"]]))
  new_places(own[rows], x$coordinates[rows, , drop = FALSE], x[["node"]][rows])
}

# The same code for those that are in one place and have one source.
place_codes <- function(places) {
  at <- places$coordinates
  parts <- list(
    or_zero(places$own), places$node, if (!is.null(at)) complex(real = at[, 1], imaginary = at[, 2])
  )
  cross_codes(lapply(Filter(length, parts), as_codes))
}

# The space as the C core takes it, with the places that search it.
located <- function(space, places) {
  space$at <- if (!has_coordinates(space)) places$node %||% places$own else
    places$coordinates %||% space$coordinates[places$own, , drop = FALSE]
  space
}

count_sources <- function(space) {
  nrow(space$coordinates) %||% space[["n_sources"]] %||% (length(space$start) - 1)
}

find_neighbours <- function(space, places, radius, most = -1) {
  .Call(ffi_neighbours, core_args(
    space = located(space, places), own = or_zero(places$own), n_sources = count_sources(space),
    n_sites = n_places(places), radius = radius, most = most
  ))
}

# Each place's `most` nearest sources, as a column that is filled up with 0. With their `distance`
# it is full if it can be, and otherwise a tie that does not fit whole is left out.
find_nearest <- function(space, places, most, distance = FALSE, ...) {
  found <- .Call(ffi_nearest, nearest_args(space, places, most, distance = distance, ...))
  replace(found, "nearest", list(matrix(found$nearest + 1L, most)))
}

# `label` renames the sources, and leaves out those that it gives 0. With `skips_own`, the k-th
# place leaves out the source that is then called k.
nearest_args <- function(space, places, most, label = NULL, skips_own = FALSE, ...) {
  core_args(
    space = located(space, places), n_sources = count_sources(space), n_sites = n_places(places),
    most = most, label = label, skips_own = skips_own, ...
  )
}

sample_places <- function(places, most = 64) {
  places_of(places, evenly_spaced(n_places(places), most))
}

# The number of pairs within `radius`, estimated from evenly spaced places. Too many are refused.
count_pairs <- function(space, places, radius,
                        remedy = "Reduce the largest radius, band, `within` or `cutoff`") {
  pairs <- mean(find_neighbours(space, sample_places(places), radius)$count) * n_places(places)
  check_limit(pairs, "max_pairs", "pairs of neighbours, or near it", remedy)
  pairs
}

# The same distances as a sorted table, if the pairs within `radius` are few enough.
listed_space <- function(space, places, radius, most = most_listed_pairs) {
  if (!is.null(space$n_outside)) return(listed_with_outsiders(space, places, radius))
  if (count_pairs(space, places, radius) <= most && space$kind != "table") {
    table <- neighbour_table(space, places, radius, 2 * most)
    if (!is.null(table$start)) {
      return(c(list(kind = "table", at = seq_len(n_places(places))), table))
    }
  }
  located(space, places)
}

# The most that is kept from one call to the next, if the memory limit is at least 16 times that.
most_kept_bytes <- 1.25e8

# The `start`, `source` and `distance` of the pairs out to `radius` or beyond, unless there are over
# `most`. The calls of one analysis search the same places, so the latest tables are kept. They are
# found by a copy of the places themselves, and so cannot outlive an edit.
neighbour_table <- function(space, places, radius, most) {
  key <- unclass(located(space, places))
  same <- vapply(process$tables, function(kept) identical(kept$key, key), NA)
  entry <- Find(function(kept) kept$radius >= radius, process$tables[same])
  if (is.null(entry)) {
    table <- find_neighbours(space, places, radius, most)[c("start", "source", "distance")]
    entry <- list(key = lapply(key, own_copy), radius = radius, table = table)
    entry$bytes <- as.double(utils::object.size(entry))
  }
  if (is.null(entry$table$start)) return(NULL)
  latest <- utils::head(c(list(entry), process$tables[!same]), 8)
  room <- min(most_kept_bytes, 1e9 * get_limit("memory") / 16)
  process$tables <- latest[cumsum(vapply(latest, `[[`, 0, "bytes")) <= room]
  entry$table
}

# The same for places that recur in every period, each of which is searched once.
listed_once <- function(space, places, radius) {
  codes <- place_codes(places)
  most <- max(most_listed_pairs, min(1e9 * get_limit("memory") / 100, 5e8))
  listed <- listed_space(space, places_of(places, first_of(codes)), radius, most)
  listed$at <- take_rows(listed$at, codes)
  if (!is.null(listed[["outside"]])) {
    listed$outside <- c(matrix(listed$outside, ncol = max(codes))[, codes])
  }
  listed
}

# A network with nodes that are not sources, as a table of the sources alone. Hops run through the
# other nodes, and `outside`, hops x places, counts them.
listed_with_outsiders <- function(space, places, radius) {
  remedy <- "Reduce the largest number of hops, or `cutoff`"
  check_memory(40 * count_pairs(space, places, radius), "its pairs of neighbours", remedy)
  table <- find_neighbours(space, places, radius, most = Inf)
  if (is.null(table$start)) refuse_memory("more memory", remedy)
  n <- n_places(places)
  place <- row_owners(table)
  inside <- table$source <= count_sources(space) - space$n_outside
  hops <- table$distance[!inside]
  farthest <- max(hops, 1)
  check_memory(16 * farthest * n, "its pairs of neighbours", remedy)
  list(
    kind = "table", at = seq_len(n), start = run_starts(place[inside], n),
    source = table$source[inside], distance = table$distance[inside],
    outside = as.double(tabulate(pair_keys(place[!inside], hops, farthest), farthest * n))
  )
}

# Each place's distance to the nearest source other than its own; Inf if there is none.
nearest_distances <- function(space, places) {
  radius <- if (space$kind == "network") 1 else Inf
  if (has_coordinates(space)) {
    sampled <- find_neighbours(space, sample_places(places, 8), Inf)
    radius <- max(stats::median(sampled$nearest), max(sampled$farthest) / 4^10)
  }
  nearest <- as.vector(find_neighbours(space, places, radius)$nearest)
  farthest <- 100 * largest_magnitude
  while (has_coordinates(space) && radius > 0 && radius < farthest && any(is.infinite(nearest))) {
    radius <- 4 * radius
    open <- which(is.infinite(nearest))
    nearest[open] <- find_neighbours(space, places_of(places, open), radius)$nearest
  }
  nearest
}

# The largest distance from a place to a source, or `cap` if that is less.
largest_distance <- function(space, places, cap) {
  if (max(find_neighbours(space, sample_places(places, 8), Inf)$farthest) >= cap) return(cap)
  count_pairs(space, places, cap)
  min(cap, max(find_neighbours(space, places, Inf)$farthest))
}

describe_distances <- function(space, places) {
  found <- find_neighbours(space, sample_places(places), Inf)
  nearest <- found$nearest[is.finite(found$nearest)]
  if (length(nearest) == 0) return("No unit has another source at any finite distance.")
  paste0(
    "The nearest other source is typically ", with_unit(number(stats::median(nearest)), space$unit),
    " away, and distances run from about ", number(min(nearest)), " to ",
    with_unit(number(max(found$farthest)), space$unit), "."
  )
}
