# Pairs of a unit and a source with a number for each: a weight or a distance.

# The fields of read_pairs(), for the pairs that have a weight above 0 or a finite distance, and:
#   node     [units] each one's row among the pairs, of `n_nodes`. `from` is such a row
#   home     [rows] the source that each row is, if `x` is a table or triangle among the sources
#   spare    the names of the rows that no unit has
#   unknown  where `x` has ids that are not sources, in words
read_unit_pairs <- function(x, units, study, what, both_ways = FALSE) {
  pairs <- if (both_ways || is_graph(x)) pairs_among_sources(x, units, study, both_ways) else
    tabled_unit_pairs(x, units, study, what)
  unused <- is_unused_pair(pairs, places_of(units)$own)
  check_pair_values(pairs, what, unused)
  pairs <- take_pairs(pairs, is.finite(pairs$value) & pairs$value >= (what == "weight") * tiny)
  note_unmatched_units(pairs, units, what)
  pairs$n_nodes <- max(pairs$from, pairs$node, 0L, na.rm = TRUE) + 1L
  pairs$node[is.na(pairs$node)] <- pairs$n_nodes
  known <- pairs$to <= n_sources(study)
  if (!all(known)) {
    pairs$unknown <- if (!is.null(pairs$table)) name_rows(pairs$row[!known], pairs$table) else
      paste("the pairs with", first_few(quoted(pairs$strangers)))
  }
  take_pairs(pairs, known)
}

# Whether a pair can never count: no unit has its row, or its source is the `own` source of every
# unit that does.
is_unused_pair <- function(pairs, own) {
  own <- or_zero(own %||% integer(length(pairs$node)))
  first <- match(pairs$from, pairs$node)
  mixed <- pairs$node[own != own[match(pairs$node, pairs$node)]]
  is.na(first) | pairs$to == own[first] & !pairs$from %in% mixed
}

note_unmatched_units <- function(pairs, units, what) {
  absent <- which(is.na(pairs$node))
  spare <- pairs$spare
  lacking <- if (length(spare) > 0) {
    paste0(
      "`x` names ", counted(length(spare), "unit"), " that the data lack: ",
      first_few(quoted(as_key(spare))), "."
    )
  }
  if (length(absent) == 0) return(if (!is.null(lacking)) note("dropped", lacking))
  # Names left over on both sides are often one name, spelt in two ways.
  misspelt <- what == "weight" && is.character(spare) && length(spare) > 0 && is.null(pairs$home)
  if (!misspelt && !is.null(lacking)) note("dropped", lacking)
  (if (misspelt) warn else note)(
    "space", "`x` does not name ", counted(length(absent), "unit"), " (",
    name_rows(absent, units$data), "). Taking them to have no neighbours.",
    if (misspelt) paste0(" But ", lacking, " If they are the same, spell them alike.")
  )
}

tabled_unit_pairs <- function(x, units, study, what) {
  unit <- unit_of(x)
  x <- plain_storage(x, what)
  long <- is.matrix(x) && ncol(x) %in% setdiff(3:4, n_sources(study)) &&
    !is.null(named_ends(colnames(x))) && anyNA(match_names(colnames(x), study$ids))
  if (long) x <- as.data.frame(x)
  if (is.data.frame(x) && nrow(x) > 0) x <- wide_matrix(x, units, study) %||% x
  pairs <- (if (is.data.frame(x)) table_unit_pairs else matrix_unit_pairs)(x, units, study, what)
  linked <- !is.na(pairs$node)
  if (!identical(pairs$home[pairs$node[linked]], places_of(units)$own[linked])) pairs$home <- NULL
  replace(pairs, "unit", list(pairs$unit %||% unit))
}

