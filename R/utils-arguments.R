# Checks on the user's arguments, and on the size of a job.

# Arguments ----------------------------------------------------------------------------------------

# Each check returns the value to use. Columns are checked in read-columns.R.

refuse_argument <- function(arg, ...) abort("argument", ticked(arg), " must be ", ..., ".")

# Evaluates an argument, so that a missing or misspelt one gets a classed error.
forced <- function(x, arg) with_context(x, "argument", "Cannot read ", ticked(arg))

in_range <- function(x, low, high, open) {
  if (open) all(x > low & x < high) else all(x >= low & x <= high)
}

describe_range <- function(low, high, open) {
  if (is.finite(high)) return(paste(" between", low, "and", big(high)))
  if (is.finite(low)) paste(if (open) " above" else " of at least", low) else ""
}

# A `units` object passes, and keeps its units until the space is known.
check_numbers <- function(x, arg, low = -Inf, high = Inf, open = FALSE, whole = FALSE,
                          single = FALSE, infinite = FALSE) {
  values <- if (is.numeric(forced(x, arg))) as.vector(unclass(x)) else NA
  finite <- values[!(infinite & values %in% Inf)]
  valid <- length(values) > 0 && all(is.finite(finite)) && in_range(finite, low, high, open)
  if (!valid || (single && length(values) > 1) || (whole && any(finite != round(finite)))) {
    kind <- paste0(if (whole) "whole " else if (!infinite) "finite ", "number")
    refuse_argument(
      arg, if (single) paste("one", kind) else paste0(kind, "s"), describe_range(low, high, open)
    )
  }
  if (inherits(x, "units")) x else as.double(values)
}

holds_numbers <- function(x) is.numeric(x) || is.logical(x)

check_number <- function(x, arg, ...) check_numbers(x, arg, ..., single = TRUE)

check_count <- function(x, arg, low = 1, high = Inf) {
  as.double(check_number(x, arg, low, high, whole = TRUE))
}

check_level <- function(level, arg = "level") {
  level <- check_number(level, arg, 0, 1, open = TRUE)
  if (level < 0.5) {
    refuse_argument(
      arg, "a confidence level of at least 0.5. For tests at ", percent(level), ", give ",
      format(1 - level, digits = 15, decimal.mark = ".")
    )
  }
  level
}

check_flag <- function(x, arg) {
  if (!isTRUE(forced(x, arg)) && !isFALSE(x)) refuse_argument(arg, "TRUE or FALSE")
  x
}

check_choice <- function(x, arg, choices) {
  if (identical(forced(x, arg), choices)) return(choices[1])
  if (!is.character(x) || length(x) != 1 || !x %in% choices) {
    refuse_argument(arg, first_few(quoted(choices), 10, "or"))
  }
  x
}

check_function <- function(x, arg) {
  if (!is.function(forced(x, arg))) refuse_argument(arg, "a function")
  x
}

check_class <- function(x, arg, class, maker) {
  if (!inherits(forced(x, arg), class) || !is.list(x)) refuse_argument(arg, "made by ", maker)
  x
}

check_breaks <- function(breaks) {
  breaks <- check_numbers(breaks, "breaks", low = 0)
  if (length(breaks) < 2 || is.unsorted(as.double(breaks), strictly = TRUE)) {
    refuse_argument("breaks", "two or more increasing distances, such as `c(0, 2, 4)`")
  }
  breaks
}

check_names <- function(x, what, example) {
  if (length(x) == 0 || is.null(names(x)) || !all(nzchar(names(x))) || anyDuplicated(names(x))) {
    abort("argument", "Give each ", what, " a name of its own, as in ", ticked(example), ".")
  }
  x
}

check_no_dots <- function(...) {
  if (...length() > 0) {
    named <- setdiff(names(substitute(list(...))), "")
    abort("argument", "Unused argument ", first_few(ticked(named)), ". Is it misspelt?")
  }
}

unit_of <- function(x) if (inherits(x, "units")) as.character(units(x))

