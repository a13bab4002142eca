#' The effect of one assignment rule against another
#'
#' Estimates what another way of assigning treatment would do, spillovers included: treating
#' everyone, say, against treating no one. The result is the mean effect on a unit's outcome, and
#' its interval allows for the estimated exposure mapping as those of `effect` do.
#'
#' The estimator is linear in the coefficients of `effect`, with the controls fixed;
#' `vignette("method")` defines it. For an effect from `model`, the model's predictions are averaged
#' instead.
#'
#' | question | call |
#' |---|---|
#' | What did the experiment do? | `spill_policy(effect)` |
#' | The total effect on the treated? | `spill_policy(effect, subset = ~ treated == 1)` |
#' | The spillover on the untreated? | `spill_policy(effect, subset = ~ treated == 0)` |
#' | A few more treated? | `spill_policy(effect, "marginal")` |
#' | Universal roll-out? | `spill_policy(effect, policy = 1)` |
#' | One arm against another? | `spill_policy(effect, policy = "cash", baseline = "food")` |
#' | Another saturation? | `spill_policy(effect, policy = design_bernoulli(0.8))` |
#'
#' @section The marginal policy:
#' `policy = "marginal"` compares raising with lowering, by the same small amount, every probability
#' of treatment that lies strictly between 0 and 1. It gives the effect per unit of treated share.
#' If the response is linear, that is the effect of treating all those sources (the rows that are
#' assigned treatment). If not, it is the slope at the experiment's own probabilities, so nothing is
#' extrapolated. Under a saturation design that slope spans the design's saturations. With arms it
#' moves sources between the fit's arm and the control.
#'
#' It takes `slopes = "unit"` where that is possible. It needs a complete, Bernoulli or saturation
#' design, or a declaration from randomizr, and a treatment that is constant over time. If an arm or
#' a column is named `marginal`, the word means that instead.
#'
#' @section Ratios, floors and ceilings:
#' With `ratio = TRUE` the result is the mean outcome under `policy` over that under `baseline`, so
#' 0.83 means 17% fewer. It needs no link function. Each mean is the observed one plus the effect of
#' changing the observed assignment to that rule. The interval holds every ratio \eqn{R} for which
#' the interval of \eqn{\mu_1 - R \mu_0} holds 0, as in Fieller's method. So it excludes 1 just
#' when the difference's excludes 0, and the p-value is the difference's. No limit is negative, and
#' the upper one is `Inf` if the mean under `baseline` may be 0. `std.error` is the ratio's, by the
#' delta method. The marginal policy's ratio is one plus its effect over the mean with no one
#' treated, which is the observed mean less that effect times the treated share.
#'
#' An outcome between 0 and 1 has those as its floor and ceiling. A count has a floor of 0, and so
#' has any outcome whose least value is 0. The limits of a difference stop where the mean under
#' either rule would pass those. The marginal policy is a derivative, and has no such bound.
#'
#' @section Warnings:
#' * *Extrapolation*: a rule gives over a tenth of the units an exposure outside the range that the
#'   design gives them. The answer then rests on the regression's functional form, and is wrong if
#'   the response levels off, say. The warning gives the arguments for a contrast that the design
#'   supports: the marginal policy if there is one. If it finds none, as in a roll-out, it says what
#'   to try.
#' * *Slopes*: a randomization test rejects, at 5%, that pooled and unit slopes give the same
#'   effect. That happens when the mapping has the wrong `scale`, or when a unit's effect is related
#'   to the variance of its exposure.
#'
#' @section Effects from `model`:
#' Predictions are averaged over the rows that the model used, after any subset or missing values,
#' with the model's `weights` or else the fit's. If both have weights, they must agree. The function
#' may recode the outcome and the controls, but the design variables must reach the formula as they
#' came: write `I(100 * .exposure)` there. A model that recodes them, or computes other columns from
#' them, is refused. The interval has the fewest degrees of freedom of the coefficients that move
#' the effect. If the errors of `effect` come from the model's scores, so do the policy's.
#'
#' The model must predict a mean outcome. A linear mixed model does so from its fixed effects, and
#' a tobit's is that of the censored outcome. Survival, ordinal, quantile and nonlinear mixed models
#' are refused. `vignette("effects")` lists the known models, and the check on any other.
#'
#' With fixest, absorbed effects count as dummies would. Singletons and other groups that it drops
#' as perfectly fitted stay in the average, and in a nonlinear model the effects' errors enter the
#' standard error. The small-sample factor stays the model's own. A nonlinear model's varying slopes
#' must be written out.
#'
#' @param effect The result of [spill_effect()], or of [spill_split()]. A fit, or the result of
#'   [spillover()], stands for its default effect.
#' @param policy,baseline Rules. Each is `"observed"`; one number, the treatment of every source; a
#'   vector or a column with a treatment for each source; or a design to average over. The study's
#'   `amount` multiplies them. With `received`, `"observed"` is what was delivered. With arms, the
#'   default baseline is the control, and a rule may also be a column of levels, or a level, which
#'   takes precedence over a column of that name. In a panel, a number holds in every period.
#'   `policy` may also be `"marginal"`, with no `baseline`.
#' @param subset A condition that selects the units to average over, among those in the regression.
#'   A named list of conditions gives a [spill_results], with a result for each.
#' @param draws,seed The number of assignments to draw from a design, and their seed. Predictions
#'   from `model` use the first 50. The marginal policy takes more if under 6% are treated, or
#'   untreated, up to two million predictions.
#' @param slopes The regression's `"pooled"` slope weights units by the variance of their exposure,
#'   and a policy does not. `"unit"` corrects for that, and so allows slopes that differ between
#'   units, at the cost of a wider interval. A unit keeps the pooled slopes if its design terms
#'   never vary in the direction that the policy moves them, and the printout counts such units. It
#'   needs least squares by `formula`, and not the delta method.
#' @param ratio Whether to report ratios of mean outcomes, whose null is 1, in place of differences.
#'   An outcome with a negative value is refused.
#' @return An object of class `spill_policy`. `tidy()` gives its `estimate`, `conf.low`,
#'   `conf.high`, `std.error` and `p.value`; [spill_estimates] has the other methods. For a path or
#'   a split, one of the same kind.
#' @seealso [spill_combine()] for ratios of effects, and `vignette("effects")`.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(6:18, ~population, exclude = ~ward))
#' effect <- spill_effect(fit)
#' spill_policy(effect, policy = 1, baseline = 0)
#' spill_policy(effect, "marginal")
#' spill_policy(effect, subset = ~ treated == 0)
#' @export
spill_policy <- function(effect, policy = "observed", baseline = 0, subset = NULL, draws = 999,
                         seed = 1, slopes = c("pooled", "unit"), ratio = FALSE) {
  # 0 may be the label of an arm that is not the control.
  if (missing(baseline)) baseline <- NULL
  if (inherits(forced(effect, "effect"), c("spillover", "spill_fit", "spill_comparison"))) {
    effect <- spill_effect(effect)
  }
  by_subset <- is.list(forced(subset, "subset")) && !is.data.frame(subset)
  if (inherits(effect, "spill_results") || by_subset) {
    each <- function(one, subset) {
      spill_policy(one, policy, baseline, subset, draws, seed, slopes, ratio)
    }
    return(new_results(once_each(
      if (by_subset) across_subsets(effect, subset, each) else lapply(effect, each, subset)
    )))
  }
  if (inherits(effect, "spill_effect")) effect <- usable_effect(check_effect(effect, "effect"))
  regression <- check_effect(leading_item(effect), "effect")$regression
  request <- noting(read_request(regression, policy, baseline, subset, draws, seed))
  marginal <- rule_span(request$value$rules) != 1 && identical(slopes, c("pooled", "unit"))
  request$value$slopes <- if (marginal) "best" else
    check_choice(slopes, "slopes", c("pooled", "unit"))
  if (check_flag(ratio, "ratio")) request$value$ratio <- TRUE
  apply_items(effect, function(one) {
    with_notes(new_policy(check_effect(one, "effect"), request$value), request$notes)
  })
}