# The matrix in a table that has a column for each source; or NULL if it is a list of pairs.
wide_matrix <- function(x, units, study) {
  columns <- simple_columns(x)
  numeric <- vapply(columns, holds_numbers, NA)
  made_up <- are_made_up(names(columns))
  named <- !made_up & !is.na(quietly(match_names(names(columns), study$ids)))
  n_spare <- length(columns) - n_sources(study)
  by_name <- sum(named) >= max(2, sum(numeric & !names(columns) %in% names(units$data)) / 2) &&
    all(vapply(columns[named & !numeric], share_of_ids, 0, study$ids) < 0.5)
  by_count <- n_spare %in% 0:1 && all(numeric[-1]) && is.null(named_ends(names(columns)))
  if (!by_name && !by_count || length(columns) <= 4 && lists_sources(columns, study)) return(NULL)
  for (name in names(columns)[named & !numeric]) refuse_text(x[[name]], column_spec(name, "x"), x)
  beside <- label_columns(columns, named, by_name, units, study)
  note_unused(names(columns)[beside[-1]])
  labels <- columns[utils::head(beside, 1)]
  values <- table_matrix(x, columns[setdiff(seq_along(columns), beside)], labels)
  names(dimnames(values)) <- c(c(names(labels), "")[1], "")
  if (length(labels) == 0) return(values)
  if (made_up) colnames(values) <- NULL
  values[setdiff(seq_len(nrow(x)), empty_rows(as.data.frame(x))), , drop = FALSE]
}

# The columns of a wide table that are no source's, with the likeliest to name the units first.
label_columns <- function(columns, named, by_name, units, study) {
  is_key <- function(x) {
    !is.numeric(x) || all(unclass(x) %% 1 %in% c(0, NA)) && !anyDuplicated(x, incomparables = NA)
  }
  keys <- !named & vapply(columns, is_key, NA) & !are_made_up(names(columns))
  index <- is_index_name(names(columns))
  shared <- names(columns) %in% c(names(units$data), spec_variables(study$id))
  beside <- !vapply(columns, holds_numbers, NA) | by_name & !named & shared
  one_spare <- length(columns) == n_sources(study) + 1
  beside[1] <- beside[1] | keys[1] & is.numeric(columns[[1]]) | one_spare & !named[1]
  # write.csv() puts row numbers before the ids.
  if (by_name && beside[1] && index[1]) beside[2] <- beside[2] || keys[2]
  intersect(order(!keys, index, !shared), which(beside))
}

# Whether one of a few columns could be the sources of a list of pairs.
lists_sources <- function(columns, study) {
  if (!anyDuplicated(columns[[1]])) columns <- columns[-1]
  any(vapply(columns, share_of_ids, 0, study$ids) > 0.9)
}

# The names of a table's columns of units and of sources.
unit_ends <- function(names, units, study, what) {
  familiar <- named_ends(names)
  if (length(names) > 3 && is_index_name(names[1]) && !names[1] %in% familiar) names <- names[-1]
  names <- names[tolower(names) != what]
  named <- function(words) names[stats::na.omit(match(words, tolower(names)))]
  source <- named(c("source", "to"))
  unit <- named(c("unit", "from"))
  ends <- familiar %||% names[1:2]
  if (!units$are_sources) {
    # Columns named as in the two tables may come in any order.
    id <- intersect(names, setdiff(spec_variables(study$id), names(units$data)))
    own <- intersect(names, names(units$data))
    if (length(id) == 1 && length(own) == 1 && length(c(unit, source)) == 0) ends <- c(own, id)
    unit <- c(
      unit, intersect(setdiff(ends, c(source, spec_variables(study$id))), names(units$data))
    )
  }
  unit <- c(unit, setdiff(ends, source))[1]
  source <- c(source, setdiff(ends, unit))[1]
  if (tolower(unit) == "target") {
    note(
      "space", "Taking each ", ticked(unit), " of `x` to be exposed to its ", ticked(source), "."
    )
  }
  c(unit, source)
}

table_unit_pairs <- function(x, units, study, what) {
  find_ends <- function(names) unit_ends(names, units, study, what)
  layout <- pair_layout(x, study$ids, c("unit", "source", what), find_ends)
  time <- intersect(layout$others, spec_variables(study$panel$time))
  if (length(time) > 0) {
    abort(
      "space", "`x` has the column ", ticked(time[1]), ", but a pair in a table has one ", what,
      " in all periods. Remove that column, or give a matrix with a row for each row of the data."
    )
  }
  keys <- read_keys(column_spec(layout$from, "x"), layout$table)
  to <- read_end(layout$to, layout, study$ids)
  rows <- match_units(unique(keys), layout$from, units, study)
  to <- number_unknown(to$found, n_sources(study), to$label)
  pairs <- c(
    list(from = rows$row[as_codes(keys)], to = to),
    layout_values(layout, value_column(layout, what), study$ids), rows[c("node", "spare")]
  )
  refuse_repeated_pairs(pairs)
  c(pairs, list(home = quietly(match_ids(unique(keys), study$ids))[first_of(rows$row)]))
}

