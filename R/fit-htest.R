#' Test an exposure mapping, a value of its parameter, or the null of no spillovers
#'
#' These tests use randomization inference, unless the fit has a HAC or cluster covariance. With
#' \eqn{T_0} a statistic under the observed assignment and \eqn{T_b} the same under each of \eqn{B}
#' placebo assignments, the randomization p-value is
#' \deqn{p = \frac{1 + \sum_b 1\{T_b \ge T_0\}}{1 + B}.}{p = (1 + the count of T_b >= T_0) / (1 +
#' B).}
#' `vignette("method")` defines each statistic.
#'
#' @section Specification tests:
#' A fit from [spill_reach()] has two. Against the alternative mappings in `rivals`, the p-value is
#' the largest over the estimate and the 95% confidence set, so the mapping is rejected only if an
#' alternative fits better than all of those. Against distance bands, the statistic is the GMM
#' criterion at the estimate, which has some power against any pattern over distance.
#' [exposure_shapes()] has no default alternative, and its own page describes its test by bands.
#'
#' A fit from [spill_gmm()] has the J test of overidentifying restrictions. For a ring it is
#' conservative, because searching a rough criterion uses up more than one degree of freedom. With
#' `times`, its null distribution is simulated: outcomes are generated from the fitted response
#' under new assignments, and each is refitted. To use more cores, see [spill_power()].
#'
#' @section The exact test:
#' The ordinary test of no spillovers holds the residuals fixed, which is an approximation when
#' direct effects vary. `exact = TRUE` is a conditional randomization test, exact in finite samples
#' whatever they are (Aronow 2012; Athey, Eckles and Imbens 2018). About half of the clusters are
#' *focal*. They keep their treatment in every period, any other arms stay as assigned, and the rest
#' are redrawn. Only focal outcomes are used, in the regression on controls too. In a cluster or
#' saturation design it thus tests only for spillovers between clusters.
#'
#' It has much less power than the default: see `vignette("calibration")`. For power, focal clusters
#' are chosen so that their neighbours are mostly redrawn. That choice uses the exposure mapping and
#' the locations, never an assignment, an outcome or `subset`. The test needs a fit without `given`,
#' and a built-in design, a simple or complete declaration from randomizr, or `draws = "all"`.
#'
#' @param fit A fit from [spill_reach()] or [spill_gmm()].
#' @param at `NULL` for a specification test. A value of the parameter to test, on the grid or off
#'   it: a number, or a named vector for several parameters. `"none"` for the null of no spillovers
#'   beyond those in `given`.
#' @param times,seed The number of simulations for the J test, such as 199, and their seed. The seed
#'   also serves the exact test, where it is 1 by default.
#' @param against The alternative: `"rivals"`, the default after [spill_reach()], or `"bands"`,
#'   the default for [exposure_shapes()] without `rivals`, which after [spill_gmm()] is the J test.
#' @param exact Whether to use the exact test of no spillovers.
#' @return An object of class `htest`, with the `statistic`, `p.value` and `method`. The `p.value`
#'   is `NA`, with a note, if there is no alternative, and prints as a bound if it is the least that
#'   the draws allow. A simulated test also holds `p.chisq`, the usual p-value, and `simulated`, the
#'   same in each simulation. The exact test holds the rows of the `focal` units.
#' @references Aronow, P. M. (2012). A general method for detecting interference between units in
#'   randomized experiments. *Sociological Methods & Research* 41(1), 3-16.
#'
#'   Athey, S., Eckles, D. and Imbens, G. W. (2018). Exact p-values for network interference.
#'   *Journal of the American Statistical Association* 113(521), 230-240.
#'
#'   Park (2026). A Design-Based Approach to Testing and Inference in (Quasi-)Experiments with
#'   Spillovers. arXiv:2607.08640.
#' @seealso [confidence_set()], [spill_compare()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(8:16, ~population, exclude = ~ward))
#' spill_test(fit, at = "none")
#' spill_test(fit, at = "none", exact = TRUE)
#' spill_test(fit, at = 20)
#' spill_test(fit)
#' spill_test(fit, against = "bands")
#' @export
spill_test <- function(fit, at = NULL, times = NULL, seed = NULL, against = NULL, exact = FALSE) {
  fit <- usable_fit(fit)
  if (check_flag(exact, "exact") && !identical(forced(at, "at"), "none")) {
    abort("argument", "`exact` is for the test of no spillovers, so give `at = \"none\"`.")
  }
  label <- as_mapping(map_label(fit$hypothesis))
  for_map <- c(
    times = !is.null(forced(times, "times")), against = !is.null(forced(against, "against"))
  )
  if (!is.null(forced(at, "at")) && any(for_map)) {
    use <- c("`times` is for the J test", "`against` is for a specification test")[for_map][1]
    abort("argument", use, ", so it cannot go with `at`.")
  }
  if (for_map[["against"]]) against <- check_choice(against, "against", c("rivals", "bands"))
  result <- if (is.null(at)) {
    map_htest(fit, with_article(label), against, times, seed)
  } else if (exact) {
    exact_htest(fit, exact_test(fit, forced(seed, "seed") %||% 1))
  } else if (identical(at, "none")) {
    name <- statistic_name(fit, "spillovers")
    as_htest(spillover_test(fit), name, "Test of no spillovers", fit, spillover_floor(fit))
  } else {
    theta <- fit_theta(fit, at)
    name <- statistic_name(fit, "parameter")
    test <- as_htest(test_at(fit, theta), name, paste("Test of one", label), fit,
      floor = parameter_floor(fit)
    )
    test$null.value <- reported_values(theta, fit$parameter)
    test$alternative <- "two.sided"
    test
  }
  if (is.na(result$p.value)) {
    note("untested", "There is no test: ", result$reason %||% "no moments are left over for it.")
  }
  result
}

