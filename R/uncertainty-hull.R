# Intervals that are the hull of one interval for each plausible value on the grid: the profile and
# the union.

# A value that cannot be tested cannot be ruled out.
#' @export
effect_points.spill_uncertainty_hull <- function(fit, uncertainty, step) {
  answer <- fit$answers$parameter
  excess <- profile_excess(fit)
  p_value <- c(answer$result$p.value, answer$path$p.value)
  new_points(
    rbind(fit$theta, fit$parameter$values), replace(excess, is.na(excess), 0),
    replace(p_value, is.na(p_value), 1)
  )
}

# The same with about `most` points: the estimate, then plausible values, then some for higher
# levels.
thinned_points <- function(fit, uncertainty, most) {
  points <- effect_points(fit, uncertainty, NULL)
  if (nrow(points$theta) == 1) return(points)
  others <- setdiff(seq_len(nrow(points$theta))[-1], 1 + grid_row(fit$parameter, fit$theta))
  evenly <- function(rows, count) rows[evenly_spaced(length(rows), max(count, 0))]
  plausible <- points$excess < stats::qchisq(0.95, 1) | is_accepted(points$p_value, 0.95)
  kept <- evenly(others[plausible[others]], max(2, floor(0.8 * most)))
  rest <- setdiff(others[points$excess[others] < stats::qchisq(0.999, 1)], kept)
  rows <- c(1, sort(c(kept, evenly(rest, most - 1 - length(kept)))))
  new_points(points$theta[rows, , drop = FALSE], points$excess[rows], points$p_value[rows])
}

# How much worse than the best the estimate and then each grid value fit, as a chi-square on 1 df.
profile_excess <- function(fit) UseMethod("profile_excess")

# By the chi-square of the moments that test the map.
#' @export
profile_excess.spill_fit <- function(fit) {
  own_row <- grid_row(fit$parameter, fit$theta)
  map <- fit$answers$map
  at_estimate <- if (is.na(own_row)) fit$answers$parameter$result else map$path[own_row, ]
  columns <- c("statistic", "df", "log_p")
  statistic <- common_statistic(rbind(at_estimate[columns], map$path[columns], map$result[columns]))
  utils::head(statistic - min(statistic, na.rm = TRUE), -1)
}

#' @export
profile_excess.spill_reach <- function(fit) {
  answer <- fit$answers$parameter
  quantile <- stats::qchisq(c(answer$result$p.value, answer$path$p.value), 1, lower.tail = FALSE)
  quantile - min(quantile, Inf, na.rm = TRUE)
}

#' @export
table_df.spill_uncertainty_hull <- function(table, uncertainty) {
  rep_len(table$model_df[, 1] %||% table$df %||% Inf, nrow(table$value))
}

#' @export
reported_se.spill_uncertainty_hull <- function(table, uncertainty) implied_se(table, uncertainty)

#' @export
describe_uncertainty.spill_uncertainty_hull <- function(uncertainty) {
  paste0("Intervals allow for the estimated map (", uncertainty, ")")
}

#' @export
explain_interval.spill_uncertainty_hull <- function(table, uncertainty) {
  known <- !is.na(table$value[, 1])
  plausible <- plausible_points(table, uncertainty, 0.95)
  skipped <- is.na(table$value[known, plausible, drop = FALSE])
  if (any(skipped)) {
    note(
      "estimable", first_few(ticked(rownames(table$value)[known][rowSums(skipped) > 0])),
      " cannot be estimated at ", counted(sum(colSums(skipped) > 0), "plausible value"),
      " of the map, where too few units carry it. Its interval leaves out any such value."
    )
  }
  if (!any(plausible)) warn("empty", empty_union)
}

empty_union <- paste(
  "The map's confidence set is empty, so the union interval is NA.",
  "The data reject every value on the grid."
)

