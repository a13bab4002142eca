# The covariance by lot. Effects that vary over space make the units around one lot err together,
# which sums over the units' own clusters miss. These sum the scores by the lot that moves them.

# How much each quantity's scores move with each lot's treatment: for each point, lots x quantities.
# A term that is not linear in the assignment counts by its slopes on the variables.
lot_slopes <- function(hypothesis, theta, sites, basic, loadings) {
  variables <- seq_len(basic$n_variables)
  slopes <- lapply(seq_along(basic$square), function(k) {
    if (k %in% variables) return(unit_vector(basic, k))
    solve_within(basic, variables, basic$covariance[[k]][variables])$coef
  })
  fields <- variable_fields(hypothesis, theta, sites)
  sums <- Reduce(`+`, lapply(variables, function(v) {
    on_variable <- lapply(loadings, sum_products, lapply(slopes, `[[`, v))
    lot_weights(fields[[v]], join_by_term(on_variable), sites)
  }))
  n <- length(loadings)
  lapply(seq_len(nrow(theta)), function(point) sums[, (point - 1) * n + seq_len(n), drop = FALSE])
}

# Sums columns of `weights`, by site, into lots by the weight that the field gives to each.
lot_weights <- function(field, weights, sites) {
  drawn <- sites$assignments
  if (field$kind == "kernel") {
    return(.Call(ffi_lots_weights, core_args(
      assignments = drawn, n_sites = sites$n, exposure = field, loadings = weights
    ))$sums)
  }
  lot <- drawn$row[sites$own]
  sums <- matrix(0, ncol(drawn$values), ncol(weights))
  sums[sort(unique(lot)), ] <- rowsum(weights * (drawn$amount[sites$own] %||% 1), lot)
  sums
}

# Whether every map's weights on the lots are known: not those of an index or a custom map.
knows_lots <- function(hypothesis) {
  !any(vapply(maps_of(hypothesis), inherits, NA, c("spill_map_custom", "spill_map_index")))
}

# Each lot's observed treatment less its mean, its `surprise`, and the `variance` of that.
lot_surprises <- function(study) {
  drawn <- study$assignments
  mean <- study$row_mean
  variance <- if (is.raw(drawn$values)) mean * (1 - mean) else
    colSums(t(t(drawn$values) - mean)^2 * prop.table(assignment_weights(drawn)))
  list(surprise = study$treatment[first_of(drawn$row)] - mean, variance = variance)
}

# `vcov` with each variance raised, where that is larger, to the `placebo` one times the lots'
# observed squared scores over their mean. `slopes` is lots x quantities. Also returns the lots'
# `scores`, and the factor `scale` on each standard error.
widen_by_lot <- function(vcov, placebo, slopes, lots) {
  scores <- slopes * lots$surprise
  expected <- colSums(slopes^2 * lots$variance)
  by_lot <- diag(placebo) * colSums(scores^2) / expected
  scale <- ifelse(expected > 0 & diag(vcov) > 0, sqrt(pmax(by_lot / diag(vcov), 1)), 1)
  list(vcov = vcov * tcrossprod(scale), scores = scores, scale = scale)
}
