#' Confidence sets for an exposure mapping's parameter
#'
#' `confidence_set()` inverts the fit's test. With \eqn{p(\theta)} the p-value of the parameter
#' value \eqn{\theta}, it gives the grid values in
#' \deqn{\{\theta : p(\theta) > 1 - \mathrm{level}\},}{\{theta : p(theta) > 1 - level\},}
#' and an accepted estimate that lies between them. The set may have gaps, reach the edge of the
#' grid, or be empty; `vignette("maps")` says what each means. `confint()` gives the smallest
#' interval that contains it, or the Wald interval of Park (2026).
#'
#' A Wald interval takes the moments' Jacobian from a finite difference. For a ring that is mostly
#' noise and the interval is far too short, so prefer the set. An index has only Wald intervals,
#' which under the default covariance and method are widened to match the curvature of its
#' criterion. Hops have none. Beside a continuous parameter they count as known, with variance 0.
#'
#' @section A ring's edge:
#' Radii with no pair of unit and source between them give the same exposures, so no data can tell
#' them apart. On a unit lattice, every radius from 2 to under \eqn{\sqrt 5}{sqrt(5)} is one ring.
#' Each limit of a radius, Wald or inverted, therefore moves outwards over such radii, and to `Inf`
#' if the ring already holds every source. A move is not made if it is under both a hundredth of the
#' radius and a tenth of the grid's step.
#'
#' A Wald interval also needs the pairs' distances to have a density at the radius (Park 2026). With
#' \eqn{c_k} the units' total absolute change in observed and expected exposure over the \eqn{k}th
#' of 20 equal slices of the estimate plus or minus `step`, the condition is
#' \deqn{(\sum_k c_k)^2 / \sum_k c_k^2 > 20 / 3.}{(sum_k c_k)^2 / sum_k c_k^2 > 20 / 3.}
#' It fails where few pairs lie near the edge, or many share one distance. The Wald interval,
#' `vcov()`, [spill_sieve()] and the delta method of [spill_effect()] are then refused.
#'
#' @param fit,object A fit from [spill_reach()] or [spill_gmm()].
#' @param level The confidence level.
#' @param parm Names or positions of parameters; all by default. In `confidence_set()`, one
#'   parameter, onto which the joint region is projected.
#' @param type `"inversion"` of the test, or `"wald"`.
#' @param step The half-width of the central difference; by default, one step of the grid that you
#'   gave.
#' @param ... `confint()` takes `conf.level` for `level`, and refuses anything else. `vcov()` warns
#'   of an argument that it does not use.
#' @return `confidence_set()`: a data frame with `lower` and `upper` for each unbroken piece, or
#'   with several parameters a row for each point kept. `confint()`: a matrix with a row for
#'   each parameter, `NA` if the set is empty. `vcov()`: the Wald covariance.
#' @inherit spillgmm-package references
#' @seealso [spill_test()] for one value.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(8:16, ~population, exclude = ~ward))
#' confidence_set(fit)
#' confint(fit, level = 0.9)
#' @export
confidence_set <- function(fit, level = 0.95, parm = NULL) {
  fit <- check_fit(fit)
  check_fit_level(fit, level)
  answer <- with_estimate(fit$answers$parameter, level)
  names <- names(coef(fit))
  name <- names
  if (!is.null(forced(parm, "parm"))) {
    if (length(parm) != 1) refuse_argument("parm", "one parameter")
    name <- check_choice(if (is.numeric(parm)) names[parm] else parm, "parm", names)
  }
  set <- if (length(name) < length(names)) own_set(answer, name, level) else
    parameter_set(answer$parameter, answer, level)
  if (length(name) == 1) with_same_rings(set, fit, name) else set
}

# Limits in the form that confint() returns, for the rows in `parm` if that is given.
interval_matrix <- function(lower, upper, names, level, parm) {
  tails <- paste(format(100 * c(1 - level, 1 + level) / 2, trim = TRUE, digits = 3), "%")
  limits <- matrix(as.double(c(lower, upper)), ncol = 2, dimnames = list(names, tails))
  if (missing(parm)) return(limits)
  if (!all(parm %in% if (is.numeric(parm)) seq_along(names) else names)) {
    refuse_argument("parm", "among ", first_few(quoted(names), 10))
  }
  limits[parm, , drop = FALSE]
}

