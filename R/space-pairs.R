# Pairs of sources, and how they are read from square matrices. A reader gives each pair's `from`
# and `to`, and numbers the ids that are not sources after those that are.

# Each source's neighbours as one run, nearest first.
pair_rows <- function(from, to, n, distance = NULL) {
  sorted <- if (is.null(distance)) order(from, to) else order(from, distance, to)
  list(
    start = run_starts(from, n), source = as.integer(to[sorted]),
    distance = distance[sorted]
  )
}

row_owners <- function(space) rep(seq_along(diff(space$start)), diff(space$start))

pair_keys <- function(from, to, n) (as.double(from) - 1) * n + to

# The position of each pair's reverse, or NA.
reverse_pairs <- function(from, to) {
  n <- max(from, to, 0)
  match(pair_keys(to, from, n), pair_keys(from, to, n))
}

number_unknown <- function(found, n, labels = seq_along(found)) {
  unknown <- is.na(found)
  replace(found, unknown, n + as_codes(labels[unknown]))
}

# Whether each pair has a value in one direction at most. `opposite` holds the other direction's.
is_one_triangle <- function(values, opposite) {
  filled <- !is.na(values) & values != 0
  any(filled) && !any(filled & !is.na(opposite) & opposite != 0)
}

note_triangle <- function() note("space", "`x` fills one triangle. Reading its pairs both ways.")

# A square matrix whose columns are in the order of its rows, where their names say how.
align_columns <- function(x) {
  if (length(dim(x)) != 2 || nrow(x) != ncol(x)) refuse_argument("x", "square")
  rows <- rownames(x)
  columns <- colnames(x)
  if (is.null(rows) || is.null(columns) || identical(rows, columns)) return(x)
  found <- match_names(columns, rows)
  if (!anyNA(found) && !anyDuplicated(found)) {
    sure <- !are_made_up(columns) || all(columns %in% rows)
    if (sure || headers_are_ids(x, found)) x <- x[, order(found), drop = FALSE]
  } else if (!are_made_up(columns)) {
    if (!are_made_up(rows)) return(x)
    rownames(x) <- columns
  }
  colnames(x) <- rownames(x)
  x
}

# X1, X2 and so on may be the ids 1, 2, or made up. The right reading has an empty diagonal.
headers_are_ids <- function(x, found) {
  if (!is.unsorted(found)) return(FALSE)
  is_empty <- function(rows) all(x[cbind(rows, seq_along(rows))] %in% c(0, NA))
  by_name <- is_empty(found)
  if (by_name != is_empty(seq_along(found))) return(by_name)
  warn(
    "space", "The columns of `x` (", first_few(quoted(colnames(x)), 3), ") are taken to be in the ",
    "order of its rows. If they are in the order of the ids, sort the rows in that order too."
  )
  FALSE
}

# Fills the empty triangle of `x` from the other. `zeros` is whether 0 can mark an empty entry.
mirror_triangle <- function(x, zeros) {
  if (!anyNA(x) && !(zeros && sum(x == 0) > length(x) / 3)) return(x)
  values <- as.matrix(x)
  diag(values) <- 0
  opposite <- t(values)
  empty <- is.na(values) & !is.na(opposite)
  # A few gaps are missing values, and not a triangle.
  if (!zeros && sum(empty) < choose(nrow(x), 2)) return(x)
  if (!is_one_triangle(values, opposite)) return(x)
  if (zeros) empty <- empty | (values == 0 & opposite > 0) %in% TRUE
  note_triangle()
  replace(values, empty, opposite[empty])
}

# The entries of a matrix from align_columns() that `keep` selects, as pairs with their `value`.
matrix_pairs <- function(x, data, ids, keep, explicit = FALSE) {
  rows <- rownames(x) %||% colnames(x)
  columns <- colnames(x) %||% rows
  from <- to <- match_nodes(rows, nrow(x), data, ids, explicit)
  labels <- rep(seq_along(from), 2)
  if (!identical(rows, columns)) {
    to <- quietly(match_nodes(columns, ncol(x), data, ids))
    labels <- c(rows, columns)
  }
  node <- number_unknown(c(from, to), nrow(data), labels)
  locate <- if (isS4(x)) Matrix::which else which
  missing <- locate(is.na(x), arr.ind = TRUE)
  missing <- missing[missing[, 1] != missing[, 2], 1]
  if (length(missing) > 0) {
    abort(
      "space", "`x` has missing entries in ", name_rows(sort(unique(missing))),
      ". Write Inf for an infinite distance, or 0 for no link."
    )
  }
  at <- locate(keep(x), arr.ind = TRUE)
  list(from = node[at[, 1]], to = node[nrow(x) + at[, 2]], value = as.double(x[at]))
}

# The matrix that a data frame holds, perhaps beside its ids; or NULL if it is a list of pairs.
square_table <- function(x) {
  n <- nrow(x)
  n_labels <- length(x) - n
  if (n < 3 || !n_labels %in% 0:2 || all(c("from", "to") %in% tolower(names(x)))) return(NULL)
  columns <- simple_columns(x)
  if (length(columns) < length(x)) return(NULL)
  # Labels come first, unless they are text.
  text <- !vapply(columns, holds_numbers, NA)
  if (sum(text) > n_labels) return(NULL)
  beside <- sort(order(!text)[seq_len(n_labels)])
  body <- columns[setdiff(seq_along(columns), beside)]
  values <- matrix(as.double(unlist(body, use.names = FALSE)), n)
  labels <- if (n_labels > 0) as_key(columns[[max(beside)]])
  if (!looks_square(values, labels %||% rownames(x), names(body))) return(NULL)
  if (n_labels == 2) note_unused(names(columns)[beside[1]])
  dimnames(values) <- list(labels %||% if (.row_names_info(x) > 0) rownames(x), names(body))
  explicit <- n_labels > 0 && !is_index_name(names(columns)[max(beside)])
  list(values = values, explicit = explicit, unit = unit_of(body[[1]]))
}

# Only a very short list of pairs can be square by chance.
looks_square <- function(values, rows, columns) {
  nrow(values) > 20 || all(diag(values) %in% c(0, NA, Inf)) || all(values %in% c(0, 1, NA)) ||
    (!are_made_up(columns) && !anyNA(match_names(columns, rows)))
}

# What write.csv(), readr, pandas and people call a column of row numbers.
is_index_name <- function(name) {
  grepl("^(X(\\.?[0-9])?|\\.\\.\\.1)?$", name) ||
    grepl("^(unnamed.*|index|idx|rn|(row|edge|pair|dyad|link)[._ ]?(id|no|n.*)?)$", tolower(name))
}

note_unused <- function(names, ...) {
  if (length(names) > 0) {
    note(
      "space", "Not using the ", if (length(names) == 1) "column " else "columns ",
      first_few(ticked(names)), " of `x`.", ...
    )
  }
}
