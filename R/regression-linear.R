# The package's own Stage 2: weighted least squares, or 2SLS, at any number of points.
# Columns here carry the square root of the weights, and have had the controls removed.

# Its own fields are:
#   terms          see new_design_terms()
#   frame          with the controls alone in `x`
#   control_names  the columns that the formula uses
#   formula        in full, for update()
#   recenter       whether the terms' means are controls
#   covariance     the user's choice, bound
linear_regression <- function(shared, formula, recenter, covariance) {
  fit <- shared$fit
  hypothesis <- fit$hypothesis
  units <- hypothesis$units
  recenter <- check_flag(recenter, "recenter")
  covariance <- bind_covariance(check_covariance(covariance), units, hypothesis$study)
  parts <- effect_formula(fit, formula)
  rows <- mappable_rows(hypothesis)
  variables <- design_variables(hypothesis, fit$theta, hypothesis_sites(hypothesis, rows), rows)
  observed <- lapply(variables, `[[`, "observed")
  read <- function() read_formula(parts, units, hypothesis$study, shared$sample, observed)
  found <- quietly(read())
  # The fit has already said what it dropped, so only another sample is worth a note.
  if (!identical(found$frame$rows, fit$frame$rows)) found <- read()
  frame <- found$frame
  data <- unit_data(units, hypothesis$study, all.vars(parts$controls))
  searched <- names(maps_of(hypothesis, "searched"))
  split <- read_design_terms(frame, found$model, observed, searched, data)
  frame$x <- frame$x[, -split$columns, drop = FALSE]
  new_regression("linear", shared, frame$rows, frame$outcome,
    terms = split$terms, frame = frame,
    control_names = unlist(lapply(c(parts$controls, parts$effects), all.vars)),
    formula = self_contained(join_formula(parts), c(names(data), names(observed))),
    recenter = recenter, covariance = covariance
  )
}

#' @export
regression_within.spill_regression_linear <- function(regression, keep) {
  at <- keep[regression$rows]
  regression$rows <- regression$rows[at]
  regression$frame <- frame_within(regression$frame, keep)
  for (part in c("multiplier", "model", "inputs")) {
    regression$terms[part] <- list(regression$terms[[part]][at, , drop = FALSE])
  }
  regression
}

# A solver holds what is the same at every point. It is never saved.
#   regression, sites
#   delivered  see delivered_sites()
#   controls   see new_controls()
#   y          [units] the outcome, less what those explain
new_solver <- function(regression) {
  frame <- regression$frame
  controls <- new_controls(frame, frame$x)
  sites <- term_sites(regression)
  fields <- list(
    regression = regression, sites = sites, delivered = delivered_sites(regression, sites),
    controls = controls, y = as.vector(remove_controls(controls, matrix(frame$y)))
  )
  new_structure("solver", fields, c(regression = inherits(regression, "spill_regression_linear")))
}

# Orthonormal columns for those of `x` that the earlier ones leave something of, by lm()'s rule.
# `sizes` are the columns' norms before anything was removed.
independent_columns <- function(x, sizes) {
  basis <- x[, 0, drop = FALSE]
  kept <- logical(ncol(x))
  for (k in seq_len(ncol(x))) {
    column <- x[, k]
    for (sweep in seq_len(2 * any(kept))) column <- column - basis %*% crossprod(basis, column)
    size <- sqrt(sum(column^2))
    kept[k] <- size > 1e-7 * sizes[k]
    if (kept[k]) basis <- cbind(basis, column / size)
  }
  list(basis = basis, kept = kept)
}

# One point. The instruments `z`, the regressors `x` if they differ, and the terms' `means` each
# hold `left`, the columns, and `sizes`. Returns `coef`, the `bread`, the recentred `instruments`
# and `regressors`, and the `residuals`.
solve_point <- function(y, z, x, means) {
  k <- ncol(z$left)
  centre <- if (!is.null(means)) independent_columns(means$left, means$sizes)$basis
  recentred <- function(v) if (is.null(centre)) v else v - centre %*% crossprod(centre, v)
  y <- recentred(y)
  instruments <- recentred(z$left)
  regressors <- if (is.null(x)) instruments else recentred(x$left)
  span <- independent_columns(instruments, z$sizes)
  kept <- which(span$kept)
  if (!is.null(x) && length(kept) > 0) {
    fitted <- crossprod(span$basis, regressors[, kept, drop = FALSE])
    kept <- kept[independent_columns(fitted, x$sizes[kept])$kept]
  }
  coef <- rep(NA_real_, k)
  bread <- matrix(0, k, k)
  if (length(kept) > 0) {
    scale <- tcrossprod(z$sizes[kept], (x %||% z)$sizes[kept])
    inner <- crossprod(instruments[, kept, drop = FALSE], regressors[, kept, drop = FALSE]) / scale
    if (rcond(inner) < 1e-16) kept <- integer()
    if (length(kept) > 0) bread[kept, kept] <- solve(inner, tol = 0) / t(scale)
  }
  slopes <- as.vector(bread %*% crossprod(instruments, y))
  coef[kept] <- slopes[kept]
  instruments[, is.na(coef)] <- 0
  list(
    coef = coef, bread = bread, instruments = instruments, regressors = regressors,
    residuals = as.vector(y - regressors %*% slopes)
  )
}

