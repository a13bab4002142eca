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

sample_places <- function(places, most = 64) {
  places_of(places, evenly_spaced(n_places(places), most))
}

# The number of pairs within `radius`, estimated from evenly spaced places and held to the limit.
count_pairs <- function(space, places, radius) {
  pairs <- mean(find_neighbours(space, sample_places(places), radius)$count) * n_places(places)
  check_limit(
    pairs, "max_pairs", "pairs of neighbours, or near it",
    "Reduce the largest radius, band or `cutoff`"
  )
  pairs
}

# The same distances as a sorted table, if the pairs within `radius` are few enough.
listed_space <- function(space, places, radius, most = most_listed_pairs) {
  if (!is.null(space$n_outside)) return(listed_with_outsiders(space, places, radius))
  if (count_pairs(space, places, radius) <= most && space$kind != "table") {
    table <- find_neighbours(space, places, radius, most = 2 * most)
    if (!is.null(table$start)) {
      rows <- table[c("start", "source", "distance")]
      return(c(list(kind = "table", at = seq_len(n_places(places))), rows))
    }
  }
  located(space, places)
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

# A network with nodes that are not sources, as a table of the sources alone. Paths run through the
# other nodes, and `outside`, hops x places, counts them.
listed_with_outsiders <- function(space, places, radius) {
  cure <- "Reduce the largest number of hops, or `cutoff`"
  check_memory(40 * count_pairs(space, places, radius), "its pairs of neighbours", cure)
  table <- find_neighbours(space, places, radius, most = Inf)
  if (is.null(table$start)) refuse_memory("more memory", cure)
  n <- n_places(places)
  place <- row_owners(table)
  inside <- table$source <= count_sources(space) - space$n_outside
  hops <- table$distance[!inside]
  farthest <- max(hops, 1)
  check_memory(16 * farthest * n, "its pairs of neighbours", cure)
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
    radius <- max(stats::median(sampled$nearest), 1e-6 * max(sampled$farthest))
  }
  nearest <- as.vector(find_neighbours(space, places, radius)$nearest)
  while (has_coordinates(space) && radius > 0 && radius < 1e40 && any(is.infinite(nearest))) {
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
