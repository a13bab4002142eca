#' Choose an exposure map
#'
#' An exposure map sums up the treatment of the *other* sources around a unit. A unit's own source
#' never counts; a different source at distance 0 does. A vector of parameter values is a grid to
#' search, and one value fixes the map.
#'
#' Write \eqn{W_j} for the treatment of source \eqn{j}, \eqn{s_j} for its `size`, and \eqn{d_{ij}}
#' for its distance from unit \eqn{i}. With the weight \eqn{k} from the table below, the share is
#' \deqn{g_i = \frac{\sum_j k(d_{ij}) s_j W_j}{\sum_j k(d_{ij}) s_j},}{g_i = sum_j k(d_ij) s_j W_j /
#'   sum_j k(d_ij) s_j,}
#' and `scale = "sum"` is its numerator.
#'
#' @section Which to choose:
#' | map | weight of a source at distance d | choose it when |
#' |---|---|---|
#' | `exposure_ring()` | 1 if d <= `radius` | spillovers stop at some distance |
#' | `exposure_gravity()` | exp(-`decay` d) | they fade smoothly |
#' | `exposure_market_access()` | (1 + `alpha` d)^-`elasticity` | they have a long tail |
#' | `exposure_hops()` | 1 within `hops` links | they run along a network |
#' | `exposure_index()` | one free weight for each band | you do not want to assume a shape |
#' | `exposure_group()` | 1 in the unit's own group | they fill a market or a classroom |
#' | [exposure_weights()] | your own, to a power | they follow shares, flows or similarities |
#' | [exposure_joint()] | those of several maps | they have two channels, or two arms |
#' | `exposure_custom()` | yours | none of these fits your theory |
#'
#' A ring's grid should reach well past any plausible radius. `decay` and `elasticity` are refined
#' between grid points. Without a `cutoff` they sum over all pairs, which is slow beyond a few
#' thousand sources.
#'
#' An index is a weighted sum of the exposures in its bands, with weights that sum to one. Bands
#' are open below and closed above, except that a first band from 0 includes 0. [spill_support()]
#' chooses how many bands to keep.
#'
#' Adding a constant to a custom map changes no test. The tests allow for a jump at no exposure,
#' which is the value that most units have when no one is treated, so `fun` may also be called with
#' a `w` of zeros. It is free to fail there.
#'
#' @param radius,decay,elasticity,hops The grid. Distances are in the unit of the study's space, or
#'   are `units` objects.
#' @param size A column of the sources that weights them, such as population.
#' @param scale `"share"` divides by the total weight, and is 0 for a unit with no neighbours.
#'   `"sum"` does not.
#' @param exclude A column of groups. Sources in the unit's own group are left out.
#' @param cutoff Sources farther than this are left out.
#' @param alpha The cost of a unit of distance.
#' @param breaks The edges of the index's bands.
#' @param support The outer edge of the last band with a weight: one of `breaks`.
#' @param group A column of groups.
#' @param fun A function `fun(w, theta)`. `w` is a sources x assignments matrix, already multiplied
#'   by any `amount`. It returns a matrix with a row for every unit, used or not, and the same
#'   columns. `theta` is one number, or a named list if `grid` is a data frame. In a panel, `w` has
#'   the rows of the study's data, and `fun` must itself leave out a unit's other periods.
#' @param grid A vector, or a data frame with a numeric column for each parameter. `NULL` for a
#'   fixed map, whose `fun` needs no `theta`.
#' @param arm In a study with a `control`, the arm whose sources count; several are pooled. Without
#'   it, each arm gets a fit of its own, and a map in `given` reads the arm that is being fitted.
#' @param lag In a study with `time`, how many of its periods before the unit's own to read. Before
#'   the first period, no one is treated.
#' @param smooth Whether to refine a single custom parameter between grid points.
#' @return An exposure map, to pass to [spill_reach()], [spill_gmm()] or [exposures()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' ring <- exposure_ring(1:20, size = ~population, exclude = ~ward)
#' gravity <- exposure_gravity(seq(0.1, 0.6, 0.1), cutoff = 30, size = ~population, exclude = ~ward)
#' spill_compare(
#'   ring = spill_gmm(income ~ baseline, study, ring),
#'   gravity = spill_gmm(income ~ baseline, study, gravity)
#' )
#'
#' # A map of your own: the number of treated villages in the same ward, to a power.
#' ward <- spill_example("villages")$ward
#' crowding <- function(w, theta) (rowsum(w, ward)[as.character(ward), ] - w)^theta
#' head(exposures(study, exposure_custom(crowding, grid = c(0.5, 1)), at = 0.5))
#' @inherit spillgmm-package references
#' @seealso [exposures()] for the values, and [spill_distance()] to see the shape before choosing.
#' @name exposure_maps
NULL

