# The likelihood ratio of one value of a map against other exposures, its partners.

# `spillovers` is the p-value of no spillovers. If that is plausible, so is every value.
ratio_statistic <- function(spillovers = 0) {
  new_statistic(c("ratio", "reach"), "likelihood ratio",
    symbol = "LR", spillovers = max(spillovers, 0, na.rm = TRUE)
  )
}

#' @export
compute_statistic.spill_statistic_ratio <- function(statistic, engine, theta, ranked, on_progress) {
  sites <- engine$sites
  held <- held_at(engine, theta)
  dictionary <- engine$test$dictionary
  plan <- moment_plan(dictionary, engine$hypothesis, theta, sites)
  exposure <- searched_field(engine$hypothesis, plan$theta, sites)
  g <- summarize_columns(exposure, plan$column, sites)
  powers <- base_powers(held)
  base <- adjust_outcomes(held, sites, g, powers)
  full <- adjust_outcomes(held, sites, g, cbind(powers, exposure_powers(engine, held)))
  run <- function(...) {
    run_pass(sites, held = held$fields, exposure = exposure, column = plan$column, ...)
  }
  mass <- site_mass(engine)
  weights <- without_rounding(full$weights, mass)
  own <- exposure_moments(
    run, held_powers(engine, held), without_rounding(base$weights, mass), weights
  )
  pass <- run(
    psi = plan$psi, psi_of = dictionary$psi_of, weight_of = dictionary$weight_of, n_weights = 1,
    projection = projection_plan(engine$test$projection, length(held$fields) + 1, held$n_own),
    weights = weights, statistic = "ratio", t = own$t, spread = own$spread, mass = mass,
    keep = "nothing", on_progress = on_progress
  )
  c(
    pass[c("statistic", "df", "p.value", "moments")], list(t = t(own$t), exact = t(full$exact == 1))
  )
}

# Of the exposure less what the held terms explain: its observed `t` against the weights `base`, and
# its `spread` against the weights `full`, for each outcome within each point.
exposure_moments <- function(run, held_powers, base, full) {
  pass <- run(
    psi = list(kind = "terms", powers = matrix(c(integer(nrow(held_powers)), 1L))),
    projection = list(kind = "poly", powers = rbind(held_powers, 0L)), psi_of = c(1L, 1L),
    weight_of = 1:2, n_weights = 2, weights = rbind(base, full), statistic = "observed",
    keep = "nothing"
  )
  sigma <- pass$sigma[c(1, 4), , drop = FALSE]
  live <- varies(sigma, pass$raw)
  t <- standardize(pass$moments[1, ], pass$observed_within[1, ], sigma[1, ], pass$within[1, ])
  list(t = t * live[1, ], spread = sqrt(sigma[2, ]) * live[2, ])
}

#' @export
pass_results.spill_statistic_ratio <- function(engine, pass) {
  p_ratio <- pass_results.spill_statistic(engine, pass)$p.value
  statistic <- ifelse(pass$df == 0, 0, pass$statistic)
  list2DF(list(
    t = as.vector(pass$t), statistic = replace(as.vector(statistic), is.na(p_ratio), NA),
    p.ratio = p_ratio, p.value = pmax(p_ratio, engine$test$statistic$spillovers)
  ))
}

#' @export
path_curve.spill_statistic_ratio <- function(statistic, path) {
  list(y = path$p.value, label = "p-value", is_p_value = TRUE)
}

# The estimate has the least statistic in the 95% set, or on the whole grid if the set holds no
# tested value. With nothing to choose by, it is the value whose exposure shows most.
ratio_answer <- function(test, parameter, path) {
  loss <- ifelse(is_accepted(path$p.value, 0.95), path$statistic, NA)
  if (all(is.na(loss))) loss <- path$statistic
  if (all(is.na(loss))) loss <- -abs(path[["t"]] %||% numeric(nrow(path)))
  best <- first_least(loss)
  new_answer(test, parameter, path, parameter$values[best, , drop = FALSE], path[best, ])
}
