# What the mixture's regression needs from the design. Its moments are sums of a score times each
# row's recentred treatment, so their distribution needs only the rows of the assignments.

# Weaker correlations between the lots of a block bias no moment noticeably.
least_correlation <- 0.03

# By row of the assignments:
#   mean, variance  of its treatment under the design
#   centred         its observed treatment less that mean
#   lot             its unit of randomization
#   stratum         among rows whose total is fixed; NA if it is in none
# and:
#   exact           whether the lots are permuted within strata, or else independent
#   group           [lots] among lots that are correlated, or 0; and their `correlation`
#   n_clusters      how many clusters move, in `n_strata` strata
#   n_effective     the number of lots that would tell as much if half were treated
mixture_design <- function(study) {
  drawn <- study$assignments
  lot <- rep(seq_len(n_lots(drawn)), each = n_slices(drawn))
  slice <- rep_len(seq_len(n_slices(drawn)), length(lot))
  by_lot <- function(codes) {
    rep_len(as.vector(codes), length(drawn$row))[match(seq_len(max(lot)), source_lots(drawn))]
  }
  lottery <- study$design[["inner"]] %||% study$design
  known <- inherits(lottery, "spill_lottery") &&
    length(study$arms$frozen) * study$enumerated == 0 &&
    max(lottery$row) == max(lot)
  group <- if (known) run_codes(lottery$group_start)
  block <- if (known) run_codes(lottery$block_start)[group] else by_lot(study$design$block %||% 1L)
  cell <- cross_codes(list(or_zero(block)[lot], slice))
  mean <- if (known && !lottery$doses && is.null(study$design[["histories"]])) {
    group_means_of(lottery$value, run_codes(lottery$block_start))[group]
  } else {
    pooled_means(study, cell, known)
  }
  variance <- if (is.raw(drawn$values)) mean * (1 - mean) else
    as.vector(assignment_means(squared_assignments(drawn, mean))$by_row)
  observed <- as.vector(unpack_rows(drawn, 1))
  moves <- variance > rounding_variance * max(variance, mean^2)
  centred <- moves * (observed - mean)
  exact <- known && (lottery$doses || length(lottery$group_start) == length(lottery$block_start))
  size <- tabulate(cell[moves], max(cell))[cell]
  stratum <- as_codes(ifelse(exact & moves & size > 1, cell, NA))
  cluster <- by_lot(source_clusters(study))
  moving <- tabulate(lot[moves], max(lot)) > 0
  squares <- as.vector(sum_by(centred^2, lot))
  c(correlated_lots(study, mean, moves, if (exact || !anyDuplicated(cluster[moving])) block else
    cluster, exact), list(
    mean = mean, variance = moves * variance, centred = centred, lot = lot, stratum = stratum,
    exact = exact, n_clusters = length(unique(cluster[moving])),
    n_strata = max(1, length(unique(block[lot[!is.na(stratum)]]))),
    n_effective = sum(squares)^2 / sum(squares^2)
  ))
}

group_means_of <- function(x, codes) (sum_by(x, codes) / tabulate(codes))[codes]

# Each row's mean over the draws has their noise, which would pass into the estimate. So the rows of
# a `cell` share one mean if they are `alike` by design, or differ by no more than that noise.
pooled_means <- function(study, cell, alike) {
  mean <- study$row_mean
  if (study$enumerated) return(mean)
  drawn <- study$assignments
  if (alike) return(group_means_of(mean, cell))
  variance <- as.vector(assignment_means(squared_assignments(drawn, mean))$by_row)
  if (is.raw(drawn$values)) variance <- mean * (1 - mean)
  moves <- variance > rounding_variance * max(variance, mean^2)
  pooled <- group_means_of(mean, cross_codes(list(cell, ifelse(moves, 0L, seq_along(mean)))))
  noise <- sum(variance) / drawn$count
  if (sum((mean - pooled)^2) <= noise * (1 + 4 * sqrt(2 / sum(moves)))) pooled else mean
}

# Doses, as the squares of their deviations from `mean`. Bits are left as they are.
squared_assignments <- function(drawn, mean) {
  if (!is.raw(drawn$values)) drawn$values <- (drawn$values - rep(mean, each = drawn$count))^2
  drawn
}

