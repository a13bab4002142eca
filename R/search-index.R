# Estimates the weights of an index. They have no grid, so they get Wald intervals.

# The parameter's methods --------------------------------------------------------------------------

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
  axes <- search_axes(engine)
  parameter$n_free <- max(length(axes$live) - 1, 0)
  best <- linear <- NULL
  if (length(axes$live) == 1) parameter$values <- axes$theta(axes$spread)
  if (length(axes$live) > 1) {
    best <- quietly(best_direction(engine, axes, hint))
    if (has_fixed_weight(engine$test)) best <- quietly(under_fixed_weight(engine, axes, best))
    weights <- axes$theta(best$at)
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
  half <- step[1] %||% (difference_step * abs(theta[heaviest]))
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
  if (is.null(linear$inverse) || has_fixed_weight(test) || !by_randomization(test$covariance)) {
    return(NULL)
  }
  n <- nrow(linear$inverse)
  root <- covariance_root(linear$inverse)
  pairs <- which(upper.tri(diag(n), diag = TRUE), arr.ind = TRUE)
  lines <- diag(n)[, pairs[, 1], drop = FALSE] + diag(n)[, pairs[, 2], drop = FALSE]
  moves <- 2 * linear$points$directions %*% root %*% t(t(lines) / sqrt(colSums(lines^2)))
  theta <- as_theta(t(parameter$values[1, ] + cbind(0, moves, -moves)), parameter)
  # A ridge penalty hardly changes the curvature, and would treble the cost of these many points.
  engine$test$projection <- test$projection$df_from %||% test$projection
  statistic <- as.vector(quietly(evaluate(engine, theta, ranked = FALSE))$statistic)
  along <- matrix(0, n, n)
  rise <- rowSums(matrix(statistic[-1] - statistic[1], ncol = 2)) / 8
  along[rbind(pairs, pairs[, 2:1])] <- rise
  curvature <- along - (1 - diag(n)) * outer(diag(along), diag(along), `+`) / 2
  stretch <- apply_eigenvalues(curvature, function(values) pmin(pmax(values, 1 / 16), 1)^-0.5)
  root %*% stretch %*% covariance_root(linear$inverse, inverse = TRUE)
}

# The search ---------------------------------------------------------------------------------------

# The criterion is the same for any multiple of the weights, so the search runs over directions, and
# the weights are scaled to sum to one afterwards.

# Directions have length 1, and the criterion is on a chi-square scale.
#   step    of a forward difference
#   ridge   the share of its mean diagonal that keeps a near-singular matrix invertible
#   nudge   takes a starting weight off 0
#   gain    a predicted fall below this ends the search, and is too small to move a p-value
search_tolerance <- list(step = 1e-6, ridge = 1e-6, nudge = 1e-3, gain = 1e-3)

# The `observed` and `expected` exposure in each band inside the support, sites x bands.
summarize_bands <- function(engine) {
  each_alone <- diag(ncol(engine$hypothesis$parameter$values))
  summarize_field(searched_field(engine$hypothesis, each_alone, engine$sites), engine$sites)
}

# The search's coordinates: the bands that are `live`, or vary, each scaled by its own `spread`.
# `recentred` holds their recentred exposures, and `theta()` turns directions back into weights.
search_axes <- function(engine) {
  sites <- engine$sites
  bands <- summarize_bands(engine)
  recentred <- bands$observed - bands$expected
  spread <- sqrt(colMeans(recentred^2))
  live <- which(spread > long_rounding * sqrt(colMeans(bands$observed^2)))
  list(
    live = live, spread = spread[live],
    recentred = t(t(recentred[sites$of_unit, live, drop = FALSE]) / spread[live]),
    theta = function(directions) {
      weights <- matrix(0, ncol(recentred), NCOL(directions))
      weights[live, ] <- directions / spread[live]
      as_theta(t(weights), engine$hypothesis$parameter)
    }
  )
}

# Directions to try: the regression on the bands, `hint`, and simple shapes. None has an exact 0,
# at which the indicator of a nonzero exposure would jump.
starting_directions <- function(engine, axes, hint) {
  n <- length(axes$live)
  frame <- engine$frames[[1]]
  controls <- engine$held$controls %||% new_controls(frame, frame$x)
  y <- remove_controls(controls, matrix(frame$y))
  x <- remove_controls(controls, axes$recentred)
  gram <- crossprod(x)
  ridge <- search_tolerance$ridge * mean(diag(gram)) + tiny
  regression <- solve(gram + diag(ridge, n), crossprod(x, y))
  nested <- outer(seq_len(n), seq_len(n), `<=`) * axes$spread
  hinted <- if (!is.null(hint)) c(hint, numeric(max(axes$live)))[axes$live] * axes$spread
  starts <- cbind(regression, hinted, nested, diag(n)[, -1], (-1)^seq_len(n))
  starts <- t(t(starts) / pmax(sqrt(colSums(starts^2)), tiny))
  starts + search_tolerance$nudge * (starts == 0)
}

