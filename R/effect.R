#' Estimate direct and spillover effects
#'
#' Regresses the outcome on own treatment and the exposure, by weighted least squares or two-stage
#' least squares, with intervals that allow for the estimated exposure mapping. `vignette("method")`
#' defines the estimator, its standard errors and the intervals.
#'
#' The coefficient `.treatment` is the direct effect, and `.exposure` is the spillover per unit of
#' exposure. After [exposure_shapes()], that is the mean spillover of treating everyone.
#'
#' Only the *design terms* are reported: own treatment, the exposure, any `given` exposures, and
#' what `formula` makes of them. The randomization does not identify the controls' coefficients.
#'
#' @section When own treatment determines the exposure:
#' If the eligible in a village are all treated together, their own treatment determines their
#' village's treated share, and no estimator can separate the two effects on them. When that holds
#' for most units whose treatment and exposure both vary, `recenter = "own"` counts the spillover
#' that comes with own treatment in the direct effect, as in a cluster, and its label says so.
#' `.treatment` is then the effect of the programme on the eligible, and `.exposure` is the slope
#' among the others. [spill_policy()] counts that spillover once. For a `model`, the `_expected`
#' exposure is then the plain expectation, and the effect on the eligible comes from a policy.
#'
#' @section Uncertainty about the mapping:
#' * `"profile"`, the default with a grid, refits at every grid value, and gives each an interval
#'   that shrinks as that value fits worse. The result is their convex hull.
#' * `"union"` is the hull of the full intervals over the confidence set. It is wider, and is `NA`
#'   if the set is empty.
#' * `"delta"`, the default for an index, is the paper's delta method, which stacks the moments of
#'   both stages. It is too short for a ring, whose numerical derivative is mostly noise.
#' * `"fixed"` takes the estimated mapping as known. A mapping without a grid always gets this.
#'
#' After [exposure_shapes()], the default terms and settings are read from the fit's own regression
#' on all the members, and `"profile"` allows for every mixture. A `model`, `received`, or other
#' terms or settings need one exposure, and are profiled over a few mixtures that span the fit's
#' confidence set.
#'
#' Under profile and union, report the interval. `std.error` is the distance from the estimate to
#' the farther 95% limit over 1.96, and `vcov()` rescales the correlations at the estimated mapping
#' to those errors, so a 95% interval built from them is never too short. For other levels use
#' `confint()`, and for contrasts [spill_policy()]. `statistic` is just the estimate over
#' `std.error`, and does not give `p.value`, which is the level at which the interval first excludes
#' zero. After [spill_reach()] that p-value is seldom below 1 / (draws + 1), the least randomization
#' p-value that a grid value can have.
#'
#' @section Effects by group:
#' `by = ~.treatment` gives the untreated and the treated a slope each, by the regression of
#' `~ .treatment * .exposure`. With arms, each arm is a group. A column that was fixed before the
#' experiment gives each of its groups, at most 12, an intercept and every design term. The groups
#' share the controls. `coef()` names them as in `.exposure[0]`.
#'
#' The mapping is estimated again within each group, and a group's slopes are given at its own
#' estimate and profiled over its own confidence set. The test of their equality, any policy and any
#' combination take one value of the mapping for all groups, from the intersection of those sets.
#'
#' In a `formula`, `I((1 - .treatment) * .exposure)` without `.exposure` gives the slope among the
#' untreated, whatever it is among the treated. It is profiled over the pooled set.
#'
#' @section High leverage:
#' If a coefficient rests on a small share of the units, and on fewer than about 20, its interval is
#' widened for their leverage. With four or fewer there is no interval, and a warning gives the
#' count. Grid values where that happens are left out of the slope's interval, with a note. You are
#' also warned if own treatment and the exposure are nearly collinear. None of this applies to
#' `model`.
#'
#' @section Your own model:
#' The outcome, the number of units and the degrees of freedom are the model's. With the mapping
#' fixed, `confint()` is the model's own, term by term, and along a grid each value's interval uses
#' that fit's degrees of freedom. For `glm()` the interval is Wald's, as from
#' [stats::confint.default()], and not the profile likelihood's. A mixed model gives its fixed
#' effects, with normal quantiles from lme4 and its own degrees of freedom from `nlme::lme()`. See
#' [spill_policy()] for what a policy asks of a model.
#'
#' Under `"delta"`, and so by default for an index, or if you give a `covariance`, the errors come
#' instead from the model's scores, through [sandwich::estfun()] and [sandwich::bread()], with
#' normal quantiles. `"delta"` stacks them with the first stage's, under `cov_placebo()` by default.
#' The paper clusters by the unit of randomization, as in `cov_cluster(~sublocation)`. A linear
#' model with every `_expected` term then has the errors of `formula`, if both are given the same
#' `covariance` and `recenter = TRUE`.
#'
#' `lm()`, `glm()`, `AER::ivreg()`, and fixest's `feols()` and `feglm()` have scores. A model
#' without them, such as estimatr's or a mixed one, gives an error of class `spillgmm_error_scores`.
#' `cov_placebo()` recomputes the model's regressors, or its instruments, under each assignment. So
#' it also needs the design terms to be written in the model's formula, and is slower if they are
#' not linear in the exposures. The other covariances need only the scores.
#'
#' @section Several arms:
#' The effect of one arm's fit is that arm's against the control, with the other arms kept as
#' assigned. Given the list of every arm's fit, one regression has them all, as `.treatment_cash`,
#' `.exposure_cash` and so on, and every arm is re-randomized. Contrasts then come from
#' [spill_policy()] or [spill_combine()]. Its intervals run over the arms' grids together, thinned
#' evenly to about 600 combinations. In its `formula`, `.treatment` stands for every own arm.
#'
#' @param fit A fit from [spill_reach()] or [spill_gmm()], their list of fits by outcome or by
#'   arm, or the result of [spillover()] or [spill_support()], for one outcome or several.
#' @param formula `outcome ~ terms | fixed effects`, which may use `.treatment`, `.exposure` and the
#'   names in `given`. The outcome may be left out. By default, those terms plus the fit's controls.
#' @param received A column of the sources (the rows that are assigned treatment) with the treatment
#'   that was delivered. The design terms are built from it, and instrumented by the same terms as
#'   assigned. If the study has an `amount`, give it in those units, or as 0 and 1 for nothing and
#'   the full amount. With a fixed mapping it may be a column of the units instead, as in a
#'   shift-share study. That column then stands for the exposure, in `policy = "observed"` too. If
#'   both tables have the column, that of the sources is used.
#' @param model In place of `formula`, a function of the data that returns anything with `coef()`
#'   and `vcov()` methods, such as `glm()` or `fixest::feols()`. The data hold `.treatment`,
#'   `.exposure` and the `given` exposures. Each also has a column that ends in `_expected` and,
#'   with `received`, one in `_assigned`. `.outcome` is the fit's outcome, so that one function
#'   can serve several. The rest is up to the function: put the `_expected` ones among the controls,
#'   use the `_assigned` ones as instruments, and choose the weights. See "Your own model" for its
#'   standard errors.
#' @param recenter `TRUE` controls for each design term's expectation under the design. Without
#'   that, the slope is confounded by how many neighbours a unit has, or by its block's treated
#'   share. `"own"`, the default, also instruments own treatment and each exposure by its residual
#'   on the others, from each unit's own regression over the assignments. That is needed wherever
#'   the design correlates the exposure with own treatment, and for a `subset` on own treatment. It
#'   also makes the `_expected` exposures of a `model` conditional on own treatment.
#' @param covariance See [covariances]. The default is `cov_placebo(lots = TRUE)`, the placebo
#'   covariance by unit of randomization. A custom mapping does not say which sources expose a unit,
#'   and gets `cov_placebo()`. A `model` keeps its own, except under `"delta"`.
#' @param uncertainty `"profile"`, `"union"`, `"delta"` or `"fixed"`.
#' @param weights,subset As in [spill_gmm()]. They replace the fit's, which are the default.
#' @param step For `"delta"`, the half-width of the central differences; one grid step by default.
#' @param small_sample Whether to widen the intervals by t quantiles on the effective number of
#'   clusters. The default covariance always does, unless this is `FALSE`. Plain [cov_placebo()]
#'   does for profile and union intervals, when some term rests on fewer than 20.
#' @param by `~.treatment`, or a column, for a slope in each group. `tidy()` then has a column `by`.
#'   A list of several arms' fits gives an effect for each.
#' @return An object of class `spill_effect`. `tidy()` gives each `term` with its `estimate`,
#'   `conf.low`, `conf.high`, `std.error`, `statistic` and `p.value`; [spill_estimates] has the
#'   other methods. For a support path, a [spill_path] with an effect for each support. For several
#'   outcomes, a list of class [spill_results], which makes one table.
#' @inherit spillgmm-package references
#' @seealso [spill_policy()], [spill_combine()], and [spill_response()] to check the straight line.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(9:15, ~population, exclude = ~ward))
#' summary(spill_effect(fit))
#' spill_effect(fit, ~ .treatment * .exposure + baseline | district)
#' spill_effect(fit, by = ~.treatment)
#' spill_effect(fit, model = function(data) {
#'   lm(income ~ .treatment + .exposure + .treatment_expected + .exposure_expected, data)
#' })
#' @export
spill_effect <- function(fit, formula = NULL, received = NULL, model = NULL, recenter = NULL,
                         covariance = NULL, uncertainty = NULL, weights = NULL,
                         subset = NULL, step = NULL, small_sample = NULL, by = NULL) {
  call <- saved_call(match.call(), quote(spillgmm::spill_effect))
  fit <- fit_in(forced(fit, "fit"))
  if (inherits(fit, "spill_results")) {
    passed <- mget(setdiff(names(call)[-1], "fit"), environment())
    return(new_results(once_each(do.call(lapply, c(list(quote(fit), spill_effect), passed)))))
  }
  if (inherits(fit, "spill_comparison")) {
    fit[] <- once_each(lapply(fit, usable_fit))
    fits <- if (!is.null(forced(by, "by"))) unclass(fit) else
      if (are_arms(fit)) list(join_arms(fit)) else fits_by_outcome(fit)
    passed <- mget(setdiff(names(call)[-1], "fit"), environment())
    effects <- once_each(lapply(fits, function(one) {
      replace(do.call(spill_effect, c(list(quote(one)), passed)), "call", list(call))
    }))
    return(if (is.null(names(fits))) effects[[1]] else new_results(effects))
  }
  if (inherits(fit, "spill_fit")) fit <- usable_fit(fit)
  first <- check_stage_1(leading_item(fit))
  groups <- column_spec(by, "by")
  if (!is.null(forced(model, "model"))) {
    clash <- intersect(c("formula", "weights", "small_sample"), names(call))
    clash <- c(clash, groups$arg)
    if (length(clash) > 0) {
      abort(
        "argument", "`model` fits the regression itself, so set ", ticked(clash[1]), " inside it."
      )
    }
  }
  recenter <- check_recenter(recenter) %||% "own"
  read <- noting({
    shared <- read_regression(first$hypothesis, received, weights, subset, step, small_sample)
    if (is.null(model)) {
      parts <- effect_formula(first$hypothesis, first$formula, formula)
      build <- if (is.null(groups)) linear_regression else function(...) regression_by(groups, ...)
      # The default terms are the same at every point, so a mixture's are read at its narrowest.
      theta <- if (is.null(formula) && is_sampled(first$parameter)) {
        first$hypothesis$parameter$values[1, , drop = FALSE]
      }
      theta <- theta %||% first$theta
      build(shared, parts, theta, first$frame$rows, recenter, covariance)
    } else {
      model_regression(
        shared, check_function(model, "model"), first$formula, recenter,
        forced(covariance, "covariance") %||% model_covariance(fit, uncertainty)
      )
    }
  })
  result <- once_each(apply_items(fit, function(one) {
    one <- check_stage_1(one)
    regression <- replace(read$value, "hypothesis", list(one$hypothesis))
    with_notes(new_effect(one, regression, uncertainty), read$notes)
  }))
  if (inherits(result, "spill_effect")) {
    result$call <- call
    result$arguments <- saved_arguments(call, environment(), column_names(first$hypothesis))
  }
  result
}

