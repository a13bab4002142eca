# A policy effect by each unit's own slopes. With Z a unit's centred design terms, S their
# covariance over assignments and d the policy's change in them, e d' S^+ Z is an unbiased estimate
# of what the pooled slopes miss for that unit.

# Which of the regression's units a policy's `request` averages over.
chosen_units <- function(regression, request) {
  which(request$keep[regression$rows] %||% rep(TRUE, length(regression$rows)))
}

# Each of the regression's units' share in the policy's mean.
policy_shares <- function(regression, chosen) {
  weights <- regression$frame$weights
  replace(0 * weights, chosen, weights[chosen] / sum(weights[chosen]))
}

# At one batch of points, whose pooled effects have this `gradient`, terms x points:
#   gap           [points] what unit slopes add to the pooled effect
#   loadings      the scores of the sum
#   gap_loadings  those of the gap
#   pooled_units  how many units keep the pooled slopes, at the first point
unit_corrections <- function(solver, theta, gradient, rules, chosen) {
  regression <- solver$regression
  sites <- solver$sites
  plan <- solver_plan(solver, theta, within = TRUE)
  points <- solve_points(solver, theta, plan)
  basic <- plan$basic
  means <- lapply(rules, function(drawn) {
    under <- under_assignments(sites, drawn)
    ruled <- term_plan(regression, theta, under)
    whole <- summarize_terms(under, ruled$powers, ruled$held, ruled$exposure)["expected"]
    list(whole = whole$expected, net = net_of_own(whole, plan$brought, under)$expected)
  })
  changes <- Map(means[[1]], means[[2]], f = function(policy, baseline) {
    split_by_term((policy - baseline) / rule_span(rules), length(basic$of_term))
  })
  change <- changes$net
  distinct <- !duplicated(basic$of_term)
  solved <- solve_within(basic, basic$of_term[distinct], changes$whole[distinct])
  share <- policy_shares(regression, chosen)
  residuals <- vapply(points, `[[`, share, "residuals") / solver$controls$root
  weight <- sum_by(share * residuals, sites$of_unit) * solved$exact
  own <- lapply(solved$coef, `*`, weight)

  # The correction undoes the pooled slopes' error for the units that it covers.
  multiplier <- matrix(regression$terms$multiplier %||% 1, length(share), length(change))
  shares <- sum_by(share * multiplier, sites$of_unit)
  covered <- do.call(rbind, lapply(seq_along(change), function(j) {
    colSums(change[[j]] * solved$exact * shares[, j])
  }))
  by_term <- term_loadings(solver, plan, points)
  pooled <- function(gradient) {
    along <- do.call(cbind, lapply(seq_along(points), function(k) {
      crossprod(points[[k]]$bread, gradient[, k])
    }))
    factors <- lapply(seq_len(nrow(along)), function(j) rep(along[j, ], each = sites$n))
    lapply(seq_along(own), function(k) sum_products(lapply(by_term, `[[`, k), factors))
  }
  list(
    basic = basic, gap = colSums(sum_products(own, basic$centred)),
    loadings = list(Map(`+`, own, pooled(gradient - covered))),
    gap_loadings = list(Map(`-`, own, pooled(covered))),
    pooled_units = sum(!solved$exact[sites$of_unit[chosen], 1])
  )
}

has_unit_slopes <- function(regression) {
  class(regression)[1] == "spill_regression_linear" && is.null(regression$received)
}

# The marginal policy's slopes, unless the user chose them.
best_slopes <- function(effect) {
  if (has_unit_slopes(effect$regression) && !is_stacked(effect)) return("unit")
  if (inherits(effect$regression, "spill_regression_mixture")) return("pooled")
  note(
    "slopes", "There are no unit slopes with `model`, `received` or the delta method, so the ",
    "marginal effect takes the pooled ones."
  )
  "pooled"
}

