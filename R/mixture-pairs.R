# The mixture's passes over the pairs of units and sources, and its smoother. Their C is
# described in src/mixture.h and src/smoother.h.

# Where some units are, in an order that keeps neighbours together in memory.
#   sorted    the order of the units
#   sites     for the units in that order
#   location  [sites] codes of their coordinates, or of their source; NULL if they have neither
#   place     [sites] their location within their period, as a row of a grid of `n_places`
unit_places <- function(hypothesis, rows) {
  units <- hypothesis$units
  space <- hypothesis$study$space
  at <- located(space, places_of(units, rows))$at
  location <- if (is.matrix(at)) location_codes(at) else match(at, sort(unique(at)))
  period <- as_codes(units[["period"]][rows] %||% rep(1L, length(rows)))
  sorted <- order(period, location, units$own[rows] %||% location)
  sites <- hypothesis_sites(hypothesis, rows[sorted], cluster = rep(1L, nrow(units$data)))
  first <- sorted[first_of(sites$of_unit)]
  list(
    sorted = sorted, sites = sites, location = if (is.null(units[["node"]])) location[first],
    place = (location + max(location) * (period - 1L))[first],
    n_places = max(location) * max(period)
  )
}

# Codes for distinct coordinates that run along strips of the map.
location_codes <- function(at) {
  y <- sort(at[, 2])
  strip <- findInterval(at[, 2], y[seq(1, length(y), by = ceiling(8 * sqrt(length(y))))])
  sorted <- order(strip, at[, 1], at[, 2])
  moved <- diff(at[sorted, 1]) != 0 | diff(at[sorted, 2]) != 0
  replace(sorted, sorted, cumsum(c(TRUE, moved)))
}

# Exposures ----------------------------------------------------------------------------------------

# What every pass takes.
member_pairs <- function(map, sites, lines = member_lines(map, sites$study$space)) {
  space <- sites$study$space
  radius <- max(lines$edges)
  count_pairs(space, places_of(sites), radius, "Give `exposure_shapes()` a smaller `within`")
  tabulated_pairs(kernel_field(map, sites, radius, space = searched_space(sites)), lines, sites)
}

# The same for the pairs of any kernel's `field`, with these `lines` in place of its columns.
tabulated_pairs <- function(field, lines, sites) {
  field[c("upper", "lower", "shape", "rate", "alpha", "scale", "share")] <-
    list(max(lines$edges), -1, 1L, 0, 0, 1, 0L)
  field[c("members", "mixtures")] <- list(lines, numeric(length(lines$share)))
  list(assignments = sites$assignments, n_sites = sites$n, exposure = field)
}

pair_args <- function(pairs, ...) do.call(core_args, c(pairs, list(...)))

# Some values by row of the assignments, as what each source gives.
source_doses <- function(values, drawn) {
  as.matrix(values)[drawn$row, , drop = FALSE] * drawn$amount %||% 1
}

# The members' exposures, before they are divided by their means.
#   observed, expected  sites x members, under the columns of `treatments`, which is by source
#   totals              members x bands: the sum over sites of `mass` times the exposure to `dose`
#   weights, distances  see Exposing in src/mixture.h, if the pairs are `binned`
member_exposures <- function(pairs, mass, dose = NULL, treatments = numeric(), binned = FALSE) {
  drawn <- pairs$assignments
  dose <- dose %||% drawn$amount %||% rep(1, length(drawn$row))
  .Call(ffi_mixture_expose, pair_args(pairs,
    treatments = treatments, dose = as.double(dose), mass = mass, binned = binned
  ))
}

# For each column of `residuals`, by site: the derivative of its sum with each member's exposure, in
# the treatment of each row of the assignments that moves. A list of rows x members.
member_scores <- function(pairs, design, residuals) {
  row <- pairs$assignments$row
  .Call(ffi_mixture_score, pair_args(pairs,
    target = row * (design$variance[row] > 0), n_targets = length(design$mean),
    residuals = residuals
  ))
}

