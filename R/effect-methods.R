#' Read effects, policy effects and their combinations
#'
#' These methods serve the results of [spill_effect()], [spill_policy()] and [spill_combine()].
#' `print()` gives the effects in words, then any settings that are not the defaults, and the
#' cautions that these data call for. `summary()` has the terms' names, their standard errors and
#' all the settings.
#' It sets the interval that takes the exposure mapping as known beside the one that
#' allows for estimating it, and gives each estimate's range over the mapping's 95% confidence set.
#'
#' "Direct" is the coefficient on `.treatment`, and "Spillover" that on `.exposure`. Where clusters
#' were assigned whole and the exposure leaves out the unit's own, the first is labelled "Direct +
#' within-cluster spillover", since the design cannot part the two. With `by = ~.treatment` the
#' slopes differ, so the direct effect is that among the unexposed, at an exposure of 0.
#'
#' `plot()` draws the reported interval in bold. Behind it are the estimate and its pointwise limits
#' at each value of the mapping's parameter, and that parameter's confidence set. The axes close in
#' on a narrow set: give `xlim` and `ylim` to see the rejected values too. Without a grid it draws
#' the intervals alone, and with `by` the groups side by side.
#'
#' A p-value that more draws could lower is printed as a bound, such as `<=0.0012`; `tidy()` holds
#' the number.
#'
#' The covariance is chosen when fitting, so `cluster =` or `vcov =` here earns a warning: use
#' `update(effect, covariance = cov_cluster(~group))`. `as.data.frame()` takes the arguments of
#' `tidy()`.
#'
#' @param x,object The result.
#' @param parm Names or positions of the terms; all by default.
#' @param level,conf.level The confidence level. Either name serves in every method that has one.
#' @param table `"shapes"` gives the result under each family of [exposure_shapes()] alone.
#' @param uncertainty Another kind of interval than the result's own: `"fixed"`, or for an effect
#'   or policy that was fitted along the grid, `"profile"` or `"union"`.
#' @param conf.int Whether to add the interval.
#' @param exponentiate Whether to report the exponentials of the estimates and their limits, such as
#'   odds ratios. As in broom, `std.error` stays on the original scale. A policy effect or a
#'   combination refuses it, since the exponential of a difference in means is no ratio.
#' @param complete Whether to keep the terms that could not be estimated.
#' @param digits The significant digits of printed tables.
#' @param row.names Names for the rows.
#' @param optional Not used.
#' @param ... For `plot()`: `col`, `lty`, `lwd`, `pch` and `cex` style the data, and the rest go to
#'   [graphics::plot()]. The other methods warn of an argument that they do not use.
#' @return `coef()`, `vcov()`, `confint()` and `nobs()` return what they do for other models.
#'   `tidy()` and `as.data.frame()` give a row for each term: see [spill_effect()] for the columns,
#'   and for what a standard error means under a profile or union interval. `glance()` has `nobs`,
#'   the kind of `uncertainty` and, but for a combination, the mapping's estimate and the fit's
#'   `j.p.value` and `spillover.p.value`. With `by`, `by.p.value` tests that the groups' slopes on
#'   the exposure are equal or, if `formula` has none, their other slopes.
#' @seealso [spill_effect()], [spill_policy()], [autoplot], [spill_report].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' effect <- spill_effect(fit)
#' tidy(effect)
#' confint(effect, ".exposure", level = 0.9)
#' plot(effect)
#' @name spill_estimates
NULL

#' @rdname spill_estimates
#' @export
coef.spill_estimates <- function(object, ..., complete = TRUE) {
  warn_unused("coef", ...)
  value <- check_estimates(object, "object")$table$value
  estimate <- stats::setNames(value[, 1], rownames(value))
  if (check_flag(complete, "complete")) estimate else estimate[!is.na(estimate)]
}

#' @rdname spill_estimates
#' @export
vcov.spill_estimates <- function(object, uncertainty = NULL, ..., complete = TRUE) {
  warn_unused("vcov", ...)
  object <- read_as(object, uncertainty)
  kept <- check_flag(complete, "complete") | !is.na(object$table$value[, 1])
  reported_vcov(object$table, object$uncertainty)[kept, kept, drop = FALSE]
}

#' @rdname spill_estimates
#' @export
confint.spill_estimates <- function(object, parm, level = 0.95, uncertainty = NULL, ...) {
  level <- read_level("confint", level, missing(level), ...)
  object <- read_as(object, NULL)
  check_level(level)
  is_empty <- function(x, level) !any(plausible_points(x$table, x$uncertainty, level))
  announced <- is_empty(object, 0.95)
  object <- read_as(object, uncertainty)
  if (object$uncertainty == "union" && !inherits(object, "spill_combination")) {
    check_fit_level(fit_of(object), level)
  }
  if (is_empty(object, level) && !announced) warn("empty", empty_union)
  limits <- interval_limits(object$table, object$uncertainty, level)
  interval_matrix(limits[, 1], limits[, 2], names(coef(object)), level, parm)
}

