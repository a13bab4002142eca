#' @rdname spill_estimates
#' @export
plot.spill_estimates <- function(x, parm, level = 0.95, ...) {
  plot_estimates(check_estimates(x, "x"), parm, level, ...)
  invisible(x)
}

plot_estimates <- function(x, parm, level, ...) {
  names <- rownames(confint(x, parm, level))
  if (has_grid(x)) {
    view <- grid_view(x, level)
    if (missing(parm) && ".exposure" %in% names) names <- names[mentions(names, ".exposure")]
    with_panels(length(names), for (name in names) plot_along_grid(x, view, name, level, ...))
  } else {
    plot_intervals(x, names, level, ...)
  }
}

has_grid <- function(x) {
  !inherits(x, "spill_combination") && is_line(fit_of(x)$parameter) &&
    !inherits(fit_of(x), "spill_arms_fit")
}

# Each term at each grid value, with the interval that takes that value as known.
grid_view <- function(x, level) {
  table <- (if (along_grid(x$uncertainty)) x else with_uncertainty(x, "profile"))$table
  grid <- fit_of(x)$parameter$values[, 1]
  estimate <- as.vector(table$value[, -1])
  margin <- as.vector(stats::qt((1 + level) / 2, table$model_df[, -1] %||% Inf) * table$se[, -1])
  data.frame(
    theta = rep(grid, each = nrow(table$value)), term = rownames(table$value), estimate = estimate,
    conf.low = estimate - margin, conf.high = estimate + margin
  )
}

short_title <- function(x) {
  if (inherits(x, "spill_combination")) return(estimates_title(x))
  outcome_title(fit_of(x), effect_of(x)$regression$outcome)
}

effect_label <- function(x, name) {
  if (inherits(x, "spill_combination")) return(name)
  outcome <- effect_of(x)$regression$outcome
  if (inherits(x, "spill_policy")) return(paste("effect on", outcome))
  paste(outcome, "per", name)
}

plot_along_grid <- function(x, view, name, level, ...) {
  fit <- fit_of(x)
  view <- view[view$term == name, ]
  own <- confint(x, name, level)
  # Tiny radii can give huge intervals, which would flatten the rest.
  heights <- c(
    0, own, stats::quantile(view$conf.low, 0.05, na.rm = TRUE),
    stats::quantile(view$conf.high, 0.95, na.rm = TRUE)
  )
  open_grid_plot(fit$parameter$whole, view$theta, heights, list(
    xlab = parameter_label(fit$parameter), ylab = effect_label(x, name),
    main = short_title(x)
  ), ...)
  set <- confidence_set(fit, level)
  shade_pieces(set$lower, set$upper, half_step(view$theta))
  graphics::abline(h = 0, col = "grey60")
  graphics::matlines(view$theta, view[c("estimate", "conf.low", "conf.high")],
    lty = c(1, 3, 3), lwd = c(1.5, 1, 1), col = "black"
  )
  draw_intervals(fit$theta[1], coef(x)[name], own[1], own[2])
  top_legend(
    legend = c(
      paste(x$uncertainty, "interval"), "if the map were known", paste(percent(level), "set")
    ),
    lty = c(1, 3, NA), pch = c(19, NA, 15), pt.cex = c(1, 1, 2),
    col = c("black", "black", set_shade)
  )
}

plot_intervals <- function(x, names, level, ...) {
  limits <- confint(x, names, level)
  at <- seq_along(names)
  open_plot(range(at) + c(-0.5, 0.5), c(0, limits, coef(x)[names]), list(
    xlab = "",
    ylab = effect_label(x, if (inherits(x, "spill_effect")) "unit of the term" else "value"),
    xaxt = "n", main = short_title(x)
  ), ...)
  graphics::axis(1, at, names)
  graphics::abline(h = 0, col = "grey60")
  draw_intervals(at, coef(x)[names], limits[, 1], limits[, 2])
  top_legend(legend = paste("estimate, with its", percent(level), "interval"), pch = 19, lty = 1)
}
