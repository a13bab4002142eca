# Reading what the user names in a table: a column, or an expression in columns.

# How the user named a column. A string is a name and is never parsed.
column_spec <- function(x, arg, optional = TRUE) {
  x <- with_context(x, "argument", "Name ", ticked(arg), " as `~column` or \"column\"")
  if (is.null(x) && optional) return(NULL)
  if (inherits(x, "formula") && length(x) == 2) return(expression_spec(x[[2]], environment(x), arg))
  if (is.character(x) && length(x) == 1 && isTRUE(nzchar(x, keepNA = TRUE))) {
    return(list(name = x, arg = arg, label = x))
  }
  if (holds_numbers(x) && length(x) > 0) return(list(values = own_copy(x), arg = arg))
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

# The formula that would give this spec again, as a call; NULL unless it uses columns alone.
spec_formula <- function(spec, data) {
  variables <- spec_variables(spec)
  if (length(variables) > 0 && all(variables %in% names(data))) {
    call("~", spec$expression %||% as.name(spec$name))
  }
}

spec_title <- function(spec) {
  if (is.null(spec$label)) ticked(spec$arg) else paste0(ticked(spec$arg), " (", spec$label, ")")
}

check_columns_exist <- function(variables, data, env, arg) {
  repeated <- intersect(variables, names(data)[duplicated(names(data))])
  if (length(repeated) > 0) {
    abort("column", ticked(arg), " names ", ticked(repeated[1]), ", which the data hold twice.")
  }
  for (name in setdiff(variables, names(data))) {
    if (!is.null(env) && exists(name, env) && !is.function(get(name, env))) next
    edits <- as.vector(utils::adist(name, names(data), ignore.case = TRUE))
    abort(
      "column", ticked(arg), " names ", ticked(name), ", which is not a column of the data. ",
      if (any(edits <= 2)) paste0("Did you mean ", ticked(names(data)[which.min(edits)]), "?"),
      if (all(edits > 2)) paste0("The columns are ", first_few(ticked(names(data)), 8), ".")
    )
  }
}

# Names that stand after the first argument of a function. They may be functions or words, as in
# `C(f, contr.sum)`.
later_arguments <- function(expression) {
  if (!is.call(expression)) return(character())
  arguments <- as.list(expression)[-1]
  named <- grepl("^[[:alpha:]]", deparse1(expression[[1]])) & seq_along(arguments) > 1
  c(
    as.character(Filter(is.name, arguments[named])),
    unlist(lapply(Filter(is.call, arguments), later_arguments))
  )
}

# The result of `run(data)`, which evaluates the user's `expression`. `title` names it in an error.
evaluate_columns <- function(run, expression, data, env, arg, title) {
  variables <- all.vars(expression)
  # In `other$x` or `function(x)`, not every name is a column, so only evaluation can tell.
  indirect <- any(c("$", "@", "function", "with") %in% all.names(expression))
  surely <- if (indirect) character() else setdiff(variables, later_arguments(expression))
  check_columns_exist(union(surely, intersect(variables, names(data))), data, env, arg)
  tryCatch(run_on_columns(run, data, variables), error = function(error) {
    if (inherits(error, "spillgmm_error")) stop(error)
    if (!indirect) check_columns_exist(variables, data, env, arg)
    abort("column", "Cannot evaluate ", title, ": ", conditionMessage(error))
  })
}

# stats::lag() only relabels the times of a plain vector.
refuse_false_lag <- function(x, expression, title) {
  if (!is.null(attr(x, "tsp")) && "lag" %in% all.names(expression)) {
    abort(
      "column", "`lag()` in ", title, " moves no values, since it has no periods to go by. Give ",
      "`spill_study()` a `time`, make the lagged column first, or pass a `plm::pdata.frame()`."
    )
  }
}

# What a spec gives, before it is made plain: one value, or one for each row.
column_values <- function(spec, data) {
  expression <- spec$expression
  name <- spec$name %||% if (is.name(expression)) intersect(as.character(expression), names(data))
  if (length(name) == 1) {
    check_columns_exist(name, data, NULL, spec$arg)
    return(data[[name]])
  }
  x <- spec$values
  if (is.null(x)) {
    run <- function(data) {
      lagged <- with_lags(expression, data, spec$env)
      eval(lagged$expression, lagged$data, spec$env)
    }
    x <- evaluate_columns(run, expression, data, spec$env, spec$arg, spec_title(spec))
    refuse_false_lag(x, expression, spec_title(spec))
  }
  own_copy(align_rows(x, data))
}

read_column <- function(spec, data, x = column_values(spec, data)) {
  x <- plain_column(x)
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
