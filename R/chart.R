# Figures, described once and drawn by base graphics or by ggplot2. A figure is a list of charts,
# one for each panel. They use grey, line type and symbol, so that they read without colour.

shade <- "grey85"

# A result's figure.
charts_of <- function(x, level, ...) {
  if (!missing(level)) check_level(level)
  UseMethod("charts_of")
}

half_step <- function(values) if (length(values) > 1) min(diff(sort(values))) / 2 else 0

# A mark is one thing drawn. Marks with the same `label` make one entry of the legend. The user's
# `col`, `lty`, `lwd`, `pch` and `cex` go to those that are `main`.
#   kind     its data
#   band     left, right, bottom, top; infinite for the chart's edge
#   line     x, y
#   point    x, y
#   segment  x, y, xend, yend
#   hline    y
#   vline    x
new_mark <- function(kind, data, label = NULL, main = FALSE, col = "black", lty = 1, lwd = 1,
                     pch = 19, cex = 1) {
  if (any(lengths(data) == 0)) return(NULL)
  new_structure("mark", list(
    kind = kind, data = as.data.frame(lapply(data, as.double)), label = label, main = main,
    col = col, lty = lty, lwd = lwd, pch = pch, cex = cex
  ))
}

band_mark <- function(left, right, bottom = -Inf, top = Inf, col = shade, ...) {
  new_mark("band", list(left = left, right = right, bottom = bottom, top = top), col = col, ...)
}

line_mark <- function(x, y, ...) new_mark("line", list(x = x, y = y), ...)

point_mark <- function(x, y, ...) new_mark("point", list(x = x, y = y), ...)

interval_mark <- function(x, low, high, ...) {
  new_mark("segment", list(x = x, y = low, xend = x, yend = high), ...)
}

hline_mark <- function(y, ...) new_mark("hline", list(y = y), ...)

vline_mark <- function(x, ...) new_mark("vline", list(x = x), ...)

zero_mark <- function() hline_mark(0, col = "grey55")

# Estimates with their intervals, as two marks.
estimate_marks <- function(x, estimate, low, high, label, pch = 19, lty = 1, main = TRUE,
                           lwd = 1.5, cex = 1) {
  list(
    interval_mark(x, low, high, label = label, main = main, lty = lty, lwd = lwd),
    point_mark(x, estimate, label = label, main = main, pch = pch, cex = cex)
  )
}

# A chart is one panel of a figure.
#   marks            in the order that they are drawn
#   xlab, ylab       and its `title`
#   xlim, ylim       by default, the range of the marks
#   xticks, yticks   where the ticks are, named by their labels if those differ; or NULL
#   asp              the length of a unit of y over that of x, or NA
new_chart <- function(marks, xlab, ylab, title, xlim = NULL, ylim = NULL, xticks = NULL,
                      yticks = NULL, asp = NA) {
  marks <- Filter(Negate(is.null), marks)
  extent <- function(columns) {
    values <- unlist(lapply(marks, function(mark) mark$data[intersect(columns, names(mark$data))]))
    if (any(is.finite(values))) range(values, finite = TRUE) else c(0, 1)
  }
  labelled <- function(ticks) {
    if (is.null(names(ticks)) && !is.null(ticks)) stats::setNames(ticks, number(ticks)) else ticks
  }
  new_structure("chart", list(
    marks = marks, xlab = xlab, ylab = ylab, title = title,
    xlim = xlim %||% extent(c("x", "xend", "left", "right")),
    ylim = ylim %||% extent(c("y", "yend", "bottom", "top")), xticks = labelled(xticks),
    yticks = labelled(yticks), asp = asp
  ))
}

