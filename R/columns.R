# The one layer that reads users' tables.

# How the user named a column. A string is a name and is never parsed.
column_spec <- function(x, arg, optional = TRUE) {
  x <- with_context(x, "argument", "Name ", ticked(arg), " as `~column` or \"column\"")
  if (is.null(x) && optional) return(NULL)
  if (inherits(x, "formula") && length(x) == 2) return(expression_spec(x[[2]], environment(x), arg))
  if (is.character(x) && length(x) == 1 && isTRUE(nzchar(x, keepNA = TRUE))) {
    return(list(name = x, arg = arg, label = x))
  }
  if (holds_numbers(x) && length(x) > 0) return(list(values = x, arg = arg))
  refuse_argument(arg, "a one-sided formula such as `~column`, or a column's name")
}

expression_spec <- function(expression, env, arg) {
  label <- if (is.name(expression)) as.character(expression) else deparse1(expression)
  list(expression = expression, env = env, arg = arg, label = label)
}

is_call_to <- function(expression, name) {
  is.call(expression) && identical(expression[[1]], as.name(name))
}

as_formula <- function(outcome, right, env) {
  structure(as.call(c(quote(`~`), outcome, right)), class = "formula", .Environment = env)
}

spec_variables <- function(spec) spec$name %||% all.vars(spec$expression)

spec_title <- function(spec) {
  if (is.null(spec$label)) ticked(spec$arg) else paste0(ticked(spec$arg), " (", spec$label, ")")
}

# One encoding for all text. Bytes that are not UTF-8, even if a reader marked them so, can only be
# guessed at, as latin1.
as_utf8 <- function(x) {
  unmarked <- Encoding(x) %in% c("unknown", "bytes")
  valid <- validUTF8(x)
  Encoding(x[unmarked & valid]) <- "UTF-8"
  Encoding(x[!valid]) <- "latin1"
  enc2utf8(x)
}

trim <- function(x) trimws(x, whitespace = "[\\h\\v\ufeff]")

by_distinct <- function(x, fun) {
  distinct <- unique(x)
  fun(distinct)[match(x, distinct)]
}

# Stata and spreadsheets write a missing string as a blank one.
clean_text <- function(x) {
  by_distinct(x, function(text) {
    text <- as_utf8(text)
    replace(text, !nzchar(trim(text)), NA)
  })
}

plain_column <- function(x) {
  if (inherits(x, "AsIs")) class(x) <- setdiff(class(x), "AsIs")
  if (inherits(x, "haven_labelled")) x <- replace(as.vector(unclass(x)), is.na(x), NA)
  if (inherits(x, "integer64")) {
    x <- if (any(abs(as.double(x)) >= 2^53, na.rm = TRUE)) as.character(x) else as.double(x)
  }
  if (is.factor(x) && nlevels(x) > 0) {
    labels <- clean_text(levels(x))
    x <- factor(labels[as.integer(x)], unique(labels[!is.na(labels)]), ordered = is.ordered(x))
  }
  if (is.character(x) && is.null(dim(x))) clean_text(as.vector(x)) else x
}

# A plain data frame without the rows that are wholly empty, which remembers its row numbers.
read_table <- function(data, arg = "data") {
  if (!is.data.frame(forced(data, arg))) refuse_argument(arg, "a data frame")
  check_limit(nrow(data), "max_units", paste("rows in", ticked(arg)), "Aggregate the rows")
  columns <- Filter(function(x) !inherits(x, "sfc"), c(unclass(data)))
  table <- structure(
    lapply(columns, plain_column),
    names = as_utf8(as.character(names(columns))),
    class = "data.frame", row.names = .set_row_names(nrow(data))
  )
  empty <- if (length(table) > 0) seq_len(nrow(table)) else integer()
  for (x in table) empty <- if (is.null(dim(x))) empty[is.na(x[empty])] else empty
  if (inherits(data, "sf") && length(empty) > 0) {
    empty <- empty[sf::st_is_empty(sf::st_geometry(data)[empty])]
  }
  if (length(empty) == nrow(table)) abort("column", ticked(arg), " has no rows with any data.")
  kept <- seq_len(nrow(table))
  if (length(empty) > 0) {
    note(
      "dropped", "Dropped ", counted(length(empty), "wholly empty row"), " of ", ticked(arg), "."
    )
    kept <- kept[-empty]
    table <- table[kept, , drop = FALSE]
  }
  structure(table,
    input_rows = kept, n_input = nrow(data),
    input_names = if (.row_names_info(data) > 0) rownames(data)
  )
}

take_rows <- function(x, rows) if (is.null(dim(x))) x[rows] else x[rows, , drop = FALSE]

