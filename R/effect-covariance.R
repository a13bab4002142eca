# Stage 2's allowances for effects that vary over space and for leverage, and its collinearity
# check.

# By unit of randomization -------------------------------------------------------------------------

# When effects vary over space, the errors of all units exposed to one unit of randomization, or
# "lot", are correlated. Clustering by the units' own clusters misses that, so the covariance by lot
# sums the scores by the lot whose treatment moves them.

# The derivative of each quantity's scores in each lot's treatment: for each point, rows of the
# assignments x quantities. A term that is not linear in the assignment is replaced by its linear
# projection on the variables.
lot_slopes <- function(hypothesis, theta, sites, basic, loadings) {
  variables <- seq_len(basic$n_variables)
  slopes <- lapply(seq_along(basic$square), function(k) {
    if (k %in% variables) return(as.list(+(variables == k)))
    solve_within(basic, variables, basic$covariance[[k]][variables])$coef
  })
  fields <- variable_fields(hypothesis, theta, sites)
  n <- length(loadings)
  sums <- Reduce(`+`, Map(variables, maps_of(hypothesis), fields, f = function(v, map, field) {
    weights <- join_by_term(lapply(loadings, sum_products, lapply(slopes, `[[`, v)))
    if (!inherits(map, "spill_map_index")) return(lot_weights(field, weights, sites))
    # An index is a sum of its bands.
    Reduce(`+`, lapply(seq_len(nrow(field$mixing)), function(k) {
      band <- band_field.default(map, sites, map$parameter$breaks[k + 0:1])
      lot_weights(band, weights * rep(field$mixing[k, ], each = n * sites$n), sites)
    }))
  }))
  lapply(seq_len(nrow(theta)), function(point) sums[, (point - 1) * n + seq_len(n), drop = FALSE])
}

# An index's weights on the sources are known too, once its parameter is.
knows_lots <- function(hypothesis) {
  !any(vapply(maps_of(hypothesis), inherits, NA, "spill_map_custom"))
}

