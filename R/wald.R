# The paper's Wald covariance, and the derivatives behind it.

# Pairs of points around the estimate, one pair for each free direction: `theta` stacks the upper
# points on the lower ones, `width` is each pair's distance, and the columns of `directions` say
# how the parameters move with each.
difference_points <- function(map, theta, step) UseMethod("difference_points")

#' @export
difference_points.default <- function(map, theta, step) {
  free <- which(apply(map$grid, 2, function(values) any(values != values[1])))
  upper <- lower <- theta[rep(1, length(free)), , drop = FALSE]
  for (k in seq_along(free)) {
    values <- sort(unique(map$grid[, free[k]]))
    at <- theta[1, free[k]]
    half <- step[min(k, length(step))] %||% grid_step(values, at)
    # A custom function need not be defined outside its grid.
    limits <- if (is.finite(map$domain[1])) map$domain else range(values)
    upper[k, free[k]] <- min(at + half, limits[2])
    lower[k, free[k]] <- max(at - half, limits[1])
  }
  list(
    theta = rbind(upper, lower), width = rowSums(upper - lower),
    directions = diag(ncol(theta))[, free, drop = FALSE]
  )
}

grid_step <- function(values, at) {
  nearest <- which.min(abs(values - at))
  min(diff(values)[intersect(nearest - 1:0, seq_len(length(values) - 1))])
}

differences_around <- function(fit, step) {
  map <- fit$problem$map
  if (map$n_free == 0) {
    abort(
      "argument", "This map has no continuous parameter that was estimated, so there is no Wald ",
      "covariance and no delta method for it."
    )
  }
  if (!is.null(forced(step, "step"))) {
    step <- check_numbers(step, "step", 0, open = TRUE)
    step <- in_space_units(step, fit$problem$study$space, "step", per = map$smooth)
  }
  difference_points(map, fit$theta, step)
}

# `values` has a column for each of the points, in their order.
central_difference <- function(values, points) {
  upper <- seq_along(points$width)
  change <- values[, upper, drop = FALSE] - values[, -upper, drop = FALSE]
  change / rep(points$width, each = nrow(values))
}

# The moments' Jacobian and spread at the estimate, with the weight that chose it.
linearize <- function(fit, step = NULL, engine = new_engine(fit$problem)) {
  points <- differences_around(fit, step)
  engine <- quadratic_engine(engine)
  pass <- evaluate(engine, rbind(fit$theta, points$theta), rank = FALSE)
  spread <- moment_spread(engine$covariance, pass_point(pass, 1))
  moments <- pass$moments[, -1, drop = FALSE]
  jacobian <- central_difference(moments, points)
  # A change that is only rounding is no change.
  noise <- 1e-11 * sqrt(pass$raw[, 1])
  jacobian[abs(jacobian) * rep(points$width, each = nrow(jacobian)) <= noise] <- 0
  weight <- fit$weight %||% spread$weight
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

#' @rdname confidence_set
#' @export
vcov.spill_fit <- function(object, step = NULL, ...) {
  names <- names(coef(check_fit(object, "object")))
  labelled <- function(x) matrix(x, length(names), length(names), dimnames = list(names, names))
  if (isTRUE(object$problem$map$is_index) && is_fixed(object$problem$map)) return(labelled(0))
  linear <- if (is.null(step)) object$linear %||% linearize(object) else linearize(object, step)
  if (is.null(linear$inverse)) {
    warn("wald", flat_moments)
    return(labelled(diag(Inf, length(names))))
  }
  labelled(sandwich(linear$points$directions, linear$inverse))
}
