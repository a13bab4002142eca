# Figures, described once and drawn by base graphics or by ggplot2. A figure is a list of charts,
# one for each panel. They use grey, line type and symbol, so that they read without colour.

shade <- "grey85"

# A result's figure.
charts_of <- function(x, level, ...) UseMethod("charts_of")

half_step <- function(values) if (length(values) > 1) min(diff(sort(values))) / 2 else 0

# One thing that is drawn. Marks with the same `label` make one entry of the legend. The user's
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
estimate_marks <- function(x, estimate, low, high, label, pch = 19, lty = 1, main = TRUE) {
  list(
    interval_mark(x, low, high, label = label, main = main, lty = lty),
    point_mark(x, estimate, label = label, main = main, pch = pch)
  )
}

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
