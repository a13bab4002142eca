# Tables of pairs: which columns hold the two ends, and what the others are.

end_names <- list(
  c("source", "target"), c("ego", "alter"), c("sender", "receiver"), c("origin", "destination"),
  c("src", "dst"), c("i", "j"), c("row", "col"), c("unit", "source")
)

is_weight_name <- function(name) {
  grepl("weight|strength|freq|count|dist|^(w|wt|n|x|value|km|min.*|time)$", tolower(name))
}

is_link_name <- function(name) {
  grepl(
    "^((is|has|are)[._]?)?(link(ed)?|edge|tied?|connect(ed|ion)|friend(s|ship)?|adj.*|neighbou?r)$",
    tolower(name)
  )
}

# A table of pairs, with the names of its columns by role:
#   from, to  the ends; several `to` if each row lists one source's nominations
#   others    all the rest, apart from row numbers
#   guessed   whether the ends were taken by position
pair_layout <- function(x, ids, wanted, find_ends = named_ends) {
  if (is.null(ids)) abort("space", "A table of pairs is keyed by id. Give `spill_study()` an `id`.")
  x <- as.data.frame(x)
  names(x) <- make.unique(replace(names(x), names(x) %in% c("", NA), "X"))
  table <- read_table(x, "x")
  columns <- simple_columns(table)
  if (length(columns) < length(wanted)) refuse_layout(wanted, names(x))
  ends <- find_ends(names(columns))
  first <- names(columns)[1]
  index <- if (length(columns) > length(wanted) && !first %in% ends) {
    if (is.null(ends)) index_column(columns, ids) else if (is_index_name(first)) first
  }
  columns <- columns[setdiff(names(columns), index)]
  if (length(wanted) == 2) {
    wide <- nomination_columns(columns, ids)
    if (is.null(ends) || identical(wide[1:2], ends)) ends <- wide
  }
  guessed <- is.null(ends)
  if (guessed) {
    placed <- match(wanted, tolower(names(columns)))
    if (any(placed[1:2] != 1:2, placed[-(1:2)] < 3, na.rm = TRUE)) refuse_layout(wanted, names(x))
    flag <- is_link_name(names(columns)) & lengths(lapply(columns, as_answers)) > 0
    ends <- names(columns)[order(flag)[1:2]]
  }
  note_unused(index, " It numbers the rows.")
  list(
    table = table, columns = columns, from = ends[1], to = ends[-1], guessed = guessed,
    others = setdiff(as_utf8(names(x)), c(ends, index))
  )
}

refuse_layout <- function(wanted, names, ...) {
  refuse_argument(
    "x", "a table of just ", first_few(wanted), ", in that order or under those names", ...,
    ". Its columns are ", first_few(ticked(names), 8),
    if (length(names) == 1) ". If it comes from a file, check the separator"
  )
}

# Only `from` and `to` set the direction. Under other names, the earlier column is `from`.
named_ends <- function(names) {
  at <- match(c("from", "to"), tolower(names))
  if (!anyNA(at)) return(names[at])
  bare <- sub("[._ ]?id$", "", tolower(names))
  for (pair in c(list(c("from", "to")), end_names)) {
    at <- match(pair, bare)
    if (!anyNA(at)) return(names[sort(at)])
  }
}

share_of_ids <- function(x, ids) {
  x <- x[!is.na(x)]
  if (length(x) == 0 || is.logical(x)) 0 else mean(!is.na(quietly(match_ids(x, ids))))
}

# Weights or waves that are small whole numbers match ids by accident, so a column of numbers must
# also take many values.
looks_like_ids <- function(x, ids) {
  x <- x[!is.na(x)]
  varied <- !is.numeric(x) || length(unique(x)) > min(length(x), length(ids)) / 4
  varied && share_of_ids(x, ids) > 0.3
}

