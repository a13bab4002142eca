# The regression of exposure_shapes(), on all its members at once, with slopes of one sign. The
# steps are those of vignette("method"). Limits are in mixture-limits.R.

# For each of `frames`: the `reduction` of new_reduction(), and the `tests` of no spillovers among
# all the units and among any `groups` of them, which are flags. Unless it `smooths`, the working
# precision is the identity.
fit_mixtures <- function(hypothesis, frames, groups, smooths) {
  layout <- mixture_layout(hypothesis, frames[[1]], smooths)
  outcomes <- vapply(frames, function(frame) frame$y[layout$sorted], layout$root)
  outcomes <- as.matrix(outcomes)
  unexplained_outcomes(with_terms(layout), outcomes, frames)
  cleared <- outcome_residuals(layout$controls, outcomes, layout$root^2)
  fits <- lapply(seq_along(frames), function(k) list(spillovers = regress(layout, cleared[, k])))
  for (name in names(groups)) {
    chosen <- groups[[name]][layout$sorted]
    among <- layout_among(layout, chosen)
    cleared <- outcome_residuals(among$controls, outcomes[chosen, , drop = FALSE], among$root^2)
    for (k in seq_along(frames)) {
      fits[[k]][[name]] <- regress(among, cleared[, k], FALSE, fits[[k]]$spillovers$likeness)
    }
  }
  among <- NULL
  layout[c("exposures", "raw", "smoother")] <- NULL
  lapply(fits, score_mixture, layout)
}

# The layout's controls, and the design terms too.
with_terms <- function(layout) {
  controls <- layout$controls
  swept <- sweep_columns(controls, layout$terms$centred, in_turn = TRUE)
  replace(controls, "basis", list(cbind(controls$basis, swept$residuals[, swept$kept == 1])))
}

# Steps 1 to 3, and 5 unless only the null of no spillovers is to be tested. `y` has been cleared of
# the fixed regressors. Returns what reduce() does, with the estimated `slopes`, and the `residuals`
# of weighted_residual() under no spillovers and at that estimate. The `likeness` of neighbours'
# residuals is found unless it is given.
regress <- function(layout, y, estimates = TRUE, likeness = NULL) {
  terms <- remove_controls(layout$controls, layout$terms$centred[, layout$terms$kept, drop = FALSE])
  plain <- reduce(layout, y, terms, rho = 0)
  best <- which.max(plain$gains)
  residual <- plain$residual(plain$alone * (seq_along(plain$gains) == best))

  # 1. The working precision.
  rho <- spatial_weights(layout, residual)
  likeness <- likeness %||% neighbours_correlation(layout, residual)
  if (layout$one_sided) {
    rho <- 0 * rho
    layout$smoother <- NULL
  }

  # 2. The ways in which the direct effect may vary.
  ways <- direct_effect_ways(layout, rho, if (estimates) times_precision(layout, rho, residual))
  own <- layout$own$amount * c(0, layout$design$centred)[layout$own$row + 1]
  kept <- sweep_columns(with_terms(layout), ways * own, in_turn = TRUE)$kept == 1
  ways <- ways[, kept, drop = FALSE]
  varying <- remove_controls(layout$controls, ways * own)

  # 3. The reduction.
  fit <- if (any(rho > 0) || ncol(ways) > 0) reduce(layout, y, cbind(terms, varying), rho) else
    plain
  fit[c("rho", "likeness", "smoothed")] <- list(rho, likeness, !is.null(layout$smoother))
  if (layout$one_sided) fit$mutual <- likeness * mutual_bound(layout, fit)
  fit$residuals <- list(null = weighted_residual(layout, fit, 0 * fit$m, ways))
  if (estimates && any(fit$is_member)) {

    # 5. The estimate.
    fit$variance <- residual_variance(layout, fit)
    kept <- fit$is_member
    fit$slopes <- averaged_slopes(fit$h[kept, kept, drop = FALSE], fit$m[kept], fit$variance)
    slopes <- replace(0 * fit$m, kept, fit$slopes)
    fit$residuals$estimate <- weighted_residual(layout, fit, slopes, ways)
  }
  fit$n_terms <- ncol(terms) + ncol(ways)
  fit[names(fit) != "residual"]
}

