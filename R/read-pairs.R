# Pairs of sources, each with a number: a link, a distance or a weight.

# Matrices of pairs --------------------------------------------------------------------------------

# Pairs in compressed rows: where each of `n` rows starts, and its sources, nearest first.
pair_rows <- function(from, to, n, distance = NULL) {
  sorted <- if (is.null(distance)) order(from, to) else order(from, distance, to)
  list(start = run_starts(from, n), source = as.integer(to[sorted]), distance = distance[sorted])
}

row_owners <- function(space) run_codes(space$start)

pair_keys <- function(from, to, n) (as.double(from) - 1) * n + to

# The position of each pair's reverse, or NA.
reverse_pairs <- function(from, to) {
  n <- max(from, to, 0)
  match(pair_keys(to, from, n), pair_keys(from, to, n))
}

# Numbers the ids that were not `found` from `n` + 1 on, alike where their `labels` are alike.
number_unknown <- function(found, n, labels = seq_along(found)) {
  unknown <- is.na(found)
  replace(found, unknown, n + as_codes(labels[unknown]))
}

# The pairs that `keep` selects.
take_pairs <- function(pairs, keep) {
  fields <- intersect(c("from", "to", "value", "row"), names(pairs))
  replace(pairs, fields, lapply(pairs[fields], `[`, keep))
}

# An `unused` pair may hold anything, as the diagonal of 1 / distance does.
check_pair_values <- function(pairs, what, unused) {
  refuse <- function(bad, problem, remedy) {
    rows <- sort(unique(pairs[["row"]][which(bad & !unused)]))
    if (length(rows) == 0) return()
    kind <- if (is.null(pairs$table)) "space" else "column"
    abort(kind, "`x` has ", problem, " in ", name_rows(rows, pairs$table), ". ", remedy)
  }
  none <- paste0(if (what == "distance") "Inf for an infinite " else "0 for no ", what, ".")
  refuse(is.na(pairs$value), "missing entries", paste("Fill them in, or write", none))
  if (what == "link") return()
  refuse(
    pairs$value < 0, paste0("negative ", what, "s"), paste("Those are out of range. Write", none)
  )
  refuse(
    what == "weight" & pairs$value == Inf, "infinite weights",
    "If they are the inverse of a distance of 0, set a least distance with `pmax()`."
  )
}

refuse_repeated_pairs <- function(pairs) {
  codes <- cross_codes(pairs[c("from", "to")])
  refuse_rows(
    codes %in% codes[duplicated(codes)], list(arg = "x"), pairs$table,
    "lists one pair more than once", "Keep one row for each unit and source."
  )
}

is_s4_matrix <- function(x) isS4(x) && inherits(x, "Matrix")

# A table, a bare matrix, or a sparse one that stores each entry once, as triplets need not.
plain_storage <- function(x, what) {
  if (inherits(x, "dist")) {
    labels <- attr(x, "Labels")
    return(structure(as.matrix(x), dimnames = if (!is.null(labels)) list(labels, labels)))
  }
  if (is.data.frame(x)) return(if (is.null(names(x))) as.matrix(x) else without_blank_columns(x))
  if (!is_s4_matrix(x)) return(unclass(x))
  need_package("Matrix", "read sparse matrices")
  if (!inherits(x, "sparseMatrix")) return(as.matrix(x))
  if (what != "distance") return(Matrix::drop0(x))
  check_memory(40 * prod(dim(x)), "a sparse matrix of distances", "Give a table of pairs")
  x <- as.matrix(x)
  warn_false_zeros(x)
  x
}

# A stray separator in a file leaves a column with neither a header nor values.
without_blank_columns <- function(x) {
  blank <- which(grepl("^(X(\\.[0-9]+)?)?$", names(x)))
  blank <- Filter(function(j) all(is.na(x[[j]])), blank)
  if (length(blank) == 0 || nrow(x) == 0) return(x)
  note_unused(names(x)[blank])
  as.data.frame(x)[-blank]
}

# Zeros that are true distances put two sources in one place, so their columns have equal sums.
# Zeros that only mark absent pairs seldom do.
warn_false_zeros <- function(x) {
  if (nrow(x) == ncol(x)) x <- quietly(mirror_triangle(x, zeros = TRUE))
  at <- which(x == 0, arr.ind = TRUE)
  total <- colSums(x, na.rm = TRUE)[at[, 2]]
  if (any(abs(total - total[match(at[, 1], at[, 1])]) > typed_rounding * total, na.rm = TRUE)) {
    warn(
      "space", "`x` is sparse, so the pairs that it leaves out are at distance 0. If they are far ",
      "apart, give a table of the other pairs, or a dense matrix with Inf for them."
    )
  }
}

