# The scores behind a joint covariance: each estimate's error is, to first order, a sum of them.

# A list from new_scores(): the coefficients' with the map held at its estimate, and then the map's
# own if `with_map`.
influence_scores <- function(regression, with_map) {
  solver <- new_solver(regression)
  theta <- regression$fit$theta
  plan <- solver_plan(solver, theta)
  points <- solve_points(solver, theta, plan)
  scores <- regression_meat(regression$covariance, solver, plan, points, scores = TRUE)
  own <- new_scores(scores %*% t(points[[1]]$bread), solver$sites)
  c(list(own), if (with_map) list(map_influence(regression)))
}

# To first order the map's error is -(G' W G)^-1 G' W times the moments.
map_influence <- function(regression) {
  fit <- regression$fit
  covariance <- regression$covariance
  linear <- linearize_fit(fit, regression$step)
  if (is.null(linear$inverse)) abort("wald", flat_moments, " Or choose another `uncertainty`.")
  engine <- fit_engine(fit, "map", covariance$cluster)
  pass <- moment_pass(engine, fit$theta, "observed", scores_needed(covariance))
  response <- linear$weight %*% linear$jacobian %*% t(widened(linear, linear$inverse))
  new_scores(-pass$scores %*% response, engine$sites)
}
