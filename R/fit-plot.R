#' @rdname spill_fit
#' @export
plot.spill_fit <- function(x, level = 0.95, ...) {
  fit <- check_fit(x, "x")
  views <- parameter_views(fit$parameter, fit, level)
  if (length(views) == 0) {
    abort("argument", "A fixed map has no path to plot. Give its parameter a grid.")
  }
  with_panels(length(views), for (view in views) draw_view(view, outcome_title(fit), ...))
  invisible(x)
}

# What to draw for a fit: a list with a view for each panel.
parameter_views <- function(parameter, fit, level) UseMethod("parameter_views")

draw_view <- function(view, title, ...) UseMethod("draw_view")

#' @export
parameter_views.spill_parameter_fixed <- function(parameter, fit, level) list()

#' @export
parameter_views.spill_parameter_grid <- function(parameter, fit, level) {
  lapply(colnames(parameter$values), criterion_view, fit = fit, level = level)
}

# The criterion along one parameter, at the best values of any others.
criterion_view <- function(fit, name, level) {
  answer <- fit$answers$parameter
  parameter <- fit$parameter
  curve <- path_curve(answer$test$statistic, answer$path)
  threshold <- if (isTRUE(curve$is_p_value)) 1 - level
  values <- sort(unique(parameter$values[, name]))
  at <- match(parameter$values[, name], values)
  lowest <- as.vector(tapply(replace(curve$y, is.na(curve$y), Inf), at, min))
  kept <- values[unique(at[in_set(fit, level)])]
  set <- if (is_scalar(parameter)) confidence_set(fit, level) else
    data.frame(lower = kept, upper = kept)
  new_structure("view", variety = c(if (!is.null(threshold)) "p_value", "criterion"), list(
    x = values, y = replace(lowest, is.infinite(lowest), NA), whole = parameter$whole,
    xlab = parameter_label(parameter, name), ylab = curve$label, set = set, level = level,
    estimate = fit$theta[1, name], threshold = threshold
  ))
}

# Whole-numbered parameters, such as hops, get no ticks between them.
open_grid_plot <- function(whole, values, heights, defaults, ...) {
  open_plot(values, heights, c(defaults, xaxt = if (whole) "n" else "s"), ...)
  if (whole) graphics::axis(1, values)
}

#' @export
draw_view.spill_view_criterion <- function(view, title, ...) {
  open_grid_plot(view$whole, view$x, c(0, view$y), c(view[c("xlab", "ylab")], main = title), ...)
  shade_pieces(view$set$lower, view$set$upper, half_step(view$x))
  graphics::lines(view$x, view$y,
    type = if (length(view$x) <= 25) "o" else "l", pch = 20, lwd = 1.5
  )
  graphics::abline(v = view$estimate, lty = 2)
  top_legend(c("estimate", paste(percent(view$level), "confidence set")),
    lty = c(2, NA), pch = c(NA, 15), pt.cex = 2, col = c("black", set_shade)
  )
}

# The scale is a square root's, which spreads out the small p-values that decide the set.
p_value_ticks <- c(0, 0.01, 0.05, 0.2, 0.5, 1)

#' @export
draw_view.spill_view_p_value <- function(view, title, ...) {
  axes <- c(view[c("xlab", "ylab")], main = title, yaxt = "n")
  open_grid_plot(view$whole, view$x, c(0, 1), axes, ...)
  graphics::axis(2, sqrt(p_value_ticks), number(p_value_ticks), las = 1)
  shade_pieces(view$set$lower, view$set$upper, half_step(view$x))
  graphics::abline(h = sqrt(view$threshold), lty = 3)
  graphics::lines(view$x, sqrt(view$y),
    type = if (length(view$x) <= 25) "o" else "l", pch = 20, lwd = 1.5
  )
  graphics::abline(v = view$estimate, lty = 2)
  shown <- c(TRUE, TRUE, nrow(view$set) > 0)
  labels <- c(
    "estimate", paste(percent(view$threshold), "level"), paste(percent(view$level), "set")
  )
  top_legend(labels[shown],
    lty = c(2, 3, NA)[shown], pch = c(NA, NA, 15)[shown], pt.cex = 2,
    col = c("black", "black", set_shade)[shown]
  )
}

#' @export
parameter_views.spill_parameter_weights <- function(parameter, fit, level) {
  table <- tidy(fit, conf.level = level)
  bands <- seq_len(nrow(table))
  list(new_structure("view", variety = "weights", list(
    bands = cbind(table, from = parameter$breaks[bands], to = parameter$breaks[bands + 1]),
    xlab = distance_label("distance", fit_study(fit)$space), level = level
  )))
}

#' @export
draw_view.spill_view_weights <- function(view, title, ...) {
  bands <- view$bands
  heights <- c(0, bands$estimate, bands$conf.low, bands$conf.high)
  labels <- list(xlab = view$xlab, ylab = "weight", main = title)
  open_plot(c(bands$from, bands$to), heights, labels, ...)
  graphics::rect(bands$from, 0, bands$to, bands$estimate, col = set_shade, border = "white")
  graphics::abline(h = 0, col = "grey40")
  draw_intervals((bands$from + bands$to) / 2, bands$estimate, bands$conf.low, bands$conf.high)
  top_legend(paste("weight, with its", percent(view$level), "Wald interval"), pch = 19, lty = 1)
}
