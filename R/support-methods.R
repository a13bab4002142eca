# Methods for a selected support, for a path of results along the supports, and for sample splits.

# The selected support -----------------------------------------------------------------------------

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_support
#' @export
as.data.frame.spill_support <- function(x, row.names = NULL, optional = FALSE, ...) {
  warn_settled_level("as.data.frame", x$level, "`spill_support()`", ...)
  with_row_names(own_copy(x$table), row.names)
}
# nolint end

#' @export
glance.spill_support <- function(x, ...) {
  cbind(selected = x$selected, bic = x$bic, glance(x$fit, ...))
}

#' @export
coef.spill_support <- function(object, ...) coef(object$fit, ...)

#' @export
vcov.spill_support <- function(object, ...) vcov(object$fit, ...)

#' @export
confint.spill_support <- function(object, parm, level = 0.95, ..., type = NULL, step = NULL) {
  level <- read_level("confint", level, missing(level), ...)
  confint(object$fit, parm, level, type, step)
}

#' @export
nobs.spill_support <- function(object, ...) nobs(object$fit, ...)

#' @rdname spill_support
#' @export
summary.spill_support <- function(object, ...) tidy(object, ...)

#' @rdname spill_support
#' @param digits The significant digits of printed tables.
#' @export
print.spill_support <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`spill_support()`", ...)
  digits <- check_digits(digits)
  fit <- check_support(x, "x")$fit
  distance <- function(value) with_unit(number(value), fit_study(fit)$space$unit)
  say_title("Support of the index for ", outcome_title(fit))
  writeLines("")
  say_table(tidy(x), digits)
  say_fields(
    c(
      Selected = paste0(
        distance(x$selected), ", the smallest that is not rejected at ", percent(1 - x$level)
      ),
      "BIC would choose" = distance(x$bic), "No spillovers" = null_test_words(fit),
      Specification = specification_words(fit)
    ),
    c(
      search_cautions(fit, x$level),
      if (x$selected == max(x$table$support)) "The test chose the widest tried, so try wider ones."
    )
  )
  invisible(x)
}

#' @rdname spill_support
#' @export
plot.spill_support <- function(x, ...) {
  draw_charts(charts_of(check_support(x, "x")), ...)
  invisible(x)
}

#' @rdname spill_support
#' @export
tidy.spill_support <- function(x, ..., table = NULL) {
  j_p_value <- vapply(check_support(x, "x")$fits, function(fit) map_test(fit)$p.value, 0)
  warn_settled_level("tidy", x$level, "`spill_support()`", ...)
  rows <- own_copy(cbind(x$table, bic = x$bic_values, j.p.value = j_p_value))
  if (wants_selected(table)) `rownames<-`(rows[rows$support == x$selected, ], NULL) else rows
}

wants_selected <- function(table) {
  !is.null(forced(table, "table")) && check_choice(table, "table", "selected") == "selected"
}

# Results along the supports -----------------------------------------------------------------------

#' Effects along a support path
#'
#' See how much an effect depends on the support. Given the result of [spill_support()],
#' [spill_effect()] returns an effect for every support, and [spill_policy()] and [spill_combine()]
#' carry such paths on. `plot()` draws the effects with their intervals, and the support test, with
#' the selected support marked. Give [spill_policy()] a named list as `subset` to have several
#' groups' paths in one figure and one table.
#'
#' @param x,object A path.
#' @param parm Names or positions of the terms; all by default.
#' @param level,conf.level The confidence level.
#' @param split A result of [spill_split()] for the same terms, to draw as diamonds.
#' @param table `"selected"` sets the selected support beside the narrowest.
#' @param row.names Names for the rows.
#' @param optional Not used.
#' @inheritParams spill_estimates
#' @param ... For `plot()`, passed to [graphics::plot()]. The other methods warn of an argument that
#'   they do not use.
#' @return `tidy()` and `as.data.frame()` give a row for each support and term. `coef()`, `vcov()`,
#'   `confint()` and `nobs()` are those at the selected support, whose whole result is `$selected`.
#'   `$items` holds every support's. `tidy(x, table = "selected")` has the selected support's rows,
#'   with the `narrowest.estimate` and `narrowest.std.error`, the `change.estimate` and
#'   `change.std.error` from those, and the `support.p.value` and `j.p.value`.
#' @seealso [spill_support()], [spill_split()].
#' @examples
#' study <- spill_study(spill_example("transfers"), ~treated,
#'   design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
#'   id = ~village, amount = ~amount, draws = 99, seed = 1
#' )
#' support <- spill_support(spending ~ baseline, study,
#'   exposure_index(c(0, 2, 4, 6), size = ~population),
#'   data = spill_example("households")
#' )
#' path <- spill_policy(spill_effect(support), subset = ~ recipient == 0)
#' path
#' plot(path)
#' groups <- list(recipients = ~ recipient == 1, others = ~ recipient == 0)
#' plot(spill_policy(spill_effect(support), subset = groups))
#' @name spill_path
NULL

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_path
#' @export
tidy.spill_path <- function(x, conf.level = 0.95, ..., conf.int = TRUE, uncertainty = NULL,
                            exponentiate = FALSE, table = NULL) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- check_path(x, "x")
  check_exponentiate(x, exponentiate)
  rows_at <- function(item, at) {
    rows <- tidy(path_item_as(item, uncertainty), conf.level = level)
    shape_table(cbind(support = at, rows), conf.int, exponentiate)
  }
  supports <- x$support$table$support
  if (!wants_selected(table)) {
    rows <- do.call(rbind, Map(rows_at, x$items, supports))
    return(cbind(rows, selected = rows$support == x$support$selected))
  }
  rows <- rows_at(x$selected, x$support$selected)
  figures <- c("estimate", "std.error")
  same_terms <- match(names(coef(x$selected)), names(coef(x$items[[1]])))
  narrowest <- rows_at(x$items[[1]], supports[1])[same_terms, figures]
  tests <- tidy(x$support, table = "selected")
  data.frame(rows,
    narrowest = narrowest, change = rows[figures] - narrowest, support.p.value = tests$p.value,
    j.p.value = tests$j.p.value, row.names = NULL
  )
}

