# The test of no spillovers in spill_reach(): the largest standardized moment of the exposure
# itself, along its grid.

spillover_statistic <- function() {
  new_statistic(c("spillover", "reach"), "largest standardized moment", symbol = "max |z|")
}

# The pass has a column for each outcome, within all the units and then each of any `subgroups`, or
# within the runs.
#' @export
compute_statistic.spill_statistic_spillover <- function(statistic, engine, theta, ranked,
                                                        on_progress) {
  sites <- engine$sites
  tried <- engine$test$dictionary$functions[[1]]$theta
  samples <- unlist(recursive = FALSE, lapply(runs_of(engine), function(run) {
    lapply(c(list(TRUE), engine[["subgroups"]]), null_sample, run)
  }))
  held <- samples[[1]]$held
  n_columns <- length(samples) * (ncol(held$outcomes) + ncol(held$controls$basis) + 2)
  bytes <- point_bytes(engine$hypothesis, sites, 3 * n_columns) +
    24 * sites$assignments$count * sum(vapply(samples, function(x) x$effects$count, 0))
  points <- unlist(recursive = FALSE, lapply(batches(nrow(tried), bytes), function(rows) {
    spillover_moments(engine, tried[rows, , drop = FALSE], samples)
  }))
  largest <- Reduce(pmax, lapply(points, abs))
  observed <- cbind(run_numbers(engine) %||% 1, seq_len(ncol(largest)))
  largest[rbind(observed, cbind(1, observed[, 2]))] <- c(largest[1, ], largest[observed])
  list(
    statistic = largest[1, , drop = FALSE], df = t(as.integer(colSums(largest) > 0)),
    p.value = t(randomization_p_value(largest, largest[1, ], sites$assignments$weight)),
    by_assignment = largest
  )
}

#' @export
pass_results.spill_statistic_spillover <- function(engine, pass) {
  p_value <- replace(pmin(as.vector(pass$p.value), 1), pass$df == 0, NA)
  list2DF(list(statistic = as.vector(pass$statistic), p.value = p_value))
}

# The `chosen` units, as if they were the whole sample. They keep the engine's sites.
#   held     with their own controls, and their outcomes' residuals on those
#   of_unit  [units] each one's site
#   mass     [sites] their total weight
#   effects  see fixed_effect_sums()
#   cluster  [units] each one's cluster, and for each outcome the clusters that are `outlying`
null_sample <- function(chosen, engine) {
  held <- engine$held
  sites <- engine$sites
  frame <- engine$frames[[1]]
  if (!all(chosen)) {
    sites$of_unit <- sites$of_unit[chosen]
    frame <- frame_within(frame, seq_len(sites$n_unit_rows) %in% frame$rows[chosen])
    terms <- held_controls(engine$test, held, integer())[sites$of_unit, , drop = FALSE]
    held$controls <- new_controls(frame, cbind(frame$x, terms))
    outcomes <- vapply(engine$frames, function(x) x$y[chosen], frame$y)
    held$outcomes <- outcome_residuals(held$controls, outcomes, frame$weights)
  }
  cluster <- as_codes(sites$cluster[sites$of_unit])
  list(
    held = held, of_unit = sites$of_unit, mass = site_mass(sites, frame$weights),
    effects = fixed_effect_sums(held$controls, sites), cluster = cluster,
    outlying = lapply(asplit(sum_by(held$outcomes^2, cluster), 2), outlying_clusters)
  )
}

# Those whose sum of `squares` is over a tenth of all the others', and over 25 times their mean. One
# may mask another, so the rest are judged again.
outlying_clusters <- function(squares) {
  rest <- seq_along(squares)
  repeat {
    others <- sum(squares[rest]) - squares[rest]
    far <- which(squares[rest] > others * max(0.1, 25 / (length(rest) - 1)))
    if (length(far) == 0) return(setdiff(seq_along(squares), rest))
    rest <- rest[-far]
  }
}

