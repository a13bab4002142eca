#' @rdname spaces
#' @export
space_distances <- function(x, unit = NULL) {
  if (inherits(forced(x, "x"), "dist")) {
    labels <- attr(x, "Labels")
    x <- structure(as.matrix(x), dimnames = if (!is.null(labels)) list(labels, labels))
  }
  if (!is.data.frame(x) && !(is.matrix(x) && is.numeric(x))) {
    refuse_argument("x", "a data frame of from, to and distance, a numeric matrix, or a `dist`")
  }
  new_choice("space", "distances", "a table of distances", x = x, unit = check_unit(unit))
}

#' @export
bind_space.spill_space_distances <- function(space, data, ids) {
  x <- space$x
  pairs <- if (is.data.frame(x)) table_distances(x, ids) else matrix_distances(x, data, ids)
  unknown <- is.na(pairs$from) | is.na(pairs$to)
  if (any(unknown)) {
    note("dropped", "Dropped ", counted(sum(unknown), "distance"), " to ids that are not sources.")
  }
  kept <- which(!unknown & pairs$from != pairs$to)
  n <- nrow(data)
  key <- pair_keys(pairs$from, pairs$to, n)[kept]
  first <- kept[match(key, key)]
  clash <- which(abs(pairs$value[kept] - pairs$value[first]) > 1e-9 * pairs$value[first])
  if (length(clash) > 0) {
    abort(
      "space", "`x` gives two different distances for one pair, in ",
      name_rows(c(first[clash[1]], kept[clash[1]]), pairs$table), ". Keep one of them."
    )
  }
  kept <- kept[kept == first]
  lone <- kept[!pair_keys(pairs$to, pairs$from, n)[kept] %in% key & is.data.frame(x)]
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
    pair_rows(from[finite], to[finite], n, distance[finite])
  )
}

table_distances <- function(x, ids) {
  columns <- pair_columns(x, c("from", "to", "distance"))
  table <- columns$table
  spec <- columns$specs[[3]]
  ends <- match_pairs(columns, ids)
  values <- read_column(spec, table)
  far <- is.numeric(values) & as.vector(unclass(values)) %in% Inf
  if (any(far)) table[[spec$name]] <- replace(as.double(values), far, 0)
  distance <- replace(read_numbers(spec, table, low = 0), far, Inf)
  list(from = ends[[1]], to = ends[[2]], value = distance, unit = unit_of(values), table = table)
}

matrix_distances <- function(x, data, ids) {
  unit <- unit_of(x)
  x <- unclass(x)
  if (nrow(x) != ncol(x) && ncol(x) == 3) return(table_distances(as.data.frame(x), ids))
  if (any(x < 0, na.rm = TRUE)) {
    abort(
      "space", "`x` has negative distances in ", name_rows(which(rowSums(x < 0, TRUE) > 0)), "."
    )
  }
  c(matrix_pairs(x, data, ids, is.finite), list(unit = unit))
}
