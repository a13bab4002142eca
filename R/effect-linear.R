# The package's own Stage 2: weighted least squares, or 2SLS, at any number of points.
# Columns here carry the square root of the weights, and have had the controls removed.

# Beyond the fields of new_regression(), it has:
#   terms          see new_design_terms()
#   frame          with the controls alone in `x`
#   control_names  the columns that the formula uses
#   formula        in full, for update()
#   recenter       whether the terms' means are controls, or "own" for instruments as well
#   covariance     the user's choice, bound
# The terms are read at `theta` from the `parts` of effect_formula(). Notes on dropped rows are
# given only if the sample differs from `known`, whose notes the user has seen.
linear_regression <- function(shared, parts, theta, known, recenter = "own", covariance = NULL) {
  hypothesis <- shared$hypothesis
  units <- hypothesis$units
  covariance <- forced(covariance, "covariance") %||% cov_placebo(lots = knows_lots(hypothesis))
  covariance <- bind_covariance(check_covariance(covariance), units, hypothesis$study)
  if (by_lot(covariance) && !knows_lots(hypothesis)) {
    note(
      "covariance", "A custom mapping has no placebo covariance by unit of randomization. ",
      "Using plain `cov_placebo()`."
    )
    covariance[c("label", "lots")] <- cov_placebo()[c("label", "lots")]
  }
  rows <- mappable_rows(hypothesis)
  variables <- design_variables(hypothesis, theta, hypothesis_sites(hypothesis, rows), rows)
  observed <- lapply(variables, `[[`, "observed")
  read <- function() read_formula(parts, units, hypothesis$study, shared$sample, observed)
  found <- quietly(read())
  if (!identical(found$frame$rows, known)) found <- read()
  frame <- found$frame
  data <- unit_data(units, hypothesis$study, all.vars(parts$controls))
  data[names(found$lags)] <- found$lags
  split <- read_design_terms(frame, found$model, observed, searched_names(hypothesis), data)
  frame$x <- frame$x[, -split$columns, drop = FALSE]
  in_use <- lapply(observed, `[`, frame$rows)
  is_own <- are_own(hypothesis)
  if (is_general(split$terms)) split$terms$parts <- general_parts(split$terms, in_use, is_own)
  columns <- intersect(interacted_names(attr(found$model, "terms"), names(observed)), names(data))
  if (any(is_own)) warn_copied_treatment(data[frame$rows, columns, drop = FALSE], in_use[is_own])
  warn_large_level(split$terms, variables, frame$rows)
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
  for (part in c("multiplier", "model", "inputs", "members")) {
    regression$terms[part] <- list(regression$terms[[part]][at, , drop = FALSE])
  }
  regression
}

# A solver holds what is the same at every point. It is never saved.
#   regression, sites
#   delivered  see delivered_sites()
#   controls   see new_controls()
#   y          [units] the outcome's residual on those
#   carriers   see carrier_codes()
new_solver <- function(regression) {
  frame <- regression$frame
  controls <- new_controls(frame, frame$x)
  sites <- term_sites(regression)
  fields <- list(
    regression = regression, sites = sites, delivered = delivered_sites(regression, sites),
    controls = controls, y = as.vector(remove_controls(controls, matrix(frame$y))),
    carriers = carrier_codes(regression)
  )
  new_structure("solver", fields, c(regression = inherits(regression, "spill_regression_linear")))
}

# The plan of term_plan(). If `within`, it gains the `basic` terms, each design term's `instruments`
# as coefficients on those, the variables that are `lost` at the first point, those that are `tied`,
# and what own treatment has `brought`: see tied_exposures() and own_slopes().
solver_plan <- function(solver, theta, within = needs_within(solver$regression)) {
  regression <- solver$regression
  plan <- term_plan(regression, theta, solver$sites)
  plan <- plan_without_levels(plan, regression$terms, nrow(theta))
  if (!within) return(plan)
  hypothesis <- regression$hypothesis
  terms <- regression$terms
  basic <- basic_terms(hypothesis, plan, theta, solver$sites, is_general(terms))
  own <- tied <- NULL
  if (identical(regression$recenter, "own")) {
    has_direct <- any(colSums(terms$uses[!are_own(hypothesis), , drop = FALSE]) == 0)
    tied <- tied_exposures(basic, hypothesis, solver$sites) & has_direct
    own <- own_instruments(basic, terms, hypothesis, solver$sites, tied)
  }
  c(plan, list(
    basic = basic, instruments = own$coef %||% lapply(basic$of_term, unit_vector, basic = basic),
    lost = names(hypothesis$variables)[own$lost], tied = tied,
    brought = own_slopes(basic, terms, hypothesis, solver$sites, tied)
  ))
}