solve_points <- function(solver, theta, plan) {
  regression <- solver$regression
  prepare <- function(columns) {
    list(
      left = remove_controls(solver$controls, columns),
      sizes = sqrt(as.vector(crossprod(regression$frame$weights, columns^2)))
    )
  }
  assigned <- term_values(regression, plan, solver$sites)
  all <- list(
    z = prepare(assigned$observed), means = if (regression$recenter) prepare(assigned$expected)
  )
  if (!is.null(solver$delivered)) {
    delivered <- term_plan(regression, theta, solver$delivered)
    all$x <- prepare(term_values(regression, delivered, solver$delivered)$observed)
  }
  k <- length(regression$terms$labels)
  lapply(seq_len(nrow(theta)), function(point) {
    columns <- (point - 1) * k + seq_len(k)
    pick <- function(part) {
      if (!is.null(part)) {
        list(left = part$left[, columns, drop = FALSE], sizes = part$sizes[columns])
      }
    }
    solve_point(solver$y, pick(all$z), pick(all$x), pick(all$means))
  })
}

# The meat at each of `points`, as a list; or, with `scores`, the first point's scores themselves.
regression_meat <- function(covariance, solver, plan, points, scores = FALSE) {
  UseMethod("regression_meat")
}

# The scores are weight times residual times each term less its mean over assignments.
#' @export
regression_meat.spill_cov_placebo <- function(covariance, solver, plan, points, scores = FALSE) {
  sites <- solver$sites
  k <- ncol(plan$powers)
  multiplier <- solver$controls$root * (solver$regression$terms$multiplier %||% 1)
  weights <- do.call(cbind, lapply(points, function(point) {
    outer(point$residuals, !is.na(point$coef)) * multiplier
  }))
  pass <- run_pass(sites,
    held = plan$held, exposure = plan$exposure, column = seq_along(points),
    psi = list(kind = "terms", powers = plan$powers),
    projection = list(kind = "poly", powers = matrix(0L, nrow(plan$powers), 1)),
    psi_of = seq_len(k), weight_of = seq_len(k), n_weights = k,
    weights = sum_by(weights, sites$of_unit), statistic = "observed",
    keep = if (scores) "clusters" else "nothing"
  )
  if (scores) return(pass$scores)
  lapply(seq_along(points), function(point) placebo_meat(pass_point(pass, point)))
}

#' @export
regression_meat.spill_cov_hac <- function(covariance, solver, plan, points, scores = FALSE) {
  sites <- solver$sites
  by_unit <- lapply(points, function(point) point$instruments * point$residuals)
  by_site <- sum_by(do.call(cbind, by_unit), sites$of_unit)
  if (scores) return(by_site)
  hac_meats(covariance, site_pair_sums(covariance, by_site, ncol(plan$powers), sites))
}

#' @export
solve_regression.spill_regression_linear <- function(regression, theta) {
  solver <- new_solver(regression)
  labels <- regression$terms$labels
  show <- progress_meter("Refitting along the grid")
  solved <- list()
  for (rows in term_batches(regression, theta, solver$sites)) {
    batch <- theta[rows, , drop = FALSE]
    plan <- term_plan(regression, batch, solver$sites)
    points <- solve_points(solver, batch, plan)
    meats <- regression_meat(regression$covariance, solver, plan, points)
    if (rows[1] == 1) solved <- describe_estimate(solver, plan, points[[1]])
    solved$coef <- c(solved$coef, unlist(lapply(points, `[[`, "coef")))
    solved$vcov <- c(solved$vcov, unlist(Map(function(point, meat) {
      sandwich(point$bread, meat)
    }, points, meats)))
    show(max(rows) / nrow(theta))
  }
  solved$coef <- matrix(solved$coef, length(labels), dimnames = list(labels, NULL))
  solved$vcov <- matrix(solved$vcov, length(labels)^2)
  solved$exposed <- regression$terms$exposed
  solved
}

# Checks the regression at the estimate, and returns what is measured only there.
describe_estimate <- function(solver, plan, point) {
  regression <- solver$regression
  labels <- regression$terms$labels
  lost <- is.na(point$coef)
  if (any(lost)) {
    (if (all(lost)) abort else warn)(
      "estimable", first_few(ticked(labels[lost])), " cannot be estimated: among these units it ",
      "does not vary, or the controls and other terms explain it",
      if (!is.null(regression$received)) ", or its instrument does not move it",
      ". Check `formula` and `subset`."
    )
  }
  influence <- cluster_influence(solver, point)
  few <- by_randomization(regression$covariance) &&
    any(effective_df(influence)[!lost] < few_clusters)
  list(
    first_stage = if (!is.null(regression$received)) first_stage(solver, plan, point),
    influence = if (regression$small_sample %||% few) influence
  )
}

# Each term's F statistic on its own instrument, under the chosen covariance.
first_stage <- function(solver, plan, point) {
  kept <- which(!is.na(point$coef))
  inverse <- scaled_inverse(crossprod(point$instruments))
  strength <- vapply(kept, FUN.VALUE = 0, function(k) {
    slopes <- inverse %*% crossprod(point$instruments, point$regressors[, k])
    point$residuals <- as.vector(point$regressors[, k] - point$instruments %*% slopes)
    meat <- quietly(regression_meat(solver$regression$covariance, solver, plan, list(point)))[[1]]
    slopes[k]^2 / max(sandwich(inverse, meat)[k, k], 0)
  })
  names(strength) <- solver$regression$terms$labels[kept]
  weak <- which(!(strength >= 10))
  if (length(weak) > 0) {
    warn(
      "weak", "The assignment is a weak instrument for ", first_few(ticked(names(weak))),
      " (first-stage F = ", first_few(number(strength[weak], 2)), "), so the intervals may be too ",
      "short. Check `received`, or leave it out to estimate the effect of assignment."
    )
  }
  strength
}

# Each cluster's share in each coefficient, were the errors alike within it: clusters x terms.
cluster_influence <- function(solver, point) {
  sites <- solver$sites
  sum_by(solver$controls$root * point$instruments %*% t(point$bread), sites$cluster[sites$of_unit])
}
