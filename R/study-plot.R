#' @rdname summary.spill_study
#' @export
plot.spill_study <- function(x, ...) {
  draw_charts(charts_of(check_study(x, "x")), ...)
  invisible(x)
}

#' @export
charts_of.spill_study <- function(x, level, ...) {
  title <- paste0("Assignment", simulated_label(x))
  list(if (has_coordinates(x$space)) map_chart(x, title) else shares_chart(x, title))
}

# Longitudes that straddle the date line are drawn side by side.
unwrap_longitude <- function(lon) {
  choices <- list((lon + 180) %% 360 - 180, lon %% 360)
  choices[[which.min(vapply(choices, function(x) round(diff(range(x)), 6), 0))]]
}

# Each source's treatment or arm's code, as a mean over any periods; NULL before the lottery.
mapped_treatment <- function(study) {
  if (is.null(study$treatment)) return(NULL)
  rows <- rows_by_period(study)
  by_period <- array((study$arms$observed %||% study$treatment)[rows], dim(rows))
  if (n_arms(study) > 1) apply(by_period, 1, max) else rowMeans(by_period)
}

# The sources in a few groups, least treated first, as a factor.
treatment_groups <- function(study) {
  dose <- mapped_treatment(study)
  if (is.null(dose)) return(factor(rep("source", n_sources(study))))
  if (n_arms(study) > 1) return(factor(dose, 0:n_arms(study), study$arms$labels))
  if (is_binary(dose)) return(factor(dose, 0:1, c("untreated", "treated")))
  groups <- if (length(unique(dose)) <= 4) dose else
    findInterval(dose, stats::quantile(dose, 1:3 / 4), left.open = TRUE)
  ends <- tapply(dose, groups, function(x) paste(unique(number(range(x))), collapse = " to "))
  labels <- paste(if (is.null(study$panel)) "dose" else "mean", ends)
  factor(groups, sort(unique(groups)), labels)
}

map_chart <- function(study, title) {
  space <- study$space
  at <- space$coordinates
  sphere <- space$kind == "sphere"
  x <- if (sphere) unwrap_longitude(at[, 1]) else at[, 1]
  groups <- treatment_groups(study)
  last <- nlevels(groups)
  marks <- Map(split(seq_along(x), groups), seq_len(last), f = function(rows, k) {
    point_mark(x[rows], at[rows, 2], levels(groups)[k], k == last,
      pch = if (k == 1) 1 else c(16, 17, 15, 18, 3, 4)[(k - 2) %% 6 + 1], cex = 0.6,
      col = if (k == 1) "grey45" else grDevices::grey(0.65 * (last - k) / max(last - 2, 1))
    )
  })
  new_chart(unname(marks),
    if (sphere) "longitude (degrees)" else distance_label("x", space),
    if (sphere) "latitude (degrees)" else distance_label("y", space), title,
    asp = if (sphere) 1 / max(cospi(mean(at[, 2]) / 180), 0.05) else 1
  )
}

shares_chart <- function(study, title) {
  design <- study$design
  levels <- list(
    clusters = design$cluster, blocks = design$block, sources = seq_len(nrow(study$data))
  )
  levels <- c(Filter(function(groups) any(groups > 1), levels), levels["sources"])
  groups <- levels[[1]]
  mean_by <- function(x) as.vector(rowsum(x, groups)) / tabulate(groups)
  expected <- mean_by(mean_treatment(study))
  observed <- mean_by(any_treatment(study) %||% rep(NA_real_, length(groups)))
  sorted <- order(observed, expected)
  at <- seq_along(sorted)
  marks <- list(
    zero_mark(),
    point_mark(at, expected[sorted], "mean over draws", pch = 1, cex = 1.2, col = "grey40"),
    if (!anyNA(observed)) point_mark(at, observed[sorted], "observed", TRUE, pch = 20)
  )
  new_chart(marks, paste0(names(levels)[1], ", in order of treatment"), "mean treatment", title,
    xticks = if (length(at) < 6) at
  )
}