needs_within <- function(regression) {
  identical(regression$recenter, "own") || by_lot(regression$covariance)
}

solve_points <- function(solver, theta, plan) {
  regression <- solver$regression
  prepare <- function(columns) {
    list(
      values = remove_controls(solver$controls, columns),
      sizes = sqrt(as.vector(crossprod(regression$frame$weights, columns^2)))
    )
  }
  assigned <- term_values(regression, plan, solver$sites, plan$brought)
  all <- list(
    z = prepare(assigned$observed),
    means = if (!isFALSE(regression$recenter)) prepare(assigned$expected)
  )
  if (!is.null(all$means)) {
    # Where the placebo draws balance exactly, a mean varies only through the observed assignment's
    # part in it. As a control, it would remove the term itself.
    count <- solver$sites$assignments$count
    from_placebos <- sqrt(colSums((all$means$values - all$z$values / count)^2))
    all$means$values[, from_placebos <= collinear_norm * all$means$sizes] <- 0
  }
  if (identical(regression$recenter, "own")) {
    by_site <- lapply(plan$instruments, sum_products, plan$basic$centred)
    by_unit <- join_by_term(by_site)[solver$sites$of_unit, , drop = FALSE]
    all$x <- all$z
    all$z <- prepare(by_unit * as.vector(regression$terms$multiplier %||% 1))
  }
  if (!is.null(solver$delivered)) {
    delivered <- term_plan(regression, theta, solver$delivered)
    delivered <- plan_without_levels(delivered, regression$terms, nrow(theta))
    all$x <- prepare(term_values(regression, delivered, solver$delivered, plan$brought)$observed)
  }
  k <- length(regression$terms$labels)
  lapply(seq_len(nrow(theta)), function(point) {
    columns <- (point - 1) * k + seq_len(k)
    pick <- function(x) {
      if (!is.null(x)) list(values = x$values[, columns, drop = FALSE], sizes = x$sizes[columns])
    }
    solve_point(solver$y, pick(all$z), pick(all$x), pick(all$means))
  })
}

# The meat at each of `points`, as a list; or, with `scores`, the first point's scores themselves.
regression_meat <- function(covariance, solver, plan, points, scores = FALSE) {
  UseMethod("regression_meat")
}

# Weight times residual times each term's multiplier, as sites x (terms within points).
score_weights <- function(solver, points) {
  multiplier <- solver$controls$root * (solver$regression$terms$multiplier %||% 1)
  weights <- do.call(cbind, lapply(points, function(point) {
    outer(point$residuals, !is.na(point$coef)) * multiplier
  }))
  sum_by(weights, solver$sites$of_unit)
}

# score_weights() times each term's instrument, as the loadings of loading_pass().
term_loadings <- function(solver, plan, points) {
  weights <- split_by_term(score_weights(solver, points), length(plan$instruments))
  Map(function(weight, instrument) lapply(instrument, `*`, weight), weights, plan$instruments)
}

# The scores are weight times residual times each instrument less its mean over assignments. Each
# meat carries its `point` of the pass.
#' @export
regression_meat.spill_cov_placebo <- function(covariance, solver, plan, points, scores = FALSE) {
  k <- ncol(plan$powers)
  keep <- if (scores) "clusters" else "nothing"
  pass <- if (is.null(plan$basic)) {
    run_pass(solver$sites,
      held = plan$held, exposure = plan$exposure, column = seq_along(points),
      psi = list(kind = "terms", powers = plan$powers),
      projection = list(kind = "poly", powers = matrix(0L, nrow(plan$powers), 1)),
      psi_of = seq_len(k), weight_of = seq_len(k), n_weights = k,
      weights = score_weights(solver, points), statistic = "observed", keep = keep
    )
  } else {
    loading_pass(plan$basic, term_loadings(solver, plan, points), solver$sites, keep = keep)
  }
  if (scores) return(pass$scores)
  lapply(seq_along(points), function(point) {
    point <- pass_point(pass, point)
    structure(placebo_meat(point), point = point)
  })
}