# The name of the first column if it numbers the rows, where the next two could be the ends.
index_column <- function(columns, ids) {
  first <- columns[[1]]
  name <- names(columns)[1]
  shares <- vapply(columns[1:3], share_of_ids, 0, ids)
  if (anyNA(first) || anyDuplicated(first) || min(shares[2:3]) == 0) return(NULL)
  if (shares[1] == 0) return(name)
  nominations <- nomination_columns(columns, ids)
  if (!looks_like_ids(columns[[3]], ids) || identical(nominations[1], name)) return(NULL)
  counts <- is.numeric(first) && !is.unsorted(first)
  if (is_index_name(name) || counts && shares[1] < min(shares[2:3])) name
}

# The column of ids, then columns such as friend1, friend2 and friend3; or NULL.
nomination_columns <- function(columns, ids) {
  stems <- sub("[._ ][a-z]$", "#", gsub("[._ ]*[0-9]+", "", tolower(names(columns))))
  for (stem in unique(stems[duplicated(stems)])) {
    group <- setdiff(which(stems == stem), 1)
    if (!are_nominations(columns[group], stem, ids)) next
    before <- columns[seq_len(group[1] - 1)]
    before <- before[vapply(before, looks_like_ids, NA, ids)]
    if (length(before) > 1 && is_index_name(names(before)[1])) before <- before[-1]
    if (heads_nominations(before, columns[group], ids)) {
      return(c(names(before)[1], names(columns)[group]))
    }
  }
}

are_nominations <- function(columns, stem, ids) {
  filled <- Filter(function(x) !all(is.na(x)), columns)
  if (length(columns) < 2 || length(filled) == 0) return(FALSE)
  # Such names also serve the two ends of an edge, or any column of a file with no header.
  vague <- grepl("^(v|x|var|id|node|vertex|end|)#?$", stem)
  if (!vague) return(!is_weight_name(stem) && looks_like_ids(filled[[1]], ids))
  (length(columns) > 2 || anyNA(columns[[2]])) && all(vapply(filled, looks_like_ids, NA, ids))
}

# Whether the first of the id columns `before` a `group` of nominations says who nominates, rather
# than numbering the edges of a list whose two ends are that group.
heads_nominations <- function(before, group, ids) {
  if (length(before) == 0) return(FALSE)
  once <- !anyDuplicated(before[[1]])
  if (length(group) > 2 || anyNA(group[[2]])) return(once || length(before) == 1)
  could_count <- is_counting(as_key(before[[1]])) && length(before[[1]]) != length(ids)
  once && !is_index_name(names(before)[1]) &&
    (!could_count || grepl("friend|nom|alter|peer|contact", tolower(names(group)[1])))
}

# The source that each value of a column names, or NA. Only nominations may be `blank`.
read_end <- function(name, layout, ids, blank = FALSE) {
  values <- layout$columns[[name]]
  spec <- column_spec(name, "x")
  if (!blank) refuse_missing(values, spec, layout$table)
  found <- match_ids(values, ids)
  if (!blank && all(is.na(found))) {
    abort(
      "space", "No value of ", spec_title(spec), " is an `id` of the study: it holds ",
      first_few(quoted(as_key(unique(values))), 3), ". Put the two id columns first, or name ",
      "them `from` and `to`."
    )
  }
  label <- rep(NA_character_, length(found))
  if (anyNA(found)) label[is.na(found)] <- trim(as_key(values[is.na(found)]))
  list(found = found, label = label)
}

# The pairs in some `rows` of a table.
layout_pairs <- function(layout, ids, rows = TRUE) {
  read <- function(name, blank = FALSE) lapply(read_end(name, layout, ids, blank), `[`, rows)
  wide <- length(layout$to) > 1
  ends <- c(rep(list(read(layout$from)), length(layout$to)), lapply(layout$to, read, wide))
  found <- unlist(lapply(ends, `[[`, "found"))
  label <- unlist(lapply(ends, `[[`, "label"))
  if (wide) label <- without_blank_codes(label)
  node <- matrix(number_unknown(found, length(ids), label), ncol = 2)
  filled <- !is.na(node[, 1] + node[, 2])
  list(from = node[filled, 1], to = node[filled, 2])
}

