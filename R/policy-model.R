# Policy effects from the user's own regression, through its predictions.

# The assignments of a rule over which a model's predictions are averaged.
most_predicted_draws <- 50

# The marginal policy may need more, up to this many for all the units. It is exact only if whole.
most_predicted_rows <- 2e6

first_assignments <- function(drawn, most) {
  if (drawn$count <= most || !is.null(drawn[["span"]])) return(drawn)
  pick_assignments(drawn, seq_len(most + 1))
}

# The `table` of these `units` once for each of the rule's assignments, with the design variables
# that it gives.
data_under_rule <- function(regression, table, theta, sites, units) {
  fields <- variable_fields(regression$hypothesis, theta, sites)
  stacked <- table[rep(seq_along(units), each = sites$assignments$count), , drop = FALSE]
  for (name in names(fields)) {
    values <- as.vector(field_values(fields[[name]], sites)[[1]][, sites$of_unit[units]])
    stacked[intersect(paste0(name, c("", "_assigned")), names(table))] <- list(values)
  }
  stacked
}

# A variable that the model was given but dropped or absorbed would count for nothing.
check_model_terms <- function(regression, fitted, datasets, table) {
  coef <- model_estimates(fitted)$coef
  variables <- model_variables(fitted, table)
  absorbed <- all.vars(field_of(fitted, "fml_all")$fixef)
  warn_fixed_treatment(regression, variables)
  # A coefficient need not be named after its variable.
  responds <- function(name) {
    other <- replace(table, name, table[[name]] + 1)
    !identical(predictions(fitted, other), predictions(fitted, table))
  }
  for (name in intersect(names(regression$hypothesis$variables), variables)) {
    moved <- abs(mean(datasets[[1]][[name]]) - mean(datasets[[2]][[name]])) > 0
    # lm_lin() adds `_c` to what it centres.
    own <- mentions_any(names(coef), paste0(name, c("", "_c")))
    lost <- anyNA(coef[own]) || name %in% absorbed || !any(own) && !responds(name)
    if (moved && lost) refuse_moved(name)
  }
}

# The weights of the units `kept` from the model's `sample`: the model's own, or else the fit's.
policy_weights <- function(regression, fitted, sample, kept) {
  own <- sample$weights[kept]
  rows <- regression$rows[sample$rows[kept]]
  given <- regression$sample$weights[rows]
  if (is.null(given)) return(own)
  # A model of the rate's numerator predicts totals, which `per` must not weight again.
  per <- regression$sample[["per"]]
  label <- paste(deparse1(model_response(fitted)), "per", per$label)
  if (identical(label, regression$fit_outcome$label)) given <- given / per$values[rows]
  given[is.na(given)] <- 0
  if (!same_values(own, rep(own[1], length(own))) &&
    !same_values(prop.table(own), prop.table(given))) {
    abort(
      "user", "`model` has other weights than the fit's `weights`, so a policy effect could be ",
      "averaged with either. Give both the same weights, or leave them out of one."
    )
  }
  given
}

# The change in the mean prediction at one point, and its `gradient` in the coefficients.
mean_change <- function(fitted, found, datasets, weights, design) {
  change <- function(fitted) {
    under <- function(k) stats::weighted.mean(predictions(fitted, datasets[[k]]), c(weights[[k]]))
    under(1) - under(2)
  }
  shifted <- function(k, by) with_coefficients(fitted, replace(found$coef, k, found$coef[k] + by))
  value <- change(fitted)
  errors <- sqrt(pmax(diag(found$vcov), 0))
  moving <- which(errors > 0 & !is.na(found$coef))
  # A linear model's controls cannot move the change. Their names suggest which those are, and one
  # uneven shift of them all confirms it.
  controls <- moving[is_linear_model(fitted) & !mentions_any(names(found$coef)[moving], design)]
  if (length(controls) > 0) {
    gap <- change(shifted(controls, errors[controls] * (2 + sin(controls)))) - value
    if (isTRUE(abs(gap) <= long_rounding * abs(value))) moving <- setdiff(moving, controls)
  }
  gradient <- numeric(length(errors))
  gradient[moving] <- vapply(moving, FUN.VALUE = 0, function(k) {
    step <- error_step * errors[k]
    (change(shifted(k, step)) - change(shifted(k, -step))) / (2 * step)
  })
  if (isTRUE(value != 0 && length(moving) > 0 && all(gradient == 0))) refuse_coefficients()
  list(value = value, gradient = gradient)
}

