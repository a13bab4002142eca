# An engine's moments and statistics, at any values of its parameter.

# Moments ------------------------------------------------------------------------------------------

# The moments at any points. See "The moment condition" in vignette("method").

# The `weights` of the moments, weight times adjusted outcome summed by site, as sites x
# (transforms, outcomes, points); and whether each of those columns was fitted `exact`ly.
moment_weights <- function(engine, held, exposure, column) {
  sites <- engine$sites
  adjust <- engine$test$adjust
  if (!adjust || is.null(exposure)) {
    scale <- if (adjust) held$controls$root else engine$frames[[1]]$weights
    by_site <- sum_by(held$outcomes * scale, sites$of_unit)
    each <- function(x) rep(x, length(column))
    return(list(weights = each(by_site), exact = each(integer(ncol(by_site)))))
  }
  powers <- cbind(exposure_powers(engine, held), mean_powers(held))
  adjust_outcomes(held, sites, summarize_columns(exposure, column, sites), powers)
}

summarize_columns <- function(field, column, sites) {
  lapply(summarize_field(field, sites), function(x) {
    if (ncol(x) > length(column)) x[, column, drop = FALSE] else x
  })
}

# The terms in the exposure for which the outcome is adjusted, as columns of powers. There is a row
# for each held variable, then the exposure, then its expectation.
exposure_powers <- function(engine, held) {
  n_variables <- length(held$fields) + 1
  powers <- adjustment_powers(engine$test$projection, n_variables, held$n_own)
  rbind(powers[, powers[n_variables, ] != 0, drop = FALSE], 0L)
}

# The same for the term that is the expected exposure.
mean_powers <- function(held) matrix(c(integer(length(held$fields) + 1), 1L))

# What moment_weights() returns, from the outcomes' residuals on the controls and on the terms
# `powers`. `g` holds the observed and expected exposure.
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
  adjusted <- across_runs(engine, held, length(plan$column), function(run) {
    moment_weights(run, run$held, exposure, plan$column)
  })
  run <- function(projection, statistic, keep, span = NULL) {
    n_variables <- length(held$fields) + !is.null(exposure)
    pass <- run_pass(sites,
      held = held$fields, exposure = exposure, column = plan$column, psi = plan$psi,
      projection = projection_plan(projection, n_variables, held$n_own),
      psi_of = dictionary$psi_of, weight_of = dictionary$weight_of,
      n_weights = n_transforms(engine), weights = adjusted$weights, statistic = statistic,
      keep = keep, span = span$directions, span_df = span$df, observed = run_numbers(engine),
      on_progress = on_progress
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

# Statistics ---------------------------------------------------------------------------------------

# The generics of a statistic. The defaults suit any that has only a randomization p-value, so such
# a one needs only compute_statistic().

# The pass at one batch of points, with its `statistic` and `df` filled in, and its `p.value` too
# if `ranked`.
compute_statistic <- function(statistic, engine, theta, ranked, on_progress) {
  UseMethod("compute_statistic")
}

# A pass's results, as a data frame with a row for each of its columns: `statistic`, `df`,
# `p.value`, and the chi-square tail `p.chisq` with its `log_p`. With no moments left they are NA.
pass_results <- function(engine, pass) UseMethod("pass_results", engine$test$statistic)

# What a search minimizes: the `loss` at each point of one outcome's pass. To refine between points
# it needs `loss_of` any other pass. It may fix a `weight`, and add `columns` to the path.
search_objective <- function(engine, pass) UseMethod("search_objective", engine$test$statistic)

# The heights `y` and the `label` with which to plot a path; `is_p_value` if they are those, and
# their `df` if they are near chi-square.
path_curve <- function(statistic, path) UseMethod("path_curve")

#' @export
pass_results.spill_statistic <- function(engine, pass) {
  df <- as.vector(pass$df)
  p_value <- pmin(as.vector(pass$p.value), 1)
  # A map that fits the outcome exactly satisfies every moment. That counts only if there are more
  # units than coefficients, since otherwise any map would.
  held <- engine$held
  used <- (held$controls$n_coefficients %||% 0) + 5 + length(held$fields)
  met <- as.vector(pass$exact) & nrow(held$outcomes) > used
  df[met] <- if (any(df > 0)) max(df) else n_moments(engine$test$dictionary)
  p_value[met] <- 1
  unknown <- rep(NA_real_, length(df))
  list2DF(list(
    statistic = pmax(as.vector(pass$statistic), 0), df = df,
    p.value = replace(p_value, df == 0, NA), p.chisq = unknown, log_p = unknown
  ))
}

# The least statistic among the points with the largest p-value.
#' @export
search_objective.spill_statistic <- function(engine, pass) {
  path <- pass_results(engine, pass)
  tied <- path$p.value >= max(path$p.value, na.rm = TRUE) - short_rounding
  list(loss = ifelse(tied, path$statistic, NA))
}

#' @export
path_curve.spill_statistic <- function(statistic, path) {
  list(y = path$statistic, label = statistic$label)
}

# The engine's test at every row of `theta`, or without the searched variables if that is NULL.
evaluate <- function(engine, theta, ranked = TRUE) {
  count <- n_moments(engine$test$dictionary)
  n_outcomes <- length(engine$frames)
  scores <- if (by_randomization(engine$test$covariance)) 0 else 2 * count
  columns <- 4 + n_outcomes * (n_transforms(engine) + scores)
  bytes <- point_bytes(engine$hypothesis, engine$sites, columns) + n_outcomes * 40 * count^2
  n <- nrow(theta) %||% 1
  show <- if (ranked && n > 1) progress_meter("Testing the grid")
  runs <- theta_batches(engine$hypothesis, theta, bytes)
  join_passes(lapply(runs, function(rows) {
    on_progress <- if (!is.null(show)) function(done) show((rows[1] - 1 + done * length(rows)) / n)
    batch <- theta[rows, , drop = FALSE]
    free_last_batch(engine$sites)
    pass_columns(compute_statistic(engine$test$statistic, engine, batch, ranked, on_progress), TRUE)
  }))
}

# evaluate(), as a data frame of results with a row for each outcome within each point.
results_at <- function(engine, theta) UseMethod("results_at", engine$test$statistic)

#' @export
results_at.spill_statistic <- function(engine, theta) pass_results(engine, evaluate(engine, theta))

# results_at() for each of the engine's outcomes, at rows `thetas` and under `tests` of its own.
# These have one dictionary, and so share a pass.
results_by_outcome <- function(engine, tests, thetas) {
  engine$test <- tests[[1]]
  if (length(tests) == 1) return(list(results_at(engine, thetas[[1]])))
  all <- do.call(rbind, thetas)
  codes <- column_codes(t(cbind(0, all)))
  rows <- first_of(codes)[order(cbind(all, 0)[first_of(codes), 1])]
  pass <- evaluate(engine, all[rows, , drop = FALSE])
  points <- split(match(codes, codes[rows]), rep(seq_along(thetas), vapply(thetas, nrow, 0L)))
  lapply(seq_along(tests), function(k) {
    own <- replace(outcome_engine(engine, k), "test", tests[k])
    pass_results(own, pass_columns(outcome_pass(pass, engine, k), points[[k]]))
  })
}

# Values that differ by rounding alone are ties, and the first wins.
first_least <- function(loss) {
  least <- min(loss, na.rm = TRUE)
  which(loss <= least + long_rounding * abs(least))[1]
}
