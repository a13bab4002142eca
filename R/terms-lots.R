# The covariance by lot. Effects that vary over space make the units around one lot err together,
# which sums over the units' own clusters miss. These sum the scores by the lot that moves them.

# How much each quantity's scores move with each lot's treatment: for each point, lottery rows x
# quantities.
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

# Sums columns of `weights`, by site, into lottery rows by the weight that the field gives to each.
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

# Whether every map's weights on the lots are known: not those of an index or a custom map.
knows_lots <- function(hypothesis) {
  !any(vapply(maps_of(hypothesis), inherits, NA, c("spill_map_custom", "spill_map_index")))
}

# Each lottery row's observed treatment less its mean, its `surprise`; and the `covariance` of each
# pair of `slices` over assignments, as lots x pairs.
lot_surprises <- function(study) {
  drawn <- study$assignments
  mean <- study$row_mean
  surprise <- as.vector(unpack_rows(drawn, 1)) - mean
  if (n_slices(drawn) > 1) return(c(list(surprise = surprise), slice_covariances(drawn, mean)))
  variance <- if (is.raw(drawn$values)) mean * (1 - mean) else
    colSums(t(t(drawn$values) - mean)^2 * prop.table(assignment_weights(drawn)))
  list(surprise = surprise, slices = cbind(1, 1), covariance = matrix(variance))
}

slice_covariances <- function(drawn, mean) {
  rows <- t(matrix(seq_along(mean), n_slices(drawn)))
  pairs <- which(upper.tri(diag(ncol(rows)), diag = TRUE), arr.ind = TRUE)
  by_row <- list(
    values = drawn$values, count = drawn$count, row = seq_along(mean), weight = drawn$weight
  )
  covariance <- vapply(seq_len(nrow(pairs)), FUN.VALUE = numeric(nrow(rows)), function(k) {
    both <- lapply(pairs[k, ], function(slice) list(kind = "own", own = rows[, slice]))
    products <- .Call(ffi_summarize_terms, core_args(
      assignments = by_row, n_sites = nrow(rows), held = both, powers = matrix(c(1L, 1L))
    ))
    as.vector(products$expected) - mean[both[[1]]$own] * mean[both[[2]]$own]
  })
  list(slices = pairs, covariance = matrix(covariance, nrow(rows)))
}

# `vcov` with each variance raised, where that is larger, to the `placebo` one times the lots'
# observed squared scores over their mean. `slopes` is lottery rows x quantities. Also returns the
# lots' `scores`, and the factor `scale` on each standard error.
widen_by_lot <- function(vcov, placebo, slopes, lots) {
  n <- max(lots$slices)
  slice <- function(x, k) x[seq(k, nrow(x), by = n), , drop = FALSE]
  scores <- Reduce(`+`, lapply(seq_len(n), slice, x = slopes * lots$surprise))
  by_slice <- lapply(seq_len(n), slice, x = slopes)
  expected <- Reduce(`+`, lapply(seq_len(nrow(lots$slices)), function(k) {
    pair <- lots$slices[k, ]
    colSums(by_slice[[pair[1]]] * by_slice[[pair[2]]] * lots$covariance[, k]) * length(unique(pair))
  }))
  by_lot <- diag(placebo) * colSums(scores^2) / expected
  scale <- ifelse(expected > 0 & diag(vcov) > 0, sqrt(pmax(by_lot / diag(vcov), 1)), 1)
  list(vcov = vcov * tcrossprod(scale), scores = scores, scale = scale)
}
