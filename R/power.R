#' Could this experiment find the reach?
#'
#' Plants a spillover of known reach on your own map, reruns your lottery many times, and fits each
#' result. It works before the lottery, on a study with `treatment = NULL`, or after it, on a study
#' or a fit.
#'
#' In each lottery, unit \eqn{i} gets the outcome
#' \deqn{Y_i = Y_i^0 + \delta \sigma g_i,}{Y_i = Y0_i + delta sigma g_i,}
#' where \eqn{Y_i^0}{Y0_i} is its outcome without spillovers, \eqn{\sigma} the standard deviation of
#' that before any controls, \eqn{\delta} the `effect`, and \eqn{g_i} its exposure at `at`.
#'
#' The outcome without spillovers is `outcome`, or else independent standard normal noise drawn
#' once. Real outcomes are correlated over space, which costs power, so give a baseline measurement
#' if you have one. An outcome measured after the lottery already holds the real effects, which
#' then act as extra noise, so give the fit instead. Where a share varies little between lotteries,
#' the slope may have to be several standard deviations to show.
#'
#' @section From a fit:
#' `spill_power(fit)` takes the fit's own study, units, map, controls, weights, subset and tests.
#' \eqn{Y_i^0}{Y0_i} is its outcome less the effects of own treatment and of each exposure, as
#' [spill_effect()] estimates them. `at` defaults to the estimate. `effect` defaults to 0.5, 1, 1.5
#' and 2 times the slope that would be found 80% of the time were the map known, which at the 95%
#' level is 2.8 standard errors. To change anything else, [update()][spill_fit] the fit. From a list
#' of fits, pick one.
#'
#' @section Running on more cores:
#' With the future.apply package installed, repetitions run under your [future::plan()], such as
#' `future::plan("multisession")`. Results depend on `seed` alone. A repetition that fails is
#' counted, and its error is kept in `$failures`.
#'
#' @param study A study from [spill_study()], or a fit from [spill_reach()] or [spill_gmm()].
#' @param exposure The map and the grid that you would fit. Under `test = "reach"`, `NULL` takes the
#'   default. With several arms it needs an `arm`, and the others stay where they are.
#' @param test Whose tests to use: those of [spill_gmm()] or of [spill_reach()].
#' @param at The true value of its parameter; for a joint map, of each, all with the same `effect`.
#' @param effect The planted slope, in standard deviations of the outcome per unit of exposure. Give
#'   several to trace a curve; they share their lotteries.
#' @param outcome A column of the units, or `outcome ~ controls | fixed effects`.
#' @param times The number of lotteries.
#' @param ... Other arguments of [spill_gmm()] or [spill_reach()]. For `plot()`, arguments to
#'   [graphics::plot()].
#' @param level The confidence level. Tests reject at one less it.
#' @param seed A seed, which leaves your random stream as it was.
#' @param x The result.
#' @param row.names,optional Not used.
#' @return A list of class `spill_power`, with every repetition in `runs`, any `failures`, and the
#'   `sd` of the outcome. As a data frame it has a row for each `effect`, and these figures, each
#'   followed by its Monte Carlo standard error (`power.se` and so on):
#'   * `power`: how often "no spillovers" is rejected;
#'   * `coverage`: how often the test accepts `at`;
#'   * `length`: the mean total length of the confidence set, each grid value in it counting for one
#'     step of the grid;
#'   * `j.size`: how often this true map is rejected: by J or, under `test = "reach"`, against its
#'   rivals if it has any and else against the bands.
#' @seealso [spill_reach()], [spill_study()].
#' @examples
#' plan <- spill_study(spill_example("villages"), NULL,
#'   design_complete(cluster = ~ward, block = ~district, prob = 0.4), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' power <- spill_power(plan, exposure_ring(seq(2, 20, 2), exclude = ~ward),
#'   at = 10, effect = c(0.5, 1.5), outcome = ~baseline, times = 10, seed = 1
#' )
#' power
#' plot(power)
#'
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(12, exclude = ~ward))
#' spill_power(fit, times = 5, seed = 1)
#' @order 1
#' @export
spill_power <- function(study, exposure = NULL, at = NULL, effect = NULL, outcome = NULL,
                        times = 200, ..., level = 0.95, seed = NULL, test = c("gmm", "reach")) {
  asked <- if (!missing(test)) check_choice(test, "test", c("gmm", "reach"))
  fit <- if (inherits(forced(study, "study"), c("spill_fit", "spill_comparison"))) {
    others <- dot_names(...)
    check_power_fit(study, asked, c(
      exposure = !is.null(forced(exposure, "exposure")),
      outcome = !is.null(forced(outcome, "outcome")),
      stats::setNames(rep(TRUE, ...length()), replace(others, !nzchar(others), "..."))
    ))
  }
  test <- if (is.null(fit)) asked %||% "gmm" else test_of_fit(fit)
  setup <- if (is.null(fit)) setup_of_study(study, exposure, test, ...) else setup_of_fit(fit)
  hypothesis <- setup$hypothesis
  parameter <- hypothesis$parameter
  check_level_draws(hypothesis$study, setup$tests$parameter, level)
  theta <- planted_theta(forced(at, "at"), hypothesis, fit)
  net <- if (!is.null(fit)) net_frame(fit)
  effect <- forced(effect, "effect") %||% if (!is.null(fit)) sizes_to_plant(fit, net, theta, level)
  effect <- check_numbers(effect, "effect", -1e6, 1e6)
  runs <- with_seed(seed, {
    frame <- net %||% baseline_frame(hypothesis, outcome)
    setup$hypothesis$variables <- without_environments(hypothesis$variables)
    setup$tests <- without_environments(setup$tests)
    shared <- list(setup = setup, frame = frame, theta = theta, effect = effect, level = level)
    repeat_task(plant_and_fit, shared, times, NULL, "Rerunning the lottery")
  })
  table <- do.call(rbind, Map(function(rows, k) {
    if (!is.null(rows)) cbind(repetition = k, rows)
  }, runs$results, seq_along(runs$results)))
  new_saved(class = "spill_power", list(
    runs = table, failures = runs$failures, times = times, level = level, test = test,
    truth = paste(
      with_article(map_label(hypothesis)), if (ncol(theta) > 0) "with",
      describe_theta(theta, parameter)
    ),
    length_label = axis_label("mean set length", parameter$unit), net_of = net$outcome,
    simulated = hypothesis$study$simulated,
    sd = if (!is.null(outcome) || !is.null(fit)) stats::sd(frame$y)
  ))
}

