#' Confidence sets for the map's parameter
#'
#' `confidence_set()` gives the grid values that the test does not reject. The set may have gaps,
#' reach the edge of the grid, or be empty; `vignette("maps")` says what each means. `confint()`
#' gives the smallest interval that holds the set, or the paper's Wald interval.
#'
#' A Wald interval divides by a difference of the moments over `step`. For a ring that difference is
#' mostly noise and the interval is far too short, so prefer the set. An index has only Wald
#' intervals, and hops have none.
#'
#' @param fit,object A fit from [spill_gmm()].
#' @param level The confidence level.
#' @param parm Names or positions of parameters; all by default.
#' @param type `"inversion"` of the test, or `"wald"`.
#' @param step The half-width of the central difference; one grid step by default.
#' @param ... Not used.
#' @return `confidence_set()`: a data frame with `lower` and `upper` for each unbroken piece, or
#'   with several parameters the grid rows kept. `confint()`: a matrix with a row for each
#'   parameter, `NA` if the set is empty. `vcov()`: the Wald covariance.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' confidence_set(fit)
#' confint(fit, level = 0.9)
#' @export
confidence_set <- function(fit, level = 0.95) {
  map <- check_fit(fit)$problem$map
  if (isTRUE(map$is_index)) {
    abort("argument", "An index has no grid to invert. Use `confint()` for its Wald intervals.")
  }
  kept <- in_set(fit, level)
  if (ncol(map$grid) > 1) return(as.data.frame(fit)[kept, , drop = FALSE])
  if (ncol(map$grid) == 0) return(data.frame(lower = numeric(), upper = numeric()))
  values <- map$grid[, 1]
  # A refined estimate can be accepted though the grid values around it are not.
  if (!fit$theta[1] %in% values && is_accepted(fit$test$p.value, level)) {
    before <- findInterval(fit$theta[1], values)
    if (!any(kept[before + 0:1])) {
      values <- append(values, fit$theta[1], before)
      kept <- append(kept, TRUE, before)
    }
  }
  runs <- rle(kept)
  last <- cumsum(runs$lengths)[runs$values]
  data.frame(
    lower = unname(values[last - runs$lengths[runs$values] + 1]), upper = unname(values[last])
  )
}

is_accepted <- function(p_value, level) is.na(p_value) | p_value > 1 - level + 1e-12

check_level_draws <- function(problem, level) {
  needed <- ceiling(1 / (1 - check_level(level)) - 1 - 1e-9)
  draws <- problem$study$assignments$count - 1
  if (problem$covariance$rank && !problem$study$enumerated && draws < needed) {
    abort(
      "draws", "A `level` of ", level, " needs at least ", big(needed),
      " draws, and the study has ",
      draws, ". Raise `draws` in `spill_study()`."
    )
  }
}

in_set <- function(fit, level) {
  check_level_draws(fit$problem, level)
  is_accepted(fit$path$p.value, level)
}

interval_matrix <- function(lower, upper, names, level, parm) {
  tails <- paste(format(100 * c(1 - level, 1 + level) / 2, trim = TRUE, digits = 3), "%")
  limits <- matrix(as.double(c(lower, upper)), ncol = 2, dimnames = list(names, tails))
  if (missing(parm)) return(limits)
  if (!all(parm %in% if (is.numeric(parm)) seq_along(names) else names)) {
    refuse_argument("parm", "among ", first_few(quoted(names), 10))
  }
  limits[parm, , drop = FALSE]
}

#' @rdname confidence_set
#' @export
confint.spill_fit <- function(object, parm, level = 0.95, type = c("inversion", "wald"),
                              step = NULL, ...) {
  check_no_dots(...)
  map <- check_fit(object, "object")$problem$map
  if (isTRUE(map$is_index) && missing(type)) type <- "wald"
  estimate <- coef(object)
  if (check_choice(type, "type", c("inversion", "wald")) == "wald") {
    margin <- stats::qnorm((1 + check_level(level)) / 2) * sqrt(diag(vcov(object, step = step)))
    return(interval_matrix(estimate - margin, estimate + margin, names(estimate), level, parm))
  }
  set <- confidence_set(object, level)
  limits <- vapply(names(estimate), FUN.VALUE = numeric(2), function(name) {
    if (nrow(set) == 0) c(NA_real_, NA_real_) else range(if (is_scalar(map)) set else set[[name]])
  })
  interval_matrix(limits[1, ], limits[2, ], names(estimate), level, parm)
}

