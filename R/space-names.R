# Which source each row of a matrix, or vertex of a graph, stands for.

is_counting <- function(names) identical(names, as.character(seq_along(names)))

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
    (are_made_up(names) || identical(names, attr(data, "input_names")))
  if (automatic && anyNA(found)) return(nodes_by_position(count, data))
  if (automatic && is.unsorted(found)) {
    warn(
      "space", "The names of `x` could be ids or row numbers, and are taken as ids. If `x` ",
      "follows the rows of `data`, remove them with `unname()`."
    )
  }
  check_named_nodes(found, names, data)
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

check_named_nodes <- function(found, names, data) {
  if (all(is.na(found)) || anyDuplicated(found, incomparables = NA)) {
    abort(
      "space", "The names of `x` (", first_few(quoted(names), 3), ") must be distinct values of ",
      "`id`. Mend them, or remove them to match by position."
    )
  }
  note_absent_sources(found, data)
}

note_absent_sources <- function(found, data) {
  absent <- setdiff(seq_len(nrow(data)), found)
  if (length(absent) > 0) {
    note(
      "space", "`x` does not name ", counted(length(absent), "source"), " (",
      name_rows(absent, data), "). Taking them to have no neighbours."
    )
  }
  found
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
# name, or NULL to go by position. `arg` is also the kind of object: "x" or "draws".
infer_nodes <- function(names, data, arg, keys = possible_keys(data), explicit = FALSE) {
  if (anyDuplicated(names) || identical(names, attr(data, "input_names"))) return(NULL)
  matches <- lapply(Filter(length, keys), function(key) match_names(names, key))
  n_found <- vapply(matches, function(found) sum(!is.na(unique(found))), 0)
  most <- min(length(names), nrow(data))
  place <- match(seq_along(names), attr(data, "input_rows"))
  if (length(names) == nrow(data)) place <- seq_along(names)
  sized <- length(names) %in% c(nrow(data), attr(data, "n_input"))
  in_place <- sized & vapply(matches, function(found) all(found == place, na.rm = TRUE), NA)
  whole <- n_found == most
  if (is_counting(sub("^X", "", names))) {
    if (sized && any(whole & !in_place)) warn_counting_names(names(which(whole & !in_place)), arg)
    return(NULL)
  }
  if (any(in_place & n_found > most / 2)) return(NULL)
  if (length(unique(matches[whole])) == 1) {
    note(name_kind(arg), "Matching the names of ", ticked(arg), " to ", names(which(whole))[1], ".")
    return(matches[whole][[1]])
  }
  refuse_unplaced_names(names, names(which(n_found > most / 2)), arg)
  if (sized && !are_made_up(names)) {
    (if (explicit) warn else note)(
      name_kind(arg), "The names of ", ticked(arg), " (", first_few(quoted(names), 3), ") are not ",
      "in `data`, so it is taken to follow the rows. If it does not, give `spill_study()` an `id`."
    )
  }
  NULL
}

name_kind <- function(arg) if (arg == "draws") "design" else "space"

warn_counting_names <- function(keys, arg) {
  warn(
    name_kind(arg), "The names of ", ticked(arg), " count up from 1, and are taken as row ",
    "numbers, but `data` has them in another order in ", keys[1], ". If they are ids, ",
    if (arg == "draws") "sort its rows as `data` is sorted" else "give `spill_study()` that `id`",
    ". If not, remove them with `unname()`."
  )
}

refuse_unplaced_names <- function(names, keys, arg) {
  if (length(keys) == 0 && !setequal(names, seq_along(names))) return()
  abort(
    name_kind(arg), "The names of ", ticked(arg), " (", first_few(quoted(names), 3), ") do not ",
    "follow the rows of `data`. They could be ", first_few(c(keys, "row numbers"), last = "or"),
    ". Give `spill_study()` an `id` that holds them, or remove them to match by position."
  )
}
