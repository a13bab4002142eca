#' Choose an exposure mapping
#'
#' An exposure mapping reduces the treatment of the *other* sources (the rows that are assigned
#' treatment) to one number for each unit, its exposure. A unit's own source never counts; a
#' different source at distance 0 does. A vector of parameter values is a grid to search, and one
#' value fixes the mapping.
#'
#' Each source is weighted by its `size` times the kernel in the table below. The exposure is the
#' weighted mean of the sources' treatment, or under `scale = "sum"` the weighted sum.
#' `vignette("method")` has the formula.
#'
#' @section Which to choose:
#' | mapping | kernel at distance d | choose it when |
#' |---|---|---|
#' | `exposure_ring()` | 1 if d <= `radius` | spillovers stop at some distance |
#' | `exposure_gravity()` | exp(-`decay` d) | they fade smoothly |
#' | `exposure_market_access()` | (1 + `alpha` d)^-`elasticity` | they have a long tail |
#' | [exposure_shapes()] | a ring's or a decay's | you do not know whether they stop or fade |
#' | `exposure_hops()` | 1 within `hops` links | they run along a network |
#' | `exposure_index()` | one free weight for each band | they need not fall with distance |
#' | `exposure_group()` | 1 in the unit's own group | they fill a market or a classroom |
#' | [exposure_weights()] | your own, to a power | they follow shares, flows or similarities |
#' | [exposure_joint()] | those of several mappings | they have two channels, or two arms |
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
#' Adding a constant to a custom mapping changes no test. The tests let the outcome jump at "no
#' exposure", which is the value that most units have when no one is treated. To find it, `fun` may
#' be called with a `w` of zeros, and an error there does no harm.
#'
#' A custom mapping may give several exposures that depend on one parameter, such as the treated
#' shares inside a radius and out to twice that radius. Its `fun` then returns a named list of
#' matrices. The tests condition on all of them, as for [exposure_joint()], over the one grid. Each
#' is a term of [spill_effect()] under its name. Within `exposure_joint()` or `given`, that name
#' follows the mapping's own, as in `market_near`. To learn the names, `fun` is first called with
#' two columns.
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
#'   columns; or a named list of such matrices. `theta` is one number, or a named list if `grid` is
#'   a data frame. In a panel, `w` has the rows of the study's data, and `fun` must itself leave out
#'   a unit's other periods.
#' @param grid A vector, or a data frame with a numeric column for each parameter. `NULL` for a
#'   fixed mapping, whose `fun` needs no `theta`.
#' @param arm In a study with a `control`, the arm whose sources count; several are pooled. Without
#'   it, each arm gets a fit of its own, and a mapping in `given` uses the arm that is being fitted.
#' @param lag In a study with `time`, how many of its periods before the unit's own to read. Before
#'   the first period, no one is treated.
#' @param smooth Whether to refine a single custom parameter between grid points.
#' @return An exposure mapping, to pass to [spill_reach()], [spill_gmm()] or [exposures()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' ring <- exposure_ring(1:20, size = ~population, exclude = ~ward)
#' gravity <- exposure_gravity(seq(0.1, 0.6, 0.1), cutoff = 30, size = ~population, exclude = ~ward)
#' spill_compare(
#'   ring = spill_reach(income ~ baseline, study, ring),
#'   gravity = spill_reach(income ~ baseline, study, gravity)
#' )
#'
#' # A mapping of your own: the number of treated villages in the same ward, to a power.
#' ward <- spill_example("villages")$ward
#' crowding <- function(w, theta) (rowsum(w, ward)[as.character(ward), ] - w)^theta
#' head(exposures(study, exposure_custom(crowding, grid = c(0.5, 1)), at = 0.5))
#' @seealso [exposures()] for the values, and [spill_distance()] to see the shape before choosing.
#' @name exposure_maps
#' @order 1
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
# One of several exposures from one function also has its `owner` and `output`: see each_exposure().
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

# bind_exposure(), with the arm and lag that the map `reads`. An exposure that names no arm takes
# the codes in `arm`.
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

