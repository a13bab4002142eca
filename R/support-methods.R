# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_support
#' @export
as.data.frame.spill_support <- function(x, row.names = NULL, optional = FALSE, ...) {
  warn_settled_level("as.data.frame", x$level, "`spill_support()`", ...)
  with_row_names(own_copy(x$table), row.names)
}
# nolint end

#' @export
glance.spill_support <- function(x, ...) {
  cbind(selected = x$selected, bic = x$bic, glance(x$fit, ...))
}

#' @export
coef.spill_support <- function(object, ...) coef(object$fit, ...)

#' @export
vcov.spill_support <- function(object, ...) vcov(object$fit, ...)

#' @export
confint.spill_support <- function(object, parm, level = 0.95, ..., type = NULL, step = NULL) {
  level <- read_level("confint", level, missing(level), ...)
  confint(object$fit, parm, level, type, step)
}

#' @export
nobs.spill_support <- function(object, ...) nobs(object$fit, ...)

#' @rdname spill_support
#' @export
summary.spill_support <- function(object, ...) tidy(object, ...)

#' @rdname spill_support
#' @param digits The significant digits of printed tables.
#' @export
print.spill_support <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`spill_support()`", ...)
  digits <- check_digits(digits)
  fit <- check_support(x, "x")$fit
  distance <- function(value) with_unit(number(value), fit_study(fit)$space$unit)
  say("Support of the index for ", outcome_title(fit))
  writeLines("")
  if (!shows_spillovers(fit, x$level)) say(spillover_verdict(fit, x$level))
  say(
    "The smallest support that is not rejected at ", percent(1 - x$level), " is ",
    distance(x$selected), ". BIC would choose ", distance(x$bic), ".",
    if (x$selected == max(x$table$support)) " The test chose the widest tried, so try wider ones."
  )
  say("Does the index fit there? ", fit_verdict(fit, x$level))
  writeLines("")
  print(tidy(x), row.names = FALSE, digits = digits)
  invisible(x)
}

#' @rdname spill_support
#' @export
plot.spill_support <- function(x, ...) {
  draw_charts(charts_of(check_support(x, "x")), ...)
  invisible(x)
}

#' @rdname spill_support
#' @export
tidy.spill_support <- function(x, ...) {
  j_p_value <- vapply(check_support(x, "x")$fits, function(fit) map_test(fit)$p.value, 0)
  warn_settled_level("tidy", x$level, "`spill_support()`", ...)
  own_copy(cbind(x$table, bic = x$bic_values, j.p.value = j_p_value))
}