matrix_unit_pairs <- function(x, units, study, what) {
  sources <- source_table(study$data, study$panel)
  if (ncol(x) != nrow(sources) && is.null(colnames(x))) {
    abort(
      "space", "`x` has ", counted(ncol(x), "column"), ", but there are ", nrow(sources),
      " sources. It needs a row for each unit and a column for each source."
    )
  }
  # Rows that only count up, and are not one for each unit, must be the sources too.
  by_source <- !is.null(units$own) && nrow(x) != nrow(units$data) && are_made_up(rownames(x))
  if ((units$are_sources || by_source) && all(dim(x) == nrow(sources))) {
    x <- named_on_both_sides(x, study)
    if (identical(rownames(x), colnames(x))) x <- mirror_triangle(x, zeros = FALSE)
  }
  source <- match_nodes(colnames(x), ncol(x), sources, study$ids)
  rows <- matrix_nodes(x, units, study, sources)
  row <- rows$row %||% seq_len(nrow(x))
  entries <- matrix_entries(x, what)
  side <- entries$row - entries$column
  list(
    node = rows$node, spare = rows$spare, from = row[entries$row], row = entries$row,
    to = number_unknown(source, nrow(sources))[entries$column], value = entries$value,
    strangers = colnames(x)[intersect(which(is.na(source)), entries$column)],
    home = if (nrow(x) == ncol(x) && (all(side >= 0) || all(side <= 0))) source[first_of(row)]
  )
}

# A file's header names only the columns of a square matrix, whose rows are in the same order.
named_on_both_sides <- function(x, study) {
  sides <- list(rownames(x), colnames(x))
  bare <- vapply(sides, FUN.VALUE = NA, function(one) {
    is.null(one) || are_made_up(one) && anyNA(match_names(one, study$ids))
  })
  if (sum(bare) != 1 || is.null(study$ids) && !any(lengths(sides) == 0)) return(x)
  if (!are_made_up(sides[!bare][[1]])) {
    note("space", "`x` has names on one side only. Taking the other to be in the same order.")
  }
  `dimnames<-`(x, sides[rep(which(!bare), 2)])
}

# Each unit's row of a matrix, as match_units() gives it.
matrix_nodes <- function(x, units, study, sources) {
  names <- rownames(x)
  data <- units$data
  own <- places_of(units)$own
  by_position <- nrow(x) %in% c(nrow(data), attr(data, "n_input"))
  if (units$are_sources && (is.null(study$panel) || !by_position)) {
    return(list(node = match(own, quietly(match_nodes(names, nrow(x), sources, study$ids)))))
  }
  column <- intersect(names(dimnames(x))[1], names(data))
  if (by_position) {
    place <- match(seq_len(nrow(data)), nodes_by_position(nrow(x), data))
    if (follows_rows(names, place, column, data)) return(list(node = place))
  }
  if (anyDuplicated(names)) {
    abort(
      "space", "The row names of `x` repeat (", first_few(quoted(unique(names[duplicated(names)]))),
      "). Give it one row for each unit, or remove them to match by position."
    )
  }
  if (!is.null(names)) {
    rows <- match_units(names, column, units, study)
    refuse_repeated_pairs(list(from = rows$row, to = 1))
    return(rows)
  }
  if (nrow(x) == nrow(sources) && !is.null(own)) return(list(node = own))
  abort(
    "space", "`x` has ", counted(nrow(x), "row"), ", but there are ", nrow(data), " units. Give ",
    "it a row for each, or row names that a column of `data` holds."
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
    warn_counting_names(names(ids), "x", "put that column's name in `names(dimnames(x))`")
  }
  TRUE
}

