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
#' @section Rates and ratios:
#' `spillover(deaths ~ 1, study, per = ~person_years, ratio = TRUE)` reports rate ratios, so 0.83
#' means 17% fewer deaths. `difference` is then treated over untreated. Each other effect is
#' \deqn{1 + \frac{\mathrm{effect}}{\bar{Y} - p \times \mathrm{total}},}
#' where \eqn{\bar{Y}} is the observed mean and \eqn{p} the treated share. Under a linear response
#' that base is the mean if no one were treated. To keep it so where only some units are eligible,
#' the direct effect counts by the treated share of all units, and the spillover by that of the
#' eligible. Each group and arm has its own base, with any other arms kept as assigned. The ratios
#' add as percentages: 0.9 and 0.8 make a total of 0.7.
#'
#' The null is 1, and the p-values are those of the differences. The limits allow for the error in
#' the base, as in [spill_policy()]. None is negative, and an upper one may be `Inf`.
#'
#' Without `ratio`, the limits of `difference` and `direct` stop at what the outcome's floor and
#' ceiling allow. `spillover` and `total` are derivatives, and have no such bound.
#'
#' @inheritParams spill_reach
#' @inheritParams spill_policy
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
spillover <- function(formula, study, exposure = NULL, within = NULL, by = NULL, per = NULL,
                      ratio = FALSE, data = NULL, location = NULL, weights = NULL, subset = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spillover))
  study <- need_treatment(check_study(study))
  if (!is.null(forced(within, "within"))) {
    if (!is.null(forced(exposure, "exposure"))) {
      abort("argument", "`within` is for the default mapping. Give it or `exposure`, but not both.")
    }
    exposure <- exposure_shapes(within)
  }
  groups <- column_spec(by, "by")
  ratio <- check_flag(ratio, "ratio")
  with_notes({
    fit <- spill_reach(formula, study, exposure, data, location,
      rivals = list(), weights = weights, subset = subset, per = per
    )
    fits <- if (inherits(fit, "spill_comparison")) unclass(fit) else list(fit)
    columns <- once_each(unlist(lapply(unname(fits), fit_columns, groups, ratio), FALSE))
    new_saved(class = c("spillover", "spill_overview"), list(
      fit = fit, columns = columns, by = groups$label, call = call
    ))
  })
}

# A column of the table for the fit, or one for each of the `groups`. A treated unit is in no group
# of own treatment but its own, so there the rows that compare them stand in a column for all.
fit_columns <- function(fit, groups, ratio) {
  if (ratio) check_has_floor(outcome_level(fit$frame))
  if (is.null(groups)) return(list(new_column(fit, ratio)))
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
    column <- new_column(own, ratio, compares = !by_treatment(by))
    replace(column, c("by", "group"), list(by$values[k], group_words(by)[k]))
  })
  c(if (by_treatment(by)) list(replace(new_column(fit, ratio), "group", "all units")), columns)
}

# One outcome, arm and group.
#   fit         its own, and its `effect`
#   difference  see design_difference(), or NULL
#   table       see new_table(): the direct effect, the spillover and their total, where they exist
#   arrivals    see spillover_arrivals(), or NULL
#   eligible    the weighted share of the units that the design can treat
# With `by` it gains that value, and the `group` in words. Unless it `compares` the treated with the
# untreated, it has only the spillover. With `ratio`, its tables are from ratio_table().
new_column <- function(fit, ratio, compares = TRUE) {
  hypothesis <- fit$hypothesis
  rules <- raising_rules(hypothesis)
  # A term that cannot be estimated is explained by the table's own words.
  effect <- withCallingHandlers(spill_effect(fit),
    spillgmm_warning_estimable = function(condition) invokeRestart("muffleWarning")
  )
  spillover <- mean_spillover(effect, rules)
  table <- column_table(effect, spillover, ratio, compares)
  list(
    fit = fit, effect = effect, table = table,
    difference = if (compares) {
      design_difference(hypothesis, fit$frame, mixture_design(hypothesis$study), ratio)
    },
    arrivals = if ("spillover" %in% rownames(table$value)) {
      spillover_arrivals(fit, effect, rules, spillover)
    },
    eligible = treated_shares(effect$regression)[["eligible"]]
  )
}

# The `spillover` of an effect, with its direct effect and their total.
column_table <- function(effect, spillover, ratio, compares) {
  regression <- effect$regression
  shares <- treated_shares(regression)
  coef <- effect$solved$coef
  own <- own_terms(regression)
  layer <- searched_map(regression$hypothesis)$reads$layer %||% 1
  direct <- which(own)[min(layer, sum(own))]
  gradient <- array(0, c(3, dim(coef)))
  # The slope is per unit of any `amount`, and the spillover is of treatment itself.
  gradient[c(1, 3), direct, ] <- shares[["amount"]]
  gradient[2:3, !own, ] <- rep(spillover$gradient[, !own, ], each = 2)
  value <- rbind(shares[["amount"]] * coef[c(direct, NA)[1], ], spillover$value[1, ])
  value <- `rownames<-`(rbind(value, colSums(value)), c("direct", "spillover", "total"))
  has <- c(compares && !is.na(value[1, 1]), !all(is.na(coef[!own, 1])))
  kept <- c(has, all(has))
  if (!any(kept)) refuse_unexposed(regression$hypothesis)
  quantity <- list(
    value = value[kept, , drop = FALSE], gradient = gradient[kept, , , drop = FALSE],
    changes = spillover[["changes"]]
  )
  table <- effect_table(effect, quantity)
  if (ratio) return(ratio_table(table, untreated_base(table, effect, quantity, shares)))
  within_width(table, outcome_range(regression$frame$y), rownames(table$value) == "direct")
}

# The base of a column's `quantity`, as from new_base(): the observed mean, less the total times
# the treated share. Only the eligible units have a direct effect.
untreated_base <- function(table, effect, quantity, shares) {
  n <- nrow(quantity$value)
  weights <- shares[["treated"]] * c(direct = shares[["eligible"]], spillover = 1, total = 0)
  weights <- weights[rownames(quantity$value)]
  table_of <- function(sums, changes = NULL) {
    gradient <- sums %*% matrix(quantity$gradient, n)
    effect_table(effect, list(
      value = sums %*% quantity$value, changes = changes,
      gradient = array(gradient, c(nrow(sums), dim(quantity$gradient)[-1]))
    ))
  }
  changes <- if (!is.null(quantity$changes)) shares[["treated"]] * quantity$changes
  new_base(
    table, outcome_level(effect$regression$frame)$mean, table_of(t(weights), changes),
    table_of(diag(n) - rep(weights, each = n))
  )
}
