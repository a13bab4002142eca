# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_split
#' @inheritParams spill_estimates
#' @export
tidy.spill_split <- function(x, ..., conf.int = TRUE, exponentiate = FALSE) {
  rows <- check_split(x, "x")$estimates
  warn_settled_level("tidy", x$level, "`spill_split()`", ...)
  terms <- unique(rows$term)
  medians <- lapply(rows[c("estimate", "conf.low", "conf.high")], function(values) {
    vapply(terms, function(term) stats::median(values[rows$term == term], na.rm = TRUE), 0)
  })
  splits <- vapply(terms, function(term) sum(!is.na(rows$conf.low[rows$term == term])), 0L)
  table <- data.frame(term = terms, medians, splits = splits, row.names = NULL)
  shape_table(table, conf.int, exponentiate)
}

#' @rdname spill_split
#' @export
as.data.frame.spill_split <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

#' @export
summary.spill_split <- function(object, ...) tidy(object, ...)

#' @export
nobs.spill_split <- function(object, ...) nobs(object$path, ...)

#' @export
glance.spill_split <- function(x, ...) {
  warn_unused("glance", ...)
  data.frame(nobs = nobs(x), splits = length(x$halves), failed = nrow(x$failures), level = x$level)
}

#' @export
coef.spill_split <- function(object, ...) {
  warn_unused("coef", ...)
  table <- tidy(object)
  stats::setNames(table$estimate, table$term)
}

#' @export
confint.spill_split <- function(object, parm, level = object$level, ...) {
  warn_settled_level("confint", object$level, "`spill_split()`", level = level, ...)
  table <- tidy(object)
  interval_matrix(table$conf.low, table$conf.high, table$term, object$level, parm)
}

#' @rdname spill_split
#' @export
print.spill_split <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`spill_split()`", ...)
  digits <- check_digits(digits)
  x <- check_split(x, "x")
  table <- tidy(x)
  chosen <- table(unlist(lapply(x$halves, `[[`, "support")))
  unit <- fit_study(fit_of(x$path$selected))$space$unit
  say(estimates_title(x$path$selected))
  say(
    "Medians over ", counted(length(x$halves), "split"), ", with ", percent(x$level),
    " intervals. ",
    "Supports selected: ", first_few(paste0(with_unit(names(chosen), unit), " (", chosen, ")"), 20),
    "."
  )
  writeLines("")
  print(table, row.names = FALSE, digits = digits)
  say_failures(x$failures)
  invisible(x)
}

#' @rdname spill_split
#' @export
plot.spill_split <- function(x, ...) {
  plot(check_split(x, "x")$path, split = x, ...)
  invisible(x)
}
