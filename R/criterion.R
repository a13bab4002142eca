# The criterion at any candidates. A "problem" holds what the user chose, bound to the data, and is
# saved in the fit. An "engine" adds what is worth computing once, and is never saved.

problem_sites <- function(problem, covariance = problem$covariance) {
  maps <- c(list(problem$map, problem$moments), problem$given)
  sites <- site_layout(
    problem$study, problem$units, problem$frame$rows, map_keys(maps), covariance$cluster
  )
  reach <- max(0, unlist(lapply(maps, `[[`, "reach")))
  if (reach > 0) site_space(sites, with_slack(reach, problem$study$space))
  sites
}

# `frames` are outcomes with the same rows and controls, which share the projections.
new_engine <- function(problem, frames = list(problem$frame), sites = problem_sites(problem)) {
  engine <- c(problem, list(sites = sites, frames = frames, n_sets = length(frames)))
  engine$fixed <- fixed_fields(problem$given, sites)
  observed <- lapply(engine$fixed, function(field) summarize_field(field, sites)$observed)
  engine$fixed_observed <- matrix(as.double(unlist(observed)), sites$n)
  outcomes <- lapply(frames, function(frame) transform_outcome(problem$moments, frame$y))
  engine$n_weights <- ncol(outcomes[[1]])
  engine$outcomes <- do.call(cbind, outcomes)
  if (problem$adjust) adjust_engine(engine) else engine
}

# Removes from the outcomes all that is the same for every candidate.
adjust_engine <- function(engine) {
  frame <- engine$frame
  powers <- adjustment_powers(engine$projection, length(engine$fixed), !is.null(engine$sites$own))
  steady <- evaluate_powers(powers, engine$fixed_observed)[engine$sites$of_unit, , drop = FALSE]
  engine$controls <- new_controls(frame, cbind(frame$x, steady))
  residuals <- remove_controls(engine$controls, engine$outcomes)
  explained <- vapply(seq_len(ncol(residuals)), function(k) {
    is_explained(residuals[, k], engine$outcomes[, k], frame$weights)
  }, NA)
  exhausted <- which(colSums(matrix(!explained, engine$n_weights)) == 0)
  if (length(exhausted) > 0) {
    abort(
      "nothing", "The controls, fixed effects and own treatment explain ",
      ticked(engine$frames[[exhausted[1]]]$outcome), " exactly, so there is nothing to learn."
    )
  }
  residuals[, explained] <- 0
  engine$outcomes <- residuals
  engine
}

# Weight times adjusted outcome, summed by site: sites x (transforms, outcomes, candidates).
moment_weights <- function(engine, exposure, column) {
  sites <- engine$sites
  if (!engine$adjust || is.null(exposure)) {
    scale <- if (engine$adjust) engine$controls$root else engine$frame$weights
    by_site <- sum_by(engine$outcomes * scale, sites$of_unit)
    return(list(weights = rep(by_site, length(column)), exact = 0))
  }
  g <- summarize_field(exposure, sites)
  if (ncol(g$observed) > length(column)) g <- lapply(g, function(x) x[, column, drop = FALSE])
  powers <- adjustment_powers(engine$projection, length(engine$fixed) + 1, !is.null(sites$own))
  .Call(ffi_adjust, core_args(
    controls = engine$controls, n_sites = sites$n, site = sites$of_unit,
    outcomes = engine$outcomes, fixed = engine$fixed_observed, observed = g$observed,
    expected = g$expected, powers = powers[, powers[nrow(powers), ] != 0, drop = FALSE]
  ))
}

# A "pass" is a list of matrices with a column for each outcome within each candidate.
run_pass <- function(sites, ..., on_progress = NULL) {
  pass <- .Call(ffi_criterion, core_args(
    assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster, ...,
    on_progress = on_progress
  ))
  pass$df <- matrix(pass$df, 1)
  pass
}

pass_columns <- function(pass, columns) {
  lapply(pass[names(pass) != "scores"], function(x) x[, columns, drop = FALSE])
}

pass_point <- function(pass, column) lapply(pass_columns(pass, column), as.vector)

