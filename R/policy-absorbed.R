# Policy effects from a nonlinear fixest model with absorbed effects.
#
# Its mean prediction depends on the absorbed effects, which vcov() leaves out. They move with the
# slopes and have errors of their own, so both are put back here, as dummies would have them.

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

# fixest leaves out groups that it fits perfectly, such as those with only zeros. They say nothing
# about the slopes, but they are among the units that a policy reaches.
with_perfect_fits <- function(fitted) {
  if (length(unlist(fitted$fixef_removed)) == 0) return(fitted)
  call <- fitted$call
  call$fixef.rm <- "none"
  whole <- or_null(eval(call, fitted$call_env))
  if (!isTRUE(all.equal(stats::coef(whole), stats::coef(fitted), 1e-3))) {
    refuse_absorbed("since it cannot be refitted with the groups that it fits perfectly")
  }
  whole$summary_flags <- fitted$summary_flags
  whole$summary <- FALSE
  attr(whole, "model_frame") <- attr(fitted, "model_frame")
  whole
}

# The model's own kind of covariance, for other scores.
vcov_of_scores <- function(fitted, scores) {
  fitted$scores[] <- scores
  fitted$summary <- FALSE
  or_null(stats::vcov(fitted, attr = TRUE, vcov_fix = FALSE))
}

# The variance of a change in the mean prediction.
#   table     the model's rows
#   gradient  [coefficients] its derivative, with the absorbed effects held
#   pull      [rows] its derivative in each row's absorbed effect
absorbed_variance <- function(fitted, table, gradient, pull) {
  weights <- fitted$irls_weights
  within <- function(x) {
    fixest::demean(x, fitted$fixef_id, weights = weights, tol = 1e-10, nthreads = 1, notes = FALSE)
  }
  x <- stats::model.matrix(fitted, data = table, type = "rhs")
  x <- x[, names(fitted$coefficients), drop = FALSE]
  x_within <- within(x)
  information <- crossprod(x_within, weights * x_within)
  bread <- scaled_inverse(information)
  # How far each row's score moves the change: through the absorbed effects, then the slopes.
  direct <- pull / weights - as.vector(within(pull / weights))
  reach <- direct + as.vector(x_within %*% bread %*% (gradient - crossprod(x, weights * direct)))
  own <- vcov_of_scores(fitted, fitted$scores)
  if (identical(attr(own, "vcov_type"), "IID")) {
    return(own[1, 1] / bread[1, 1] * sum(weights * reach^2))
  }
  # With these scores, the first coefficient's influence is that of the change.
  residuals <- weights * fitted$working_residuals
  scale <- sqrt(sum(fitted$scores^2) / sum((x_within * residuals)^2))
  vcov <- vcov_of_scores(fitted, scale * outer(reach * residuals, information[, 1]))
  if (is.null(vcov) || identical(vcov[1, 1], own[1, 1])) {
    refuse_absorbed("since its covariance was given as a matrix")
  }
  if (vcov[1, 1] <= 0) refuse_absorbed("since its covariance is not positive here")
  vcov[1, 1]
}

# `datasets` and `weights` are those of the two rules, and `chosen` their rows of `table`.
absorbed_policy_variance <- function(fitted, table, chosen, datasets, weights, gradient) {
  if (fitted$method_type != "feglm" || !is.null(fitted$fixef_terms)) {
    refuse_absorbed("except for plain effects in `feglm()` and `fepois()`")
  }
  pulls <- Map(f = function(data, weight) {
    slope <- fitted$family$mu.eta(predictions(fitted, newdata = data, type = "link"))
    colSums(weight * slope) / sum(weight)
  }, datasets, weights)
  pull <- replace(numeric(nrow(table)), chosen, pulls[[1]] - pulls[[2]])
  if (all(pull == 0) && all(gradient == 0)) return(0)
  absorbed_variance(fitted, table, gradient, pull)
}
