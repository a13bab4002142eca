# The ways in which an interval allows for the estimated map. The default methods take it as known.
#
# They read a "table" from new_table(): some quantities at each of an effect's points.

# The classes of each kind, by the name that users give it.
uncertainty_classes <- list(
  profile = c("profile", "hull"), delta = "delta", union = c("union", "hull"), fixed = "fixed"
)

# A `table` of a mixture's contrasts has its own way to profile. One with `bounds`, or of ratios,
# adapts the limits of any kind.
kind_of <- function(uncertainty, table = NULL) {
  own <- if (uncertainty == "profile" && !is.null(table[["contrasts"]])) "contrasts"
  own <- c(intersect(c("bounds", "ratio"), names(table)), own)
  new_structure("uncertainty", list(), variety = c(own, uncertainty_classes[[uncertainty]]))
}

check_uncertainty <- function(uncertainty) {
  if (is.null(forced(uncertainty, "uncertainty"))) return(NULL)
  check_choice(uncertainty, "uncertainty", names(uncertainty_classes))
}

# The values of the map at which an effect is fitted.
#   theta        a row for each, the estimate first
#   excess       [points] how much worse than the best each fits, as a chi-square on 1 df; or NULL
#   p_value      [points] or NULL
#   differences  from difference_points(), if the rest of `theta` are those
new_points <- function(theta, excess = NULL, p_value = NULL, differences = NULL) {
  fields <- list(theta = theta, excess = excess, p_value = p_value, differences = differences)
  new_structure("points", fields, c(
    excess = length(excess) %in% c(0, nrow(theta)), p_value = length(p_value) == length(excess)
  ))
}

# A table of estimates.
#   value, se        quantities x points, with the map fixed at each
#   excess, p_value  as in new_points(); quantities x points if each has a set of its own
#   vcov             quantities x quantities, with the map fixed at its estimate
#   delta            the same from the stacked sandwich, or NULL
#   df               [quantities] for t quantiles, or NULL
#   df_asked         whether the user asked for those
#   model_df         quantities x points, from the user's model and in place of `df`; or NULL
# It may gain `contrasts`: for each quantity, one of new_contrast() with its `reduction`, or NULL.
# It may gain `bounds`, quantities x 2, at which the limits stop. See ratio_table() for `ratio`.
new_table <- function(value, se, excess, p_value, vcov, delta, df, df_asked, model_df = NULL) {
  fields <- list(
    value = value, se = se, excess = excess, p_value = p_value, vcov = vcov, delta = delta, df = df,
    df_asked = df_asked, model_df = model_df
  )
  new_structure("table", fields, c(
    se = identical(dim(se), dim(value)), vcov = NROW(vcov) == nrow(value)
  ))
}

# Of a table, or of a policy's request.
is_ratio <- function(x) !is.null(x[["ratio"]])

# Something that is known by point, as quantities x points.
by_point <- function(x, table) {
  if (is.matrix(x)) x else matrix(x, nrow(table$value), ncol(table$value), byrow = TRUE)
}

# The points, from new_points(), that this kind of interval needs.
effect_points <- function(fit, uncertainty, step) UseMethod("effect_points", kind_of(uncertainty))

# Flags for the points that count at this level, in a table or among an effect's points.
plausible_points <- function(table, uncertainty, level) {
  UseMethod("plausible_points", kind_of(uncertainty))
}

# The lower and upper limits, a row for each quantity.
interval_limits <- function(table, uncertainty, level) {
  UseMethod("interval_limits", kind_of(uncertainty, table))
}

# The level at which quantity k's interval first excludes 0.
zero_p_value <- function(table, uncertainty, k) {
  UseMethod("zero_p_value", kind_of(uncertainty, table))
}

# The covariance at the estimate, whose correlations vcov() reports.
estimate_vcov <- function(table, uncertainty) UseMethod("estimate_vcov", kind_of(uncertainty))

# Each quantity's degrees of freedom; Inf for normal quantiles.
table_df <- function(table, uncertainty) UseMethod("table_df", kind_of(uncertainty))

# The same at each point: quantities x points.
point_df <- function(table, uncertainty) {
  table$model_df %||% matrix(table_df(table, uncertainty), nrow(table$value), ncol(table$value))
}

reported_se <- function(table, uncertainty) UseMethod("reported_se", kind_of(uncertainty, table))

# Gives the reason for anything that is missing from the 95% intervals.
explain_interval <- function(table, uncertainty) UseMethod("explain_interval", kind_of(uncertainty))

# Sentences that the reader of these intervals should see.
interval_cautions <- function(table, uncertainty) {
  UseMethod("interval_cautions", kind_of(uncertainty, table))
}

describe_uncertainty <- function(uncertainty) {
  UseMethod("describe_uncertainty", kind_of(uncertainty))
}

# Whether the intervals are built from the whole grid.
along_grid <- function(uncertainty) "hull" %in% uncertainty_classes[[uncertainty]]

