# The derivatives behind the paper's Wald covariance.

# `values` has a column for each of the points, in their order.
central_difference <- function(values, points) {
  upper <- seq_along(points$width)
  change <- values[, upper, drop = FALSE] - values[, -upper, drop = FALSE]
  change / rep(points$width, each = nrow(values))
}

# The moments' Jacobian over the `points` from difference_points(), and their spread at `theta`.
# `weight` is the one that chose the estimate, if that was held fixed.
linearize <- function(engine, theta, points, weight = NULL) {
  pass <- evaluate(engine, rbind(theta, points$theta), ranked = FALSE)
  spread <- moment_spread(engine$test$covariance, pass_point(pass, 1))
  jacobian <- central_difference(pass$moments[, -1, drop = FALSE], points)
  # A change that is only rounding is no change.
  noise <- 1e-11 * sqrt(pass$raw[, 1])
  jacobian[abs(jacobian) * rep(points$width, each = nrow(jacobian)) <= noise] <- 0
  weight <- weight %||% spread$weight
  list(
    points = points, jacobian = jacobian, weight = weight, covariance = spread$covariance,
    floor = 1e-14 * pass$raw[, 1], inverse = invert_information(sandwich(t(jacobian), weight))
  )
}

# NULL if the moments do not move in some direction.
invert_information <- function(information) {
  scale <- diag(information)
  if (all(scale > 0) && rcond(information / sqrt(tcrossprod(scale))) > 1e-10) {
    scaled_inverse(information)
  }
}

flat_moments <- paste(
  "The moments do not change around the estimate in some direction, so the Wald covariance is",
  "infinite. Try a wider `step`, or fewer parameters."
)

# A matrix by which the errors of the free directions are to be multiplied, or NULL.
widening <- function(parameter, engine, linear) UseMethod("widening")

#' @export
widening.spill_parameter <- function(parameter, engine, linear) NULL

# Takes the errors that linearize() implies, a row for each free direction, to those to report.
widened <- function(linear, errors) if (is.null(linear$widen)) errors else linear$widen %*% errors