# Each plausible point's interval is shrunk by `shrink`. `also` holds a value for each quantity.
hull_limits <- function(table, uncertainty, level, shrink = 1, also = NULL) {
  kept <- plausible_points(table, uncertainty, level)
  critical <- stats::qt((1 + level) / 2, point_df(table, uncertainty))
  t(vapply(seq_len(nrow(critical)), FUN.VALUE = numeric(2), function(k) {
    margin <- critical[k, kept] * rep_len(shrink, length(kept))[kept] * table$se[k, kept]
    ends <- stats::na.omit(c(table$value[k, kept] - margin, table$value[k, kept] + margin))
    if (length(ends) == 0 || is.na(table$value[k, 1])) return(c(NA_real_, NA_real_))
    range(ends, also[k])
  }))
}

# The hull holds 0 while one point's own interval does, or while it holds points of both signs.
# `leaves` is the level at which each point leaves it, and `alone(known, t, df)` the level at which
# the last interval of a known point excludes 0.
hull_p_value <- function(table, uncertainty, k, leaves, alone) {
  if (anyNA(interval_limits(table, uncertainty, 0.95)[k, ])) return(NA_real_)
  known <- !is.na(table$value[k, ] + table$se[k, ])
  value <- table$value[k, known]
  t <- ifelse(value == 0, 0, value / table$se[k, known])
  both_signs <- min(max(leaves[known][value > 0], 0), max(leaves[known][value < 0], 0))
  max(alone(known, t, point_df(table, uncertainty)[k, known]), both_signs)
}

#' @export
plausible_points.spill_uncertainty_union <- function(table, uncertainty, level) {
  is_accepted(table$p_value, level)
}

#' @export
interval_limits.spill_uncertainty_union <- function(table, uncertainty, level) {
  hull_limits(table, uncertainty, level)
}

#' @export
zero_p_value.spill_uncertainty_union <- function(table, uncertainty, k) {
  hull_p_value(table, uncertainty, k, table$p_value, function(known, t, df) {
    max(pmin(table$p_value[known], two_tails(t, df)))
  })
}

#' @export
interval_cautions.spill_uncertainty_union <- function(table, uncertainty) {
  if (!any(plausible_points(table, uncertainty, 0.95))) empty_union
}

#' @export
plausible_points.spill_uncertainty_profile <- function(table, uncertainty, level) {
  table$excess < stats::qchisq(level, 1)
}

# The scan and the two-step estimate need not be where the profile is lowest.
#' @export
interval_limits.spill_uncertainty_profile <- function(table, uncertainty, level) {
  shrink <- sqrt(pmax(1 - table$excess / stats::qchisq(level, 1), 0))
  hull_limits(table, uncertainty, level, shrink, also = table$value[, 1])
}

#' @export
zero_p_value.spill_uncertainty_profile <- function(table, uncertainty, k) {
  leaves <- replace(stats::pchisq(table$excess, 1, lower.tail = FALSE), 1, 1)
  hull_p_value(table, uncertainty, k, leaves, function(known, t, df) {
    profile_p_value(table$excess[known], t, df)
  })
}

profile_p_value <- function(excess, t, df) {
  if (all(is.infinite(df))) return(stats::pchisq(min(excess + t^2), 1, lower.tail = FALSE))
  room <- function(log_p) {
    half <- log_p - log(2)
    1 - min(excess / stats::qnorm(half, log.p = TRUE)^2 + (t / stats::qt(half, df, log.p = TRUE))^2)
  }
  ends <- c(-200, -1e-8)
  if (room(ends[1]) <= 0) return(0)
  if (room(ends[2]) >= 0) 1 else exp(stats::uniroot(room, ends, tol = 1e-10)$root)
}

#' @export
interval_cautions.spill_uncertainty_profile <- function(table, uncertainty) {
  if (is.null(table$model_df) && any(table_df(table, uncertainty) < few_clusters)) {
    "Few clusters carry this estimate. If effects vary widely, the union interval is safer."
  }
}