#' @rdname confidence_set
#' @export
confint.spill_fit <- function(object, parm, level = 0.95, type = c("inversion", "wald"),
                              step = NULL, ...) {
  level <- read_level("confint", level, missing(level), ..., .signal = abort)
  fit <- check_fit(object, "object")
  estimate <- coef(fit)
  if (interval_type(fit, if (!missing(type)) type, step) == "wald") {
    limits <- wald_limits(fit, sqrt(diag(vcov(fit, step = step))), level)
    return(interval_matrix(limits$lower, limits$upper, names(estimate), level, parm))
  }
  limits <- vapply(names(estimate), FUN.VALUE = numeric(2), function(name) {
    set <- confidence_set(fit, level, name)
    if (nrow(set) == 0) c(NA_real_, NA_real_) else range(set[c("lower", "upper")])
  })
  interval_matrix(limits[1, ], limits[2, ], names(estimate), level, parm)
}

interval_type <- function(fit, type, step) {
  type <- forced(type, "type") %||% default_interval(fit$parameter)
  type <- check_choice(type, "type", c("inversion", "wald"))
  if (type != "wald" && !is.null(forced(step, "step"))) {
    warn("argument", "`step` is not used when the test is inverted. Add `type = \"wald\"`.")
  }
  type
}

# The `lower` and `upper` limit of each parameter, given their standard `errors`.
wald_limits <- function(fit, errors, level) {
  estimate <- coef(fit)
  margin <- stats::qnorm((1 + check_level(level)) / 2) * errors
  limits <- data.frame(lower = unname(estimate - margin), upper = unname(estimate + margin))
  for (k in which(is.finite(margin))) {
    limits[k, ] <- with_same_rings(limits[k, ], fit, names(estimate)[k])
  }
  limits
}

# The points from difference_points() around a fit's estimate, for the user's `step`. By default
# that is a step of the grid as it was given, since a refined one's would hold too few pairs.
differences_around <- function(fit, step) {
  parameter <- fit$parameter
  if (parameter$n_free == 0) {
    abort(
      "argument", "This exposure mapping has no continuous parameter that was estimated, so there ",
      "is no Wald covariance and no delta method for it."
    )
  }
  if (!is.null(forced(step, "step"))) {
    step <- check_numbers(step, "step", 0, open = TRUE)
    step <- in_space_units(step, fit_study(fit)$space, "step", per = parameter$per_distance)
  }
  points <- difference_points(fit$hypothesis$parameter, fit$theta, step)
  for (name in colnames(fit$theta)) check_edge_mass(fit, name, range(points$theta[, name]))
  points
}

# linearize() at a fit's estimate, by the moments that test its map.
linearize_fit <- function(fit, step = NULL) {
  answer <- fit$answers$parameter
  if (is.null(forced(step, "step")) && !is.null(answer$linear)) return(answer$linear)
  points <- differences_around(fit, step)
  engine <- fit_engine(fit, "map")
  linear <- linearize(engine, fit$theta, points, answer$weight)
  linear$widen <- widening(fit$parameter, engine, linear)
  linear
}

#' @rdname confidence_set
#' @export
vcov.spill_fit <- function(object, step = NULL, ...) {
  warn_unused("vcov", ...)
  fit <- check_fit(object, "object")
  names <- names(coef(fit))
  labelled <- function(x) matrix(x, length(names), length(names), dimnames = list(names, names))
  if (default_interval(fit$parameter) == "wald" && !is_estimated(fit$parameter)) {
    return(labelled(0))
  }
  linear <- linearize_fit(fit, step)
  if (is.null(linear$inverse)) {
    warn("wald", flat_moments)
    return(labelled(diag(Inf, length(names))))
  }
  variance <- if (takes_one_step(fit_test(fit, "parameter"))) {
    sandwich(linear$inverse %*% crossprod(linear$jacobian, linear$weight), linear$covariance)
  } else {
    widened(linear, t(widened(linear, linear$inverse)))
  }
  labelled(sandwich(linear$points$directions, variance))
}

# A ring's edge ------------------------------------------------------------------------------------

# A ring's exposures are a step function of its radius, which jumps at each pair's distance.

# The ring whose radius is the fit's parameter `name`, if that was estimated; otherwise NULL.
estimated_ring <- function(fit, name) {
  maps <- maps_of(fit$hypothesis, "searched")
  map <- if (length(maps) == 1) maps[[1]] else maps[[name]]
  if (inherits(map, "spill_map_ring") && is_estimated(map$parameter)) map
}