# `...` are the constructor's other arguments, checked.
new_exposure <- function(kind, label, size = NULL, scale = "share", exclude = NULL, arm = NULL,
                         lag = 0, ...) {
  new_choice("exposure", kind, label,
    arm = check_arm(arm, "arm"), lag = check_count(lag, "lag", low = 0, high = 1e6),
    size = column_spec(size, "size"), scale = check_choice(scale, "scale", c("share", "sum")),
    exclude = column_spec(exclude, "exclude"), ...
  )
}

# A map is an exposure bound to the data. It holds no formulas, and does not change once made.
#   label      "ring": reads after "a"
#   parameter  see new_parameter()
#   scale      "share" or "sum"; NULL if the map is the user's own function
#   size       [sources] weights, or NULL
#   exclude    group codes of each `source` and `unit`, or NULL
#   columns    the labels of the `size` and `exclude` columns
#   reach      the largest distance that it uses
#   keys       groupings of the units that sites must respect
#   details    what only this `kind` of map needs
#   reads      the codes of its `arm`, their `layer` in the assignments, and its `lag`; or NULL
new_map <- function(kind, label, parameter, scale = NULL, size = NULL, exclude = NULL,
                    columns = list(), reach = 0, keys = list(), details = list(), reads = NULL) {
  fields <- list(
    label = label, parameter = parameter, scale = scale, size = size, exclude = exclude,
    columns = columns, reach = reach, keys = keys, details = details, reads = reads
  )
  new_structure("map", fields, variety = kind, c(
    parameter = inherits(parameter, "spill_parameter"), reach = reach >= 0, keys = is.list(keys)
  ))
}

# The map of an exposure that sums over sources. It reads `size`, `scale` and `exclude`.
summing_map <- function(exposure, units, study, parameter, keys = list(), ...) {
  size <- read_numbers(exposure$size, study$data, low = 0)
  if (!is.null(size) && all(size == 0)) abort("column", spec_title(exposure$size), " is always 0.")
  exclude <- read_shared_groups(exposure$exclude, units, study)
  new_map(exposure_kind(exposure), exposure$label, parameter, exposure$scale, size, exclude,
    columns = list(size = exposure$size$label, exclude = exposure$exclude$label),
    keys = c(list(exclude$unit), keys), ...
  )
}

exposure_kind <- function(exposure) {
  sub("spill_exposure_", "", grep("^spill_exposure_", class(exposure), value = TRUE))
}

# Reads the exposure's columns and units of measure, and returns its map.
bind_exposure <- function(exposure, units, study) UseMethod("bind_exposure")

# The same with what it `reads`. An exposure that names no arm takes the codes in `arm`.
bind_map <- function(exposure, units, study, arm = NULL) {
  map <- bind_exposure(exposure, units, study)
  map$reads <- list(
    arm = exposure_arm(exposure, study) %||% arm, lag = check_lag(exposure[["lag"]] %||% 0, study)
  )
  map
}

exposure_arm <- function(exposure, study) {
  if (is.null(exposure[["arm"]])) return(NULL)
  if (is.null(study$arms)) {
    abort("arm", "`arm` needs a study with arms. Give `spill_study()` a `control`.")
  }
  codes <- arm_codes(exposure$arm, study$arms, "`arm`", NULL)
  if (0 %in% codes) abort("arm", "`arm` cannot be the control, ", describe_arms(0, study$arms), ".")
  sort(codes)
}

# The field whose columns are the exposure at each row of `theta`.
exposure_field <- function(map, theta, sites) UseMethod("exposure_field")

# The edges of the default bands, or NULL if the exposure itself is to serve.
default_breaks <- function(map, places, study) UseMethod("default_breaks")

# The field whose columns are the map's own aggregate in each band between `breaks`.
band_field <- function(map, sites, breaks) UseMethod("band_field")

#' @export
default_breaks.default <- function(map, places, study) NULL

#' @export
band_field.default <- function(map, sites, breaks) {
  kernel_field(map, sites, upper = breaks[-1], lower = breaks[-length(breaks)])
}

check_exposure <- function(exposure, arg = "exposure") {
  check_saved(exposure, arg, "spill_exposure", "an `exposure_*()` function")
}

check_grid <- function(values, arg, ...) {
  check_limit(length(forced(values, arg)), "max_grid", "grid values", "Use a coarser grid")
  check_numbers(values, arg, ...)
}

# The map at one value, `theta`.
fixed_map <- function(map, theta) {
  parameter <- map$parameter
  replace(map, "parameter", list(grid_parameter(as_theta(theta, parameter), unit = parameter$unit)))
}

# Whether the map's values come from R, as a matrix for each point.
is_dense <- function(map) is.null(map$scale)