# The policy effect at one point: its `value`, `variance` and `df`, and the `units` that it averages
# over, which are those of `chosen` that the model used. `ruled` are the sites under each rule.
# At the `first` point it has their `outcome`, as from outcome_level().
# Given the `labels` of the reported coefficients, it has `scores` in place of a variance: its own,
# and then theirs.
model_policy_point <- function(regression, data, point, ruled, chosen, first, labels = NULL) {
  fitted <- run_model(regression, data, FALSE)
  if (is.null(fitted)) abort("user", "`model` failed when it was run again for the policy.")
  check_model_kind(fitted)
  absorbs <- absorbs_nonlinearly(fitted)
  found <- model_estimates(fitted)
  df <- model_df(fitted, found, seq_along(found$coef))
  if (inherits(fitted, "fixest")) fitted <- with_perfect_fits(fitted, first)
  sample <- model_sample(fitted, data, design_columns(regression))
  kept <- which(sample$rows %in% chosen)
  if (length(kept) == 0) abort("nothing", "`subset` holds none of the units that `model` uses.")
  units <- sample$rows[kept]
  table <- sample$data[kept, , drop = FALSE]
  datasets <- lapply(ruled, function(under) data_under_rule(regression, table, point, under, units))
  unit_weights <- policy_weights(regression, fitted, sample, kept)
  weights <- lapply(ruled, function(x) outer(assignment_weights(x$assignments), unit_weights))
  if (first) {
    check_predictions(fitted, sample$data)
    check_mean_outcome(fitted, sample)
    computed <- computed_columns(regression, fitted, data, sample)
    if (length(computed) > 0) {
      refuse_predictions(paste(": it computes", first_few(ticked(computed)), "from the assignment"))
    }
    check_model_terms(regression, fitted, datasets, table)
  }
  change <- mean_change(fitted, found, datasets, weights, design_columns(regression))
  if (first && !is.finite(change$value)) {
    abort("user", "`model` has no finite prediction for some units under these rules.")
  }
  outcome <- if (first) {
    y <- or_null(eval(model_response(fitted), table, attr(fitted, "model_env")))
    if (NCOL(y) == 2 || is.factor(y) || is.logical(y)) y <- 0:1
    list(
      label = regression$outcome, range = outcome_range(if (is.numeric(y)) y else -1),
      least = if (is.numeric(y)) min(y, na.rm = TRUE) else -1,
      mean = stats::weighted.mean(predictions(fitted, table), unit_weights)
    )
  }
  absorbed <- if (absorbs) {
    absorbed_parts(fitted, sample$data, kept, datasets, weights, change$gradient)
  }
  if (!is.null(labels) || is_scored(regression)) {
    scores <- if (!is.null(labels)) {
      model_scores(regression, fitted, data, point, labels, absorbed %||% change)
    }
    return(list(value = change$value, scores = scores, units = units, outcome = outcome))
  }
  vcov <- replace(found$vcov, is.na(found$vcov), 0)
  variance <- if (absorbs) absorbed_variance(fitted, absorbed) else
    sandwich(t(change$gradient), vcov)
  df <- carried_df(t(change$gradient * sqrt(pmax(diag(vcov), 0))), df)
  list(value = change$value, variance = variance, df = df, units = units, outcome = outcome)
}

# A function that gives model_policy_point() at the effect's k-th point, with scores if `scored`.
model_policy_points <- function(effect, rules, chosen) {
  regression <- effect$regression
  sites <- model_sites(regression)
  data_at <- model_data(regression, sites)
  ruled <- lapply(
    rules, function(drawn) under_assignments(sites, first_assignments(drawn, most_predicted_draws))
  )
  function(k, scored) {
    point <- effect$points$theta[k, , drop = FALSE]
    labels <- if (scored) rownames(effect$solved$coef)
    model_policy_point(regression, data_at(point), point, ruled, chosen, k == 1, labels)
  }
}