# Matches the units to the distinct `keys` of the column `name` of `x`.
#   node, row  [units] and [keys] codes that are equal where they match; NA for a unit with no key
#   spare      the keys that no unit has
match_units <- function(keys, name, units, study) {
  labels <- unit_labels(keys, name, units, study)
  if (!is.numeric(labels)) labels <- as_key(labels)
  # Sources with no units are candidates too, lest their ids be loosely matched to another's.
  distinct <- unique(c(labels, if (all(labels %in% c(study$ids, NA))) study$ids))
  row <- match_ids(keys, distinct)
  node <- match(labels, distinct, incomparables = NA)
  absent <- !node %in% row[!is.na(row)]
  if (all(absent)) {
    abort(
      "space", "The units of `x` (", first_few(quoted(as_key(keys)), 3), ") are not found in the ",
      "data. Give their column the same name in both: for a matrix, in `names(dimnames(x))`."
    )
  }
  # The data too may spell one unit in several ways.
  if (any(absent)) node[absent] <- row[match_ids(labels, keys)][absent]
  row <- number_unknown(row, length(distinct))
  spare <- keys[!row %in% node]
  if (is.character(spare)) warn_stray_marks(spare, unique(labels))
  list(node = node, row = row, spare = spare)
}

warn_stray_marks <- function(spare, labels) {
  meant <- labels[quietly(match_ids(trimws(spare, whitespace = "[.,;:*'\"]"), labels))]
  first <- which(!is.na(meant))[1]
  if (!is.na(first)) {
    warn(
      "labels", "`x` names the unit ", quoted(spare[first]), ", which is not used, and the data ",
      "have ", quoted(meant[first]), ". If they are the same, spell them alike."
    )
  }
}

# What the data call each unit, in the terms of `keys`.
unit_labels <- function(keys, name, units, study) {
  by_source <- if (!is.null(units$own)) study$ids[places_of(units)$own]
  if (units$are_sources) return(by_source)
  if (isTRUE(name %in% names(units$data))) return(read_keys(column_spec(name, "x"), units$data))
  # Keys that are all ids of sources, with several units each, name those sources. Otherwise a
  # serial number of the units, which holds the same numbers by accident, would be taken for them.
  are_ids <- !is.null(by_source) && !anyNA(match_ids(keys, study$ids))
  n_linked <- if (are_ids) sum(!is.na(match_ids(by_source, keys))) else 0
  if (n_linked > length(keys) * max(units[["period"]], 1)) return(by_source)
  infer_labels(keys, units, are_ids) %||% by_source
}

# The column that identifies the units and holds most of `keys`, or else row numbers; or NULL.
infer_labels <- function(keys, units, are_ids) {
  data <- units$data
  period <- units[["period"]] %||% rep(1L, nrow(data))
  identifies <- function(x) !anyNA(x) && !anyDuplicated(cross_codes(list(as_codes(x), period)))
  columns <- Filter(identifies, simple_columns(data))
  matches <- quietly(lapply(columns, match_ids, keys))
  n_found <- quietly(vapply(columns, function(x) sum(!is.na(match_ids(keys, unique(x)))), 0))
  best <- n_found == max(n_found, 0) & n_found > length(keys) / 2
  if (length(unique(matches[best])) > 1) {
    abort(
      "space", "The units of `x` could be ", first_few(ticked(names(which(best))), last = "or"),
      " of `data`. Give their column the same name in both."
    )
  }
  if (any(best)) {
    note("space", "Matching the units of `x` to ", ticked(names(which(best))[1]), " of `data`.")
    return(columns[best][[1]])
  }
  rows <- attr(data, "input_rows")
  names <- attr(data, "input_names")[rows]
  if (!is.null(names) && all(as_key(keys) %in% names)) return(names)
  if (is.numeric(keys) && all(keys %in% rows) && !are_ids) {
    note("space", "Taking the units of `x` as row numbers of `data`.")
    rows
  }
}

# The `space` of units at tabled distances, and each one's `node` in it.
tabled_space <- function(location, units, study) {
  pairs <- read_unit_pairs(location$x, units, study, "distance")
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
