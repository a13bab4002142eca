# What all plots share. They use grey, line type and symbol, so that they read without colour.

set_shade <- "grey85"

# Opens an empty plot. The user's arguments win over the defaults.
open_plot <- function(x, y, defaults, ...) {
  limits <- function(values) if (any(is.finite(values))) range(values, finite = TRUE) else c(0, 1)
  defaults <- utils::modifyList(
    list(x = limits(x), y = limits(y), type = "n", bty = "l", cex.main = 1), defaults
  )
  settings <- utils::modifyList(defaults, list(...))
  do.call(graphics::plot, settings[names(settings) != "main"])
  graphics::title(settings$main, line = 1.7, cex.main = settings$cex.main)
}

# In the margin between the plot and its title, where it cannot hide any data.
top_legend <- function(legend, ...) {
  graphics::legend(graphics::grconvertX(0.5, "npc"), graphics::grconvertY(1, "npc"),
    legend = legend, ..., xjust = 0.5, yjust = 0.1, horiz = TRUE, bty = "n", cex = 0.8, xpd = NA,
    text.width = graphics::strwidth(paste0(legend, "mm"), cex = 0.8), x.intersp = 0.5
  )
}

# Each piece is widened by `half`, so that a single value shows.
shade_pieces <- function(lower, upper, half) {
  ends <- graphics::grconvertY(0:1, "npc")
  if (length(lower) > 0) {
    graphics::rect(lower - half, ends[1], upper + half, ends[2], col = set_shade, border = NA)
  }
  graphics::box(bty = "l")
}

half_step <- function(values) if (length(values) > 1) min(diff(sort(values))) / 2 else 0

draw_intervals <- function(x, estimate, lower, upper, pch = 19, lty = 1, ...) {
  graphics::segments(x, lower, x, upper, lty = lty)
  graphics::points(x, estimate, pch = pch, ...)
}

with_panels <- function(n, code, columns = if (n > 3) round(sqrt(n)) else 1) {
  if (n == 1) return(code)
  before <- graphics::par(c("mfrow", "mar", "mgp", "cex", "mex"))
  on.exit(graphics::par(before))
  graphics::par(mfrow = c(ceiling(n / columns), columns))
  graphics::par(mar = c(3, 3.2, 3.2, 1), mgp = c(1.8, 0.6, 0), cex = if (n > 9) 0.5 else 0.75)
  code
}