# `policy(one, subset)` for each of the `subsets` within each effect, named "outcome: subset".
across_subsets <- function(effect, subsets, policy) {
  check_names(subsets, "subset", "list(treated = ~ treated == 1, untreated = ~ treated == 0)")
  several <- inherits(effect, "spill_results")
  found <- do.call(c, lapply(if (several) unname(unclass(effect)) else list(effect), function(one) {
    Map(replace, lapply(subsets, policy, one = one), "subset_name", names(subsets))
  }))
  if (!several) return(found)
  stats::setNames(found, paste0(rep(names(effect), each = length(subsets)), ": ", names(found)))
}

# The two `rules`, and the units to `keep` with the label of their `subset`.
read_request <- function(regression, policy, baseline, subset, draws, seed) {
  hypothesis <- regression$hypothesis
  rule <- function(x, arg) {
    with_seed(seed, read_rule(x, arg, regression, check_count(draws, "draws")))
  }
  arms <- hypothesis$study$arms
  baseline <- forced(baseline, "baseline") %||% arms$labels[1] %||% 0
  rules <- if (!is_marginal(forced(policy, "policy"), hypothesis$study)) {
    list(policy = rule(policy, "policy"), baseline = rule(baseline, "baseline"))
  } else if (isTRUE(all.equal(baseline, 0)) || identical(baseline, arms$labels[1])) {
    draws <- check_count(draws, "draws", low = 2)
    check_limit(draws, "max_draws", "draws", "Use fewer `draws`")
    enough <- draws
    if (inherits(regression, "spill_regression_model")) {
      enough <- most_predicted_draws
      draws <- min(draws, max(enough, most_predicted_rows %/% length(regression$rows)))
    }
    with_seed(seed, marginal_rules(hypothesis, draws, enough))
  } else {
    abort("argument", "The marginal policy is its own contrast, so leave out `baseline`.")
  }
  if (length(arms$frozen) > 0) {
    rules$baseline$label <- paste0(
      rules$baseline$label, ", with ", describe_arms(arms$frozen, arms), " kept as assigned"
    )
  }
  list(
    rules = rules, keep = read_sample(NULL, subset, hypothesis$units, hypothesis$study)$keep,
    subset = column_spec(subset, "subset")$label
  )
}

