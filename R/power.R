#' Power and coverage by simulation
#'
#' Simulates your own experiment many times, with a spillover of known reach planted in the outcome,
#' and fits each result. It works before the randomization, on a study with `treatment = NULL`, or
#' after it, on a study or a fit.
#'
#' Each simulation draws an assignment from the design, and gives unit \eqn{i} the outcome
#' \deqn{Y_i = Y_i^0 + \delta \sigma g_i,}{Y_i = Y0_i + delta sigma g_i,}
#' where \eqn{Y_i^0}{Y0_i} is its outcome without spillovers, \eqn{\sigma} the standard deviation of
#' that before any controls, \eqn{\delta} the `effect`, and \eqn{g_i} its exposure at `at`.
#'
#' The outcome without spillovers is `outcome`, or else independent standard normal noise drawn
#' once. Real outcomes are spatially correlated, which costs power, so give a baseline measurement
#' if you have one. An outcome measured after treatment already holds the real effects, which then
#' act as extra noise, so give the fit instead. Where a treated share varies little between
#' assignments, only a slope of several standard deviations may be detectable.
#'
#' @section From a fit:
#' `spill_power(fit)` takes the fit's own study, units, exposure mapping, controls, weights, subset
#' and tests. \eqn{Y_i^0}{Y0_i} is its outcome less the direct and spillover effects, as
#' [spill_effect()] estimates them. `at` defaults to the estimate. `effect` defaults to 0.5, 1, 1.5
#' and 2 times the minimum detectable slope, for 80% power and a known mapping, which at the 95%
#' level is 2.8 standard errors. To change anything else, [update()][spill_fit] the fit. From a list
#' of fits, pick one.
#'
#' @section Pooled randomizations:
#' With `pool = TRUE`, up to 100 randomizations are taken from one pool of draws. Each is tested
#' against the rest of the pool, which is as valid as fresh draws, and they share the work that
#' depends on the design alone. When a grid is refined, distant values that already have the least
#' possible p-value are not tested again. Nothing is pooled with `draws = "all"`, other arms that
#' cannot be kept as assigned, [exposure_shapes()], or a joint or custom exposure mapping.
#'
#' @section Running on more cores:
#' With the future.apply package installed, repetitions run under your [future::plan()], such as
#' `future::plan("multisession")`. Results depend on `seed` alone. A repetition that fails is
#' counted, and its error is kept in `$failures`.
#'
#' @param study A study from [spill_study()], or a fit from [spill_reach()] or [spill_gmm()].
#' @param exposure The exposure mapping and the grid that you would fit. Under `test = "reach"`,
#'   `NULL` takes rings at about 36 radii, or without distances the hops or groups of the study.
#'   With several arms it needs an `arm`, and the others are kept as assigned.
#' @param test Whose tests to use. For a study the default is those of [spill_gmm()], which can have
#'   far less power, so give `"reach"` if you will use [spill_reach()].
#' @param at The true value of the mapping's parameter; for a joint mapping, of each, all with the
#'   same `effect`.
#' @param effect The planted spillover effect, in standard deviations of the outcome per unit of
#'   exposure. Give several to trace a power curve; they share their simulated assignments.
#' @param outcome A column of the units, or `outcome ~ controls | fixed effects`.
#' @param times The number of simulated experiments.
#' @param ... Other arguments of [spill_gmm()] or [spill_reach()]. For `plot()`, arguments to
#'   [graphics::plot()].
#' @param level The confidence level. Tests have size `1 - level`.
#' @param seed A seed, which leaves your random stream as it was.
#' @param pool Whether randomizations share their placebo draws, which is about three times as fast.
#'   By default they do for a fit, and not for a study.
#' @param x The result.
#' @param row.names,optional Not used.
#' @return A list of class `spill_power`, with every repetition in `runs`, any `failures`, and the
#'   `sd` of the outcome. As a data frame it has a row for each `effect`, and these figures, each
#'   followed by its Monte Carlo standard error (`power.se` and so on):
#'   * `power`: how often the null of no spillovers is rejected;
#'   * `coverage`: how often the test of `at` does not reject;
#'   * `length`: the mean total length of the confidence set, each grid value in it counting for one
#'     step of the grid;
#'   * `j.size`, printed as "mapping rejected": how often a specification test rejects this true
#'     mapping. That is the J test or, under `test = "reach"`, the test against alternatives if
#'     there are any, and else against distance bands.
#' @seealso [spill_reach()], [spill_study()].
#' @examples
#' plan <- spill_study(spill_example("villages"), NULL,
#'   design_complete(cluster = ~ward, block = ~district, prob = 0.4), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' power <- spill_power(plan, exposure_ring(seq(2, 20, 2), exclude = ~ward),
#'   at = 10, effect = c(0.5, 1.5), outcome = ~baseline, times = 5, seed = 1, test = "reach"
#' )
#' power
#' plot(power)
#'
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(12, exclude = ~ward))
#' spill_power(fit, times = 3, seed = 1)
#' @order 1
#' @export
spill_power <- function(study, exposure = NULL, at = NULL, effect = NULL, outcome = NULL,
                        times = 200, ..., level = 0.95, seed = NULL, test = c("gmm", "reach"),
                        pool = NULL) {
  asked <- if (!missing(test)) check_choice(test, "test", c("gmm", "reach"))
  fit <- if (inherits(forced(study, "study"), c("spill_fit", "spill_comparison", "spillover"))) {
    others <- dot_names(...)
    check_power_fit(study, asked, c(
      exposure = !is.null(forced(exposure, "exposure")),
      outcome = !is.null(forced(outcome, "outcome")),
      stats::setNames(rep(TRUE, ...length()), replace(others, !nzchar(others), "..."))
    ))
  }
  test <- if (is.null(fit)) asked %||% default_test(exposure) else test_of_fit(fit)
  setup <- if (is.null(fit)) setup_of_study(study, exposure, test, ...) else setup_of_fit(fit)
  pool <- check_flag(forced(pool, "pool") %||% !is.null(fit), "pool")
  hypothesis <- setup$hypothesis
  parameter <- hypothesis$parameter
  check_level_draws(hypothesis$study, setup$tests$parameter, level)
  theta <- planted_theta(forced(at, "at"), hypothesis, fit)
  net <- if (!is.null(fit)) net_frame(fit)
  effect <- forced(effect, "effect") %||% if (!is.null(fit)) sizes_to_plant(fit, net, theta, level)
  effect <- check_numbers(effect, "effect", -1e6, 1e6)
  runs <- with_seed(seed, {
    frame <- net %||% baseline_frame(hypothesis, outcome)
    theta <- theta_in_sample(hypothesis, theta, frame$rows, frame$weights)
    setup$hypothesis$variables <- without_environments(hypothesis$variables)
    setup$tests <- without_environments(setup$tests)
    shared <- list(setup = setup, frame = frame, theta = theta, effect = effect, level = level)
    if (pool && can_pool(hypothesis)) pooled_runs(shared, times) else
      repeat_task(plant_and_fit, shared, times, NULL, "Repeating the randomization")
  })
  new_saved(class = "spill_power", list(
    runs = stack_runs(runs$results, "repetition"), failures = runs$failures, times = times,
    level = level, test = test,
    truth = paste(
      with_article(map_label(hypothesis)), if (ncol(theta) > 0) "with",
      describe_theta(theta, parameter)
    ),
    length_label = axis_label("mean set length", parameter$unit), net_of = net$outcome,
    simulated = hypothesis$study$simulated,
    sd = if (!is.null(outcome) || !is.null(fit)) stats::sd(frame$y)
  ))
}