exact_htest <- function(fit, result) {
  method <- paste0(
    "Exact test of no spillovers", if (!is.null(fit_study(fit)$design$cluster)) " between clusters",
    ", on ", counted(length(result$rows), "focal unit")
  )
  test <- as_htest(result, "max |z|", method, fit, result$floor)
  test$focal <- attr(fit$hypothesis$units$data, "input_rows")[result$rows] %||% result$rows
  if (is.na(result$p.value)) test$reason <- result$reason
  test
}

statistic_name <- function(fit, question) fit_test(fit, question)$statistic[["symbol"]] %||% "S"

# The test of whether the `map`, in words, fits.
map_htest <- function(fit, map, against, times, seed) UseMethod("map_htest")

#' @export
map_htest.spill_fit <- function(fit, map, against, times, seed) {
  if (identical(against, "rivals")) {
    abort("argument", "Only a fit from `spill_reach()` can be tested with `against = \"rivals\"`.")
  }
  method <- paste("J test that", map, "fits")
  if (is.null(times)) return(as_htest(map_test(fit), "J", method, fit))
  result <- simulate_j(fit, times, seed)
  as_htest(result, "J", paste0(method, ", by simulating the search"), fit,
    floor = 1 / (1 + length(result$simulated))
  )
}

#' @export
map_htest.spill_reach <- function(fit, map, against, times, seed) {
  if (!is.null(times)) {
    abort("argument", "`times` simulates the J test of `spill_gmm()`. This fit's tests need none.")
  }
  against <- against %||% default_against(fit)
  if (identical(against, "bands")) {
    return(as_htest(map_test(fit), "S", paste("Test of", map, "against distance bands"), fit))
  }
  rivals <- fit$answers$rivals
  method <- paste("Test of", map, "against", rivals$test$dictionary$label %||% "alternatives")
  test <- as_htest(
    rivals$result %||% list(statistic = NA_real_, p.value = NA_real_), "LR", method, fit
  )
  if (is.null(rivals)) {
    test$reason <- paste(c(
      "this exposure mapping has no alternatives.",
      if (!is_joint(fit$hypothesis)) "Give `rivals` when you fit it.",
      if (!is.na(map_test(fit)$p.value)) "You can use `against = \"bands\"`."
    ), collapse = " ")
  }
  test
}