# Dots ---------------------------------------------------------------------------------------------

# What a method does with the arguments that reach its `...`.

level_names <- c("level", "conf.level", "conf_level")

# What base R, broom, modelsummary and car pass to every method of a generic, asked for or not.
table_arguments <- c("conf.int", "conf.level", "conf_level", "coef_rename", "stringsAsFactors")

customary_arguments <- list(
  print = c("digits", "quote", "na.print", "print.gap", "right", "max", "width", "useSource"),
  coef = "complete", vcov = "complete", nobs = "use.fallback", as.data.frame = "stringsAsFactors",
  tidy = table_arguments, glance = c(table_arguments, "gof_map", "vcov_type")
)

# Where an argument that a method does not use belongs.
argument_advice <- function(name) {
  switch(name,
    cluster = , clusters = , vcov = , vcov. = , se = , se_type = , se.type = , robust = , ssc = ,
    covariance = paste(
      "Standard errors are chosen when fitting: give `covariance`, such as `cov_cluster()`, to",
      "`spill_effect()` or `spill_gmm()`, or choose them inside `model`."
    ),
    level = , conf.level = , conf_level = ,
    alpha = "Give a confidence `level` to `confint()`, `tidy()` or `summary()` of a fit or effect.",
    conf.int = "`conf.int` belongs in `tidy()`.",
    exponentiate = "`exponentiate` belongs in `tidy()` of an effect.",
    uncertainty =
      "`uncertainty` belongs in `spill_effect()`, or an effect's `confint()` or `tidy()`.",
    type = , step = "`type` and `step` belong in `confint()` or `tidy()` of a fit.",
    parm = "`parm` belongs in `confint()` or `plot()`.",
    digits = "`digits` belongs in `print()`.",
    weights = , subset = ,
    data = "The data, weights and subset are chosen when fitting: see `update()`.",
    "Check the names of the arguments against the help page."
  )
}

dot_names <- function(...) ...names() %||% character(...length())

# Every method but plot() calls this, or read_level(), with its generic's name and its `...`.
# `.used` names those that the method reads from `...` itself.
warn_unused <- function(.generic, ..., .used = NULL, .signal = warn) {
  names <- dot_names(...)
  unused <- !names %in% c(.used, customary_arguments[[.generic]])
  for (k in which(unused)) {
    # NULL asks for nothing. An argument may name a column, and so not be evaluable here.
    value <- tryCatch(suppressWarnings(...elt(k)), error = identity)
    unused[k] <- !is.null(value) && !(names[k] == "exponentiate" && isFALSE(value))
  }
  if (!any(unused)) return(invisible())
  names <- unique(names[unused])
  advice <- vapply(names, argument_advice, "")
  shown <- ifelse(nzchar(names), ticked(names), "an argument without a name")
  .signal(
    "argument", "This method does not use ", first_few(shown, last = "or"), ". ",
    paste(unique(advice), collapse = " ")
  )
}

levels_among <- function(...) {
  names <- dot_names(...)
  levels <- list()
  for (k in which(names %in% level_names)) {
    level <- forced(...elt(k), names[k])
    if (!is.null(level)) levels[[names[k]]] <- check_level(level, names[k])
  }
  unlist(levels)
}

# The confidence level under any of its names, after warn_unused() on the rest. `.level` is the
# method's own argument, and `.missing` whether it was left at its default.
read_level <- function(.generic, .level, .missing, ..., .signal = warn) {
  warn_unused(.generic, ..., .used = level_names, .signal = .signal)
  others <- levels_among(...)
  own <- if (!.missing && !is.null(forced(.level, "level"))) {
    check_level(.level, if (.generic == "tidy") "conf.level" else "level")
  }
  if (length(others) == 0) return(.level)
  if (any(c(others, own) != others[1])) {
    abort(
      "argument", "The confidence level is given twice, and ", ticked(names(others)[1]),
      " disagrees with the other. Give one."
    )
  }
  unname(others[1])
}