default_test <- function(exposure) {
  if (inherits(forced(exposure, "exposure"), "spill_exposure_shapes")) "reach" else "gmm"
}

setup_of_study <- function(study, exposure, test, ...) {
  check_class(study, "study", "spill_study", "`spill_study()`, `spill_reach()` or `spill_gmm()`")
  if (test == "reach") exposure <- forced(exposure, "exposure") %||% default_exposure(ring = TRUE)
  setup <- (if (test == "reach") read_reach else read_gmm)(check_study(study), exposure, ...)
  if (default_interval(setup$hypothesis$parameter) != "inversion") {
    refuse_argument("exposure", "an exposure mapping with a grid, not an index")
  }
  setup
}

# The true value of the parameter: the user's, or else the fit's estimate.
planted_theta <- function(at, hypothesis, fit) {
  parameter <- hypothesis$parameter
  if (ncol(parameter$values) == 0) return(parameter$values)
  if (is.null(at) && !is.null(fit)) return(fit$theta)
  if (!is_sampled(parameter) && (is.null(at) || identical(at, "none"))) {
    refuse_argument("at", "the true value of ", first_few(ticked(colnames(parameter$values)), 10))
  }
  if (is.null(fit)) read_theta(at, parameter, hypothesis$study$space) else fit_theta(fit, at)
}

