# The mean spillover of an effect with the default terms, and how each unit bears on it.

# Treating every source, with the searched maps' arm, against treating none.
everyone_rules <- function(hypothesis) {
  study <- hypothesis$study
  maps <- maps_of(hypothesis, "searched")
  layer <- unique(vapply(maps, function(map) as.double(map$reads$layer %||% 1), 0))
  if (length(layer) > 1) {
    abort("arm", "This needs the spillover of one arm. Fit each arm on its own.")
  }
  treated <- rep(seq_len(n_layers(study)) == layer, each = nrow(study$data))
  lapply(list(treated, 0 * treated), single_assignment, study$assignments$amount)
}

# Rules whose difference is the derivative in the share of the eligible that is treated. An exposure
# that is linear in the assignment changes by as much as if they all were.
raising_rules <- function(hypothesis) {
  if (any(vapply(maps_of(hypothesis, "searched"), is_dense, NA)) &&
        is.null(marginal_obstacle(hypothesis))) {
    return(with_seed(1, marginal_rules(hypothesis, 999)))
  }
  rules <- stats::setNames(everyone_rules(hypothesis), c("policy", "baseline"))
  rules$policy$values <- rules$policy$values * can_be_treated(hypothesis$study)
  rules
}

own_terms <- function(regression) {
  colSums(regression$terms$uses[are_own(regression$hypothesis), , drop = FALSE]) > 0
}

# The quantity of those `rules`, without the terms in own treatment.
mean_spillover <- function(effect, rules = raising_rules(regression$hypothesis)) {
  regression <- effect$regression
  own <- own_terms(regression)
  effect$solved$coef[own, ] <- 0
  quantity <- policy_quantity(regression, effect, rules, seq_along(regression$rows))
  quantity$gradient[, own, ] <- 0
  rownames(quantity$value) <- "spillover"
  quantity
}

# How treating everyone, or other `rules`, changes each unit's terms at a point, as units x terms.
everyone_changes <- function(solver, theta, rules = everyone_rules(regression$hypothesis)) {
  regression <- solver$regression
  brought <- solver_plan(solver, theta)$brought
  under <- lapply(rules, function(drawn) {
    sites <- under_assignments(solver$sites, drawn)
    term_values(regression, term_plan(regression, theta, sites), sites, brought)$expected
  })
  under[[1]] - under[[2]]
}

# The `solver` and its `point` at the estimate, and each unit's `change` in the terms of
# mean_spillover(), as units x terms.
estimate_parts <- function(effect) {
  regression <- effect$regression
  theta <- effect$points$theta[1, , drop = FALSE]
  solver <- new_solver(regression)
  point <- solve_points(solver, theta, solver_plan(solver, theta))[[1]]
  rules <- raising_rules(regression$hypothesis)
  change <- everyone_changes(solver, theta, rules) / rule_span(rules)
  change[, own_terms(regression) | is.na(point$coef)] <- 0
  list(solver = solver, point = point, change = change)
}

# Each unit's `squares` of influence on the mean spillover, and the sources that are its `carriers`.
source_shares <- function(effect) {
  parts <- estimate_parts(effect)
  root <- parts$solver$controls$root
  gradient <- colSums(root^2 * parts$change)
  influence <- root * parts$point$instruments %*% crossprod(parts$point$bread, gradient)
  list(squares = influence^2, carriers = parts$solver$carriers)
}

# The effective number of sources behind the mean spillover, among those `rows` of the units. An
# effect that many checks read holds its `shares`.
effective_sources <- function(effect, rows = effect$regression$rows) {
  shares <- effect[["shares"]] %||% source_shares(effect)
  squares <- shares$squares * effect$regression$rows %in% rows
  if (any(squares > 0)) effective_counts(squares, shares$carriers)[[1]] else 0
}

# The mean spillover at the estimate, without each of the regression's groups in turn. `group` has
# their codes. It is NA where a slope is then lost.
#
# Each fit needs only the cross-products of instruments, regressors and outcome, net of the
# controls. Dropping rows takes a matrix U'U from them, where U holds those rows and one more for
# each fixed effect that they share with others. The other controls are refitted by Woodbury's
# identity.
spillovers_without <- function(effect, group) {
  parts <- estimate_parts(effect)
  point <- parts$point
  kept <- !is.na(point$coef)
  controls <- dense_controls(parts$solver)
  basis <- cbind(controls$basis, point$centre)
  columns <- cbind(
    point$instruments[, kept, drop = FALSE], point$regressors[, kept, drop = FALSE], point$residuals
  )
  z <- seq_len(sum(kept))
  whole <- crossprod(columns)
  size <- sqrt(tcrossprod(diag(whole)[z], diag(whole)[z + length(z)]))
  all <- cbind(basis, columns)
  dense <- seq_len(ncol(all)) <= ncol(basis)
  weights <- controls$root^2
  level <- controls$factors[[1]]$level
  mass <- as.vector(sum_by(weights, level))
  changes <- sum_by(weights * cbind(1, parts$change[, kept, drop = FALSE]), group)
  changes <- t(colSums(changes) - t(changes))
  shifts <- vapply(split(seq_along(group), group), FUN.VALUE = 0 * z, function(rows) {
    root <- controls$root[rows]
    totals <- rowsum(root * cbind(root, all[rows, , drop = FALSE]), level[rows])
    before <- mass[sort(unique(level[rows]))]
    left <- before - totals[, 1]
    remains <- left > long_rounding * before
    u <- rbind(all[rows, , drop = FALSE], totals[remains, -1, drop = FALSE] / sqrt(left[remains]))
    cross <- whole - crossprod(u[, !dense, drop = FALSE])
    if (any(dense)) {
      found <- svd(u[, dense, drop = FALSE], nv = 0)
      gain <- ifelse(1 - found$d^2 > half_precision, found$d^2 / (1 - found$d^2), 0)
      cross <- cross - crossprod(sqrt(gain) * crossprod(found$u, u[, !dense, drop = FALSE]))
    }
    inner <- cross[z, z + length(z), drop = FALSE]
    if (min(svd(inner / size, 0, 0)$d) < half_precision) return(NA * z)
    solve(inner, cross[z, ncol(cross)], tol = 0)
  })
  slopes <- point$coef[kept] + matrix(shifts, length(z))
  unname(colSums(slopes * t(changes[, -1, drop = FALSE] / changes[, 1])))
}

# The solver's controls, with every set of fixed effects but the largest as dummies, and with an
# orthonormal `basis`.
dense_controls <- function(solver) {
  frame <- solver$regression$frame
  factors <- solver$controls$factors
  n_dummies <- sum(vapply(factors[-1], `[[`, 0, "n_levels"))
  check_memory(32 * n_dummies * length(frame$rows), "its fixed effects", "Use fewer sets of them")
  dummies <- lapply(factors[-1], function(x) outer(x$level, seq_len(x$n_levels), `==`))
  frame$effects <- list(factors[[1]]$level)
  controls <- new_controls(frame, do.call(cbind, c(list(frame$x), dummies)))
  controls$basis <- t(t(controls$basis) / sqrt(colSums(controls$basis^2)))
  controls
}