# Arrivals -----------------------------------------------------------------------------------------

# From how far away each member's exposure comes, when everyone is treated.
#   radii   the bands' outer edges
#   shares  members x bands
#   ends    members x 2 bands: each one's weight at the ends of each band
#   bins    a list by band of each bin's `distance`, and the pairs' weight on the `inner` and the
#           `outer` end up to there
new_arrivals <- function(found, lines, radii, kept = TRUE) {
  bands <- seq_along(radii)
  totals <- found$totals[kept, bands, drop = FALSE]
  bins <- lapply(bands, function(band) {
    used <- which(found$weights[, band] != 0)
    along <- (used - 0.5) / nrow(found$weights)
    weights <- found$weights[used, band]
    list(
      distance = found$distances[used, band], inner = cumsum(weights * (1 - along)),
      outer = cumsum(weights * along)
    )
  })
  list(
    radii = radii, shares = totals / rowSums(totals), bins = bins,
    ends = lines$ends[kept, seq_len(2 * length(radii)), drop = FALSE]
  )
}

# The share of a `mixture` of the members that has arrived by each bin of one band. The band's own
# share is exact, and is spread over its bins as the pairs are.
arrived_in <- function(arrivals, mixture, band) {
  bins <- arrivals$bins[[band]]
  ends <- arrivals$ends[, 2 * band - 1:0, drop = FALSE]
  whole <- ends %*% c(utils::tail(bins$inner, 1), utils::tail(bins$outer, 1))
  weights <- crossprod(ends, ifelse(whole == 0, 0, mixture * arrivals$shares[, band] / whole))
  before <- sum(mixture * arrivals$shares[, seq_len(band - 1), drop = FALSE])
  before + weights[1] * bins$inner + weights[2] * bins$outer
}

# The corners of the staircase of the share that has `arrived` by each `distance`.
arrival_curve <- function(arrivals, mixture, most = 400) {
  bands <- seq_along(arrivals$radii)
  distance <- c(0, unlist(lapply(arrivals$bins, `[[`, "distance")), max(arrivals$radii))
  arrived <- c(
    0, unlist(lapply(bands, arrived_in, arrivals = arrivals, mixture = mixture)), sum(mixture)
  )
  kept <- evenly_spaced(length(distance), most)
  list(
    distance = rep(distance[kept], each = 2)[-1],
    arrived = utils::head(rep(arrived[kept], each = 2), -1)
  )
}

reach_quantiles <- c(reach50 = 0.5, reach90 = 0.9)

# The distances within which half and 90% of each mixture arrive. `mixtures` is members x points,
# and each column sums to 1.
mixture_reaches <- function(arrivals, mixtures) {
  by_band <- crossprod(mixtures, arrivals$shares)
  t(vapply(seq_len(ncol(mixtures)), FUN.VALUE = reach_quantiles, function(k) {
    vapply(reach_quantiles - long_rounding, FUN.VALUE = 0, function(share) {
      band <- which(cumsum(by_band[k, ]) >= share)[1]
      if (is.na(band)) return(max(arrivals$radii))
      distance <- arrivals$bins[[band]]$distance
      distance[min(which(arrived_in(arrivals, mixtures[, k], band) >= share), length(distance))]
    })
  }))
}

#' @export
measured_theta.spill_map_shapes <- function(map, theta, sites, weights) {
  mass <- site_mass(sites, weights)
  drawn <- sites$assignments
  everyone <- under_assignments(sites, single_assignment(rep(1, length(drawn$row)), drawn$amount))
  theta[, 4] <- 1
  means <- crossprod(mass, summarize_field(exposure_field(map, theta, everyone), everyone)$observed)
  # A member that reaches no one has no mean to divide by.
  theta[, 4] <- ifelse(abs(means) > tiny, means / sum(mass), 1)
  for (k in which(theta[, 1] > 0 & theta[, 6] == 0)) {
    more <- with_more_members(map, theta[k, , drop = FALSE])
    lines <- member_lines(more, sites$study$space)
    found <- member_exposures(member_pairs(more, sites, lines), mass, binned = TRUE)
    own <- match_members(theta[k, , drop = FALSE], more$details$members)
    theta[k, 5:6] <- mixture_reaches(new_arrivals(found, lines, more$details$radii, own), diag(1))
  }
  theta
}