baseline_frame <- function(hypothesis, outcome) {
  parts <- list(outcome = quote(.outcome), controls = 1, env = baseenv())
  extra <- list()
  if (inherits(forced(outcome, "outcome"), "formula") && length(outcome) == 3) {
    parts <- split_formula(outcome)
  } else {
    spec <- column_spec(outcome, "outcome")
    given <- read_for_units(read_numbers, spec, hypothesis$units, hypothesis$study, missing = TRUE)
    extra <- list(.outcome = given %||% stats::rnorm(nrow(hypothesis$units$data)))
  }
  read_formula(parts, hypothesis$units, hypothesis$study, hypothesis$sample, extra)$frame
}

# The length of the confidence set, with each grid value extending halfway to its neighbours.
set_length <- function(fit, level) {
  if (!is_line(fit$parameter)) return(NA_real_)
  gaps <- diff(fit$parameter$values[, 1])
  sum((c(gaps[1], gaps) + c(gaps, gaps[length(gaps)]))[in_set(fit, level)]) / 2
}

# The `shared` outcome with each effect planted, under the observed assignment of this `study`.
planted_frames <- function(shared, study) {
  hypothesis <- replace(shared$setup$hypothesis, "study", list(study))
  frame <- shared$frame
  sites <- hypothesis_sites(hypothesis, frame$rows)
  channels <- unit_variables(searched_fields(hypothesis, shared$theta, sites), sites)$observed
  exposure <- Reduce(`+`, split(channels, col(channels)))
  lapply(shared$effect, function(effect) {
    frame$y <- frame$y + effect * stats::sd(frame$y) * exposure
    frame
  })
}

# A row for each of the `frames`.
fit_planted <- function(shared, study, frames) {
  setup <- replace(shared$setup, "by_treatment", FALSE)
  setup$hypothesis$study <- study
  level <- shared$level
  rows <- lapply(fit_outcomes(setup, frames), function(fit) {
    j <- if (is.null(fit$answers$rivals)) map_test(fit)$p.value else rival_p_value(fit)
    list2DF(list(
      estimate = if (is_scalar(fit$parameter)) fit$theta[1] else NA_real_,
      power = shows_spillovers(fit, level),
      coverage = is_accepted(test_at(fit, shared$theta)$p.value, level),
      length = set_length(fit, level), j.size = if (is.na(j)) NA else !is_accepted(j, level)
    ))
  })
  cbind(effect = shared$effect, do.call(rbind, rows))
}

plant_and_fit <- function(shared, study = rerun_lottery(shared$setup$hypothesis$study)) {
  fit_planted(shared, study, planted_frames(shared, study))
}

# Pooled randomizations ----------------------------------------------------------------------------

# Several randomizations are taken from one pool of draws, and fitted as the runs of one engine.

# Weighted assignments cannot change places. The other cases are fitted outcome by outcome, call the
# user's function on each run's draws, or have too many sums to share a pass.
can_pool <- function(hypothesis) {
  exposures <- maps_of(hypothesis, c("given", "searched"))
  !hypothesis$study$enumerated && !is_joint(hypothesis) && length(hypothesis$alongside) == 0 &&
    !is_sampled(hypothesis$parameter) && !any(vapply(exposures, is_dense, NA))
}

most_pooled_outcomes <- 200

# As repeat_task(). A pool gives at most a fifth of its draws, so that its runs are nearly
# independent. Each run holds the assignments and some columns of the units.
pooled_runs <- function(shared, times) {
  drawn <- shared$setup$hypothesis$study$assignments
  columns <- 4 * (ncol(shared$frame$x) + 8 + length(shared$effect))
  bytes <- as.double(utils::object.size(drawn)) + 8 * length(shared$frame$y) * columns
  most <- max(min(most_pooled_outcomes %/% length(shared$effect), 100, drawn$count %/% 5), 1)
  # The sizes decide the draws, so they must not follow the user's memory limit.
  sizes <- lengths(batches(check_count(times, "times", high = 1e6), bytes, most, limit = Inf))
  seeds <- sample.int(.Machine$integer.max, length(sizes))
  pools <- run_tasks(fit_pool, shared, seeds, "Repeating the randomization", sizes)
  spread <- function(pool, size) if (inherits(pool, "failure")) rep(list(pool), size) else pool
  report_failures(do.call(c, Map(spread, pools, sizes)))
}

