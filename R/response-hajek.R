# The Hajek means and contrasts of spill_response() along the grid, with their variances.

# hajek_point() at each row of `theta`, of which the first is `detailed`. The points of a batch
# share their search for neighbours.
hajek_points <- function(cells, theta) {
  sites <- cells$sites
  show <- progress_meter("Weighting the cells along the grid")
  n_cells <- length(cells$own$labels) * (length(cells$breaks) + 2)
  # A byte for each site and assignment spares a second search, if the study is not too large.
  n_codes <- sites$n * (sites$assignments$count + 16)
  if (n_cells > 255 || length(batches(4, n_codes)) > 1) n_codes <- 0
  bytes <- point_bytes(cells$hypothesis, sites, n_cells + 2) + n_codes
  runs <- theta_batches(cells$hypothesis, theta, bytes, 8)
  codes <- if (n_codes > 0) raw(n_codes * max(lengths(runs)))
  points <- list()
  for (rows in runs) {
    fields <- variable_fields(cells$hypothesis, theta[rows, , drop = FALSE], sites)
    summaries <- lapply(fields, summarize_field, sites)
    batch <- cell_probabilities(cells, fields[[cells$channel]], codes)
    for (k in seq_along(rows)) {
      column <- min(k, length(batch$cell) / sites$n)
      found <- list(
        field = fields[[cells$channel]], column = column, codes = codes,
        probability = batch$probability[, (column - 1) * n_cells + seq_len(n_cells), drop = FALSE],
        cell = batch$cell[(column - 1) * sites$n + seq_len(sites$n)]
      )
      values <- unit_summaries(summaries, sites, k)
      points[[rows[k]]] <- hajek_point(cells, found, values, rows[k] == 1)
      cells$local <- points[[1]]$local
      show(rows[k] / nrow(theta))
    }
  }
  points
}

# From the cells that were `found` at one point, and the variables' `values` there.
# Returns the `mean` and `contrast` of each cell that is shown; see hajek_errors(). If `detailed`:
#   counts, weights   the cells' counts, and the units' weights in each mean and contrast
#   placebo           placebo_means(), as a function of the values alone
#   local             whether the means took local_adjustment()
#   reaches           units x cells: whether the unit can land in the cell
#   y, exposure, own  [units] the adjusted outcome, the exposure and own treatment
hajek_point <- function(cells, found, values, detailed) {
  sites <- cells$sites
  cell <- found$cell[sites$of_unit]
  member <- outer(cell, cells$rows$cell, `==`)
  reaches <- found$probability[sites$of_unit, cells$rows$cell, drop = FALSE] > 0
  inverse <- cells$frame$weights / found$probability[cbind(sites$of_unit, cell)]
  shares <- function(among) normalize_columns(among * inverse)
  own_side <- shares(member & reaches[, cells$reference])
  other_side <- shares(reaches & member[, cells$reference])
  weights <- list(mean = shares(member), contrast = own_side - other_side)

  codes <- as_codes(cell)
  with_residuals <- function(adjusted) {
    centres <- sum_by(inverse * adjusted$y, codes) / sum_by(inverse, codes)
    c(adjusted, list(residuals = adjusted$y - centres[codes]))
  }
  placebo <- function(x) placebo_means(x, cells, found)
  regressors <- cell_regressors(cells, member, values)
  adjusted <- with_residuals(adjusted_outcome(cells$frame, regressors))
  point <- Map(
    hajek_errors, weights, placebo(adjusted$residuals), MoreArgs = list(adjusted, cells, detailed)
  )
  absorbed <- cells$adjusts && !regressors$tells_apart && absorbs_cells(cells, member)
  local <- with_residuals(
    if (absorbed || !cells$adjusts) unadjusted(cells$frame) else
      local_adjustment(cells$frame, regressors, reaches)
  )
  is_local <- absorbed || cells$local || is_much_noisier(point$mean, local, weights$mean)
  if (is_local) {
    point$mean <- hajek_errors(weights$mean, placebo(local$residuals)$mean, local, cells, detailed)
  }
  if (!detailed) return(point)
  # `placebo` is called again after the next batch has overwritten these.
  found$codes <- NULL
  weights <- lapply(weights, function(x) replace(x, is.na(x), 0))
  exposure <- values$observed[, cells$channel]
  effective <- 1 / pmax(colSums(own_side^2), colSums(other_side^2))
  c(point, list(
    weights = weights, placebo = placebo, reaches = reaches, y = adjusted$y, exposure = exposure,
    own = values$observed[, seq_len(n_own(cells$hypothesis)), drop = FALSE], local = is_local,
    counts = data.frame(
      n = colSums(member), unreachable = colSums(!(reaches & reaches[, cells$reference])),
      n.effective = replace(effective, is.na(effective), 0),
      exposure = replace(crossprod(weights$mean, exposure), colSums(member) == 0, NA)
    )
  ))
}