#' @export
regression_meat.spill_cov_hac <- function(covariance, solver, plan, points, scores = FALSE) {
  sites <- solver$sites
  by_unit <- lapply(points, function(point) point$instruments * point$residuals)
  by_site <- sum_by(do.call(cbind, by_unit), sites$of_unit)
  if (scores) return(by_site)
  hac_meats(covariance, site_pair_sums(covariance, by_site, ncol(plan$powers), sites))
}

# For each point, the `vcov` of the coefficients that `breads` give, and their plain `placebo` one.
# By lot there are also the lots' `scores`, and the `scale` by which each error exceeds the meat's.
design_covariances <- function(solver, theta, plan, points, breads) {
  regression <- solver$regression
  meats <- regression_meat(regression$covariance, solver, plan, points)
  plain <- Map(breads, meats, f = function(bread, meat) {
    placebo <- as_square(attr(meat, "point")$sigma %||% as.vector(meat))
    list(vcov = sandwich(bread, meat), placebo = sandwich(bread, placebo))
  })
  if (!by_lot(regression$covariance)) return(plain)
  hypothesis <- regression$hypothesis
  loadings <- term_loadings(solver, plan, points)
  slopes <- lot_slopes(hypothesis, theta, solver$sites, plan$basic, loadings)
  lots <- recentred_lots(hypothesis$study)
  Map(breads, meats, plain, slopes, f = function(bread, meat, found, slope) {
    # The meat has dropped any variance that is only rounding.
    varies <- diag(found$vcov) > 0
    raised <- raised_placebo(attr(meat, "point"), bread * varies)
    wide <- widen_by_lot(raised, found$placebo, slope %*% t(bread), lots)
    scale <- sqrt(pmax(diag(wide$vcov) / diag(found$vcov), 1, na.rm = TRUE))
    c(wide, list(scale = scale, placebo = found$placebo))
  })
}

# For each point, the coefficients' `vcov`, and the other fields of solve_regression() that come
# with it. Standard errors are widened one coefficient at a time, which depends on how the model is
# parametrized. So it is done for main effects and interactions, or for the groups of `by`, and
# then transformed back.
point_covariances <- function(solver, theta, plan, points) {
  terms <- solver$regression$terms
  k <- length(terms$labels)
  to_parts <- if (!is.null(terms[["parts"]])) part_contrasts(terms$parts) else diag(k)
  if (any(terms[["by"]]$own > 0)) to_parts <- terms$by$contrast
  contrasts <- lapply(points, function(point) if (anyNA(point$coef)) diag(k) else to_parts)
  breads <- Map(function(contrast, point) contrast %*% point$bread, contrasts, points)
  found <- design_covariances(solver, theta, plan, points, breads)
  basic_plan <- function(rows) solver_plan(solver, theta[rows, , drop = FALSE], TRUE)
  allowances <- leverage_allowances(solver, plan, basic_plan, points, breads)
  covariances <- Map(found, allowances, contrasts, f = function(found, allowance, contrast) {
    back <- solve(contrast, tol = 0)
    uses <- abs(back) > tie_tolerance * apply(abs(back), 1, max)
    ranked <- order(!allowance$too_few, !allowance$few, allowance$counts[, "source"])
    fewest <- apply(uses, 1, function(used) ranked[used[ranked]][1])
    vcov <- sandwich(back, found$vcov * tcrossprod(allowance$scale))
    list(
      vcov = vcov, leverage_vcov = vcov - sandwich(back, found$vcov),
      placebo = sandwich(back, found$placebo), few = allowance$few[fewest],
      too_few = allowance$too_few[fewest],
      counts = allowance$counts[fewest, , drop = FALSE],
      lot_scores = if (!is.null(found$scores)) found$scores %*% t(back),
      widening = back %*% ((found$scale %||% 1) * allowance$scale * contrast)
    )
  })
  if (by_lot(solver$regression$covariance)) {
    if (nrow(theta) > 1) plan <- basic_plan(1)
    errors <- sqrt(pmax(diag(found[[1]]$vcov), 0)) * allowances[[1]]$scale
    covariances[[1]]$lot_degrees <- c(
      lot_degrees(solver, theta[1, , drop = FALSE], plan, points[[1]], contrasts[[1]]),
      list(errors = solve(contrasts[[1]], diag(errors, k), tol = 0))
    )
  }
  covariances
}