fit_pool <- function(shared) {
  pool <- rerun_lottery(shared$setup$hypothesis$study)
  numbers <- sample.int(pool$assignments$count, shared$job)
  studies <- lapply(numbers, function(k) observing(pool, swap_assignments(pool$assignments, k)))
  shared$setup$settled <- draws_floor(pool)
  planted <- lapply(studies, planted_frames, shared = shared)
  frames <- do.call(c, Map(as_run, planted, numbers, studies))
  # One run's error must not fail the others, so they are then fitted one by one.
  rows <- tryCatch(fit_planted(shared, pool, frames), error = function(error) NULL)
  if (is.null(rows)) {
    return(lapply(studies, function(study) or_failure(plant_and_fit(shared, study))))
  }
  run <- rep(seq_along(numbers), each = length(shared$effect))
  lapply(unname(split(rows, run)), `rownames<-`, NULL)
}

# From a fit ---------------------------------------------------------------------------------------

# What spill_power() takes from a fit: its setup, its outcome, and the sizes worth planting.

# `given` flags, by name, the arguments that the user gave as well.
check_power_fit <- function(fit, test, given) {
  fit <- usable_fit(fit, "study")
  if (!is.null(test)) given["test"] <- test != test_of_fit(fit)
  if (any(given)) {
    abort(
      "argument", "A fit brings its own mapping, outcome and tests, so `spill_power()` cannot use ",
      first_few(ticked(names(given)[given]), last = "or"), ". Change the fit with `update()`, or ",
      "give the study in its place. Give `at`, `effect` and `times` by name."
    )
  }
  fit
}

test_of_fit <- function(fit) if (fitted_by_reach(fit)) "reach" else "gmm"

# The tests of spill_reach() change as it refines its grid, so they are read afresh.
setup_of_fit <- function(fit) {
  if (test_of_fit(fit) == "gmm") return(gmm_setup_of(fit))
  arguments <- fit$arguments[names(fit$arguments) != "formula"]
  arguments$study <- whole_study(fit_study(fit))
  # A fit saved by an earlier release may have had the default ring.
  if (!is_sampled(fit$parameter)) arguments$exposure <- arguments$exposure %||% default_exposure(
    TRUE
  )
  arguments$data <- kept_units(fit$hypothesis$units, arguments[["location"]])
  quietly(do.call(read_reach, arguments, quote = TRUE))
}

# The default regression of spill_effect(), except that its covariance is cov_placebo().
default_regression <- function(fit) {
  linear_regression(
    read_regression(fit$hypothesis), effect_formula(fit$hypothesis, fit$formula), fit$theta,
    fit$frame$rows, covariance = cov_placebo()
  )
}

# A slope for each of the hypothesis's variables, in their order.
coef_at_estimate <- function(fit) {
  regression <- default_regression(fit)
  solver <- new_solver(regression)
  # These slopes multiply the whole exposure, so none of it may count in the direct effect.
  plan <- replace(solver_plan(solver, fit$theta), "brought", NULL)
  point <- solve_points(solver, fit$theta, plan)[[1]]
  stats::setNames(point$coef, regression$terms$labels)
}

# The fit's frame, less the estimated effects of own treatment and of every exposure.
net_frame <- function(fit) {
  frame <- fit$frame
  sites <- hypothesis_sites(fit$hypothesis, frame$rows)
  observed <- unit_variables(variable_fields(fit$hypothesis, fit$theta, sites), sites)$observed
  slopes <- quietly(coef_at_estimate(fit))[seq_len(ncol(observed))]
  frame$y <- frame$y - as.vector(observed %*% replace(slopes, is.na(slopes), 0))
  frame
}

# Multiples of the minimum detectable slope at 80% power, were the map known to be at `theta`. More
# lie above it than below, since a search over maps costs power.
sizes_to_plant <- function(fit, frame, theta, level) {
  regression <- quietly(default_regression(fit))
  regression$frame$y <- frame$y[match(regression$rows, frame$rows)]
  solved <- tryCatch(
    quietly(solve_regression(regression, theta)), spillgmm_error_estimable = function(error) NULL
  )
  searched <- match(searched_names(fit$hypothesis), names(fit$hypothesis$variables))
  variance <- if (!is.null(solved)) diag(as_square(solved$vcov[, 1]))[searched]
  variance <- variance[which(variance > 0)]
  if (length(variance) == 0) {
    abort(
      "estimable", "The slope of this exposure has no standard error, so there is no detectable ",
      "size to start from. Give `effect`, or another `at`."
    )
  }
  detectable <- sum(stats::qnorm(c((1 + level) / 2, 0.8))) * sqrt(min(variance))
  signif(c(0.5, 1, 1.5, 2) * detectable / stats::sd(frame$y), 2)
}
