# Coefficients that rest on a few units. Those units fit themselves, so their residuals understate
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
  hypothesis <- regression$fit$hypothesis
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

# Clusters are few if they are also under a fifth of all. A study that has few in all is left to its
# t quantiles.
are_few <- function(counts, carriers) {
  least <- max(fewest_sources, min(few_sources, max(carriers$cluster) / 5))
  counts[, "source"] < few_sources | counts[, "cluster"] < least
}

# Each unit's share of each coefficient's variance over assignments, were the errors alike, at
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
# independent and alike (Bell and McCaffrey 2002). `influence` is each unit's weight in it.
retained_variance <- function(solver, point, influence) {
  cluster <- solver$carriers$cluster
  shares <- as.vector(sum_by(influence^2, cluster))
  largest <- utils::head(order(shares, decreasing = TRUE), most_levered_clusters)
  columns <- outer(cluster, largest, `==`) * influence / solver$controls$root
  left <- remove_controls(solver$controls, columns)
  left <- left - point$centre %*% crossprod(point$centre, left)
  left <- left - point$instruments %*% t(point$bread) %*% crossprod(point$regressors, left)
  min(1, (sum(left^2) + sum(shares[-largest])) / sum(shares))
}

# For the coefficients that `breads` give at each point:
#   counts   coefficients x 2, the effective numbers of sources and of clusters
#   few      whether those are few, and if they are `too_few` for an interval
#   scale    the factor on the standard error, which is the jackknife's if leverages are equal
# `plan` has basic terms, which take a pass, so it is evaluated only if some count is low.
leverage_allowances <- function(solver, plan, points, breads) {
  carriers <- solver$carriers
  k <- nrow(breads[[1]])
  influences <- Map(function(point, bread) tcrossprod(point$instruments, bread), points, breads)
  observed <- effective_counts((solver$controls$root * do.call(cbind, influences))^2, carriers)
  lapply(seq_along(points), function(at) {
    counts <- most <- observed[(at - 1) * k + seq_len(k), , drop = FALSE]
    # The placebo variance also draws on units that this assignment happened to leave unexposed.
    if (any(are_few(counts, carriers))) {
      shares <- design_shares(solver, plan, at, breads[[at]])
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

# For each of some `counts`, whichever of its sources and clusters are few.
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
        rests(too_few), ". So few fit themselves, and leave no error to measure, so there is no ",
        "interval or p-value. Use ", remedy, "."
      )
    },
    if (any(levered)) paste0(rests(levered), ", so the interval is widened for their leverage.")
  )
}
