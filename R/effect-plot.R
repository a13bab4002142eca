# The figures of effects, policies and combinations.

#' @rdname spill_estimates
#' @export
plot.spill_estimates <- function(x, parm, level = 0.95, ...) {
  draw_charts(charts_of(check_estimates(x, "x"), level, parm), ...)
  invisible(x)
}

#' @export
charts_of.spill_estimates <- function(x, level, parm, ...) {
  names <- rownames(confint(x, parm, level))
  if (!is.null(groups_shown(x))) return(group_charts(x, if (!missing(parm)) names, level))
  if (is_ratio(x$table)) return(list(on_log_axis(interval_chart(x, names, level))))
  if (!has_grid(x)) return(list(interval_chart(x, names, level)))
  if (missing(parm) && ".exposure" %in% names) names <- names[mentions(names, ".exposure")]
  lapply(names, along_grid_chart, x, grid_table(x, level), level)
}

has_grid <- function(x) {
  !inherits(x, "spill_combination") && is_line(fit_of(x)$parameter) &&
    !inherits(fit_of(x), "spill_joined")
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

effect_words <- function(x) if (is_ratio(x)) "ratio of mean" else "effect on"

# The axis for one term, or without a `name` for several.
effect_label <- function(x, name = NULL) {
  if (inherits(x, "spill_combination")) return(name %||% "value")
  label <- paste(effect_words(x$table), effect_of(x)$regression$outcome)
  if (inherits(x, "spill_policy") || is.null(name)) return(label)
  # Beside an interaction or a power, a term's coefficient is not the whole of an effect.
  additive <- !any(grepl("[:(]", groups_shown(x)$term %||% names(coef(x))))
  kind <- c(.treatment = "direct", .exposure = "spillover")[name]
  paste0(
    if (additive && !is.na(kind)) paste(kind, label) else paste("coefficient on", term_words(name)),
    if (name == ".treatment") sub("^(,?) ", "\\1\n", direct_qualifier(x))
  )
}

along_grid_chart <- function(name, x, table, level) {
  fit <- fit_of(x)
  table <- table[table$term == name, ]
  own <- confint(x, name, level)
  axis <- parameter_axis(fit, colnames(fit$parameter$values), level)
  kept <- table[in_set(fit, level), ]
  # The intervals at rejected values, and at tiny radii, can be huge and would flatten the rest.
  heights <- range(finite = TRUE,
    coef(x)[name], own, stats::quantile(kept$conf.low, 0.05, na.rm = TRUE),
    stats::quantile(kept$conf.high, 0.95, na.rm = TRUE), if (all(is.na(own))) c(0, table$estimate)
  )
  # Zero and the other estimates widen the axis, but only so far.
  room <- grDevices::extendrange(heights, f = 1.5)
  others <- pmin(pmax(table$estimate[table$theta %in% axis$shown], room[1]), room[2])
  heights <- range(
    grDevices::extendrange(heights, f = 0.25), others, if (prod(room) <= 0) 0, finite = TRUE
  )
  limit <- function(y) line_mark(table$theta, y, "pointwise limits", lty = 2, col = "grey40")
  marks <- c(
    list(
      set_mark(fit, 1, level), zero_mark(), limit(table$conf.low), limit(table$conf.high),
      line_mark(table$theta, table$estimate, "estimate", TRUE, col = "grey40")
    ),
    estimate_marks(fit$theta[1], coef(x)[name], own[1], own[2], "reported interval",
      lwd = 3, cex = 1.4
    )
  )
  new_chart(
    marks, axis$label, effect_label(x, name), estimates_title(x), axis$limits, heights, axis$ticks
  )
}

# A panel for each term, with its groups side by side. By default, the terms in the exposure.
group_charts <- function(x, names, level) {
  by <- groups_shown(x)
  chosen <- if (is.null(names)) which(compared_terms(x$regression$terms)) else
    match(names, names(coef(x)))
  lapply(unname(split(chosen, as_codes(by$term[chosen]))), function(rows) {
    ticks <- if (by_treatment(by) && is.numeric(by$values)) c("untreated", "treated") else by$values
    ticks <- ifelse(is.na(by$group[rows]), "all", as_key(ticks)[by$group[rows]])
    chart <- interval_chart(x, names(coef(x))[rows], level, ticks)
    xlab <- if (by_treatment(by)) "own treatment" else by$label
    replace(chart, c("xlab", "ylab"), list(xlab, effect_label(x, by$term[rows[1]])))
  })
}

interval_chart <- function(x, names, level, ticks = qualified_words(x, names)) {
  limits <- confint(x, names, level)
  at <- seq_along(names)
  label <- paste("estimate, with its", percent(level), "interval")
  marks <- c(list(zero_mark()), estimate_marks(at, coef(x)[names], limits[, 1], limits[, 2], label))
  # base graphics would drop a label that ran into the next.
  words <- vapply(strwrap(ticks, 10, simplify = FALSE), paste, "", collapse = "\n")
  new_chart(marks, "", effect_label(x), estimates_title(x),
    xlim = range(at) + c(-0.5, 0.5), xticks = stats::setNames(at, words)
  )
}
