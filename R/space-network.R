#' @rdname spaces
#' @export
space_network <- function(x, directed = FALSE) {
  known <- inherits(forced(x, "x"), c("data.frame", "igraph", "matrix")) || isS4(x)
  if (!known) refuse_argument("x", "an edge list, an igraph, or an adjacency matrix")
  directed <- check_flag(directed, "directed")
  label <- if (directed) "a directed network" else "a network"
  new_choice("space", "network", label, x = x, directed = directed)
}

read_edges <- function(x, data, ids) {
  if (inherits(x, "igraph")) {
    need_package("igraph", "read graphs")
    names <- igraph::vertex_attr(x, "name")
    node <- match_nodes(if (!is.null(names)) as_key(names), igraph::vcount(x), data, ids, TRUE)
    ends <- igraph::as_edgelist(x, names = FALSE)
    return(list(from = node[ends[, 1]], to = node[ends[, 2]], mutual = !igraph::is_directed(x)))
  }
  if (isS4(x)) need_package("Matrix", "read sparse matrices")
  is_list <- is.data.frame(x) || is.character(x) || (ncol(x) == 2 && nrow(x) != 2)
  if (!is_list) return(matrix_pairs(x, data, ids, function(x) x != 0))
  if (nrow(x) == 0) abort("space", "`x` has no edges, so there is nothing to learn.")
  ends <- match_pairs(pair_columns(x, c("from", "to")), ids)
  list(from = ends[[1]], to = ends[[2]])
}

network_rows <- function(from, to, n, both_ways) {
  ends <- if (both_ways) list(c(from, to), c(to, from)) else list(from, to)
  distinct <- !duplicated(pair_keys(ends[[1]], ends[[2]], n))
  pair_rows(ends[[1]][distinct], ends[[2]][distinct], n)
}

#' @export
bind_space.spill_space_network <- function(space, data, ids) {
  edges <- read_edges(space$x, data, ids)
  n <- nrow(data)
  unknown <- is.na(edges$from) | is.na(edges$to)
  loop <- !unknown & edges$from == edges$to
  kept <- !unknown & !loop
  from <- edges$from[kept]
  to <- edges$to[kept]
  repeated <- sum(duplicated(pair_keys(from, to, n))) + sum(edges$value[kept] > 1)
  cleaned <- c(
    if (any(loop)) counted(sum(loop), "self-loop"),
    if (repeated > 0) counted(repeated, "repeated edge"),
    if (any(unknown)) paste(counted(sum(unknown), "edge"), "to unknown ids")
  )
  if (length(cleaned) > 0) note("dropped", "Dropped ", first_few(cleaned), " from the network.")
  c(
    list(kind = "network", label = space$label, unit = "hops", directed = space$directed),
    network_rows(from, to, n, both_ways = !space$directed || isTRUE(edges$mutual))
  )
}
