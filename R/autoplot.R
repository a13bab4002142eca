#' Plots with ggplot2
#'
#' With ggplot2 installed, `autoplot()` gives the figure that `plot()` draws as a ggplot, to restyle
#' or to add to. Several panels become facets.
#'
#' @param object A study, or any result that has a `plot()` method.
#' @param level The confidence level.
#' @inheritParams spill_estimates
#' @param ... Not used: anything here earns a warning. Restyle the result with ggplot2's functions.
#' @return A ggplot.
#' @seealso [spill_fit] and [spill_estimates] for `plot()`.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' ggplot2::autoplot(fit)
#' @name autoplot
NULL

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_exhibit <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(object, level))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_results <- autoplot.spill_exhibit

#' @exportS3Method ggplot2::autoplot
autoplot.spill_comparison <- autoplot.spill_exhibit

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_fit <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_fit(object, "object"), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_estimates <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(read_as(check_estimates(object, "object"), uncertainty), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_path <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_path(object, "object"), level, uncertainty = uncertainty))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_split <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  ggplot_charts(charts_of(check_split(object, "object"), level))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_study <- function(object, ...) {
  warn_unused("autoplot", ...)
  ggplot_charts(charts_of(check_study(object, "object")))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_sieve <- function(object, ...) {
  warn_unused("autoplot", ...)
  ggplot_charts(charts_of(object))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_support <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_support()`", ...)
  ggplot_charts(charts_of(check_support(object, "object")))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_power <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_power()`", ...)
  ggplot_charts(charts_of(object))
}
