# The tests of spill_reach(). That of no spillovers is in reach-null-test.R.

# Base regressors ----------------------------------------------------------------------------------

# Every statistic here starts from the outcome's residual on these. See vignette("method").

reach_test <- function(dictionary, statistic) {
  new_test(dictionary, statistic, projection_poly(), cov_placebo(), adjust = TRUE)
}

# The held variables and their expectations, and the square of own treatment.
#' @export
held_controls.spill_statistic_reach <- function(test, held, searched) {
  cbind(held$observed, held$observed[, seq_len(held$n_own), drop = FALSE]^2, held$expected)
}

# The other base regressors, as in mean_powers(): the expected exposure, and own treatment times it.
# Without the second, a direct effect that is larger where neighbours are many looks like a
# spillover.
base_powers <- function(held) {
  mean <- mean_powers(held)
  do.call(cbind, c(list(mean), lapply(seq_len(held$n_own), replace, x = mean, values = 1L)))
}

# The projection's terms that do not involve the exposure, in the held variables alone.
held_powers <- function(engine, held) {
  projection_plan(engine$test$projection, length(held$fields), held$n_own)$powers
}

# Weighted residuals by site, set to 0 where they are only rounding error. If just one or two units
# have a neighbour, the base regressors fit them exactly, and that error would look like a moment.
without_rounding <- function(scores, mass) {
  typical <- sqrt(colSums(scores^2 / pmax(mass, tiny)) / sum(mass))
  replace(scores, abs(scores) <= tie_tolerance * outer(mass, typical), 0)
}

# Design functions ---------------------------------------------------------------------------------

# Each is some map's exposure at some value.

most_null_values <- 16

# The rows of the parameter's values at which no spillovers is tested. They thin out along the grid.
null_test_rows <- function(parameter) {
  n <- nrow(parameter$values)
  steps <- most_null_values - 1
  if (n <= most_null_values) seq_len(n) else unique(round(n^(0:steps / steps)))
}

# The exposure itself, at those rows.
spillover_dictionary <- function(parameter) {
  rows <- null_test_rows(parameter)
  theta <- parameter$values[rows, , drop = FALSE]
  functions <- new_design_functions("values", ".exposure", length(rows), theta = theta)
  new_dictionary("the exposure along its grid", list(functions))
}

# What each of the parameter's values is tested against: the exposure 1, 2, 4, ... steps to either
# side, and at the grid's ends.
partner_dictionary <- function(parameter) {
  grid <- if (suits_reach(parameter)) as.vector(parameter$values) else numeric()
  between <- c(grid, grid[-1] - diff(grid) / 2)
  count <- max(1, lengths(lapply(between, partners_of, grid)))
  functions <- new_design_functions("partners", ".exposure", count, grid = grid)
  new_dictionary("other grid values", list(functions), variety = "partners")
}

partners_of <- function(value, grid) {
  near <- values_at_offsets(value, grid, doubling_offsets(length(grid)))
  setdiff(c(near, range(grid)), c(NA, value))
}

#' @export
moment_plan.spill_dictionary_partners <- function(dictionary, hypothesis, theta, sites) {
  if (ncol(theta) == 0) {
    return(list(psi = list(kind = "partners", partners = 0L), theta = theta, column = 1L))
  }
  functions <- dictionary$functions[[1]]
  partners <- vapply(theta[, 1], FUN.VALUE = numeric(functions$count), function(value) {
    partners_of(value, functions$grid)[seq_len(functions$count)]
  })
  partner_plan(theta, partners, hypothesis$parameter)
}

# Other maps, by name, at all their grid values.
rival_dictionary <- function(maps) {
  functions <- lapply(unname(maps), function(map) {
    new_design_functions("rival", ".exposure", nrow(map$parameter$values), map = map)
  })
  new_dictionary(first_few(names(maps), last = "or"), functions,
    reach = max(vapply(maps, `[[`, 0, "reach")), keys = keys_of(maps)
  )
}

#' @export
psi_field.spill_functions_rival <- function(functions, map, sites) {
  without_level(exposure_field(functions$map, functions$map$parameter$values, sites))
}

# The likelihood ratio -----------------------------------------------------------------------------

# The likelihood ratio of one value of a map against alternative exposures, its partners.
# `spillovers` is the p-value of no spillovers: if that null is not rejected, no value is.
ratio_statistic <- function(spillovers = 0) {
  new_statistic(c("ratio", "reach"), "likelihood ratio",
    symbol = "LR", spillovers = max(spillovers, 0, na.rm = TRUE)
  )
}

