#' Moment conditions
#'
#' Under a correctly specified exposure mapping, the outcome is uncorrelated with any other function
#' of the assignment, given own treatment and the exposure (Park 2026).
#'
#' Let \eqn{\psi_i} be such a *design function*, \eqn{e_i} the outcome's residual on the controls,
#' \eqn{W_i} own treatment and \eqn{g_i(\theta)} the exposure. The moment is
#' \deqn{m(\theta) = \sum_i e_i \{\psi_i - E[\psi_i \mid W_i, g_i(\theta)]\},}{m(theta) = sum_i e_i
#' (psi_i - E[psi_i | W_i, g_i(theta)]),}
#' where the expectation is over the design: see [projections].
#'
#' @section Which to choose:
#' * `moments_bands()`, the default, uses the exposure within each band of distance. One pass gives
#'   every test. Set `breaks` to cover the grid and a little more.
#' * `moments_scan()` tests each grid value against the exposure 1, 2, 4, ... steps to either side,
#'   by the largest studentized moment. Its confidence sets are shorter, above all under a strong
#'   signal. The J test, the test of no spillovers and the profile interval still come from bands.
#'   It needs one parameter and [cov_placebo()].
#' * `moments_sieve()` uses nested sets, or *dictionaries*, of ever finer bands times transforms of
#'   the outcome. A mapping without distance gives its values along its grid in place of bands, and
#'   several exposures take turns. [spill_sieve()] shows the gain in efficiency.
#' * `moments_custom()` tests against a particular alternative, such as treatment in the wider
#'   market.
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
#' * Group: the exposure itself, which tests for spillovers but leaves no specification test.
#'
#' @param breaks The edges of the bands.
#' @param outcome A list of functions, each of which transforms the outcome. Every transform is
#'   paired with every design function. `NULL` uses the outcome itself.
#' @param fun A function of `w`, a matrix with a row for each source (a row of the study's data) and
#'   a column for each assignment. It returns a units x assignments matrix, or a list of them.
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
#' @seealso [covariances].
#' @name moments
NULL

# Bands, and the user's own ------------------------------------------------------------------------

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
  label <- if (length(maps) > 1) "each exposure's bands or values" else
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

# The scan -----------------------------------------------------------------------------------------

#' @rdname moments
#' @export
moments_scan <- function(breaks = NULL) {
  new_choice("moments", "scan", "a scan of nearby grid values", bands = moments_bands(breaks))
}

#' @export
bind_moments.spill_moments_scan <- function(moments, hypothesis) {
  if (!is_line(hypothesis$parameter) || is_joint(hypothesis)) {
    abort("argument", "`moments_scan()` needs one exposure, with one parameter and a grid.")
  }
  offsets <- doubling_offsets(nrow(hypothesis$parameter$values))
  partners <- new_design_functions("partners", ".exposure", length(offsets), offsets = offsets)
  new_dictionary(moments$label, list(partners), variety = "scan")
}

doubling_offsets <- function(n_values) {
  steps <- 2^(0:floor(log2(max(n_values - 1, 1))))
  c(-rev(steps), steps)
}

# The grid values that lie `offsets` steps from `value`, NA past the ends. A value off the grid
# counts its steps from the grid values on either side of it.
values_at_offsets <- function(value, grid, offsets) {
  at <- offsets + ifelse(offsets < 0, sum(grid < value) + 1, sum(grid <= value))
  grid[ifelse(at < 1, NA, at)]
}

# moment_plan() when the design functions are the exposure at other values of the parameter.
# `partners` has a column of those values for each point.
partner_plan <- function(theta, partners, parameter) {
  needed <- sort(unique(c(theta[, 1], partners)))
  list(
    psi = list(kind = "partners", partners = match(partners, needed, nomatch = 0L)),
    theta = as_theta(needed, parameter), column = match(theta[, 1], needed)
  )
}

#' @export
moment_plan.spill_dictionary_scan <- function(dictionary, hypothesis, theta, sites) {
  offsets <- dictionary$functions[[1]]$offsets
  grid <- hypothesis$parameter$values[, 1]
  partners <- vapply(theta[, 1], values_at_offsets, offsets, grid, offsets)
  partner_plan(theta, partners, hypothesis$parameter)
}

