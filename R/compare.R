#' Compare fits
#'
#' Compares exposure mappings for one outcome, or outcomes under one mapping. Criteria from
#' different moments are not on one scale, so compare the specification tests and confidence sets,
#' and do not pick the lowest curve.
#'
#' @section Multiple testing:
#' With several outcomes, `glance()` adds `spillover.p.adjusted`, the p-value of no spillovers
#' adjusted to control the familywise error rate. For fits of one study from [spill_reach()] it uses
#' the step-down method of Westfall and Young (1993), as in `vignette("method")`, which gains power
#' where outcomes are correlated. For others it uses Holm (1979). Each arm is its own family.
#' Outcomes are told apart by their values, not their names. Pass the whole list to [spill_effect()]
#' for one table of effects.
#'
#' @param ... Named fits from [spill_reach()] or [spill_gmm()], or one list of them. For `plot()`,
#'   arguments to [graphics::plot()].
#' @param x A comparison.
#' @param level,conf.level The confidence level.
#' @param row.names,optional Not used.
#' @return A list of the fits, of class `spill_comparison`. `as.data.frame()` and `tidy()` give a
#'   row for each fit and parameter: the `fit`, `outcome` and `map`; the `term`, with its
#'   `estimate`, `conf.low` and `conf.high`; the p-values that [spill_fit] describes; and `nobs`.
#'   `plot()` draws a panel for each.
#' @references Holm, S. (1979). A simple sequentially rejective multiple test procedure.
#'   *Scandinavian Journal of Statistics* 6(2), 65-70.
#'
#'   Westfall, P. H. and Young, S. S. (1993). *Resampling-Based Multiple Testing: Examples and
#'   Methods for p-Value Adjustment*. Wiley.
#' @seealso [spill_test()], and `rivals` in [spill_reach()] to test one mapping against another.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' ring <- function(scale) exposure_ring(seq(8, 16, 2), ~population, scale, exclude = ~ward)
#' fits <- spill_compare(
#'   share = spill_reach(income ~ baseline, study, ring("share"), refine = FALSE),
#'   count = spill_reach(income ~ baseline, study, ring("sum"), refine = FALSE)
#' )
#' fits
#' plot(fits)
#' @order 1
#' @export
spill_compare <- function(...) {
  fits <- forced(list(...), "...")
  if (length(fits) == 1 && is.list(fits[[1]]) && !inherits(fits[[1]], "spill_fit")) {
    fits <- unclass(fits[[1]])
  } else {
    typed <- vapply(as.list(substitute(list(...)))[-1], function(x) {
      if (is.name(x)) as.character(x) else ""
    }, "")
    names(fits) <- ifelse(nzchar(names(fits) %||% character(length(fits))), names(fits), typed)
  }
  check_names(fits, "fit", "spill_compare(ring = a, gravity = b)")
  new_comparison(Map(check_fit, fits, names(fits)))
}

# Several outcomes ---------------------------------------------------------------------------------

# Each fit's p-value of no spillovers, adjusted for multiple testing, or NULL unless there are
# several outcomes. A family is the fits of one arm.
adjusted_p_values <- function(fits) {
  if (all(outcome_codes(fits) == 1)) return(NULL)
  p_values <- vapply(fits, function(fit) spillover_test(fit)$p.value, 0, USE.NAMES = FALSE)
  family <- identity_codes(lapply(fits, fit_arm))
  for (members in split(seq_along(fits)[!is.na(p_values)], family[!is.na(p_values)])) {
    p_values[members] <- step_down(fits[members], p_values[members])
  }
  p_values
}

# Westfall and Young's adjustment if every statistic was kept under the same assignments, and
# otherwise Holm's.
step_down <- function(fits, p_values) {
  statistics <- lapply(fits, function(fit) fit$answers$spillovers[["by_assignment"]])
  drawn <- lapply(fits, function(fit) fit_study(fit)$assignments)
  if (any(lengths(statistics) == 0) || max(identity_codes(drawn)) > 1) {
    return(stats::p.adjust(p_values, "holm"))
  }
  observed <- vapply(statistics, `[`, 0, 1)
  sorted <- order(observed, decreasing = TRUE)
  largest_left <- do.call(cbind, statistics[sorted])
  for (k in rev(seq_along(sorted))[-1]) {
    largest_left[, k] <- pmax(largest_left[, k], largest_left[, k + 1])
  }
  ranks <- randomization_p_value(largest_left, observed[sorted], drawn[[1]]$weight)
  replace(p_values, sorted, cummax(pmax(ranks, p_values[sorted])))
}

