# Every test takes the units with an outcome as fixed before the lottery.

# `sources` are those of the units without one. The draws are too few to resolve one in 1,000 alone,
# so the normal tail must agree.
warn_attrition <- function(sources, study, outcome) {
  sources <- sources[!is.na(sources)]
  if (length(sources) == 0) return()
  for (layer in seq_len(study$arms$own %||% 1)) {
    arm <- if (n_arms(study) > 1) describe_arms(study$arms$layers[[layer]], study$arms)
    what <- if (is.null(arm)) "mean treatment" else paste("share in", arm)
    warn_rare_mean(sources + nrow(study$data) * (layer - 1L), study, outcome, what)
  }
}

warn_rare_mean <- function(sources, study, outcome, what) {
  drawn <- study$assignments
  drawn$row <- drawn$row[sources]
  drawn$amount <- NULL
  shares <- as.vector(assignment_means(drawn)$by_assignment)
  weight <- prop.table(assignment_weights(drawn))
  gap <- abs(shares - sum(weight * shares))
  as_far <- gap >= gap[1] - 1e-9 * max(abs(shares))
  rare <- if (study$enumerated) sum(weight[as_far]) < 0.001 else
    sum(as_far[-1]) < max(1, drawn$count / 1000) && gap[1] > 3.29 * sqrt(sum(weight * gap^2))
  if (rare) {
    warn(
      "attrition", "The ", what, " of the ", counted(length(sources), "unit"), " without ",
      ticked(outcome), " is ", number(shares[1]), ", where the lottery gives about ",
      number(sum(weight[-1] * shares[-1]) / sum(weight[-1]), 2),
      ". That happens less than once in ",
      "1,000. If treatment decides who is measured, the results may be biased. If those rows were ",
      "not really drawn, hold them fixed with `eligible` in the design. That matters even if ",
      "`subset` leaves them out, since they still expose their neighbours."
    )
  }
}