#' @export
policy_quantity.spill_regression_model <- function(regression, effect, rules, chosen) {
  at <- model_policy_points(effect, rules, chosen)
  n <- nrow(effect$points$theta)
  show <- progress_meter("Predicting along the grid")
  points <- lapply(seq_len(n), function(k) {
    show(k / n)
    scored <- is_scored(regression) && (k == 1 || !is_stacked(effect))
    # As for the coefficients, a point away from the estimate may fail, and is then left out.
    point <- tryCatch(at(k, scored), spillgmm_error = function(error) if (k == 1) stop(error))
    if (is.null(point$scores)) return(point)
    point$variance <- scores_vcov(regression, list(point$scores))[1, 1]
    if (k == 1) point else point[names(point) != "scores"]
  })
  along <- function(name, lost) t(vapply(points, function(point) point[[name]] %||% lost, 0))
  # The placebo covariance depends on all that is stacked, so the coefficients stay until here.
  coefficients <- 1 + seq_len(nrow(effect$solved$coef))
  stacked <- if (is_stacked(effect)) {
    scores <- points[[1]]$scores
    scores$values[, 1] <- scores$values[, 1] / rule_span(rules)
    scores_vcov(regression, influence_scores(effect, scores))
  }
  list(
    value = along("value", NA_real_) / rule_span(rules),
    variance = along("variance", NA_real_) / rule_span(rules)^2,
    stacked = stacked[-coefficients, -coefficients, drop = FALSE],
    # An effect that was saved without degrees of freedom keeps its normal quantiles throughout.
    df = if (!is.null(effect$solved$df)) along("df", Inf), chosen = points[[1]]$units,
    outcome = points[[1]]$outcome
  )
}

# As influence_scores(), for a `policy` from the user's model.
model_policy_scores <- function(policy) {
  effect <- policy$effect
  chosen <- chosen_units(effect$regression, policy$request)
  scores <- quietly(model_policy_points(effect, policy$request$rules, chosen)(1, TRUE))$scores
  scores$values <- scores$values[, 1, drop = FALSE]
  influence_scores(effect, scores)
}

# Absorbed effects ---------------------------------------------------------------------------------

# Policy effects from a fixest model with absorbed effects.
#
# If it is nonlinear, its mean prediction depends on those effects, which vcov() leaves out. They
# move with the slopes and have errors of their own, so the variance allows for both, as it would
# with dummies.

absorbs_nonlinearly <- function(fitted) {
  inherits(fitted, "fixest") && !is.null(fitted$fixef_vars) && !is_linear_model(fitted)
}

refuse_absorbed <- function(reason) {
  abort(
    "user", "A policy effect cannot allow for the error in the effects that `model` absorbs, ",
    reason, ". Write them as dummies, such as `factor(district)`, before the `|`."
  )
}

# Effects that run off to infinity slow a refit down, so its slopes agree only this far.
refit_tolerance <- 1e-3

# fixest leaves out groups that it fits perfectly, such as singletons and those with only zeros.
# They say nothing about the slopes, but they are among the units that a policy reaches.
with_perfect_fits <- function(fitted, first) {
  if (length(unlist(fitted$fixef_removed)) == 0) return(fitted)
  refit <- function(call) {
    call$fixef.rm <- "none"
    whole <- or_null(eval(call, fitted$call_env))
    if (isTRUE(all.equal(or_null(stats::coef(whole)), stats::coef(fitted), refit_tolerance))) whole
  }
  whole <- refit(fitted$call) %||% refit(or_null(as_feglm_call(fitted)))
  if (is.null(whole)) {
    if (!is_linear_model(fitted)) {
      refuse_absorbed("since it cannot be refitted with the groups that it fits perfectly")
    }
    if (first) {
      warn(
        "dropped", "The policy effect leaves out the singletons that `model` drops. To count ",
        "them, give it `fixef.rm = \"none\"`."
      )
    }
    return(fitted)
  }
  whole$summary_flags <- fitted$summary_flags
  whole$summary <- FALSE
  attr(whole, "model_env") <- attr(fitted, "model_env")
  whole
}

# femlm() diverges on a group of zeros, and singletons would move a negative binomial's theta.
as_feglm_call <- function(fitted) {
  call <- fitted$call
  call[[1]] <- quote(fixest::feglm)
  call$theta.init <- NULL
  call$family <- switch(fitted$family,
    negbin = MASS::negative.binomial(fitted$coefficients[[".theta"]]),
    fitted$family
  )
  call
}

# The model's own kind of covariance, for other scores.
vcov_of_scores <- function(fitted, scores) {
  fitted$scores[] <- scores
  fitted$summary <- FALSE
  or_null(stats::vcov(fitted, attr = TRUE, vcov_fix = FALSE))
}

