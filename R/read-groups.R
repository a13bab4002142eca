# Labels and ids -----------------------------------------------------------------------------------

# Columns that name things: groups, such as blocks and clusters, and ids.

# Codes follow first appearance, so neither the labels nor the locale can change a draw.
as_codes <- function(x) match(x, unique(x[!is.na(x)]))

cross_codes <- function(codes) {
  Reduce(function(a, b) as_codes(as.double(a) * (max(b, 0, na.rm = TRUE) + 1) + b), codes)
}

# Equal objects get the same code.
identity_codes <- function(objects) {
  as_codes(vapply(objects, function(x) Position(function(y) identical(x, y), objects), 0L))
}

# A list with an item for each of `objects`. `make(k)` gives those of some identical ones at once.
by_identity <- function(objects, make) {
  items <- vector("list", length(objects))
  for (k in split(seq_along(objects), identity_codes(objects))) items[k] <- make(k)
  items
}

first_of <- function(codes) match(seq_len(max(codes, 0, na.rm = TRUE)), codes)

# The same text for a number, whether it came as an integer, a double or "1e+05".
as_key <- function(x) {
  by_distinct(if (is.factor(x)) as.character(x) else x, function(values) {
    if (is.numeric(values)) {
      values <- as.double(values) + 0
      text <- sprintf(ifelse(values %% 1 %in% 0, "%.0f", "%.15g"), values)
      return(replace(text, is.na(values), NA))
    }
    text <- as_utf8(as.character(values))
    scientific <- grepl("^[0-9](\\.[0-9]+)?[eE]\\+[0-9]+$", text)
    replace(text, scientific, sprintf("%.0f", as.double(text[scientific])))
  })
}

# Where each of `x` is in `table`: as it is spelled, or else as it prints, or else but for case,
# spaces and leading zeros if that leaves one candidate.
match_ids <- function(x, table) {
  if (is.numeric(x) && is.numeric(table)) return(match(x, table, incomparables = NA))
  table_key <- trim(as_key(table))
  by_distinct(trim(as_key(x)), function(key) {
    found <- match(key, table_key, incomparables = NA)
    left <- function() which(is.na(found) & !is.na(key))
    if (length(left()) == 0) return(found)
    found[left()] <- match(visible_form(key[left()]), visible_form(table_key))
    if (is.numeric(x) || is.numeric(table)) {
      # Reading an id as a number drops its leading zeros.
      as_number <- function(key) suppressWarnings(as.double(key))
      numbers <- as_number(table_key)
      numbers[numbers %in% numbers[duplicated(numbers)]] <- NA
      found[left()] <- match(as_number(key[left()]), numbers, incomparables = NA)
    }
    if (length(left()) == 0) found else match_loosely(key, table_key, found, left())
  })
}

# Fills in `found`, the places of the distinct `keys` in `table`, for those that are `left`.
match_loosely <- function(keys, table, found, left) {
  forms <- loose_form(table)
  near <- match(loose_form(keys[left]), forms)
  distinct <- forms[!duplicated(table)]
  # Zeros that pad every id to one width can be lost. Among ids of several widths, they were meant.
  width <- function(ids) nchar(gsub("[^0-9]", "", ids))
  uneven <- function(ids) length(setdiff(width(ids), c(0, NA))) > 1
  extra <- width(keys[left]) - width(table[near])
  meant <- extra > 0 & uneven(keys) | extra < 0 & uneven(table)
  unclear <- !is.na(near) & (meant | forms[near] %in% distinct[duplicated(distinct)])
  if (any(unclear)) {
    warn(
      "labels", quoted(keys[left][unclear][1]), " could be ",
      first_few(quoted(unique(table[forms %in% forms[near[unclear][1]]])), last = "or"),
      ", but is kept apart. If they are the same, spell them alike."
    )
  }
  found[left] <- replace(near, unclear, NA)
  matched <- left[!is.na(found[left])]
  # Two spellings in `keys` that match one id may have been meant as two things.
  shared <- intersect(found[matched], found[duplicated(found)])
  if (length(shared) > 0) {
    warn(
      "labels", first_few(quoted(keys[found %in% shared[1]])), " are each taken to be ",
      quoted(table[shared[1]]), ". If so, spell them alike. If not, rename one."
    )
  } else if (length(matched) > 0) {
    pairs <- paste(quoted(keys[matched]), "to be", quoted(table[found[matched]]))
    note("labels", "Taking ", first_few(pairs, 3), ", in spite of case, spaces or zeros.")
  }
  found
}

# Labels or ids as text, in one spelling for all that print alike.
as_labels <- function(x, spec) {
  text <- as_key(x)
  if (!is.character(x) && !is.factor(x)) return(text)
  by_distinct(text, function(spellings) {
    labels <- one_spelling(trim(spellings))
    merged <- unique(labels[duplicated(labels)])
    if (length(merged) > 0) {
      note(
        "labels", spec_title(spec), " holds ", first_few(quoted(merged)), " in spellings that ",
        "differ in spaces, invisible characters or Unicode form. Taking those as the same."
      )
    }
    labels
  })
}

