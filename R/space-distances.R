#' @rdname spaces
#' @export
space_distances <- function(x, unit = NULL) {
  known <- inherits(forced(x, "x"), c("data.frame", "dist")) || is_s4_matrix(x)
  if (!known && !(is.matrix(x) && is.numeric(x))) {
    refuse_argument("x", "a data frame of from, to and distance, a numeric matrix, or a `dist`")
  }
  new_choice("space", "distances", "a table of distances", x = x, unit = check_unit(unit))
}

#' @export
bind_space.spill_space_distances <- function(space, data, ids) {
  pairs <- read_pairs(space$x, data, ids, "distance")
  if (!is.null(pairs$table)) pairs$value <- mirror_melted_triangle(pairs)
  n <- nrow(data)
  unknown <- pmax(pairs$from, pairs$to) > n
  dropped <- paste0("Dropped ", counted(sum(unknown), "distance"), " to ids that are not sources.")
  if (any(unknown)) note("dropped", dropped)
  kept <- which(!unknown & pairs$from != pairs$to)
  key <- pair_keys(pairs$from, pairs$to, n)[kept]
  first <- kept[match(key, key)]
  clash <- which(abs(pairs$value[kept] - pairs$value[first]) > tie_tolerance * pairs$value[first])
  if (length(clash) > 0) {
    abort(
      "space", "`x` gives two different distances for one pair, in ",
      name_rows(c(first[clash[1]], kept[clash[1]]), pairs$table), ". Keep one of them."
    )
  }
  kept <- kept[kept == first]
  reverse <- kept[reverse_pairs(pairs$from[kept], pairs$to[kept])]
  warn_one_way_distances(pairs, kept, reverse, data)
  lone <- kept[is.na(reverse) & !is.null(pairs$table)]
  if (length(lone) > 0) {
    note("space", "`x` lists ", counted(length(lone), "pair"), " once. Reading them both ways.")
  }
  # Each source lists itself, as it would be found among points.
  from <- c(pairs$from[kept], pairs$to[lone], seq_len(n))
  to <- c(pairs$to[kept], pairs$from[lone], seq_len(n))
  distance <- c(pairs$value[c(kept, lone)], numeric(n))
  finite <- is.finite(distance)
  c(
    list(kind = "table", label = space$label, unit = pairs$unit %||% space$unit),
    pair_rows(from[finite], to[finite], n, distance[finite]),
    if (any(unknown)) list(remarks = dropped)
  )
}

# A triangular matrix that was reshaped to a table lists each pair again in reverse, with a 0.
mirror_melted_triangle <- function(pairs) {
  distance <- pairs$value
  apart <- pairs$from != pairs$to
  if (sum(distance[apart] == 0) < sum(apart) / 2) return(distance)
  opposite <- distance[reverse_pairs(pairs$from, pairs$to)]
  if (anyNA(opposite[apart]) || !is_one_triangle(distance[apart], opposite[apart])) return(distance)
  note_triangle()
  pmax(distance, opposite)
}

# `reverse` is the place among `pairs` of the reverse of each that is `kept`.
warn_one_way_distances <- function(pairs, kept, reverse, data) {
  hollow <- kept[which(pairs$value[kept] == 0 & pairs$value[reverse] > 0)]
  if (length(hollow) > 0) {
    warn(
      "space", "`x` puts ", counted(length(hollow), "pair"), " at distance 0 in one direction ",
      "only, from ", name_rows(sort(unique(pairs$from[hollow])), data), " of `data`. If 0 marks ",
      "an empty entry, fill it in, or write Inf."
    )
  }
  if (is.null(pairs$table) && length(kept) == choose(nrow(data), 2) && all(is.na(reverse))) {
    warn(
      "space", "Every pair in `x` is infinitely far in one direction, so exposure runs one way. ",
      "If Inf marks an empty triangle, write NA there."
    )
  }
}
