#' @rdname spill_estimates
#' @export
plot.spill_estimates <- function(x, parm, level = 0.95, ...) {
  draw_charts(charts_of(check_estimates(x, "x"), level, parm), ...)
  invisible(x)
}

#' @export
charts_of.spill_estimates <- function(x, level, parm, ...) {
  names <- rownames(confint(x, parm, level))
  if (!has_grid(x)) return(list(interval_chart(x, names, level)))
  if (missing(parm) && ".exposure" %in% names) names <- names[mentions(names, ".exposure")]
  lapply(names, along_grid_chart, x, grid_table(x, level), level)
}

has_grid <- function(x) {
  !inherits(x, "spill_combination") && is_line(fit_of(x)$parameter) &&
    !inherits(fit_of(x), "spill_arms_fit")
}

# Each term at each grid value, with the interval that takes that value as known.
grid_table <- function(x, level) {
  table <- (if (along_grid(x$uncertainty)) x else with_uncertainty(x, "profile"))$table
  grid <- fit_of(x)$parameter$values[, 1]
  estimate <- as.vector(table$value[, -1])
  margin <- as.vector((stats::qt((1 + level) / 2, point_df(table, "fixed")) * table$se)[, -1])
  data.frame(
    theta = rep(grid, each = nrow(table$value)), term = rownames(table$value), estimate = estimate,
    conf.low = estimate - margin, conf.high = estimate + margin
  )
}

short_title <- function(x) {
  if (inherits(x, "spill_combination")) return(estimates_title(x))
  subject <- if (inherits(x, "spill_policy")) policy_words(x) else x$regression$outcome
  outcome_title(fit_of(x), subject)
}

# The axis for one term, or without a `name` for several.
effect_label <- function(x, name = NULL) {
  if (inherits(x, "spill_combination")) return(name %||% "value")
  outcome <- effect_of(x)$regression$outcome
  if (inherits(x, "spill_policy") || is.null(name)) return(paste("effect on", outcome))
  paste(outcome, "per", term_words(name))
}

# ".treatment:.exposure_cash" reads "own treatment x exposure (cash)".
term_words <- function(terms) {
  words <- gsub("(^|[:(])[.](treatment|exposure)_([^:]+)", "\\1.\\2 (\\3)", terms)
  words <- gsub("(^|[:(])[.]treatment", "\\1own treatment", words)
  gsub(":", " x ", gsub("(^|[:(])[.]exposure", "\\1exposure", words), fixed = TRUE)
}

along_grid_chart <- function(name, x, table, level) {
  fit <- fit_of(x)
  table <- table[table$term == name, ]
  own <- confint(x, name, level)
  # Tiny radii can give huge intervals, which would flatten the rest.
  heights <- c(
    0, own, stats::quantile(table$conf.low, 0.05, na.rm = TRUE),
    stats::quantile(table$conf.high, 0.95, na.rm = TRUE)
  )
  limit <- function(y) line_mark(table$theta, y, label = "if the map were known", lty = 3)
  marks <- c(
    list(
      set_mark(fit, 1, level), zero_mark(), limit(table$conf.low), limit(table$conf.high),
      line_mark(table$theta, table$estimate, main = TRUE, lwd = 1.5)
    ),
    estimate_marks(fit$theta[1], coef(x)[name], own[1], own[2], paste(x$uncertainty, "interval"))
  )
  new_chart(marks, parameter_label(fit$parameter), effect_label(x, name), short_title(x),
    ylim = range(heights, finite = TRUE), xticks = if (fit$parameter$whole) table$theta
  )
}

interval_chart <- function(x, names, level) {
  limits <- confint(x, names, level)
  at <- seq_along(names)
  label <- paste("estimate, with its", percent(level), "interval")
  marks <- c(list(zero_mark()), estimate_marks(at, coef(x)[names], limits[, 1], limits[, 2], label))
  # base graphics would drop a label that ran into the next.
  words <- vapply(strwrap(term_words(names), 10, simplify = FALSE), paste, "", collapse = "\n")
  new_chart(marks, "", effect_label(x), short_title(x),
    xlim = range(at) + c(-0.5, 0.5), xticks = stats::setNames(at, words)
  )
}
