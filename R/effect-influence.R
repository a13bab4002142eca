# The scores behind a joint covariance: each estimate's error is, to first order, a sum of them.

# A list from new_scores(): the coefficients' scores with the map fixed at its estimate, and then
# those of the map's parameter, under the delta method.
influence_scores <- function(effect) {
  regression <- effect$regression
  solver <- new_solver(regression)
  theta <- effect$points$theta[1, , drop = FALSE]
  plan <- solver_plan(solver, theta)
  points <- solve_points(solver, theta, plan)
  scores <- regression_meat(regression$covariance, solver, plan, points, scores = TRUE)
  own <- new_scores(scores %*% t(points[[1]]$bread), solver$sites)
  c(list(own), if (is_stacked(effect)) list(map_influence(effect$fit, regression)))
}

# To first order the map's error is -(G' W G)^-1 G' W times the moments.
map_influence <- function(fit, regression) {
  covariance <- regression$covariance
  linear <- linearize_fit(fit, regression$step)
  if (is.null(linear$inverse)) abort("wald", flat_moments, " Or choose another `uncertainty`.")
  engine <- fit_engine(fit, "map", covariance$cluster)
  pass <- moment_pass(engine, fit$theta, "observed", scores_needed(covariance))
  response <- linear$weight %*% linear$jacobian %*% t(widened(linear, linear$inverse))
  new_scores(-pass$scores %*% response, engine$sites)
}
