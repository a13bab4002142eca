# Policy effects from a fixest model with absorbed effects.
#
# If it is nonlinear, its mean prediction depends on those effects, which vcov() leaves out. They
# move with the slopes and have errors of their own, so both are put back, as dummies would have it.

absorbs_nonlinearly <- function(fitted) {
  inherits(fitted, "fixest") && !is.null(fitted$fixef_vars) && !is_linear_model(fitted)
}

is_linear_model <- function(fitted) {
  if (inherits(fitted, "fixest")) {
    return(fitted$method_type == "feols" || identical(fitted$family, "gaussian"))
  }
  inherits(fitted, c("lm", "lm_robust", "iv_robust", "ivreg")) && !inherits(fitted, "glm")
}

refuse_absorbed <- function(reason) {
  abort(
    "user", "A policy effect cannot allow for the error in the effects that `model` absorbs, ",
    reason, ". Write them as dummies, such as `factor(district)`, before the `|`."
  )
}

# fixest leaves out groups that it fits perfectly, such as singletons and those with only zeros.
# They say nothing about the slopes, but they are among the units that a policy reaches.
with_perfect_fits <- function(fitted, first) {
  if (length(unlist(fitted$fixef_removed)) == 0) return(fitted)
  refit <- function(call) {
    call$fixef.rm <- "none"
    whole <- or_null(eval(call, fitted$call_env))
    if (isTRUE(all.equal(or_null(stats::coef(whole)), stats::coef(fitted), 1e-3))) whole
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
  attr(whole, "model_frame") <- attr(fitted, "model_frame")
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
    return(
      list(weight = weight, score = weight * fitted$working_residuals, slope = fitted$family$mu.eta)
    )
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

# The variance of a change in the mean prediction.
#   parts     see likelihood_parts()
#   table     the model's rows
#   gradient  [coefficients] its derivative, with the absorbed effects held
#   pull      [rows] its derivative in each row's absorbed effect
absorbed_variance <- function(fitted, parts, table, gradient, pull) {
  weights <- parts$weight
  within <- function(x) {
    fixest::demean(x, fitted$fixef_id, weights = weights, tol = 1e-10, nthreads = 1, notes = FALSE)
  }
  x <- stats::model.matrix(fitted, data = table, type = "rhs")
  x <- cbind(x[, setdiff(names(fitted$coefficients), ".theta"), drop = FALSE], parts$theta$x)
  last <- ncol(x)
  x_within <- within(x)
  extra <- parts$theta %||% list(score = 0, information = 0)
  information <- crossprod(x_within, weights * x_within)
  information[last, last] <- information[last, last] + extra$information
  bread <- scaled_inverse(information)
  # How far each row's score moves the change: through the absorbed effects, then the slopes.
  direct <- pull / weights - as.vector(within(pull / weights))
  along <- bread %*% (c(gradient, 0)[seq_len(last)] - crossprod(x, weights * direct))
  reach <- direct + as.vector(x_within %*% along)
  own <- vcov_of_scores(fitted, fitted$scores)
  if (identical(attr(own, "vcov_type"), "IID")) {
    return(own[1, 1] / bread[1, 1] * (sum(weights * reach^2) + along[last]^2 * extra$information))
  }
  # With these scores, the first coefficient's influence is that of the change.
  influence <- reach * parts$score + along[last] * extra$score
  first <- if (fitted$method_type != "feglm") fitted$hessian[, 1] else
    information[, 1] * sqrt(sum(fitted$scores^2) / sum((x_within * parts$score)^2))
  vcov <- vcov_of_scores(fitted, outer(influence, first))
  if (is.null(vcov) || identical(vcov[1, 1], own[1, 1])) {
    refuse_absorbed("since its covariance was given as a matrix")
  }
  if (vcov[1, 1] <= 0) refuse_absorbed("since its covariance is not positive here")
  vcov[1, 1]
}

# `datasets` and `weights` are those of the two rules, and `chosen` their rows of `table`.
absorbed_policy_variance <- function(fitted, table, chosen, datasets, weights, gradient) {
  if (!is.null(fitted$fixef_terms) || !is.null(fitted$NL.fml)) {
    refuse_absorbed("if it has varying slopes or a nonlinear predictor")
  }
  parts <- likelihood_parts(fitted)
  pulls <- Map(f = function(data, weight) {
    slope <- parts$slope(predictions(fitted, newdata = data, type = "link"))
    colSums(weight * slope) / sum(weight)
  }, datasets, weights)
  pull <- replace(numeric(nrow(table)), chosen, pulls[[1]] - pulls[[2]])
  if (all(pull == 0) && all(gradient == 0)) return(0)
  absorbed_variance(fitted, parts, table, gradient, pull)
}
