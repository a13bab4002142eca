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
#'   row, with the direct effect (`own.estimate`) for a distance, and the line's slope and
#'   `line.p.value` for a response.
#' @seealso [spill_results] for several outcomes or arms.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' bands <- spill_distance(income ~ baseline, study, c(0, 6, 12, 18), "share")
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

# The estimate, standard error, p-value and limits of each quantity in a table.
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

# The pointwise level that gives `count` bands a simultaneous confidence band at `level`. With too
# few draws for that quantile of the largest t, it is Bonferroni's.
joint_level <- function(largest, level, count) {
  sorted <- order(largest$t)
  n <- length(sorted)
  enough <- which(cumsum(largest$weight[sorted]) * n / (n + 1) >= level - short_rounding)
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
  own_copy(with_by_column(by = x[["by"]], cbind(
    term = names(coef(x)), x$bands[c("lower", "upper")], shape_table(rows, conf.int),
    x$bands["units"]
  )))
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
  # The cells' contrasts have the same bound as these differences.
  width <- x$table[["bounds"]][1, 2] %||% Inf
  table <- data.frame(
    rows[c("term", "saturation", "against", "groups", "estimate")], std.error = rows$se,
    p.value = replace(two_tails(rows$estimate / rows$se, rows$df), means, NA),
    conf.low = pmax(rows$estimate - margin, -width),
    conf.high = pmin(rows$estimate + margin, width), row.names = NULL
  )
  own_copy(within_bounds(table, x, means))
}

#' @export
glance.spill_distance <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_exhibit(x)
  own <- if (!is.null(x$own)) inference_columns(x$own, "fixed", 0.95)
  one <- function(values) if (length(values) == 1) values else NA_real_
  row <- data.frame(
    nobs = x$nobs, measure = x$measure, own.estimate = one(own$estimate),
    own.std.error = one(own$std.error)
  )
  if (!is.null(x[["by"]])) row$by.p.value <- equality_p_value(x)
  row
}

#' @export
glance.spill_response <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_exhibit(x)
  data.frame(
    nobs = x$nobs, uncertainty = x$uncertainty, slope = x$line$slope, line.p.value = x$line$p.value
  )
}

# Printouts ----------------------------------------------------------------------------------------

# What one row is the effect of.
measure_words <- function(x) {
  if (isTRUE(x[["cumulative"]])) {
    from <- if (x$bands$lower[1] > 0) paste(" from", with_unit(number(x$bands$lower[1]), x$unit))
    return(paste0("treating every neighbour", x$arm, from, " out to each distance"))
  }
  neighbour <- paste0(if (x$dosed) "unit of treatment" else "treated neighbour", x$arm)
  paste(switch(x$measure,
    sum = if (is.null(x$size)) paste("one more", neighbour) else
      paste0("one more treated unit of ", ticked(x$size), x$arm),
    share = paste0(
      if (x$dosed) "one more unit of mean treatment" else "treating all neighbours", x$arm
    ),
    nearest = paste0("the nearest treated neighbour", x$arm, " lying")
  ), "in each band")
}

#' @rdname spill_exhibits
#' @export
print.spill_distance <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  table <- tidy(x, conf.level = level)
  say_title("Effect on ", as_label(x$outcome), simulated_label(x), " of ", measure_words(x))
  writeLines("")
  left_out <- c("term", "p.value", if (!is.null(x[["by"]])) "std.error")
  say_table(table[!names(table) %in% left_out], digits, level)
  shown <- which(table$joint.low > 0 | table$joint.high < 0)
  own <- if (!is.null(x$own)) inference_columns(x$own, "fixed", level)
  direct <- if (!is.null(own)) {
    cells <- estimate_cells(own, digits)
    of <- if (nrow(own) > 1) paste(" of", ticked(rownames(x$own$value)))
    stats::setNames(
      paste0(cells$estimate, " (", cells$limits, ")"), paste0("Direct effect", of, x[["qualifier"]])
    )[!is.na(own$estimate)]
  }
  say_fields(cautions = band_cautions(x), c(
    direct, "Equal effects" = equality_test_words(x),
    "Joint limits" = paste0(
      "a simultaneous ", percent(level), " confidence band, which excludes 0 in ",
      if (length(shown) == 0) "no band" else band_words(x, shown)
    ),
    Sample = paste0(
      counted(x$nobs, "unit"), if (!is.null(x[["by"]])) paste(", by", by_label(x$by))
    ),
    Distances = x$unit,
    Sources = if (!is.null(x$exclude)) paste("outside the unit's own", x$exclude),
    Lag = if (x$lag > 0) counted(x$lag, "period"), Errors = x$covariance
  ))
  invisible(x)
}

