# Draws charts with ggplot2.

# aes() from column names, without non-standard evaluation.
aes_of <- function(...) do.call(ggplot2::aes, lapply(c(...), as.name))

# Several charts become facets, whose strips hold what differs between them.
ggplot_charts <- function(charts) {
  need_package("ggplot2", "use `autoplot()`")
  words <- lapply(
    c(title = "title", y = "ylab", x = "xlab"), function(name) vapply(charts, `[[`, "", name)
  )
  differ <- lengths(lapply(words, unique)) > 1
  strips <- lapply(
    names(words)[differ], function(name) paste0(if (name == "x") "by ", words[[name]])
  )
  strips <- make.unique(
    if (any(differ)) do.call(paste, c(strips, sep = "\n")) else rep("", length(charts))
  )
  panels <- factor(strips, strips)
  entries <- legend_entries(charts)
  alone <- length(charts) == 1
  geoms <- Map(charts, panels, f = function(chart, panel) {
    corners <- data.frame(x = chart$xlim, y = chart$ylim, panel = panel)
    c(
      ggplot2::geom_blank(aes_of(x = "x", y = "y"), corners),
      lapply(if (alone) chart$marks else lapply(chart$marks, clipped, chart), mark_geom, panel)
    )
  })
  labels <- lapply(words, function(values) if (length(unique(values)) == 1) values[1])
  labels["title"] <- list(shared_title(charts))
  logged <- !is.null(charts[[1]][["log"]])
  y_scale <- if (logged) ggplot2::scale_y_log10 else ggplot2::scale_y_continuous
  ggplot2::ggplot() + unlist(unname(geoms), recursive = FALSE) + do.call(ggplot2::labs, labels) +
    list(
      tick_scale(ggplot2::scale_x_continuous, charts, "x"),
      tick_scale(y_scale, charts, "y"),
      if (alone) chart_coordinates(charts[[1]]) else
        ggplot2::facet_wrap("panel", ncol = panel_columns(length(charts)), scales = "free")
    ) + legend_scales(entries) + ggplot2::theme_classic() + ggplot2::theme(
      legend.position = "top", legend.margin = ggplot2::margin(),
      legend.box.spacing = ggplot2::unit(4, "pt"), strip.background = ggplot2::element_blank(),
      axis.text = ggplot2::element_text(colour = "black"), plot.title.position = "plot",
      plot.margin = ggplot2::margin(4, 10, 4, 4),
      plot.title = ggplot2::element_text(size = 11, face = "bold", hjust = 0.5)
    )
}

# Limits are fixed only if they cut something, so that layers added later can widen them. As the
# `default`, they give way to the user's own without a message.
chart_coordinates <- function(chart) {
  if (!is.na(chart$asp)) return(ggplot2::coord_fixed(chart$asp))
  if (identical(lapply(chart$marks, clipped, chart), chart$marks)) return(NULL)
  ggplot2::coord_cartesian(chart$xlim, chart$ylim, default = TRUE)
}

# A facet cannot have limits of its own, so what lies beyond them is cut here.
clipped <- function(mark, chart) {
  for (name in names(mark$data)) {
    limits <- if (name %in% c("x", "xend", "left", "right")) chart$xlim else chart$ylim
    edges <- grDevices::extendrange(limits, f = 0.04)
    values <- mark$data[[name]]
    beyond <- which(is.finite(values) & (values < edges[1] | values > edges[2]))
    mark$data[[name]][beyond] <- if (!mark$kind %in% c("band", "segment")) NA else
      Inf * sign(values[beyond] - edges[1])
  }
  mark
}

# Lines took `size` before ggplot2 3.4.
line_width <- function(lwd) {
  name <- if ("linewidth" %in% ggplot2::GeomLine$aesthetics()) "linewidth" else "size"
  stats::setNames(list(0.4 * lwd), name)
}

mark_geom <- function(mark, panel) {
  data <- cbind(mark$data, panel = panel, label = mark$label %||% "")
  stroke <- list(colour = mark$col, linetype = line_type(mark$lty))
  width <- line_width(mark$lwd)
  draw <- function(geom, place, style, fixed = list()) {
    keyed <- if (!is.null(mark$label)) stats::setNames(rep("label", length(style)), names(style))
    do.call(
      geom, c(list(aes_of(place, keyed), data, na.rm = TRUE), if (is.null(keyed)) style, fixed)
    )
  }
  xy <- c(x = "x", y = "y")
  switch(mark$kind,
    band = draw(
      ggplot2::geom_rect, c(xmin = "left", xmax = "right", ymin = "bottom", ymax = "top"),
      list(fill = mark$col)
    ),
    line = draw(ggplot2::geom_path, xy, stroke, width),
    point = draw(
      ggplot2::geom_point, xy, list(colour = mark$col, shape = mark$pch),
      list(size = 1.8 * mark$cex)
    ),
    segment = draw(ggplot2::geom_segment, c(xy, xend = "xend", yend = "yend"), stroke, width),
    hline = draw(ggplot2::geom_hline, c(yintercept = "y"), stroke, width),
    vline = draw(ggplot2::geom_vline, c(xintercept = "x"), stroke, c(width, key_glyph = "path"))
  )
}