# The test holds the residuals fixed across assignments. Least squares spreads an outlier over all
# who share its treatment, which ties their residuals to the observed assignment. So each outlying
# cluster of outcome `k` gets a regressor of its own. It keeps its residuals, winsorized to the size
# of the largest other cluster's. `added` is an orthonormal basis of the point's own regressors.
winsorized_residuals <- function(residuals, k, added, sample) {
  controls <- sample$held$controls
  outlying <- sample$outlying[[k]]
  own <- outer(sample$cluster, outlying, `==`) * sample$held$outcomes[, k]
  own <- t(t(own) / sqrt(colSums(own^2)))
  net <- remove_controls(controls, own / controls$root)
  net <- svd(net - added %*% crossprod(added, net), nv = 0)
  basis <- net$u[, net$d > collinear_norm, drop = FALSE]
  rest <- as.vector(residuals - basis %*% crossprod(basis, residuals))
  largest <- max(sum_by(rest^2, sample$cluster)[-outlying])
  # The outliers may be all the variation that there is, as with a rare event.
  if (largest <= exact_fit * sum(residuals^2)) largest <- sum(residuals^2)
  rest + sqrt(largest) * rowSums(own)
}

# For each row of `theta`, the corrected z as assignments x (outcomes within samples).
spillover_moments <- function(engine, theta, samples) {
  sites <- engine$sites
  held <- samples[[1]]$held
  exposure <- tested_field(engine, theta)
  means <- asplit(summarize_field(exposure, sites)$expected, 2)
  bases <- lapply(samples, function(sample) {
    free_last_batch(sites)
    lapply(means, base_at, sample)
  })
  plans <- Map(samples, bases, f = function(sample, bases) {
    loadings <- lapply(bases, `[[`, "loadings")
    # The largest studies take one point at a time, and have no room for a copy.
    loadings <- if (length(bases) == 1) loadings[[1]] else unlist(loadings, use.names = FALSE)
    list(mass = sample$mass, loadings = loadings, levels = sample$effects)
  })
  # The sums of a few samples at a time stay in the cache.
  found <- do.call(c, lapply(batches(length(plans), 1, 6), function(some) {
    .Call(ffi_spillover_sums, core_args(
      assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster,
      held = held$fields, exposure = exposure, powers = held_powers(engine, held),
      n_outcomes = ncol(held$outcomes), samples = plans[some]
    ))
  }))
  weight <- assignment_weights(sites$assignments)
  lapply(seq_along(means), function(k) {
    # The core's vectors are padded, and scaled by the square roots of the assignments' weights.
    part <- function(x, power) {
      width <- ncol(x) / length(means)
      x[seq_along(weight), (k - 1) * width + seq_len(width), drop = FALSE] / weight^(power / 2)
    }
    scores <- lapply(bases, function(x) x[[k]]$loadings[, seq_len(ncol(held$outcomes))])
    free_last_batch(sites)
    mutual <- mutual_sums(engine$hypothesis, theta[k, , drop = FALSE], sites, scores)
    do.call(cbind, Map(found, bases, samples, mutual, f = function(found, bases, sample, mutual) {
      sums <- list(
        sums = part(found$sums, 1), squares = part(found$squares, 2), norm = part(found$norms, 2),
        raw = found$raw[, k]
      )
      corrected_moments(sums, bases[[k]], sample$effects, weight, mutual)
    }))
  })
}

