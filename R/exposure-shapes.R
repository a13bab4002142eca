#' Any spillover that fades with distance
#'
#' An exposure mapping for [spill_reach()] that assumes only that the spillover has one sign, does
#' not grow with distance, and ends by `within`. Any such spillover is a mixture of rings and
#' decays, so the analysis is one regression on about 60 exposures, whose slopes share a sign.
#'
#' Each *member* of the mixture has a `shape`, a `scale` and a `range`. With \eqn{x} the distance
#' divided by the range, the weight of a source (a row that is assigned treatment) is
#'
#' | `shape` | weight |
#' |---|---|
#' | `"ring"` | 1 up to \eqn{x = \sqrt{2}}{x = sqrt(2)} |
#' | `"gaussian"` | \eqn{2^{-x^2}}{2^(-x^2)} |
#' | `"exponential"` | \eqn{e^{-1.678 x}}{exp(-1.678 x)} |
#' | `"power"` | \eqn{(1 + x)^{-4}}{(1 + x)^-4} |
#'
#' and 0 beyond `within`. With sources spread evenly on a plane, each shape puts half of its weight
#' within its range. The rings' radii run from where a tenth of the units have a neighbour to
#' `within`, in steps of about 20%, and the decays take those steps in turn. On a network, distance
#' is in hops.
#'
#' Each member is divided by its weighted mean when every source is treated. The slope of
#' `.exposure` in [spill_effect()] is then the mean spillover of treating everyone.
#'
#' The upper limit of that slope is long. Only the widest ring can rule out a faint, wide spillover,
#' and few independent patches of that size fit on a map. To shorten it, give a smaller `within`, or
#' assume one shape.
#'
#' @section What a fit reports:
#' * `coef()` and `confint()`: `reach50` and `reach90`, the distances within which half and 90% of
#'   the spillover arrive, over the fit's own pairs of units and sources.
#' * `plot()`: the cumulative share of the spillover, by distance.
#' * `spill_test()`: a test of the assumption, against free slopes on a few bands of distance. One
#'   band lies beyond `within`. `summary()` shows the bands.
#'
#' These assume that one member is right by itself, which is a much stronger assumption:
#' * `as.data.frame()` and [confidence_set()]: a row for each member, with its test.
#' * `tidy(x, table = "shapes")`: a row for each shape and scale, with its `p.value` and the result
#'   of assuming it. `x` may be a fit, an effect or a policy.
#' * `spill_test(fit, at = list(shape = "gaussian", scale = "share", range = 5))`.
#'
#' @param within The distance beyond which spillovers are assumed to be 0. A value above the largest
#'   distance in the data, such as `Inf`, is cut to that. On a network the default is three hops.
#'   Otherwise it is where the median unit's ring holds a third of the sources or, in a large study,
#'   200 sources or 20 clusters. It stops sooner at a third of the unit's own site, if empty space
#'   sets that apart, and at half of its own block, if that has 30 units of randomization or more.
#' @param shapes,scale The shapes and the scales of the members that may be mixed.
#' @param exclude A column of groups, whose sources do not expose a unit in the same group. `NULL`
#'   leaves out the unit's own cluster if clusters were assigned whole, and `FALSE` keeps it.
#' @inheritParams exposure_maps
#' @return An exposure mapping for [spill_reach()].
#' @seealso [exposure_maps] for one shape at a time, and `vignette("method")` for the tests.
#' @examples
#' study <- spill_study(spill_example("fading"), ~treated, design_complete(),
#'   space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_shapes())
#' fit
#' plot(fit)
#' spill_effect(fit)
#' @export
exposure_shapes <- function(within = NULL, shapes = c("ring", "gaussian", "exponential", "power"),
                            scale = c("share", "sum"), size = NULL, exclude = NULL, arm = NULL,
                            lag = 0) {
  keeps_cluster <- isFALSE(forced(exclude, "exclude"))
  new_exposure("shapes", "map of unknown shape", size, "share", if (!keeps_cluster) exclude, arm,
    lag,
    within = if (!is.null(forced(within, "within"))) {
      check_number(within, "within", 0, open = TRUE, infinite = TRUE)
    },
    shapes = check_choices(shapes, "shapes", shape_names),
    scales = check_choices(scale, "scale", scale_names), keeps_cluster = keeps_cluster
  )
}

shape_names <- c("ring", "gaussian", "exponential", "power")

scale_names <- c("share", "sum")

check_choices <- function(x, arg, choices) {
  if (!is.character(forced(x, arg)) || length(x) == 0 || !all(x %in% choices)) {
    refuse_argument(arg, "one or more of ", first_few(quoted(choices)))
  }
  intersect(choices, x)
}

