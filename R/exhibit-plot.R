# The figures of the effects by distance and by exposure.

#' @export
charts_of.spill_distance <- function(x, level, ...) {
  table <- tidy(x, conf.level = level)
  middle <- (table$lower + table$upper) / 2
  half <- 0.3 * (table$upper - table$lower)
  known <- !is.na(table$estimate)
  hops <- identical(x$unit, "hops") && all(table$upper - table$lower == 1)
  at <- if (hops) table$upper else middle
  marks <- c(
    list(
      band_mark((at - half)[known], (at + half)[known], table$joint.low[known],
        table$joint.high[known],
        label = paste(percent(level), "for all bands at once")
      ),
      zero_mark()
    ),
    estimate_marks(
      at, table$estimate, table$conf.low, table$conf.high,
      paste("effect, with its", percent(level), "interval")
    ),
    list(
      point_mark(at[!known], rep(0, sum(!known)), label = "no estimate", pch = 4, col = "grey40")
    )
  )
  edges <- union(table$lower, table$upper)
  list(new_chart(marks,
    xlab = if (hops) "hops" else distance_label("distance", x),
    ylab = paste("effect on", x$outcome),
    title = paste0("Effect of ", measure_words(x), " in each band", simulated_label(x)),
    xlim = if (hops) range(at) + c(-0.5, 0.5) else range(edges), xticks = if (hops) at else edges
  ))
}

#' @export
charts_of.spill_response <- function(x, level, ...) {
  cells <- x$cells
  means <- cell_means(x, level)
  level_of <- as_codes(replace(cells$treatment, is.na(cells$treatment), 0))
  labels <- own_words(cells$treatment)[first_of(level_of)]
  labels[is.na(labels)] <- "mean"
  # Cells in one bin would hide each other's intervals.
  nudge <- (level_of - (1 + max(level_of)) / 2) * 0.012 * diff(range(cells$exposure, na.rm = TRUE))
  rejected <- !is_accepted(x$line$p.value, level)
  marks <- lapply(seq_along(labels), function(k) {
    own <- which(level_of == k & cells$n > 0)
    c(
      list(line_mark(cells$exposure[own], if (!is.na(x$line$slope)) x$line$mean[own],
        label = paste0("regression line", if (rejected) " (rejected)"), lty = 2, col = "grey40"
      )),
      estimate_marks((cells$exposure + nudge)[own], means$estimate[own], means$conf.low[own],
        means$conf.high[own],
        labels[k], pch = c(1, 19, 17, 15, 2, 0, 18)[(k - 1) %% 7 + 1]
      )
    )
  })
  list(new_chart(unlist(marks, recursive = FALSE),
    xlab = "exposure, as its mean in each bin", ylab = paste("mean", x$outcome),
    title = paste0(
      x$outcome, " by exposure, with ", percent(level), " intervals", simulated_label(x)
    )
  ))
}

#' @export
charts_of.spill_results <- function(x, level, ...) {
  charts <- Map(x, names(x), f = function(item, name) {
    # Its own title says what a band's effect is of, and its axis names the outcome.
    if (inherits(item, "spill_distance")) return(charts_of(item, level))
    study <- if (inherits(item, "spill_estimates")) fit_study(fit_of(item)) else item
    charts <- if (inherits(item, "spill_estimates")) {
      list(interval_chart(item, names(coef(item)), level))
    } else {
      charts_of(item, level)
    }
    lapply(charts, replace, "title", paste0(name, simulated_label(study)))
  })
  unlist(unname(charts), recursive = FALSE)
}

#' @rdname spill_exhibits
#' @export
plot.spill_exhibit <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_exhibit(x), level), ...)
  invisible(x)
}

#' @rdname spill_results
#' @export
plot.spill_results <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(x, level), ...)
  invisible(x)
}
