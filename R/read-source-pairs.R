# Any form -----------------------------------------------------------------------------------------

is_graph <- function(x) inherits(x, c("igraph", "nb"))

# `what` each pair has is a "link", a "distance" or a "weight". The result holds any of:
#   from, to     the ends. Ids that are not sources are numbered after those that are
#   value, unit  the number, and its unit of measure
#   row, table   each pair's row in `x`, and `x` if it is a table of pairs
#   strangers    the names that are not sources, if it is not
#   weighted     whether the links have weights that differ
#   oriented     whether the order of each pair has a meaning
#   mutual       whether it can have none
#   listed       whether each pair is one edge of the user's, even if its reverse is there too
read_pairs <- function(x, data, ids, what) {
  if (inherits(x, "igraph")) return(graph_pairs(x, data, ids, what))
  if (inherits(x, "nb")) return(neighbour_list_pairs(x, data, ids))
  unit <- unit_of(x)
  x <- plain_storage(x, what)
  square <- if (is.data.frame(x)) square_table(x) else
    if (!is_edge_matrix(x, what)) list(values = x)
  if (is.null(square)) {
    pairs <- if (what == "link") table_edges(x, ids) else table_pairs(x, ids, what)
  } else {
    x <- mirror_triangle(align_columns(square$values), zeros = what == "distance")
    pairs <- matrix_pairs(x, data, ids, what, isTRUE(square$explicit))
  }
  pairs$unit <- pairs$unit %||% square$unit %||% unit
  check_pair_values(pairs, what, unused = pairs$from == pairs$to)
  pairs
}

is_edge_matrix <- function(x, what) {
  if (!is.matrix(x) || nrow(x) == ncol(x)) return(is.character(x))
  if (what != "link") return(ncol(x) %in% 3:4)
  is.character(x) || ncol(x) == 2 || ncol(x) <= 20 && !all(x %in% 0:1)
}

node_keys <- function(names, code) if (!is.null(names)) structure(as_key(names), removal = code)

graph_pairs <- function(x, data, ids, what) {
  need_package("igraph", "read graphs")
  names <- igraph::vertex_attr(x, "name")
  keys <- node_keys(names, "igraph::delete_vertex_attr(x, \"name\")")
  found <- match_nodes(keys, igraph::vcount(x), data, ids, TRUE)
  node <- number_unknown(found, nrow(data))
  ends <- igraph::as_edgelist(x, names = FALSE)
  attributes <- igraph::edge_attr(x)
  note_edge_attributes(attributes, what)
  list(
    from = node[ends[, 1]], to = node[ends[, 2]], row = seq_len(nrow(ends)),
    value = attributes[["weight"]] %||% rep(1, nrow(ends)), strangers = names[is.na(found)],
    listed = TRUE, weighted = length(unique(attributes[["weight"]])) > 1,
    oriented = igraph::is_directed(x), mutual = !igraph::is_directed(x)
  )
}

note_edge_attributes <- function(attributes, what) {
  others <- attributes[names(attributes) != "weight"]
  for (name in names(others)[is_link_name(names(others))]) {
    if (0 %in% as_answers(others[[name]])) {
      warn(
        "space", "Every edge of `x` is taken as a link, though ", ticked(name), " is 0 for some. ",
        "If those are not links, remove them with `igraph::delete_edges()`."
      )
    }
  }
  numbers <- names(Filter(is.numeric, others))
  if (what == "weight" && is.null(attributes[["weight"]]) && length(numbers) > 0) {
    warn(
      "space", "Every edge of `x` gets a weight of 1, though they have ",
      first_few(ticked(numbers)), ". Name the attribute that holds the weights `weight`."
    )
  } else if (length(others) > 0) {
    unused <- first_few(ticked(names(others)))
    note("space", "Not using ", unused, " of the edges: every one is a link.")
  }
}

# spdep's `nb` lists each region's neighbours, or 0 for none. A `listw` adds their weights.
neighbour_list_pairs <- function(x, data, ids) {
  weights <- if (inherits(x, "listw")) x$weights
  removal <- paste0("attr(x", if (inherits(x, "listw")) "$neighbours", ", \"region.id\") <- NULL")
  if (inherits(x, "listw")) x <- x$neighbours
  to <- unlist(x, use.names = FALSE)
  if (!is.list(x) || !is.numeric(to) || !all(to %in% 0:length(x))) {
    refuse_argument("x", "a list of neighbours as spdep makes it")
  }
  names <- attr(x, "region.id")
  found <- match_nodes(node_keys(names, removal), length(x), data, ids)
  node <- number_unknown(found, nrow(data))
  row <- rep(seq_along(x), lengths(unclass(x)))[to > 0]
  list(
    from = node[row], to = node[to[to > 0]], row = row, strangers = names[is.na(found)],
    value = unlist(weights, use.names = FALSE) %||% rep(1, length(row)), oriented = TRUE,
    weighted = any(vapply(weights, function(row) length(unique(row)) > 1, NA))
  )
}

# Weights ------------------------------------------------------------------------------------------

# Weights of the sources on each other, from a graph or for reading both ways.

# Each unit takes the weights of its own source, which is its `node`.
pairs_among_sources <- function(x, units, study, both_ways) {
  if (is.null(units$own)) {
    abort("space", "`x` gives weights among the sources, so the units must be linked to them.")
  }
  pairs <- read_pairs(x, source_table(study$data, study$panel), study$ids, "weight")
  if (!holds_numbers(pairs$value) || length(pairs$value) != length(pairs$from)) {
    refuse_argument("x", "a graph whose weights are numbers, one for each edge")
  }
  check_pair_values(pairs, "weight", pairs$from == pairs$to)
  if (is_graph(x)) pairs <- add_parallel_edges(pairs) else refuse_repeated_pairs(pairs)
  if (both_ways || isTRUE(pairs$mutual)) pairs <- mirror_weights(pairs)
  c(pairs, list(node = places_of(units)$own))
}

# As in a graph's adjacency matrix.
add_parallel_edges <- function(pairs) {
  ends <- pairs[c("from", "to")]
  if (isTRUE(pairs$mutual)) ends <- list(do.call(pmin, ends), do.call(pmax, ends))
  codes <- cross_codes(ends)
  total <- as.vector(rowsum(as.double(pairs$value), codes))
  replace(take_pairs(pairs, first_of(codes)), "value", list(total))
}

mirror_weights <- function(pairs) {
  pairs <- take_pairs(pairs, which(pairs$value > 0 & pairs$from != pairs$to))
  reverse <- reverse_pairs(pairs$from, pairs$to)
  clash <- which(abs(pairs$value - pairs$value[reverse]) > tie_tolerance * pairs$value)[1]
  if (!is.na(clash)) {
    abort(
      "space", "`x` gives one pair a different weight in each direction, in ",
      name_rows(sort(pairs$row[c(clash, reverse[clash])]), pairs$table), ". Keep one of them, or ",
      "use `directed = TRUE`."
    )
  }
  lone <- which(is.na(reverse))
  ends <- list(c(pairs$from, pairs$to[lone]), c(pairs$to, pairs$from[lone]))
  replace(take_pairs(pairs, c(seq_along(reverse), lone)), c("from", "to"), ends)
}