# 1. The working precision -------------------------------------------------------------------------

# Below 1, which keeps the precision positive definite.
most_smoothing <- 0.97

# The weight of each smoother in predicting a `residual` from those of its neighbours.
spatial_weights <- function(layout, residual) {
  none <- numeric(length(smoother_levels))
  if (is.null(layout$smoother) || all(residual == 0)) return(none)
  residual <- residual / sqrt(sum(residual^2))
  lags <- vapply(
    seq_along(none), function(k) times_smoother(layout, replace(none, k, 1), residual), residual
  )
  rho <- nonnegative(
    crossprod(lags) + diag(short_rounding, length(none)), crossprod(lags, residual)
  )
  rho * min(1, most_smoothing / sum(rho))
}

# Between each place's residual and those of its nearest few, and at least 0.
neighbours_correlation <- function(layout, residual) {
  if (is.null(layout$smoother)) return(0)
  lag <- times_smoother(layout, seq_along(smoother_levels) == 1, residual)
  max(sum(residual * lag), 0) / max(sum(residual^2), tiny)
}

times_precision <- function(layout, rho, x) {
  if (any(rho > 0)) x - times_smoother(layout, rho, x) else x
}

# 2. The direct effect may vary --------------------------------------------------------------------

n_near_lots <- 12

# Units x ways in which the direct effect may vary, each with a mean of 0. One that is unrelated to
# these cannot pass for a spillover. `weighted` is a residual times the precision, or NULL.
direct_effect_ways <- function(layout, rho, weighted) {
  own <- layout$own
  design <- layout$design
  lots <- sort(unique(own$lot[own$lot > 0 & own$amount != 0]))
  n_lots <- min(design$n_effective, design$n_clusters, length(lots))
  if (n_lots < lots_per_component) return(matrix(0, length(own$lot), 0))
  by_lot <- function(x) site_sums(x, own$lot + 1L, max(design$lot) + 1)[lots + 1, 1]
  ways <- matrix(0, length(lots), 0)
  own_weight <- by_lot((layout$root * own$amount)^2)
  if (any(rho > 0) || any(design$group > 0) || exposes_own_lot(layout)) {
    free_last_batch(layout$sites)
    found <- member_loadings(layout, rho)
    own_weight <- found$own_weight[lots]
    members <- seq_along(layout$mean) <= layout$n_members & layout$sizes > 0
    free_last_batch(layout$sites)
    found <- found$loadings[lots, , drop = FALSE] / own_weight
    ways <- leading_components(found, ifelse(members, layout$sizes^-0.5, 0), n_lots)
    found <- NULL
    free_last_batch(layout$sites)
  }
  if (!is.null(weighted) && !is.null(layout$smoother) && n_lots >= 2 * n_near_lots) {
    centred <- c(0, design$centred / pmax(design$variance, tiny))[own$row + 1]
    direct <- by_lot(weighted * layout$root * own$amount * centred) / own_weight
    near <- nearest_lots(layout, lots, n_near_lots)
    ways <- cbind(
      ways, colSums(array(c(0, direct)[near + 1], dim(near))) / pmax(colSums(near > 0), 1)
    )
  }
  ways <- rbind(numeric(ncol(ways)), ways)[match(own$lot, lots, 0) + 1, , drop = FALSE]
  weights <- prop.table(layout$root^2 * own$lot %in% lots)
  ways - rep(c(weights %*% ways), each = nrow(ways))
}

# Whether a unit can be exposed to the other sources of its own lot.
exposes_own_lot <- function(layout) {
  field <- layout$pairs$exposure
  drawn <- layout$sites$assignments
  moving <- layout$design$variance[drawn$row] > 0
  row <- drawn$row[moving]
  anyDuplicated(row) > 0 && (is.null(field$source_group) ||
    max(cross_codes(list(row, field$source_group[moving]))) > length(unique(row)))
}

# 3. The reduction ---------------------------------------------------------------------------------

# A member that keeps under this share of its squares is explained by the regressors.
least_member_share <- 1e-9

