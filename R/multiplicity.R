# P-values of no spillovers, adjusted for testing several outcomes.

# One for each fit, or NULL unless they have several outcomes. A family is the fits of one arm.
adjusted_p_values <- function(fits) {
  if (all(outcome_codes(fits) == 1)) return(NULL)
  p_values <- vapply(fits, function(fit) spillover_test(fit)$p.value, 0, USE.NAMES = FALSE)
  family <- identity_codes(lapply(fits, fit_arm))
  for (members in split(seq_along(fits)[!is.na(p_values)], family[!is.na(p_values)])) {
    p_values[members] <- step_down(fits[members], p_values[members])
  }
  p_values
}

# Westfall and Young's, which needs every statistic under the same assignments. Otherwise Holm's.
step_down <- function(fits, p_values) {
  statistics <- lapply(fits, function(fit) fit$answers$spillovers[["by_assignment"]])
  drawn <- lapply(fits, function(fit) fit_study(fit)$assignments)
  if (any(lengths(statistics) == 0) || max(identity_codes(drawn)) > 1) {
    return(stats::p.adjust(p_values, "holm"))
  }
  observed <- vapply(statistics, `[`, 0, 1)
  sorted <- order(observed, decreasing = TRUE)
  largest_left <- do.call(cbind, statistics[sorted])
  for (k in rev(seq_along(sorted))[-1]) largest_left[, k] <- pmax(
    largest_left[, k], largest_left[, k + 1]
  )
  ranks <- share_as_large(largest_left, observed[sorted], drawn[[1]])
  replace(p_values, sorted, cummax(pmax(ranks, p_values[sorted])))
}