line_caution <- function(x, level) {
  if (is_accepted(x$line$p.value, level)) return(NULL)
  paste0(
    "The line does not fit, so do not extrapolate it. Try other terms in `spill_effect()`, such ",
    "as `I(.exposure^2)`", if (!anyNA(tidy(x)$treatment)) " or `.treatment:.exposure`", "."
  )
}

print_cells <- function(table, columns, level, digits) {
  columns <- c(columns, "estimate", "conf.low", "conf.high", "unreachable", "n.effective")
  table$n.effective <- round(table$n.effective)
  say_table(cbind(cell = table$term, table[columns])[table$n > 0, ], digits, level)
}

print_beside <- function(x, labels, level, digits) {
  beside <- x$beside
  writeLines("")
  say(
    "The reference cell has only ", counted(x$cells$n[x$reference], "unit"),
    ", which widens every interval. Against ", quoted(labels[beside$reference]), ", which has ",
    big(x$cells$n[beside$reference]),
    if (!is.na(beside$bin)) paste0(" (`reference = ", beside$bin, "`)"), ":"
  )
  contrasts <- inference_columns(beside$table, x$uncertainty, level)
  print_cells(cbind(term = labels, beside$counts, contrasts), NULL, level, digits)
}

#' @rdname spill_exhibits
#' @export
print.spill_response <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  table <- tidy(x, conf.level = level)
  own <- if (!anyNA(table$treatment)) "own treatment and "
  say_title("Mean ", as_label(x$outcome), simulated_label(x), " by ", own, "exposure")
  writeLines("")
  print_cells(table, c("n", "mean"), level, digits)
  local <- if (isTRUE(x[["local"]])) {
    paste(
      "The controls nearly decide which cells some units can reach, so each mean stands only for",
      "those that can reach its own. Compare cells by their contrasts."
    )
  }
  if (!is.null(x[["beside"]])) print_beside(x, table$term, level, digits)
  if (!is.null(x$saturation)) {
    say_heading("By saturation, with ", x$average, " counting equally:")
    rows <- tidy(x, conf.level = level, table = "saturation")
    say_table(rows[!names(rows) %in% c("groups", "p.value")], digits, level)
  }
  line <- x$line
  say_fields(
    c(
      Reference = quoted(table$term[x$reference]),
      Line = if (!is.na(line$slope)) paste0(
        "slope ", number(line$slope), ", ",
        if (is.na(line$p.value)) "with too few cells to test it" else
          paste(p_equals(line$p.value), "against these cells")
      ),
      Sample = paste0(counted(x$nobs, "unit"), if (x$adjusted) ", adjusted for the controls"),
      "Exposure mapping" = as_mapping(x$map), Intervals = describe_uncertainty(x$uncertainty)
    ),
    c(local, line_caution(x, level), thin_cells(x), x$caution)
  )
  invisible(x)
}

#' @rdname spill_exhibits
#' @export
summary.spill_exhibit <- function(object, level = 0.95, ...) {
  level <- check_level(read_level("summary", level, missing(level), ...))
  structure(
    list(exhibit = check_exhibit(object, "object"), level = level), class = "summary.spill_exhibit"
  )
}

