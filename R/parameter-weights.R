# The weights of an index. They have no grid, so their intervals are Wald's.

#' @export
search_parameter.spill_parameter_weights <- function(parameter, engine) {
  lapply(seq_along(engine$frames), function(k) {
    answer <- search_weights(outcome_engine(engine, k))
    warn_about_weights(answer$theta)
    answer
  })
}

# One outcome's answer. `hint` holds weights to start from, such as those of a narrower support.
search_weights <- function(engine, hint = NULL) {
  parameter <- engine$hypothesis$parameter
  view <- index_view(engine)
  parameter$n_free <- max(length(view$live) - 1, 0)
  best <- linear <- NULL
  if (length(view$live) == 1) parameter$values <- view$theta(view$spread)
  if (length(view$live) > 1) {
    best <- quietly(best_direction(engine, view, hint))
    if (takes_two_steps(engine$test)) best <- quietly(two_steps(engine, view, best))
    weights <- view$theta(best$at)
    parameter$values <- weights / sum(weights)
    points <- difference_points(parameter, parameter$values, NULL)
    linear <- linearize(engine, parameter$values, points, best$weight)
    linear$widen <- widening(parameter, engine, linear)
  }
  result <- results_at(engine, parameter$values)
  new_answer(engine$test, parameter, result, parameter$values, result, best$weight, linear)
}

warn_about_weights <- function(theta) {
  if (any(theta == 0)) {
    warn(
      "index", "Nobody's exposure varies in the band ", first_few(colnames(theta)[theta == 0]),
      ", so it has no weight. Merge it with a neighbour in `breaks`."
    )
  }
  if (sum(abs(theta)) > 10) {
    warn(
      "index", "The weights nearly cancel, so making them sum to one inflates them. Read their ",
      "shape and the policy effects, not their size or the slope."
    )
  }
}

#' @export
parameter_set.spill_parameter_weights <- function(parameter, answer, level) {
  abort("argument", "An index has no grid to invert. Use `confint()` for its Wald intervals.")
}

#' @export
default_interval.spill_parameter_weights <- function(parameter) "wald"

# Each direction moves weight from the heaviest band to another, so the sum stays 1. A weight of
# exactly 0 belongs to a band that holds no one.
#' @export
difference_points.spill_parameter_weights <- function(parameter, theta, step) {
  heaviest <- which.max(abs(theta))
  directions <- diag(ncol(theta))[, setdiff(which(theta != 0), heaviest), drop = FALSE]
  directions[heaviest, ] <- -1
  half <- step[1] %||% (1e-5 * abs(theta[heaviest]))
  moved <- cbind(theta[1, ] + half * directions, theta[1, ] - half * directions)
  list(
    theta = as_theta(t(moved), parameter), width = rep(2 * half, ncol(directions)),
    directions = directions
  )
}

#' @export
effect_uncertainty.spill_parameter_weights <- function(parameter, asked) {
  if (!is_estimated(parameter)) return("fixed")
  if (any(asked %in% c("profile", "union"))) {
    refuse_argument("uncertainty", "\"delta\" or \"fixed\" for an index, which has no grid")
  }
  asked %||% "delta"
}

# Noise in the Jacobian makes the information too large, and so Wald intervals too short. The
# criterion itself is flatter, and its rise is near chi-square. So its curvature is measured two
# Wald errors from the estimate, and errors are widened to match: never shortened, and at most
# fourfold.
#' @export
widening.spill_parameter_weights <- function(parameter, engine, linear) {
  test <- engine$test
  if (is.null(linear$inverse) || takes_two_steps(test) || !by_randomization(test$covariance)) {
    return(NULL)
  }
  n <- nrow(linear$inverse)
  root <- covariance_root(linear$inverse)
  pairs <- which(upper.tri(diag(n), diag = TRUE), arr.ind = TRUE)
  axes <- diag(n)[, pairs[, 1], drop = FALSE] + diag(n)[, pairs[, 2], drop = FALSE]
  moves <- 2 * linear$points$directions %*% root %*% t(t(axes) / sqrt(colSums(axes^2)))
  theta <- as_theta(t(parameter$values[1, ] + cbind(0, moves, -moves)), parameter)
  # A penalty hardly bends the criterion, and would treble the cost of these many points.
  engine$test$projection <- test$projection$df_from %||% test$projection
  statistic <- as.vector(quietly(evaluate(engine, theta, ranked = FALSE))$statistic)
  along <- matrix(0, n, n)
  rise <- rowSums(matrix(statistic[-1] - statistic[1], ncol = 2)) / 8
  along[rbind(pairs, pairs[, 2:1])] <- rise
  curvature <- along - (1 - diag(n)) * outer(diag(along), diag(along), `+`) / 2
  stretch <- map_eigenvalues(curvature, function(values) pmin(pmax(values, 1 / 16), 1)^-0.5)
  root %*% stretch %*% covariance_root(linear$inverse, inverse = TRUE)
}
