# Pairs of a unit and a source with a number for each: a weight or a distance.

# `x` is a table or a matrix, `what` names the number, and `keep(values)` flags those that count.
#   node             [units] each one's row among the pairs, of `n_nodes`
#   from, to, value  the pairs: a node, a source as the space numbers them, and the number
#   unknown          the rows of `x` whose source is not in the study, and `x` as a `table`
read_unit_pairs <- function(x, units, study, what, keep) {
  if (is.data.frame(x) && is_wide_table(x, study)) x <- wide_matrix(x, study)
  pairs <- if (is.data.frame(x)) table_unit_pairs(x, units, study, what) else
    matrix_unit_pairs(x, units, study, what, keep)
  absent <- which(is.na(pairs$node))
  if (length(absent) > 0) {
    note(
      "space", "`x` does not name ", counted(length(absent), "unit"), " (",
      name_rows(absent, units$data), "). Taking them to have no neighbours."
    )
  }
  pairs$node[absent] <- pairs$n_nodes <- max(pairs$from, pairs$node, 0L, na.rm = TRUE) + 1L
  kept <- which(!is.na(pairs$to) & keep(pairs$value))
  pairs[c("from", "to", "value")] <- lapply(pairs[c("from", "to", "value")], `[`, kept)
  pairs
}

# A column for each source, perhaps after one of the units' ids.
is_wide_table <- function(x, study) length(x) > 4 && (length(x) - n_sources(study)) %in% 0:1

wide_matrix <- function(x, study) {
  columns <- simple_columns(x)
  is_source <- are_made_up(names(columns)) ||
    !is.null(study$ids) && !is.na(match_names(names(columns), study$ids)[1])
  labelled <- !holds_numbers(columns[[1]]) || length(x) > n_sources(study) || !is_source &&
    anyDuplicated(columns[[1]]) == 0 && all(columns[[1]] %% 1 == 0, na.rm = TRUE)
  body <- if (labelled) columns[-1] else columns
  if (!all(vapply(body, holds_numbers, NA))) refuse_argument("x", "numeric, after the units' ids")
  rows <- if (labelled) as_key(columns[[1]]) else if (.row_names_info(x) > 0) rownames(x)
  sides <- stats::setNames(list(rows, names(body)), c(if (labelled) names(columns)[1] else "", ""))
  matrix(as.double(unlist(body, use.names = FALSE)), nrow(x), dimnames = sides)
}

# The names of a table's `unit`, `source` and `value` columns.
unit_pair_columns <- function(columns, units, study, what) {
  names <- names(columns)
  if (length(names) > 3 && is_index_name(names[1])) names <- names[-1]
  if (length(names) < 3) refuse_layout(c("unit", "source", what), names(columns))
  named <- function(words) names[stats::na.omit(match(words, tolower(names)))]
  value <- named(what)
  source <- named(c("source", "to"))
  unit <- named(c("unit", "from"))
  ends <- utils::head(setdiff(names, value), 2)
  if (!units$are_sources) {
    # Columns named as in the two tables may come in any order.
    id <- intersect(names, setdiff(spec_variables(study$id), names(units$data)))
    own <- intersect(setdiff(names, value), names(units$data))
    if (length(id) == 1 && length(own) == 1 && length(c(unit, source)) == 0) ends <- c(own, id)
    unit <- c(
      unit, intersect(setdiff(ends, c(source, spec_variables(study$id))), names(units$data))
    )
  }
  unit <- c(unit, setdiff(ends, source))[1]
  source <- c(source, setdiff(ends, unit))[1]
  others <- setdiff(names, c(unit, source))
  refuse_pair_periods(others, study, what)
  if (tolower(unit) == "target") {
    note(
      "space", "Taking each ", ticked(unit), " of `x` to be exposed to its ", ticked(source), "."
    )
  }
  numbers <- others[vapply(columns[others], holds_numbers, NA)]
  if (length(value) == 0 && length(numbers) > 1) {
    abort(
      "space", "Any of ", first_few(ticked(numbers), last = "or"), " of `x` could be the ", what,
      ". Name the one that you mean ", ticked(what), "."
    )
  }
  chosen <- c(unit = unit, source = source, value = c(value, numbers, others)[1])
  note_unused(setdiff(names(columns), chosen))
  chosen
}

refuse_pair_periods <- function(names, study, what) {
  time <- intersect(names, spec_variables(study$panel$time))
  if (length(time) > 0) {
    abort(
      "space", "`x` has the column ", ticked(time[1]), ", but a pair in a table has one ", what,
      " in all periods. Remove that column, or give a matrix with a row for each row of the data."
    )
  }
}