#' Test the map, one value of its parameter, or the absence of spillovers
#'
#' The J test of a ring is conservative, because a search along a rough criterion uses up more than
#' one degree of freedom. With `times`, its law is simulated instead: the fitted response is planted
#' on new runs of the lottery, and the search is repeated on each. That costs `times` fits.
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
  problem <- check_fit(fit)$problem
  label <- problem$map$label
  if (!is.null(forced(at, "at")) && !is.null(forced(times, "times"))) {
    abort("argument", "`times` is for the J test, so it cannot go with `at`.")
  }
  result <- if (is.null(at)) {
    method <- paste("J test that", with_article(label), "fits")
    if (is.null(times)) new_test(j_test(fit), "J", method, fit) else
      new_test(simulate_j(fit, times, seed), "J", paste0(method, ", by simulating the search"), fit)
  } else if (identical(at, "none")) {
    new_test(fit$no_spillovers, "S", "Test of no spillovers", fit)
  } else {
    theta <- read_theta(at, problem)
    test <- new_test(test_at(fit, theta), "S", paste("Test of one", label), fit)
    test$null.value <- theta[1, ]
    test$alternative <- "two.sided"
    test
  }
  if (is.na(result$p.value)) note("untested", "There is no test: no moments are left over for it.")
  result
}

with_article <- function(label) paste(if (grepl("^[aeiou]", label)) "an" else "a", label)

new_test <- function(test, name, method, fit) {
  study <- fit$problem$study
  structure(class = "htest", c(list(
    statistic = stats::setNames(test$statistic, name), parameter = c(df = test$df),
    p.value = test$p.value, method = method,
    data.name = paste0(fit$problem$frame$outcome, simulated_label(study))
  ), as.list(test)[intersect(c("p.chisq", "simulated", "failures"), names(test))]))
}

# The estimate's p-value as a chi-square quantile, read on the degrees of freedom that are left.
j_test <- function(fit) {
  test <- (fit$beside %||% fit)$test
  df <- max(test$df - fit$problem$map$n_free, 0)
  if (df == 0) return(list(statistic = NA_real_, df = 0, p.value = NA_real_))
  statistic <- if (!fit$problem$covariance$rank) test$statistic else
    stats::qchisq(test$p.value, test$df, lower.tail = FALSE)
  list(statistic = statistic, df = df, p.value = stats::pchisq(statistic, df, lower.tail = FALSE))
}

read_theta <- function(at, problem) {
  map <- problem$map
  names <- colnames(map$grid)
  if (length(names) == 0) {
    abort("argument", "This map has no parameter, so `at` can only be \"none\".")
  }
  if (is.list(at)) at <- unlist(at)
  if (length(names) > 1 && setequal(names(at), names)) at <- at[names]
  if (is.character(at) || length(at) != length(names) || !all(names(at) %in% names)) {
    refuse_argument("at", "\"none\", or a value for ", first_few(ticked(names), 10))
  }
  at <- check_numbers(at, "at", map$domain[1], map$domain[2], whole = isTRUE(map$whole))
  as_theta(in_space_units(at, problem$study$space, "at", per = map$smooth), map)
}

grid_row <- function(map, theta) {
  gap <- abs(t(map$grid) - theta[1, ])
  match(0, colSums(gap > 1e-12 * abs(theta[1, ])))
}

test_at <- function(fit, theta) {
  map <- fit$problem$map
  row <- if (isTRUE(map$is_index)) NA else grid_row(map, theta)
  if (!is.na(row)) return(fit$path[row, ])
  engine <- new_engine(fit$problem)
  pass_tests(evaluate(engine, theta), engine)
}