# The sieve ----------------------------------------------------------------------------------------

#' @rdname moments
#' @export
moments_sieve <- function(size) {
  size <- sort(unique(check_numbers(size, "size", low = 2, whole = TRUE)))
  check_moment_count(max(size))
  if (length(size) == 1) size <- unique(c(2^seq_len(floor(log2(size))), size))
  new_choice("moments", "sieve", "a sieve of bands and transforms", sizes = size)
}

# Bands as fractions of the reach: the whole, its lower half, the lower half of each half, and so
# on. The first 2^k of them split the reach into 2^k equal parts.
nested_bands <- function(n) {
  later <- seq_len(n - 1)
  parts <- 2^floor(log2(later))
  lower <- (later - parts) / parts
  list(lower = c(0, lower), upper = c(1, lower + 0.5 / parts))
}

# The order in which pairs of a band and a transform join the dictionary. Up to 8 bands come first;
# transforms and bands then double in turn.
dictionary_order <- function(size, most_bands) {
  pairs <- expand.grid(band = seq_len(min(most_bands, 64)), transform = 1:4)
  stage <- pmax(
    2 * pmax(ceiling(log2(pairs$band)) - 3, 0), 2 * ceiling(log2(pairs$transform)) - 1
  )
  utils::head(pairs[order(stage, pairs$transform, pairs$band), ], size)
}

# After the outcome itself, cosines of its ranks, which are bounded and free of its units.
sieve_transform <- function(k) {
  if (k == 1) return(identity)
  self_contained(function(y) cospi(k * (rank(y) - 0.5) / length(y)))
}

#' @export
bind_moments.spill_moments_sieve <- function(moments, hypothesis) {
  maps <- maps_of(hypothesis, "searched")
  offered <- Map(sieve_functions, maps, names(maps), list(hypothesis))
  counts <- vapply(offered, `[[`, 0, "most")
  pairs <- dictionary_order(max(moments$sizes), sum(counts))
  if (nrow(pairs) < max(moments$sizes)) {
    refuse_argument(
      "size", "at most ", nrow(pairs), " here: four transforms for each hop or grid value"
    )
  }
  # The exposures take turns to add a design function.
  turns <- rep(seq_along(maps), counts)[order(sequence(counts))][seq_len(max(pairs$band))]
  used <- offered[unique(turns)]
  functions <- unname(Map(function(own, n) own$first(n), used, tabulate(turns)))
  new_dictionary(moments$label, functions, lapply(seq_len(max(pairs$transform)), sieve_transform),
    psi_of = order(order(turns))[pairs$band], weight_of = pairs$transform,
    reach = max(vapply(used, `[[`, 0, "reach")), sizes = moments$sizes
  )
}

# What one map offers a sieve: its `first(n)` design functions, up to `most`, and their `reach`.
# They are bands or, if the map has no distance, its own values, ever closer along its grid.
sieve_functions <- function(map, name, hypothesis) {
  study <- hypothesis$study
  breaks <- default_breaks(map, places_of(hypothesis$units), study)
  if (is.null(breaks)) {
    grid <- map$parameter$values
    rows <- unique(unlist(lapply(1 + 2^(0:6), evenly_spaced, n = nrow(grid))))
    return(list(most = length(rows), reach = 0, first = function(n) {
      new_design_functions("values", name, n, theta = grid[rows[seq_len(n)], , drop = FALSE])
    }))
  }
  reach <- max(breaks)
  whole <- identical(study$space$kind, "network") || map$parameter$whole
  list(most = if (whole) floor(reach) else 64, reach = reach, first = function(n) {
    bands <- if (whole) list(lower = seq_len(n) - 1, upper = seq_len(n) + 0) else
      lapply(nested_bands(n), `*`, reach)
    new_design_functions("nested", name, n, lower = bands$lower, upper = bands$upper)
  })
}

#' @export
psi_field.spill_functions_nested <- function(functions, map, sites) {
  kernel_field(map, sites, upper = functions$upper, lower = functions$lower)
}