# warn_unused() for a result whose confidence level was chosen in the function `.maker`.
warn_settled_level <- function(.generic, .settled, .maker, ...) {
  warn_unused(.generic, ..., .used = level_names)
  levels <- levels_among(...)
  other <- names(levels)[abs(as.double(levels) - .settled) > half_precision]
  if (length(other) > 0) {
    warn(
      "argument", "This method does not use ", ticked(other[1]), ": the result stays at ",
      percent(.settled), ". Give `level` to ", .maker, "."
    )
  }
}

check_digits <- function(digits) check_count(forced(digits, "digits") %||% 3, "digits", 1, 22)

# A table as tidy()'s `conf.int` and `exponentiate` ask for it. As in broom, `std.error` stays on
# the scale of the coefficients.
shape_table <- function(table, intervals, exponentiate = FALSE) {
  limits <- c("conf.low", "conf.high")
  if (!check_flag(intervals, "conf.int")) table <- table[setdiff(names(table), limits)]
  if (check_flag(forced(exponentiate, "exponentiate") %||% FALSE, "exponentiate")) {
    scaled <- intersect(c("estimate", limits), names(table))
    table[scaled] <- exp(table[scaled])
  }
  table
}

# tidy()'s `table`.
wants_shapes <- function(table) {
  !is.null(forced(table, "table")) && check_choice(table, "table", "shapes") == "shapes"
}

with_row_names <- function(table, names) {
  if (is.null(forced(names, "row.names"))) return(table)
  if (length(names) != nrow(table) || anyNA(names) || anyDuplicated(names)) {
    refuse_argument("row.names", counted(nrow(table), "distinct name"))
  }
  row.names(table) <- names
  table
}

# Limits -------------------------------------------------------------------------------------------

# The stated limits. The package's help page lists them.

limit_defaults <- c(
  memory = 4, max_units = 1e7, max_pairs = 5e8, max_grid = 1e4, max_draws = 1e5
)

most_moments <- 200

most_arms <- 20

get_limit <- function(name) {
  option <- paste0("spillgmm.", name)
  check_number(getOption(option, limit_defaults[[name]]), option, 0, open = TRUE, infinite = TRUE)
}

check_limit <- function(size, name, what, remedy) {
  if (size > get_limit(name)) {
    abort(
      "limit", "This job has ", big(round(size)), " ", what, ", and the limit is ",
      big(get_limit(name)), ". ", remedy, ", or raise the option `spillgmm.", name, "`."
    )
  }
}

refuse_memory <- function(needs, remedy) {
  abort(
    "limit", "This job needs ", needs, ", and the limit is ",
    number(get_limit("memory")), " GB. ", remedy, ", or raise the option `spillgmm.memory`."
  )
}

check_memory <- function(bytes, purpose, remedy) {
  if (bytes > 1e9 * get_limit("memory")) {
    refuse_memory(paste("about", number(bytes / 1e9, 2), "GB of memory for", purpose), remedy)
  }
}

# Splits 1..n into runs whose working arrays stay small.
batches <- function(n, bytes_each, most = 512, limit = get_limit("memory")) {
  budget <- min(2.5e8, 1e9 * limit / 8)
  size <- max(1, min(most, floor(budget / bytes_each)))
  unname(split(seq_len(n), ceiling(seq_len(n) / ceiling(n / ceiling(n / size)))))
}

# Left to itself, R keeps the last batch's arrays while it makes the next one's.
free_last_batch <- function(sites) if (sites$n > 1e5) gc(FALSE)

# The matrix whose columns `fun(some)` gives, a few at a time if its work on `n_rows` is large.
by_columns <- function(n_rows, n_columns, fun) {
  runs <- if (n_rows > 1e5 && n_columns > 0) batches(n_columns, 64 * n_rows)
  if (length(runs) < 2) return(fun(seq_len(n_columns)))
  out <- NULL
  for (some in runs) {
    part <- fun(some)
    if (is.null(out)) out <- matrix(0, nrow(part), n_columns)
    out[, some] <- part
    gc(FALSE, full = FALSE)
  }
  out
}
