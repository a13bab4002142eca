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

match_ids <- function(x, table) {
  if (is.numeric(x) && is.numeric(table)) return(match(x, table, incomparables = NA))
  x_key <- trim(as_key(x))
  table_key <- trim(as_key(table))
  found <- match(x_key, table_key, incomparables = NA)
  if (is.numeric(x) || is.numeric(table)) {
    # Reading an id as a number drops its leading zeros.
    as_number <- function(key) suppressWarnings(as.double(key))
    numbers <- as_number(table_key)
    numbers[numbers %in% numbers[duplicated(numbers)]] <- NA
    found[is.na(found)] <- match(as_number(x_key[is.na(found)]), numbers, incomparables = NA)
  }
  found
}

read_ids <- function(spec, data) {
  ids <- read_column(spec, data)
  refuse_missing(ids, spec, data)
  ids <- if (is.numeric(ids)) as.vector(ids) else trim(as_key(ids))
  repeated <- unique(ids[duplicated(ids)])
  refuse_rows(
    ids %in% repeated, spec, data, paste("repeats", first_few(quoted(as_key(repeated)))),
    "Give one row for each source, and pass finer rows as `data` to `spill_gmm()`."
  )
  ids
}

# `*` and `/` also cross two groupings, as in a model formula, where both sides are plain columns.
split_terms <- function(expression, operators) {
  if (is_call_to(expression, "(")) return(split_terms(expression[[2]], operators))
  if (!is.call(expression) || length(expression) != 3) return(list(expression))
  operator <- deparse1(expression[[1]])
  crosses <- ":" %in% operators && operator %in% c("*", "/") &&
    all(vapply(as.list(expression)[-1], is.name, NA))
  if (!operator %in% operators && !crosses) return(list(expression))
  c(split_terms(expression[[2]], operators), split_terms(expression[[3]], operators))
}

warn_lookalikes <- function(labels, spec) {
  folded <- tolower(gsub("[\\h\\v]+", "", labels, perl = TRUE))
  alike <- labels[folded == folded[anyDuplicated(folded)]]
  if (length(alike) > 0) {
    warn(
      "labels", spec_title(spec), " has the values ", first_few(quoted(alike)),
      ", which look like one group but are kept apart. If they are one, spell them alike."
    )
  }
}

# A column of group labels, or `~ a + b` for their combinations.
read_labels <- function(spec, data, missing = FALSE) {
  parts <- if (is.null(spec$expression)) list(spec) else lapply(
    split_terms(spec$expression, c("+", ":", "^")), expression_spec, spec$env, spec$arg
  )
  values <- lapply(parts, function(part) {
    x <- read_column(part, data)
    if (!missing) refuse_missing(x, part, data)
    if (is.factor(x)) x <- as.character(x)
    if (is.character(x)) warn_lookalikes(unique(x[!is.na(x)]), part)
    x
  })
  if (length(values) == 1) return(values[[1]])
  joined <- do.call(paste, c(lapply(values, as_key), sep = " / "))
  replace(joined, Reduce(`|`, lapply(values, is.na)), NA)
}

# Group codes, with the distinct labels as an attribute.
read_groups <- function(spec, data, missing = FALSE) {
  if (is.null(spec)) return(NULL)
  labels <- read_labels(spec, data, missing)
  structure(as_codes(labels), labels = unique(labels[!is.na(labels)]))
}

name_groups <- function(codes, which) first_few(quoted(as_key(attr(codes, "labels")[which])))