# Takes a vector or matrix made for the user's table to the rows that were kept.
align_rows <- function(x, data) {
  if (!identical(NROW(x), attr(data, "n_input")) || NROW(x) == nrow(data)) return(x)
  take_rows(x, attr(data, "input_rows"))
}

check_columns_exist <- function(variables, data, env, arg) {
  repeated <- intersect(variables, names(data)[duplicated(names(data))])
  if (length(repeated) > 0) {
    abort("column", ticked(arg), " names ", ticked(repeated[1]), ", which the data hold twice.")
  }
  for (name in setdiff(variables, names(data))) {
    if (!is.null(env) && exists(name, env) && !is.function(get(name, env))) next
    near <- names(data)[utils::adist(name, names(data), ignore.case = TRUE) <= 2]
    abort(
      "column", ticked(arg), " names ", ticked(name), ", which is not a column of the data. ",
      if (length(near) > 0) paste0("Did you mean ", ticked(near[1]), "?"),
      if (length(near) == 0) paste0("The columns are ", first_few(ticked(names(data)), 8), ".")
    )
  }
}

read_column <- function(spec, data) {
  x <- spec$values
  if (is.null(x)) {
    expression <- spec$expression
    # In `other$x` or `function(x)`, not every name is a column, so only evaluation can tell.
    indirect <- any(c("$", "@", "function", "::", "with") %in% all.names(expression))
    if (!indirect) check_columns_exist(spec_variables(spec), data, spec$env, spec$arg)
    x <- if (is.null(expression)) data[[spec$name]] else with_context(
      eval(expression, data, spec$env), "column", "Cannot evaluate ", spec_title(spec)
    )
  }
  x <- align_rows(if (is.null(spec$name)) plain_column(x) else x, data)
  if (!is.atomic(x) || NCOL(x) != 1 || !length(x) %in% c(1, nrow(data))) {
    abort("column", spec_title(spec), " must give one value for each of the ", nrow(data), " rows.")
  }
  if (length(x) == 1) rep(x, nrow(data)) else x
}

refuse_rows <- function(bad, spec, data, problem, cure) {
  if (any(bad, na.rm = TRUE)) {
    abort("column", spec_title(spec), " ", problem, " in ", name_rows(which(bad), data), ". ", cure)
  }
}

refuse_missing <- function(x, spec, data) {
  refuse_rows(is.na(x), spec, data, "is missing", "Fill in the values, or remove those rows.")
}

looks_numeric <- function(text) {
  grepl("^[-+\u2212($\u20ac\u00a3]*[.,]?[0-9][0-9.,'\\h]*([eE][-+]?[0-9]+)?[%)]?$", trim(text),
    perl = TRUE
  )
}

refuse_text <- function(x, spec, data, cure = "") {
  text <- as.character(x)
  odd <- which(!is.na(text) & is.na(suppressWarnings(as.numeric(text))))
  row <- c(odd, which(!is.na(text)), 1)[1]
  abort(
    "column", spec_title(spec), " must hold numbers, but it is ",
    if (is.factor(x)) "a factor" else "text", ": ", name_rows(row, data), " holds ",
    quoted(text[row]), ". Convert it, minding decimal commas, separators of thousands and codes ",
    "for missing values.", cure
  )
}

check_magnitude <- function(x, spec, data) {
  refuse_rows(is.infinite(x), spec, data, "is infinite", "Mend the values, or set them to NA.")
  largest <- max(abs(x), 0, na.rm = TRUE)
  if (largest > 1e30 || (largest > 0 && largest < 1e-30)) {
    abort("column", spec_title(spec), " is of size ", number(largest), ". Rescale it to near 1.")
  }
}

read_numbers <- function(spec, data, low = -Inf, high = Inf, missing = FALSE) {
  if (is.null(spec)) return(NULL)
  x <- read_column(spec, data)
  if (is.character(x) || is.factor(x)) refuse_text(x, spec, data)
  if (!holds_numbers(x)) {
    abort("column", spec_title(spec), " must hold numbers, but it is of class ", class(x)[1], ".")
  }
  x <- as.double(unclass(x))
  if (!missing) refuse_missing(x, spec, data)
  check_magnitude(x, spec, data)
  refuse_rows(
    x < low | x > high, spec, data, "is out of range",
    paste0("It must hold numbers", describe_range(low, high, FALSE), ".")
  )
  x
}

read_flags <- function(spec, data, missing = FALSE) {
  if (is.null(spec)) return(NULL)
  x <- read_numbers(spec, data, missing = missing)
  refuse_rows(x != 0 & x != 1, spec, data, "is neither TRUE nor FALSE", "Write it as a condition.")
  x == 1
}
