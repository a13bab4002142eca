#' @rdname spaces
#' @export
space_network <- function(x, directed = FALSE, unknown = c("drop", "untreated")) {
  if (!is_graph(forced(x, "x")) && !is.data.frame(x) && !is.matrix(x) && !is_s4_matrix(x)) {
    refuse_argument("x", "an edge list, an igraph, an adjacency matrix, or spdep's neighbours")
  }
  directed <- check_flag(directed, "directed")
  label <- if (directed) "a directed network" else "a network"
  new_choice("space", "network", label,
    x = x, directed = directed, unknown = check_choice(unknown, "unknown", c("drop", "untreated"))
  )
}

network_rows <- function(from, to, n, both_ways) {
  ends <- if (both_ways) list(c(from, to), c(to, from)) else list(from, to)
  distinct <- !duplicated(pair_keys(ends[[1]], ends[[2]], n))
  pair_rows(ends[[1]][distinct], ends[[2]][distinct], n)
}

note_ignored_features <- function(edges, directed) {
  if (isTRUE(edges$weighted)) note("space", "Ignoring the weights in `x`: every link counts alike.")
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
  edges <- read_pairs(space$x, data, ids, "link")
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
  outside <- paste(counted(n_unknown, "edge"), "to unknown ids")
  remarks <- if (keeps) paste0("Kept ", outside, ", which count as untreated in each share.") else
    paste0("Dropped ", outside, ", so shares leave them out; see `unknown` in `space_network()`.")
  repeated <- sum(duplicated(pair_keys(from, to, n_nodes)))
  cleaned <- c(
    if (any(loop)) counted(sum(loop), "self-loop"),
    if (repeated > 0) counted(repeated, "repeated edge"),
    if (n_unknown > 0 && !keeps) outside
  )
  if (length(cleaned) > 0) note("dropped", "Dropped ", first_few(cleaned), " from the network.")
  c(
    list(kind = "network", label = space$label, unit = "hops", directed = space$directed),
    network_rows(from, to, n_nodes, both_ways = !space$directed || isTRUE(edges$mutual)),
    if (n_nodes > n) list(n_outside = n_nodes - n),
    if (n_unknown > 0) list(remarks = remarks)
  )
}

# A symmetric matrix holds each undirected edge twice.
count_edges <- function(edges, chosen, directed) {
  if (directed || isTRUE(edges$listed)) return(sum(chosen))
  from <- edges$from[chosen]
  to <- edges$to[chosen]
  sum(from < to | is.na(reverse_pairs(from, to)))
}