#' @export
bind_exposure.spill_exposure_shapes <- function(exposure, units, study) {
  space <- need_space(study, "`exposure_shapes()`")
  map <- summing_map(exposure, units, study, no_parameter(),
    details = exposure[c("shapes", "scales")]
  )
  if (is.null(exposure$exclude) && !exposure$keeps_cluster) {
    map <- without_own_cluster(map, units, study)
  }
  if (identical(exposure$scales, "sum")) map$scale <- "sum"
  in_hops <- space$kind == "network"
  within <- in_space_units(exposure$within, space, "within")
  around <- if (in_hops) list(within = 3) else surroundings(units, study, map$exclude, within)
  within <- within %||% around$within
  places <- places_of(units)
  # check_rings() only warns of a mapping with one value.
  searched <- replace(map, "parameter", list(grid_parameter(matrix(1:2, dimnames = list(NULL, 1)))))
  check_rings(searched, places, space, "within", c(min(around$nearest %||% 0, within), within))
  map$reach <- largest_distance(space, places, if (in_hops) floor(within) else within)
  map$parameter[c("unit", "in_hops")] <- list(space$unit, in_hops)
  steps <- min(most_steps, max(8, most_exposures %/% (4 * nrow(units$data)) - 2))
  radii <- ring_radii(around$nearest %||% 1, map$reach, steps, in_hops)
  # People who share their coordinates get a ring of their own.
  if (isTRUE(around$shared)) radii <- c(radii[1] / 2, radii)
  with_members(map, member_grid(exposure$shapes, exposure$scales, radii), radii)
}

# Members ------------------------------------------------------------------------------------------

# A row of `theta` is one member, or a mixture of the map's members.
#   shape, scale, range  the member's, with the first two as positions among their names; or 0
#   mean                 the exposure when everyone is treated, which it is divided by
#   reach50, reach90     these and `mean` depend on the sample: see measured_theta()
#   then, for a mixture, what each of the map's members is multiplied by
theta_columns <- c("shape", "scale", "range", "mean", "reach50", "reach90")

mixture_weights <- function(theta) theta[, -seq_along(theta_columns), drop = FALSE]

# `members` and `weights` have a row for each point. Either may be 0.
shapes_theta <- function(map, members = 0, weights = 0) {
  n <- max(NROW(members), NROW(weights))
  count <- nrow(map$details$members)
  theta <- cbind(matrix(members, n, 3), 1, 0, 0, matrix(weights, n, count))
  `colnames<-`(theta, c(theta_columns, paste0("weight", seq_len(count))))
}

shapes_parameter <- function(map, values) {
  new_parameter(c("shapes", if (nrow(values) == 1) "fixed", "grid"), values,
    n_free = 0L, unit = map$parameter$unit, reported = c("reach50", "reach90"),
    in_hops = map$parameter$in_hops, members = map$details$members, sampled = TRUE
  )
}

# The map with these `members`, whose decays are straight between the `radii`.
with_members <- function(map, members, radii) {
  map$details[c("members", "radii")] <- list(members, radii)
  replace(map, "parameter", list(shapes_parameter(map, shapes_theta(map, members))))
}

radius_step <- 1.2

# Beyond this many steps they lengthen, and sooner if the units' exposures would be too many.
most_steps <- 23
most_exposures <- 4e7

ring_radii <- function(nearest, within, most, in_hops, step = radius_step) {
  if (in_hops && within <= most) return(seq_len(within))
  ratio <- min(nearest / within, 1)
  steps <- min(ceiling(-log(ratio) / log(step) - tie_tolerance), most)
  radii <- within * ratio^(seq(steps, 0) / max(steps, 1))
  if (in_hops) unique(round(radii)) else radii
}

# A ring at each radius, and each decay at every `stride`-th.
member_grid <- function(shapes, scales, radii, stride = NULL) {
  decays <- setdiff(shapes, "ring")
  stride <- stride %||% min(length(decays), ceiling(length(radii) / 5))
  grid <- expand.grid(
    scale = match(scales, scale_names), shape = match(shapes, shape_names), step = seq_along(radii)
  )
  turn <- match(shape_names[grid$shape], decays)
  grid <- grid[is.na(turn) | (length(radii) - grid$step - turn + 1) %% max(stride, 1) == 0, ]
  cbind(shape = grid$shape, scale = grid$scale, range = radii[grid$step] / sqrt(2))
}

# The rows of `members` that the rows of `theta` are, or NA.
match_members <- function(theta, members) {
  key <- function(x) paste(x[, 1], x[, 2], signif(x[, 3], 12))
  match(key(theta), key(members))
}

# Members as users see them.
member_table <- function(theta) {
  data.frame(
    shape = shape_names[theta[, 1]], scale = scale_names[theta[, 2]], range = theta[, 3],
    reach50 = theta[, 5], reach90 = theta[, 6], row.names = NULL
  )
}

#' @export
read_theta.spill_parameter_shapes <- function(at, parameter, space) {
  if (!is.list(at) || !all(c("shape", "scale", "range") %in% names(at))) {
    refuse_argument(
      "at", "one member, such as `list(shape = \"gaussian\", scale = \"share\", range = 5)`"
    )
  }
  code <- function(name, names) {
    if (length(at[[name]]) != 1) refuse_argument("at", "one member, with one ", ticked(name))
    match(check_choice(as.vector(at[[name]]), name, names), names)
  }
  range <- in_space_units(check_number(at[["range"]], "range", 0, open = TRUE), space, "range")
  theta <- 0 * parameter$values[1, , drop = FALSE]
  replace(theta, 1:4, c(code("shape", shape_names), code("scale", scale_names), range, 1))
}

