#' Plots with ggplot2
#'
#' With ggplot2 installed, `autoplot()` gives the main figure of a result as a ggplot, to restyle or
#' to add to.
#'
#' @param object A study with coordinates, a fit, an effect or policy, a support path, effects along
#'   one, or a power analysis.
#' @param level The confidence level.
#' @inheritParams spill_estimates
#' @param ... Not used: anything here earns a warning. Restyle the result with ggplot2's functions.
#' @return A ggplot.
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
  ggplot_charts(charts_of(object, read_level("autoplot", level, missing(level), ...)))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_results <- autoplot.spill_exhibit

shaded <- function(lower, upper, half, bottom = -Inf) {
  ggplot2::annotate("rect",
    xmin = lower - half, xmax = upper + half, ymin = bottom, ymax = Inf, fill = set_shade
  )
}

styled <- function(data, layers, ...) {
  ggplot2::ggplot(data) + layers + ggplot2::labs(...) + ggplot2::theme_classic()
}

point_ranges <- function(x) {
  ggplot2::geom_pointrange(mapping(x = x, y = "estimate", ymin = "conf.low", ymax = "conf.high"),
    na.rm = TRUE
  )
}

by_term <- function() ggplot2::facet_wrap("term", ncol = 1, scales = "free_y")

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_study <- function(object, ...) {
  warn_unused("autoplot", ...)
  if (!has_coordinates(check_study(object, "object")$space)) {
    refuse_argument("object", "a study with coordinates. Use `plot()` for others")
  }
  view <- map_view(object)
  data <- data.frame(x = view$x, y = view$y, treatment = mapped_treatment(object) %||% 0)
  layers <- list(
    ggplot2::geom_point(mapping(x = "x", y = "y", fill = "treatment"), shape = 21),
    ggplot2::scale_fill_gradient(low = "white", high = "black"), ggplot2::coord_fixed(view$asp)
  )
  title <- paste0("Assignment", simulated_label(object))
  styled(data, layers, x = view$xlab, y = view$ylab, title = title)
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_fit <- function(object, level = 0.95, ...) {
  level <- read_level("autoplot", level, missing(level), ...)
  fit <- check_fit(object, "object")
  views <- parameter_views(fit$parameter, fit, level)
  if (length(views) == 0) refuse_argument("object", "a fit with a grid")
  ggplot_view(views[[1]], outcome_title(fit))
}

#' @exportS3Method ggplot2::autoplot
autoplot.spill_comparison <- autoplot.spill_fit

ggplot_view <- function(view, title) UseMethod("ggplot_view")

#' @export
ggplot_view.spill_view_weights <- function(view, title) {
  data <- cbind(view$bands, distance = (view$bands$from + view$bands$to) / 2)
  styled(data, point_ranges("distance"), x = view$xlab, y = "weight", title = title)
}

#' @export
ggplot_view.spill_view_region <- function(view, title) {
  cells <- view$cells
  sides <- mapping(xmin = "left", xmax = "right", ymin = "bottom", ymax = "top")
  layers <- list(
    ggplot2::geom_rect(sides, cells[cells$kept, ], fill = region_shade, colour = region_shade),
    ggplot2::geom_point(
      mapping(x = "x", y = "y"), cells[!cells$kept, ], size = 0.2, colour = "grey50"
    ),
    ggplot2::annotate("point", x = view$estimate[[1]], y = view$estimate[[2]], shape = 3, size = 3)
  )
  styled(cells, layers, x = view$xlab, y = view$ylab, title = title)
}

#' @export
ggplot_view.spill_view_criterion <- function(view, title) {
  bottom <- if (is.null(view$threshold)) -Inf else 0
  layers <- list(
    if (nrow(view$set) > 0) shaded(view$set$lower, view$set$upper, half_step(view$x), bottom),
    ggplot2::geom_line(mapping(x = "x", y = "y"), na.rm = TRUE),
    ggplot2::geom_vline(xintercept = view$estimate, linetype = 2)
  )
  styled(data.frame(x = view$x, y = view$y), layers, x = view$xlab, y = view$ylab, title = title)
}

#' @export
ggplot_view.spill_view_p_value <- function(view, title) {
  NextMethod() + ggplot2::geom_hline(yintercept = view$threshold, linetype = 3) +
    ggplot2::scale_y_sqrt(breaks = p_value_ticks, limits = c(0, 1))
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_estimates <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  object <- read_as(check_estimates(object, "object"), uncertainty)
  own <- tidy(object, conf.level = level)
  title <- estimates_title(object)
  if (!has_grid(object)) return(styled(own, point_ranges("term"), x = NULL, title = title))
  fit <- fit_of(object)
  set <- confidence_set(fit, level)
  view <- grid_view(object, level)
  own$theta <- fit$theta[1]
  line <- function(y, type) {
    ggplot2::geom_line(mapping(x = "theta", y = y), view, linetype = type, na.rm = TRUE)
  }
  layers <- list(
    if (nrow(set) > 0) shaded(set$lower, set$upper, half_step(unique(view$theta))),
    line("estimate", 1), line("conf.low", 3), line("conf.high", 3), point_ranges("theta"), by_term()
  )
  styled(own, layers,
    x = parameter_label(fit$parameter), y = effect_label(object, "unit of the term"),
    title = title
  )
}

by_support <- function(support, data, layers, ...) {
  shade <- shaded(support$selected, support$selected, half_step(support$table$support))
  styled(
    data, c(list(shade), layers), x = distance_label("support", fit_study(support$fit)$space),
    ...
  )
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_support <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_support()`", ...)
  object <- check_support(object, "object")
  aesthetics <- mapping(x = "support", y = "p.value")
  layers <- list(
    ggplot2::geom_hline(yintercept = 1 - object$level, linetype = 2),
    ggplot2::geom_line(aesthetics), ggplot2::geom_point(aesthetics)
  )
  title <- outcome_title(object$fit)
  by_support(object, object$table, layers, y = "p-value of the support", title = title)
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_path <- function(object, level = 0.95, ..., uncertainty = NULL) {
  level <- read_level("autoplot", level, missing(level), ...)
  object <- check_path(object, "object")
  by_support(object$support, tidy(object, conf.level = level, uncertainty = uncertainty),
    list(point_ranges("support"), by_term()),
    y = effect_label(object$selected, "unit of the term"), title = estimates_title(object$selected)
  )
}

#' @rdname autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.spill_power <- function(object, ...) {
  warn_settled_level("autoplot", object$level, "`spill_power()`", ...)
  table <- tidy(object)
  data <- do.call(rbind, lapply(c("power", "coverage", "length", "j.size"), function(name) {
    margin <- 2 * table[[paste0(name, ".se")]]
    data.frame(
      effect = table$effect, term = if (name == "length") object$length_label else name,
      estimate = table[[name]], conf.low = table[[name]] - margin,
      conf.high = table[[name]] + margin
    )
  }))
  styled(data, list(point_ranges("effect"), by_term()),
    x = "planted effect (outcome SDs per unit of exposure)", y = NULL, title = "Simulated lotteries"
  )
}
