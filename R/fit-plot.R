# The figures of a fit, for each kind of parameter.

#' @rdname spill_fit
#' @export
plot.spill_fit <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_fit(x, "x"), level), ...)
  invisible(x)
}

#' @export
charts_of.spill_fit <- function(x, level, ...) parameter_charts(x$parameter, x, level)

#' @export
charts_of.spill_comparison <- function(x, level, ...) {
  fits <- lapply(x, check_fit)
  unlist(unname(Map(fits, names(fits), f = function(fit, name) {
    lapply(charts_of(fit, level), replace, "title", outcome_title(fit, name))
  })), recursive = FALSE)
}

parameter_charts <- function(parameter, fit, level) UseMethod("parameter_charts")

# A fixed mapping has no path, so its figure is the test of no spillovers.
#' @export
parameter_charts.spill_parameter_fixed <- function(parameter, fit, level) {
  check_fit_level(fit, level)
  result <- spillover_test(fit)
  title <- paste("Test of no spillovers in", outcome_title(fit))
  chart <- function(marks, xlab, ...) {
    marks <- c(marks, list(zero_mark()))
    list(new_chart(marks, xlab, "density under the null", title, ...))
  }
  if (is.na(result$p.value)) return(chart(NULL, "no test of this exposure", ylim = 0:1))
  observed <- vline_mark(result$statistic, label = "observed", main = TRUE, lwd = 2)
  chart(
    c(null_marks(fit, level), list(observed)),
    paste0(
      "test statistic, ", statistic_name(fit, "spillovers"), " (",
      p_equals(result$p.value, spillover_floor(fit)), ")"
    )
  )
}

# The statistic's distribution under no spillovers, and its cut-off.
null_marks <- function(fit, level) {
  cut_off <- function(x) vline_mark(x, paste(percent(1 - level), "critical value"), lty = 3)
  statistics <- fit$answers$spillovers[["by_assignment"]] %||% quadratic_by_assignment(fit)
  if (is.null(statistics)) {
    df <- spillover_test(fit)$df
    x <- seq(0, stats::qchisq(0.999, df), length.out = 101)[-1]
    return(list(
      line_mark(x, stats::dchisq(x, df), label = "chi-square"), cut_off(stats::qchisq(level, df))
    ))
  }
  drawn <- fit_study(fit)$assignments
  chance <- prop.table(assignment_weights(drawn))
  # An observed value far out would leave the rest in one bar.
  edges <- pretty(c(0, statistics[-1]), min(30, 2 * sqrt(drawn$count)))
  bar <- findInterval(statistics, edges, rightmost.closed = TRUE)
  heights <- tapply(chance, factor(bar, seq_along(edges[-1])), sum, default = 0) / diff(edges)
  sorted <- order(statistics)
  list(
    band_mark(edges[-length(edges)], edges[-1], 0, heights, "grey75", "randomization distribution"),
    # A joint mapping's p-value is Bonferroni's, which no one cut-off shows.
    if (!is_joint(fit$hypothesis) || !inherits(fit, "spill_reach")) {
      cut_off(statistics[sorted][which(cumsum(chance[sorted]) >= level - short_rounding)[1]])
    }
  )
}

# The criterion of no spillovers under each assignment, which the C core ranks but does not return.
# NULL if the test is not by randomization, or its scores would take much memory.
quadratic_by_assignment <- function(fit) {
  test <- fit_test(fit, "spillovers")
  count <- fit_study(fit)$assignments$count
  n_scores <- as.double(count) * fit$n_clusters * n_moments(test$dictionary)
  ranked <- by_randomization(test$covariance) &&
    inherits(test$statistic, "spill_statistic_quadratic")
  if (!ranked || n_scores > 3e7) return(NULL)
  pass <- quietly(moment_pass(fit_engine(fit, "spillovers"), NULL, "observed", "clusters"))
  point <- pass_point(pass, 1)
  spread <- whitened_spread(replace(point, "observed_within", list(0 * point$observed_within)))
  vapply(seq_len(count), FUN.VALUE = 0, function(b) {
    scores <- pass$scores[seq(b, nrow(pass$scores), count), , drop = FALSE] %*% spread$into
    moments <- colSums(scores)
    sum(moments * apply_eigenvalues(spread$total + crossprod(scores), inverse_or_zero) %*% moments)
  })
}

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
    hline_mark(stats::qchisq(level, curve$df), label = "chi-square critical value", lty = 3)
  }
  path_chart(fit, name, level, curve$y, min, threshold, curve$label)
}

