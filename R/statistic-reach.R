# What the statistics of spill_reach() share: their base regressors and their weights.

reach_test <- function(dictionary, statistic) {
  new_test(dictionary, statistic, projection_poly(), cov_placebo(), adjust = TRUE)
}

# The variables and their means, and the square of own treatment.
#' @export
held_controls.spill_statistic_reach <- function(test, held, searched) {
  cbind(held$observed, held$observed[, seq_len(held$n_own), drop = FALSE]^2, held$expected)
}

# The rest of the base, as in mean_powers(): the mean exposure, and own treatment times it. Without
# the second, an own effect that is larger where neighbours are many passes for a spillover.
base_powers <- function(held) {
  mean <- mean_powers(held)
  do.call(cbind, c(list(mean), lapply(seq_len(held$n_own), replace, x = mean, values = 1L)))
}

# The projection's terms that do not involve the exposure, in the held variables alone.
held_powers <- function(engine, held) {
  projection_plan(engine$test$projection, length(held$fields), held$n_own)$powers
}

# Weighted residuals by site, as exactly 0 where only rounding is left. If one or two units alone
# have a neighbour, the base fits them exactly, and their rounding would pass for a moment.
without_rounding <- function(scores, mass) {
  typical <- sqrt(colSums(scores^2 / mass) / sum(mass))
  replace(scores, abs(scores) <= 1e-9 * outer(mass, typical), 0)
}

site_mass <- function(engine) as.vector(sum_by(engine$frames[[1]]$weights, engine$sites$of_unit))