# One sample's regression on the base regressors at a point whose expected exposure by site is
# `mean`.
#   loadings  sites x columns: the outcomes' residuals, and then an orthonormal basis of the
#             regressors other than fixed effects, each weighted and summed by site
#   squares   [outcomes] the residuals' weighted sums of squares
base_at <- function(mean, sample) {
  held <- sample$held
  variables <- cbind(held$observed, 0, as.vector(mean))
  terms <- evaluate_powers(base_powers(held), variables)[sample$of_unit, , drop = FALSE]
  swept <- sweep_columns(held$controls, terms, in_turn = TRUE)
  normalize <- function(x) t(t(x) / sqrt(colSums(x^2)))
  added <- 0 * terms
  added[, swept$kept == 1] <- normalize(swept$residuals[, swept$kept == 1, drop = FALSE])
  residuals <- held$outcomes - added %*% crossprod(added, held$outcomes)
  residuals[, colSums(residuals^2) <= exact_fit * colSums(held$outcomes^2)] <- 0
  for (k in which(lengths(sample$outlying) > 0)) {
    residuals[, k] <- winsorized_residuals(residuals[, k], k, added, sample)
  }
  columns <- cbind(residuals, normalize(held$controls$basis), added)
  loadings <- site_sums(columns * held$controls$root, sample$of_unit, length(mean))
  scores <- seq_len(ncol(residuals))
  loadings[, scores] <- without_rounding(loadings[, scores, drop = FALSE], sample$mass)
  list(loadings = loadings, squares = colSums(residuals^2))
}

# The standardized moments, as assignments x outcomes. A strong signal in a small study inflates its
# own variance, so each is divided by sqrt(1 - r^2), where r is the partial correlation of outcome
# and exposure. `mutual` is from mutual_sums().
corrected_moments <- function(sums, base, effects, weight, mutual) {
  outcomes <- seq_along(base$squares)
  dense <- seq_len(ncol(base$loadings))
  explained <- rowSums(sums$sums[, dense[-outcomes], drop = FALSE]^2) +
    effects$explained(sums$sums[, -dense, drop = FALSE])
  unexplained <- pmax(as.vector(sums$norm) - explained, 0)
  vapply(outcomes, FUN.VALUE = weight, function(k) {
    m <- sums$sums[, k]
    sigma <- stats::weighted.mean(m^2, weight)
    if (!varies(sigma, sums$raw[k])) return(0 * m)
    within <- sums$squares[, k]
    between <- pmax(mutual[, k], 0)
    z <- standardize(m, within, sigma, stats::weighted.mean(within, weight), between)
    z / sqrt(1 - pmin(m^2 / (base$squares[k] * unexplained), 0.99, na.rm = TRUE))
  })
}

# Whether a moment's variance `sigma` is more than rounding on its `raw` scale.
varies <- function(sigma, raw) sigma > rounding_variance * raw & sigma > 0

# z = m / sqrt(K + V + extra). V is each assignment's own `within`-cluster variance, and K is the
# excess of the placebo variance `sigma` over the mean of V.
standardize <- function(m, within, sigma, mean_within, extra = 0) {
  variance <- pmax(sigma - mean_within, 0) + within + extra
  ifelse(variance > half_precision^2 * sigma, m / sqrt(variance), 0)
}

# The covariance that a heterogeneous direct effect creates between units of randomization that
# expose each other. `scores` is a list of sites x outcomes, and each gives assignments x outcomes.
mutual_sums <- function(hypothesis, theta, sites, scores) {
  study <- sites$study
  drawn <- study$assignments
  weights <- matrix(unlist(scores), sites$n)
  sums <- matrix(0, drawn$count, ncol(weights))
  if (!is.null(sites$own) && has_weights(searched_map(hypothesis))) {
    cluster <- as.vector(source_clusters(study))
    lot <- replace(source_lots(drawn)[sites$own], rowSums(weights != 0) == 0, NA)
    sums <- .Call(ffi_lots_mutual, core_args(
      assignments = drawn, n_sites = sites$n, n_slices = n_slices(drawn),
      exposure = searched_field(hypothesis, theta, sites), mean = study$row_mean,
      source_cluster = rep_len(cluster, length(drawn$row)),
      site_cluster = or_zero(cluster[sites$own]), weights = weights,
      sites = order(lot, na.last = NA), site_start = run_starts(lot, n_lots(drawn))
    ))$sums
  }
  asplit(array(sums, c(drawn$count, ncol(weights) / length(scores), length(scores))), 3)
}

# Fixed effects ------------------------------------------------------------------------------------