# The entries of a matrix from plain_storage() that hold a pair or are missing.
matrix_entries <- function(x, what) {
  locate <- if (isS4(x)) Matrix::which else which
  at <- locate(is.na(x) | x != if (what == "distance") Inf else 0, arr.ind = TRUE)
  list(row = unname(at[, 1]), column = unname(at[, 2]), value = as.double(x[at]))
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

# Whether the headers X1, X2, ... are the ids 1, 2, ..., or names that R made up. The reading that
# leaves the diagonal empty is taken.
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

# The pairs in a matrix from align_columns().
matrix_pairs <- function(x, data, ids, what, explicit = FALSE) {
  rows <- rownames(x) %||% colnames(x)
  columns <- colnames(x) %||% rows
  from <- to <- match_nodes(rows, nrow(x), data, ids, explicit)
  labels <- rep(seq_along(from), 2)
  if (!identical(rows, columns)) {
    to <- quietly(match_nodes(columns, ncol(x), data, ids))
    labels <- c(rows, columns)
  }
  node <- number_unknown(c(from, to), nrow(data), labels)
  entries <- matrix_entries(x, what)
  entries <- lapply(entries, `[`, !is.na(entries$value) | entries$row != entries$column)
  list(
    from = node[entries$row], to = node[nrow(x) + entries$column], row = entries$row,
    value = entries$value, strangers = columns[is.na(to)], oriented = TRUE,
    weighted = length(unique(entries$value[entries$row != entries$column])) > 1
  )
}

# The `body` columns of a data frame as a matrix, whose rows are named by its `labels` column.
table_matrix <- function(x, body, labels) {
  rows <- if (length(labels) > 0) as_key(labels[[1]]) else if (.row_names_info(x) > 0) rownames(x)
  matrix(as.double(unlist(body, use.names = FALSE)), nrow(x), dimnames = list(rows, names(body)))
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
  values <- table_matrix(x, body, rev(columns[beside]))
  if (!looks_square(values, rownames(values) %||% rownames(x), names(body))) return(NULL)
  if (n_labels == 2) note_unused(names(columns)[beside[1]])
  explicit <- n_labels > 0 && !is_index_name(names(columns)[max(beside)])
  list(values = values, explicit = explicit, unit = unit_of(body[[1]]))
}

# Whether a square table is a matrix. A very short list of pairs can be square by chance.
looks_square <- function(values, rows, columns) {
  nrow(values) > 20 || all(diag(values) %in% c(0, NA, Inf)) || all(values %in% c(0, 1, NA)) ||
    (!are_made_up(columns) && !anyNA(match_names(columns, rows)))
}

# What write.csv(), readr, pandas and people call a column of row numbers.
is_index_name <- function(name) {
  grepl("^(X(\\.?[0-9])?|\\.\\.\\.1)?$", name) |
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

# Names --------------------------------------------------------------------------------------------

# Which source each row of a matrix, or vertex of a graph, stands for.

is_counting <- function(names) identical(as.vector(names), as.character(seq_along(names)))

# Names that R makes up for rows or columns that have none.
are_made_up <- function(names) is.null(names) || is_counting(sub("^(V|X|\\.\\.\\.)", "", names))

# read.csv() turns the headers 101, 1e+05, -5 and a-b into X101, X1e.05, X.5 and a.b.
match_names <- function(names, values) {
  names <- clean_text(names)
  # R's own V1 is no misspelling of the id v1.
  exact <- are_made_up(names) && !is_counting(names)
  found <- if (exact) match(names, as_key(values)) else match_ids(names, values)
  if (!anyNA(found)) return(found)
  mangled <- match(names, make.names(as_key(values)))
  number <- is.na(mangled) & grepl("^X[.]?[0-9][0-9.]*([eE][.][0-9]+)?$", names)
  restored <- sub("([eE])[.]", "\\1+", sub("^[.]", "-", substring(names[number], 2)))
  mangled[number] <- match_ids(restored, values)
  mangled[is.na(mangled)] <- found[is.na(mangled)]
  if (sum(!is.na(mangled)) > sum(!is.na(found))) mangled else found
}

# The source for each of `count` nodes, or NA. `explicit` names cannot be R's own row names.
match_nodes <- function(names, count, data, ids, explicit = FALSE) {
  if (is.null(names)) return(nodes_by_position(count, data))
  if (is.null(ids)) {
    return(infer_nodes(names, data, "x", explicit = explicit) %||% nodes_by_position(count, data))
  }
  found <- match_names(names, ids)
  # R names the rows of many a matrix after those of the data, and such names are not ids.
  automatic <- !explicit && count == nrow(data) &&
    (are_made_up(names) || identical(c(names), attr(data, "input_names")))
  if (automatic && anyNA(found)) return(nodes_by_position(count, data))
  if (automatic && is.unsorted(found)) {
    warn(
      "space", "The names of `x` could be ids or row numbers, and are taken as ids. If `x` ",
      "follows the rows of `data`, ", removal_advice(names, "x")
    )
  }
  if (all(is.na(found)) || anyDuplicated(found, incomparables = NA)) {
    abort(
      "space", "The names of `x` (", first_few(quoted(names), 3), ") must be distinct values of ",
      "`id`. Mend them, or to match by position, ", removal_advice(names, "x")
    )
  }
  absent <- setdiff(seq_len(nrow(data)), found)
  if (length(absent) > 0) {
    note(
      "space", "`x` does not name ", counted(length(absent), "source"), " (",
      name_rows(absent, data), "). Taking them to have no neighbours."
    )
  }
  found
}

# How to remove `names`. Those of a graph carry the code that does it, as their attribute "removal".
removal_advice <- function(names, arg) {
  code <- attr(names, "removal") %||%
    if (arg == "sampler") "unname()" else paste0("unname(as.matrix(", arg, "))")
  paste0("remove them with ", ticked(code), ".")
}

nodes_by_position <- function(count, data) {
  if (identical(as.integer(count), attr(data, "n_input"))) {
    return(match(seq_len(count), attr(data, "input_rows")))
  }
  if (count != nrow(data)) {
    abort(
      "space", "`x` covers ", count, " places, but there are ", nrow(data), " sources. ",
      "Give it one for each row, or names that match the `id` of `spill_study()`."
    )
  }
  seq_len(count)
}

# The columns of a table that hold one plain value for each row.
simple_columns <- function(data) {
  simple <- Filter(function(x) is.atomic(x) && is.null(dim(x)), as.list(data))
  lapply(simple, plain_column)
}

# Whatever could identify the sources, under the words that describe it.
possible_keys <- function(data) {
  keys <- Filter(function(x) !anyNA(x) && !anyDuplicated(x), simple_columns(data))
  names(keys) <- sprintf("the column %s", ticked(names(keys)))
  c(keys, list("the row names" = attr(data, "input_names")[attr(data, "input_rows")]))
}

# Without an `id`, looks for `names` among the `keys` of the data. The result is the source for each
# name, or NULL to go by position. `arg` is also the kind of object: "x", "draws" or "sampler".
infer_nodes <- function(names, data, arg, keys = possible_keys(data), explicit = FALSE) {
  if (anyDuplicated(names) || identical(c(names), attr(data, "input_names"))) return(NULL)
  matches <- lapply(Filter(length, keys), function(key) match_names(names, key))
  n_found <- vapply(matches, function(found) sum(!is.na(unique(found))), 0)
  most <- min(length(names), nrow(data))
  place <- match(seq_along(names), attr(data, "input_rows"))
  if (length(names) == nrow(data)) place <- seq_along(names)
  sized <- length(names) %in% c(nrow(data), attr(data, "n_input"))
  in_place <- sized & vapply(matches, function(found) all(found == place, na.rm = TRUE), NA)
  whole <- n_found == most
  if (is_counting(sub("^X", "", names))) {
    remedy <- if (arg == "x") "give `spill_study()` that `id`" else "sort its rows like `data`"
    moved <- names(which(sized & whole & !in_place))
    if (length(moved) > 0) warn_counting_names(moved, arg, remedy, names)
    return(NULL)
  }
  if (any(in_place & n_found > most / 2)) return(NULL)
  if (length(unique(matches[whole])) == 1) {
    note(name_kind(arg), "Matching the names of ", ticked(arg), " to ", names(which(whole))[1], ".")
    return(matches[whole][[1]])
  }
  title <- paste0("The names of ", ticked(arg), " (", first_few(quoted(names), 3), ")")
  likely <- names(which(n_found > most / 2))
  if (length(likely) > 0 || setequal(names, seq_along(names))) {
    abort(
      name_kind(arg), title, " do not follow the rows of `data`. They could be ",
      first_few(c(likely, "row numbers"), last = "or"), ". Give `spill_study()` an `id` that ",
      "holds them, or to match by position, ", removal_advice(names, arg)
    )
  }
  if (sized && !are_made_up(names)) {
    (if (explicit) warn else note)(
      name_kind(arg), title, " are not in `data`, so it is taken to follow the rows. If it does ",
      "not, give `spill_study()` an `id`."
    )
  }
  NULL
}

name_kind <- function(arg) if (arg == "x") "space" else "design"

warn_counting_names <- function(keys, arg, remedy, names = NULL) {
  # A sampler that merges on its ids sorts them, so neither reading is the likelier.
  open <- arg == "sampler" && keys[1] == "`id`"
  (if (open) abort else warn)(
    name_kind(arg), "The names of ", ticked(arg), " count up from 1, and ",
    if (open) "could be" else "are taken as", " row numbers, but `data` has them in another ",
    "order in ", keys[1], ". If they are ids, ", remedy, ". If not, ", removal_advice(names, arg)
  )
}