# Surveys write 0 or a negative number where no one was named. `labels` are of unknown ids.
without_blank_codes <- function(labels) {
  coded <- grepl("^(0|-[0-9]+)$", labels)
  if (any(coded)) {
    note("space", "Taking ", first_few(unique(labels[coded])), " in `x` to mean no nomination.")
  }
  replace(labels, coded, NA)
}

# Ends that were taken by position are in doubt if another column holds ids too.
check_other_ids <- function(layout, others, ids, wanted) {
  others <- intersect(others[!is_weight_name(others)], names(layout$columns))
  rivals <- others[vapply(layout$columns[others], looks_like_ids, NA, ids)]
  if (length(rivals) == 0 || !layout$guessed && length(layout$to) == 1) return()
  if (layout$guessed && !anyDuplicated(layout$columns[[layout$from]])) {
    refuse_layout(
      wanted, names(layout$table),
      if (length(wanted) == 2) ", or of an id and nominations named like friend1 and friend2",
      ". More than two of its columns hold ids"
    )
  }
  warn(
    "space", "Reading the pairs of `x` from ", first_few(ticked(c(layout$from, layout$to))),
    ", though ", ticked(rivals[1]), " could hold ids too. Keep just the columns that you mean, ",
    "or name the two ends `from` and `to`."
  )
}

# 0 and 1 for a column that says yes or no, and otherwise NULL.
as_answers <- function(x) {
  if (!holds_numbers(x)) {
    words <- tolower(trim(as.character(x)))
    x <- c(0, 0, 0, 0, 1, 1, 1, 1)[match(words, c("no", "n", "false", 0, "yes", "y", "true", 1))]
    if (any(is.na(x) & !is.na(words))) return(NULL)
  }
  if (all(unclass(x) %in% c(0, 1, NA))) as.double(x)
}

# The name of the column whose zeros mark the rows that are not links, or NULL.
link_column <- function(layout) {
  others <- layout$columns[intersect(layout$others, names(layout$columns))]
  has_zero <- function(x) 0 %in% (as_answers(x) %||% if (is.numeric(x)) unclass(x))
  others <- Filter(has_zero, others)
  flags <- names(Filter(function(x) !is.null(as_answers(x)), others))
  named <- is_link_name(names(others)) | grepl("^(weight|value|freq)$", tolower(names(others)))
  chosen <- names(others)[named]
  if (length(chosen) == 0 && lists_every_pair(layout)) chosen <- flags
  if (length(chosen) > 1) {
    abort(
      "space", "Any of ", first_few(ticked(chosen), last = "or"), " could say which rows of `x` ",
      "are links. Keep just the rows that are, and the two columns of ids."
    )
  }
  if (length(chosen) == 1) return(chosen)
  if (length(flags) > 0) {
    warn(
      "space", "Every row of `x` is taken as a link, though ", ticked(flags[1]), " is 0 in ",
      name_rows(which(as_answers(others[[flags[1]]]) == 0), layout$table), ". If those are not ",
      "links, name that column `link`. If they are, leave it out."
    )
  }
  NULL
}

# A table of all pairs would link everyone, unless a column says which are links.
lists_every_pair <- function(layout) {
  ends <- lapply(layout$columns[c(layout$from, layout$to)], as_key)
  node <- matrix(as_codes(unlist(ends, use.names = FALSE)), ncol = 2)
  n <- max(node, na.rm = TRUE)
  keys <- pair_keys(pmin(node[, 1], node[, 2]), pmax(node[, 1], node[, 2]), n)
  n > 3 && length(unique(keys[node[, 1] != node[, 2]])) == choose(n, 2)
}