# A chart of ratios: its y axis is logarithmic, and its line of no effect is at 1. A limit of 0 or
# Inf runs to the edge.
on_log_axis <- function(chart) {
  heights <- c("y", "yend", "bottom", "top")
  values <- unlist(lapply(chart$marks, function(mark) mark$data[names(mark$data) %in% heights]))
  main <- unlist(lapply(chart$marks, function(mark) if (mark$kind == "point") mark$data$y))
  # A band that falls to 0 would flatten the rest.
  logs <- log10(values[which(values > 0 & values < Inf)])
  ends <- range(pmin(pmax(logs, -2), 2), log10(c(main, 1)), finite = TRUE)
  ends <- ends + c(-0.05, 0.05) * max(diff(ends), 0.1)
  edge <- 10^grDevices::extendrange(ends, f = 0.04)[1]
  chart$marks <- lapply(chart$marks, function(mark) {
    if (identical(mark, zero_mark())) mark$data$y <- 1
    own <- names(mark$data) %in% heights
    mark$data[own] <- lapply(mark$data[own], pmax, edge)
    mark
  })
  ticks <- grDevices::axisTicks(ends, log = TRUE)
  replace(chart, c("ylim", "yticks", "log"), list(10^ends, stats::setNames(ticks, ticks), "y"))
}

# A row for each label: the `lty`, `lwd`, `pch` and `col` of its line and point, and its `fill`.
legend_entries <- function(charts) {
  marks <- unlist(lapply(unname(charts), `[[`, "marks"), recursive = FALSE)
  marks <- Filter(function(mark) !is.null(mark$label), marks)
  labels <- vapply(marks, `[[`, "", "label")
  rows <- lapply(split(marks, as_codes(labels)), function(own) {
    of_kind <- function(kinds) Find(function(mark) mark$kind %in% kinds, own)
    line <- of_kind(c("line", "segment", "hline", "vline"))
    point <- of_kind("point")
    data.frame(
      label = own[[1]]$label, lty = line_type(line$lty[1] %||% 0), lwd = line$lwd[1] %||% 1,
      pch = point$pch[1] %||% NA, col = as_colour((point %||% line)$col[1] %||% NA),
      fill = as_colour(of_kind("band")$col[1] %||% NA)
    )
  })
  do.call(rbind, rows)
}

line_type <- function(lty) {
  types <- c("blank", "solid", "dashed", "dotted", "dotdash", "longdash", "twodash")
  if (is.numeric(lty)) types[ifelse(lty == 0, 1, (lty - 1) %% 6 + 2)] else lty
}

as_colour <- function(col) {
  if (is.na(col)) NA_character_ else grDevices::rgb(t(grDevices::col2rgb(col)), maxColorValue = 255)
}

style_names <- c("col", "lty", "lwd", "pch", "cex")

# The charts with the user's `style` on their main marks.
restyled <- function(charts, style) {
  style <- style[intersect(names(style), style_names)]
  lapply(charts, function(chart) {
    chart$marks <- lapply(
      chart$marks, function(mark) if (mark$main) replace(mark, names(style), style) else mark
    )
    chart
  })
}

# The title that all the charts share, or NULL. A long one takes two lines.
shared_title <- function(charts) {
  titles <- unique(vapply(charts, `[[`, "", "title"))
  if (length(titles) > 1) return(NULL)
  spaces <- gregexpr(" ", titles, fixed = TRUE)[[1]]
  if (nchar(titles) > 70 && spaces[1] > 0) {
    middle <- spaces[which.min(abs(spaces - nchar(titles) / 2))]
    substr(titles, middle, middle) <- "\n"
  }
  titles
}

# Panels sit side by side, which suits a page that is wider than it is tall.
panel_columns <- function(n) if (n <= 3) n else ceiling(sqrt(n))

# Base graphics ------------------------------------------------------------------------------------