#' @export
policy_quantity.spill_regression_linear <- function(regression, effect, rules, chosen) {
  sites <- term_sites(regression)
  theta <- effect$points$theta
  share <- policy_shares(regression, chosen)
  warn_partial_dose(regression, rules)
  solver <- if (isTRUE(effect$solved[["tied"]])) new_solver(regression)
  ruled <- lapply(rules, under_assignments, sites = sites)
  largest <- ruled[[which.max(vapply(rules, `[[`, 0, "count"))]]
  means <- do.call(rbind, lapply(term_batches(regression, theta, largest), function(rows) {
    batch <- theta[rows, , drop = FALSE]
    brought <- if (!is.null(solver)) solver_plan(solver, batch)$brought
    do.call(cbind, lapply(ruled, function(under) {
      plan <- term_plan(regression, batch, under)
      crossprod(term_values(regression, plan, under, brought)$expected, share)
    }))
  }))
  coef <- effect$solved$coef
  change <- matrix(means[, 1] - means[, 2], nrow(coef)) / rule_span(rules)
  lost <- is.na(coef)
  size <- abs(rowSums(means))[seq_len(nrow(coef))]
  needed <- lost[, 1] & abs(change[, 1]) > long_rounding * size
  if (any(needed) && is.null(effect$solved$unidentified)) refuse_moved(rownames(coef)[needed])
  # Where a spillover cannot be estimated, almost nobody has a neighbour, and it counts as 0.
  change[lost & (effect$solved$exposed | lost[, 1])] <- 0
  list(
    value = t(colSums(ifelse(change == 0, 0, change * coef))) + if (any(needed)) NA else 0,
    gradient = array(change, c(1, dim(change)))
  )
}

# Unless it `advises`, it does not look for reasons to doubt the result.
new_policy <- function(effect, request, advises = TRUE) {
  if (identical(request$slopes, "unit")) effect <- one_exposure(effect)
  regression <- effect$regression
  chosen <- chosen_units(regression, request)
  if (length(chosen) == 0) abort("nothing", "`subset` holds none of the regression's units.")
  if (identical(request$slopes, "best")) request$slopes <- best_slopes(effect)
  quantity <- policy_quantity(regression, effect, request$rules, chosen)
  quantity <- if (identical(request$slopes, "unit")) {
    by_unit_slopes(quantity, effect, request$rules, chosen)
  } else if (advises) {
    warn_slopes(quantity, effect, request$rules, chosen)
  } else {
    quantity
  }
  rownames(quantity$value) <- "policy"
  table <- effect_table(effect, quantity)
  chosen <- quantity$chosen %||% chosen
  outcome <- quantity[["outcome"]] %||% outcome_level(regression$frame, chosen)
  quantity[c("chosen", "outcome")] <- NULL
  table <- (if (is_ratio(request)) policy_ratio else bounded_policy)(
    table, effect, request, chosen, outcome
  )
  if (advises && !is.na(quantity$value[1])) warn_extrapolation(effect, request$rules, chosen)
  warn_fixed_treatment(regression, regression[["control_names"]])
  fields <- list(
    effect = effect, request = request, n_chosen = length(chosen), uncertainty = effect$uncertainty
  )
  new_estimates("spill_policy", fields, table, quantity)
}