p_value_chart <- function(name, fit, level) {
  ranked <- by_randomization(fit_test(fit, "parameter")$covariance)
  path_chart(fit, name, level, sqrt(fit$answers$parameter$path$p.value), max, level_mark(level),
    paste0(if (ranked) "randomization ", p_value_label),
    ylim = 0:1, yticks = p_value_ticks
  )
}

# The axis has a square-root scale, which spreads out the small p-values that decide the set.
p_value_ticks <- sqrt(c("0" = 0, "0.01" = 0.01, "0.05" = 0.05, "0.2" = 0.2, "0.5" = 0.5, "1" = 1))

p_value_label <- "p-value\n(square-root scale)"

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
  axis <- parameter_axis(fit, name, level)
  marks <- list(
    set_mark(fit, name, level), zero_mark(), threshold, line_mark(x, y, main = TRUE, lwd = 1.5),
    if (length(axis$shown) <= 30) point_mark(x, y, main = TRUE, pch = 20),
    if (shows_spillovers(fit, level)) vline_mark(fit$theta[1, name], label = "estimate", lty = 2)
  )
  new_chart(marks, axis$label, ylab, reach_title(fit), axis$limits, xticks = axis$ticks, ...)
}

# The axis of one parameter: its `label`, `limits` and `ticks`, and the grid values `shown`. A set
# that would be a sliver of the grid is shown close up, and the label then gives the whole.
parameter_axis <- function(fit, name, level) {
  parameter <- fit$parameter
  values <- parameter$values[, name]
  grid <- sort(unique(values))
  axis <- list(
    label = parameter_label(parameter, name), ticks = if (parameter$whole) grid, shown = grid
  )
  kept <- values[in_set(fit, level)]
  if (length(kept) == 0) return(axis)
  ends <- range(kept, fit$theta[1, name])
  if (diff(ends) > diff(range(grid)) / 8) return(axis)
  # Enough rejected values stay on each side to show where the set ends.
  beside <- grid[pmin(pmax(findInterval(ends, grid) + c(-3, 3), 1), length(grid))]
  window <- range(beside, grDevices::extendrange(ends, f = 1.5))
  window <- pmin(pmax(window, min(grid)), max(grid))
  if (diff(window) > diff(range(grid)) / 2) return(axis)
  whole <- paste(number(range(grid)), collapse = " to ")
  utils::modifyList(axis, list(
    label = paste0(axis$label, ", searched from ", whole), limits = window,
    shown = grid[grid >= window[1] & grid <= window[2]]
  ))
}

# Each piece is widened by half a step, so that a single value shows.
set_mark <- function(fit, name, level) {
  values <- fit$parameter$values[, name]
  kept <- unique(values[in_set(fit, level)])
  set <- if (is_scalar(fit$parameter)) confidence_set(fit, level) else
    list(lower = kept, upper = kept)
  half <- half_step(unique(values))
  band_mark(set$lower - half, set$upper + half, label = set_label(level))
}

#' @export
parameter_charts.spill_parameter_weights <- function(parameter, fit, level) {
  table <- tidy(fit, conf.level = level)
  edges <- parameter$breaks[seq_len(nrow(table) + 1)]
  marks <- c(list(zero_mark()), estimate_marks(
    edges[-1] - diff(edges) / 2, table$estimate, table$conf.low, table$conf.high,
    paste("weight, with its", percent(level), "interval")
  ))
  list(new_chart(marks, distance_label("distance", fit_study(fit)$space), "weight in the exposure",
    reach_title(fit),
    xlim = range(edges), xticks = edges
  ))
}