# Each cell's `mean` and `contrast` of the fixed values `x`, as assignments x cells. They are NaN
# where an assignment leaves a cell empty.
placebo_means <- function(x, cells, found) {
  by_site <- function(values) as.vector(sum_by(values * cells$frame$weights, cells$sites$of_unit))
  shown <- cells$rows$cell
  sums <- .Call(ffi_cell_sums, cell_plan(cells, found$field,
    column = as.integer(found$column), codes = found$codes, probability = found$probability,
    reference = shown[cells$reference], score = by_site(x), mass = by_site(1)
  ))$sums
  part <- function(k) t(sums[6 * (shown - 1) + k, , drop = FALSE])
  list(mean = part(1) / part(2), contrast = part(3) / part(4) - part(5) / part(6))
}

# For each column of `weights`, the mean squared residual under the squared weights, over the plain
# mean. It is at least 1, and allows for heteroskedasticity.
extra_noise <- function(weights, residuals) {
  ratio <- colSums((weights * residuals)^2) / (colSums(weights^2) * mean(residuals^2))
  pmax(ratio, 1, na.rm = TRUE)
}

# What the outcome is regressed on, or NULL if there is nothing to adjust for. The cells' indicators
# are among them, so that the controls absorb none of the effect.
#   controls     with any other exposures, recentred
#   z            the indicators, the exposure and the variables' expectations: those that are not
#                collinear, centred
#   net, basis   their residuals on the controls, and an orthonormal basis made from those in turn
#   is_expected  which of the columns are expectations
#   tells_apart  whether the indicators have their full rank beside the controls
cell_regressors <- function(cells, member, values) {
  frame <- cells$frame
  if (!cells$adjusts) return(NULL)
  others <- setdiff(
    colnames(values$observed), c(cells$channel, names(maps_of(cells$hypothesis, "own")))
  )
  centred <- (values$observed - values$expected)[, others, drop = FALSE]
  controls <- if (length(others) == 0) cells$controls else
    new_controls(frame, cbind(frame$x, centred))
  expected <- values$expected[, !colnames(values$observed) %in% others, drop = FALSE]
  z <- cbind(member, values$observed[, cells$channel], expected)
  z <- z - down_columns(colSums(z * frame$weights) / sum(frame$weights), z)
  net <- remove_controls(controls, z)
  span <- independent_columns(net, sqrt(colSums(z^2 * frame$weights)))
  kept <- which(span$kept)
  list(
    controls = controls, z = z[, kept, drop = FALSE], net = net[, kept, drop = FALSE],
    basis = span$basis, is_expected = kept > ncol(member) + 1,
    tells_apart = sum(kept <= ncol(member)) >= sum(colSums(member) > 0) - (sum(member) == nrow(z))
  )
}

# The regression-adjusted outcome `y`, with its mean unchanged. The expectations are used only if
# `recentred`. For weights `a` on `y`, `exact(a)` gives the equivalent `weights` on the raw outcome,
# and the factor `scale` on their variance.
adjusted_outcome <- function(frame, regressors, recentred = TRUE) {
  if (is.null(regressors)) return(unadjusted(frame))
  root <- sqrt(frame$weights)
  controls <- regressors$controls
  used <- function(x) if (recentred) x else x[, !regressors$is_expected, drop = FALSE]
  z <- used(regressors$z)
  basis <- used(regressors$basis)
  # The slopes on `z` are `slopes` times the outcome's projection on the basis.
  slopes <- if (ncol(z) == 0) diag(0) else solve(crossprod(basis, used(regressors$net)), tol = 0)
  y <- remove_controls(controls, matrix(frame$y))
  along <- crossprod(basis, y)
  df_factor <- sqrt(length(root) / max(length(root) - controls$n_coefficients, 1))
  list(
    y = as.vector(
      stats::weighted.mean(frame$y, frame$weights) + z %*% (slopes %*% along) +
        (y - basis %*% along) / root
    ),
    exact = function(a) {
      free <- remove_controls(controls, a / frame$weights)
      full <- free + basis %*% (crossprod(slopes, crossprod(z, a)) - crossprod(basis, free))
      list(
        weights = (full * root + outer(prop.table(frame$weights), colSums(a))) * df_factor,
        scale = pmax(colSums(full^2) / colSums(free^2), 1, na.rm = TRUE)
      )
    }
  )
}

