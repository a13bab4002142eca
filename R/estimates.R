#' Read effects, policy effects and their combinations
#'
#' These methods serve the results of [spill_effect()], [spill_policy()] and [spill_combine()].
#' `summary()` sets the interval that takes the map as known beside the one that does not. `plot()`
#' draws each effect against the map's parameter, with the confidence set marked; without a grid, it
#' draws the intervals.
#'
#' @param x,object The result.
#' @param parm Names or positions of the terms; all by default.
#' @param level,conf.level The confidence level.
#' @param uncertainty Another kind of interval than the result's own: `"fixed"`, or for an effect
#'   or policy that was fitted along the grid, `"profile"` or `"union"`.
#' @param conf.int Whether to add the interval.
#' @param row.names,optional Not used.
#' @param ... For `plot()`, passed to [graphics::plot()].
#' @return `coef()`, `vcov()`, `confint()` and `nobs()` return what they do for other models.
#'   `tidy()` and `as.data.frame()` give a row for each term, and `glance()` one row. See
#'   [spill_effect()] for what a standard error means under a profile or union interval.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' effect <- spill_effect(fit)
#' tidy(effect)
#' confint(effect, ".exposure", level = 0.9)
#' plot(effect)
#' @name spill_estimates
NULL

check_estimates <- function(x, arg) check_saved(x, arg, "spill_estimates", "`spill_effect()`")

#' @rdname spill_estimates
#' @export
coef.spill_estimates <- function(object, ...) {
  value <- check_estimates(object, "object")$table$value
  stats::setNames(value[, 1], rownames(value))
}

#' @rdname spill_estimates
#' @export
vcov.spill_estimates <- function(object, uncertainty = NULL, ...) {
  object <- read_as(object, uncertainty)
  names <- names(coef(object))
  table <- object$table
  shape <- if (object$uncertainty == "delta") table$delta else table$vcov
  ratio <- reported_se(table, object$uncertainty) / sqrt(pmax(diag(shape), 1e-300))
  ratio[is.na(table$value[, 1])] <- NA
  matrix(shape * tcrossprod(ratio), length(names), dimnames = list(names, names))
}

#' @rdname spill_estimates
#' @export
confint.spill_estimates <- function(object, parm, level = 0.95, uncertainty = NULL, ...) {
  names <- names(coef(object))
  check_level(level)
  announced <- object$uncertainty == "union" && union_is_empty(object, 0.95)
  object <- read_as(object, uncertainty)
  if (object$uncertainty == "union") {
    if (!inherits(object, "spill_combination")) check_level_draws(problem_of(object), level)
    if (union_is_empty(object, level) && !announced) warn("empty", empty_union)
  }
  limits <- interval_limits(object$table, object$uncertainty, level)
  interval_matrix(limits[, 1], limits[, 2], names, level, parm)
}

union_is_empty <- function(x, level) !any(plausible_points(x$table, "union", level))

# The same result under another uncertainty that its table already holds.
read_as <- function(x, uncertainty) {
  own <- check_estimates(x, "x")$uncertainty
  along_grid <- own %in% c("profile", "union") && !inherits(x, "spill_combination")
  on_hand <- unique(c(own, "fixed", if (along_grid) c("profile", "union")))
  x$uncertainty <- check_choice(uncertainty %||% own, "uncertainty", on_hand)
  x
}

