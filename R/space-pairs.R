# Reading pairs of sources from tables, matrices and graphs.

# Each source's neighbours as one run, nearest first.
pair_rows <- function(from, to, n, distance = NULL) {
  sorted <- if (is.null(distance)) order(from, to) else order(from, distance, to)
  list(
    start = c(0L, cumsum(tabulate(from, n))), source = as.integer(to[sorted]),
    distance = distance[sorted]
  )
}

row_owners <- function(space) rep(seq_along(diff(space$start)), diff(space$start))

pair_keys <- function(from, to, n) (as.double(from) - 1) * n + to

# The columns of a table of pairs, by name if it has them all, and else by position.
pair_columns <- function(x, wanted) {
  table <- read_table(as.data.frame(x), "x")
  named <- match(wanted, tolower(names(table)))
  misplaced <- any(named != seq_along(named), na.rm = TRUE)
  if (anyNA(named) && (ncol(table) < length(wanted) || misplaced)) {
    refuse_argument(
      "x", "a table of just ", first_few(wanted), ", in that order or under those names. Its ",
      "columns are ", first_few(ticked(names(table)), 8)
    )
  }
  specs <- lapply(names(table)[if (anyNA(named)) seq_along(wanted) else named], column_spec, "x")
  list(table = table, specs = specs)
}

# The sources at both ends of each pair, NA where an id is unknown.
match_pairs <- function(columns, ids) {
  if (is.null(ids)) abort("space", "A table of pairs is keyed by id. Give `spill_study()` an `id`.")
  lapply(columns$specs[1:2], function(spec) {
    values <- read_column(spec, columns$table)
    refuse_missing(values, spec, columns$table)
    found <- match_ids(values, ids)
    if (all(is.na(found))) {
      abort(
        "space", "No value of ", spec_title(spec), " is an `id` of the study: it holds ",
        first_few(quoted(as_key(unique(values))), 3), ". Put the two id columns first."
      )
    }
    found
  })
}

# The source for each row of a matrix or vertex of a graph.
match_nodes <- function(names, count, data, ids, explicit = FALSE) {
  if (!is.null(names) && !is.null(ids)) {
    found <- match_ids(clean_text(names), ids)
    # R names the rows of many a matrix after those of the data, and such names are not ids.
    automatic <- !explicit && count == nrow(data) &&
      (
        identical(
          names, as.character(seq_len(count))
        ) || identical(names, attr(data, "input_names"))
      )
    if (automatic && !anyNA(found) && is.unsorted(found)) {
      warn(
        "space", "The names of `x` could be ids or row numbers, and are taken as ids. If `x` ",
        "follows the rows of `data`, remove them with `unname()`."
      )
    }
    if (!anyNA(found) || !automatic) return(check_named_nodes(found, names))
  }
  if (identical(as.integer(count), attr(data, "n_input"))) {
    return(match(seq_len(count), attr(data, "input_rows")))
  }
  if (count != nrow(data)) {
    abort(
      "space", "`x` covers ", count, " places, but there are ", nrow(data), " sources. ",
      "Give it one for each row, or names that match `id`."
    )
  }
  seq_len(count)
}

check_named_nodes <- function(found, names) {
  if (all(is.na(found)) || anyDuplicated(found, incomparables = NA)) {
    abort(
      "space", "The names of `x` (", first_few(quoted(names), 3), ") must be distinct values of ",
      "`id`. Mend them, or remove them to match by position."
    )
  }
  found
}

# The entries of a square matrix that `keep` selects, as pairs of sources.
matrix_pairs <- function(x, data, ids, keep) {
  if (length(dim(x)) != 2 || nrow(x) != ncol(x)) refuse_argument("x", "square")
  from <- match_nodes(rownames(x) %||% colnames(x), nrow(x), data, ids)
  to <- quietly(match_nodes(colnames(x) %||% rownames(x), ncol(x), data, ids))
  if (isS4(x)) need_package("Matrix", "read sparse matrices")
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
  list(from = from[at[, 1]], to = to[at[, 2]], value = as.double(x[at]))
}
