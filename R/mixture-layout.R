# All that the mixture's regression takes from the places and the design, which its outcomes share.
# Columns by unit carry the square roots of the weights.

# A layout holds what unit_places() gives, and:
#   design, pairs   see mixture_design() and member_pairs()
#   root            [units] the square roots of the weights
#   exposures       units x columns: the members' recentred exposures and then the bands', cleared
#                   of any `absorbed` effects. Each is to be divided by its `mean`, or has none
#   squares         their cross-products
#   n_members, bands, arrivals  see with_bands() and new_arrivals()
#   own             see own_assignments()
#   terms           see design_terms_of()
#   controls        see new_controls(), for the fixed regressors, and `fixed`, a basis for them
#   absorbed        the same for the effects that have too many levels to be columns; or NULL
#   cost            how many degrees of freedom the controls take from the clusters
#   smoother, place_of_unit, lead  see times_smoother(); NULL if the precision is to be the identity
#   one_sided       see follows_own_treatment(). The precision is then the identity too
mixture_layout <- function(hypothesis, frame, smooths) {
  map <- searched_map(hypothesis)
  study <- hypothesis$study
  layout <- c(unit_places(hypothesis, frame$rows), hypothesis["units"])
  sites <- layout$sites
  frame <- sorted_frame(frame, layout$sorted)
  design <- layout$design <- mixture_design(study)
  lines <- with_bands(member_lines(map, study$space), map, study$space)
  layout$pairs <- member_pairs(map, sites, lines)
  layout$own <- own_assignments(map, sites, design, has_own(hypothesis))

  mass <- site_mass(sites, frame$weights)
  treatments <- source_doses(cbind(design$centred, design$mean), study$assignments)
  found <- member_exposures(layout$pairs, mass, treatments = treatments, binned = TRUE)
  mean <- rowSums(found$totals) / sum(mass)
  members <- seq_len(nrow(map$details$members))
  scale <- replace(1 / mean, abs(mean) < least_weight | !seq_along(mean) %in% members, 0)
  frame$expected <- leading_components(found$expected, scale, design$n_clusters)
  frame$expected <- frame$expected[sites$of_unit, , drop = FALSE]
  found$expected <- NULL
  free_last_batch(sites)
  layout[c("mean", "n_members", "bands", "arrivals")] <- list(
    mean, length(members), lines$bands, new_arrivals(found, lines, map$details$radii, members)
  )
  layout$terms <- design_terms_of(hypothesis, layout)
  # Only now, or the terms' closures would keep it in memory.
  if (smooths) layout$smoother <- place_smoother(layout)
  layout$one_sided <- follows_own_treatment(layout, hypothesis)
  with_regressors(layout, frame, if (sites$n == length(frame$rows)) found$observed else
    found$observed[sites$of_unit, , drop = FALSE])
}

sorted_frame <- function(frame, at) {
  new_frame(
    frame$outcome, frame$rows[at], frame$y[at], frame$weights[at], frame$x[at, , drop = FALSE],
    lapply(frame$effects, function(codes) as_codes(codes[at]))
  )
}

# The `lines` of the members, and then of the `bands` against which the assumption is tested: up to
# four inside `within`, and one beyond it.
with_bands <- function(lines, map, space) {
  radii <- map$details$radii
  beyond <- utils::tail(default_breaks(map), 1)
  last <- unique(vapply(map$reach / c(8, 4, 2, 1), function(x) which.min(abs(log(radii / x))), 0L))
  band <- findInterval(seq_len(length(radii) + 1), last + 1) + 1
  list(
    edges = c(lines$edges, with_slack(beyond, space)),
    ends = rbind(cbind(lines$ends, 0, 0), outer(seq_len(max(band)), rep(band, each = 2), `==`)),
    share = c(lines$share, rep(max(lines$share), max(band))),
    bands = data.frame(lower = c(0, radii[last]), upper = c(radii[last], beyond))
  )
}

# By unit, for its own source in the arm that exposes: its `row` in the assignments and its `lot`,
# which are 0 unless it moves, and its `amount`.
own_assignments <- function(map, sites, design, has_own) {
  study <- sites$study
  if (!has_own || (map$reads$layer %||% 1) > (study$arms$own %||% 1)) map$reads$layer <- 1L
  source <- in_layer(sites$own %||% rep(NA_integer_, sites$n), map, study)[sites$of_unit]
  row <- study$assignments$row[source]
  row[!design$variance[row] > 0] <- NA
  list(
    row = or_zero(row), lot = or_zero(design$lot[row]),
    amount = or_zero(study$assignments$amount[source] %||% as.double(source > 0))
  )
}

