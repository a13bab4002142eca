# The statistics of spill_gmm().

# The quadratic form -------------------------------------------------------------------------------

# The GMM criterion, which is near chi-square. Under "twostep" its weight matrix is fixed at a pilot
# estimate during the search. "onestep" is the same with the user's `weighting` in place of that.
quadratic_statistic <- function(method, ...) {
  kind <- switch(method, onestep = c("onestep", "twostep"), twostep = "twostep")
  new_statistic(c(kind, "quadratic"), "criterion", ...)
}

has_fixed_weight <- function(test) inherits(test$statistic, "spill_statistic_twostep")

takes_one_step <- function(test) inherits(test$statistic, "spill_statistic_onestep")

# J is chi-square only at an efficient estimate, so a one-step fit takes it from the continuously
# updated one.
#' @export
choose_tests.spill_moments <- function(moments, hypothesis, settings) {
  dictionary <- bind_moments(moments, hypothesis)
  test_by <- function(...) test_with(dictionary, quadratic_statistic(...), settings)
  one_step <- settings$method == "onestep"
  test <- test_by(if (one_step) "cue" else settings$method)
  tests <- list(spillovers = test, parameter = test, map = test)
  if (one_step) {
    weighting <- read_weighting(settings[["weighting"]], n_moments(dictionary))
    tests$parameter <- test_by("onestep", weighting = weighting)
  }
  tests
}

read_weighting <- function(weighting, count) {
  if (is.null(weighting) || identical(weighting, "identity")) return(diag(count))
  if (isS4(weighting)) weighting <- as.matrix(weighting)
  square <- is.matrix(weighting) && is.numeric(weighting) && all(dim(weighting) == count)
  if (!square || !all(is.finite(weighting))) {
    refuse_argument(
      "weighting", "\"identity\", or a matrix of finite numbers with a row and a column for each ",
      "of the ", counted(count, "moment")
    )
  }
  weighting <- matrix(as.double(weighting), count)
  values <- eigen(weighting, symmetric = TRUE, only.values = TRUE)$values
  definite <- max(values) > 0 && min(values) >= -half_precision * max(values)
  if (!definite || !isSymmetric(weighting, tol = typed_rounding)) {
    refuse_argument("weighting", "symmetric, positive semidefinite and not 0")
  }
  (weighting + t(weighting)) / 2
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
  weight <- engine$test$statistic[["weighting"]] %||%
    moment_spread(engine$test$covariance, pass_point(pass, pilot))$weight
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

#' @export
path_curve.spill_statistic_onestep <- function(statistic, path) {
  list(y = path$criterion, label = "one-step criterion")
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

j_columns <- c("j.statistic", "j.df", "j.p.value")

# Whether the answer has a J test, and that rejects at 5%.
j_rejects <- function(answer) {
  efficient <- inherits(answer$test$statistic, "spill_statistic_quadratic") &&
    !takes_one_step(answer$test)
  efficient && !is_accepted(j_test(answer)$p.value, 0.95)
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
