# The confidence region of a joint map, with a panel for each pair of its parameters.

#' @export
parameter_views.spill_parameter_joint <- function(parameter, fit, level) {
  names <- varying_names(parameter)
  if (length(names) < 2) return(lapply(names, criterion_view, fit = fit, level = level))
  lapply(utils::combn(names, 2, simplify = FALSE), region_view, fit = fit, level = level)
}

# Each value stands for half the way to each of its neighbours.
cell_edges <- function(x) {
  values <- sort(unique(x))
  half <- diff(values) / 2
  edges <- c(values[1] - half[1], values + c(half, half[length(half)]))
  cbind(edges[match(x, values)], edges[match(x, values) + 1])
}

region_view <- function(names, fit, level) {
  parameter <- fit$parameter
  values <- parameter$values[, names]
  codes <- as_codes(column_codes(t(values)))
  at <- values[first_of(codes), , drop = FALSE]
  cells <- data.frame(at, cell_edges(at[, 1]), cell_edges(at[, 2]))
  names(cells) <- c("x", "y", "left", "right", "bottom", "top")
  cells$kept <- seq_len(nrow(at)) %in% codes[in_set(fit, level)]
  new_structure("view", variety = "region", list(
    cells = cells, estimate = fit$theta[1, names], level = level,
    xlab = parameter_label(parameter, names[1]), ylab = parameter_label(parameter, names[2]),
    whole = vapply(names, function(name) part_of(parameter, name)$whole, NA)
  ))
}

region_labels <- function(view) {
  c(
    "estimate", if (any(view$cells$kept)) paste(percent(view$level), "confidence region"),
    if (!all(view$cells$kept)) "rejected"
  )
}

#' @export
draw_view.spill_view_region <- function(view, title, ...) {
  cells <- view$cells
  ticks <- as.list(stats::setNames(ifelse(view$whole, "n", "s"), c("xaxt", "yaxt")))
  axes <- c(view[c("xlab", "ylab")], main = title, ticks)
  open_plot(c(cells$left, cells$right), c(cells$bottom, cells$top), axes, ...)
  for (side in which(view$whole)) graphics::axis(side, unique(cells[[side]]))
  kept <- cells[cells$kept, ]
  graphics::rect(
    kept$left, kept$bottom, kept$right, kept$top, col = region_shade, border = region_shade
  )
  graphics::points(cells[!cells$kept, c("x", "y")], pch = 20, cex = 0.3, col = "grey50")
  graphics::points(view$estimate[1], view$estimate[2], pch = 3, lwd = 2)
  shown <- c(TRUE, any(cells$kept), !all(cells$kept))
  top_legend(region_labels(view),
    pch = c(3, 15, 20)[shown], pt.cex = c(1, 2, 0.5)[shown],
    col = c("black", region_shade, "grey50")[shown]
  )
}

region_shade <- "grey75"
