#' Each unit's exposure
#'
#' @param x A fit from [spill_gmm()], or a study from [spill_study()].
#' @param exposure A fixed map: one value of its parameter. See [exposure_maps].
#' @param at A value of the parameter, in place of the estimate. For an index, its weights.
#' @inheritParams spill_gmm
#' @param ... Not used.
#' @return A data frame with a row for each input row of the units, whether or not it has an
#'   outcome: the observed `exposure`, and the `expected` one, its mean over assignments.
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
  check_no_dots(...)
  problem <- check_fit(x, "x")$problem
  exposure_table(problem, if (is.null(at)) x$theta else read_theta(at, problem))
}

#' @rdname exposures
#' @export
exposures.spill_study <- function(x, exposure, data = NULL, location = NULL, at = NULL, ...) {
  check_no_dots(...)
  units <- read_units(check_study(x, "x"), data, location)
  problem <- list(study = x, units = units, map = bind_exposure(check_exposure(exposure), units, x))
  if (is.null(at) && !is_fixed(problem$map)) {
    refuse_argument(
      "exposure", "a fixed map, with one value of its parameter, unless `at` is given"
    )
  }
  exposure_table(problem, if (is.null(at)) problem$map$grid else read_theta(at, problem))
}

# The rows of the units for which the maps are defined.
mappable_rows <- function(units, maps) {
  keys <- Filter(Negate(is.null), map_keys(maps))
  which(Reduce(`&`, lapply(keys, Negate(is.na)), rep(TRUE, nrow(units$data))))
}

exposure_table <- function(problem, theta) {
  data <- problem$units$data
  rows <- mappable_rows(problem$units, list(problem$map))
  sites <- site_layout(problem$study, problem$units, rows, problem$map$keys)
  values <- summarize_field(exposure_field(problem$map, theta, sites), sites)
  if (is.null(problem$study$treatment)) values$observed[] <- NA
  site <- sites$of_unit[match(seq_len(attr(data, "n_input")), attr(data, "input_rows")[rows])]
  data.frame(exposure = values$observed[site], expected = values$expected[site])
}