# The outcome `y` and the exposures, cleared of the `terms` and the fixed regressors under the
# precision. Exposures are divided by their means, and those that do not vary are left out.
#   used, is_member  which of the layout's are kept, and which of those are members
#   m, h, squares    their products with the outcome and each other, and the outcome's own
#   alone, gains     each member's slope when fitted alone, and the squares that it explains
#   on_y, on_g       the terms' coefficients in the outcome, and in each exposure
#   bread            terms x terms
#   residual         a function of the exposures' slopes
reduce <- function(layout, y, terms, rho) {
  g <- layout$exposures
  norms <- sqrt(colSums(terms^2))
  x <- cbind(terms / rep(norms, each = length(y)), layout$fixed)
  weighted <- times_precision(layout, rho, cbind(y, x))
  with_g <- crossprod(weighted, g)
  among <- crossprod(weighted, cbind(y, x))
  bread <- if (ncol(x) > 0) solve(among[-1, -1], tol = 0) else diag(0)
  coef <- bread %*% cbind(among[-1, 1], with_g[-1, , drop = FALSE])
  h <- layout$squares - crossprod(with_g[-1, , drop = FALSE], coef[, -1, drop = FALSE])
  if (any(rho > 0)) {
    h <- h - by_columns(nrow(g), ncol(g), function(some) {
      crossprod(g, times_smoother(layout, rho, g[, some, drop = FALSE]))
    })
  }
  used <- which(abs(layout$mean) >= least_weight & diag(h) > least_member_share * layout$sizes)
  scale <- 1 / layout$mean[used]
  h <- (h + t(h))[used, used, drop = FALSE] / 2 * tcrossprod(scale)
  diag(h) <- diag(h) * (1 + member_ridge)
  m <- as.vector(with_g[1, ] - crossprod(coef[, 1], with_g[-1, , drop = FALSE]))[used] * scale
  on_g <- coef[, 1 + used, drop = FALSE] * rep(scale, each = nrow(coef))
  is_member <- used <= layout$n_members
  own <- seq_along(norms)
  list(
    used = used, is_member = is_member, m = m, h = h,
    squares = among[1, 1] - sum(among[-1, 1] * coef[, 1]), alone = m / diag(h),
    gains = ifelse(is_member, m^2 / diag(h), -1), on_y = coef[own, 1] / norms,
    on_g = on_g[own, , drop = FALSE] / norms,
    bread = bread[own, own, drop = FALSE] / tcrossprod(norms), n_columns = ncol(x),
    residual = function(slopes) {
      fitted <- g %*% replace(numeric(ncol(g)), used, slopes * scale)
      as.vector(y - fitted - x %*% (coef[, 1] - on_g %*% slopes))
    }
  )
}

# The residual at these `slopes`, times the precision and the weights: its sum `by_site`, and the
# derivative in each row's treatment of its sum with each design term, `by_term`.
weighted_residual <- function(layout, fit, slopes, ways) {
  weighted <- times_precision(layout, fit$rho, fit$residual(slopes))
  if (!is.null(layout$absorbed)) {
    weighted <- remove_controls(layout$absorbed, weighted / layout$root)
  }
  weighted <- as.vector(weighted) * layout$root
  terms <- layout$terms
  design <- layout$design
  by_term <- cbind(
    vapply(terms$derivatives[terms$kept], function(derivative) derivative(weighted), design$mean),
    sums_by_row(ways * (weighted * layout$own$amount), layout$own$row, design)
  )
  list(
    by_site = site_sums(weighted, layout$sites$of_unit, layout$sites$n),
    by_term = by_term * (design$variance > 0)
  )
}

# The working model's variance, from the residual of the best member. Exposures do not vary inside a
# site, so neither does the residual that counts.
residual_variance <- function(layout, fit) {
  sites <- layout$sites
  squares <- fit$squares - max(fit$gains)
  n_units <- length(sites$of_unit)
  if (sites$n < n_units) {
    residual <- fit$residual(0 * fit$m)
    between <- sum_by(residual * layout$root, sites$of_unit)^2 / site_mass(sites, layout$root^2)
    squares <- squares - sum(residual^2) + sum(between)
  }
  n_terms <- fit$n_columns + (layout$absorbed$n_coefficients %||% 0)
  max(squares, short_rounding * fit$squares, tiny) / max(sites$n * (1 - n_terms / n_units) - 2, 1)
}