# For each row of the assignments, its observed treatment less its expectation, `centred`; and the
# `covariance` of each pair of `slices` over assignments, as lots x pairs. Shocks that share
# a sign have the same code in `signs`.
recentred_lots <- function(study) {
  drawn <- study$assignments
  mean <- study$row_mean
  centred <- as.vector(unpack_rows(drawn, 1)) - mean
  lots <- list(centred = centred, signs = if (!is.raw(drawn$values)) lot_signs(study))
  if (n_slices(drawn) > 1) return(c(lots, slice_covariances(drawn, mean)))
  variance <- if (is.raw(drawn$values)) mean * (1 - mean) else
    colSums(t(t(drawn$values) - mean)^2 * prop.table(assignment_weights(drawn)))
  c(lots, list(slices = cbind(1, 1), covariance = matrix(variance)))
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

# The variance by lot is the `placebo` variance times the ratio of the lots' observed squared scores
# to their expectation. Returns `vcov` with each variance raised to that if it is larger, and the
# lots' `scores`. `slopes` is from lot_slopes().
widen_by_lot <- function(vcov, placebo, slopes, lots) {
  scores <- Reduce(`+`, split_slices(slopes * lots$centred, lots))
  by_slice <- split_slices(slopes, lots)
  expected <- Reduce(`+`, lapply(seq_len(nrow(lots$slices)), function(k) {
    pair <- lots$slices[k, ]
    colSums(by_slice[[pair[1]]] * by_slice[[pair[2]]] * lots$covariance[, k]) * length(unique(pair))
  }))
  by_lot <- diag(placebo) * (colSums(scores^2) / expected)
  scale <- ifelse(expected > 0 & diag(vcov) > 0, sqrt(pmax(by_lot / diag(vcov), 1)), 1)
  # It is the clusters of shocks that are independent, and that give the degrees of freedom.
  if (!is.null(lots$signs)) scores <- sum_by(scores, lots$signs)
  list(vcov = vcov * tcrossprod(scale), scores = scores)
}

split_slices <- function(x, lots) {
  n <- max(lots$slices)
  lapply(seq_len(n), function(k) x[seq.int(k, nrow(x), n), , drop = FALSE])
}

# The placebo covariance of the coefficients that `bread` gives, with each variance raised by the
# excess of its observed cluster-robust variance over that one's mean. placebo_meat() does this for
# the whole matrix, and must drop the negative eigenvalues of the covariance between clusters. A
# unit's treatment is its neighbours' exposure, so one is far below 0, and dropping it adds a third
# to the direct effect's variance. `point` is from pass_point().
raised_placebo <- function(point, bread) {
  variance <- function(name) diag(sandwich(bread, as_square(point[[name]])))
  excess <- pmax(variance("observed_within") - variance("within"), 0)
  factor <- 1 + excess / pmax(variance("sigma"), variance("within"), tiny)
  sandwich(bread * sqrt(factor), as_square(point$sigma))
}

# What the t quantiles need besides the lots' scores, at one point, whose coefficients are
# `contrast` times the regression's:
#   df        [coefficients] Satterthwaite's count of the lots by their leverage, less one. The
#             residuals lose what the lots with high leverage contribute to the estimate's error.
#   unsteady  the share of the fourth moment of the lots' recentred treatment that is variance of
#             its square. With half treated it is 0, and no assignment changes a squared score.
lot_degrees <- function(solver, theta, plan, point, contrast) {
  sites <- solver$sites
  hypothesis <- solver$regression$hypothesis
  bread <- contrast %*% point$bread
  regressors <- solver$controls$root * point$regressors %*% solve(contrast, tol = 0)
  by_basic <- lapply(seq_along(plan$basic$square), function(a) {
    instruments <- do.call(cbind, lapply(plan$instruments, `[[`, a))[sites$of_unit, , drop = FALSE]
    instruments <- instruments * as.vector(solver$regression$terms$multiplier %||% 1)
    sum_by(regressors * tcrossprod(instruments, bread), sites$of_unit)
  })
  loadings <- lapply(seq_len(nrow(bread)), function(k) {
    lapply(by_basic, function(x) x[, k, drop = FALSE])
  })
  lots <- recentred_lots(hypothesis$study)
  slopes <- lot_slopes(hypothesis, theta, sites, plan$basic, loadings)[[1]]
  leverage <- Reduce(`+`, split_slices(slopes * lots$centred, lots))
  if (!is.null(lots$signs)) leverage <- sum_by(leverage, lots$signs)
  v <- lots$covariance
  binary <- is.raw(hypothesis$study$assignments$values) && ncol(v) == 1
  list(
    df = pmax(effective_df(leverage) - 1, 4),
    unsteady = if (binary) max(sum(v * (1 - 4 * v)) / sum(v * (1 - 3 * v)), tiny) else 1
  )
}

# The degrees of freedom of quantities with these `scores` by lot and this `gradient`: the fewer of
# those from the scores, and those from the coefficients' leverages, weighted by their variances.
lot_df <- function(scores, degrees, gradient) {
  by_scores <- 2 * effective_df(scores)
  if (is.null(degrees)) return(by_scores)
  shares <- prop.table((gradient %*% degrees$errors)^2, 1)
  pmin(by_scores / degrees$unsteady, 1 / as.vector(shares %*% (1 / degrees$df)), na.rm = TRUE)
}

# Leverage -----------------------------------------------------------------------------------------

# When a few units determine a coefficient, they have high leverage. Their residuals then understate
# their errors, and with two of them the residuals vanish.

# With fewer effective sources than this, a standard error allows for leverage. On real places and
# outcomes, the plain one holds its level from there on.
few_sources <- 20

# Four sources have too few assignments for any result to be as rare as 5%. Nor is there an interval
# if the residuals keep under a tenth of the errors' variance.
fewest_sources <- 4.5

least_retained <- 0.1

# Clusters beyond these many, by their share of the variance, are taken to have no leverage.
most_levered_clusters <- 40

# The source and the design's cluster of each of the regression's units, as codes.
carrier_codes <- function(regression) {
  hypothesis <- regression$hypothesis
  study <- hypothesis$study
  groups <- list(
    source = study$panel$source %||% seq_len(nrow(study$data)), cluster = source_clusters(study)
  )
  lapply(groups, function(by) {
    as_codes(design_clusters(hypothesis$units, study, by)[regression$rows])
  })
}

# Satterthwaite's effective number of sources and of clusters, columns x 2, from each unit's share
# of some variances.
effective_counts <- function(shares, carriers) {
  do.call(cbind, lapply(carriers, function(codes) {
    sums <- sum_by(shares, codes)
    sums <- sums / rep(colSums(sums), each = nrow(sums))
    replace(1 / colSums(sums^2), is.na(sums[1, ]), Inf)
  }))
}

# Effective counts are few only if they are also a small part of the study: a third of its sources,
# or a fifth of its clusters. A study that is small throughout is left to its t quantiles.
are_few <- function(counts, carriers) {
  part <- c(max(carriers$source) / 3, max(carriers$cluster) / 5)
  colSums(t(counts) < pmax(pmin(part, few_sources), fewest_sources)) > 0
}

# Each unit's share of each coefficient's variance over assignments, under homoskedasticity, at
# point `at` of a plan with basic terms.
design_shares <- function(solver, plan, at, bread) {
  site <- solver$sites$of_unit
  by_unit <- function(values) vapply(values, function(x) x[site, at], numeric(length(site)))
  multiplier <- matrix(solver$regression$terms$multiplier %||% 1, length(site), nrow(bread))
  instruments <- lapply(plan$instruments, by_unit)
  covariance <- lapply(plan$basic$covariance, by_unit)
  solver$controls$root^4 * apply(bread, 1, function(row) {
    loading <- sum_products(instruments, split(t(row * t(multiplier)), col(multiplier)))
    pmax(rowSums(loading * sum_products(covariance, split(loading, col(loading)))), 0)
  })
}

# The share of a coefficient's variance that the clusters' residuals retain, were the errors
# i.i.d. (Bell and McCaffrey 2002). `influence` is each unit's weight in the coefficient.
retained_variance <- function(solver, point, influence) {
  cluster <- solver$carriers$cluster
  shares <- as.vector(sum_by(influence^2, cluster))
  largest <- utils::head(order(shares, decreasing = TRUE), most_levered_clusters)
  columns <- outer(cluster, largest, `==`) * influence / solver$controls$root
  net <- remove_controls(solver$controls, columns)
  net <- net - point$centre %*% crossprod(point$centre, net)
  net <- net - point$instruments %*% t(point$bread) %*% crossprod(point$regressors, net)
  min(1, (sum(net^2) + sum(shares[-largest])) / sum(shares))
}

# For the coefficients that `breads` give at each point:
#   counts   coefficients x 2, the effective numbers of sources and of clusters
#   few      whether those are few, and if they are `too_few` for an interval
#   scale    the factor on the standard error, which is the jackknife's if leverages are equal
# `basic_plan(rows)` gives some points' plan with basic terms, if `plan` has none.
leverage_allowances <- function(solver, plan, basic_plan, points, breads) {
  carriers <- solver$carriers
  k <- nrow(breads[[1]])
  influences <- Map(function(point, bread) tcrossprod(point$instruments, bread), points, breads)
  observed <- effective_counts((solver$controls$root * do.call(cbind, influences))^2, carriers)
  low <- which(colSums(matrix(are_few(observed, carriers), k)) > 0)
  planned <- seq_along(points)
  # Basic terms are costly, so they are found only where some count is low.
  if (is.null(plan$basic) && length(low) > 0) {
    plan <- basic_plan(low)
    planned <- low
  }
  lapply(seq_along(points), function(at) {
    counts <- most <- observed[(at - 1) * k + seq_len(k), , drop = FALSE]
    # The placebo variance also draws on units that this assignment happened to leave unexposed.
    if (at %in% low) {
      shares <- design_shares(solver, plan, match(at, planned), breads[[at]])
      most <- pmax(counts, effective_counts(shares, carriers))
    }
    few <- are_few(most, carriers)
    retained <- rep(1, k)
    for (j in which(few)) {
      retained[j] <- retained_variance(solver, points[[at]], influences[[at]][, j])
    }
    too_few <- most[, "source"] < fewest_sources | retained < least_retained
    list(counts = counts, few = few, too_few = too_few, scale = ifelse(too_few, 1, 1 / retained))
  })
}

# Each row of `counts` in words: its sources if those are few, and otherwise its clusters.
describe_carriers <- function(counts, hypothesis) {
  noun <- if (hypothesis$units$are_sources || !has_own(hypothesis)) "unit" else "source"
  apply(counts, 1, function(count) {
    if (count[1] < few_sources) counted(round(count[1]), noun) else
      counted(round(count[2]), "cluster")
  })
}

# What a reader should know of the terms that rest on few units. `carriers` is NA for the others.
leverage_caution <- function(labels, carriers, too_few, remedy) {
  rests <- function(chosen) {
    about <- ifelse(is.na(carriers), "one that has few", paste("about", carriers))
    paste("The estimate", first_few(paste("for", labels, "rests on", about)[chosen]))
  }
  levered <- !is.na(carriers) & !too_few
  c(
    if (any(too_few)) {
      paste0(
        rests(too_few), ". Their residuals cannot measure the error, so there is no ",
        "interval or p-value. Use ", remedy, "."
      )
    },
    if (sum(levered) == 1) {
      paste0(rests(levered), ", so the interval is widened for their leverage.")
    },
    if (sum(levered) > 1) "Few units carry some estimates, so intervals are widened for leverage."
  )
}

# Collinearity -------------------------------------------------------------------------------------

# The usual mark of collinearity: a variance inflation factor of 10.
most_explained <- 0.9

# Warns if the exposures all but determine own treatment, and returns that as a caution.
warn_collinear <- function(solver, theta) {
  regression <- solver$regression
  hypothesis <- regression$hypothesis
  is_own <- are_own(hypothesis)
  used <- rowSums(regression$terms$uses %||% matrix(TRUE, length(is_own))) > 0
  if (!any(used & is_own) || !any(used & !is_own)) return(NULL)
  variables <- design_variables(hypothesis, theta, solver$sites, regression$rows)[used]
  recentred <- remove_controls(solver$controls, do.call(cbind, lapply(variables, function(x) {
    (x$observed - x$expected)[regression$rows]
  })))
  own <- recentred[, is_own[used], drop = FALSE]
  net <- qr.resid(qr(recentred[, !is_own[used], drop = FALSE]), own)
  explained <- max(1 - colSums(net^2) / colSums(own^2), 0, na.rm = TRUE)
  if (explained <= most_explained) return(NULL)
  text <- paste0(
    "Own treatment and the exposure are nearly collinear (R-squared = ",
    number(explained, 1 - floor(log10(max(1 - explained, material_share)))), ")"
  )
  warn(
    "collinear", text, ", so their effects cannot be told apart, and either estimate may be far ",
    "off. That happens when every unit gives the others much the same weights, or when the ",
    "exposure is mostly the unit's own cluster. Use more local weights, or `exclude` that cluster."
  )
  paste0(text, ".")
}