# How much of a column the fixed effects explain, from its weighted sums within their levels. That
# serves columns that are never stored whole, such as an exposure under every assignment.

# The members of `Levels` in src/spillover.h, and `explained`: a function of columns x `count` sums,
# giving the sum of squares that the later factors explain beyond the first.
fixed_effect_sums <- function(controls, sites) {
  weights <- controls$root^2
  site <- sites$of_unit
  first <- open_levels(controls$factors[[1]]$level, site, sites$n)
  mass <- as.vector(sum_by(weights, first$level))
  n_open <- max(first$slot)
  sizes <- vapply(controls$factors[-1], `[[`, 0, "n_levels")
  rest <- Map(
    function(factor, before) factor$level + before, controls$factors[-1], cumsum(sizes) - sizes
  )
  runs <- function(row, n, columns, x) {
    pairs <- pair_totals(rep(row, length(columns)), unlist(columns), rep(x, length(columns)))
    list(start = run_starts(pairs$row, n), level = as.integer(pairs$column), mass = pairs$total)
  }
  later <- lapply(rest, `+`, n_open)
  explained <- explained_by_rest(first$level, mass, rest, weights)
  list(
    count = n_open + sum(sizes), n_open = n_open, closed = first$closed, first_mass = mass,
    of_site = runs(site, sites$n, c(list(first$slot), later), weights),
    of_first = runs(first$level, length(mass), later, -weights / mass[first$level]),
    explained = function(sums) explained(sums[, -seq_len(n_open), drop = FALSE])
  )
}

# Cuts the sites into stretches that share no level. Returns each unit's `level`, numbered along
# them, and its `slot` within its stretch; and how many levels are `closed` before each site.
open_levels <- function(level, site, n_sites) {
  sorted <- order(site)
  level[sorted] <- as_codes(level[sorted])
  last <- integer()
  highest <- integer(n_sites)
  last[level[sorted]] <- site[sorted]
  highest[site[order(level)]] <- sort(level)
  seen <- cummax(highest)
  closed <- c(0L, cummax(ifelse(c(0L, cummax(last))[seen + 1] == seq_len(n_sites), seen, 0L)))
  list(level = level, slot = level - closed[site], closed = closed)
}

# The `total` of `x` for each pair of `row` and `column` that occurs, in order of `row`.
pair_totals <- function(row, column, x) {
  if (length(row) == 0) return(list(row = integer(), column = integer(), total = numeric()))
  codes <- cross_codes(list(row, column))
  leader <- first_of(codes)
  sorted <- order(row[leader])
  list(row = row[leader][sorted], column = column[leader][sorted], total = sum_by(x, codes)[sorted])
}

# The function `explained` above, by a pivoted Cholesky factor of the cross-product of the `rest` of
# the factors' dummies, after partialling out the `first`.
explained_by_rest <- function(first, mass, rest, weights) {
  nothing <- function(sums) 0
  if (length(rest) == 0) return(nothing)
  n_rest <- max(unlist(rest))
  check_memory(24 * n_rest * (n_rest + length(mass)), "its fixed effects", "Use fewer sets of them")
  cross <- function(factors, n) {
    totals <- matrix(0, n_rest, n)
    for (a in rest) {
      for (b in factors) {
        pairs <- pair_totals(a, b, weights)
        totals[cbind(pairs$row, pairs$column)] <- pairs$total
      }
    }
    totals
  }
  with_first <- cross(list(first), length(mass))
  among <- cross(rest, n_rest)
  scale <- sqrt(diag(among))
  net <- (among - with_first %*% (t(with_first) / mass)) / tcrossprod(scale)
  if (max(diag(net)) <= long_rounding) return(nothing)
  root <- suppressWarnings(chol(net, pivot = TRUE, tol = long_rounding))
  kept <- attr(root, "pivot")[seq_len(attr(root, "rank"))]
  function(sums) {
    scaled <- (t(sums) / scale)[kept, , drop = FALSE]
    colSums(backsolve(root, scaled, k = length(kept), transpose = TRUE)^2)
  }
}