# The scores of the design terms' coefficients, and then of the moments, as rows x columns. `raw` is
# from member_scores().
reduced_scores <- function(raw, residual, fit, layout) {
  by_term <- residual$by_term
  on_terms <- cbind(fit$bread, -fit$on_g)
  scale <- c(numeric(ncol(by_term)), 1 / layout$mean[fit$used])
  column <- c(rep(1L, ncol(by_term)), fit$used)
  by_columns(nrow(raw), length(column), function(some) {
    centred_scores(design = layout$design, by_term %*% on_terms[, some, drop = FALSE] +
      raw[, column[some], drop = FALSE] * rep(scale[some], each = nrow(raw)))
  })
}

# 4. No spillovers ---------------------------------------------------------------------------------

# Where own treatment decides who is in the sample, two neighbours' terms hold the same two
# treatments, and covary if their residuals do. The scores miss that. This is
# the most that it can add to each member's variance.
mutual_bound <- function(layout, fit) {
  lot <- layout$own$lot
  residual <- fit$residual(0 * fit$m) * (lot > 0)
  members <- fit$used[fit$is_member]
  squares <- by_columns(length(lot), length(members), function(some) {
    terms <- layout$exposures[, members[some], drop = FALSE] * residual
    t(colSums(site_sums(terms, lot + 1L, max(lot) + 1)^2))
  })
  abs(mean(layout$design$centred[layout$own$row])) * as.vector(squares) / layout$mean[members]^2
}

# The factor by which that shrinks each member's observed z.
shrunk_by_mutual <- function(fit, scores, design) {
  if (is.null(fit$mutual)) return(1)
  variance <- crossprod(design$centred^2, scores^2)[fit$n_terms + which(fit$is_member)]
  sqrt(variance / pmax(variance + fit$mutual, tiny))
}

# One outcome's result for fit_mixtures(), from what regress() gave for all its units and each
# group.
score_mixture <- function(fits, layout) {
  drawn <- layout$sites$assignments
  jobs <- unlist(recursive = FALSE, lapply(names(fits), function(name) {
    lapply(names(fits[[name]]$residuals), function(kind) c(name, kind))
  }))
  residuals <- lapply(jobs, function(job) fits[[job[1]]]$residuals[[job[2]]])
  tests <- list()
  reduction <- NULL
  for (some in batches(length(jobs), 32 * length(layout$mean) * length(layout$design$mean))) {
    raw <- scores <- NULL
    free_last_batch(layout$sites)
    raw <- member_scores(
      layout$pairs, layout$design, do.call(cbind, lapply(residuals[some], `[[`, "by_site"))
    )
    for (k in seq_along(some)) {
      job <- jobs[[some[k]]]
      fit <- fits[[job[1]]]
      scores <- reduced_scores(raw[[k]], residuals[[some[k]]], fit, layout)
      raw[k] <- list(NULL)
      free_last_batch(layout$sites)
      if (job[2] == "estimate") {
        if (!fit$smoothed) scores <- scores_near_limit(fit, scores, under_null, layout$design)
        reduction <- new_reduction(fit, scores, layout)
      } else {
        under_null <- if (!fit$smoothed) scores
        members <- fit$n_terms + which(fit$is_member)
        z <- by_columns(nrow(scores), length(members), function(some) {
          placebo_z(scores[, members[some], drop = FALSE], layout$design, drawn)
        })
        z[1, ] <- z[1, ] * shrunk_by_mutual(fit, scores, layout$design)
        tests[[job[1]]] <- c(largest_z(z, drawn), list(z = z[1, ]))
      }
    }
  }
  null <- tests$spillovers
  sorted <- order(as.double(null$by_assignment), decreasing = TRUE)
  reduction[c("p_value", "null")] <- list(null$p.value, list(
    z = null$z, largest = null$by_assignment[sorted],
    tail = cumsum(prop.table(assignment_weights(drawn))[sorted])
  ))
  list(reduction = reduction, tests = tests)
}

