# The moments at any points: steps 1 to 3 of the method.

# The `weights` of the moments, weight times adjusted outcome summed by site, as sites x
# (transforms, outcomes, points); and whether each of those columns was fitted `exact`ly.
moment_weights <- function(engine, held, exposure, column) {
  sites <- engine$sites
  adjust <- engine$test$adjust
  if (!adjust || is.null(exposure)) {
    scale <- if (adjust) held$controls$root else engine$frames[[1]]$weights
    by_site <- sum_by(held$outcomes * scale, sites$of_unit)
    return(list(weights = rep(by_site, length(column)), exact = 0))
  }
  powers <- cbind(exposure_powers(engine, held), mean_powers(held))
  adjust_outcomes(held, sites, summarize_columns(exposure, column, sites), powers)
}

summarize_columns <- function(field, column, sites) {
  lapply(summarize_field(field, sites), function(x) {
    if (ncol(x) > length(column)) x[, column, drop = FALSE] else x
  })
}

# Terms across units have a row of powers for each held variable, the exposure and its mean.
exposure_powers <- function(engine, held) {
  n_variables <- length(held$fields) + 1
  powers <- adjustment_powers(engine$test$projection, n_variables, held$n_own)
  rbind(powers[, powers[n_variables, ] != 0, drop = FALSE], 0L)
}

mean_powers <- function(held) matrix(c(integer(length(held$fields) + 1), 1L))

# What moment_weights() returns, once these terms in the summarized exposure `g` are removed too.
adjust_outcomes <- function(held, sites, g, powers) {
  .Call(ffi_adjust, core_args(
    controls = held$controls, n_sites = sites$n, site = sites$of_unit, outcomes = held$outcomes,
    held = held$observed, observed = g$observed, expected = g$expected, powers = powers
  ))
}

# The pass at one batch of points, with one of the C core's statistics: "quadratic", the same for
# the "observed" assignment alone, or "largest". `theta = NULL` leaves the searched variables out.
# It gains a row of flags, `exact`, for the outcomes that the variables explain without error.
moment_pass <- function(engine, theta, statistic, keep = "nothing", on_progress = NULL) {
  sites <- engine$sites
  dictionary <- engine$test$dictionary
  held <- held_at(engine, theta)
  plan <- moment_plan(dictionary, engine$hypothesis, theta, sites)
  exposure <- if (!is.null(theta)) tested_field(engine, plan$theta)
  adjusted <- moment_weights(engine, held, exposure, plan$column)
  run <- function(projection, statistic, keep, span = NULL) {
    n_variables <- length(held$fields) + !is.null(exposure)
    pass <- run_pass(sites,
      held = held$fields, exposure = exposure, column = plan$column, psi = plan$psi,
      projection = projection_plan(projection, n_variables, held$n_own),
      psi_of = dictionary$psi_of, weight_of = dictionary$weight_of,
      n_weights = n_transforms(engine), weights = adjusted$weights, statistic = statistic,
      keep = keep, span = span$directions, span_df = span$df, on_progress = on_progress
    )
    c(pass, if (!is.null(span)) list(span = span$directions, span_df = span$df))
  }
  unpenalized <- engine$test$projection$df_from
  span <- if (!is.null(unpenalized) && statistic != "largest") {
    run(unpenalized, "observed", "nothing")
  }
  pass <- run(engine$test$projection, statistic, keep, span)
  exact <- matrix(adjusted$exact, n_transforms(engine), length(pass$df))
  pass$exact <- matrix(colSums(exact) == nrow(exact), 1)
  pass
}