# A spec for each column that `operators` join, as in `~ a + b` or `~ a / b`. Anything else, such as
# `~ 100 * a + b`, is one value.
crossed_specs <- function(spec, operators = c("+", "*", ":", "/", "^")) {
  terms <- split_terms(spec$expression, operators)
  plain <- vapply(terms, function(term) !is_operation(term) && length(all.vars(term)) > 0, NA)
  counted <- vapply(terms, function(term) is.call(term) && grepl("^%", deparse1(term[[1]])), NA)
  if (length(terms) < 2 || !all(plain) || any(counted)) return(list(spec))
  lapply(terms, expression_spec, spec$env, spec$arg)
}

# What the arithmetic in such a spec gives, or NULL if it gives no number or date for every row.
arithmetic_values <- function(spec, data) {
  if (":" %in% all.names(spec$expression)) return(NULL)
  x <- tryCatch(read_column(spec, data), error = function(e) NULL, warning = function(w) NULL)
  if (!anyNA(x)) x
}

# The row of `table` that agrees with each row of `x`. Both are lists of columns.
match_rows <- function(x, table, match_column = match_ids) {
  codes <- Map(x, table, f = function(column, known) {
    distinct <- known[!duplicated(known)]
    c(match(known, distinct), match_column(column, distinct))
  })
  codes <- cross_codes(codes)
  known <- seq_along(table[[1]])
  match(codes[-known], codes[known])
}

read_keys <- function(spec, data) {
  parts <- lapply(crossed_specs(spec), function(part) {
    keys <- read_column(part, data)
    refuse_missing(keys, part, data)
    if (is.numeric(keys)) as.vector(keys) else as_labels(keys, part)
  })
  if (length(parts) == 1) return(parts[[1]])
  keys <- combined_labels(parts)
  # A sum that tells the same rows apart may be the id that other tables hold.
  sums <- arithmetic_values(spec, data)
  if (is.numeric(sums) && identical(as_codes(sums), as_codes(keys))) as.vector(sums) else keys
}

read_ids <- function(spec, data) {
  ids <- read_keys(spec, data)
  repeated <- unique(ids[duplicated(ids)])
  refuse_rows(
    ids %in% repeated, spec, data, paste("repeats", first_few(quoted(as_key(repeated)))),
    paste(
      "If the rows are periods, name their column as `time`. Otherwise give one row for each",
      "source, and pass finer rows as `data` to `spill_reach()`."
    )
  )
  warn_lookalikes(ids, spec)
  ids
}

warn_lookalikes <- function(labels, spec) {
  if (!is.character(labels)) return()
  labels <- unique(labels[!is.na(labels)])
  folded <- loose_form(as_utf8(labels))
  alike <- labels[folded == folded[anyDuplicated(folded)]]
  if (length(alike) > 0) {
    warn(
      "labels", spec_title(spec), " has the values ", first_few(quoted(alike)),
      ", which look like one but are kept apart. If they are one, spell them alike."
    )
  }
}

# A string that holds a column's name would put every row in one group.
check_several_groups <- function(x, spec, data) {
  values <- unique(x[!is.na(x)])
  if (length(values) != 1 || nrow(data) == 1) return()
  if (is.character(values) && values %in% names(data)) {
    abort(
      "column", spec_title(spec), " is the one string ", quoted(values), ", not the column of ",
      "that name. Write the column itself, or build the formula with `reformulate()`."
    )
  }
  warn(
    "grouping", spec_title(spec), " is ", quoted(as_key(values)), " in every row, so it makes one ",
    "group. Check the column, or leave it out."
  )
}

# A column of group labels or, for a formula in several, their combinations.
read_labels <- function(spec, data, missing = FALSE) {
  parts <- if (is.null(spec$expression)) list(spec) else lapply(
    unique(unlist(grouping_terms(spec$expression, spec$arg))), expression_spec, spec$env, spec$arg
  )
  if (length(parts) == 0) return(rep(1, nrow(data)))
  values <- lapply(parts, function(part) {
    x <- read_column(part, data)
    if (!missing) refuse_missing(x, part, data)
    if (is.factor(x) || is.character(x)) x <- as_labels(x, part)
    warn_lookalikes(x, part)
    if (length(parts) == 1 || !is.name(part$expression) || !part$label %in% names(data)) {
      check_several_groups(x, part, data)
    }
    x
  })
  if (length(values) == 1) values[[1]] else combined_labels(values)
}

# A label for each combination. "a / b" with "c" stays distinct from "a" with "b / c".
combined_labels <- function(values) {
  codes <- cross_codes(lapply(values, function(x) as_codes(as_key(x))))
  labels <- do.call(paste, c(lapply(values, function(x) as_key(x[first_of(codes)])), sep = " / "))
  make.unique(labels)[codes]
}

