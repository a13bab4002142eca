#' Each unit's exposure
#'
#' Returns the exposure as a variable, to check it against your own code, to plot it, or to use it
#' in a regression of your own. There, control for its `expected` value too (Borusyak and Hull
#' 2023). A unit with many neighbours has a high exposure under any assignment, and only the
#' recentred exposure, the difference between the two, is random.
#'
#' @param x A fit from [spill_reach()] or [spill_gmm()], or a study from [spill_study()].
#' @param exposure An exposure mapping with one value of its parameter. See [exposure_maps].
#' @param at A value of the parameter, in place of the estimate. For an index, its weights.
#' @inheritParams spill_gmm
#' @param ... Not used: anything here earns a warning.
#' @return A data frame with a row for each input row of the units, whether or not it has an
#'   outcome: the observed `exposure`, and the `expected` one, its mean over assignments. For a
#'   joint mapping the columns are each channel's name, and that with `_expected`. In a fit of one
#'   arm, the other arms are kept as assigned in that mean. A unit with no place has `NA`.
#' @inherit exposure_weights references
#' @seealso [exposure_maps], [assignments()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' head(exposures(study, exposure_ring(10, scale = "sum")))
#' @export
exposures <- function(x, ...) UseMethod("exposures")

#' @export
exposures.default <- function(x, ...) refuse_argument("x", "a fit or a study")

#' @rdname exposures
#' @export
exposures.spill_fit <- function(x, at = NULL, ...) {
  warn_unused("exposures", ...)
  fit <- if (is.null(at)) check_fit(x, "x") else usable_fit(x, "x")
  exposure_table(fit$hypothesis, if (is.null(at)) fit$theta else fit_theta(fit, at))
}

#' @rdname exposures
#' @export
exposures.spill_study <- function(x, exposure, data = NULL, location = NULL, at = NULL, ...) {
  warn_unused("exposures", ...)
  hypothesis <- read_hypothesis(check_study(x, "x"), exposure, data, location, freeze = FALSE)
  faults <- hypothesis$units[["faults"]]
  report_faults(faults[names(faults) != "missing"], hypothesis$units$data)
  parameter <- hypothesis$parameter
  if (is.null(at) && is_estimated(parameter)) {
    refuse_argument(
      "exposure", "a fixed mapping, with one value of its parameter, unless `at` is given"
    )
  }
  theta <- if (is.null(at)) parameter$values else read_theta(at, parameter, hypothesis$study$space)
  exposure_table(hypothesis, theta_in_sample(hypothesis, theta, mappable_rows(hypothesis)))
}

exposure_table <- function(hypothesis, theta) {
  data <- hypothesis$units$data
  maps <- maps_of(hypothesis, "searched")
  rows <- mappable_rows(hypothesis, maps)
  sites <- site_layout(hypothesis$study, hypothesis$units, rows, keys_of(maps))
  site <- sites$of_unit[match(seq_len(attr(data, "n_input")), attr(data, "input_rows")[rows])]
  columns <- lapply(searched_fields(hypothesis, theta, sites), function(field) {
    values <- summarize_field(field, sites)
    if (is.null(hypothesis$study$treatment)) values$observed[] <- NA
    lapply(values, `[`, site)
  })
  names <- if (length(maps) == 1) c("exposure", "expected") else
    paste0(rep(names(maps), each = 2), c("", "_expected"))
  list2DF(stats::setNames(do.call(c, columns), names))
}

#' @export
exposures.spill_comparison <- function(x, ...) check_fit(x, "x")
