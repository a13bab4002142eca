#' Set fits side by side
#'
#' Compares maps for one outcome, or outcomes under one map. Criteria from different moments are
#' not on one scale, so compare the J tests and the sets, and do not pick the lowest curve.
#'
#' @section Several outcomes:
#' Among ten outcomes, one will often show spillovers by chance. `glance()` then adds
#' `spillover.p.adjusted`: calling those below 0.05 spillovers makes a false claim for any outcome
#' at most 5% of the time. For fits of one study from [spill_reach()] it is the step-down method of
#' Westfall and Young, which gains power where outcomes are correlated. For others it is Holm's.
#' Each arm is a family of its own. Outcomes are told apart by their values, whatever their names.
#' Pass the whole list to [spill_effect()] for one table of effects.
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
#' @references Westfall, P. H. and Young, S. S. (1993). *Resampling-Based Multiple Testing: Examples
#'   and Methods for p-Value Adjustment*. Wiley.
#' @seealso [spill_test()], and `rivals` in [spill_reach()] to test one map against another.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fits <- spill_compare(
#'   share = spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward)),
#'   count = spill_gmm(income ~ baseline, study, exposure_ring(1:20, scale = "sum"))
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

# Numbers the fits' outcomes. A label cannot tell them apart: in a loop, all may be `get(name)`.
outcome_codes <- function(fits) {
  first_alike <- function(fit) Position(function(other) same_outcome(fit, other), fits)
  as_codes(vapply(fits, first_alike, 0L, USE.NAMES = FALSE))
}

# Fits of one outcome may differ in their samples. Their label then counts as well, since the units
# that they share may be few or none.
same_outcome <- function(a, b) {
  rows_of <- function(fit) {
    units <- fit$hypothesis$units
    list(nrow(units$data), units$own, whole_study(fit_study(fit))$treatment)
  }
  if (identical(a$frame[c("rows", "y")], b$frame[c("rows", "y")])) return(TRUE)
  if (!identical(a$frame$outcome, b$frame$outcome)) return(FALSE)
  if (identical(rows_of(a), rows_of(b))) {
    return(all(a$frame$y == b$frame$y[match(a$frame$rows, b$frame$rows)], na.rm = TRUE))
  }
  # Other tables cannot be matched by row, but one may be the other sorted or cut.
  values <- unique(c(a$frame$y, b$frame$y))
  excess <- tabulate(match(a$frame$y, values), length(values)) -
    tabulate(match(b$frame$y, values), length(values))
  all(excess >= 0) || all(excess <= 0)
}