# Each row's value label, or its code if it has none of its own. NULL for a column without any.
value_words <- function(spec, data) {
  x <- column_values(spec, data)
  labels <- value_labels(x)
  if (is.factor(x) || is.null(names(labels))) return(NULL)
  codes <- read_column(spec, data, x)
  words <- make.unique(names(labels), " ")[match(codes, labels)]
  ifelse(is.na(words), as_key(codes), words)
}

# Group codes, with the distinct labels as an attribute.
read_groups <- function(spec, data, missing = FALSE) {
  if (is.null(spec)) return(NULL)
  labels <- read_labels(spec, data, missing)
  structure(as_codes(labels), labels = unique(labels[!is.na(labels)]))
}

name_groups <- function(codes, which) first_few(quoted(as_key(attr(codes, "labels")[which])))

# Where each of `n` groups starts among the sorted `codes`, counted from 0, and then their number.
run_starts <- function(codes, n = max(1L, codes)) c(0L, cumsum(tabulate(codes, n)))

# The inverse of run_starts().
run_codes <- function(starts) rep(seq_along(diff(starts)), diff(starts))

# Up to `most` of the positions 1 to `n`, evenly spaced and with both ends.
evenly_spaced <- function(n, most) unique(round(seq(1, n, length.out = min(n, most))))

# The C core takes 0 for a missing code.
or_zero <- function(codes) if (anyNA(codes)) replace(codes, is.na(codes), 0L) else codes

# Groupings ----------------------------------------------------------------------------------------

# The algebra of a grouping, such as `a / b + c`: a model formula's, with fixest's `a^b` for `a:b`.

grouping_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")

is_operation <- function(x, operators = grouping_operators) is_call_to(x, operators)

# The operands that `operators` join, through any brackets.
split_terms <- function(expression, operators) {
  if (is_call_to(expression, "(")) return(split_terms(expression[[2]], operators))
  if (!is_operation(expression, operators) || length(expression) != 3) return(list(expression))
  c(split_terms(expression[[2]], operators), split_terms(expression[[3]], operators))
}

# Whether an operation has a number where no formula can, as in `100 * a` or `a %in% c(1, 2)`.
is_arithmetic <- function(expression) {
  operands <- as.list(expression)[-1]
  constant <- vapply(operands, function(x) length(all.vars(x)) == 0, NA)
  if (!any(constant) || is_call_to(expression, "(")) return(FALSE)
  if (is_call_to(expression, "^")) return(constant[1] || !is_call_to(operands[[1]], "("))
  intercept <- vapply(operands[constant], function(x) is.numeric(x) && x %in% 0:1, NA)
  !is_operation(expression, c("+", "-")) || !all(intercept)
}

as_formula_algebra <- function(expression) {
  if (!is_operation(expression)) return(expression)
  if (is_arithmetic(expression)) return(call("I", expression))
  if (is_call_to(expression, "^") && !is.numeric(expression[[3]])) expression[[1]] <- quote(`:`)
  as.call(c(expression[[1]], lapply(as.list(expression)[-1], as_formula_algebra)))
}

# A list with the variables of each term, as expressions.
grouping_terms <- function(expression, arg) {
  if (!is_operation(expression)) {
    return(if (!is.numeric(expression)) list(list(expression)) else list())
  }
  terms <- with_context(
    stats::terms(
      as_formula(NULL, as_formula_algebra(expression), baseenv()), allowDotAsName = TRUE
    ),
    "argument", "Cannot read the groups in ", ticked(arg)
  )
  variables <- as.list(attr(terms, "variables"))[-1]
  used <- matrix(attr(terms, "factors") > 0, length(variables))
  written <- split_terms(expression, grouping_operators)
  for (variable in variables[rowSums(used) == 0]) {
    if (sum(vapply(written, identical, NA, variable)) == 1) {
      abort(
        "argument", ticked(arg), " takes ", ticked(deparse1(variable)), " out of groups that do ",
        "not hold it. To subtract one column from another, write `I()` around them."
      )
    }
  }
  lapply(seq_len(ncol(used)), function(k) variables[used[, k]])
}

join_terms <- function(terms, operator) Reduce(function(a, b) call(operator, a, b), terms)

# Of some terms, those whose groups are not made finer by another's.
finest_terms <- function(terms) {
  parts <- lapply(terms, function(term) vapply(split_terms(term, ":"), deparse1, ""))
  terms[vapply(parts, FUN.VALUE = NA, function(own) {
    !any(vapply(parts, function(other) all(own %in% other) && length(other) > length(own), NA))
  })]
}

# The ways of clustering that `+` separates. In `100 * a + b` it only builds one code.
cluster_ways <- function(expression) {
  ways <- unique(Filter(Negate(is.numeric), split_terms(expression, "+")))
  coded <- vapply(ways, function(way) is_operation(way) && is_arithmetic(way), NA)
  if (length(ways) < 2 || any(coded)) list(expression) else ways
}