table_edges <- function(x, ids) {
  if (nrow(x) == 0) abort("space", "`x` has no edges, so there is nothing to learn.")
  layout <- pair_layout(x, ids, c("from", "to"))
  wide <- length(layout$to) > 1
  link <- if (!wide) link_column(layout)
  unused <- setdiff(layout$others, link)
  check_other_ids(layout, unused, ids, c("from", "to"))
  rows <- TRUE
  values <- NULL
  if (!is.null(link)) {
    values <- as_answers(layout$columns[[link]]) %||% as.double(layout$columns[[link]])
    refuse_missing(values, column_spec(link, "x"), layout$table)
    rows <- values != 0
    if (!any(rows)) abort("space", "`x` has no edges: ", ticked(link), " is 0 in every row.")
    note(
      "space", "Taking the ", counted(sum(!rows), "row"), " of `x` where ", ticked(link),
      " is 0 not to be links."
    )
  }
  if (wide) {
    note(
      "space", "Reading ", first_few(ticked(layout$to)), " of `x` as the nominations of ",
      ticked(layout$from), "."
    )
  }
  note_unused(unused, " Every link counts alike.")
  c(
    layout_pairs(layout, ids, rows),
    list(weighted = length(unique(values[rows])) > 1, oriented = wide, listed = TRUE)
  )
}

# The name of the column that holds each pair's distance or weight.
value_column <- function(layout, what) {
  others <- layout$columns[intersect(layout$others, names(layout$columns))]
  named <- names(others)[tolower(names(others)) == what]
  if (length(named) > 0) return(named[1])
  numbers <- names(Filter(is.numeric, others))
  chosen <- c(numbers, names(Filter(is.logical, others)), names(others))[1]
  if (length(others) == 0) refuse_layout(c("from", "to", what), names(layout$table))
  # A decimal comma, or one stray word, turns the column that was meant into text.
  spoilt <- function(x) !is.numeric(x) && mean(looks_numeric(x) & grepl("[.,%]", x)) > 0.5
  rivals <- setdiff(c(numbers, names(Filter(spoilt, others))), chosen)
  remedy <- paste0(". Name the one that you mean ", ticked(what), ".")
  if (what == "weight" && length(numbers) > 1) {
    abort(
      "space", "Any of ", first_few(ticked(numbers), last = "or"), " of `x` could be the weight",
      remedy
    )
  }
  if (length(rivals) > 0) {
    warn(
      "space", "Taking ", ticked(chosen), " of `x` as the ", what, ", and not ",
      first_few(ticked(rivals), last = "or"), remedy
    )
  }
  chosen
}

# The fields of read_pairs() that the column `name` gives.
layout_values <- function(layout, name, ids) {
  header <- c(layout$from, layout$to, name)
  made_up <- all(grepl("^X[1-4]?$", header))
  if (grepl("^X?[0-9][0-9.e-]*$", name) && !made_up && !anyNA(match_names(layout$to, ids))) {
    warn(
      "space", "The header of `x` (", first_few(ticked(header)), ") looks like a pair. If the ",
      "file has no header, read it with `header = FALSE`."
    )
  }
  values <- layout$columns[[name]]
  if (!holds_numbers(values)) read_numbers(column_spec(name, "x"), layout$table)
  note_unused(setdiff(layout$others, name))
  list(
    value = as.double(unclass(values)), unit = unit_of(values), row = seq_along(values),
    table = layout$table
  )
}

table_pairs <- function(x, ids, what) {
  wanted <- c("from", "to", what)
  layout <- pair_layout(x, ids, wanted)
  pairs <- layout_pairs(layout, ids)
  name <- value_column(layout, what)
  numbers <- Filter(is.numeric, layout$columns[layout$others])
  if (what == "distance" && is_link_name(name) && length(numbers) < 2) {
    abort(
      "space", ticked(name), " of `x` looks like links and not distances. Use ",
      "`space_network()`, or name that column `distance`."
    )
  }
  if (length(layout$others) > 1) check_other_ids(layout, layout$others, ids, wanted)
  c(pairs, layout_values(layout, name, ids))
}