#' @rdname spill_estimates
#' @export
nobs.spill_estimates <- function(object, ...) {
  object$nobs %||% object$n_chosen %||% object$solved$nobs %||% length(object$regression$rows)
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_estimates
#' @export
tidy.spill_estimates <- function(x, conf.int = TRUE, conf.level = 0.95, uncertainty = NULL, ...) {
  x <- read_as(x, uncertainty)
  estimate <- coef(x)
  error <- unname(sqrt(diag(vcov(x))))
  table <- data.frame(
    term = names(estimate), estimate = unname(estimate), std.error = error,
    statistic = unname(estimate) / error,
    p.value = vapply(seq_along(estimate), function(k) zero_p_value(x$table, x$uncertainty, k), 0)
  )
  if (check_flag(conf.int, "conf.int")) {
    table[c("conf.low", "conf.high")] <- as.data.frame(confint(x, level = conf.level))
  }
  table
}

#' @rdname spill_estimates
#' @export
as.data.frame.spill_estimates <- function(x, row.names = NULL, optional = FALSE, ...) tidy(x)

# nolint end

#' @rdname spill_estimates
#' @export
glance.spill_estimates <- function(x, ...) {
  row <- data.frame(nobs = nobs(check_estimates(x, "x")), uncertainty = x$uncertainty)
  if (inherits(x, "spill_combination")) return(row)
  fit <- effect_of(x)$regression$fit
  if (is_scalar(fit$problem$map)) row[colnames(fit$theta)] <- fit$theta[1]
  cbind(row, glance(fit)[c("j.p.value", "spillover.p.value")])
}

estimates_title <- function(x) {
  if (inherits(x, "spill_combination")) {
    return(paste0("Combination of ", first_few(x$inputs), simulated_label(x)))
  }
  outcome <- plot_title(problem_of(x), effect_of(x)$regression$outcome)
  if (inherits(x, "spill_effect")) return(paste("Effects on", outcome))
  rules <- x$request$rules
  paste0("Effect on ", outcome, " of ", rules$policy$label, " against ", rules$baseline$label)
}

uncertainty_words <- function(x) {
  paste0(
    switch(x$uncertainty,
      fixed = "Intervals take the map as known",
      delta = "Intervals allow for the estimated map, by the delta method",
      paste0("Intervals allow for the estimated map (", x$uncertainty, ")")
    ),
    if (any(is.finite(table_df(x$table, x$uncertainty)))) {
      ", with t quantiles on the effective number of clusters"
    },
    "."
  )
}

setting_words <- function(x) {
  if (inherits(x, "spill_combination")) return(NULL)
  regression <- effect_of(x)$regression
  map <- regression$fit$problem$map
  at <- if (isTRUE(map$is_index)) {
    paste(" out to", with_unit(number(map$support), regression$fit$problem$study$space$unit))
  } else if (ncol(map$grid) > 0) {
    paste(" with", describe_theta(regression$fit$theta, map))
  }
  method <- if (inherits(regression, "spill_model")) "your model" else paste0(
    if (is.null(regression$received)) "least squares" else "two-stage least squares", ", ",
    regression$covariance$label
  )
  paste0(
    if (inherits(x, "spill_policy")) "Mean over ", counted(nobs(x), "unit"),
    if (!is.null(x$request$subset)) paste(" with", x$request$subset), "; ", with_article(map$label),
    at, "; ", method, ". "
  )
}

# What Stage 1 found that the reader of an effect should know.
cautions <- function(x) {
  if (inherits(x, "spill_combination")) return(x$caution)
  fit <- effect_of(x)$regression$fit
  strength <- effect_of(x)$solved$first_stage
  c(
    if (x$uncertainty == "union" && union_is_empty(x, 0.95)) empty_union,
    if (!is_accepted(j_test(fit)$p.value, 0.95)) {
      "The J test rejects this map, so read the effect with care."
    },
    if (!is_fixed(fit$problem$map) && !shows_spillovers(fit, 0.95)) {
      "The fit showed no spillovers, so its estimate of the map may be noise."
    },
    effect_of(x)$solved$caution,
    if (x$uncertainty == "profile" && any(table_df(x$table, "profile") < few_clusters)) {
      "Few clusters carry this estimate. If effects vary widely, the union interval is safer."
    },
    if (any(!(strength >= 10))) {
      paste0("An instrument is weak (F = ", number(min(strength), 2), ").")
    }
  )
}

print_estimates <- function(x, table) {
  say(estimates_title(x))
  say(setting_words(x), uncertainty_words(x))
  writeLines("")
  table$p.value <- format.pval(table$p.value, digits = 2, eps = 1e-4)
  print(table, row.names = FALSE, digits = 3)
  for (caution in cautions(x)) say(caution)
}

#' @rdname spill_estimates
#' @export
print.spill_estimates <- function(x, level = 0.95, ...) {
  table <- tidy(x, conf.level = level)
  print_estimates(x, table[c("term", "estimate", "conf.low", "conf.high", "std.error", "p.value")])
  invisible(x)
}

#' @rdname spill_estimates
#' @export
summary.spill_estimates <- function(object, level = 0.95, uncertainty = NULL, ...) {
  object <- read_as(object, uncertainty)
  table <- tidy(object, conf.level = level)
  table <- table[c("term", "estimate", "conf.low", "conf.high", "p.value")]
  table[c("fixed.low", "fixed.high")] <- as.data.frame(
    interval_limits(object$table, "fixed", level)
  )
  structure(list(estimates = object, table = table, level = level),
    class = "summary.spill_estimates"
  )
}

#' @export
print.summary.spill_estimates <- function(x, ...) {
  print_estimates(x$estimates, x$table)
  say("The ", percent(x$level), " limits `fixed.low` and `fixed.high` take the map as known.")
  strength <- effect_of(x$estimates)$solved$first_stage
  if (!is.null(strength)) {
    say("First-stage F: ", first_few(paste(names(strength), number(strength)), 10), ".")
  }
  invisible(x)
}
