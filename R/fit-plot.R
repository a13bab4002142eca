#' @rdname spill_fit
#' @export
plot.spill_fit <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_fit(x, "x"), level), ...)
  invisible(x)
}

#' @export
charts_of.spill_fit <- function(x, level, ...) {
  charts <- parameter_charts(x$parameter, x, level)
  if (length(charts) == 0) {
    abort("argument", "A fixed map has no path to plot. Give its parameter a grid.")
  }
  charts
}

#' @export
charts_of.spill_comparison <- function(x, level, ...) {
  fits <- Filter(function(fit) is_estimated(fit$parameter), lapply(x, check_fit))
  if (length(fits) == 0) abort("argument", "These maps are all fixed, so there is no path to plot.")
  unlist(unname(Map(fits, names(fits), f = function(fit, name) {
    lapply(charts_of(fit, level), replace, "title", outcome_title(fit, name))
  })), recursive = FALSE)
}

parameter_charts <- function(parameter, fit, level) UseMethod("parameter_charts")

#' @export
parameter_charts.spill_parameter_fixed <- function(parameter, fit, level) list()

#' @export
parameter_charts.spill_parameter_grid <- function(parameter, fit, level) {
  path_charts(fit, colnames(parameter$values), level)
}

# A criterion that has no threshold of its own is shown beside the p-values that decide the set.
path_charts <- function(fit, names, level) {
  answer <- fit$answers$parameter
  curve <- path_curve(answer$test$statistic, answer$path)
  c(
    if (!isTRUE(curve$is_p_value)) lapply(names, criterion_chart, fit, curve, level),
    if (is.null(curve$df)) lapply(names, p_value_chart, fit, level)
  )
}

criterion_chart <- function(name, fit, curve, level) {
  threshold <- if (!is.null(curve$df)) {
    hline_mark(stats::qchisq(level, curve$df), label = "chi-square cut-off", lty = 3)
  }
  path_chart(fit, name, level, curve$y, min, threshold, curve$label)
}

p_value_chart <- function(name, fit, level) {
  path_chart(fit, name, level, sqrt(fit$answers$parameter$path$p.value), max, level_mark(level),
    "p-value",
    ylim = 0:1, yticks = p_value_ticks
  )
}

# The scale is a square root's, which spreads out the small p-values that decide the set.
p_value_ticks <- sqrt(c("0" = 0, "0.01" = 0.01, "0.05" = 0.05, "0.2" = 0.2, "0.5" = 0.5, "1" = 1))

level_mark <- function(level) {
  hline_mark(sqrt(1 - level), label = paste(percent(1 - level), "level"), lty = 3)
}

# The heights `y` along one parameter, each the `best` over the values of any others.
path_chart <- function(fit, name, level, y, best, threshold, ylab, ...) {
  parameter <- fit$parameter
  x <- sort(unique(parameter$values[, name]))
  y <- tapply(y, match(parameter$values[, name], x), function(own) {
    if (any(is.finite(own))) best(own[is.finite(own)]) else NA
  })
  marks <- list(
    set_mark(fit, name, level), zero_mark(), threshold, line_mark(x, y, main = TRUE, lwd = 1.5),
    if (length(x) <= 25) point_mark(x, y, main = TRUE, pch = 20),
    vline_mark(fit$theta[1, name], label = "estimate", lty = 2)
  )
  new_chart(marks, parameter_label(parameter, name), ylab, outcome_title(fit),
    xticks = if (parameter$whole) x, ...
  )
}

# Each piece is widened by half a step, so that a single value shows.
set_mark <- function(fit, name, level) {
  values <- fit$parameter$values[, name]
  kept <- unique(values[in_set(fit, level)])
  set <- if (is_scalar(fit$parameter)) confidence_set(fit, level) else
    list(lower = kept, upper = kept)
  half <- half_step(unique(values))
  band_mark(set$lower - half, set$upper + half, label = paste(percent(level), "set"))
}

#' @export
parameter_charts.spill_parameter_weights <- function(parameter, fit, level) {
  table <- tidy(fit, conf.level = level)
  edges <- parameter$breaks[seq_len(nrow(table) + 1)]
  marks <- c(list(zero_mark()), estimate_marks(
    edges[-1] - diff(edges) / 2, table$estimate, table$conf.low, table$conf.high,
    paste("weight, with its", percent(level), "interval")
  ))
  list(new_chart(marks, distance_label("distance", fit_study(fit)$space), "weight",
    outcome_title(fit),
    xlim = range(edges), xticks = edges
  ))
}
