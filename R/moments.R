#' Choose the moments
#'
#' A moment is the covariance, across units, of the outcome with a *design function*: some summary
#' of the assignment, less the part that the exposure explains. At the right map, every one is zero.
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
#' @name moments
NULL

# Bound moments hold `psi_of` and `weight_of`, which pair design functions with `transforms`.
bind_moments <- function(moments, map, units, study) UseMethod("bind_moments")

# What the C core needs to test the rows of `theta`: `psi`, and the exposure's `theta` with the
# `column` of each candidate.
moment_plan <- function(moments, map, theta, sites) UseMethod("moment_plan")

# The design functions, where they are the same for every candidate.
moment_field <- function(moments, map, sites) UseMethod("moment_field")

#' @export
moment_plan.spill_moments <- function(moments, map, theta, sites) {
  if (is.null(sites$values$psi)) assign("psi", moment_field(moments, map, sites), sites$values)
  list(
    psi = list(kind = "field", field = sites$values$psi), theta = theta,
    column = seq_len(nrow(theta) %||% 1)
  )
}

check_transforms <- function(outcome) {
  if (is.function(forced(outcome, "outcome"))) outcome <- list(outcome)
  valid <- is.null(outcome) || is.list(outcome) && length(outcome) > 0 &&
    all(vapply(outcome, is.function, NA))
  if (!valid) refuse_argument("outcome", "a list of functions, such as `list(identity, rank)`")
  outcome
}

check_moment_count <- function(count) {
  if (count > most_moments) {
    abort(
      "limit", "This job has ", big(count), " moments, and the limit is ", most_moments,
      ". Use fewer bands or transforms."
    )
  }
}

pair_all <- function(moments, n_psi) {
  n_transforms <- max(1, length(moments$transforms))
  check_moment_count(n_psi * n_transforms)
  moments$psi_of <- rep(seq_len(n_psi), n_transforms)
  moments$weight_of <- rep(seq_len(n_transforms), each = n_psi)
  moments
}

transform_outcome <- function(moments, y) {
  if (is.null(moments$transforms)) return(matrix(y))
  vapply(moments$transforms, FUN.VALUE = y, USE.NAMES = FALSE, function(transform) {
    values <- with_context(transform(y), "user", "A transform in `outcome` failed")
    valid <- holds_numbers(values) && length(values) == length(y)
    if (!valid || !isTRUE(all(abs(values) < 1e60))) {
      abort("user", "Each transform in `outcome` must return a finite number for every unit.")
    }
    as.double(values)
  })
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
bind_moments.spill_moments_bands <- function(moments, map, units, study) {
  breaks <- moments$breaks
  moments$breaks <- if (is.null(breaks)) default_breaks(map, units, study) else
    in_space_units(breaks, need_space(study, "`breaks`"), "breaks")
  if (is.null(moments$breaks)) {
    moments$label <- "values of the exposure"
    moments$rows <- unique(round(seq(1, nrow(map$grid), length.out = min(8, nrow(map$grid)))))
    return(pair_all(moments, length(moments$rows)))
  }
  moments$reach <- max(moments$breaks)
  pair_all(moments, length(moments$breaks) - 1)
}

#' @export
moment_field.spill_moments_bands <- function(moments, map, sites) {
  if (is.null(moments$breaks)) {
    return(exposure_field(map, map$grid[moments$rows, , drop = FALSE], sites))
  }
  field <- band_field(map, sites, moments$breaks)
  # A search over weights makes many short passes, which would each sum the bands again.
  if (isTRUE(map$is_index)) dense_field(stored_values(sites, "bands", field)) else field
}

#' @rdname moments
#' @export
moments_custom <- function(fun, outcome = NULL) {
  new_choice("moments", "custom", "custom design functions",
    fun = check_function(fun, "fun"), transforms = check_transforms(outcome)
  )
}

#' @export
bind_moments.spill_moments_custom <- function(moments, map, units, study) {
  moments$keys <- list(seq_len(nrow(units$data)))
  moments$numbering <- attributes(units$data)[c("input_rows", "n_input")]
  sites <- site_layout(study, units, moments$keys[[1]], moments$keys)
  pair_all(moments, length(custom_psi(moments, sites)))
}

custom_psi <- function(moments, sites) {
  w <- assignment_matrix(sites)
  values <- with_context(moments$fun(w), "user", "The `fun` of `moments_custom()` failed")
  if (length(dim(values)) == 3) values <- asplit(values, 3)
  if (is.list(values) && length(values) > 0) values else list(values)
}

#' @export
moment_field.spill_moments_custom <- function(moments, map, sites) {
  dense_field(lapply(
    unname(custom_psi(moments, sites)), as_layer, sites, moments$numbering,
    "The `fun` of `moments_custom()`"
  ))
}