unadjusted <- function(frame) list(y = frame$y, exact = function(a) list(weights = a, scale = 1))

# Whether the controls are collinear with the cells' indicators, as household effects are if one
# member of each is treated. They would then absorb a cell's effect. Tiny cells are ignored, since
# they may be collinear by chance.
absorbs_cells <- function(cells, member) {
  filled <- member[, colSums(member) >= 5, drop = FALSE]
  if (ncol(filled) == 0) return(FALSE)
  sizes <- sqrt(colSums(filled * cells$frame$weights))
  kept <- independent_columns(remove_controls(cells$controls, filled), sizes)$kept
  sum(kept) < ncol(filled) - all(rowSums(filled) == 1)
}

# Adjusts each cell's mean to the mean controls of the units that can reach it, not of the whole
# sample. A control that is nearly collinear with expected treatment has a very noisy slope. That
# noise cancels in a contrast, but not in a mean that is extrapolated to the whole sample. The
# `offset` is what to add to each cell's mean of `y`.
local_adjustment <- function(frame, regressors, reaches) {
  adjusted <- adjusted_outcome(frame, regressors, recentred = FALSE)
  among <- reach_shares(reaches, frame)
  list(
    y = adjusted$y, offset = as.vector(crossprod(among, frame$y - adjusted$y)),
    exact = function(a) {
      exact <- adjusted$exact(a - among)
      list(weights = exact$weights + among, scale = exact$scale)
    }
  )
}

# Each unit's share among those that can reach each cell, as units x cells.
reach_shares <- function(reaches, frame) normalize_columns(reaches * frame$weights, tiny)

# Each column over its sum, or over `least` if that is larger.
normalize_columns <- function(x, least = 0) x / down_columns(pmax(colSums(x), least), x)

# A value for each column of `x`, repeated down it.
down_columns <- function(values, x) rep.int(values, rep.int(nrow(x), ncol(x)))

# The variances under homoskedastic errors of the sums with these `exact` weights.
plain_variances <- function(exact, residuals) colSums(exact$weights^2) * mean(residuals^2)

# Whether some mean that hajek_errors() `found` has over twice the variance that the `other`
# adjustment gives it. Robust standard errors would be too erratic in a small cell.
is_much_noisier <- function(found, other, weights) {
  known <- !is.na(colSums(weights))
  weights[, !known] <- 0
  any((found$plain > 2 * plain_variances(other$exact(weights), other$residuals))[known])
}

# The `value`, `se`, `plain` variance and, if `detailed`, `vcov` and `df` of the sums that
# `weights`, units x quantities, make of the outcome. `placebo` is assignments x quantities, for its
# residuals.
hajek_errors <- function(weights, placebo, adjusted, cells, detailed) {
  residuals <- adjusted$residuals
  known <- !is.na(colSums(weights))
  weights[, !known] <- 0
  exact <- adjusted$exact(weights)
  sites <- cells$sites
  cluster <- sites$cluster[sites$of_unit]
  chance <- assignment_weights(sites$assignments) * !is.na(placebo)
  placebo[is.na(placebo)] <- 0
  spread <- crossprod(placebo * sqrt(normalize_columns(chance, tiny)))
  variance <- pmax(
    diag(spread) * extra_noise(weights, residuals) * exact$scale,
    colSums(sum_by(exact$weights * residuals, cluster)^2)
  )
  found <- list(
    value = ifelse(known, as.vector(crossprod(weights, adjusted$y)) + (adjusted$offset %||% 0), NA),
    se = ifelse(known, sqrt(variance), NA), plain = plain_variances(exact, residuals)
  )
  if (!detailed) return(found)
  ratio <- ifelse(diag(spread) > 0, sqrt(variance / diag(spread)), 0)
  vcov <- spread * tcrossprod(ratio)
  diag(vcov) <- variance
  c(found, list(vcov = vcov, df = 2 * effective_df(sum_by(weights, cluster))))
}