#' @export
effect_points.spill_uncertainty <- function(fit, uncertainty, step) new_points(fit$theta)

#' @export
plausible_points.spill_uncertainty <- function(table, uncertainty, level) TRUE

#' @export
estimate_vcov.spill_uncertainty <- function(table, uncertainty) table$vcov

own_se <- function(table, uncertainty) {
  replace(sqrt(pmax(diag(estimate_vcov(table, uncertainty)), 0)), is.na(table$se[, 1]), NA)
}

#' @export
table_df.spill_uncertainty <- function(table, uncertainty) {
  rep_len(table$model_df[, 1] %||% (if (table$df_asked) table$df) %||% Inf, nrow(table$value))
}

#' @export
interval_limits.spill_uncertainty <- function(table, uncertainty, level) {
  critical <- stats::qt((1 + level) / 2, table_df(table, uncertainty))
  table$value[, 1] + outer(critical * own_se(table, uncertainty), c(-1, 1))
}

two_tails <- function(t, df) 2 * stats::pt(-abs(t), df)

#' @export
zero_p_value.spill_uncertainty <- function(table, uncertainty, k) {
  two_tails(table$value[k, 1] / own_se(table, uncertainty)[k], table_df(table, uncertainty)[k])
}

#' @export
reported_se.spill_uncertainty <- function(table, uncertainty) {
  # A model's standard errors are reported as it gives them.
  if (!is.null(table$model_df)) return(own_se(table, uncertainty))
  normal <- all(is.infinite(table_df(table, uncertainty)))
  if (normal) own_se(table, uncertainty) else implied_se(table, uncertainty)
}

# The covariance at the estimate, rescaled to the reported standard errors.
reported_vcov <- function(table, uncertainty) {
  names <- rownames(table$value)
  shape <- estimate_vcov(table, uncertainty)
  ratio <- reported_se(table, uncertainty) / sqrt(pmax(diag(shape), tiny))
  ratio[is.na(table$value[, 1])] <- NA
  matrix(shape * tcrossprod(ratio), length(names), dimnames = list(names, names))
}

# The standard error whose normal interval just holds the 95% one.
implied_se <- function(table, uncertainty) {
  limits <- interval_limits(table, uncertainty, 0.95)
  estimate <- table$value[, 1]
  pmax(estimate - limits[, 1], limits[, 2] - estimate) / stats::qnorm(0.975)
}

#' @export
explain_interval.spill_uncertainty <- function(table, uncertainty) NULL

#' @export
interval_cautions.spill_uncertainty <- function(table, uncertainty) NULL

#' @export
describe_uncertainty.spill_uncertainty <- function(uncertainty) {
  "take the mapping as known"
}

# Satterthwaite's degrees of freedom for a variance that is a sum over clusters with these shares.
effective_df <- function(influence) {
  shares <- prop.table(influence^2, 2)
  pmax(1 / colSums(shares^2), 2, na.rm = TRUE)
}

# The degrees of freedom of linear combinations: the least `df` among the terms that enter each. A
# row of `errors` has the standard errors that the terms contribute to one combination.
carried_df <- function(errors, df) {
  counts <- function(row) which(row > collinear_norm * max(row, 0, na.rm = TRUE))
  apply(abs(errors), 1, function(row) min(df[counts(row)], Inf))
}

# Below this, a t quantile exceeds the normal one by over 6%.
few_clusters <- 20

# The profile and the union ------------------------------------------------------------------------

# Both are the convex hull of one interval for each plausible value on the grid.

# A value that cannot be tested cannot be ruled out.
#' @export
effect_points.spill_uncertainty_hull <- function(fit, uncertainty, step) {
  excess <- profile_excess(fit)
  on_grid <- grid_p_values(fit)
  p_value <- c(fit$answers$parameter$result$p.value %||% on_grid[1], on_grid)
  new_points(
    rbind(fit$theta, fit$parameter$values), replace(excess, is.na(excess), 0),
    replace(p_value, is.na(p_value), 1)
  )
}

# effect_points(), thinned to about `most`: the estimate, values that are plausible at 95%, and some
# for higher levels.
thinned_points <- function(fit, uncertainty, most) {
  points <- effect_points(fit, uncertainty, NULL)
  if (nrow(points$theta) == 1) return(points)
  others <- setdiff(seq_len(nrow(points$theta))[-1], 1 + grid_row(fit$parameter, fit$theta))
  evenly <- function(rows, count) rows[evenly_spaced(length(rows), max(count, 0))]
  plausible <- points$excess < stats::qchisq(0.95, 1) | is_accepted(points$p_value, 0.95)
  kept <- evenly(others[plausible[others]], max(2, floor(0.8 * most)))
  rest <- setdiff(others[points$excess[others] < stats::qchisq(0.999, 1)], kept)
  some_points(points, c(1, sort(c(kept, evenly(rest, most - 1 - length(kept))))))
}

