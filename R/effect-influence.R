# The scores behind a joint covariance: each estimate's error is, to first order, a sum of them.

# A list from new_scores(): the coefficients' scores with the map fixed at its estimate, and then
# those of the map's parameter, under the delta method. Other `scores` may stand for the first.
influence_scores <- function(effect, scores = coefficient_scores(effect$regression, effect, 1)) {
  c(list(scores), if (is_stacked(effect)) list(map_influence(effect$fit, effect$regression)))
}

# The reported coefficients' scores at one of the effect's points.
coefficient_scores <- function(regression, effect, point) UseMethod("coefficient_scores")

#' @export
coefficient_scores.spill_regression_linear <- function(regression, effect, point) {
  solver <- new_solver(regression)
  theta <- effect$points$theta[point, , drop = FALSE]
  plan <- solver_plan(solver, theta)
  points <- solve_points(solver, theta, plan)
  scores <- regression_meat(regression$covariance, solver, plan, points, scores = TRUE)
  new_scores(scores %*% t(points[[1]]$bread), solver$sites)
}

#' @export
coefficient_scores.spill_regression_model <- function(regression, effect, point) {
  theta <- effect$points$theta[point, , drop = FALSE]
  data <- model_data(regression, model_sites(regression))(theta)
  fitted <- run_model(regression, data, FALSE)
  if (is.null(fitted)) abort("user", "`model` failed when it was run again for its scores.")
  model_scores(regression, fitted, data, theta, rownames(effect$solved$coef))
}

scores_vcov <- function(regression, parts) {
  joint_meat(scores_covariance(regression), parts, regression$hypothesis$study)
}

# What an effect `solved`, with the errors that its `covariance` gives to the scores of the user's
# model in place of the model's own. `first` are those at the estimate, where alone the delta method
# needs them. Any other point may fail, and is then left out.
solved_by_scores <- function(effect, first) {
  solved <- effect$solved
  solved$df <- NULL
  solved$widening <- diag(nrow(solved$coef))
  for (point in if (is_stacked(effect)) 1 else seq_len(ncol(solved$coef))) {
    scores <- if (point == 1) first else tryCatch(
      coefficient_scores(effect$regression, effect, point), spillgmm_error = function(error) NULL
    )
    if (is.null(scores)) solved$coef[, point] <- NA else
      solved$vcov[, point] <- scores_vcov(effect$regression, list(scores))
  }
  solved
}

# To first order the map's error is -(G' W G)^-1 G' W times the moments.
map_influence <- function(fit, regression) {
  covariance <- scores_covariance(regression)
  linear <- linearize_fit(fit, regression$step)
  if (is.null(linear$inverse)) abort("wald", flat_moments, " Or choose another `uncertainty`.")
  engine <- fit_engine(fit, "map", covariance$cluster)
  pass <- moment_pass(engine, fit$theta, "observed", scores_needed(covariance))
  response <- linear$weight %*% linear$jacobian %*% t(widened(linear, linear$inverse))
  new_scores(-pass$scores %*% response, engine$sites)
}