#' @rdname spill_path
#' @export
as.data.frame.spill_path <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

# A support of one band has no weights to estimate, so its interval is always the fixed one.
path_item_as <- function(item, uncertainty) {
  one_band <- item$uncertainty == "fixed" &&
    (inherits(item, "spill_combination") || !is_estimated(fit_of(item)$parameter))
  if (one_band && identical(uncertainty, "delta")) item else read_as(item, uncertainty)
}

#' @export
coef.spill_path <- function(object, ...) coef(object$selected, ...)

#' @export
vcov.spill_path <- function(object, uncertainty = NULL, ...) {
  vcov(path_item_as(object$selected, uncertainty), ...)
}

#' @export
confint.spill_path <- function(object, parm, level = 0.95, uncertainty = NULL, ...) {
  level <- read_level("confint", level, missing(level), ...)
  confint(path_item_as(object$selected, uncertainty), parm, level)
}

#' @export
nobs.spill_path <- function(object, ...) nobs(object$selected, ...)

#' @export
glance.spill_path <- function(x, ...) cbind(support = x$support$selected, glance(x$selected, ...))

#' @rdname spill_path
#' @export
summary.spill_path <- function(object, ...) summary(object$selected, ...)

#' @rdname spill_path
#' @export
print.spill_path <- function(x, level = 0.95, ..., uncertainty = NULL, digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  x <- check_path(x, "x")
  table <- tidy(x, conf.level = level, uncertainty = uncertainty)
  widest <- path_item_as(x$items[[length(x$items)]], uncertainty)
  say_title(estimates_title(x$selected), ", at each support")
  writeLines("")
  table$selected <- ifelse(table$selected, "*", "")
  columns <- c("support", "term", "estimate", "conf.low", "conf.high", "selected")
  say_table(table[columns], digits, level)
  say_fields(
    c(Intervals = paste0(uncertainty_words(widest), ", but not for choosing the support")),
    reading_words(x$selected)
  )
  invisible(x)
}

#' @rdname spill_path
#' @export
plot.spill_path <- function(x, parm, level = 0.95, split = NULL, ...) {
  draw_charts(charts_of(check_path(x, "x"), level, parm, split), ...)
  invisible(x)
}

# Sample splitting ---------------------------------------------------------------------------------

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_split
#' @inheritParams spill_estimates
#' @export
tidy.spill_split <- function(x, ..., conf.int = TRUE, exponentiate = FALSE) {
  rows <- check_split(x, "x")$estimates
  check_exponentiate(x, exponentiate)
  warn_settled_level("tidy", x$level, "`spill_split()`", ...)
  terms <- unique(rows$term)
  medians <- lapply(rows[c("estimate", "conf.low", "conf.high")], function(values) {
    vapply(terms, function(term) stats::median(values[rows$term == term], na.rm = TRUE), 0)
  })
  splits <- vapply(terms, function(term) sum(!is.na(rows$conf.low[rows$term == term])), 0L)
  table <- data.frame(term = terms, medians, splits = splits, row.names = NULL)
  shape_table(table, conf.int, exponentiate)
}

#' @rdname spill_split
#' @export
as.data.frame.spill_split <- as.data.frame.spill_path

# nolint end

#' @export
summary.spill_split <- function(object, ...) tidy(object, ...)

#' @export
nobs.spill_split <- function(object, ...) nobs(object$path, ...)

#' @export
glance.spill_split <- function(x, ...) {
  warn_unused("glance", ...)
  data.frame(nobs = nobs(x), splits = length(x$halves), failed = nrow(x$failures), level = x$level)
}

#' @export
coef.spill_split <- function(object, ...) {
  warn_unused("coef", ...)
  table <- tidy(object)
  stats::setNames(table$estimate, table$term)
}

