# spill_reach() in slow, plain R. Nothing here calls the package.
#
# A `case` holds the outcome `y`; `w`, sources x assignments before `amount`; `kernels`, a units x
# sources matrix of weights for each grid value; and each unit's `own` source. It may hold `amount`,
# `controls`, `weights`, `prob`, `given` (units x assignments matrices), and the sources' `cluster`
# and `lot`. A source's rows in a panel, or its arms, are rows of `w` that share a lot. `own` then
# has a column for each arm, and is NA for a unit with none.

oracle_weights <- function(kernel, size = 1, left_out = FALSE, share = TRUE) {
  oracle_exposure(kernel, diag(ncol(kernel)), size, left_out, share)
}

complete_case <- function(case) {
  n <- length(case$y)
  sources <- seq_len(nrow(case$w))
  defaults <- list(
    amount = 1, weights = rep(1, n), prob = rep(1, ncol(case$w)), cluster = sources, mutual = TRUE
  )
  case <- modifyList(defaults, case)
  if (is.null(case$lot)) case$lot <- case$cluster
  case$prob <- case$prob / sum(case$prob)
  case$dose <- case$w * case$amount
  case$has_own <- !is.null(case$own)
  own <- if (case$has_own) asplit(as.matrix(case$own), 2)
  case$n_own <- length(own)
  case$own <- as.vector(own[[1]])
  own <- lapply(own, function(rows) replace(case$dose[rows, ], is.na(rows), 0))
  case$held <- c(own, case$given)
  if (is.null(case$unit_cluster)) {
    cluster <- if (case$has_own) case$cluster[case$own] else rep(NA, n)
    case$unit_cluster <- ifelse(is.na(cluster), -seq_len(n), cluster)
  }
  case
}

# What each unit's own regression on the quadratic in `variables` leaves of `x`.
left_by_unit <- function(x, variables, case) {
  exposures <- setdiff(seq_along(variables), seq_len(case$n_own))
  t(sapply(seq_len(nrow(x)), function(i) {
    values <- matrix(as.double(unlist(lapply(variables, function(v) v[i, ]))), ncol(x))
    oracle_residuals(oracle_terms(values, exposures), x[i, ], case$prob)
  }))
}

oracle_standardize <- function(left, before, e, case, extra = 0) {
  u <- rowsum(case$weights * e * left, case$unit_cluster)
  m <- colSums(u)
  v <- colSums(u^2)
  spread <- sqrt(sum(case$prob * m^2))
  scale <- sqrt(mean(e^2) * sum(case$weights^2 * before^2 %*% case$prob))
  if (spread <= 1e-7 * scale) return(list(z = 0 * m, m = 0 * m, spread = 0))
  list(z = m / sqrt(max(spread^2 - sum(case$prob * v), 0) + v + extra), m = m, spread = spread)
}

oracle_point <- function(kernel, case) {
  g <- kernel %*% case$dose
  mu <- g %*% case$prob
  observed <- sapply(case$held, function(v) v[, 1])
  means <- sapply(case$held, function(v) v %*% case$prob)
  common <- cbind(rep(1, nrow(g)), case$controls)
  if (length(case$held) > 0) common <- cbind(common, observed, means)
  for (k in seq_len(case$n_own)) common <- cbind(common, observed[, k]^2)
  base <- cbind(common, mu)
  for (k in seq_len(case$n_own)) base <- cbind(base, observed[, k] * mu)
  in_g <- cbind(g[, 1], g[, 1]^2, g[, 1] != 0, if (length(case$held) > 0) observed * g[, 1])
  list(
    g = g, common = common, base = base, f = left_by_unit(g, case$held, case),
    e0 = drop(oracle_residuals(base, case$y, case$weights)),
    e = drop(oracle_residuals(cbind(base, in_g), case$y, case$weights))
  )
}

oracle_mutual <- function(kernel, e0, case) {
  if (!case$has_own || !case$mutual) return(0)
  outside <- outer(case$unit_cluster, case$cluster, `!=`)
  member <- outer(case$lot, unique(case$lot), `==`)
  by_source <- case$weights * e0 * t(t(kernel * outside) * case$amount)
  d <- t(replace(member[case$own, ], is.na(case$own), FALSE)) %*% by_source
  apply(case$w - drop(case$w %*% case$prob), 2, function(centred) {
    between <- d %*% (member * centred)
    sum(between * t(between))
  })
}

