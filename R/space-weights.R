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
  clash <- which(abs(pairs$value - pairs$value[reverse]) > 1e-9 * pairs$value)[1]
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