# With too many moments for the clusters or the draws, the variance is understated.
guard_sieve <- function(dictionary, sites) {
  if (is.null(dictionary$sizes)) return()
  size <- n_moments(dictionary)
  clusters <- max(sites$cluster)
  draws <- sites$assignments$count - 1
  if (size >= clusters) {
    abort(
      "draws", "A dictionary of ", size, " moments outgrows the ", counted(clusters, "cluster"),
      ". Use a `size` of at most ", max(2, floor(min(clusters / 3, draws / 10))), "."
    )
  }
  if (3 * size > clusters || 10 * size > draws) {
    warn(
      "sieve", "A dictionary of ", size, " moments is large for ", counted(clusters, "cluster"),
      " and ", counted(draws, "draw"), ", so its variance will look better than it is. ",
      "Keep `size` under a third of the clusters and a tenth of the draws."
    )
  }
}

# Dictionaries -------------------------------------------------------------------------------------

# A dictionary is the user's moments, bound to a hypothesis.
# Moment j pairs design function psi_of[j] with transform weight_of[j] of the outcome.
#   label              for the summary
#   functions          a list from new_design_functions(), whose columns are numbered in turn
#   transforms         a list of functions of the outcome; NULL for the outcome itself
#   psi_of, weight_of  [moments]; by default, every pair
#   reach, keys        as in new_map()
#   sizes              those of the nested dictionaries in a sieve, or NULL
new_dictionary <- function(label, functions, transforms = NULL, psi_of = NULL, weight_of = NULL,
                           reach = 0, keys = list(), sizes = NULL, variety = NULL) {
  n_psi <- sum(vapply(functions, `[[`, 0, "count"))
  n_transforms <- max(1, length(transforms))
  check_moment_count(if (is.null(psi_of)) n_psi * n_transforms else length(psi_of))
  psi_of <- psi_of %||% rep(seq_len(n_psi), n_transforms)
  weight_of <- weight_of %||% rep(seq_len(n_transforms), each = n_psi)
  fields <- list(
    label = label, functions = functions, transforms = transforms, psi_of = psi_of,
    weight_of = weight_of, reach = reach, keys = keys, sizes = sizes
  )
  new_structure("dictionary", fields, variety = variety, c(
    functions = all_inherit(functions, "spill_functions"), psi_of = all(psi_of <= n_psi),
    weight_of = length(weight_of) == length(psi_of) && all(weight_of <= n_transforms)
  ))
}

# `count` design functions that make one field. They are built on the map of the hypothesis's
# `variable`, by name, and `...` holds what their `kind` needs.
new_design_functions <- function(kind, variable, count, ...) {
  fields <- list(variable = variable, count = count, ...)
  new_structure("functions", fields, c(count = count >= 1), kind)
}

# Returns the dictionary.
bind_moments <- function(moments, hypothesis) UseMethod("bind_moments")

psi_field <- function(functions, map, sites) UseMethod("psi_field")

# What the C core needs to test the rows of `theta`: `psi`, and the `theta` at which to build the
# exposure, with the `column` of each point among them.
moment_plan <- function(dictionary, hypothesis, theta, sites) UseMethod("moment_plan")

#' @export
moment_plan.spill_dictionary <- function(dictionary, hypothesis, theta, sites) {
  fields <- remember(sites, dictionary$functions, lapply(dictionary$functions, function(functions) {
    psi_field(functions, hypothesis$variables[[functions$variable]]$map, sites)
  }))
  list(
    psi = list(kind = "fields", fields = fields), theta = theta,
    column = seq_len(nrow(theta) %||% 1)
  )
}

n_moments <- function(dictionary) length(dictionary$psi_of)

check_moment_count <- function(count) {
  if (count > most_moments) {
    abort(
      "limit", "This job has ", big(count), " moments, and the limit is ", most_moments,
      ". Use fewer bands or transforms."
    )
  }
}

transform_outcome <- function(dictionary, y) {
  if (is.null(dictionary$transforms)) return(matrix(y))
  vapply(dictionary$transforms, FUN.VALUE = y, USE.NAMES = FALSE, function(transform) {
    values <- with_context(transform(y), "user", "A transform in `outcome` failed")
    valid <- holds_numbers(values) && length(values) == length(y)
    if (!valid || !isTRUE(all(abs(values) < largest_magnitude^2))) {
      abort("user", "Each transform in `outcome` must return a finite number for every unit.")
    }
    as.double(values)
  })
}