# `theta`, with any of its columns that depend on the sample filled in for units with these
# `weights`.
measured_theta <- function(map, theta, sites, weights) UseMethod("measured_theta")

# The distance out to which the map at one row of `theta` has most of its weight; NULL if it does
# not go by distance.
map_reach <- function(map, theta) UseMethod("map_reach")

# The map fixed at one row of `theta`, with its distances multiplied by `factor`; NULL if they
# cannot be.
stretched_map <- function(map, theta, factor) UseMethod("stretched_map")

#' @export
map_reach.default <- function(map, theta) NULL

#' @export
stretched_map.default <- function(map, theta, factor) NULL

#' @export
measured_theta.default <- function(map, theta, sites, weights) theta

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

# Whether the map's weights on the sources are known: not those of an index or a custom map.
has_weights <- function(map) !inherits(map, c("spill_map_custom", "spill_map_index"))

# A label, or a phrase that opens with one, as it is printed. Tables and saved objects keep "map".
# Only the opening is matched, since the user's own names may follow it.
as_mapping <- function(text) {
  kinds <- "custom|default|gravity|group|joint|market-access|weighted"
  sub(paste0("^((a |the )?((", kinds, ") )?map)\\b"), "\\1ping", text, perl = TRUE)
}

#' @export
print.spill_exposure <- function(x, ...) {
  print.spill_choice(replace(x, "label", as_mapping(x$label)), ...)
  invisible(x)
}

describe_map <- function(map, study) {
  lag <- map$reads$lag %||% 0
  scales <- map$details[["scales"]] %||% map$scale
  paste0(
    with_article(map$label), describe_map_arm(map, study),
    if (lag > 0) paste0(", ", counted(lag, "period"), " earlier"),
    if (!is_dense(map)) paste0(", as a ", first_few(scales, last = "or")),
    if (!is.null(map$columns$size)) paste(" weighted by", map$columns$size),
    if (!is.null(map$columns$exclude)) paste(", outside the unit's own", map$columns$exclude)
  )
}

describe_map_arm <- function(map, study) {
  arm <- map$reads$arm
  if (n_arms(study) > 1 && !is.null(arm)) paste(" of", describe_arms(arm, study$arms))
}

# The exposures to search, named as their terms will be.
channels_of <- function(exposure) exposure[["channels"]] %||% list(.exposure = exposure)

# One exposure for each arm, by its label, if the study has several and `exposure` names none.
# Otherwise NULL.
exposures_by_arm <- function(exposure, study) {
  channels <- channels_of(exposure)
  if (n_arms(study) == 1 || any(lengths(lapply(channels, `[[`, "arm")) > 0)) return(NULL)
  lapply(stats::setNames(nm = study$arms$labels[-1]), function(label) {
    armed <- lapply(channels, replace, "arm", label)
    if (length(armed) == 1) armed[[1]] else replace(exposure, "channels", list(armed))
  })
}

# Fields -------------------------------------------------------------------------------------------

# A field, as the C core takes it, gives each site one or more columns, and each column has a value
# under every assignment.

# In the order of `Shape` in src/exposure.h.
kernel_shapes <- c("flat", "exponential", "power", "inverse", "gaussian", "mixture")

# Column k sums over the sources with lower[k] < distance <= upper[k], and is divided by scale[k].
kernel_field <- function(map, sites, upper, lower = -1, shape = "flat", rate = 0, alpha = 0,
                         space = NULL, share = !identical(map$scale, "sum"), scale = 1) {
  n <- max(length(upper), length(rate))
  each <- function(x) rep_len(as.double(x), n)
  upper <- with_slack(upper, sites$study$space)
  space <- space %||% site_space(sites, max(upper), map$details[["network"]])
  in_layers <- function(x) if (n_layers(sites$study) > 1) rep(x, n_layers(sites$study)) else x
  c(slice_plan(map, sites), list(
    kind = "kernel", space = space, own = or_zero(sites$source),
    outside = outside_counts(space, map),
    shape = rep_len(match(shape, kernel_shapes), n), upper = each(upper), rate = each(rate),
    lower = each(ifelse(lower > 0, with_slack(lower, sites$study$space), -1)), alpha = each(alpha),
    share = as.integer(each(share)), scale = each(scale), size = in_layers(map$size),
    source_group = in_layers(map$exclude$source),
    site_group = as.vector(map$exclude$unit[sites$row])
  ))
}