join_passes <- function(passes) do.call(Map, c(list(cbind), passes))

# `theta = NULL` leaves the exposure out. `keep` names the scores to return.
evaluate_batch <- function(engine, theta, rank = TRUE, keep = "nothing", on_progress = NULL) {
  sites <- engine$sites
  moments <- engine$moments
  plan <- moment_plan(moments, engine$map, theta, sites)
  exposure <- if (!is.null(theta)) exposure_field(engine$map, plan$theta, sites)
  adjusted <- moment_weights(engine, exposure, plan$column)
  run <- function(projection, rank, keep, span = NULL) {
    n_variables <- length(engine$fixed) + !is.null(exposure)
    pass <- run_pass(sites,
      fixed = engine$fixed, exposure = exposure, column = plan$column, psi = plan$psi,
      projection = projection_plan(projection, n_variables, !is.null(sites$own)),
      psi_of = moments$psi_of, weight_of = moments$weight_of, n_weights = engine$n_weights,
      weights = adjusted$weights, rank = rank, keep = keep, span = span$directions,
      span_df = span$df, on_progress = on_progress
    )
    c(pass, if (!is.null(span)) list(span = span$directions, span_df = span$df))
  }
  unpenalized <- engine$projection$df_from
  span <- if (!is.null(unpenalized) && is.null(moments$rank)) run(unpenalized, "none", "nothing")
  ranking <- if (rank && engine$covariance$rank) moments$rank %||% "quadratic" else "none"
  pass <- run(engine$projection, ranking, keep, span)
  exact <- matrix(adjusted$exact, engine$n_weights, length(pass$df))
  pass$exact <- matrix(colSums(exact) == engine$n_weights, 1)
  pass
}

evaluate <- function(engine, theta, rank = TRUE) {
  keep <- if (engine$covariance$rank) "nothing" else "sites"
  n_moments <- length(engine$moments$psi_of)
  columns <- 4 + engine$n_sets * (engine$n_weights + if (keep == "sites") 2 * n_moments else 0)
  bytes <- candidate_bytes(engine$map, engine$sites, columns) + 40 * engine$n_sets * n_moments^2
  n <- nrow(theta) %||% 1
  show <- if (rank && n > 1) progress_meter("Testing the grid")
  join_passes(lapply(batches(n, bytes), function(rows) {
    on_progress <- if (!is.null(show)) function(done) show((rows[1] - 1 + done * length(rows)) / n)
    pass <- evaluate_batch(engine, theta[rows, , drop = FALSE], rank, keep, on_progress)
    pass_columns(studentize(engine$covariance, pass, engine$sites), TRUE)
  }))
}

# The tests in a pass, a row for each column. A candidate with no moments left has NA p-values.
pass_tests <- function(pass, engine) {
  df <- as.vector(pass$df)
  statistic <- pmax(as.vector(pass$statistic), 0)
  p_value <- pmin(as.vector(pass$p.value), 1)
  # A map that explains the outcome without error meets every moment, unless any map would.
  spare <- length(engine$frame$rows) - (engine$controls$rank %||% 0) - 5 - length(engine$fixed)
  met <- as.vector(pass$exact) & spare > 0
  df[met] <- if (any(df > 0)) max(df) else nrow(pass$moments)
  p_value[met] <- 1
  log_p <- stats::pchisq(statistic, df, lower.tail = FALSE, log.p = TRUE)
  log_p[df == 0 | !is.null(engine$moments$rank)] <- NA
  list2DF(list(
    statistic = statistic, df = df, p.value = replace(p_value, df == 0, NA),
    p.chisq = exp(log_p), log_p = log_p
  ))
}

# One outcome's engine, out of one that holds several.
engine_for_set <- function(engine, set) {
  columns <- (set - 1) * engine$n_weights + seq_len(engine$n_weights)
  engine$outcomes <- engine$outcomes[, columns, drop = FALSE]
  engine$frame <- engine$frames[[set]]
  engine$n_sets <- 1
  engine
}

set_columns <- function(pass, engine, set) {
  pass_columns(pass, seq(set, length(pass$df), by = engine$n_sets))
}