# A fit, or joined arms.
check_stage_1 <- function(x) if (inherits(x, "spill_joined")) x else check_fit(x)

check_recenter <- function(recenter) {
  valid <- is.null(forced(recenter, "recenter")) || isTRUE(recenter) || isFALSE(recenter)
  if (!valid && !identical(recenter, "own")) refuse_argument("recenter", "TRUE, FALSE or \"own\"")
  recenter
}

# A model keeps its own errors unless the delta method needs its scores. Along a path that holds for
# the first support too, which has no weights to estimate.
model_covariance <- function(fit, uncertainty) {
  fits <- if (inherits(fit, "spill_support")) fit$fits else list(leading_item(fit))
  kinds <- lapply(fits, function(one) choose_uncertainty(check_stage_1(one), uncertainty))
  if (!"delta" %in% kinds) return(NULL)
  note(
    "covariance", "The delta method stacks the scores of `model` with the first stage's under ",
    "`cov_placebo()`, in place of the model's own covariance. Set `covariance` for another."
  )
  cov_placebo()
}

# Some results hold several fits or effects. This is the one that stands for them all.
leading_item <- function(x) UseMethod("leading_item")

# The same kind of result, with `fun` applied to each fit or effect in it.
apply_items <- function(x, fun, ...) UseMethod("apply_items")