# Whether own treatment decides who is in the sample. A unit's neighbours within it would then
# depend on the assignment, and so would the working precision.
follows_own_treatment <- function(layout, hypothesis) {
  own <- layout$own
  moving <- own$row > 0
  if (length(moving) == nrow(hypothesis$units$data) || !any(moving)) return(FALSE)
  centred <- layout$design$centred[own$row[moving]]
  by_lot <- sum_by(centred, as_codes(own$lot[moving]))
  all(centred > 0) || all(centred < 0) || abs(sum(by_lot)) > 3 * sqrt(sum(by_lot^2))
}

# Each component is a term to fit, and needs this many lots.
lots_per_component <- 12

# Up to three principal components of the columns of `x`, each multiplied by its `scale`.
leading_components <- function(x, scale, n_lots) {
  centre <- colMeans(x)
  squares <- crossprod(x) * tcrossprod(scale)
  found <- eigen(squares - nrow(x) * tcrossprod(centre * scale), symmetric = TRUE)
  count <- min(
    3, n_lots %/% lots_per_component, sum(found$values > long_rounding * sum(diag(squares)))
  )
  weights <- found$vectors[, seq_len(count), drop = FALSE] * scale
  x %*% weights - rep(c(centre %*% weights), each = nrow(x))
}

# Regressors that move with the assignment --------------------------------------------------------

# Own treatment, the given exposures, and what the map leaves out as the unit's own group.
#   centred, expected  units x terms
#   derivatives        [terms] functions of residuals by unit, which give the derivative of their
#                      sum with the term in the treatment of each row of the assignments
#   n_known            how many of the first are the hypothesis's variables
design_terms_of <- function(hypothesis, layout) {
  sites <- layout$sites
  drawn <- sites$assignments
  design <- layout$design
  two <- under_assignments(sites, list(
    values = rbind(design$centred + design$mean, design$mean), count = 2, row = drawn$row,
    amount = drawn$amount, weight = c(0, 1)
  ))
  terms <- lapply(maps_of(hypothesis, c("own", "given")), function(map) {
    under <- if (is_dense(map) && !inherits(map, "spill_map_own")) sites else two
    field <- exposure_field(map, map$parameter$values, under)
    found <- lapply(summarize_field(field, under), function(x) x[sites$of_unit])
    derivative <- function(residuals) {
      if (field$kind == "dense") return(0 * design$mean)
      as.vector(lot_weights(field, site_sums(residuals, sites$of_unit, sites$n), sites))
    }
    list(
      centred = found$observed - found$expected, expected = found$expected, derivative = derivative
    )
  })
  n_known <- length(terms)
  terms <- c(terms, own_group_term(searched_map(hypothesis), layout))
  gather <- function(name) vapply(terms, `[[`, numeric(length(sites$of_unit)), name)
  list(
    centred = gather("centred"), expected = gather("expected"),
    derivatives = lapply(terms, `[[`, "derivative"), n_known = n_known
  )
}

# The treated share of the other lots in a unit's excluded group, as when it is not eligible in a
# cluster that was assigned whole. Those lots expose its neighbours, so under the working precision
# their effect on it would pass for a spillover. A list of that term, or an empty one.
own_group_term <- function(map, layout) {
  if (is.null(map$exclude)) return(list())
  sites <- layout$sites
  study <- sites$study
  design <- layout$design
  n_groups <- max(map$exclude$source)
  row <- study$assignments$row[in_layer(seq_len(nrow(study$data)), map, study)]
  cell <- map$exclude$source + n_groups * ((study$panel$period %||% 1L) - 1L)
  kept <- which(design$variance[row] > 0 & !duplicated(cross_codes(list(cell, row))))
  n_cells <- max(cell) + 1L
  group <- map$exclude$unit[sites$row]
  of_site <- ifelse(group > 0, group + n_groups * ((sites$period %||% 1L) - 1L), n_cells)
  unit <- of_site[sites$of_unit]
  own <- layout$own$row * (unit == cell[sites$own[sites$of_unit]] %||% 0) %in% TRUE
  others <- tabulate(cell[kept], n_cells)[unit] - (own > 0)
  if (all(others == 0)) return(list())
  per_other <- ifelse(others > 0, 1 / others, 0)
  totals <- site_sums(design$centred[row[kept]], cell[kept], n_cells)
  derivative <- function(residuals) {
    by_cell <- site_sums(residuals * per_other, unit, n_cells)
    as.vector(site_sums(by_cell[cell[kept]], row[kept], length(design$mean))) -
      sums_by_row(residuals * per_other, own, design)[, 1]
  }
  centred <- (totals[unit] - c(0, design$centred)[own + 1]) * per_other
  list(list(centred = centred, expected = 0 * centred, derivative = derivative))
}

