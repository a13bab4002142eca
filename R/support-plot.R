# The figures along the supports of an index.

#' @export
charts_of.spill_support <- function(x, level, ...) {
  at <- x$table$support
  p_value <- sqrt(x$table$p.value)
  marks <- list(
    level_mark(x$level), line_mark(at, p_value, main = TRUE), point_mark(at, p_value, main = TRUE)
  )
  list(support_chart(x, marks, "p-value", outcome_title(x$fit), ylim = 0:1, yticks = p_value_ticks))
}

support_chart <- function(support, marks, ylab, title, ...) {
  at <- support$table$support
  half <- max(half_step(at), at[1] / 4 * (length(at) == 1))
  selected <- vline_mark(support$selected, label = "selected support", lty = 2, col = "grey55")
  new_chart(c(list(selected), marks), distance_label("support", fit_study(support$fit)$space), ylab,
    title,
    xlim = range(at) + c(-half, half), xticks = at, ...
  )
}

#' @export
charts_of.spill_path <- function(x, level, parm, split = NULL, uncertainty = NULL, ...) {
  names <- rownames(confint(x, parm, level))
  table <- tidy(x, conf.level = level, uncertainty = uncertainty)
  medians <- if (!is.null(split)) tidy(check_split(split, "split"))
  if (!is.null(split) && !all(names %in% medians$term)) {
    refuse_argument(
      "split", "for the same terms as the path. Apply the same `spill_policy()` to it"
    )
  }
  title <- short_title(x$selected)
  label <- paste("estimate, with its", percent(level), "interval")
  charts <- lapply(names, function(name) {
    rows <- table[table$term == name, ]
    median <- medians[medians$term == name, ]
    marks <- c(
      list(zero_mark(), line_mark(rows$support, rows$estimate, col = "grey40")),
      estimate_marks(rows$support, rows$estimate, rows$conf.low, rows$conf.high, label),
      estimate_marks(x$support$selected + half_step(rows$support) / 2, median$estimate,
        median$conf.low, median$conf.high, "median over splits", 5, 3, FALSE
      )
    )
    support_chart(x$support, marks, effect_label(x$selected, name), title)
  })
  c(charts, lapply(charts_of(x$support), replace, "title", title))
}

#' @export
charts_of.spill_split <- function(x, level, ...) charts_of(x$path, level, split = x)
