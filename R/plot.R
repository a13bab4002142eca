# What all plots share. They use grey, line type and symbol, so that they read without colour.

set_shade <- "grey85"

# Opens an empty plot. The user's arguments win over the defaults.
open_plot <- function(x, y, defaults, ...) {
  limits <- function(values) if (any(is.finite(values))) range(values, finite = TRUE) else c(0, 1)
  defaults <- utils::modifyList(
    list(x = limits(x), y = limits(y), type = "n", las = 1, bty = "l", cex.main = 1), defaults
  )
  do.call(graphics::plot, utils::modifyList(defaults, list(...)))
}

# Leaves room above the data for a legend.
with_headroom <- function(y, share = 0.15) {
  y <- y[is.finite(y)]
  if (length(y) == 0) c(0, 1) else range(y) + c(0, share * diff(range(y)))
}

top_legend <- function(...) {
  graphics::legend("top", ..., horiz = TRUE, bty = "n", cex = 0.8, text.width = NA)
}

# Each piece is widened by `half`, so that a single value shows.
shade_pieces <- function(lower, upper, half) {
  area <- graphics::par("usr")
  if (length(lower) > 0) {
    top <- area[4] - 0.11 * (area[4] - area[3])
    graphics::rect(lower - half, area[3], upper + half, top, col = set_shade, border = NA)
  }
  graphics::box(bty = "l")
}

mark_estimate <- function(at) {
  area <- graphics::par("usr")
  graphics::segments(at, area[3], at, area[4] - 0.11 * (area[4] - area[3]), lty = 2)
}

half_step <- function(values) if (length(values) > 1) min(diff(sort(values))) / 2 else 0

draw_intervals <- function(x, estimate, lower, upper, pch = 19, lty = 1, ...) {
  graphics::segments(x, lower, x, upper, lty = lty)
  graphics::points(x, estimate, pch = pch, ...)
}

with_panels <- function(n, code, columns = if (n > 3) 2 else 1) {
  if (n == 1) return(code)
  before <- graphics::par(c("mfrow", "mar", "mgp", "cex", "mex"))
  on.exit(graphics::par(before))
  graphics::par(mfrow = c(ceiling(n / columns), columns))
  graphics::par(mar = c(3.6, 4.4, 2, 1), mgp = c(2.5, 0.6, 0), cex = 0.8)
  code
}

axis_label <- function(name, unit) if (is.null(unit)) name else paste0(name, " (", unit, ")")

distance_label <- function(name, space) axis_label(name, space$unit %||% "units of the space")

parameter_label <- function(map, name = colnames(map$grid)[1]) {
  if (name == "radius") distance_label(name, map) else axis_label(name, map$unit)
}

plot_title <- function(problem, text = problem$frame$outcome) {
  paste0(text, simulated_label(problem$study))
}
