#' @rdname summary.spill_study
#' @export
plot.spill_study <- function(x, ...) {
  study <- check_study(x, "x")
  if (has_coordinates(study$space)) plot_map(study, ...) else plot_shares(study, ...)
  invisible(x)
}

# Longitudes that straddle the date line are drawn side by side.
unwrap_longitude <- function(lon) {
  choices <- list((lon + 180) %% 360 - 180, lon %% 360)
  choices[[which.min(vapply(choices, function(x) round(diff(range(x)), 6), 0))]]
}

map_view <- function(study) {
  space <- study$space
  at <- space$coordinates
  sphere <- space$kind == "sphere"
  list(
    x = if (sphere) unwrap_longitude(at[, 1]) else at[, 1], y = at[, 2],
    xlab = if (sphere) "longitude (degrees)" else distance_label("x", space),
    ylab = if (sphere) "latitude (degrees)" else distance_label("y", space),
    asp = if (sphere) 1 / max(cospi(mean(at[, 2]) / 180), 0.05) else 1
  )
}

# Each source's treatment or arm's code, as a mean over any periods; NULL before the lottery.
mapped_treatment <- function(study) {
  if (is.null(study$treatment)) return(NULL)
  rows <- rows_by_period(study)
  by_period <- array((study$arms$observed %||% study$treatment)[rows], dim(rows))
  if (n_arms(study) > 1) apply(by_period, 1, max) else rowMeans(by_period)
}

plot_map <- function(study, ...) {
  view <- map_view(study)
  title <- paste0("Assignment", simulated_label(study))
  open_plot(
    view$x, view$y, c(view[c("xlab", "ylab", "asp")], main = title), ...
  )
  dose <- mapped_treatment(study) %||% numeric(length(view$x))
  low <- min(dose)
  fill <- grDevices::grey(1 - (dose - low) / max(diff(range(dose)), 1e-300))
  shape <- function(arm) if (n_arms(study) > 1) 21 + arm %% 5 else 21
  graphics::points(
    view$x, view$y, pch = shape(dose), bg = fill, col = "grey40", cex = 0.7, lwd = 0.6
  )
  if (n_arms(study) > 1 && !is.null(study$treatment)) {
    arms <- 0:n_arms(study)
    top_legend(study$arms$labels, pch = shape(arms), pt.bg = grDevices::grey(1 - arms / max(arms)))
  } else if (!is.null(study$treatment)) {
    labels <- if (is_binary(dose)) c("treated", "untreated") else
      paste(if (is.null(study$panel)) "dose" else "mean treatment", number(c(max(dose), low)))
    top_legend(legend = labels, pch = 21, pt.bg = c("black", "white"))
  }
}

plot_shares <- function(study, ...) {
  design <- study$design
  groups <- design$cluster %||% design$block %||% rep(1L, nrow(study$data))
  mean_by <- function(x) as.vector(rowsum(x, groups)) / tabulate(groups)
  expected <- mean_by(mean_treatment(study))
  observed <- mean_by(any_treatment(study) %||% rep(NA_real_, length(groups)))
  sorted <- order(observed, expected)
  open_plot(seq_along(sorted), c(0, observed, expected), list(
    xlab = paste(if (is.null(design$cluster)) "blocks," else "clusters,", "in order of treatment"),
    ylab = "mean treatment", main = paste0("Assignment", simulated_label(study))
  ), ...)
  graphics::points(expected[sorted], pch = 1, cex = 1.2, col = "grey40")
  graphics::points(observed[sorted], pch = 20)
  top_legend(legend = c("observed", "mean over draws"), pch = c(20, 1))
}
