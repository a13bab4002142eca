# Columns ------------------------------------------------------------------------------------------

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
  if (largest > largest_magnitude || (largest > 0 && largest < 1 / largest_magnitude)) {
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

# Lags ---------------------------------------------------------------------------------------------

# Lags and leads in a user's expression. In a panel, each is the source's own value in another
# period, whichever package's function names it.

# What a lag needs to know of a table, which carries it as its attribute "timeline".
#   periods   their column's `title`, their `times` in words, and the panel's `ordered` and `doubt`
#   series    ways to tell which rows are one thing over time, each as [rows] codes
#   period    [rows] each one's place among the periods
#   sources   for finer units, the study's data, with each unit's `own` row in it and the names of
#             the columns that the units have `borrowed`
new_timeline <- function(periods, series, period, sources = NULL, own = NULL, borrowed = NULL) {
  list(
    periods = periods, series = series, period = period, sources = sources, own = own,
    borrowed = borrowed
  )
}

# Each function's step back in time, and its arguments in their order.
lag_functions <- list(
  lag = list(step = 1, arguments = function(x, n, default, order_by, k) NULL),
  lead = list(step = -1, arguments = function(x, n, default, order_by, k) NULL),
  shift = list(step = 1, arguments = function(x, n, fill, type) NULL),
  l = list(step = 1, arguments = function(x, k, fill, lag) NULL),
  f = list(step = -1, arguments = function(x, k, fill, lead) NULL),
  d = list(step = 1, arguments = function(x, k, fill, lag) NULL)
)

# The `name` and `package` of the function that `call` uses, if it is a lag and not the user's own.
lag_function <- function(call, env) {
  head <- call[[1]]
  qualified <- is.call(head) && identical(head[[1]], quote(`::`))
  name <- if (qualified) as.character(head[[3]]) else if (is.name(head)) as.character(head)
  if (!isTRUE(name %in% names(lag_functions))) return(NULL)
  found <- if (!qualified) get0(name, env, mode = "function")
  package <- if (qualified) as.character(head[[2]]) else
    if (is.null(found)) "" else environmentName(environment(found) %||% baseenv())
  known <- !qualified && is.null(found) ||
    package %in% c("stats", "dplyr", "data.table", "fixest", "plm")
  if (known) list(name = name, package = package)
}

# The `expression` with each lag replaced by the name of a new column of `data`. The variables in
# `moving` change with the assignment, so they have no one earlier value.
with_lags <- function(expression, data, env, moving = NULL) {
  in_panel <- length(attr(data, "timeline")[["period"]]) == nrow(data) &&
    any(names(lag_functions) %in% all.names(expression))
  replace_lags <- function(call) {
    if (identical(call[[1]], quote(`function`))) return(call)
    fun <- lag_function(call, env)
    values <- if (!is.null(fun)) lagged_values(call, fun, data, env, moving)
    if (!is.null(values)) {
      data[[deparse1(call)]] <<- values
      return(as.name(deparse1(call)))
    }
    for (k in which(vapply(as.list(call), is.call, NA))) call[[k]] <- replace_lags(call[[k]])
    call
  }
  if (in_panel && is.call(expression)) expression <- replace_lags(expression)
  list(expression = expression, data = data)
}

# Terms are named as they were written, without the backticks of those columns.
without_lag_ticks <- function(names) {
  functions <- paste(names(lag_functions), collapse = "|")
  gsub(paste0("`(([a-z.]+::)?(", functions, ")\\([^`]*\\))`"), "\\1", names)
}

refuse_lag <- function(call, ...) abort("column", ticked(deparse1(call)), " ", ...)

# The expression `x` to move, its `steps` back in time, the `fill` where there is no such row, and
# any expression to `order_by`.
lag_arguments <- function(call, fun, env) {
  kind <- lag_functions[[fun$name]]
  given <- tryCatch(as.list(match.call(kind$arguments, call))[-1], error = function(error) NULL)
  value <- function(names, default) {
    at <- match(TRUE, names(given) %in% names)
    if (is.na(at)) default else eval(given[[at]], env)
  }
  steps <- value(c("n", "k", "lag", "lead"), 1)
  type <- value("type", "lag")
  whole <- is.numeric(steps) && length(steps) > 0 && isTRUE(all(steps %% 1 == 0))
  if (is.null(given[["x"]]) || !whole || !isTRUE(type %in% c("lag", "lead", "shift"))) {
    refuse_lag(call, "must name a column and a whole number of periods, as in `lag(x, 2)`.")
  }
  if (fun$package == "stats" && any(steps < 0)) {
    refuse_lag(
      call, "looks back in a time series but ahead in a panel. Write `lag(x, 1)` for the period ",
      "before, or `lead(x, 1)` for the one after."
    )
  }
  list(
    x = given[["x"]], steps = steps * kind$step * if (type == "lead") -1 else 1,
    fill = value(c("default", "fill"), NA), order_by = given[["order_by"]]
  )
}

# The values of one lag by row, or NULL if it is plm's to compute.
lagged_values <- function(call, fun, data, env, moving) {
  timeline <- attr(data, "timeline")
  if (any(all.vars(call) %in% moving)) {
    refuse_lag(
      call, "changes with the assignment. For an earlier exposure, give the fit a map with `lag`, ",
      "as in `given = list(before = exposure_ring(5, lag = 1))`."
    )
  }
  used <- intersect(all.vars(call), names(data))
  if (length(used) > 0 && all(used %in% timeline$borrowed)) {
    values <- lagged_values(call, fun, timeline$sources, env, moving)
    return(if (!is.null(values)) take_rows(values, timeline$own))
  }
  if (fun$package %in% c("stats", "plm") && plm_can_lag(.subset(data, used), timeline)) return(NULL)
  arguments <- lag_arguments(call, fun, env)
  inner <- with_lags(arguments$x, data, env)
  x <- align_rows(plain_column(eval(inner$expression, inner$data, env)), data)
  if (NROW(x) != nrow(data)) refuse_lag(call, "must have one value for each row.")
  check_period_order(timeline$periods, ticked(deparse1(call)))
  series <- lag_series(x, timeline, call)
  if (!is.null(arguments$order_by)) {
    by <- xtfrm(plain_column(eval(arguments$order_by, data, env)))
    if (!identical(order(series, by), order(series, timeline$period))) {
      refuse_lag(call, "has an `order_by` that is not the study's `time`. Leave it out.")
    }
  }
  cell <- function(step) complex(real = series, imaginary = timeline$period - step)
  columns <- lapply(arguments$steps, function(step) {
    rows <- match(cell(step), cell(0))
    moved <- take_rows(x, rows)
    if (fun$name == "d") moved <- x - moved
    if (!all(is.na(arguments$fill))) moved[is.na(rows)] <- arguments$fill
    moved
  })
  if (length(columns) == 1) return(columns[[1]])
  if (!holds_numbers(x)) refuse_lag(call, "must hold numbers. Write each lag as a term of its own.")
  do.call(cbind, stats::setNames(columns, arguments$steps))
}

# A pdata.frame knows its own rows. But it takes periods that are words in the alphabet's order.
plm_can_lag <- function(columns, timeline) {
  index <- attr(Find(function(x) inherits(x, "pseries"), columns), "index")
  if (is.null(index)) return(FALSE)
  counted <- !anyNA(suppressWarnings(as.double(levels(index[[2]]))))
  counted || anyDuplicated(do.call(cbind, c(timeline$series, list(timeline$period)))) > 0
}

# The first series in which `x` has one value for each period.
lag_series <- function(x, timeline, call) {
  values <- lapply(as.data.frame(x), function(column) match(column, column))
  for (series in timeline$series) {
    cell <- complex(real = series, imaginary = timeline$period)
    first <- match(cell, cell)
    if (all(vapply(values, function(v) all(v == v[first]), NA))) return(series)
  }
  refuse_lag(
    call, "cannot tell which rows of `data` are one unit over time, since a period has several ",
    "for one source or place. Make the lagged column first, or use `plm::lag()` on a ",
    "`plm::pdata.frame()`."
  )
}

# `what` needs the order of the periods.
check_period_order <- function(periods, what) {
  remedy <- paste(
    "Make", periods$title, "a count, a date, or an `ordered()` factor with its `levels` given."
  )
  if (!periods$ordered) abort("column", what, " needs the order of ", periods$times, ". ", remedy)
  if (!is.null(periods$doubt)) {
    warn(
      "periods", what, " takes the periods to run ", periods$times, ", but ", periods$doubt, ". ",
      remedy
    )
  }
}