# The quantity of a policy by unit slopes, from that of the `pooled` one.
by_unit_slopes <- function(pooled, effect, rules, chosen) {
  regression <- effect$regression
  if (!has_unit_slopes(regression) || is_stacked(effect)) {
    abort(
      "argument", "`slopes = \"unit\"` needs an effect without `model` or `received`, and with ",
      "another `uncertainty` than \"delta\"."
    )
  }
  solver <- new_solver(regression)
  theta <- effect$points$theta
  gradient <- matrix(pooled$gradient, ncol = nrow(theta))
  found <- lapply(term_batches(regression, theta, solver$sites), function(rows) {
    batch <- theta[rows, , drop = FALSE]
    parts <- unit_corrections(solver, batch, gradient[, rows, drop = FALSE], rules, chosen)
    c(parts[c("gap", "pooled_units")], loading_variance(solver, batch, parts$basic, parts$loadings))
  })
  gather <- function(name) t(unlist(lapply(found, `[[`, name)))
  left <- found[[1]]$pooled_units
  # These scores have the regression's residuals, so they need its allowance for leverage.
  squares <- matrix(apply(gradient, 2, tcrossprod), ncol = nrow(theta))
  allowance <- pmax(colSums(squares * effect$solved[["leverage_vcov"]] %||% 0), 0)
  if (rests_on(t(gradient[, 1]), effect$solved$too_few)) allowance <- NA
  list(
    value = pooled$value + gather("gap"), variance = gather("variance") + allowance,
    lot_scores = if (!isFALSE(regression$small_sample)) found[[1]]$lot_scores,
    caution = if (left > 0) {
      paste0(
        "The pooled slopes were kept for ", counted(left, "unit"), " whose design terms never ",
        "vary in the direction of this policy."
      )
    }
  )
}

# As influence_scores(), for a `policy` by unit slopes.
unit_slope_scores <- function(policy) {
  effect <- policy$effect
  regression <- effect$regression
  rules <- policy$request$rules
  chosen <- chosen_units(regression, policy$request)
  theta <- effect$points$theta <- effect$points$theta[1, , drop = FALSE]
  effect$solved$coef <- effect$solved$coef[, 1, drop = FALSE]
  gradient <- matrix(quietly(policy_quantity(regression, effect, rules, chosen))$gradient)
  solver <- new_solver(regression)
  found <- unit_corrections(solver, theta, gradient, rules, chosen)
  values <- if (by_randomization(regression$covariance)) {
    loading_pass(found$basic, found$loadings, solver$sites, keep = "clusters")$scores
  } else {
    sum_products(found$loadings[[1]], found$basic$centred)
  }
  new_scores(values, solver$sites)
}

# The `variance` of one quantity's scores at each point, and any `lot_scores` at the first.
loading_variance <- function(solver, theta, basic, loadings) {
  covariance <- solver$regression$covariance
  sites <- solver$sites
  if (!by_randomization(covariance)) {
    sums <- site_pair_sums(covariance, sum_products(loadings[[1]], basic$centred), 1, sites)
    return(list(variance = unlist(hac_meats(covariance, sums))))
  }
  pass <- loading_pass(basic, loadings, sites)
  meats <- lapply(seq_len(nrow(theta)), function(point) placebo_meat(pass_point(pass, point)))
  if (!by_lot(covariance)) return(list(variance = unlist(meats)))
  slopes <- lot_slopes(solver$regression$hypothesis, theta, sites, basic, loadings)
  lots <- recentred_lots(sites$study)
  wide <- Map(widen_by_lot, meats, lapply(pass$sigma, as.matrix), slopes, list(lots))
  list(variance = vapply(wide, `[[`, 0, "vcov"), lot_scores = wide[[1]]$scores)
}

# Warns if a randomization test rejects that pooled and unit slopes give one effect, and returns the
# `pooled` quantity. There is no test if a rule is the observed assignment, which would change under
# the placebo ones.
warn_slopes <- function(pooled, effect, rules, chosen) {
  regression <- effect$regression
  rankable <- has_unit_slopes(regression) && !any(vapply(rules, is_observed_rule, NA))
  if (!rankable || is.na(pooled$value[1])) return(pooled)
  solver <- new_solver(regression)
  theta <- effect$points$theta[1, , drop = FALSE]
  found <- unit_corrections(solver, theta, matrix(pooled$gradient[, , 1]), rules, chosen)
  pass <- loading_pass(found$basic, found$gap_loadings, solver$sites, "quadratic")
  material <- abs(found$gap) > material_share * abs(pooled$value[1])
  if (material && pass$df > 0 && !is_accepted(pass$p.value, 0.95)) {
    warn(
      "slopes", "The pooled slopes give ", number(pooled$value[1]), ", but each unit's own give ",
      number(pooled$value[1] + found$gap), " (",
      p_equals(pass$p.value[1], draws_floor(regression$hypothesis$study)), "). Use ",
      "`slopes = \"unit\"`, and check the mapping's `scale` and `exclude`."
    )
  }
  pooled
}

is_observed_rule <- function(rule) rule$label == "the observed assignment"
