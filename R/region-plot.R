# The confidence region of a joint map, with a panel for each pair of its parameters.

#' @export
parameter_charts.spill_parameter_joint <- function(parameter, fit, level) {
  names <- varying_names(parameter)
  if (length(names) < 2) return(path_charts(fit, names, level))
  lapply(utils::combn(names, 2, simplify = FALSE), region_chart, fit = fit, level = level)
}

# Each value stands for half the way to each of its neighbours.
cell_edges <- function(x) {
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
  x <- cell_edges(at[, 1])
  y <- cell_edges(at[, 2])
  kept <- seq_len(nrow(at)) %in% codes[in_set(fit, level)]
  marks <- list(
    band_mark(x[kept, 1], x[kept, 2], y[kept, 1], y[kept, 2],
      col = "grey75", label = paste(percent(level), "confidence region")
    ),
    point_mark(at[!kept, 1], at[!kept, 2], label = "rejected", pch = 20, cex = 0.3, col = "grey50"),
    point_mark(fit$theta[1, names[1]], fit$theta[1, names[2]], "estimate", TRUE, pch = 3, cex = 1.5)
  )
  ticks <- function(k) if (part_of(parameter, names[k])$whole) unique(at[, k])
  new_chart(marks, parameter_label(parameter, names[1]), parameter_label(parameter, names[2]),
    outcome_title(fit), range(x), range(y), ticks(1), ticks(2)
  )
}
