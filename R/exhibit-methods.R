#' Read the effects by distance and by exposure
#'
#' Methods for the results of [spill_distance()] and [spill_response()]. `plot()` and
#' `ggplot2::autoplot()` draw the same figure.
#'
#' @param x,object The result.
#' @param table For a response under a saturation design, `"saturation"` gives the two-stage table.
#' @inheritParams spill_estimates
#' @param ... For `plot()`, graphical arguments such as `col`, `lwd`, `main` or `ylim`. The other
#'   methods warn of an argument that they do not use.
#' @return `coef()`, `vcov()` and `confint()` are those of the bands' effects, or of the cells'
#'   contrasts. `tidy()` gives the table that each function's page describes. `glance()` has one
#'   row, with the own effect for a distance, and the line's slope and `line.p.value` for a
#'   response.
#' @seealso [spill_results] for several outcomes or arms.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' bands <- spill_distance(income ~ baseline, study, c(0, 6, 12, 18), "share", exclude = ~ward)
#' tidy(bands, conf.level = 0.9)
#' glance(bands)
#' plot(bands, col = "navy")
#' @name spill_exhibits
NULL

check_exhibit <- function(x, arg = "x") {
  check_saved(x, arg, "spill_exhibit", "`spill_distance()` or `spill_response()`")
}

#' @rdname spill_exhibits
#' @export
coef.spill_exhibit <- function(object, ...) {
  warn_unused("coef", ...)
  value <- check_exhibit(object, "object")$table$value
  stats::setNames(value[, 1], rownames(value))
}

#' @rdname spill_exhibits
#' @export
vcov.spill_exhibit <- function(object, ...) {
  warn_unused("vcov", ...)
  object <- check_exhibit(object, "object")
  reported_vcov(object$table, object$uncertainty)
}

#' @rdname spill_exhibits
#' @export
confint.spill_exhibit <- function(object, parm, level = 0.95, ...) {
  level <- check_level(read_level("confint", level, missing(level), ...))
  object <- check_exhibit(object, "object")
  limits <- interval_limits(object$table, object$uncertainty, level)
  interval_matrix(limits[, 1], limits[, 2], names(coef(object)), level, parm)
}

#' @export
nobs.spill_exhibit <- function(object, ...) {
  warn_unused("nobs", ...)
  check_exhibit(object, "object")$nobs
}

# A row for each quantity of a table.
inference_columns <- function(table, uncertainty, level) {
  limits <- unname(interval_limits(table, uncertainty, check_level(level)))
  p_values <- vapply(seq_len(nrow(limits)), function(k) zero_p_value(table, uncertainty, k), 0)
  data.frame(
    estimate = unname(table$value[, 1]), std.error = unname(reported_se(table, uncertainty)),
    p.value = replace(p_values, table$se[, 1] %in% c(0, NA), NA), conf.low = limits[, 1],
    conf.high = limits[, 2]
  )
}

# The `rows` of means, with their limits, kept between the outcome's floor and ceiling.
within_bounds <- function(table, response, rows = TRUE) {
  bounds <- response[["bounds"]] %||% c(-Inf, Inf)
  for (name in c("estimate", "conf.low", "conf.high")) {
    table[[name]][rows] <- pmin(pmax(table[[name]][rows], bounds[1]), bounds[2])
  }
  table
}

cell_means <- function(x, level) within_bounds(inference_columns(x$means, x$uncertainty, level), x)

# The level at which each of `count` bands' own intervals makes them all hold at `level`. With too
# few draws to rank at that level, it is Bonferroni's.
joint_level <- function(largest, level, count) {
  sorted <- order(largest$t)
  n <- length(sorted)
  enough <- which(cumsum(largest$weight[sorted]) * n / (n + 1) >= level - 1e-12)
  if (length(enough) == 0 || count == 1) return(1 - (1 - level) / count)
  max(level, 1 - 2 * stats::pnorm(-largest$t[sorted][enough[1]]))
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_exhibits
#' @export
tidy.spill_distance <- function(x, conf.int = TRUE, conf.level = 0.95, ...) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- check_exhibit(x)
  rows <- inference_columns(x$table, "fixed", level)
  each <- joint_level(x$largest, level, sum(!is.na(rows$estimate)))
  joint <- unname(interval_limits(x$table, "fixed", each))
  if (check_flag(conf.int, "conf.int")) rows[c("joint.low", "joint.high")] <- as.data.frame(joint)
  own_copy(cbind(
    term = names(coef(x)), x$bands[c("lower", "upper")], shape_table(rows, conf.int),
    x$bands["units"]
  ))
}

#' @rdname spill_exhibits
#' @export
tidy.spill_response <- function(x, conf.int = TRUE, conf.level = 0.95, ...,
                                table = c("cells", "saturation")) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- check_exhibit(x)
  if (check_choice(table, "table", c("cells", "saturation")) == "saturation") {
    return(shape_table(saturation_rows(x, check_level(level)), conf.int))
  }
  own_copy(cbind(
    term = names(coef(x)), x$cells[c("treatment", "lower", "upper", "n")],
    mean = cell_means(x, level)$estimate,
    shape_table(inference_columns(x$table, x$uncertainty, level), conf.int),
    x$cells[c("unreachable", "n.effective", "exposure", "line")]
  ))
}

#' @rdname spill_exhibits
#' @export
as.data.frame.spill_exhibit <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

saturation_rows <- function(x, level) {
  rows <- x$saturation
  if (is.null(rows)) {
    abort(
      "argument",
      "The two-stage table needs `design_saturation()` with at most 10 saturations, and ",
      "units that are linked to sources, in one arm."
    )
  }
  margin <- stats::qt((1 + level) / 2, rows$df) * rows$se
  means <- startsWith(rows$term, "mean")
  table <- data.frame(
    rows[c("term", "saturation", "against", "groups", "estimate")], std.error = rows$se,
    p.value = replace(two_tails(rows$estimate / rows$se, rows$df), means, NA),
    conf.low = rows$estimate - margin, conf.high = rows$estimate + margin, row.names = NULL
  )
  own_copy(within_bounds(table, x, means))
}

#' @export
glance.spill_distance <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_exhibit(x)
  own <- if (!is.null(x$own)) inference_columns(x$own, "fixed", 0.95)
  one <- function(values) if (length(values) == 1) values else NA_real_
  data.frame(
    nobs = x$nobs, measure = x$measure, own.estimate = one(own$estimate),
    own.std.error = one(own$std.error)
  )
}

#' @export
glance.spill_response <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_exhibit(x)
  data.frame(
    nobs = x$nobs, uncertainty = x$uncertainty, slope = x$line$slope, line.p.value = x$line$p.value
  )
}
