#' The effects of an experiment whose treatment spills over
#'
#' One call for a paper's main table: the comparison that the trial registered, the direct effect,
#' the spillover, their total, and how far the spillover reaches. By default it assumes only that
#' the spillover has one sign, fades with distance and ends by `within`. Every interval allows for
#' not knowing its shape. `vignette("spillgmm")` is a walk through it.
#'
#' @section The rows:
#' A *source* is a row of the study, which is assigned treatment. A *unit* is a row with an outcome.
#'
#' | `term` | is |
#' |---|---|
#' | `difference` | treated minus untreated, with the formula's controls and the design's weights |
#' | `direct` | the effect of treatment on the treated unit |
#' | `spillover` | the effect through exposure, per unit of the share of sources that is treated |
#' | `total` | their sum |
#' | `reach50`, `reach90` | the distances within which half and 90% of the spillover arrive |
#'
#' `difference` does not depend on the exposure mapping, and its `p.value` is by randomization. If
#' only some are eligible, it compares the eligible. For a group that is never treated, it compares
#' treated with untreated clusters. It is absent for doses, shocks and units with no source.
#'
#' If clusters were assigned whole, `direct` includes the spillover inside the cluster.
#'
#' `spillover` is the derivative of the weighted mean outcome in the share of eligible sources that
#' is treated, at the design's own share, so nothing is extrapolated. Where the units are the
#' sources, it is the effect of one treated unit on all others together. For other policies, such as
#' treating everyone, give the result to [spill_policy()].
#'
#' The reaches are `NA` unless the null of no spillovers is rejected, and are absent for a mapping
#' without distance.
#'
#' @inheritParams spill_reach
#' @param exposure Any exposure mapping that [spill_reach()] takes, with the same default.
#' @param within The distance beyond which spillovers are assumed to be 0, for the default mapping.
#'   See [exposure_shapes()]. A smaller one shortens the upper limits.
#' @param by A column that was fixed before the experiment, or `~.treatment`. Each of its groups, at
#'   most 12, is analysed by itself.
#' @return An object of class `spillover`. See [spillover_methods] for its tables and its figure.
#'   [spill_effect()], [spill_policy()], [spill_check()], [spill_test()], [spill_response()] and
#'   [spill_power()] take it as they take a fit.
#' @inherit spillgmm-package references
#' @examples
#' study <- spill_study(spill_example("fading"), ~treated, design_complete(),
#'   space_lonlat(~lon, ~lat),
#'   seed = 1
#' )
#' result <- spillover(income ~ baseline, study)
#' result
#' plot(result)
#' @export
spillover <- function(formula, study, exposure = NULL, within = NULL, by = NULL, data = NULL,
                      location = NULL, weights = NULL, subset = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spillover))
  study <- need_treatment(check_study(study))
  if (!is.null(forced(within, "within"))) {
    if (!is.null(forced(exposure, "exposure"))) {
      abort("argument", "`within` is for the default mapping. Give it or `exposure`, but not both.")
    }
    exposure <- exposure_shapes(within)
  }
  groups <- column_spec(by, "by")
  with_notes({
    fit <- spill_reach(formula, study, exposure, data, location,
      rivals = list(), weights = weights, subset = subset
    )
    fits <- if (inherits(fit, "spill_comparison")) unclass(fit) else list(fit)
    columns <- once_each(unlist(lapply(unname(fits), fit_columns, groups), recursive = FALSE))
    new_saved(class = c("spillover", "spill_overview"), list(
      fit = fit, columns = columns, by = groups$label, call = call
    ))
  })
}