# `...` are the user's graphical arguments.
draw_charts <- function(charts, ...) {
  settings <- with_context(list(...), "argument", "Cannot read a graphical argument")
  charts <- restyled(charts, settings)
  entries <- with_context(legend_entries(charts), "argument", "Cannot use `col`, `lty` or `pch`")
  title <- settings[["main"]] %||% shared_title(charts)
  size <- settings[["cex.main"]] %||% 1
  settings <- settings[!names(settings) %in% c(style_names, "main")]
  if (length(charts) == 1) return(draw_alone(charts[[1]], settings, entries, title, size))
  before <- graphics::par(c("mfrow", "mar", "oma", "mgp", "cex", "mex", "tcl"))
  on.exit(graphics::par(before))
  columns <- panel_columns(length(charts))
  own_titles <- is.null(shared_title(charts))
  graphics::par(mfrow = c(ceiling(length(charts) / columns), columns))
  graphics::par(c(close_axes, cex = if (length(charts) > 6) 0.55 else 0.75))
  left <- max(vapply(charts, left_margin, 0, settings))
  graphics::par(mar = c(3.2, left, 0.6 + own_titles, 0.8))
  width <- graphics::par("din")[1]
  key <- legend_layout(entries, 1, 0.95 * width)
  graphics::par(oma = c(0, 0, 0.9 + key$rows + 1.4 * n_lines(title), 0))
  for (chart in charts) {
    draw_chart(chart, settings)
    if (own_titles) graphics::title(
      chart$title, line = 0.5, cex.main = fitting_size(chart$title, 1, centred_room())
    )
  }
  draw_legend(entries, "nic", key$size, key$rows)
  size <- fitting_size(title, 1.3 * size, width)
  graphics::title(title, line = 0.7 + key$rows, outer = TRUE, cex.main = size)
}

close_axes <- list(mgp = c(1.9, 0.5, 0), tcl = -0.3)

default_layout <- list(mar = c(5.1, 4.1, 4.1, 2.1), mgp = c(3, 1, 0), tcl = -0.5)

# One chart takes its place in the user's layout. Margins that the user has set stand, unless the
# ticks need more. R's defaults give way to margins that fit.
draw_alone <- function(chart, settings, entries, title, size) {
  before <- graphics::par(names(default_layout))
  on.exit(graphics::par(before))
  unset <- mapply(function(now, default) isTRUE(all.equal(now, default)), before, default_layout)
  graphics::par(close_axes[unset[names(close_axes)]])
  margins <- before$mar
  if (unset[["mar"]]) {
    below <- graphics::par("mgp")[1] + 1.3 + !is.null(settings[["sub"]])
    margins <- c(below, 0, 0, 1)
  }
  margins[2] <- max(margins[2], left_margin(chart, settings))
  graphics::par(mar = margins)
  key <- legend_layout(entries, 0.8, centred_room())
  line <- 0.6 + 0.9 * key$rows
  if (unset[["mar"]]) graphics::par(mar = replace(margins, 3, line + n_lines(title) + 0.3))
  draw_chart(chart, settings)
  draw_legend(entries, "npc", key$size, key$rows)
  size <- fitting_size(title, if (n_lines(title) > 1) 0.85 * size else size, centred_room())
  graphics::title(title, line = line, cex.main = size)
  # Whatever the user adds would otherwise be cut at the restored margins.
  edges <- c(graphics::grconvertX(0:1, "npc"), graphics::grconvertY(0:1, "npc"))
  if (isFALSE(graphics::par("xpd"))) on.exit(do.call(graphics::clip, as.list(edges)), add = TRUE)
}

# The line of the left margin where the ticks' labels end.
ticks_end <- function(chart, settings) {
  span <- grDevices::extendrange(settings[["ylim"]] %||% chart$ylim, f = 0.04)
  labels <- names(chart$yticks) %||% format(grDevices::axisTicks(span, FALSE), trim = TRUE)
  inches <- graphics::strwidth(labels, "inches", cex = settings[["cex.axis"]] %||% 0.85)
  line <- graphics::par("cin")[2] * graphics::par("cex") * graphics::par("mex")
  graphics::par("mgp")[2] + max(inches) / line
}

left_margin <- function(chart, settings) {
  ticks_end(chart, settings) + 0.7 + n_lines(settings[["ylab"]] %||% chart$ylab)
}

n_lines <- function(text) {
  if (is.character(text)) length(unlist(strsplit(text, "\n", fixed = TRUE))) else length(text) > 0
}

# The width, in inches, available to text that is centred over the plot.
centred_room <- function() {
  graphics::par("pin")[1] + 2 * min(graphics::par("mai")[c(2, 4)])
}

# Text shrinks before it is cut off.
fitting_size <- function(text, size, inches) {
  if (!is.character(text)) return(size)
  min(size, 0.95 * inches / max(graphics::strwidth(text, "inches", font = 2), tiny))
}

