# How far the spillover of a result of spillover() travels.

# From how far away the marginal spillover comes. NULL for a mapping without distance.
#   distance  the radii at which it is known
#   arrived   a matrix x radii. For a mixture its rows are the members, and it holds the part of the
#             contrast that has come by each radius. Otherwise they are some of the effect's
#             `points`, and it holds the share of the spillover; their `reaches` are then points x 2
spillover_arrivals <- function(fit, effect, rules, spillover) {
  hypothesis <- fit$hypothesis
  map <- searched_map(hypothesis)
  if (is_joint(hypothesis) || is.null(map_reach(map, fit$theta))) return(NULL)
  sites <- hypothesis_sites(hypothesis, fit$frame$rows)
  mass <- site_mass(sites, prop.table(fit$frame$weights))
  dose <- as.vector(source_doses(as.vector(rules$policy$values), rules$policy))
  reduction <- fit_reduction(fit)
  if (is.null(reduction)) return(kernel_arrivals(map, effect$points, sites, mass, dose))
  arrivals <- reduction$arrivals
  if (any(spillover$changes != 1)) {
    totals <- member_exposures(member_pairs(map, sites), mass, dose)$totals
    arrivals$shares <- totals[reduction$members, seq_along(arrivals$radii), drop = FALSE] /
      reduction$mean
  }
  list(distance = arrivals$radii, arrived = arrived_by(arrivals))
}

# Each pass takes this many points, since a ring brings a radius of its own.
points_per_pass <- 30

# The same for a named mapping, whose plausible points are tabulated as members are.
kernel_arrivals <- function(map, points, sites, mass, dose) {
  plausible <- c(points$excess %||% 0) < stats::qchisq(0.999, 1) |
    is_accepted(points$p_value %||% 1, 0.999)
  kept <- union(1, which(plausible))
  field <- exposure_field(map, points$theta[kept, , drop = FALSE], sites)
  space <- map$details[["network"]] %||% sites$study$space
  places <- if (is.null(map$details[["network"]])) places_of(sites) else new_places(sites$source)
  end <- largest_distance(space, places, max(field$upper))
  if (end == 0) return(NULL)
  radii <- signif(ring_radii(end / 40, end, most_steps, space$kind == "network"), 9)
  found <- lapply(batches(length(kept), 1, points_per_pass), function(some) {
    upper <- pmin(field$upper[some], max(with_slack(radii, space)))
    edges <- sort(unique(c(with_slack(radii, space), upper[upper > 0])))
    lines <- list(
      edges = edges, share = field$share[some],
      ends = line_ends(field$shape[some], field$rate[some], field$alpha[some], upper, edges)
    )
    pairs <- tabulated_pairs(field, lines, sites)
    arrivals <- new_arrivals(member_exposures(pairs, mass, dose, binned = TRUE), lines, edges)
    arrivals$shares[!is.finite(arrivals$shares)] <- 0
    cbind(
      mixture_reaches(arrivals, diag(length(some))),
      arrived_by(arrivals)[, match(with_slack(radii, space), edges), drop = FALSE]
    )
  })
  found <- do.call(rbind, found)
  list(
    distance = radii, points = kept, reaches = found[, 1:2, drop = FALSE],
    arrived = found[, -(1:2), drop = FALSE]
  )
}

# The rows `reach50` and `reach90` of a column, as estimates and limits.
reach_rows <- function(column, level) {
  fit <- column$fit
  arrivals <- column$arrivals
  if (is.null(arrivals)) return(NULL)
  rows <- if (is.null(arrivals$points)) {
    cbind(coef(fit), confint(fit, level = level))
  } else {
    in_set <- is_accepted(column$table$p_value[arrivals$points] %||% 1, level)
    ends <- apply(arrivals$reaches[c(TRUE, in_set[-1]), , drop = FALSE], 2, range)
    cbind(arrivals$reaches[1, ], t(ends) + if (is_estimated(fit$parameter)) 0 else NA)
  }
  if (!shows_spillovers(fit, level)) rows[] <- NA
  data.frame(
    term = names(reach_quantiles), estimate = rows[, 1], conf.low = rows[, 2],
    conf.high = rows[, 3], row.names = NULL
  )
}

# The spillover from within each distance, as a table with a quantity for each.
distance_table <- function(table, arrivals) {
  k <- match("spillover", rownames(table$value))
  each <- rep(k, length(arrivals$distance))
  if (is_ratio(table)) {
    base <- table$ratio$base
    at <- arrivals$points %||% seq_len(ncol(table$value))
    base$correlation <- base$correlation[each, c(at, 1), drop = FALSE]
    base$shift[c("value", "se")] <- lapply(base$shift[c("value", "se")], function(x) t(x[at]))
    return(ratio_table(distance_table(table$ratio$differences, arrivals), base))
  }
  table$bounds <- NULL
  if (!is.null(arrivals$points)) {
    shares <- t(arrivals$arrived)
    at <- arrivals$points
    return(new_table(
      table$value[each, at, drop = FALSE] * shares, table$se[each, at, drop = FALSE] * shares,
      table$excess[at], table$p_value[at], diag((table$se[k, 1] * shares[, 1])^2, length(each)),
      NULL, table$df[each], table$df_asked
    ))
  }
  reduction <- table$contrasts[[k]]$reduction
  table$contrasts <- lapply(asplit(arrivals$arrived, 2), function(members) {
    c(new_contrast(reduction, as.vector(members)), list(reduction = reduction))
  })
  share <- as.vector(estimated_mixture(reduction) %*% arrivals$arrived)
  share <- share / utils::tail(share, 1)
  table$se <- table$se[each, , drop = FALSE] * share
  table$value <- table$value[each, , drop = FALSE] * share
  table$value[, 1] <- reduction$slopes %*% arrivals$arrived
  replace(table, c("vcov", "df"), list(diag(table$se[, 1]^2, length(each)), table$df[each]))
}

distance_rows <- function(column, level) {
  if (is.null(column$arrivals)) return(NULL)
  table <- distance_table(column$table, column$arrivals)
  limits <- unname(interval_limits(table, column$effect$uncertainty, level))
  data.frame(
    distance = column$arrivals$distance, estimate = unname(table$value[, 1]),
    conf.low = limits[, 1], conf.high = limits[, 2]
  )
}