#' @export
compute_statistic.spill_statistic_ratio <- function(statistic, engine, theta, ranked, on_progress) {
  size <- as.double(engine$sites$n) * engine$sites$assignments$count
  single <- check_flag(getOption("spillgmm.single", size >= 5e5), "spillgmm.single")
  pass <- ratio_pass(engine, theta, single, on_progress)
  doubtful <- colSums(matrix(pass$doubtful, length(engine$frames))) > 0
  if (!any(doubtful)) return(pass)
  again <- ratio_pass(engine, theta[doubtful, , drop = FALSE], FALSE)
  columns <- rep(doubtful, each = length(engine$frames))
  Map(function(all, some) replace(all, rep(columns, each = nrow(all)), some), pass, again)
}

# A pass with the rows that src/ratio_rank.h describes, and `exact` as in moment_pass().
ratio_pass <- function(engine, theta, single, on_progress = NULL) {
  sites <- engine$sites
  held <- held_at(engine, theta)
  plan <- moment_plan(engine$test$dictionary, engine$hypothesis, theta, sites)
  exposure <- tested_field(engine, plan$theta)
  mass <- site_mass(sites, engine$frames[[1]]$weights)
  adjusted <- across_runs(engine, held, length(plan$column), function(run) {
    own <- run$held
    g <- summarize_columns(exposure, plan$column, run$sites)
    powers <- base_powers(own)
    base <- adjust_outcomes(own, sites, g, powers)
    full <- adjust_outcomes(own, sites, g, cbind(powers, exposure_powers(run, own)))
    weights <- rbind(without_rounding(full$weights, mass), without_rounding(base$weights, mass))
    list(weights = weights, exact = full$exact == 1)
  })
  pass <- .Call(ffi_ratio, core_args(
    assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster, held = held$fields,
    exposure = exposure, column = plan$column, psi = plan$psi,
    projection = projection_plan(engine$test$projection, length(held$fields) + 1, held$n_own),
    weights = adjusted$weights, n_weights = 2, observed = run_numbers(engine), mass = mass,
    single = single, on_progress = on_progress
  ))
  lapply(Filter(length, c(pass, adjusted["exact"])), matrix, ncol = length(pass$df))
}

#' @export
pass_results.spill_statistic_ratio <- function(engine, pass) {
  p_ratio <- pass_results.spill_statistic(engine, pass)$p.value
  statistic <- ifelse(pass$df == 0, 0, pass$statistic)
  list2DF(list(
    t = as.vector(pass$t), statistic = replace(as.vector(statistic), is.na(p_ratio), NA),
    p.ratio = p_ratio, p.value = pmax(p_ratio, engine$test$statistic$spillovers)
  ))
}

#' @export
path_curve.spill_statistic_ratio <- function(statistic, path) {
  list(y = path$p.value, label = "p-value", is_p_value = TRUE)
}

#' @export
path_curve.spill_statistic_joint <- path_curve.spill_statistic_ratio

# The estimate has the least statistic in the 95% set, or on the whole grid if the set holds no
# tested value. With nothing to choose by, it is the value with the largest absolute t.
ratio_answer <- function(test, parameter, path) {
  loss <- ifelse(is_accepted(path$p.value, 0.95), path$statistic, NA)
  if (all(is.na(loss))) loss <- path$statistic
  if (all(is.na(loss))) loss <- -abs(path[["t"]] %||% numeric(nrow(path)))
  best <- first_least(loss)
  new_answer(test, parameter, path, parameter$values[best, , drop = FALSE], path[best, ])
}

# Shared steps -------------------------------------------------------------------------------------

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
    "nothing", "At no value on the grid does ",
    if (is.null(channel)) "the exposure" else ticked(channel), " vary under the design",
    beyond_known(hypothesis), ", so there is nothing to learn. Check the grid and `exclude`. ",
    if (!is.null(space)) describe_distances(space, places_of(hypothesis$units))
  )
}

# For each of the engine's outcomes, one of the `tests` at some values of the parameter that its
# answer estimated. The result is the one with the largest p-value.
answers_among <- function(engine, tests, answers, thetas) {
  paths <- results_by_outcome(engine, tests, thetas)
  Map(tests, answers, thetas, paths, f = function(test, answer, theta, path) {
    best <- c(which.max(path$p.value), 1)[1]
    parameter <- replace(answer$parameter, "values", list(theta))
    new_answer(test, parameter, path, theta[best, , drop = FALSE], path[best, ])
  })
}