# The positions, among the assignments' sources, of some `rows` of the data in the map's layer.
in_layer <- function(rows, map, study) rows + nrow(study$data) * ((map$reads$layer %||% 1L) - 1L)

# The period that each site reads, or 0 if that is before the first.
read_periods <- function(map, sites) {
  pmax((sites$period %||% rep(1L, sites$n)) - (map$reads$lag %||% 0L), 0L)
}

# Which of the assignments' sources each source of the space stands for, at each site.
slice_plan <- function(map, sites) {
  study <- sites$study
  if (is.null(study$panel) && n_layers(study) == 1) return(NULL)
  list(
    n_places = n_sources(study), source_at = in_layer(rows_by_period(study), map, study),
    slice = read_periods(map, sites)
  )
}

# The counts of untreated neighbours that are not sources. They matter only to a share.
outside_counts <- function(space, map) {
  if (is.null(space$outside) || identical(map$scale, "sum")) return(NULL)
  needed <- c("size", "exclude")[c(!is.null(map$size), !is.null(map$exclude))]
  if (length(needed) > 0) {
    abort(
      "space", "A share with ", ticked(needed[1]), " needs that column for every neighbour, but ",
      "the ids kept by `unknown = \"untreated\"` have none. Use `scale = \"sum\"`, or add them ",
      "to `data` as sources that are not `eligible`."
    )
  }
  space$outside
}

# A field whose values are stored. `layers` are matrices of assignments x sites: one for each
# column, or else `mixing` makes the columns from them.
dense_field <- function(layers, mixing = NULL) {
  list(kind = "dense", layers = layers, mixing = mixing)
}

check_dense_memory <- function(sites, n_layers, purpose) {
  bytes <- 8 * sites$n * sites$assignments$count * n_layers
  check_memory(bytes, purpose, "Use fewer draws, bands or units")
}

field_values <- function(field, sites, as_range = FALSE) {
  .Call(ffi_field_values, core_args(
    assignments = sites$assignments, n_sites = sites$n, field = field, as_range = as_range
  ))
}

# Terms in the variables `held` and `exposure`: their observed values and their means over
# assignments, each sites x (terms within exposure columns).
summarize_terms <- function(sites, powers, held = list(), exposure = NULL) {
  assignments <- sites$assignments
  kinds <- vapply(c(held, if (!is.null(exposure)) list(exposure)), `[[`, "", "kind")
  linear <- !"dense" %in% kinds && all(powers >= 0) && all(colSums(powers) <= 1)
  if (linear && identical(assignments, sites$study$assignments)) {
    assignments <- remember(sites, "observed and mean", observed_and_mean(sites$study))
  }
  .Call(ffi_summarize_terms, core_args(
    assignments = assignments, n_sites = sites$n, held = held, exposure = exposure,
    powers = powers
  ))
}

# For each row of the assignments, the sum over sites of `weights` times the weight that the site's
# field gives to that row.
lot_weights <- function(field, weights, sites) {
  drawn <- sites$assignments
  if (field$kind == "kernel") {
    return(.Call(ffi_lots_weights, core_args(
      assignments = drawn, n_sites = sites$n, exposure = field, loadings = weights
    ))$sums)
  }
  own <- field$own[field$own > 0]
  row <- drawn$row[own]
  sums <- matrix(0, ncol(drawn$values), ncol(weights))
  weights <- weights[field$own > 0, , drop = FALSE]
  sums[sort(unique(row)), ] <- rowsum(weights * (drawn$amount[own] %||% 1), row)
  sums
}

summarize_field <- function(field, sites) {
  found <- summarize_terms(sites, matrix(1L), exposure = field)
  if (is.null(field[["level"]])) found else lapply(found, `+`, field$level)
}

# The `observed` and `expected` values of some fields of one column each, as units x fields.
unit_variables <- function(fields, sites) {
  unit_summaries(lapply(fields, summarize_field, sites), sites)
}

