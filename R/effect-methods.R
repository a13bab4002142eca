#' Read effects, policy effects and their combinations
#'
#' These methods serve the results of [spill_effect()], [spill_policy()] and [spill_combine()].
#' `summary()` sets the interval that takes the exposure mapping as known beside the one that allows
#' for estimating it.
#'
#' `plot()` draws the reported interval in bold. Behind it are the estimate and its pointwise limits
#' at each value of the mapping's parameter, and that parameter's confidence set. The axes close in
#' on a narrow set: give `xlim` and `ylim` to see the rejected values too. Without a grid it draws
#' the intervals alone, and with `by` the groups side by side.
#'
#' When the mapping's 95% confidence set is wide, the printout gives each estimate's range over it.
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

# A row that all groups share has no value of `by`.
printable_by <- function(table) {
  if (!is.null(table[["by"]])) table$by <- ifelse(is.na(table$by), "", as_key(table$by))
  table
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

estimates_title <- function(x) {
  if (inherits(x, "spill_combination")) {
    return(paste0("Combination of ", first_few(x$inputs), simulated_label(x)))
  }
  outcome <- outcome_title(fit_of(x), effect_of(x)$regression$outcome)
  if (inherits(x, "spill_effect")) return(paste("Effects on", outcome))
  if (is_ratio(x$table)) return(paste0("Ratio of mean ", outcome, ": ", policy_words(x)))
  paste("Effect on", outcome, "of", policy_words(x))
}

policy_words <- function(x) {
  paste(x$request$rules$policy$label, "against", x$request$rules$baseline$label)
}

uncertainty_words <- function(x) {
  paste0(
    describe_uncertainty(x$uncertainty),
    if (any(is.finite(table_df(x$table, x$uncertainty)))) {
      if (is.null(x$table$model_df)) ", with t quantiles on the effective number of clusters" else
        ", with t quantiles on the model's degrees of freedom"
    },
    "."
  )
}

setting_words <- function(x) {
  if (inherits(x, "spill_combination")) return(NULL)
  regression <- effect_of(x)$regression
  fit <- fit_of(x)
  method <- if (inherits(regression, "spill_regression_model")) "your model" else paste0(
    if (is.null(regression$received)) "least squares" else "two-stage least squares",
    if (identical(regression$recenter, "own") && has_own(fit$hypothesis)) {
      " recentred on own treatment"
    }
  )
  method <- paste(c(method, regression$covariance$label), collapse = ", ")
  paste0(
    if (inherits(x, "spill_policy")) "Mean over ", counted(nobs(x), "unit"),
    if (identical(x$request$slopes, "unit")) ", each by its own slopes",
    if (!is.null(x$request$subset)) paste(" with", x$request$subset), "; ",
    with_article(as_mapping(map_label(fit$hypothesis))),
    if (!is_joint(fit$hypothesis)) describe_map_arm(searched_map(fit$hypothesis), fit_study(fit)),
    if (has_wide_set(fit)) paste0(", ", wide_set_words(fit), ", at its best fit"),
    estimate_phrase(fit$parameter, fit$theta), if (!is.null(fit[["groups"]])) " for all groups",
    "; ", method, ". "
  )
}

by_words <- function(x, level) {
  by <- by_of(effect_of(x)[["regression"]])
  if (is.null(by)) return(NULL)
  label <- by_label(by)
  if (inherits(x, "spill_policy")) return(paste0("Slopes differ by ", label, "."))
  own <- vapply(group_fits(fit_of(x)), FUN.VALUE = "", function(fit) {
    describe_set(fit, function(name, span) {
      paste0(number(fit$theta[1, name]), if (!is_sampled(fit$parameter)) paste0(" (", span, ")"))
    })
  })
  c(
    paste0("Groups are by ", label, ". ", if (!is.null(x[["equality"]])) equality_words(x, level)),
    if (length(own) > 0) {
      paste0(
        "Each group's rows are at its own best fit, and allow for its own 95% set. ",
        paste0("For ", group_words(by), ", ", own, ".", collapse = " ")
      )
    }
  )
}

# A slope on a dose is per unit of it, which the name of its term does not show.
dose_words <- function(x) {
  if (!inherits(x, "spill_effect")) return(NULL)
  received <- attr(x$regression[["received_exposure"]], "label")
  if (!is.null(received)) {
    return(paste0("The exposure instruments, so its slope is per unit of ", as_code(received), "."))
  }
  study <- fit_study(fit_of(x))
  dose <- c(
    if (!is_binary(study$treatment)) ticked(study$treatment_name %||% "treatment"),
    if (!is.null(study$assignments$amount)) ticked(study$amount_name %||% "amount")
  )
  if (length(dose) > 0) {
    paste0(
      "Treatment enters as a dose, so effects are per unit of ", paste(dose, collapse = " times "),
      "."
    )
  }
}

# Each parameter that varies, with `words(name, span)` for the span of the 95% set.
describe_set <- function(fit, words) {
  parameter <- fit$parameter
  kept <- is_accepted(grid_p_values(fit), 0.95)
  first_few(most = 10, vapply(varying_names(parameter), FUN.VALUE = "", function(name) {
    span <- if (!any(kept)) "empty" else
      paste(unique(number(range(parameter$values[kept, name]), 4)), collapse = " to ")
    values <- with_unit(words(name, span), part_of(parameter, name)$unit)
    describe_values(parameter, name, "=", values)
  }))
}

wide_set_words <- function(fit) {
  paste("whose 95% set spans", describe_set(fit, function(name, span) span))
}

# Under a wide set, the estimate at the best fit is one of many that the data allow.
range_words <- function(x) {
  combined <- inherits(x, "spill_combination")
  if (!(if (combined) isTRUE(x[["wide_set"]]) else has_wide_set(fit_of(x)))) return(NULL)
  if (length(x$table$p_value) < 2) {
    return(paste(
      "The mapping's 95% set is wide, and this is the estimate at its best fit alone. Fit the",
      "effect with `uncertainty = \"profile\"` for its range over the set."
    ))
  }
  values <- replace(x$table$value, !by_point(is_accepted(x$table$p_value, 0.95), x$table), NA)
  values <- values[!is.na(x$table$value[, 1]) & rowSums(!is.na(values)) > 0, , drop = FALSE]
  if (nrow(values) == 0) return(NULL)
  ends <- apply(values, 1, range, na.rm = TRUE)
  terms <- if (inherits(x, "spill_policy")) "the effect" else vapply(rownames(values), as_code, "")
  paste0(
    "The mapping's 95% set is wide, and the estimate is that at its best fit. Over the set, ",
    first_few(paste(terms, "runs from", number(ends[1, ]), "to", number(ends[2, ])), 10), "."
  )
}

# Whether more draws could lower each p-value: it is set by values of the mapping whose own p-values
# are already the least that the draws allow.
bounded_by_draws <- function(x) {
  table <- x$table
  floor <- if (inherits(x, "spill_combination")) x[["p_floor"]] else hull_floor(x)
  capped <- at_floor(table$p_value, floor %||% 0)
  terms <- seq_len(nrow(table$value))
  if (!along_grid(x$uncertainty) || !any(capped)) return(logical(length(terms)))
  capped <- by_point(capped, table)
  without <- table
  without$value[capped] <- NA
  vapply(terms, FUN.VALUE = NA, function(k) {
    if (capped[k, 1]) return(FALSE)
    p_value <- zero_p_value(table, x$uncertainty, k)
    if (!is.null(table[["contrasts"]][[k]])) return(abs(p_value / floor - 1) < half_precision)
    isTRUE(p_value >= least_printed_p && zero_p_value(without, x$uncertainty, k) < 0.99 * p_value)
  })
}

p_value_column <- function(p_values, bounds) {
  # Together, they would all take the decimals of the smallest.
  text <- vapply(p_values, format.pval, "", digits = 2, eps = least_printed_p)
  p_column(p_values, bounds, 2, text)
}

bound_words <- function(bounds) {
  if (any(bounds)) {
    "A p-value after <= is a bound: these draws can reject no value of the mapping more surely."
  }
}

# The sentences that follow a result's table.
reading_words <- function(x, level = 0.95) {
  c(by_words(x, level), range_words(x), dose_words(x), cautions(x))
}

print_estimates <- function(x, table, level, digits) {
  x <- check_estimates(x, "x")
  say_title(estimates_title(x))
  say(setting_words(x), uncertainty_words(x))
  writeLines("")
  bounds <- bounded_by_draws(x)
  table$p.value <- p_value_column(table$p.value, bounds)
  say_table(printable_by(table), digits, level)
  for (text in c(bound_words(bounds), reading_words(x, level))) say(text)
}

#' @rdname spill_estimates
#' @export
print.spill_estimates <- function(x, level = 0.95, ..., uncertainty = NULL, digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  shown <- read_as(x, uncertainty)
  columns <- c("term", "estimate", "conf.low", "conf.high", "std.error", "p.value")
  table <- shown_columns(tidy(shown, conf.level = level), columns)
  print_estimates(shown, table, level, check_digits(digits))
  invisible(x)
}

#' @rdname spill_estimates
#' @export
summary.spill_estimates <- function(object, level = 0.95, uncertainty = NULL, ...) {
  level <- read_level("summary", level, missing(level), ...)
  object <- read_as(object, uncertainty)
  table <- tidy(object, conf.level = level)
  table <- shown_columns(table, c("term", "estimate", "conf.low", "conf.high", "p.value"))
  fixed <- interval_limits(object$table, "fixed", level)
  table[c("fixed.low", "fixed.high")] <- as.data.frame(fixed)
  structure(list(estimates = object, table = table, level = level),
    class = "summary.spill_estimates"
  )
}

#' @export
print.summary.spill_estimates <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  print_estimates(x$estimates, x$table, x$level, check_digits(digits))
  say("The fixed ", percent(x$level), " limits take the exposure mapping as known.")
  strength <- effect_of(x$estimates)$solved$first_stage
  if (!is.null(strength)) {
    say("First-stage F: ", first_few(paste(names(strength), number(strength)), 10), ".")
  }
  result <- check_estimates(x$estimates, "x")
  if (!inherits(result, "spill_combination")) {
    say_notes(unique(c(fit_notes(fit_of(result)), effect_of(result)$notes, result$notes)))
  }
  invisible(x)
}