# The lots' `group` and `correlation`. If the design is `exact`, a group's total is fixed. Otherwise
# the variance of the totals in some of the draws gives one correlation for all the groups.
correlated_lots <- function(study, mean, moves, group, exact) {
  drawn <- study$assignments
  slices <- n_slices(drawn)
  rows <- seq(which.max(rowSums(matrix(moves, slices))), length(moves), by = slices)
  group <- as_codes(ifelse(moves[rows], or_zero(group), -seq_along(rows)))
  others <- tabulate(group)[group] - 1
  correlation <- -1 / pmax(others, 1)
  if (!exact && any(others > 0)) {
    chosen <- evenly_spaced(drawn$count, min(500, max(20, 1e7 %/% length(moves))))
    w <- unpack_rows(drawn, chosen)[rows, , drop = FALSE] - mean[rows]
    weight <- assignment_weights(drawn)[chosen]
    correlation[] <- sum((colSums(sum_by(w, group)^2) - colSums(w^2)) * weight) /
      sum(colSums(others * w^2) * weight)
  }
  matters <- others > 0 & abs(correlation) >= least_correlation
  list(group = or_zero(as_codes(ifelse(matters, group, NA))), correlation = matters * correlation)
}

# Scores, as rows x columns, less their means within the strata. That changes no moment, since a
# stratum's total is fixed, and it leaves the part of the scores that has a variance.
centred_scores <- function(scores, design) {
  stratum <- design$stratum
  if (all(is.na(stratum))) return(scores)
  code <- replace(stratum, is.na(stratum), max(stratum, na.rm = TRUE) + 1L)
  means <- site_sums(scores, code, max(code)) / tabulate(stratum, max(code))
  scores - replace(means, !is.finite(means), 0)[code, , drop = FALSE]
}

# Under each assignment, the `moments` that these scores give, and their variances: the sums of the
# `squares` of their terms. Both are assignments x columns.
placebo_moments <- function(scores, design, drawn) {
  total <- function(drawn, coef) {
    .Call(ffi_assignment_sums, core_args(assignments = drawn, coef = coef))$sums
  }
  plus <- function(sums, constants) sums + rep(c(constants), each = drawn$count)
  mean <- design$mean
  moments <- plus(total(drawn, scores), -crossprod(mean, scores))
  scores <- scores^2
  squares <- if (!is.raw(drawn$values)) total(squared_assignments(drawn, mean), scores) else
    plus(
      if (all(mean == 0.5 | design$variance == 0)) 0 * moments else
        total(drawn, scores * (1 - 2 * mean)),
      crossprod(mean^2, scores)
    )
  list(moments = moments, squares = squares)
}

# The studentized moments, as assignments x columns. Where the sums of squares are not their
# variances, each column is scaled by its own spread over the assignments.
placebo_z <- function(scores, design, drawn) {
  found <- placebo_moments(scores, design, drawn)
  floor <- rep(long_rounding * crossprod(design$variance, scores^2), each = drawn$count)
  z <- found$moments / sqrt(pmax(found$squares, floor, tiny))
  if (design$exact && n_slices(drawn) == 1) return(z)
  spread <- sqrt(crossprod(prop.table(assignment_weights(drawn)), z^2))
  z / rep(pmax(c(spread), tiny), each = drawn$count)
}

largest_by_row <- function(x) x[cbind(seq_len(nrow(x)), max.col(x, "first"))]

# The randomization test of the largest of some studentized moments, assignments x moments.
largest_z <- function(z, drawn) {
  if (all(z == 0)) return(list(statistic = NA_real_, p.value = NA_real_))
  largest <- largest_by_row(abs(z))
  list(
    statistic = largest[1], p.value = randomization_p_value(largest, largest[1], drawn$weight),
    by_assignment = largest
  )
}

# What design_variance() needs of some centred scores, as columns x columns:
#   observed  the sum over lots of the products of their terms
#   placebo   unless the design is exact: the moments' covariance over the assignments, and the
#             `independent` one that they would have if the rows were
score_covariances <- function(scores, design, drawn) {
  if (design$exact) {
    size <- tabulate(design$stratum)[design$stratum]
    terms <- scores * (design$centred * sqrt(replace(size / (size - 1), is.na(size), 1)))
    if (n_slices(drawn) > 1) terms <- sum_by(terms, design$lot)
    return(list(observed = crossprod(terms)))
  }
  moments <- placebo_moments(scores, design, drawn)$moments
  list(
    observed = crossprod(scores * design$centred),
    placebo = crossprod(moments * sqrt(prop.table(assignment_weights(drawn)))),
    independent = crossprod(scores * sqrt(design$variance))
  )
}

# The design-based variance of the sum of the moments with the weights in each column of `v`.
design_variance <- function(covariances, v) {
  form <- function(x) colSums(as.matrix(v) * (x %*% v))
  variance <- form(covariances$observed)
  if (is.null(covariances$placebo)) return(variance)
  variance * form(covariances$placebo) / pmax(form(covariances$independent), tiny)
}