draw_chart <- function(chart, settings) {
  defaults <- c(chart[c("xlab", "ylab", "asp")], list(
    x = chart$xlim, y = chart$ylim, type = "n", bty = "l", cex.axis = 0.85, las = 1,
    log = chart[["log"]] %||% "",
    xaxt = if (is.null(chart$xticks)) "s" else "n", yaxt = if (is.null(chart$yticks)) "s" else "n",
    cex.lab = min(
      fitting_size(settings[["xlab"]] %||% chart$xlab, 1, 1.1 * centred_room()),
      fitting_size(settings[["ylab"]] %||% chart$ylab, 1, 1.3 * graphics::par("pin")[2])
    )
  ))
  arguments <- utils::modifyList(defaults, settings[names(settings) != "type"])
  do.call(graphics::plot, replace(arguments, "ylab", ""))
  # The label stands clear of the ticks, however long they are.
  if (arguments[["ann"]] %||% graphics::par("ann")) {
    label <- arguments[names(arguments) %in% c("ylab", "cex.lab", "col.lab", "font.lab", "family")]
    do.call(graphics::title, c(label, line = ticks_end(chart, settings) + 0.5), quote = TRUE)
  }
  for (side in 1:2) {
    ticks <- chart[[c("xticks", "yticks")[side]]]
    if (!is.null(ticks) && !identical(settings[[c("xaxt", "yaxt")[side]]], "n")) {
      graphics::axis(
        side, ticks, names(ticks), las = 1, cex.axis = settings[["cex.axis"]] %||% 0.85,
        padj = if (side == 1) 0.5 * grepl("\n", names(ticks)) else NA
      )
    }
  }
  for (mark in chart$marks) draw_mark(mark)
  graphics::box(bty = settings[["bty"]] %||% "l")
}

draw_mark <- function(mark) {
  at <- mark$data
  stroke <- function(draw, ...) draw(..., col = mark$col, lty = mark$lty, lwd = mark$lwd)
  inside <- function(x, edges) pmin(pmax(x, min(edges)), max(edges))
  across <- graphics::grconvertX(0:1, "npc")
  up <- graphics::grconvertY(0:1, "npc")
  switch(mark$kind,
    band = graphics::rect(
      inside(at$left, across), inside(at$bottom, up), inside(at$right, across), inside(at$top, up),
      col = mark$col, border = mark$col
    ),
    line = stroke(graphics::lines, at$x, at$y),
    point = graphics::points(at$x, at$y, col = mark$col, pch = mark$pch, cex = mark$cex),
    segment = stroke(graphics::segments, at$x, inside(at$y, up), at$xend, inside(at$yend, up)),
    hline = stroke(graphics::abline, h = at$y),
    vline = stroke(graphics::abline, v = at$x)
  )
}

# The `rows` of a legend, and the `size` of text at which it fits in these `inches`.
legend_layout <- function(entries, size, inches) {
  if (is.null(entries)) return(list(rows = 0))
  widths <- graphics::strwidth(paste0(entries$label, "mmmm"), "inches", cex = size)
  rows <- if (0.9 * sum(widths) > inches) 2 else 1
  width <- sum(tapply(widths, ceiling(seq_along(widths) / rows), max))
  list(rows = rows, size = size * min(1, inches / width))
}

# The legend goes above the `region`, where it cannot hide any data.
draw_legend <- function(entries, region, size, rows) {
  if (rows == 0) return()
  filled <- !is.na(entries$fill)
  columns <- ceiling(nrow(entries) / rows)
  text <- graphics::strwidth(paste0(entries$label, "m"), cex = size)
  graphics::legend(graphics::grconvertX(0.5, region), graphics::grconvertY(1, region),
    legend = entries$label, lty = entries$lty, lwd = entries$lwd,
    pch = ifelse(filled, 15, entries$pch),
    col = ifelse(filled, entries$fill, entries$col), pt.cex = ifelse(filled, 2, 1), pt.lwd = 1,
    ncol = columns, text.width = as.vector(tapply(text, ceiling(seq_along(text) / rows), max)),
    xjust = 0.5, yjust = if (rows == 1) 0.1 else 0.03, bty = "n", cex = size, xpd = NA,
    x.intersp = 0.5, seg.len = 1.6
  )
}