# A column of the table for the fit, or one for each of the `groups`. A treated unit is in no group
# of own treatment but its own, so there the rows that compare them stand in a column for all.
fit_columns <- function(fit, groups) {
  if (is.null(groups)) return(list(new_column(fit)))
  by <- read_by(groups, fit$hypothesis)
  by <- groups_in_use(by, stats::na.omit(by$code[fit$frame$rows]))
  columns <- Map(by$used, seq_along(by$used), f = function(code, k) {
    keep <- by$code %in% code
    own <- fit_within(fit, keep)
    if (is.null(own)) {
      abort(
        "nothing", "Nothing can be learned of the spillover on ", group_words(by)[k], ": too few ",
        "units have an outcome, or an exposure that varies. Merge groups, or use `subset`."
      )
    }
    own$hypothesis$sample$keep <- keep & own$hypothesis$sample$keep %||% TRUE
    own[c("formula", "arguments")] <- fit[c("formula", "arguments")]
    column <- new_column(own, compares = !by_treatment(by))
    replace(column, c("by", "group"), list(by$values[k], group_words(by)[k]))
  })
  c(if (by_treatment(by)) list(replace(new_column(fit), "group", "all units")), columns)
}

# One outcome, arm and group.
#   fit         its own, and its `effect`
#   difference  see design_difference(), or NULL
#   table       see new_table(): the direct effect, the spillover and their total, where they exist
#   arrivals    see spillover_arrivals(), or NULL
#   eligible    the weighted share of the units that the design can treat
# With `by` it gains that value, and the `group` in words. Unless it `compares` the treated with the
# untreated, it has only the spillover.
new_column <- function(fit, compares = TRUE) {
  hypothesis <- fit$hypothesis
  study <- hypothesis$study
  design <- mixture_design(study)
  rules <- raising_rules(hypothesis)
  source <- hypothesis$units$own[fit$frame$rows] %||% rep(NA_integer_, length(fit$frame$rows))
  eligible <- can_be_treated(study)[source] %in% TRUE
  # The slope is per unit of any `amount`, and the spillover is of treatment itself.
  amount <- study$assignments$amount[in_layer(source[eligible], searched_map(hypothesis), study)]
  amount <- if (length(amount) > 0) stats::weighted.mean(amount, fit$frame$weights[eligible]) else 1
  # A term that cannot be estimated is explained by the table's own words.
  effect <- withCallingHandlers(spill_effect(fit),
    spillgmm_warning_estimable = function(condition) invokeRestart("muffleWarning")
  )
  spillover <- mean_spillover(effect, rules)
  coef <- effect$solved$coef
  own <- own_terms(effect$regression)
  layer <- searched_map(hypothesis)$reads$layer %||% 1
  direct <- which(own)[min(layer, sum(own))]
  gradient <- array(0, c(3, dim(coef)))
  gradient[c(1, 3), direct, ] <- amount
  gradient[2:3, !own, ] <- rep(spillover$gradient[, !own, ], each = 2)
  value <- rbind(amount * coef[c(direct, NA)[1], ], spillover$value[1, ])
  value <- `rownames<-`(rbind(value, colSums(value)), c("direct", "spillover", "total"))
  has <- c(compares && !is.na(value[1, 1]), !all(is.na(coef[!own, 1])))
  kept <- c(has, all(has))
  quantity <- list(
    value = value[kept, , drop = FALSE], gradient = gradient[kept, , , drop = FALSE],
    changes = spillover[["changes"]]
  )
  if (!any(kept)) refuse_unexposed(hypothesis)
  list(
    fit = fit, effect = effect, table = effect_table(effect, quantity),
    difference = if (compares) design_difference(hypothesis, fit$frame, design),
    arrivals = if (has[2]) spillover_arrivals(fit, effect, rules, spillover),
    eligible = stats::weighted.mean(eligible, fit$frame$weights)
  )
}

# Rules whose difference is the derivative in the share of the eligible that is treated. An exposure
# that is linear in the assignment changes by as much as if they all were.
raising_rules <- function(hypothesis) {
  if (any(vapply(maps_of(hypothesis, "searched"), is_dense, NA)) &&
        is.null(marginal_obstacle(hypothesis))) {
    return(with_seed(1, marginal_rules(hypothesis, 999)))
  }
  rules <- stats::setNames(everyone_rules(hypothesis), c("policy", "baseline"))
  rules$policy$values <- rules$policy$values * can_be_treated(hypothesis$study)
  rules
}