oracle_rank <- function(statistics, case) sum(case$prob[statistics >= statistics[1] - 1e-8])

oracle_winsorized <- function(at, case) {
  squares <- function(e) ave(case$weights * e^2, case$unit_cluster, FUN = sum)
  e <- drop(oracle_residuals(at$common, case$y, case$weights))
  far <- rep(FALSE, length(e))
  repeat {
    others <- sum((case$weights * e^2)[!far]) - squares(e)
    n_others <- length(unique(case$unit_cluster[!far])) - 1
    more <- !far & n_others > 0 & squares(e) > pmax(others / 10, 25 * others / n_others)
    if (!any(more)) break
    far <- far | more
  }
  if (!any(far)) return(at$e0)
  own <- outer(case$unit_cluster, unique(case$unit_cluster[far]), `==`) * e
  rest <- drop(oracle_residuals(cbind(at$base, own), case$y, case$weights))
  rest + ifelse(far, e * sqrt(max(squares(rest)[!far]) / squares(e)), 0)
}

# The statistic of no spillovers under each assignment.
oracle_largest <- function(case) {
  n <- length(case$kernels)
  tried <- if (n <= 16) seq_len(n) else round(n^(0:15 / 15))
  Reduce(pmax, lapply(case$kernels[tried], function(kernel) {
    at <- oracle_point(kernel, case)
    at$e0 <- oracle_winsorized(at, case)
    found <- oracle_standardize(
      at$f, at$g, at$e0, case, pmax(oracle_mutual(kernel, at$e0, case), 0)
    )
    if (found$spread == 0) return(found$z)
    x <- oracle_residuals(at$base, at$f, case$weights)
    r2 <- found$m^2 / (sum(case$weights * at$e0^2) * colSums(case$weights * x^2))
    abs(found$z) / sqrt(1 - pmin(r2, 0.99))
  }))
}

oracle_spillovers <- function(case) {
  case <- complete_case(case)
  largest <- oracle_largest(case)
  c(statistic = unname(largest[1]), p.value = oracle_rank(largest, case))
}

# One value, by its kernel, against its `partners`.
oracle_ratio <- function(kernel, partners, case) {
  case <- complete_case(case)
  at <- oracle_point(kernel, case)
  t <- unname(oracle_standardize(at$f, at$g, at$e0, case)$z[1])
  s <- oracle_standardize(at$f, at$g, at$e, case)$spread
  total <- function(x) sum(case$weights * x %*% case$prob)
  gains <- lapply(partners, function(partner) {
    g <- partner %*% case$dose
    left <- left_by_unit(g, c(case$held, list(at$g)), case)
    found <- oracle_standardize(left, g, at$e, case)
    if (found$spread == 0) return(NULL)
    a <- if (s > 0) total(left_by_unit(g, case$held, case) * at$f) / s else 0
    rho <- a / sqrt(a^2 + (total(left^2) / found$spread)^2)
    (rho * t + sqrt(1 - rho^2) * found$z)^2 - t^2
  })
  gains <- Reduce(pmax, Filter(length, gains))
  if (is.null(gains)) return(data.frame(t = t, statistic = NA_real_, p.ratio = NA_real_))
  data.frame(t = t, statistic = unname(gains[1]), p.ratio = oracle_rank(gains, case))
}

oracle_reach <- function(case) {
  n <- length(case$kernels)
  path <- do.call(rbind, lapply(seq_len(n), function(k) {
    partners <- intersect(c(1, n, k + c(-1, 1) %o% 2^(0:10)), setdiff(seq_len(n), k))
    oracle_ratio(case$kernels[[k]], case$kernels[partners], case)
  }))
  cbind(path, p.value = pmax(path$p.ratio, oracle_spillovers(case)[["p.value"]]))
}

# The weights of one row of as.data.frame() of a fit of exposure_shapes().
oracle_member <- function(member, distance, within, size = 1, left_out = FALSE) {
  x <- distance / member$range
  kernel <- switch(member$shape,
    ring = x <= sqrt(2) + 1e-12,
    gaussian = 2^-x^2,
    exponential = exp(-1.678 * x),
    power = (1 + x)^-4
  )
  oracle_weights(kernel * (distance <= within), size, left_out, member$scale == "share")
}
