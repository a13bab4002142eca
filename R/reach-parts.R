# What the fits of one map and of a joint one share in spill_reach().

bands_test <- function(hypothesis) {
  test <- reach_test(bind_moments(moments_bands(), hypothesis), quadratic_statistic("cue"))
  check_enough_draws(hypothesis, test)
  test
}

beyond_known <- function(hypothesis) {
  known <- c(
    if (has_own(hypothesis)) "own treatment", if (length(maps_of(hypothesis, "given"))) "`given`"
  )
  if (length(known) > 0) paste(", beyond what is explained by", first_few(known))
}

refuse_unexposed <- function(hypothesis, channel = NULL) {
  space <- hypothesis$study$space
  abort(
    "nothing", "At no value on the grid does the lottery move ",
    if (is.null(channel)) "the exposure" else ticked(channel), beyond_known(hypothesis),
    ", so there is nothing to learn. Check the grid and `exclude`. ",
    if (!is.null(space)) describe_distances(space, places_of(hypothesis$units))
  )
}

# The engine's test at some values of the parameter that `answer` estimated. Its result is the one
# with the largest p-value.
answer_among <- function(engine, answer, theta) {
  path <- results_at(engine, theta)
  best <- c(which.max(path$p.value), 1)[1]
  parameter <- replace(answer$parameter, "values", list(theta))
  new_answer(engine$test, parameter, path, theta[best, , drop = FALSE], path[best, ])
}
