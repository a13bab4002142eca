# The scores behind a joint covariance: each estimate's error is, to first order, a sum of them.

# The coefficients' scores with the map held at its estimate and, for "delta", the map's own.
influence_sets <- function(regression, uncertainty) {
  engine <- regression_engine(regression)
  theta <- regression$fit$theta
  plan <- term_plan(regression, theta, engine$sites)
  points <- solve_points(engine, theta, plan)
  scores <- regression_meat(regression$covariance, engine, plan, points, scores = TRUE)
  own <- score_set(scores %*% t(points[[1]]$bread), engine$sites)
  c(list(own), if (uncertainty == "delta") list(map_influence(regression)))
}

# To first order the map's error is -(G' W G)^-1 G' W times the moments.
map_influence <- function(regression) {
  fit <- regression$fit
  linear <- if (is.null(regression$step)) fit$linear
  linear <- linear %||% linearize(fit, regression$step)
  if (is.null(linear$inverse)) abort("wald", flat_moments, " Or choose another `uncertainty`.")
  sites <- problem_sites(fit$problem, regression$covariance)
  engine <- quadratic_engine(new_engine(fit$problem, sites = sites))
  pass <- evaluate_batch(engine, fit$theta, rank = FALSE, keep = regression$covariance$keep)
  score_set(-pass$scores %*% linear$weight %*% linear$jacobian %*% linear$inverse, sites)
}