setup_of_study <- function(study, exposure, test, ...) {
  check_class(study, "study", "spill_study", "`spill_study()`, `spill_reach()` or `spill_gmm()`")
  setup <- (if (test == "reach") read_reach else read_gmm)(check_study(study), exposure, ...)
  if (default_interval(setup$hypothesis$parameter) != "inversion") {
    refuse_argument("exposure", "a map with a grid, not an index")
  }
  setup
}

# The true value of the parameter: the user's, or else the fit's estimate.
planted_theta <- function(at, hypothesis, fit) {
  parameter <- hypothesis$parameter
  if (ncol(parameter$values) == 0) return(parameter$values)
  if (is.null(at) && !is.null(fit)) return(fit$theta)
  if (is.null(at) || identical(at, "none")) {
    refuse_argument("at", "the true value of ", first_few(ticked(colnames(parameter$values)), 10))
  }
  read_theta(at, parameter, hypothesis$study$space)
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

# Each grid value stands for half the way to each of its neighbours.
set_length <- function(fit, level) {
  if (!is_line(fit$parameter)) return(NA_real_)
  gaps <- diff(fit$parameter$values[, 1])
  sum((c(gaps[1], gaps) + c(gaps, gaps[length(gaps)]))[in_set(fit, level)]) / 2
}

plant_and_fit <- function(shared) {
  setup <- shared$setup
  level <- shared$level
  setup$hypothesis$study <- rerun_lottery(setup$hypothesis$study)
  hypothesis <- setup$hypothesis
  frame <- shared$frame
  sites <- hypothesis_sites(hypothesis, frame$rows)
  exposure <- Reduce(`+`, lapply(searched_fields(hypothesis, shared$theta, sites), function(field) {
    summarize_field(field, sites)$observed
  }))
  frames <- lapply(shared$effect, function(effect) {
    frame$y <- frame$y + effect * stats::sd(frame$y) * exposure[sites$of_unit]
    frame
  })
  rows <- lapply(fit_outcomes(setup, frames), function(fit) {
    j <- if (is.null(fit$answers$rivals)) map_test(fit)$p.value else rival_p_value(fit)
    data.frame(
      estimate = if (is_scalar(fit$parameter)) fit$theta[1] else NA_real_,
      power = shows_spillovers(fit, level),
      coverage = is_accepted(test_at(fit, shared$theta)$p.value, level),
      length = set_length(fit, level), j.size = if (is.na(j)) NA else !is_accepted(j, level)
    )
  })
  cbind(effect = shared$effect, do.call(rbind, rows))
}