# The same from the fields' `summaries`, in this `column` of any that has several.
unit_summaries <- function(summaries, sites, column = 1) {
  pick <- function(x) x[sites$of_unit, min(column, ncol(x))]
  gather <- function(name) do.call(cbind, lapply(summaries, function(found) pick(found[[name]])))
  list(observed = gather("observed"), expected = gather("expected"))
}

# Levels -------------------------------------------------------------------------------------------

# A custom map may include any additive constant, its "level", as a logarithm does. The projections
# have an intercept, so in exact arithmetic that cannot matter. But a large level makes the square
# look collinear, swamps the variation in single precision, and changes what "the exposure is
# nonzero" means. So it is subtracted first.
#
# Such a field has `untreated(k)`: each site's value in column k when no one is treated, or NULL.

# The field with each column's origin moved to its `zero`, or as near as nearby_origins() allows.
# The core subtracts each site's `shift`, and summarize_field() adds back its `level`, so that the
# sites share one origin.
without_level <- function(field, zero = unexposed_value) {
  if (is.null(field[["untreated"]])) return(field)
  ranges <- lapply(field$layers, attr, "range")
  zeros <- vapply(seq_along(ranges), zero, 0, field = field)
  shift <- do.call(rbind, Map(nearby_origins, ranges, zeros))
  common <- unlist(Map(function(x, zero) nearby_origins(matrix(range(x)), zero), ranges, zeros))
  c(field, list(shift = shift, level = t(shift - common)))
}

# The same for a plan from term_plan(), whose `level` is sites x (terms within points). The
# intercept absorbs a variable's origin only if the variable enters linearly and alone, so any other
# stays as it is. See new_design_terms() for `terms`.
plan_without_levels <- function(plan, terms, n_points) {
  if (is.null(terms$powers)) return(plan)
  fields <- c(plan$held, list(plan$exposure))
  plain <- colSums(abs(terms$powers)) == 1 & colSums(terms$multiplier != 1) == 0
  free <- rowSums(terms$powers[, !plain, drop = FALSE] != 0) == 0
  fields[free] <- lapply(fields[free], without_level, zero = function(k, field) -Inf)
  levels <- lapply(fields, `[[`, "level")
  if (all(lengths(levels) == 0)) return(plan)
  n_sites <- nrow(Find(length, levels))
  by_term <- lapply(apply(terms$powers, 2, which.max), function(v) {
    matrix(levels[[v]] %||% 0, n_sites, n_points)
  })
  plan$held[] <- fields[-length(fields)]
  plan$exposure <- fields[[length(fields)]]
  plan$level <- matrix(do.call(rbind, by_term), n_sites)
  plan
}

# The value in column k that stands for no exposure, or -Inf if there is none. It is the one that
# most sites have when no one is treated. Failing that, or if treatment only lowers the exposure, it
# is a minimum that a tenth of them reach. A minimum of 0 saves calling the user's function again.
unexposed_value <- function(k, field) {
  ranges <- attr(field$layers[[k]], "range")
  lowest <- min(ranges)
  has_floor <- mean(ranges[1, ] == lowest) > 0.1
  if (has_floor && lowest == 0) return(0)
  untreated <- field$untreated(k) %||% NA_real_
  usual <- stats::median(untreated)
  shared <- isTRUE(mean(untreated == usual) > 0.5)
  if (shared && (!has_floor || usual < max(ranges))) usual else if (has_floor) lowest else -Inf
}

# For each column of `ranges`, the value nearest to `zero` that is within four widths of it. A range
# whose width is only rounding error takes the widest one's, so that it still looks constant.
nearby_origins <- function(ranges, zero) {
  width <- ranges[2, ] - ranges[1, ]
  varies <- width > short_rounding * pmax(abs(ranges[1, ]), abs(ranges[2, ]))
  width[!varies] <- if (any(varies)) max(width[varies]) else max(abs(ranges))
  pmin(pmax(zero, ranges[1, ] - 4 * width), ranges[2, ] + 4 * width)
}