# The rows of `x` summed by their `row` of the assignments, which is 0 for none.
sums_by_row <- function(x, row, design) {
  site_sums(x, row + 1L, length(design$mean) + 1)[-1, , drop = FALSE]
}

# Fixed regressors ---------------------------------------------------------------------------------

# Effects with more dummies than this, in levels or in entries, are absorbed.
most_dummies <- c(levels = 60, entries = 1e7)

# The layout with the regressors of this `frame`, which is in its order, and these `exposures`.
with_regressors <- function(layout, frame, exposures) {
  n <- length(frame$rows)
  levels <- vapply(frame$effects, max, 0)
  few <- cumsum(sort(levels))[rank(levels, ties.method = "first")] <=
    min(most_dummies / c(1, n))
  dummies <- lapply(frame$effects[few], function(codes) outer(codes, seq_len(max(codes))[-1], `==`))
  n_dummies <- sum(levels[few] - 1)
  many <- replace(frame, "effects", list(frame$effects[!few]))
  terms <- layout$terms

  # A control that repeats a design term gives way to it, but an effect or an expectation does not.
  columns <- do.call(
    cbind, c(dummies, list(terms$expected, terms$centred, frame$x, frame$expected))
  )
  kept <- sweep_columns(new_controls(many, columns[, 0]), columns, in_turn = TRUE)$kept == 1
  is_term <- seq_along(kept) %in% (n_dummies + ncol(terms$expected) + seq_len(ncol(terms$centred)))
  layout$terms$kept <- kept[is_term]
  controls <- layout$controls <- new_controls(many, columns[, kept & !is_term, drop = FALSE])
  root <- layout$root <- controls$root
  basis <- controls$basis / rep(sqrt(colSums(controls$basis^2)), each = n)
  layout$fixed <- if (any(!few)) basis else cbind(basis, root / sqrt(sum(root^2)))
  layout$absorbed <- if (any(!few)) new_controls(many, columns[, 0])
  layout$frame <- frame

  cluster <- as_codes(design_clusters(layout$units, layout$sites$study)[frame$rows])
  costly <- basis[, seq_len(ncol(basis)) > sum(kept[seq_len(n_dummies)]), drop = FALSE]
  layout$cost <- sum(site_sums(costly * root, cluster, max(cluster))^2 /
    as.vector(sum_by(root^2, cluster)))

  layout$raw <- if (any(!few) || any(root != 1)) exposures
  layout$exposures <- if (any(!few)) remove_controls(layout$absorbed, exposures) else
    if (any(root != 1)) exposures * root else exposures
  layout$squares <- crossprod(layout$exposures)
  layout$sizes <- if (any(!few)) colSums((exposures * root)^2) else diag(layout$squares)

  place <- layout$place[layout$sites$of_unit]
  if (layout$n_places != n || anyDuplicated(place)) {
    layout$place_of_unit <- place
    layout$lead <- root / sqrt(site_sums(root^2, place, layout$n_places)[place])
  }
  layout
}

# The layout of the `chosen` units alone, among those of own treatment. They keep all the sites.
layout_among <- function(layout, chosen) {
  frame <- layout$frame
  exposures <- (layout$raw %||% layout$exposures)[chosen, , drop = FALSE]
  layout$sites$of_unit <- layout$sites$of_unit[chosen]
  layout$own <- lapply(layout$own, `[`, chosen)
  layout[c("smoother", "one_sided")] <- list(NULL, TRUE)
  terms <- layout$terms
  layout$terms[c("centred", "expected", "derivatives")] <- list(
    terms$centred[chosen, , drop = FALSE], terms$expected[chosen, , drop = FALSE],
    lapply(terms$derivatives, function(derivative) {
      function(residuals) derivative(replace(numeric(length(chosen)), chosen, residuals))
    })
  )
  among <- c(
    sorted_frame(frame, which(chosen)), list(expected = frame$expected[chosen, , drop = FALSE])
  )
  with_regressors(layout, among, exposures)
}