# Scales with the same labels make one legend.
legend_scales <- function(entries) {
  if (is.null(entries)) return(NULL)
  # Long labels wrap to fit a row of five. Fixing the rows would spoil a legend moved to the side.
  crowded <- sum(nchar(entries$label) + 8) > 100
  width <- if (crowded) 100 / min(nrow(entries), 5) - 6 else 30
  labels <- vapply(strwrap(entries$label, width, simplify = FALSE), paste, "", collapse = "\n")
  scale <- function(make, values, ...) {
    make(
      name = NULL, values = stats::setNames(values, entries$label), limits = entries$label,
      labels = labels, guide = ggplot2::guide_legend(...)
    )
  }
  clear <- function(col) replace(col, is.na(col), "transparent")
  list(
    # Every layer draws in every key, so the thickest line would hide the others.
    scale(ggplot2::scale_colour_manual, clear(entries$col), override.aes = line_width(entries$lwd)),
    scale(ggplot2::scale_fill_manual, clear(entries$fill)),
    scale(ggplot2::scale_linetype_manual, entries$lty),
    scale(ggplot2::scale_shape_manual, replace(entries$pch, is.na(entries$pch), 32))
  )
}

# One scale serves all facets, so it tells them apart by their limits.
tick_scale <- function(make, charts, axis) {
  ticks <- lapply(charts, `[[`, paste0(axis, "ticks"))
  if (all(lengths(ticks) == 0)) return(NULL)
  limits <- vapply(
    charts, function(chart) grDevices::extendrange(chart[[paste0(axis, "lim")]]), numeric(2)
  )
  make(
    guide = ggplot2::guide_axis(check.overlap = TRUE),
    breaks = function(range) {
      unname(ticks[[which.min(colSums(abs(limits - range)))]] %||% pretty(range))
    },
    labels = function(at) {
      own <- Find(function(x) length(x) == length(at) && all(x == at, na.rm = TRUE), ticks)
      names(own) %||% number(at)
    }
  )
}

#' Plots with ggplot2
#'
#' With ggplot2 installed, `autoplot()` gives the figure that `plot()` draws as a ggplot, to restyle
#' or to add to. Several panels become facets. Where one panel closes in on a confidence set, add
#' `ggplot2::coord_cartesian()` to see the whole grid.
#'
#' @param object A study, or any result that has a `plot()` method.
#' @param level The confidence level.
#' @inheritParams spill_estimates
#' @param ... Not used: anything here earns a warning. Restyle the result with ggplot2's functions.
#' @return A ggplot.
#' @seealso [spill_fit] and [spill_estimates] for `plot()`.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' ggplot2::autoplot(fit)
#' @name autoplot
NULL

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_exhibit <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(object, level))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_results <- autoplot.spill_exhibit

#' @exportS3Method ggplot2::autoplot
autoplot.spillover <- autoplot.spill_exhibit

#' @exportS3Method ggplot2::autoplot
autoplot.spill_check <- autoplot.spill_exhibit

#' @exportS3Method ggplot2::autoplot
autoplot.spill_comparison <- autoplot.spill_exhibit

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_fit <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_fit(object, "object"), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_estimates <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(read_as(check_estimates(object, "object"), uncertainty), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_path <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_path(object, "object"), level, uncertainty = uncertainty))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_split <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_split(object, "object"), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_study <- function(object, ...) {
  warn_unused("autoplot", ...)
  ggplot_charts(charts_of(check_study(object, "object")))
}

#' @rdname spill_plan
#' @exportS3Method ggplot2::autoplot
autoplot.spill_plan <- function(object, design = NULL, ...) {
  warn_settled_level("autoplot", object$level, "`spill_plan()`", ...)
  ggplot_charts(charts_of(check_plan(object, "object"), design = design))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_sieve <- function(object, ...) {
  warn_unused("autoplot", ...)
  ggplot_charts(charts_of(object))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_support <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_support()`", ...)
  ggplot_charts(charts_of(check_support(object, "object")))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_power <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_power()`", ...)
  ggplot_charts(charts_of(object))
}
