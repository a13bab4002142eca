#' @rdname spaces
#' @export
space_network <- function(x, directed = FALSE, unknown = c("drop", "untreated")) {
  known <- inherits(forced(x, "x"), c("data.frame", "igraph", "nb")) || is.matrix(x) || isS4(x)
  if (!known) {
    refuse_argument("x", "an edge list, an igraph, an adjacency matrix, or spdep's neighbours")
  }
  directed <- check_flag(directed, "directed")
  label <- if (directed) "a directed network" else "a network"
  new_choice("space", "network", label,
    x = x, directed = directed, unknown = check_choice(unknown, "unknown", c("drop", "untreated"))
  )
}

# The pairs `from` and `to`, with any of these flags:
#   weighted  the links have weights that differ
#   oriented  the order of each pair has a meaning
#   mutual    it can have none
#   listed    each pair is one edge of the user's, even if its reverse is there too
read_edges <- function(x, data, ids) {
  if (inherits(x, "igraph")) return(graph_edges(x, data, ids))
  if (inherits(x, "nb")) return(neighbour_list_edges(x, data, ids))
  if (isS4(x)) need_package("Matrix", "read sparse matrices")
  square <- if (is.data.frame(x)) square_table(x) else if (!is_edge_matrix(x)) list(values = x)
  if (is.null(square)) return(table_edges(if (is.matrix(x)) unclass(x) else x, ids))
  x <- if (isS4(square$values)) square$values else unclass(square$values)
  x <- mirror_triangle(align_columns(x), zeros = FALSE)
  edges <- matrix_pairs(x, data, ids, function(x) x != 0, isTRUE(square$explicit))
  weights <- edges$value[edges$from != edges$to]
  c(edges, list(weighted = length(unique(weights)) > 1, oriented = TRUE))
}

is_edge_matrix <- function(x) {
  if (!is.matrix(x)) return(FALSE)
  is.character(x) || nrow(x) != ncol(x) && (ncol(x) == 2 || ncol(x) <= 20 && !all(x %in% 0:1))
}

graph_edges <- function(x, data, ids) {
  need_package("igraph", "read graphs")
  names <- igraph::vertex_attr(x, "name")
  node <- match_nodes(if (!is.null(names)) as_key(names), igraph::vcount(x), data, ids, TRUE)
  node <- number_unknown(node, nrow(data))
  ends <- igraph::as_edgelist(x, names = FALSE)
  others <- setdiff(igraph::edge_attr_names(x), "weight")
  for (name in others[is_link_name(others)]) {
    if (0 %in% as_answers(igraph::edge_attr(x, name))) {
      warn(
        "space", "Every edge of `x` is taken as a link, though ", ticked(name), " is 0 for some. ",
        "If those are not links, remove them with `igraph::delete_edges()`."
      )
    }
  }
  if (length(others) > 0) {
    note("space", "Not using ", first_few(ticked(others)), " of the edges: every one is a link.")
  }
  list(
    from = node[ends[, 1]], to = node[ends[, 2]], listed = TRUE,
    weighted = length(unique(igraph::edge_attr(x, "weight"))) > 1,
    oriented = igraph::is_directed(x), mutual = !igraph::is_directed(x)
  )
}

# spdep's `nb` lists each region's neighbours, or 0 for none. A `listw` adds their weights.
neighbour_list_edges <- function(x, data, ids) {
  weights <- if (inherits(x, "listw")) x$weights
  if (inherits(x, "listw")) x <- x$neighbours
  to <- unlist(x, use.names = FALSE)
  if (!is.list(x) || !is.numeric(to) || !all(to %in% 0:length(x))) {
    refuse_argument("x", "a list of neighbours as spdep makes it")
  }
  names <- attr(x, "region.id")
  node <- match_nodes(if (!is.null(names)) as_key(names), length(x), data, ids)
  node <- number_unknown(node, nrow(data))
  list(
    from = rep(node, lengths(unclass(x)))[to > 0], to = node[to[to > 0]], oriented = TRUE,
    weighted = any(vapply(weights, function(row) length(unique(row)) > 1, NA))
  )
}

network_rows <- function(from, to, n, both_ways) {
  ends <- if (both_ways) list(c(from, to), c(to, from)) else list(from, to)
  distinct <- !duplicated(pair_keys(ends[[1]], ends[[2]], n))
  pair_rows(ends[[1]][distinct], ends[[2]][distinct], n)
}

note_ignored_features <- function(edges, directed) {
  if (isTRUE(edges$weighted)) {
    note("space", "Ignoring the weights in `x`: every link counts alike.")
  }
  if (directed && isTRUE(edges$mutual)) {
    note("space", "`x` is an undirected graph, so its links run both ways in spite of `directed`.")
  }
  if (directed || !isTRUE(edges$oriented)) return()
  one_way <- sum(is.na(reverse_pairs(edges$from, edges$to)))
  if (one_way > 0) {
    note(
      "space", "`x` has ", counted(one_way, "link"), " in one direction only. Reading them both ",
      "ways. To keep their direction, use `directed = TRUE`."
    )
  }
}

# With `unknown = "untreated"`, the `n_outside` ids that are not sources have rows after theirs.
#' @export
bind_space.spill_space_network <- function(space, data, ids) {
  edges <- read_edges(space$x, data, ids)
  note_ignored_features(edges, space$directed)
  n <- nrow(data)
  keeps <- identical(space$unknown, "untreated")
  loop <- edges$from == edges$to
  unknown <- pmax(edges$from, edges$to) > n & !loop
  kept <- !loop & (keeps | !unknown)
  from <- edges$from[kept]
  to <- edges$to[kept]
  n_nodes <- max(n, from, to)
  n_unknown <- count_edges(edges, unknown, space$directed)
  repeated <- sum(duplicated(pair_keys(from, to, n_nodes)))
  cleaned <- c(
    if (any(loop)) counted(sum(loop), "self-loop"),
    if (repeated > 0) counted(repeated, "repeated edge"),
    if (n_unknown > 0 && !keeps) paste(counted(n_unknown, "edge"), "to unknown ids")
  )
  if (length(cleaned) > 0) note("dropped", "Dropped ", first_few(cleaned), " from the network.")
  c(
    list(kind = "network", label = space$label, unit = "hops", directed = space$directed),
    network_rows(from, to, n_nodes, both_ways = !space$directed || isTRUE(edges$mutual)),
    if (n_nodes > n) list(n_outside = n_nodes - n),
    if (n_unknown > 0) list(remarks = describe_unknown_edges(n_unknown, keeps))
  )
}

# A symmetric matrix holds each undirected edge twice.
count_edges <- function(edges, chosen, directed) {
  if (directed || isTRUE(edges$listed)) return(sum(chosen))
  from <- edges$from[chosen]
  to <- edges$to[chosen]
  sum(from < to | is.na(reverse_pairs(from, to)))
}

describe_unknown_edges <- function(count, keeps) {
  edges <- paste(counted(count, "edge"), "to unknown ids")
  if (keeps) return(paste0("Kept ", edges, ", which count as untreated in each share."))
  paste0("Dropped ", edges, ", so shares leave them out; see `unknown` in `space_network()`.")
}
