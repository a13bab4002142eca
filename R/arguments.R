# Checks on arguments that are not columns. Each returns the value to use.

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

check_level <- function(level, arg = "level") check_number(level, arg, 0, 1, open = TRUE)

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