# Minimizes m' W m near a direction, W being `weight` or, if that is NULL, each point's own. It is
# BFGS from the Gauss-Newton curvature, and each pass evaluates a point with its differences.
descend <- function(engine, axes, direction, weight = NULL, most_steps = 60) {
  n_free <- length(direction) - 1
  small <- search_tolerance$step
  probe <- function(at) {
    pass <- evaluate(engine, axes$theta(cbind(at, at + small * tangent)), ranked = FALSE)
    loss <- if (is.null(weight)) pass$statistic else weighted_squares(pass, weight)
    loss[pass$df == 0 & !pass$exact] <- Inf
    list(at = at, loss = loss[1], gradient = (loss[-1] - loss[1]) / small, pass = pass)
  }
  here <- NULL
  for (step in seq_len(most_steps)) {
    # A tangent plane distorts directions far from its centre, so a long walk takes a new one.
    if (is.null(here) || sum(here$at^2) > 2) {
      centre <- (here$at %||% direction) / sqrt(sum((here$at %||% direction)^2))
      tangent <- qr.Q(qr(centre), complete = TRUE)[, -1, drop = FALSE]
      here <- probe(centre)
      jacobian <- (here$pass$moments[, -1, drop = FALSE] - here$pass$moments[, 1]) / small
      own_weight <- weight %||%
        moment_spread(engine$test$covariance, pass_point(here$pass, 1))$weight
      curvature <- 2 * sandwich(t(jacobian), own_weight)
      ridge <- search_tolerance$ridge * mean(diag(curvature)) + half_precision
      curvature <- curvature + diag(ridge, n_free)
      longest <- 0.5
    }
    if (!all(is.finite(here$gradient))) break
    move <- -as.vector(apply_eigenvalues(curvature, inverse_or_zero) %*% here$gradient)
    move <- move * min(1, longest / sqrt(sum(move^2)), na.rm = TRUE)
    if (-sum(move * here$gradient) < search_tolerance$gain) break
    there <- probe(here$at + as.vector(tangent %*% move))
    curvature <- update_curvature(curvature, move, there$gradient - here$gradient)
    improved <- there$loss < here$loss
    longest <- if (improved) min(0.5, 3 * longest) else sqrt(sum(move^2)) / 3
    if (improved) here <- there
  }
  here
}

# Powell's damping keeps the curvature positive where the criterion is not convex.
update_curvature <- function(curvature, move, change) {
  if (!all(is.finite(change))) return(curvature)
  expected <- as.vector(curvature %*% move)
  along <- sum(move * expected)
  if (sum(move * change) < 0.2 * along) {
    share <- 0.8 * along / (along - sum(move * change))
    change <- share * change + (1 - share) * expected
  }
  curvature - tcrossprod(expected) / along + tcrossprod(change) / sum(move * change)
}

best_direction <- function(engine, axes, hint) {
  # Other projections are slower and rougher, so they are used only for the last few steps.
  polynomial <- engine
  polynomial$test$projection <- projection_poly(engine$test$projection$degree %||% 2)
  starts <- starting_directions(engine, axes, hint)
  screened <- evaluate(polynomial, axes$theta(starts), ranked = FALSE)
  if (all(screened$df == 0 & !screened$exact)) refuse_untestable(engine$hypothesis)
  best <- NULL
  for (start in unique(c(1, utils::head(order(screened$statistic), 3)))) {
    # A start next to a minimum already found would only find it again.
    known <- !is.null(best) && screened$statistic[start] > best$loss &&
      abs(sum(starts[, start] * best$at)) > 0.9 * sqrt(sum(best$at^2))
    if (known) next
    found <- descend(polynomial, axes, starts[, start])
    if (is.null(best) || found$loss < best$loss) best <- found
  }
  if (engine$test$projection$kind == "poly") return(best)
  descend(engine, axes, best$at, most_steps = 3)
}

# The one-step estimator, or the paper's two-step one. Under a fixed weight matrix the criterion can
# be small merely because the moments' variance is, so each step searches locally from the
# continuously updated estimate.
under_fixed_weight <- function(engine, axes, found) {
  sigma <- as_square(found$pass$sigma[, 1])
  weight <- engine$test$statistic[["weighting"]]
  if (!is.null(weight)) {
    # The search's tolerance is on a chi-square scale.
    scale <- nrow(weight) / max(abs(sum(weight * sigma)), tiny)
    return(list(at = descend(engine, axes, found$at, scale * weight)$at, weight = weight))
  }
  variances <- diag(sigma)
  pilot <- descend(engine, axes, found$at, diag(1 / mean(abs(variances)), length(variances)))
  weight <- moment_spread(engine$test$covariance, pass_point(pilot$pass, 1))$weight
  list(at = descend(engine, axes, found$at, weight)$at, weight = weight)
}