# The observed exposures above the expected ones, with a column for each of the increasing `radii`.
ring_exposures <- function(map, radii, sites) {
  found <- summarize_field(exposure_field(map, cbind(radii), sites), sites)
  rbind(found$observed, found$expected)
}

# Whether each of `radii` gives these sites the exposures that `radius` does.
are_same_ring <- function(map, radius, radii, sites) {
  all <- sort(unique(c(radius, radii)))
  g <- ring_exposures(map, all, sites)
  own <- g[, match(radius, all)]
  (colSums(abs(g - own) > short_rounding * max(abs(own))) == 0)[match(radii, all)]
}

# The farthest radius below (`side` -1) or above (1) that gives the same exposures as `radius`. It
# is `radius` itself if they change within the `resolution`.
same_ring_until <- function(map, radius, side, resolution, few_sites, sites) {
  near <- radius + side * resolution
  changes <- function(sites) !are_same_ring(map, radius, near, sites)
  if (near < 0 || changes(few_sites) || changes(sites)) return(radius)
  space <- sites$study$space
  far <- if (side < 0) 0 else 2 * near
  while (are_same_ring(map, radius, far, sites)) {
    if (side < 0) return(0)
    if (largest_distance(space, places_of(sites), far) < far) return(Inf)
    far <- 2 * far
  }
  while (abs(far - near) > long_rounding * far) {
    radii <- seq(near, far, length.out = 9)
    last <- match(FALSE, are_same_ring(map, radius, radii, sites)) - 1
    near <- radii[last]
    far <- radii[last + 1]
  }
  if (side > 0) return(if (space$kind == "network") max(floor(near), radius) else near)
  # A pair at a round distance is inside the ring of that radius.
  if (abs(signif(far, 6) - far) < tie_tolerance * far) signif(far, 6) else far
}

# The pieces of a `set` of the parameter `name`, with every radius that gives the same exposures as
# one of their ends. Scattered places leave a sliver of such radii around any value, far finer than
# the grid could tell apart. So an end stays put unless it would move by a hundredth of itself, or
# by a tenth of the grid's step.
with_same_rings <- function(set, fit, name) {
  map <- estimated_ring(fit, name)
  if (is.null(map) || nrow(set) == 0) return(set)
  rows <- fit$frame$rows
  # A few units settle most cases, so the sites of them all are made only if needed.
  delayedAssign("sites", hypothesis_sites(fit$hypothesis, rows))
  few_sites <- hypothesis_sites(fit$hypothesis, rows[evenly_spaced(length(rows), 1000)])
  grid <- map$parameter$values[, 1]
  moved <- function(radius, side) {
    if (radius < 0) return(radius)
    resolution <- min(grid_step(grid, radius) / 10, if (radius > 0) radius / 100)
    same_ring_until(map, radius, side, resolution, few_sites, sites)
  }
  lower <- vapply(set$lower, moved, 0, -1)
  upper <- vapply(set$upper, moved, 0, 1)
  starts <- lower > c(-Inf, utils::head(upper, -1))
  data.frame(lower = lower[starts], upper = upper[c(starts[-1], TRUE)])
}

edge_slices <- 20

# The paper's Wald interval needs the pairs' distances to have a density at the radius. The `window`
# of the finite difference is cut into slices, and the change in the exposures must be spread over
# an effective third of them. That takes ten pairs or so, and no distance that many pairs share.
check_edge_mass <- function(fit, name, window) {
  map <- estimated_ring(fit, name)
  if (is.null(map)) return()
  sites <- hypothesis_sites(fit$hypothesis, fit$frame$rows)
  g <- ring_exposures(map, seq(window[1], window[2], length.out = edge_slices + 1), sites)
  change <- colSums(abs(g[, -1] - g[, -ncol(g)]) * site_mass(sites, fit$frame$weights))
  if (sum(change)^2 <= sum(change^2) * edge_slices / 3) {
    abort(
      "wald", "Too few pairs lie near the ring's edge for ", ticked(fit$frame$outcome), ": from ",
      number(window[1], 4), " to ", with_unit(number(window[2], 4), map$parameter$unit),
      " the exposures change at few distances or none, as on a lattice. The radius then has no ",
      "Wald error, and the delta method fails. Use the confidence set and the profile interval, ",
      "or a wider `step`."
    )
  }
}