some_points <- function(points, rows) {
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
  paste0("allow for the estimated mapping (", uncertainty, ")")
}

#' @export
explain_interval.spill_uncertainty_hull <- function(table, uncertainty) {
  known <- !is.na(table$value[, 1])
  plausible <- plausible_points(table, uncertainty, 0.95)
  skipped <- (is.na(table$value) & by_point(plausible, table))[known, , drop = FALSE]
  if (any(skipped)) {
    note(
      "estimable", first_few(ticked(rownames(table$value)[known][rowSums(skipped) > 0])),
      " cannot be estimated at ", counted(sum(colSums(skipped) > 0), "plausible value"),
      " of the mapping, where too few units carry it. Its interval leaves out any such value."
    )
  }
  if (!any(plausible)) warn("empty", empty_union)
}

empty_union <- paste(
  "The mapping's confidence set is empty, so the union interval is NA.",
  "The data reject every value on the grid."
)

# The hull of the plausible points' intervals, each scaled by `shrink`. It is extended to include
# `also`, a value for each quantity.
hull_limits <- function(table, uncertainty, level, shrink = 1, also = NULL) {
  plausible <- by_point(plausible_points(table, uncertainty, level), table)
  shrink <- by_point(shrink, table)
  critical <- stats::qt((1 + level) / 2, point_df(table, uncertainty))
  t(vapply(seq_len(nrow(critical)), FUN.VALUE = numeric(2), function(k) {
    kept <- plausible[k, ]
    margin <- critical[k, kept] * shrink[k, kept] * table$se[k, kept]
    ends <- stats::na.omit(c(table$value[k, kept] - margin, table$value[k, kept] + margin))
    if (length(ends) == 0 || is.na(table$value[k, 1])) return(c(NA_real_, NA_real_))
    range(ends, also[k])
  }))
}

# The p-value of 0, by inverting the hull. The hull covers 0 if one point's own interval does, or if
# it has estimates of both signs. `leaves` is the significance level at which each point drops out.
# `alone(known, t, df)` is the one at which no `known` point's own interval covers 0 any longer.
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
  p_value <- by_point(table$p_value, table)[k, ]
  hull_p_value(table, uncertainty, k, p_value, function(known, t, df) {
    max(pmin(p_value[known], two_tails(t, df)))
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

# The scan's and the two-step estimates need not minimize the profile, so the hull is made to
# include the estimate.
#' @export
interval_limits.spill_uncertainty_profile <- function(table, uncertainty, level) {
  shrink <- sqrt(pmax(1 - table$excess / stats::qchisq(level, 1), 0))
  hull_limits(table, uncertainty, level, shrink, also = table$value[, 1])
}

#' @export
zero_p_value.spill_uncertainty_profile <- function(table, uncertainty, k) {
  excess <- by_point(table$excess, table)[k, ]
  leaves <- replace(stats::pchisq(excess, 1, lower.tail = FALSE), 1, 1)
  hull_p_value(table, uncertainty, k, leaves, function(known, t, df) {
    profile_p_value(excess[known], t, df)
  })
}

profile_p_value <- function(excess, t, df) {
  if (all(is.infinite(df))) return(stats::pchisq(min(excess + t^2), 1, lower.tail = FALSE))
  room <- function(log_p) {
    half <- log_p - log(2)
    1 - min(excess / stats::qnorm(half, log.p = TRUE)^2 + (t / stats::qt(half, df, log.p = TRUE))^2)
  }
  ends <- c(-200, -half_precision)
  if (room(ends[1]) <= 0) return(0)
  if (room(ends[2]) >= 0) 1 else exp(stats::uniroot(room, ends, tol = long_rounding)$root)
}

#' @export
interval_cautions.spill_uncertainty_profile <- function(table, uncertainty) {
  if (is.null(table$model_df) && any(table_df(table, uncertainty) < few_clusters)) {
    "Few clusters carry this estimate: the union interval is safer."
  }
}

# The delta method ---------------------------------------------------------------------------------

# The paper's stacked sandwich, in which the map's parameters join the coefficients.

#' @export
effect_points.spill_uncertainty_delta <- function(fit, uncertainty, step) {
  differences <- differences_around(fit, step)
  new_points(rbind(fit$theta, differences$theta), differences = differences)
}

#' @export
estimate_vcov.spill_uncertainty_delta <- function(table, uncertainty) table$delta

#' @export
explain_interval.spill_uncertainty_delta <- function(table, uncertainty) {
  if (anyNA(diag(table$delta)[!is.na(table$value[, 1])])) {
    warn(
      "estimable", "A term cannot be estimated one `step` from the estimate, so it has no interval."
    )
  }
}

#' @export
describe_uncertainty.spill_uncertainty_delta <- function(uncertainty) {
  "allow for the estimated mapping, by the delta method"
}
