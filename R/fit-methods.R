#' Read a fit
#'
#' `print()` gives the estimate with its confidence set, the p-values, the mapping and the sample,
#' and then any caution that these data call for. `summary()` adds the other settings and the test
#' of each grid value, and after [exposure_shapes()] the slopes by band. `update()` refits with
#' changed arguments.
#'
#' The p-value of no spillovers pools all units, and those among the untreated and the treated stand
#' beside it. If the pooled test does not reject, every value of the parameter is plausible. The
#' printout of [spill_reach()] and the figure then leave out the best fit, which `coef()` still
#' gives. That does not show that there are no spillovers: [spill_power()] says how large a one
#' could be missed. "Specification" has the tests of the mapping: see [spill_test()].
#'
#' `plot()` draws the randomization p-value along the grid, with the level, the estimate and the
#' confidence set. The p-values are on a square-root scale, which spreads out the small ones. The
#' figure closes in on a narrow set: give `xlim` to see the whole grid. Other fits have other
#' figures:
#' * [exposure_shapes()]: the share of the spillover that comes from within each distance.
#' * [spill_gmm()]: the criterion, or an index's weights. The set comes from randomization
#'   inference, so it need not end just where the criterion crosses its chi-square critical value.
#' * A fixed mapping: the statistic of no spillovers against its randomization distribution. The
#'   chi-square stands in under a covariance that is not by randomization, and in a very large GMM
#'   fit.
#'
#' A p-value that is the least that the draws allow is printed as a bound, such as `p <= 0.001`.
#' `glance()` and `as.data.frame()` hold the number itself.
#'
#' @param x,object A fit from [spill_reach()] or [spill_gmm()].
#' @param level,conf.level The confidence level. Tests are read at one less it.
#' @param conf.int Whether to add the hull of the confidence set or, for an index, Wald limits.
#' @param type,step As in [confint()][confidence_set]. `type = "wald"` gives the table of radii of
#'   Park (2026), after [spill_gmm()].
#' @param table `"shapes"` gives the table by shape of a fit of [exposure_shapes()].
#' @param row.names Names for the rows.
#' @param optional Not used.
#' @param ... For `plot()`: `col`, `lty`, `lwd`, `pch` and `cex` style the data, and the rest go to
#'   [graphics::plot()]. For `update()`, the arguments to change.
#'   The other methods warn of an argument that they do not use.
#' @param digits The significant digits of printed tables.
#' @return
#' * `coef()`: the named estimate.
#' * `as.data.frame()`: the path, a row for each grid value, with `theta` (or a column for each
#'   parameter), `statistic`, `df`, the randomization `p.value` and the chi-square `p.chisq`. Under
#'   `method = "twostep"` or `"onestep"` it also has the `criterion` that was minimized. An index
#'   has one row. From [spill_reach()] it has `theta`, the exposure's own `t`, the likelihood ratio
#'   `statistic`, its randomization p-value `p.ratio`, and `p.value`, the larger of that and the
#'   p-value of no spillovers.
#' * `tidy()`: each parameter's `term`, `estimate`, `conf.low` and `conf.high`. An index also has a
#'   `std.error`. With `type = "wald"` so has any continuous parameter, the limits are Wald's, and
#'   the `j.` columns of `glance()` follow. A discrete or fixed parameter then has `NA`.
#' * `glance()`: the counts `nobs`, `clusters` and `draws`; the J test's `j.statistic`, `j.df` and
#'   `j.p.value`; and `spillover.p.value`, for no spillovers. From [spill_reach()], the `j.` columns
#'   are the test against the bands, and `rival.p.value` that against the alternatives.
#'   `untreated.p.value` and `treated.p.value` test for no spillovers within each group, and are
#'   `NA` if it is empty, or if the fit was saved by version 0.2.0.
#' * `nobs()`: the number of units used.
#' * `summary()`: a list with the `outcome` and the `exposure` mapping in words, and the pooled
#'   `p.value` of no spillovers.
#' @seealso [confidence_set()], [spill_test()], [spill_effect()], [spill_report].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' summary(fit)
#' tidy(fit)
#' glance(update(fit, . ~ . + log(population)))
#' @name spill_fit
NULL

#' @rdname spill_fit
#' @export
coef.spill_fit <- function(object, ...) {
  warn_unused("coef", ...)
  fit <- check_fit(object, "object")
  reported_values(fit$theta, fit$parameter)
}

#' @rdname spill_fit
#' @export
nobs.spill_fit <- function(object, ...) {
  warn_unused("nobs", ...)
  length(check_fit(object, "object")$frame$rows)
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_fit
#' @export
as.data.frame.spill_fit <- function(x, row.names = NULL, optional = FALSE, ...) {
  warn_unused("as.data.frame", ...)
  with_row_names(path_table(check_fit(x, "x")$answers$parameter), row.names)
}

#' @rdname spill_fit
#' @export
tidy.spill_fit <- function(x, conf.int = TRUE, conf.level = 0.95, ..., table = NULL, type = NULL,
                           step = NULL) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- check_fit(x, "x")
  if (wants_shapes(table)) return(by_family(x))
  estimate <- coef(x)
  wald <- interval_type(x, type, step) == "wald"
  errors <- rep(NA_real_, length(estimate))
  index <- default_interval(x$parameter) == "wald"
  if (index || wald && x$parameter$n_free > 0) {
    errors <- unname(sqrt(diag(vcov(x, step = step))))
    # A discrete or a fixed parameter has no Wald error.
    if (!index) errors[errors == 0] <- NA
  }
  table <- data.frame(term = names(estimate), estimate = unname(estimate), std.error = errors)
  if (check_flag(conf.int, "conf.int")) {
    limits <- if (wald) wald_limits(x, errors, level) else confint(x, level = level, type = type)
    if (!is_estimated(x$parameter) && nrow(table) > 0) limits[] <- NA_real_
    table$conf.low <- unname(limits[, 1])
    table$conf.high <- unname(limits[, 2])
  }
  if (!identical(type, "wald")) return(table)
  cbind(table, glance(x)[rep(1, nrow(table)), j_columns], row.names = NULL)
}

# nolint end

#' @rdname spill_fit
#' @export
glance.spill_fit <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_fit(x, "x")
  j <- map_test(x)
  data.frame(
    nobs = nobs(x), clusters = x$n_clusters, draws = fit_study(x)$assignments$count - 1,
    j.statistic = j$statistic, j.df = j$df, j.p.value = j$p.value,
    spillover.p.value = spillover_test(x)$p.value
  )
}

#' @export
glance.spill_reach <- function(x, ...) {
  row <- cbind(glance.spill_fit(x, ...), rival.p.value = rival_p_value(x))
  replace(row, c("untreated.p.value", "treated.p.value"), as.list(group_p_values(x)))
}

#' @rdname spill_fit
#' @export
summary.spill_fit <- function(object, level = 0.95, ...) {
  level <- read_level("summary", level, missing(level), ...)
  fit <- check_fit(object, "object")
  structure(class = "summary.spill_fit", list(
    fit = fit, level = check_level(level), path = as.data.frame(fit),
    sieve = if (has_sieve(fit)) {
      tryCatch(spill_sieve(fit), spillgmm_error_wald = function(error) {
        note("wald", "The summary has no sieve. ", conditionMessage(error))
        NULL
      })
    },
    outcome = outcome_title(fit), exposure = exposure_words(fit),
    p.value = spillover_test(fit)$p.value
  ))
}