default_against <- function(fit) UseMethod("default_against")

#' @export
default_against.default <- function(fit) "rivals"

as_htest <- function(result, name, method, fit, floor = map_floor(fit)) {
  structure(class = c("spill_htest", "htest"), floor = floor, c(list(
    statistic = stats::setNames(result$statistic, name), parameter = c(df = result$df),
    p.value = result$p.value, method = method, data.name = outcome_title(fit)
  ), as.list(result)[names(result) %in% c("p.chisq", "p.ratio", "simulated", "failures")]))
}

#' @export
print.spill_htest <- function(x, digits = getOption("digits"), prefix = "\t", ...) {
  warn_unused("print", ...)
  plain <- utils::capture.output(print(`class<-`(x, "htest"), digits = digits, prefix = prefix))
  text <- paste(plain, collapse = "\n")
  if (at_floor(x$p.value, attr(x, "floor")) && x$p.value > 0) {
    bound <- paste0("p-value\\1<=\\2", rounded_up(x$p.value, 4))
    text <- sub("p-value(\\s)=(\\s)\\S+", bound, text)
  }
  writeLines(text)
  invisible(x)
}

# The simulated J test -----------------------------------------------------------------------------

# A ring's criterion is rough, so a search lowers it by more than the one degree of freedom that the
# chi-square allows for. Rerunning the randomization and the search gives J's true distribution.

# The polynomial in own treatment and the exposures at the estimate, and the mean exposure.
response_terms <- function(hypothesis, test, rows, theta) {
  sites <- test_sites(hypothesis, list(test), rows)
  found <- unit_variables(variable_fields(hypothesis, theta, sites), sites)
  powers <- adjustment_powers(test$projection, ncol(found$observed), n_own(hypothesis))
  list(
    terms = evaluate_powers(powers, found$observed),
    expected = found$expected[, searched_names(hypothesis), drop = FALSE]
  )
}

# The outcome as a fixed part plus `slopes` times the terms.
fitted_response <- function(hypothesis, test, frame, theta) {
  found <- response_terms(hypothesis, test, frame$rows, theta)
  controls <- new_controls(frame, cbind(frame$x, found$expected))
  kept <- sweep_columns(controls, found$terms, in_turn = TRUE)$kept == 1
  slopes <- numeric(length(kept))
  slopes[kept] <- qr.coef(
    qr(remove_controls(controls, found$terms[, kept, drop = FALSE]), tol = 0),
    remove_controls(controls, matrix(frame$y))
  )
  list(slopes = slopes, fixed = frame$y - as.vector(found$terms %*% slopes))
}

j_under_new_lottery <- function(shared) {
  hypothesis <- shared$hypothesis
  frame <- shared$frame
  hypothesis$study <- rerun_lottery(hypothesis$study)
  terms <- response_terms(hypothesis, shared$test, frame$rows, shared$theta)$terms
  frame$y <- shared$fixed + as.vector(terms %*% shared$slopes)
  engine <- new_engine(hypothesis, shared$test, list(frame))
  j_test(search_parameter(hypothesis$parameter, engine)[[1]])$p.value
}

simulate_j <- function(fit, times, seed) {
  test <- map_test(fit)
  if (is.na(test$p.value)) return(test)
  shared <- c(fit[c("hypothesis", "frame")], fit$answers$map[c("test", "theta")])
  shared <- c(shared, do.call(fitted_response, shared))
  runs <- repeat_task(j_under_new_lottery, shared, times, seed, "Rerunning the search")
  simulated <- unlist(runs$results)
  statistics <- -log(pmax(c(test$p.value, simulated), tiny))
  statistics[is.na(statistics)] <- -Inf
  list(
    statistic = test$statistic, df = test$df, p.chisq = test$p.value,
    p.value = randomization_p_value(statistics, statistics[1]), simulated = simulated,
    failures = runs$failures
  )
}
