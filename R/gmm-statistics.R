# The statistics of spill_gmm().

# The quadratic form -------------------------------------------------------------------------------

# The GMM criterion, which is near chi-square. Under "twostep" its weight matrix is fixed at a pilot
# estimate during the search.
quadratic_statistic <- function(method) {
  new_statistic(c(if (method == "twostep") "twostep", "quadratic"), "criterion")
}

takes_two_steps <- function(test) inherits(test$statistic, "spill_statistic_twostep")

#' @export
choose_tests.spill_moments <- function(moments, hypothesis, settings) {
  statistic <- quadratic_statistic(settings$method)
  test <- test_with(bind_moments(moments, hypothesis), statistic, settings)
  list(spillovers = test, parameter = test, map = test)
}

#' @export
compute_statistic.spill_statistic_quadratic <- function(statistic, engine, theta, ranked,
                                                        on_progress) {
  covariance <- engine$test$covariance
  pass <- if (by_randomization(covariance)) {
    moment_pass(engine, theta, if (ranked) "quadratic" else "observed", "nothing", on_progress)
  } else {
    moment_pass(engine, theta, "observed", "sites", on_progress)
  }
  studentize(covariance, pass, engine$sites)
}

#' @export
pass_results.spill_statistic_quadratic <- function(engine, pass) {
  results <- pass_results.spill_statistic(engine, pass)
  log_p <- stats::pchisq(results$statistic, results$df, lower.tail = FALSE, log.p = TRUE)
  results$log_p <- replace(log_p, results$df == 0, NA)
  results$p.chisq <- exp(results$log_p)
  results
}

#' @export
search_objective.spill_statistic_quadratic <- function(engine, pass) {
  loss_of <- function(pass) -pass_results(engine, pass)$log_p
  list(loss = loss_of(pass), loss_of = loss_of)
}

weighted_squares <- function(pass, weight) colSums(pass$moments * (weight %*% pass$moments))

#' @export
search_objective.spill_statistic_twostep <- function(engine, pass) {
  untested <- function(pass) pass$df == 0 & !pass$exact
  pilot <- first_least(replace(colSums(pass$moments^2), untested(pass), NA))
  weight <- moment_spread(engine$test$covariance, pass_point(pass, pilot))$weight
  loss_of <- function(pass) replace(weighted_squares(pass, weight), untested(pass), NA)
  loss <- loss_of(pass)
  list(loss = loss, loss_of = loss_of, weight = weight, columns = list(criterion = loss))
}

# The statistic on the path's largest df, so that values with different df can be compared.
common_statistic <- function(tests) {
  df <- max(tests$df)
  rescaled <- stats::qchisq(tests$log_p, df, lower.tail = FALSE, log.p = TRUE)
  ifelse(tests$df == df & df > 0, tests$statistic, rescaled)
}

#' @export
path_curve.spill_statistic_quadratic <- function(statistic, path) {
  df <- max(path$df)
  list(y = common_statistic(path), label = paste0("criterion (chi-square, ", df, " df)"), df = df)
}

#' @export
path_curve.spill_statistic_twostep <- function(statistic, path) {
  list(y = path$criterion, label = "two-step criterion")
}

# The test of overidentifying restrictions. Under randomization inference, J is the chi-square
# quantile of the p-value at the estimate. It loses a degree of freedom for each free parameter.
j_test <- function(answer) {
  result <- answer$result
  df <- max(result$df - answer$parameter$n_free, 0)
  if (df == 0) return(list(statistic = NA_real_, df = 0, p.value = NA_real_))
  statistic <- if (!by_randomization(answer$test$covariance)) result$statistic else
    stats::qchisq(result$p.value, result$df, lower.tail = FALSE)
  list(statistic = statistic, df = df, p.value = stats::pchisq(statistic, df, lower.tail = FALSE))
}

# The largest moment -------------------------------------------------------------------------------

# The scan's statistic is the largest moment, each studentized on its own. It has no chi-square
# distribution, so the bands test the map and the null of no spillovers.
#' @export
choose_tests.spill_moments_scan <- function(moments, hypothesis, settings) {
  dictionary <- bind_moments(moments, hypothesis)
  if (!by_randomization(settings$covariance) || settings$method != "cue") {
    abort("argument", "`moments_scan()` needs `cov_placebo()` and `method = \"cue\"`.")
  }
  tests <- choose_tests(moments$bands, hypothesis, settings)
  tests$parameter <- test_with(dictionary, largest_statistic(), settings)
  tests
}

largest_statistic <- function() new_statistic("largest", "largest standardized moment")

#' @export
compute_statistic.spill_statistic_largest <- function(statistic, engine, theta, ranked,
                                                      on_progress) {
  moment_pass(engine, theta, "largest", on_progress = on_progress)
}

# Derivatives --------------------------------------------------------------------------------------

# The derivatives behind the paper's Wald covariance.

# `values` has a column for each of the points, in their order.
central_difference <- function(values, points) {
  upper <- seq_along(points$width)
  change <- values[, upper, drop = FALSE] - values[, -upper, drop = FALSE]
  change / rep(points$width, each = nrow(values))
}

# A moment that changes by less than this share of its scale has changed by rounding alone.
flat_change <- 1e-11

# The moments' Jacobian over the `points` from difference_points(), and their spread at `theta`.
# `weight` is the one that chose the estimate, if that was fixed.
linearize <- function(engine, theta, points, weight = NULL) {
  pass <- evaluate(engine, rbind(theta, points$theta), ranked = FALSE)
  spread <- moment_spread(engine$test$covariance, pass_point(pass, 1))
  jacobian <- central_difference(pass$moments[, -1, drop = FALSE], points)
  noise <- flat_change * sqrt(pass$raw[, 1])
  jacobian[abs(jacobian) * rep(points$width, each = nrow(jacobian)) <= noise] <- 0
  weight <- weight %||% spread$weight
  list(
    points = points, jacobian = jacobian, weight = weight, covariance = spread$covariance,
    floor = rounding_variance * pass$raw[, 1],
    inverse = invert_information(sandwich(t(jacobian), weight))
  )
}

# NULL if the moments do not move in some direction.
invert_information <- function(information) {
  scale <- diag(information)
  if (all(scale > 0) && rcond(information / sqrt(tcrossprod(scale))) > long_rounding) {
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

# Applies any widening() to estimation errors, which have a row for each free direction.
widened <- function(linear, errors) if (is.null(linear$widen)) errors else linear$widen %*% errors
