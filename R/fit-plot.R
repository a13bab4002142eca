#' @rdname spill_fit
#' @export
plot.spill_fit <- function(x, level = 0.95, ...) {
  map <- check_fit(x, "x")$problem$map
  if (isTRUE(map$is_index)) {
    plot_weights(x, level, ...)
  } else if (is_fixed(map)) {
    abort("argument", "A fixed map has no path to plot. Give its parameter a grid.")
  } else {
    names <- colnames(map$grid)
    with_panels(length(names), for (name in names) plot_criterion(x, name, level, ...))
  }
  invisible(x)
}

# The statistic on the path's largest df, so that values with different df can be compared.
common_statistic <- function(tests) {
  df <- max(tests$df)
  rescaled <- stats::qchisq(tests$log_p, df, lower.tail = FALSE, log.p = TRUE)
  ifelse(tests$df == df & df > 0, tests$statistic, rescaled)
}

# The criterion along one parameter, at the best values of any others.
criterion_view <- function(fit, name, level) {
  path <- fit$path
  map <- fit$problem$map
  scan <- !is.null(fit$beside)
  criterion <- path$criterion %||% if (scan) path$statistic else common_statistic(path)
  values <- sort(unique(map$grid[, name]))
  at <- match(map$grid[, name], values)
  lowest <- as.vector(tapply(replace(criterion, is.na(criterion), Inf), at, min))
  kept <- values[unique(at[in_set(fit, level)])]
  set <- if (is_scalar(map)) confidence_set(fit, level) else data.frame(lower = kept, upper = kept)
  list(
    x = values, y = replace(lowest, is.infinite(lowest), NA), xlab = parameter_label(map, name),
    ylab = if (!is.null(path$criterion)) "two-step criterion" else if (scan) {
      "largest standardized moment"
    } else {
      paste0("criterion (chi-square, ", max(path$df), " df)")
    },
    set = set, estimate = fit$theta[1, name]
  )
}

# Whole-numbered parameters, such as hops, get no ticks between them.
open_grid_plot <- function(fit, values, heights, defaults, ...) {
  whole <- isTRUE(fit$problem$map$whole)
  open_plot(values, heights, c(defaults, xaxt = if (whole) "n" else "s"), ...)
  if (whole) graphics::axis(1, values)
}

plot_criterion <- function(fit, name, level, ..., title = plot_title(fit$problem)) {
  view <- criterion_view(fit, name, level)
  open_grid_plot(fit, view$x, c(0, view$y), c(view[c("xlab", "ylab")], main = title), ...)
  shade_pieces(view$set$lower, view$set$upper, half_step(view$x))
  graphics::lines(view$x, view$y,
    type = if (length(view$x) <= 25) "o" else "l", pch = 20, lwd = 1.5
  )
  graphics::abline(v = view$estimate, lty = 2)
  top_legend(c("estimate", paste(percent(level), "confidence set")),
    lty = c(2, NA), pch = c(NA, 15), pt.cex = 2, col = c("black", set_shade)
  )
}

weight_view <- function(fit, level) {
  breaks <- fit$problem$map$breaks
  table <- tidy(fit, conf.level = level)
  bands <- seq_len(nrow(table))
  cbind(table, from = breaks[bands], to = breaks[bands + 1])
}

plot_weights <- function(fit, level, ..., title = plot_title(fit$problem)) {
  view <- weight_view(fit, level)
  heights <- c(0, view$estimate, view$conf.low, view$conf.high)
  open_plot(c(view$from, view$to), heights, list(
    xlab = distance_label("distance", fit$problem$study$space), ylab = "weight", main = title
  ), ...)
  graphics::rect(view$from, 0, view$to, view$estimate, col = set_shade, border = "white")
  graphics::abline(h = 0, col = "grey40")
  draw_intervals((view$from + view$to) / 2, view$estimate, view$conf.low, view$conf.high)
  top_legend(legend = paste("weight, with its", percent(level), "Wald interval"), pch = 19, lty = 1)
}