member_edges <- function(map, members) {
  ifelse(members[, 1] == match("ring", shape_names), pmin(sqrt(2) * members[, 3], map$reach),
    map$reach
  )
}

# The map with these members too, and a radius for any new ring.
with_more_members <- function(map, members) {
  members <- members[is.na(match_members(members, map$details$members)), 1:3, drop = FALSE]
  radii <- sort(c(map$details$radii, member_edges(map, members)))
  distinct <- c(diff(radii) > short_rounding * radii[-1], TRUE)
  with_members(map, rbind(map$details$members, members), radii[distinct])
}

# The members' fields ------------------------------------------------------------------------------

# Each shape as a kernel of the C core: its rate is `rate` over the range to the `power`.
shape_kernels <- data.frame(
  kernel = c("flat", "gaussian", "exponential", "power"), rate = c(0, log(2), 1.678, 4),
  power = c(0, 2, 1, 0)
)

# Smaller weights would only slow the arithmetic.
least_weight <- 1e-100

# Some kernels' weights at the inner and outer end of each band, as kernels x 2 bands. The arguments
# are those of a kernel's field, and the bands' outer `edges`.
line_ends <- function(shape, rate, alpha, upper, edges) {
  d <- rep(as.vector(rbind(c(0, utils::head(edges, -1)), edges)), each = length(shape))
  shape <- rep_len(kernel_shapes[shape], length(d))
  ends <- ifelse(
    shape == "power", (1 + alpha * d)^-rate, exp(-rate * d^(1 + (shape == "gaussian")))
  )
  outer(upper * (1 + short_rounding), rep(edges, each = 2), `>=`) * replace(
    ends, ends < least_weight, 0
  )
}

# The `shape`, `rate` and `alpha` of each row of `theta`, as kernel_field() takes them.
member_kernels_of <- function(theta) {
  kernel <- shape_kernels[pmax(theta[, 1], 1), ]
  range <- replace(theta[, 3], theta[, 1] == 0, 1)
  list(
    shape = replace(kernel$kernel, theta[, 1] == 0, "mixture"),
    rate = kernel$rate / range^kernel$power, alpha = (kernel$kernel == "power") / range
  )
}

# The map's members, as src/members.h tabulates them.
member_lines <- function(map, space) {
  members <- map$details$members
  kernels <- member_kernels_of(members)
  edges <- with_slack(map$details$radii, space)
  upper <- with_slack(member_edges(map, members), space)
  list(
    edges = edges, share = as.integer(scale_names[members[, "scale"]] == "share"),
    ends = line_ends(match(kernels$shape, kernel_shapes), kernels$rate, kernels$alpha, upper, edges)
  )
}

# A mixture needs its pairs in no order. Finding them afresh is then as quick as reading them from a
# table, and takes no memory. NULL leaves a network with outsiders to site_space(), which counts
# them.
searched_space <- function(sites) {
  space <- sites$study$space
  if (is.null(space$n_outside)) located(space, places_of(sites))
}

#' @export
exposure_field.spill_map_shapes <- function(map, theta, sites) {
  mixed <- theta[, 1] == 0
  kernels <- member_kernels_of(theta)
  field <- kernel_field(map, sites,
    upper = member_edges(map, theta), shape = kernels$shape, rate = kernels$rate,
    alpha = kernels$alpha, share = theta[, 2] == match("share", scale_names), scale = theta[, 4],
    space = if (all(mixed)) searched_space(sites)
  )
  if (!any(mixed)) return(field)
  c(field, list(
    members = member_lines(map, sites$study$space), mixtures = t(mixture_weights(theta))
  ))
}

# The ring that holds most of the mixture has far fewer pairs. Narrower ones follow it, since a wide
# ring dilutes what happens nearby, and without spillovers the mixture's reach is noise.
#' @export
rough_theta.spill_parameter_shapes <- function(parameter, theta) {
  least <- parameter$members[1, ]
  range <- unique(pmax(theta[[1, "reach90"]] / sqrt(2) / c(1, 2, 4), least[["range"]]))
  rings <- 0 * theta[rep(1, length(range)), , drop = FALSE]
  rings[, 1:4] <- cbind(match("ring", shape_names), least[["scale"]], range, 1)
  rings
}

#' @export
map_reach.spill_map_shapes <- function(map, theta) theta[[1, "reach90"]]

# The mixture is estimated again, out to the new `within`.
#' @export
stretched_map.spill_map_shapes <- function(map, theta, factor) {
  radii <- map$details$radii * factor
  if (map$parameter$in_hops) radii <- seq_len(min(ceiling(max(radii)), most_steps))
  map$reach <- max(radii)
  with_members(map, member_grid(map$details$shapes, map$details$scales, radii), radii)
}

#' @export
default_breaks.spill_map_shapes <- function(map, places, study) {
  if (!map$parameter$in_hops) return(seq(0, 8) * map$reach / 7)
  c(evenly_spaced(map$reach + 1, 8) - 1, map$reach + 1)
}
