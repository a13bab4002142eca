#' @rdname spill_split
#' @export
tidy.spill_split <- function(x, ...) {
  rows <- check_split(x, "x")$estimates
  terms <- unique(rows$term)
  medians <- lapply(rows[c("estimate", "conf.low", "conf.high")], function(values) {
    vapply(terms, function(term) stats::median(values[rows$term == term], na.rm = TRUE), 0)
  })
  splits <- vapply(terms, function(term) sum(!is.na(rows$conf.low[rows$term == term])), 0L)
  data.frame(term = terms, medians, splits = splits, row.names = NULL)
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_split
#' @export
as.data.frame.spill_split <- function(x, row.names = NULL, optional = FALSE, ...) tidy(x)
# nolint end

#' @export
summary.spill_split <- function(object, ...) tidy(object)

#' @export
nobs.spill_split <- function(object, ...) nobs(object$path)

#' @export
glance.spill_split <- function(x, ...) {
  data.frame(nobs = nobs(x), splits = length(x$halves), failed = nrow(x$failures), level = x$level)
}

#' @export
coef.spill_split <- function(object, ...) {
  table <- tidy(object)
  stats::setNames(table$estimate, table$term)
}

#' @export
confint.spill_split <- function(object, parm, level = object$level, ...) {
  if (!isTRUE(all.equal(level, object$level))) {
    refuse_argument("level", object$level, ", as it was set in `spill_split()`")
  }
  table <- tidy(object)
  interval_matrix(table$conf.low, table$conf.high, table$term, level, parm)
}

#' @rdname spill_split
#' @export
print.spill_split <- function(x, ...) {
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
  print(table, row.names = FALSE, digits = 3)
  say_failures(x$failures)
  invisible(x)
}

#' @rdname spill_split
#' @export
plot.spill_split <- function(x, ...) {
  plot(check_split(x, "x")$path, split = x, ...)
  invisible(x)
}