# Methods ------------------------------------------------------------------------------------------

# Those that any list of results has are in result-list-methods.R.

# nolint start: object_name_linter. The generic fixes these arguments' names.

#' @rdname spill_compare
#' @param conf.int Whether to keep the limits.
#' @param table `"shapes"` gives each fit's table by shape. See [exposure_shapes()].
#' @param type,step As in [confint()][confidence_set]. `type = "wald"` adds each `std.error`, and
#'   the J test's `j.statistic` and `j.df`.
#' @param digits The significant digits of printed tables.
#' @export
tidy.spill_comparison <- function(x, conf.level = 0.95, ..., conf.int = TRUE, table = NULL,
                                  type = NULL, step = NULL) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  if (wants_shapes(table)) {
    by_shape <- function(fit, name) data.frame(fit = name, tidy(fit, table = table))
    return(do.call(rbind, unname(Map(by_shape, x, names(x)))))
  }
  tests <- c("j.p.value", "rival.p.value", "spillover.p.value", "spillover.p.adjusted", "nobs")
  wald <- identical(forced(type, "type"), "wald")
  if (wald) tests <- union(j_columns, tests)
  columns <- c("term", "estimate", if (wald) "std.error", "conf.low", "conf.high")
  rows <- Map(function(fit, name, summary) {
    terms <- tidy(fit, conf.level = level, type = type, step = step)[columns]
    data.frame(
      fit = name, outcome = fit$frame$outcome, map = map_label(fit$hypothesis),
      terms[seq_len(max(1, nrow(terms))), ],
      summary[intersect(tests, names(summary))],
      row.names = NULL
    )
  }, lapply(x, check_fit), names(x), glances(x))
  shape_table(do.call(rbind, unname(rows)), conf.int)
}

# nolint end

#' @export
confint.spill_comparison <- function(object, parm, level = 0.95, ..., type = NULL, step = NULL) {
  level <- read_level("confint", level, missing(level), ...)
  limits <- lapply(object, confint, level = level, type = type, step = step)
  if (missing(parm)) return(limits)
  # The fits may have different parameters, so each gives those of `parm` that it has.
  known <- lapply(limits, function(x) if (is.numeric(parm)) seq_len(nrow(x)) else rownames(x))
  if (!all(parm %in% unlist(known))) {
    refuse_argument("parm", "among ", first_few(quoted(unique(unlist(lapply(limits, rownames))))))
  }
  Map(function(x, own) x[intersect(parm, own), , drop = FALSE], limits, known)
}

#' @export
glance.spill_comparison <- function(x, ...) {
  warn_unused("glance", ...)
  data.frame(fit = names(x), do.call(rbind, unname(glances(x))))
}

#' @rdname spill_compare
#' @export
plot.spill_comparison <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(x, level), ...)
  invisible(x)
}

# The table of some `fits`, with its p-values as they are printed.
with_bounds <- function(table, fits, digits) {
  fits <- lapply(fits, check_fit)[table$fit]
  map <- vapply(fits, map_floor, 0)
  none <- at_floor(table$spillover.p.value, vapply(fits, spillover_floor, 0))
  bounds <- list(
    j.p.value = at_floor(table$j.p.value, map), rival.p.value = at_floor(table$rival.p.value, map),
    spillover.p.value = none, spillover.p.adjusted = none
  )
  for (name in intersect(c("untreated.p.value", "treated.p.value"), names(table))) {
    bounds[[name]] <- at_floor(table[[name]], vapply(fits, spillover_floor, 0))
  }
  for (name in intersect(names(bounds), names(table))) {
    table[[name]] <- p_column(table[[name]], bounds[[name]], digits)
  }
  table
}

# Each fit's glance(), with NA for a test that only others have.
glances <- function(fits) {
  rows <- lapply(fits, glance)
  adjusted <- adjusted_p_values(lapply(fits, check_fit))
  for (k in seq_along(adjusted)) rows[[k]]$spillover.p.adjusted <- adjusted[k]
  columns <- unique(unlist(lapply(rows, names)))
  lapply(rows, function(row) replace(row, setdiff(columns, names(row)), NA_real_))
}