table_unit_pairs <- function(x, units, study, what) {
  if (is.null(study$ids)) {
    abort("space", "A table of pairs is keyed by id. Give `spill_study()` an `id`.")
  }
  table <- read_table(x, "x")
  specs <- lapply(unit_pair_columns(simple_columns(table), units, study, what), column_spec, "x")
  keys <- read_keys(specs$unit, table)
  sources <- read_keys(specs$source, table)
  values <- read_column(specs$value, table)
  far <- what == "distance" & is.numeric(values) & as.vector(unclass(values)) %in% Inf
  if (any(far)) table[[specs$value$name]] <- replace(as.double(values), far, 0)
  pairs <- list(
    from = as_codes(keys), to = match_ids(sources, study$ids), unit = unit_of(values),
    value = replace(read_numbers(specs$value, table, low = 0), far, Inf)
  )
  if (all(is.na(pairs$to))) {
    abort(
      "space", "No value of ", spec_title(specs$source), " is an `id` of the study. Name the ",
      "columns of `x` `unit`, `source` and ", ticked(what), "."
    )
  }
  codes <- cross_codes(list(pairs$from, as_codes(sources)))
  refuse_rows(
    codes %in% codes[duplicated(codes)], list(arg = "x"), table, "lists one pair more than once",
    "Keep one row for each unit and source."
  )
  node <- match_units(unique(keys), specs$unit$name, units, study)
  unknown <- if (anyNA(pairs$to)) name_rows(which(is.na(pairs$to)), table)
  c(pairs, list(node = node, unknown = unknown))
}

matrix_unit_pairs <- function(x, units, study, what, keep) {
  unit <- unit_of(x)
  if (!isS4(x)) x <- unclass(x)
  locate <- if (isS4(x)) Matrix::which else which
  bad <- locate(is.na(x) | x < 0 | if (what == "weight") x == Inf else FALSE, arr.ind = TRUE)
  if (nrow(bad) > 0) {
    abort(
      "space", "`x` has a missing, negative or infinite ", what, " in ",
      name_rows(sort(unique(bad[, 1]))), "."
    )
  }
  sources <- source_table(study$data, study$panel)
  if (ncol(x) != nrow(sources) && is.null(colnames(x))) {
    abort(
      "space", "`x` has ", counted(ncol(x), "column"), ", but there are ", nrow(sources),
      " sources. It needs a row for each unit and a column for each source."
    )
  }
  if (units$are_sources && all(dim(x) == nrow(sources))) x <- named_on_both_sides(x, study)
  source <- match_nodes(colnames(x), ncol(x), sources, study$ids)
  at <- locate(keep(x), arr.ind = TRUE)
  unknown <- intersect(which(is.na(source)), at[, 2])
  list(
    node = matrix_nodes(x, units, study, sources), from = at[, 1], to = source[at[, 2]],
    value = as.double(x[at]), unit = unit,
    unknown = if (length(unknown) > 0) paste("the columns", first_few(quoted(colnames(x)[unknown])))
  )
}

# A file's header names only the columns of a square matrix, whose rows are in the same order.
named_on_both_sides <- function(x, study) {
  sides <- list(rownames(x), colnames(x))
  bare <- vapply(sides, is.null, NA)
  if (!any(bare) && !is.null(study$ids)) {
    bare <- vapply(sides, function(one) are_made_up(one) && anyNA(match_names(one, study$ids)), NA)
  }
  if (sum(bare) != 1 || are_made_up(sides[!bare][[1]])) return(x)
  note("space", "`x` has names on one side only. Taking the other to be in the same order.")
  `dimnames<-`(x, sides[rep(which(!bare), 2)])
}

# Each unit's row of a matrix.
matrix_nodes <- function(x, units, study, sources) {
  names <- rownames(x)
  data <- units$data
  own <- places_of(units)$own
  by_position <- nrow(x) %in% c(nrow(data), attr(data, "n_input"))
  if (units$are_sources && (is.null(study$panel) || !by_position)) {
    return(match(own, quietly(match_nodes(names, nrow(x), sources, study$ids))))
  }
  column <- intersect(names(dimnames(x))[1], names(data))
  if (by_position) {
    place <- match(seq_len(nrow(data)), nodes_by_position(nrow(x), data))
    if (follows_rows(names, place, column, data)) return(place)
  }
  if (anyDuplicated(names)) {
    abort(
      "space", "The row names of `x` repeat (", first_few(quoted(unique(names[duplicated(names)]))),
      "). Give it one row for each unit, or remove them to match by position."
    )
  }
  if (!is.null(names)) return(match_units(names, column, units, study))
  if (nrow(x) == nrow(sources) && !is.null(own)) return(own)
  abort(
    "space", "`x` has ", counted(nrow(x), "row"), ", but there are ", nrow(data),
    " units. Give it ",
    "a row for each, or row names that a column of `data` holds."
  )
}