# 5. The estimate ----------------------------------------------------------------------------------

# The prior weight of all pairs of members, against that of all single ones.
pair_prior <- 0.02

# The mean of the fits of every member alone, and of every pair whose slopes have one sign, each
# weighted by its likelihood.
averaged_slopes <- function(h, m, variance) {
  n <- length(m)
  own <- diag(h)
  alone <- m^2 / own
  determinant <- tcrossprod(own) - h^2
  # The slope of the row's member, when it is paired with the column's.
  first <- (outer(m, own) - h * rep(m, each = n)) / determinant
  paired <- first * m + t(first * m)
  distinct <- determinant >= 10 * member_ridge * tcrossprod(own)
  paired[!(distinct & first * t(first) > 0) %in% TRUE] <- -Inf
  likelihood <- function(gain) exp((gain - max(alone, paired)) / variance / 2)
  singles <- likelihood(alone)
  pairs <- pair_prior / n * likelihood(paired)
  first[pairs == 0] <- 0
  (singles * m / own + 2 * rowSums(pairs * first)) / (sum(singles) + sum(pairs))
}

# Without a smoother, the residual at the estimate has lost the very pattern of a smooth outcome
# that a wide member fitted. So the scores are taken where the limit towards 0 roughly lies.
scores_near_limit <- function(fit, at_estimate, under_null, design) {
  members <- which(fit$is_member)
  terms <- at_estimate[, fit$n_terms + members, drop = FALSE] %*% fit$slopes * design$centred
  error <- stats::qnorm(1 - 0.05 * limit_tails[["near"]]) * sqrt(sum(sum_by(terms, design$lot)^2))
  back <- min(error / max(sum(fit$slopes * fit$h[members, members] %*% fit$slopes), tiny), 1)
  (1 - back) * at_estimate + back * under_null
}

# All that later steps need of one outcome. Its members are those that vary.
#   members      their positions among the map's, with their `mean` and their `arrivals`
#   m, h         see reduce()
#   slopes       the estimate
#   variance     the working model's
#   known        for own treatment and each given exposure: whether it is `kept`, and then their
#                `on_y`, `on_g` and `bread` of reduce()
#   covariances  see score_covariances(), for the kept terms and then the members
#   df           for t quantiles
#   rho          the smoothers' weights
#   bands        see test_bands()
#   p_value      of no spillovers
#   null         that test's `z` by member, and its statistics from the `largest` down, with the
#                share of the assignments in the `tail` down to each
new_reduction <- function(fit, scores, layout) {
  design <- layout$design
  kept <- layout$terms$kept[seq_len(layout$terms$n_known)]
  known <- seq_len(sum(kept))
  members <- which(fit$is_member)
  # With few clusters the correction is capped, and the t quantile does the rest.
  left <- max(1 - (layout$cost + fit$n_terms) / max(design$n_clusters - 1, 1), 0.25)
  covariances <- score_covariances(scores, design, layout$sites$assignments)
  covariances$observed <- covariances$observed / left
  among <- function(columns) lapply(covariances, function(x) x[columns, columns, drop = FALSE])
  moments <- fit$n_terms + seq_along(fit$m)
  arrivals <- layout$arrivals
  for (name in c("shares", "ends")) {
    arrivals[[name]] <- arrivals[[name]][fit$used[members], , drop = FALSE]
  }
  list(
    members = fit$used[members], mean = layout$mean[fit$used[members]], arrivals = arrivals,
    m = fit$m[members], h = fit$h[members, members, drop = FALSE], slopes = fit$slopes,
    variance = fit$variance, known = list(
      kept = kept, on_y = fit$on_y[known], on_g = fit$on_g[known, members, drop = FALSE],
      bread = fit$bread[known, known, drop = FALSE]
    ),
    covariances = among(c(known, moments[members])),
    df = max(left * (design$n_clusters - design$n_strata), 2), rho = fit$rho,
    bands = test_bands(fit, scores, among(moments), layout)
  )
}
