#' Test the map, one value of its parameter, or the absence of spillovers
#'
#' The J test of a ring is conservative, because a search along a rough criterion uses up more than
#' one degree of freedom. With `times`, its distribution is simulated instead: the fitted response
#' is planted on new runs of the lottery, and the search is repeated on each. That costs `times`
#' fits.
#'
#' @inheritSection spill_power Running on more cores
#' @param fit A fit from [spill_gmm()].
#' @param at `NULL` for the J test of whether the map fits at its estimate. A value of the
#'   parameter, on the grid or off it, to test that value: a number, or a named vector for several
#'   parameters. `"none"` to test that there are no spillovers beyond own treatment and `given`.
#' @param times,seed The number of lotteries for a simulated J test, such as 199, and their seed.
#' @return An object of class `htest`. Its `p.value` is `NA`, with a note, if no moments are left
#'   to test. A simulated test also holds `p.chisq`, the usual p-value, and `simulated`, the usual
#'   p-value in each lottery.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' spill_test(fit)
#' spill_test(fit, at = 20)
#' spill_test(fit, at = "none")
#' @export
spill_test <- function(fit, at = NULL, times = NULL, seed = NULL) {
  fit <- check_fit(fit)
  label <- searched_map(fit$hypothesis)$label
  if (!is.null(forced(at, "at")) && !is.null(forced(times, "times"))) {
    abort("argument", "`times` is for the J test, so it cannot go with `at`.")
  }
  result <- if (is.null(at)) {
    method <- paste("J test that", with_article(label), "fits")
    if (is.null(times)) as_htest(map_test(fit), "J", method, fit) else
      as_htest(simulate_j(fit, times, seed), "J", paste0(method, ", by simulating the search"), fit)
  } else if (identical(at, "none")) {
    as_htest(spillover_test(fit), "S", "Test of no spillovers", fit)
  } else {
    theta <- read_theta(at, fit$parameter, fit_study(fit)$space)
    test <- as_htest(test_at(fit, theta), "S", paste("Test of one", label), fit)
    test$null.value <- theta[1, ]
    test$alternative <- "two.sided"
    test
  }
  if (is.na(result$p.value)) note("untested", "There is no test: no moments are left over for it.")
  result
}

as_htest <- function(result, name, method, fit) {
  structure(class = "htest", c(list(
    statistic = stats::setNames(result$statistic, name), parameter = c(df = result$df),
    p.value = result$p.value, method = method, data.name = outcome_title(fit)
  ), as.list(result)[intersect(c("p.chisq", "simulated", "failures"), names(result))]))
}
