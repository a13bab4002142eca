# The scan's statistic: the largest moment, each studentized on its own.

# It has no chi-square distribution, so the other questions go to the bands.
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