#' @export
solve_regression.spill_regression_linear <- function(regression, theta) {
  solver <- new_solver(regression)
  labels <- regression$terms$labels
  show <- progress_meter("Refitting along the grid")
  solved <- along <- list()
  tied <- FALSE
  first <- theta[1, , drop = FALSE]
  for (rows in term_batches(regression, theta, solver$sites)) {
    batch <- theta[rows, , drop = FALSE]
    plan <- solver_plan(solver, batch)
    points <- solve_points(solver, batch, plan)
    covariances <- point_covariances(solver, batch, plan, points)
    if (rows[1] == 1) {
      solved <- describe_estimate(solver, first, points[[1]], covariances[[1]], plan)
    }
    tied <- tied || any(plan$tied)
    along[rows] <- Map(rows, points, covariances, f = function(row, point, covariance) {
      # Away from the estimate, a slope without an interval counts as one that cannot be estimated.
      coef <- replace(point$coef, covariance$too_few & regression$terms$exposed & row > 1, NA)
      c(list(coef = coef), covariance[c("vcov", "leverage_vcov")])
    })
    show(max(rows) / nrow(theta))
  }
  for (name in names(along[[1]])) {
    solved[[name]] <- matrix(unlist(lapply(along, `[[`, name)), ncol = nrow(theta))
  }
  dimnames(solved$coef) <- list(labels, NULL)
  solved$exposed <- regression$terms$exposed
  solved$tied <- tied
  solved
}

# Checks the regression at the estimate `theta`, and returns what is measured only there.
describe_estimate <- function(solver, theta, point, covariance, plan) {
  regression <- solver$regression
  determined <- plan$lost
  tied <- names(regression$hypothesis$variables)[plan$tied[, 1]]
  labels <- regression$terms$labels
  lost <- is.na(point$coef)
  reason <- if (length(determined) > 0 && any(lost)) {
    paste0(
      "Under this design, own treatment", if (length(regression$terms$labels) > 2) " or `given`",
      " determines ", first_few(ticked(determined)), " for every unit, as when a fixed number is ",
      "treated in each group. No spillover can be told from a direct effect that varies, so its ",
      "slope is NA, as is any policy effect that needs it, and the other terms may hold both."
    )
  }
  if (!is.null(reason)) {
    warn("estimable", reason)
  } else if (any(lost)) {
    (if (all(lost)) abort else warn)(
      "estimable", first_few(ticked(labels[lost])), " cannot be estimated: among these units it ",
      "does not vary, or the controls and other terms explain it",
      if (!is.null(regression$received)) ", or its instrument does not move it",
      ". Check `formula` and `subset`.",
      if (identical(labels[lost], ".treatment")) {
        " If they all have the same treatment, give a `formula` without it, such as `~.exposure`."
      }
    )
  }
  influence <- cluster_influence(solver, point)
  few <- by_randomization(regression$covariance) &&
    any(effective_df(influence)[!lost] < few_clusters)
  strength <- if (!is.null(regression$received) && !all(lost)) {
    first_stage(solver, solver_plan(solver, theta), point)
  }
  carriers <- describe_carriers(covariance$counts, regression$hypothesis)
  carriers[!covariance$few] <- NA
  c(covariance[c("lot_degrees", "widening", "too_few")], list(
    first_stage = strength, influence = if (regression$small_sample %||% few) influence,
    lot_scores = if (!isFALSE(regression$small_sample)) covariance$lot_scores,
    carriers = carriers, unidentified = reason, tied_at_estimate = length(tied) > 0,
    caution = if (!is.null(reason)) {
      "Own treatment fixes the exposure, so the two effects cannot be told apart."
    } else if (length(tied) > 0) {
      "The slope omits the exposure that own treatment fixes."
    } else if (!any(lost)) {
      warn_collinear(solver, theta)
    }
  ))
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

# Each cluster's total weight in each coefficient, as clusters x terms.
cluster_influence <- function(solver, point) {
  sites <- solver$sites
  sum_by(solver$controls$root * point$instruments %*% t(point$bread), sites$cluster[sites$of_unit])
}