# Joint mappings -----------------------------------------------------------------------------------

# The confidence region, with a chart for each pair of parameters.
#' @export
parameter_charts.spill_parameter_joint <- function(parameter, fit, level) {
  names <- varying_names(parameter)
  if (length(names) < 2) return(path_charts(fit, names, level))
  lapply(utils::combn(names, 2, simplify = FALSE), region_chart, fit = fit, level = level)
}

# The interval around each grid value, which ends halfway to its neighbours.
grid_edges <- function(x) {
  values <- sort(unique(x))
  half <- diff(values) / 2
  edges <- c(values[1] - half[1], values + c(half, half[length(half)]))
  cbind(edges[match(x, values)], edges[match(x, values) + 1])
}

region_chart <- function(names, fit, level) {
  parameter <- fit$parameter
  values <- parameter$values[, names]
  codes <- as_codes(column_codes(t(values)))
  at <- values[first_of(codes), , drop = FALSE]
  x <- grid_edges(at[, 1])
  y <- grid_edges(at[, 2])
  kept <- seq_len(nrow(at)) %in% codes[in_set(fit, level)]
  marks <- list(
    band_mark(x[kept, 1], x[kept, 2], y[kept, 1], y[kept, 2],
      col = "grey75", label = paste(percent(level), "confidence region")
    ),
    point_mark(at[!kept, 1], at[!kept, 2], label = "rejected", pch = 20, cex = 0.3, col = "grey50"),
    if (shows_spillovers(fit, level)) {
      best <- fit$theta[1, names]
      point_mark(best[[1]], best[[2]], "estimate", TRUE, pch = 3, cex = 1.5)
    }
  )
  ticks <- function(k) if (part_of(parameter, names[k])$whole) unique(at[, k])
  new_chart(marks, parameter_label(parameter, names[1]), parameter_label(parameter, names[2]),
    reach_title(fit), range(x), range(y), ticks(1), ticks(2)
  )
}

# The reach curve ----------------------------------------------------------------------------------

#' @export
parameter_charts.spill_parameter_shapes <- function(parameter, fit, level) {
  map <- searched_map(fit$hypothesis)
  reduction <- fit_reduction(fit)
  arrivals <- reduction$arrivals
  radii <- c(0, arrivals$radii)
  shows <- shows_spillovers(fit, level) && length(plausible_signs(reduction, level)) == 1
  # Each limit is the least share that the data cannot rule out, or the greatest.
  limits <- apply(cbind(0, arrived_by(arrivals)), 2, function(arrived) {
    if (!shows) return(range(arrived))
    sure <- function(side) function(share) surely_arrived(reduction, arrived, share, side, level)
    c(bisect(sure(-1), 0:1, 0.005), bisect(Negate(sure(1)), 0:1, 0.005))
  })
  marks <- list(band_mark(
    utils::head(radii, -1), radii[-1], utils::head(limits[1, ], -1),
    if (parameter$in_hops) utils::head(limits[2, ], -1) else limits[2, -1],
    label = paste(percent(level), "confidence band")
  ))
  if (shows) {
    curve <- arrival_curve(arrivals, estimated_mixture(reduction))
    reach <- confint(fit, level = level)
    label <- "50% and 90% reach, with intervals"
    marks <- c(marks, list(
      line_mark(curve$distance, curve$arrived, "estimate", TRUE, lwd = 1.5),
      new_mark("segment", list(
        x = reach[, 1], y = reach_quantiles, xend = reach[, 2], yend = reach_quantiles
      ), label),
      point_mark(coef(fit), reach_quantiles, label)
    ))
  }
  list(new_chart(
    marks, distance_label("distance", fit_study(fit)$space), "cumulative share of the spillover",
    reach_title(fit),
    xlim = c(0, map$reach), ylim = 0:1, xticks = if (parameter$in_hops) seq(0, map$reach),
    yticks = c("0" = 0, "25%" = 0.25, "50%" = 0.5, "75%" = 0.75, "90%" = 0.9, "100%" = 1)
  ))
}