# The derivatives of each row's log-likelihood in its linear predictor: the `score`, and minus the
# second, its `weight`. `slope` is that of the inverse link. A negative binomial also has `theta`:
#   x            [rows] the regressor that would have its cross derivative with the predictor
#   score        [rows] its score, and its `information`, beyond what that regressor would have
likelihood_parts <- function(fitted) {
  if (fitted$method_type == "feglm") {
    weight <- fitted$irls_weights
    score <- weight * fitted$working_residuals
    return(list(weight = weight, score = score, slope = fitted$family$mu.eta))
  }
  mean <- fitted$fitted.values
  gap <- fitted$residuals
  if (fitted$family == "poisson") return(list(weight = mean, score = gap, slope = exp))
  if (fitted$family == "logit") {
    return(list(weight = mean * (1 - mean), score = gap, slope = stats::dlogis))
  }
  theta <- fitted$coefficients[[".theta"]]
  seen <- theta + mean + gap
  total <- theta + mean
  weight <- theta * mean * seen / total^2
  score <- theta * gap / total
  x <- -gap / (theta * seen)
  first <- digamma(seen) - digamma(theta) + log(theta / total) - gap / total
  second <- trigamma(seen) - trigamma(theta) + mean / (theta * total) + gap / total^2
  list(weight = weight, score = score, slope = exp, theta = list(
    x = x, score = first - x * score, information = -sum(second + weight * x^2)
  ))
}

# How each row's score moves a change in the mean prediction: through the absorbed effects, which is
# its `direct` part, and then through the slopes, by their `gradient` once those effects follow
# them. The rest is for absorbed_variance().
#   table     the model's rows
#   datasets  those of the two rules, with their `weights`, for the `chosen` rows of `table`
#   gradient  [coefficients] the change's derivative, with the absorbed effects fixed
absorbed_parts <- function(fitted, table, chosen, datasets, weights, gradient) {
  if (!is.null(fitted$fixef_terms) || !is.null(fitted$NL.fml)) {
    refuse_absorbed("if it has varying slopes or a nonlinear predictor")
  }
  parts <- likelihood_parts(fitted)
  pulls <- Map(f = function(data, weight) {
    slope <- parts$slope(predictions(fitted, data, type = "link"))
    colSums(weight * slope) / sum(weight)
  }, datasets, weights)
  pull <- replace(numeric(nrow(table)), chosen, pulls[[1]] - pulls[[2]]) / parts$weight
  x <- stats::model.matrix(fitted, data = table, type = "rhs")
  x <- cbind(x[, setdiff(names(fitted$coefficients), ".theta"), drop = FALSE], parts$theta$x)
  through <- pull - as.vector(without_absorbed(fitted, pull, parts$weight))
  c(parts, list(
    x = x, through = through, direct = through * parts$score,
    gradient = c(gradient, 0)[seq_len(ncol(x))] - crossprod(x, parts$weight * through)
  ))
}

# The variance of that change, under the model's own covariance.
absorbed_variance <- function(fitted, parts) {
  if (all(parts$through == 0) && all(parts$gradient == 0)) return(0)
  weights <- parts$weight
  last <- ncol(parts$x)
  x_within <- without_absorbed(fitted, parts$x, weights)
  extra <- parts$theta %||% list(score = 0, information = 0)
  information <- crossprod(x_within, weights * x_within)
  information[last, last] <- information[last, last] + extra$information
  bread <- scaled_inverse(information)
  along <- bread %*% parts$gradient
  total <- parts$through + as.vector(x_within %*% along)
  own <- vcov_of_scores(fitted, fitted$scores)
  if (identical(attr(own, "vcov_type"), "IID")) {
    return(own[1, 1] / bread[1, 1] * (sum(weights * total^2) + along[last]^2 * extra$information))
  }
  # fixest's covariance is reused, on scores chosen so that the first coefficient's influence
  # function is that of the change.
  influence <- total * parts$score + along[last] * extra$score
  first <- if (fitted$method_type != "feglm") fitted$hessian[, 1] else
    information[, 1] * sqrt(sum(fitted$scores^2) / sum((x_within * parts$score)^2))
  vcov <- vcov_of_scores(fitted, outer(influence, first))
  if (is.null(vcov) || identical(vcov[1, 1], own[1, 1])) {
    refuse_absorbed("since its covariance was given as a matrix")
  }
  if (vcov[1, 1] <= 0) refuse_absorbed("since its covariance is not positive here")
  vcov[1, 1]
}
