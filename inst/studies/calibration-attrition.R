# The row "attrition" of spill_check() after the default fit, on the test beds. See calibration.R.

# Who has no outcome. Only the last depends on the assignment.
attrition_patterns <- function(bed, treated) {
  n <- length(treated)
  exposure <- as.vector(as_share(bed$apart <= bed$radius) %*% treated)
  # Two beds share their places and seeds, and must not lose the same units.
  u <- replicate(4, runif(n)[rank(bed$places$base, ties.method = "first")])
  baseline <- as.vector(scale(bed$places$x) + scale(bed$places$control))
  cbind(
    "a fifth at random" = u[, 1] < 0.2, "three at random" = rank(u[, 2]) <= 3,
    "by place and baseline" = u[, 3] < plogis(baseline - 1.5),
    "by treatment and exposure" = u[, 4] < 0.2 * treated + 0.4 * exposure
  )
}

# The row reads only who was dropped, so one fit serves every pattern, and no other row is made.
analyse_attrition <- function(bed) {
  treated <- test_bed_assignment(bed)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated)
  fit <- spill_reach(outcome ~ control, study, rivals = list())
  lost <- attrition_patterns(bed, treated)
  by_scenario(colnames(lost), lapply(asplit(lost, 2), function(lost) {
    fit$frame <- spillgmm:::frame_within(fit$frame, !as.vector(lost))
    c(rejects = spillgmm:::attrition_row(fit)$p_value <= 0.05)
  }))
}

attrition_cells <- test_bed_cells("attrition", identity, analyse_attrition, c(80, 20, 20, 80), 20)