# The same result under another uncertainty that its table already holds.
read_as <- function(x, uncertainty) {
  x <- check_estimates(x, "x")
  own <- x$uncertainty
  hulls <- if (along_grid(own) && !inherits(x, "spill_combination")) c("profile", "union")
  x$uncertainty <- check_choice(uncertainty %||% own, "uncertainty", unique(c(own, "fixed", hulls)))
  x
}

#' @rdname spill_estimates
#' @export
nobs.spill_estimates <- function(object, ...) {
  warn_unused("nobs", ...)
  object$nobs %||% object$n_chosen %||% object$solved$nobs %||% length(object$regression$rows)
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_estimates
#' @export
tidy.spill_estimates <- function(x, conf.int = TRUE, conf.level = 0.95, uncertainty = NULL, ...,
                                 exponentiate = FALSE, table = NULL) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- read_as(x, uncertainty)
  check_exponentiate(x, exponentiate)
  if (wants_shapes(table)) return(shape_table(effects_by_family(x, level), conf.int, exponentiate))
  estimate <- coef(x)
  error <- unname(sqrt(diag(vcov(x))))
  table <- data.frame(
    term = names(estimate), estimate = unname(estimate), std.error = error,
    statistic = (unname(estimate) - is_ratio(x$table)) / error,
    p.value = vapply(seq_along(estimate), function(k) zero_p_value(x$table, x$uncertainty, k), 0)
  )
  if (check_flag(conf.int, "conf.int")) {
    table[c("conf.low", "conf.high")] <- as.data.frame(confint(x, level = level))
  }
  with_by_column(shape_table(table, conf.int, exponentiate), groups_shown(x))
}

# Only a coefficient can be on the scale of a link. `x` may hold several results.
check_exponentiate <- function(x, exponentiate) {
  if (!isTRUE(forced(exponentiate, "exponentiate"))) return(invisible())
  items <- if (inherits(x, "spill_results")) x else list(leading_item(x))
  kinds <- c("spill_policy", "spill_combination", "spill_check")
  if (any(vapply(items, inherits, NA, kinds))) {
    abort(
      "argument", "`exponentiate` is for the coefficients of `spill_effect()`. A policy effect is ",
      "a difference in mean outcomes, and its exponential, or that of a combination, is no rate ",
      "ratio or odds ratio. Leave `exponentiate` out, and give `spill_policy()` `ratio = TRUE`. ",
      "If the outcome is a logarithm, write `exp()` in `spill_combine()`."
    )
  }
}

# The `by` of an effect, whose rows are by group; NULL for any other result.
groups_shown <- function(x) if (inherits(x, "spill_effect")) by_of(x$regression)

with_by_column <- function(table, by) {
  if (is.null(by)) return(table)
  data.frame(term = by$term, by = own_copy(by$values[by$group]), table[-1])
}

# Those of some `columns` that a table has, with its `by` after the `term`.
shown_columns <- function(table, columns) {
  columns <- append(columns, "by", match("term", columns))
  table[intersect(columns, names(table))]
}

#' @rdname spill_estimates
#' @export
as.data.frame.spill_estimates <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

#' @rdname spill_estimates
#' @export
glance.spill_estimates <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_estimates(x, "x")
  row <- data.frame(nobs = nobs(x), uncertainty = x$uncertainty)
  if (inherits(x, "spill_combination")) return(row)
  fit <- fit_of(x)
  if (is_scalar(fit$parameter) || is_sampled(fit$parameter) && !is_joint(fit$hypothesis)) {
    row <- cbind(row, t(reported_values(fit$theta, fit$parameter)))
  }
  row <- cbind(row, fit_p_values(fit))
  if (!is.null(x[["equality"]])) row$by.p.value <- equality_p_value(x)
  row
}

#' @rdname spill_estimates
#' @export
summary.spill_estimates <- function(object, level = 0.95, uncertainty = NULL, ...) {
  level <- read_level("summary", level, missing(level), ...)
  object <- read_as(object, uncertainty)
  table <- tidy(object, conf.level = level)
  columns <- c("term", "estimate", "conf.low", "conf.high", "std.error", "p.value")
  table <- shown_columns(table, columns)
  fixed <- interval_limits(object$table, "fixed", level)
  table[c("fixed.low", "fixed.high")] <- as.data.frame(fixed)
  structure(list(estimates = object, table = table, level = level),
    class = "summary.spill_estimates"
  )
}
