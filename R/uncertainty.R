# The ways in which an interval allows for the estimated map. The methods here take it as known.
#
# They read a "table" from new_table(): some quantities at each of an effect's points.

# The classes of each kind, by the name that users give it.
uncertainty_classes <- list(
  profile = c("profile", "hull"), delta = "delta", union = c("union", "hull"), fixed = "fixed"
)

kind_of <- function(uncertainty) {
  new_structure("uncertainty", list(), variety = uncertainty_classes[[uncertainty]])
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

#   value, se        quantities x points, with the map held at each
#   excess, p_value  as in new_points()
#   vcov             quantities x quantities, with the map held at its estimate
#   delta            the same from the stacked sandwich, or NULL
#   df               [quantities] for t quantiles, or NULL
#   df_asked         whether the user asked for those
#   model_df         quantities x points, from the user's model and in place of `df`; or NULL
new_table <- function(value, se, excess, p_value, vcov, delta, df, df_asked, model_df = NULL) {
  fields <- list(
    value = value, se = se, excess = excess, p_value = p_value, vcov = vcov, delta = delta, df = df,
    df_asked = df_asked, model_df = model_df
  )
  new_structure("table", fields, c(
    se = identical(dim(se), dim(value)), vcov = NROW(vcov) == nrow(value)
  ))
}

# The estimate comes first. `excess` is how much worse than the best each point fits.
effect_points <- function(fit, uncertainty, step) UseMethod("effect_points", kind_of(uncertainty))

# Flags for the points that count at this level, in a table or among an effect's points.
plausible_points <- function(table, uncertainty, level) {
  UseMethod("plausible_points", kind_of(uncertainty))
}

# The lower and upper limits, a row for each quantity.
interval_limits <- function(table, uncertainty, level) {
  UseMethod("interval_limits", kind_of(uncertainty))
}

# The level at which quantity k's interval first excludes 0.
zero_p_value <- function(table, uncertainty, k) UseMethod("zero_p_value", kind_of(uncertainty))

# The covariance at the estimate, whose correlations vcov() reports.
estimate_vcov <- function(table, uncertainty) UseMethod("estimate_vcov", kind_of(uncertainty))

# Each quantity's degrees of freedom; Inf for normal quantiles.
table_df <- function(table, uncertainty) UseMethod("table_df", kind_of(uncertainty))

# The same at each point: quantities x points.
point_df <- function(table, uncertainty) {
  table$model_df %||% matrix(table_df(table, uncertainty), nrow(table$value), ncol(table$value))
}

reported_se <- function(table, uncertainty) UseMethod("reported_se", kind_of(uncertainty))

# Gives the reason for anything that is missing from the 95% intervals.
explain_interval <- function(table, uncertainty) UseMethod("explain_interval", kind_of(uncertainty))

# Sentences that the reader of these intervals should see.
interval_cautions <- function(table, uncertainty) {
  UseMethod("interval_cautions", kind_of(uncertainty))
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
  ratio <- reported_se(table, uncertainty) / sqrt(pmax(diag(shape), 1e-300))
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
describe_uncertainty.spill_uncertainty <- function(uncertainty) "Intervals take the map as known"

# Satterthwaite's degrees of freedom for a variance that is a sum over clusters with these shares.
effective_df <- function(influence) {
  pmax(colSums(influence^2)^2 / pmax(colSums(influence^4), 1e-300), 2)
}

# For each row of `errors`, a sum of terms with these standard errors, the fewest degrees of freedom
# among the terms that count in it.
carried_df <- function(errors, df) {
  apply(abs(errors), 1, function(row) min(df[which(row > 1e-7 * max(row, 0, na.rm = TRUE))], Inf))
}

# Below this, a t quantile exceeds the normal one by over 6%.
few_clusters <- 20
