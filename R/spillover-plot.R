# The figure of a result of spillover().

#' @rdname spillover_methods
#' @export
plot.spillover <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_overview(x), level), ...)
  invisible(x)
}

#' @export
charts_of.spillover <- function(x, level, ...) {
  by_group <- !is.null(x$by) && all(lengths(lapply(x$columns, `[[`, "arrivals")) == 0)
  charts <- if (by_group) group_spillover_charts(x, level) else column_charts(x, level)
  if (in_ratios(x)) lapply(charts, on_log_axis) else charts
}

column_charts <- function(x, level) {
  unname(Map(x$columns, column_heads(x), f = function(column, head) {
    fit <- column$fit
    title <- if (nzchar(head)) outcome_title(fit, head) else reach_title(fit)
    draw <- if (is.null(column$arrivals)) effects_chart else spillover_chart
    draw(column, level, title)
  }))
}

spillover_chart <- function(column, level, title) {
  fit <- column$fit
  space <- searched_map(fit$hypothesis)$details[["network"]] %||% fit_study(fit)$space
  rows <- distance_rows(column, level)
  in_hops <- space$kind == "network"
  # Hops are whole, and between two radii the band is drawn as a straight line.
  distance <- if (in_hops) rows$distance else seq(0, max(rows$distance), length.out = 301)
  null <- +is_ratio(column$table)
  along <- function(y) {
    if (in_hops) return(y)
    y <- stats::approx(c(0, rows$distance), c(null, replace(y, is.na(y), null)), distance)$y
    replace(y, is.nan(y), Inf)
  }
  half <- if (in_hops) 0.15 else distance[2] * 0.55
  marks <- list(
    band_mark(distance - half, distance + half, along(rows$conf.low), along(rows$conf.high),
      label = paste(percent(level), "confidence band")
    ),
    zero_mark()
  )
  if (shows_spillovers(fit, level)) {
    reach <- reach_rows(column, level)$estimate
    estimate <- along(rows$estimate)
    marks <- c(marks, list(
      line_mark(distance, estimate, "estimate", TRUE, lwd = 1.5),
      point_mark(
        reach, estimate[pmax(findInterval(reach, distance), 1)], "half and 90% have arrived"
      )
    ))
  }
  new_chart(
    marks, distance_label("distance", space),
    paste0("cumulative spillover on ", fit$frame$outcome, if (null == 1) " (ratio)"), title,
    xticks = if (in_hops) distance
  )
}

# Without distances, the effects with their intervals.
effects_chart <- function(column, level, title) {
  rows <- column_rows(column, level, tests = FALSE)
  ylab <- paste(effect_words(column$table), column$fit$frame$outcome)
  intervals_chart(rows, rows$term, ylab, title, level)
}

# With `by` they are the groups' spillovers, side by side for each outcome and arm.
group_spillover_charts <- function(x, level) {
  panels <- column_heads(replace(x, "by", list(NULL)))
  lapply(unique(panels), function(panel) {
    columns <- x$columns[panels == panel]
    rows <- do.call(rbind, lapply(columns, function(column) {
      rows <- column_rows(column, level, tests = FALSE)
      rows[match("spillover", rows$term), ]
    }))
    fit <- columns[[1]]$fit
    intervals_chart(
      rows, vapply(columns, `[[`, "", "group"),
      paste0("spillover on ", fit$frame$outcome, if (in_ratios(x)) " (ratio)"),
      if (nzchar(panel)) outcome_title(fit, panel) else reach_title(fit), level
    )
  })
}

intervals_chart <- function(rows, names, ylab, title, level) {
  at <- seq_len(nrow(rows))
  label <- paste("estimate, with its", percent(level), "interval")
  new_chart(
    c(list(zero_mark()), estimate_marks(at, rows$estimate, rows$conf.low, rows$conf.high, label)),
    "", ylab, title,
    xlim = range(at) + c(-0.5, 0.5), xticks = stats::setNames(at, names)
  )
}