#' @export
confint.spill_split <- function(object, parm, level = object$level, ...) {
  warn_settled_level("confint", object$level, "`spill_split()`", level = level, ...)
  table <- tidy(object)
  interval_matrix(table$conf.low, table$conf.high, table$term, object$level, parm)
}

#' @rdname spill_split
#' @export
print.spill_split <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`spill_split()`", ...)
  digits <- check_digits(digits)
  x <- check_split(x, "x")
  table <- tidy(x)
  chosen <- table(unlist(lapply(x$halves, `[[`, "support")))
  unit <- fit_study(fit_of(x$path$selected))$space$unit
  say_title(estimates_title(x$path$selected))
  counts <- paste0(with_unit(names(chosen), unit), " (", chosen, ")")
  writeLines("")
  say_table(table, digits, x$level)
  say_fields(c(split_fields(x), "Supports selected" = first_few(counts, 20)))
  say_failures(x$failures)
  invisible(x)
}

split_fields <- function(x) {
  c(Estimates = paste("medians over", counted(length(x$halves), "split")), Level = percent(x$level))
}

#' @rdname spill_split
#' @export
plot.spill_split <- function(x, ...) {
  plot(check_split(x, "x")$path, split = x, ...)
  invisible(x)
}

# Plots --------------------------------------------------------------------------------------------

#' @export
charts_of.spill_support <- function(x, level, ...) {
  at <- x$table$support
  p_value <- sqrt(x$table$p.value)
  marks <- list(
    level_mark(x$level), line_mark(at, p_value, main = TRUE), point_mark(at, p_value, main = TRUE)
  )
  list(support_chart(
    x, marks, p_value_label, reach_title(x$fit), ylim = 0:1, yticks = p_value_ticks
  ))
}

support_chart <- function(support, marks, ylab, title, ...) {
  at <- support$table$support
  half <- max(half_step(at), at[1] / 4 * (length(at) == 1))
  selected <- vline_mark(support$selected, label = "selected support", lty = 2, col = "grey55")
  new_chart(c(list(selected), marks), distance_label("support", fit_study(support$fit)$space), ylab,
    title,
    xlim = range(at) + c(-half, half), xticks = at, ...
  )
}

#' @export
charts_of.spill_path <- function(x, level, parm, split = NULL, uncertainty = NULL, ...) {
  terms <- rownames(confint(x, parm, level))
  overlaid_charts(list(x), list(split), terms, level, estimates_title(x$selected), uncertainty)
}

# A panel for each of the `terms` of some `paths` along one support, and then its test. Several
# paths are named by their groups. Each has one of the `splits`, or NULL.
overlaid_charts <- function(paths, splits, terms, level, title, uncertainty = NULL) {
  tables <- lapply(paths, tidy, conf.level = level, uncertainty = uncertainty)
  medians <- lapply(splits, function(split) {
    if (is.null(split)) return(NULL)
    rows <- tidy(check_split(split, "split"))
    if (!all(terms %in% rows$term)) {
      refuse_argument(
        "split", "for the same terms as the path. Apply the same `spill_policy()` to it"
      )
    }
    rows
  })
  support <- paths[[1]]$support
  n <- length(paths)
  labels <- names(paths) %||% paste("estimate, with its", percent(level), "interval")
  median_labels <- paste0(if (n > 1) paste0(labels, ", "), "median over splits")
  # The paths stand side by side at each support, and their medians in the gap after it.
  gap <- half_step(support$table$support) / if (n > 1) 1.25 * n else 2
  greys <- grDevices::grey(0.6 * (seq_len(n) - 1) / max(n - 1, 1))
  symbols <- rep_len(c(19, 17, 15, 18), n)
  charts <- lapply(terms, function(term) {
    marks <- lapply(seq_len(n), function(k) {
      rows <- tables[[k]][tables[[k]]$term == term, ]
      median <- medians[[k]][medians[[k]]$term == term, ]
      at <- rows$support + gap * (k - (n + 1) / 2)
      own <- c(
        estimate_marks(at, rows$estimate, rows$conf.low, rows$conf.high, labels[k], symbols[k],
          main = n == 1
        ),
        estimate_marks(at[rows$selected] + n * gap, median$estimate, median$conf.low,
          median$conf.high, median_labels[k], 5, 3, FALSE
        )
      )
      line <- line_mark(at, rows$estimate, col = if (n == 1) "grey40" else greys[k])
      c(list(line), lapply(Filter(length, own), replace, "col", if (n > 1) greys[k] else "black"))
    })
    marks <- c(list(zero_mark()), unlist(marks, recursive = FALSE))
    support_chart(support, marks, effect_label(paths[[1]]$selected, term), title)
  })
  c(charts, lapply(charts_of(support), replace, "title", title))
}

#' @export
charts_of.spill_split <- function(x, level, ...) charts_of(x$path, level, split = x)