#' @export
leading_item.default <- function(x) x

#' @export
apply_items.default <- function(x, fun, ...) fun(x, ...)

# The fields of new_regression() that both kinds share, from the user's arguments.
read_regression <- function(hypothesis, received = NULL, weights = NULL, subset = NULL,
                            step = NULL, small_sample = NULL) {
  sample <- utils::modifyList(
    Filter(Negate(is.null), hypothesis$sample),
    Filter(Negate(is.null), read_sample(weights, subset, hypothesis$units, hypothesis$study))
  )
  if (!is.null(weights) && !is.null(sample[["per"]])) sample <- with_denominator(sample, sample$per)
  received <- column_spec(received, "received")
  study <- hypothesis$study
  exposure <- read_received_exposure(received, hypothesis)
  if (anyNA(exposure)) sample$keep <- !is.na(exposure) & sample$keep %||% TRUE
  list(
    hypothesis = hypothesis, sample = sample, step = step, received_exposure = exposure,
    received = if (is.null(exposure)) read_received(received, study) else
      study$treatment * study$assignments$amount %||% 1,
    small_sample = if (!is.null(forced(small_sample, "small_sample"))) {
      check_flag(small_sample, "small_sample")
    }
  )
}

# If `received` is a column of the units and not of the sources, its values; otherwise NULL.
read_received_exposure <- function(spec, hypothesis) {
  units <- hypothesis$units
  own <- setdiff(names(units$data), names(hypothesis$study$data))
  if (!any(spec_variables(spec) %in% own)) return(NULL)
  if (is_estimated(hypothesis$parameter) || is_joint(hypothesis)) {
    abort(
      "argument", spec_title(spec), " is a column of the units, so it stands for the exposure. ",
      "That needs one fixed mapping. Fit it at one value, or give a column of the sources."
    )
  }
  values <- read_for_units(read_numbers, spec, units, hypothesis$study, missing = TRUE)
  note_left_out(values, spec_title(spec))
  structure(values, label = spec$label)
}