# Whether a matrix with these row `names`, of this `column` of the data, has each unit at its
# `place`.
follows_rows <- function(names, place, column, data) {
  if (is.null(names)) return(TRUE)
  in_place <- function(key) identical(as_key(key), names[place])
  if (anyDuplicated(names)) return(any(vapply(simple_columns(data), in_place, NA)))
  if (length(column) > 0) return(FALSE)
  if (identical(names, attr(data, "input_names"))) return(TRUE)
  if (!are_made_up(names)) return(FALSE)
  ids <- Filter(function(key) length(key) > 1 && all(as_key(key) %in% names), possible_keys(data))
  if (length(ids) > 0 && !any(vapply(ids, in_place, NA))) {
    warn(
      "space",
      "The row names of `x` count up from 1, and are taken as row numbers, but `data` has ",
      "them in another order in ", names(ids)[1], ". If they are ids, put that column's name in ",
      "`names(dimnames(x))`. If not, remove them with `unname()`."
    )
  }
  TRUE
}

# Each unit's place among the distinct `keys`, from the column `name` of `x`.
match_units <- function(keys, name, units, study) {
  data <- units$data
  by_source <- function() match_ids(study$ids, keys)[places_of(units)$own]
  node <- if (units$are_sources) {
    by_source()
  } else if (isTRUE(name %in% names(data))) {
    match_ids(read_keys(column_spec(name, "x"), data), keys)
  } else {
    linked <- if (!is.null(units$own) && !is.null(study$ids)) by_source()
    # A serial number of many households holds every id of a few villages, by accident.
    are_ids <- !is.null(linked) && !anyNA(match_ids(keys, study$ids))
    if (are_ids && sum(!is.na(linked)) > length(keys) * max(units[["period"]], 1)) linked else
      infer_units(keys, units, study) %||% linked
  }
  if (all(is.na(node))) {
    abort(
      "space", "The units of `x` (", first_few(quoted(as_key(keys)), 3), ") are not found in the ",
      "data. Give their column the same name in both: for a matrix, in `names(dimnames(x))`."
    )
  }
  unused <- setdiff(seq_along(keys), node)
  if (length(unused) > 0) {
    note(
      "dropped", "`x` names ", counted(length(unused), "unit"), " that the data lack: ",
      first_few(quoted(as_key(keys[unused]))), "."
    )
  }
  node
}

# By the column that identifies the units and holds most of `keys`, or else by row number; or NULL.
infer_units <- function(keys, units, study) {
  data <- units$data
  period <- units[["period"]] %||% rep(1L, nrow(data))
  identifies <- function(x) !anyNA(x) && !anyDuplicated(cross_codes(list(as_codes(x), period)))
  matches <- lapply(Filter(identifies, simple_columns(data)), match_ids, keys)
  held <- vapply(matches, function(node) length(unique(node[!is.na(node)])), 0)
  best <- matches[held == max(held, 0) & held > length(keys) / 2]
  if (length(unique(best)) > 1) {
    abort(
      "space", "The units of `x` could be ", first_few(ticked(names(best)), last = "or"),
      " of `data`. Give their column the same name in both."
    )
  }
  if (length(best) > 0) {
    note("space", "Matching the units of `x` to ", ticked(names(best)[1]), " of `data`.")
    return(best[[1]])
  }
  rows <- attr(data, "input_rows")
  names <- attr(data, "input_names")[rows]
  if (!is.null(names) && all(as_key(keys) %in% names)) return(match_ids(names, keys))
  are_ids <- !is.null(units$own) && !anyNA(match_ids(keys, study$ids))
  if (is.numeric(keys) && all(keys %in% rows) && !are_ids) {
    note("space", "Taking the units of `x` as row numbers of `data`.")
    match(rows, keys)
  }
}

# The `space` of units at tabled distances, and each one's `node` in it.
tabled_space <- function(location, units, study) {
  pairs <- read_unit_pairs(location$x, units, study, "distance", is.finite)
  if (!is.null(pairs$unknown)) {
    note("dropped", "Dropped the distances to ids that are not sources, in ", pairs$unknown, ".")
  }
  space <- c(
    list(
      kind = "table", label = location$label, unit = pairs$unit %||% location$unit,
      n_sources = n_sources(study)
    ),
    pair_rows(pairs$from, pairs$to, pairs$n_nodes, pairs$value)
  )
  list(space = space, node = pairs$node)
}