#' @export
print.summary.spill_exhibit <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  print(x$exhibit, level = x$level, digits = digits)
  say_notes(x$exhibit$notes)
  invisible(x)
}

# Plots --------------------------------------------------------------------------------------------

#' @export
charts_of.spill_distance <- function(x, level, ...) {
  table <- tidy(x, conf.level = level)
  title <- paste0("Effect of ", measure_words(x), simulated_label(x))
  if (is.null(x[["by"]])) return(list(distance_chart(table, x, level, title)))
  charts <- lapply(unname(split(table, x$by$group)), distance_chart, x, level, title)
  ylim <- range(unlist(lapply(charts, `[[`, "ylim")))
  Map(charts, group_words(x$by), f = function(chart, group) {
    replace(chart, c("xlab", "ylim"), list(paste0(chart$xlab, ", for ", group), ylim))
  })
}

distance_chart <- function(table, x, level, title) {
  cumulative <- isTRUE(x[["cumulative"]])
  if (cumulative) table$lower[-1] <- table$upper[-nrow(table)]
  middle <- (table$lower + table$upper) / 2
  half <- 0.3 * (table$upper - table$lower)
  known <- !is.na(table$estimate)
  hops <- identical(x$unit, "hops") && all(table$upper - table$lower == 1)
  at <- if (hops || cumulative) table$upper else middle
  marks <- c(
    list(
      band_mark((at - half)[known], (at + half)[known], table$joint.low[known],
        table$joint.high[known],
        label = paste(percent(level), "simultaneous confidence band")
      ),
      zero_mark(), if (cumulative) line_mark(c(table$lower[1], at), c(0, table$estimate), lty = 3)
    ),
    estimate_marks(
      at, table$estimate, table$conf.low, table$conf.high,
      "estimate, with its pointwise interval"
    ),
    list(
      point_mark(at[!known], rep(0, sum(!known)), label = "no estimate", pch = 4, col = "grey40")
    )
  )
  edges <- union(table$lower, table$upper)
  new_chart(marks,
    xlab = if (hops) "hops" else distance_label("distance", x),
    ylab = paste("effect on", x$outcome), title = title, xticks = if (hops) at else edges,
    xlim = if (hops) range(at) + c(-0.5, 0.5) else range(edges, at + half)
  )
}

#' @export
charts_of.spill_response <- function(x, level, ...) {
  cells <- x$cells
  means <- cell_means(x, level)
  level_of <- as_codes(replace(cells$treatment, is.na(cells$treatment), 0))
  labels <- own_words(cells$treatment)[first_of(level_of)]
  labels[is.na(labels)] <- "mean"
  # Cells in one bin would hide each other's intervals.
  nudge <- (level_of - (1 + max(level_of)) / 2) * 0.012 * diff(range(cells$exposure, na.rm = TRUE))
  rejected <- !is_accepted(x$line$p.value, level)
  marks <- lapply(seq_along(labels), function(k) {
    own <- which(level_of == k & cells$n > 0)
    c(
      list(line_mark(cells$exposure[own], if (!is.na(x$line$slope)) x$line$mean[own],
        label = paste0("regression line", if (rejected) " (rejected)"), lty = 2, col = "grey40"
      )),
      estimate_marks((cells$exposure + nudge)[own], means$estimate[own], means$conf.low[own],
        means$conf.high[own],
        labels[k], pch = c(1, 19, 17, 15, 2, 0, 18)[(k - 1) %% 7 + 1]
      )
    )
  })
  list(new_chart(unlist(marks, recursive = FALSE),
    xlab = "exposure (mean in each bin)", ylab = paste("mean", x$outcome),
    title = paste0(
      "Mean ", x$outcome, " by exposure, with ", percent(level), " intervals", simulated_label(x)
    )
  ))
}

#' @rdname spill_exhibits
#' @export
plot.spill_exhibit <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_exhibit(x), level), ...)
  invisible(x)
}