read_received <- function(spec, study) {
  if (is.null(spec)) return(NULL)
  codes <- if (!is.null(study$arms)) read_arm_column(spec, study)
  received <- in_layers(codes, study$arms$layers) %||% read_treatment(spec, study$data)
  amount <- study$assignments$amount
  if (is.null(amount) || !is_binary(received)) return(received)
  note("received", spec_title(spec), " is 0 or 1, so `amount` multiplies it.")
  received * amount
}

choose_uncertainty <- function(fit, uncertainty) {
  uncertainty <- effect_uncertainty(fit$parameter, check_uncertainty(uncertainty))
  if (uncertainty == "delta" && inherits(fit, "spill_joined")) {
    abort("argument", "The delta method needs one fit. Fit the arms with `exposure_joint()`.")
  }
  uncertainty
}

new_effect <- function(fit, regression, uncertainty) {
  uncertainty <- choose_uncertainty(fit, uncertainty)
  if (uncertainty == "delta") regression$covariance <- scores_covariance(regression)
  parameter_effect(fit, regression, uncertainty)
}

parameter_effect <- function(fit, regression, uncertainty) {
  UseMethod("parameter_effect", fit$parameter)
}

#' @export
parameter_effect.spill_parameter <- function(fit, regression, uncertainty) {
  if (!is.null(by_of(regression))) return(effect_by_group(fit, regression, uncertainty))
  effect_at(fit, regression, effect_points(fit, uncertainty, regression$step), uncertainty)
}

effect_at <- function(fit, regression, points, uncertainty) {
  effect <- solved_effect(fit, regression, points, uncertainty)
  quantity <- reported_terms(effect)
  new_estimates("spill_effect", effect, effect_table(effect, quantity), quantity)
}

# The coefficients as a quantity or, with `by`, each group's slopes.
reported_terms <- function(effect) {
  coef <- effect$solved$coef
  if (!is.null(by_of(effect$regression))) return(group_slopes(effect$regression$terms, coef))
  identity <- array(diag(nrow(coef)), dim(coef)[c(1, 1, 2)])
  list(value = coef, gradient = identity, df = effect$solved$df)
}

check_effect <- function(x, arg) check_saved(x, arg, "spill_effect", "`spill_effect()`")

# An effect that further steps can start from: see usable_fit().
usable_effect <- function(effect) {
  if (!inherits(effect$fit, "spill_fit") || is.null(effect$call)) return(effect)
  fit <- on_current_engine(effect$fit)
  if (identical(fit, effect$fit)) effect else
    replace(do.call(spill_effect, c(quote(fit), effect$arguments)), "call", list(effect$call))
}

# The effect as a regression on one exposure at each point, which it is unless it reads a mixture.
one_exposure <- function(effect) UseMethod("one_exposure", effect$regression)

#' @export
one_exposure.spill_regression <- function(effect) effect
