# The quadratic form in the moments, with its chi-square distribution. Under "twostep" the search
# holds its weight at a pilot estimate.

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

# The estimate's p-value as a chi-square quantile, read on the degrees of freedom that are left.
j_test <- function(answer) {
  result <- answer$result
  df <- max(result$df - answer$parameter$n_free, 0)
  if (df == 0) return(list(statistic = NA_real_, df = 0, p.value = NA_real_))
  statistic <- if (!by_randomization(answer$test$covariance)) result$statistic else
    stats::qchisq(result$p.value, result$df, lower.tail = FALSE)
  list(statistic = statistic, df = df, p.value = stats::pchisq(statistic, df, lower.tail = FALSE))
}
