#' Choose the moments
#'
#' A moment is the covariance, across units, of the outcome with a *design function*: some summary
#' of the assignment, less the part that the exposure explains. At the right map, every one is zero.
#'
#' With \eqn{e_i} the outcome net of the controls, \eqn{\psi_i} the design function, \eqn{W_i} own
#' treatment and \eqn{g_i(\theta)} the exposure, it is
#' \deqn{m(\theta) = \sum_i e_i \{\psi_i - E[\psi_i \mid W_i, g_i(\theta)]\}.}{m(theta) =
#'   sum_i e_i (psi_i - E[psi_i | W_i, g_i(theta)]).}
#' The expectation is over the lottery, and is estimated from the placebo draws: see [projections].
#'
#' @section Which to choose:
#' * `moments_bands()`, the default, uses the exposure's own aggregate over bands of distance. It
#'   gives all three answers from one pass. Set `breaks` to cover the grid and a little more.
#' * `moments_scan()` tests each grid value against the exposure 1, 2, 4, ... steps to either side,
#'   and takes the largest single moment. Its sets are shorter, above all under a strong signal. The
#'   J test, the test of no spillovers and the profile interval come from a bands fit made beside
#'   it. It needs one parameter and [cov_placebo()].
#' * `moments_sieve()` uses a nested dictionary of ever finer bands times transforms of the outcome.
#'   [spill_sieve()] then shows what each enlargement buys.
#' * `moments_custom()` tests a particular rival, such as treatment in the wider market.
#'
#' `vignette("calibration")` compares them by simulation.
#'
#' @section Default bands:
#' * Ring: 8 equal bands to 1.2 times the largest radius, or to twice a fixed one.
#' * Gravity and market access: 8 equal bands to the least of the cutoff, the largest distance, and
#'   where the flattest kernel on the grid falls to 5%.
#' * Hops: one band for each hop, to one past the largest.
#' * Index: each of its bands, halved.
#' * Custom: the exposure at up to 8 evenly spaced grid rows.
#' * Group: the exposure itself. Spillovers can then be tested, but the map cannot.
#'
#' @param breaks The edges of the bands. For `moments_scan()`, those of the bands fit beside it.
#' @param outcome A list of functions, each of which transforms the outcome. Every transform is
#'   paired with every design function. `NULL` uses the outcome itself.
#' @param fun A function of `w`, a sources x assignments matrix. It returns a units x assignments
#'   matrix, or a list of them.
#' @param size The number of moments in the largest dictionary; or several nested sizes.
#' @return Moments, to pass to [spill_gmm()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' ring <- exposure_ring(seq(1, 20, 0.5), size = ~population, exclude = ~ward)
#' confint(spill_gmm(income ~ baseline, study, ring, moments = moments_bands(seq(0, 24, 4))))
#' confint(spill_gmm(income ~ baseline, study, ring, moments = moments_scan()))
#'
#' # Does treatment elsewhere in the district matter, beyond a ring of 12 km?
#' district <- spill_example("villages")$district
#' in_district <- function(w) rowsum(w, district)[as.character(district), ] - w
#' fixed <- exposure_ring(12, size = ~population, exclude = ~ward)
#' spill_test(spill_gmm(income ~ baseline, study, fixed, moments = moments_custom(in_district)))
#' @inherit spillgmm-package references
#' @seealso [spill_gmm()], [projections], [covariances].
#' @name moments
NULL

check_transforms <- function(outcome) {
  if (is.function(forced(outcome, "outcome"))) outcome <- list(outcome)
  valid <- is.null(outcome) || is.list(outcome) && length(outcome) > 0 &&
    all(vapply(outcome, is.function, NA))
  if (!valid) refuse_argument("outcome", "a list of functions, such as `list(identity, rank)`")
  outcome
}

#' @rdname moments
#' @export
moments_bands <- function(breaks = NULL, outcome = NULL) {
  new_choice("moments", "bands", "bands",
    breaks = if (!is.null(forced(breaks, "breaks"))) check_breaks(breaks),
    transforms = check_transforms(outcome)
  )
}

#' @export
bind_moments.spill_moments_bands <- function(moments, hypothesis) {
  study <- hypothesis$study
  asked <- moments$breaks
  if (!is.null(asked)) asked <- in_space_units(asked, need_space(study, "`breaks`"), "breaks")
  maps <- maps_of(hypothesis, "searched")
  breaks <- lapply(maps, function(map) {
    asked %||% default_breaks(map, places_of(hypothesis$units), study)
  })
  band_dictionary(
    maps, breaks, moments$transforms, (maps[[1]]$details[["network"]] %||% study$space)$unit
  )
}

# Each map over its `breaks` or, where those are NULL, at up to 8 evenly spaced rows of its grid.
band_dictionary <- function(maps, breaks, transforms, unit) {
  functions <- Map(names(maps), maps, breaks, USE.NAMES = FALSE, f = function(name, map, edges) {
    if (!is.null(edges)) {
      return(new_design_functions("bands", name, length(edges) - 1, breaks = edges))
    }
    grid <- map$parameter$values
    rows <- evenly_spaced(nrow(grid), 8)
    new_design_functions("values", name, length(rows), theta = grid[rows, , drop = FALSE])
  })
  reach <- max(0, unlist(breaks))
  label <- if (length(maps) > 1) "each map's bands or values" else
    if (reach > 0) paste("bands out to", with_unit(number(reach), unit)) else
      "values of the exposure"
  new_dictionary(label, functions, transforms, reach = reach)
}

#' @export
psi_field.spill_functions_bands <- function(functions, map, sites) {
  band_field(map, sites, functions$breaks)
}

#' @export
psi_field.spill_functions_values <- function(functions, map, sites) {
  without_level(exposure_field(map, functions$theta, sites))
}

#' @rdname moments
#' @export
moments_custom <- function(fun, outcome = NULL) {
  new_choice("moments", "custom", "custom design functions",
    fun = check_function(fun, "fun"), transforms = check_transforms(outcome)
  )
}

#' @export
bind_moments.spill_moments_custom <- function(moments, hypothesis) {
  units <- hypothesis$units
  rows <- seq_len(nrow(units$data))
  sites <- site_layout(hypothesis$study, units, rows, list(rows))
  count <- length(custom_psi(moments$fun, sites, searched_map(hypothesis)))
  custom_dictionary(moments, count, units, utils::tail(searched_names(hypothesis), 1))
}

custom_dictionary <- function(moments, count, units, variable = ".exposure") {
  functions <- new_design_functions("custom", variable, count,
    fun = moments$fun, numbering = row_numbering(units)
  )
  new_dictionary(moments$label, list(functions), moments$transforms,
    keys = list(seq_len(nrow(units$data)))
  )
}

custom_psi <- function(fun, sites, map) {
  w <- assignment_matrix(sites, map)
  values <- with_context(fun(w), "user", "The `fun` of `moments_custom()` failed")
  if (length(dim(values)) == 3) values <- asplit(values, 3)
  if (is.list(values) && length(values) > 0) values else list(values)
}

#' @export
psi_field.spill_functions_custom <- function(functions, map, sites) {
  dense_field(lapply(
    unname(custom_psi(functions$fun, sites, map)), as_layer, sites, functions$numbering,
    "The `fun` of `moments_custom()`"
  ))
}