# The smoother -------------------------------------------------------------------------------------

smoother_levels <- c(4L, 16L, 64L)

# The arguments with which some points search among themselves. They have `coordinates` in this
# space, or else sit at these `sources`.
points_among <- function(space, coordinates, sources) {
  if (!has_coordinates(space)) {
    label <- replace(integer(count_sources(space)), sources, seq_along(sources))
    return(list(space = space, places = new_places(sources), label = label, skips_own = TRUE))
  }
  space$coordinates <- coordinates
  list(space = space, places = new_places(coordinates = coordinates), skips_own = TRUE)
}

# The smoother between the distinct locations of unit_places(); NULL if their distances from each
# other are not known.
place_smoother <- function(places) {
  if (is.null(places$location) || max(places$location) < 2 * smoother_levels[1]) return(NULL)
  space <- places$sites$study$space
  first <- places_of(places$sites, first_of(places$location))
  among <- points_among(space, located(space, first)$at, first$own)
  .Call(ffi_smoother, do.call(nearest_args, c(among, list(
    most = max(smoother_levels), levels = smoother_levels
  ))))
}

# The sum of `rho` times the smoothers, times the columns of `x`, which are by unit and carry the
# square roots of the weights. The units of one place count as one.
times_smoother <- function(layout, rho, x) {
  x <- as.matrix(x)
  place <- layout$place_of_unit
  if (!is.null(place)) x <- site_sums(x * layout$lead, place, layout$n_places)
  x <- .Call(ffi_smooth, core_args(
    smoother = layout$smoother, rho = as.double(rho), x = x, n_columns = ncol(x)
  ))$values
  if (is.null(place)) x else x[place, , drop = FALSE] * layout$lead
}

# How each member's exposure, times the working precision and summed over a lot's own units, moves
# with that lot's treatment: its `loadings`, lots x members; and the lot's `own_weight`.
member_loadings <- function(layout, rho) {
  sites <- layout$sites
  design <- layout$design
  drawn <- sites$assignments
  mass <- site_mass(sites, layout$root^2)
  first <- match(seq_len(sites$n), sites$of_unit)
  moves <- as.vector(sum_by(design$variance, design$lot)) > 0
  .Call(ffi_mixture_load, pair_args(layout$pairs,
    target = source_lots(drawn) * moves[source_lots(drawn)], n_targets = length(moves),
    smoother = if (any(rho > 0)) layout$smoother, rho = as.double(rho), place = layout$place,
    place_start = run_starts(layout$place, layout$n_places), mass = mass,
    lead = mass / sqrt(pmax(site_sums(mass, layout$place, layout$n_places)[layout$place], tiny)),
    own = or_zero(layout$own$lot[first]), amount = or_zero(layout$own$amount[first]),
    group = design$group, correlation = design$correlation
  ))
}

# For each of some `lots`, the positions among them of its nearest others, as a column with 0 for
# none.
nearest_lots <- function(layout, lots, most) {
  sites <- layout$sites
  space <- sites$study$space
  lot <- match(layout$own$lot[first_of(sites$of_unit)], lots)
  used <- which(!is.na(lot))
  at <- located(space, places_of(sites, used))$at
  centres <- if (is.matrix(at)) sum_by(at, lot[used]) / tabulate(lot)
  sources <- if (!is.matrix(at)) as.vector(tapply(at, lot[used], min))
  do.call(find_nearest, c(points_among(space, centres, sources), most = most))$nearest
}
