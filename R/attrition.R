# Whether the assignment decides who is in the sample. Every test takes that as fixed before
# randomization. Own treatment alone is tested sooner, by warn_attrition().

# The test that being dropped for a missing value is unrelated to the variables with these `roles`,
# at `theta`. It gives the `p_value` by randomization and `p_chisq`, the number `lost`, and the
# `means` of the last variable among the lost and the kept. NULL if no unit is lost, or none varies.
attrition_test <- function(hypothesis, theta, frame, roles = "searched") {
  rows <- wanted_rows(hypothesis)
  lost <- !rows %in% frame$rows
  if (!any(lost)) return(NULL)
  sites <- hypothesis_sites(hypothesis, rows)
  fields <- lapply(variable_fields(hypothesis, theta, sites), without_level)
  tested <- names(fields) %in% names(maps_of(hypothesis, roles))
  # A design may tie exposure to own treatment, so alone it gets only what that leaves.
  own <- unit_variables(fields[are_own(hypothesis) & !tested], sites)$observed
  ones <- rep(1, length(rows))
  residuals <- qr.resid(qr(cbind(ones, own)), +lost)
  if (is_explained(residuals, lost, ones)) return(NULL)
  n <- sum(tested)
  fields <- fields[tested]
  pass <- run_pass(sites,
    held = fields[-n], exposure = fields[[n]], column = 1L,
    psi = list(kind = "terms", powers = diag(1L, n)),
    projection = list(kind = "poly", powers = matrix(0L, n, 1)),
    psi_of = seq_len(n), weight_of = rep(1L, n), n_weights = 1,
    weights = sum_by(residuals, sites$of_unit), statistic = "quadratic", keep = "nothing"
  )
  if (pass$df == 0) return(NULL)
  exposure <- unit_variables(fields[n], sites)$observed
  list(
    p_value = min(pass$p.value, 1), lost = sum(lost),
    p_chisq = stats::pchisq(c(pass$statistic), c(pass$df), lower.tail = FALSE),
    means = c(mean(exposure[lost]), mean(exposure[!lost]))
  )
}

# The rows of the units that would be in use if no outcome, control or weight were missing.
wanted_rows <- function(hypothesis) {
  sample <- hypothesis$sample
  rows <- mappable_rows(hypothesis)
  setdiff(rows, c(which(!sample$keep %||% TRUE), which(sample$weights == 0)))
}

# The draws are too few to show once in 1,000 alone, so the chi-square approximation must agree.
# Each row of `theta` is tested, with Bonferroni's correction.
warn_exposed_attrition <- function(hypothesis, theta, frame) {
  test_at <- function(k) attrition_test(hypothesis, theta[k, , drop = FALSE], frame)
  # The fit needs nothing of the dropped units, so a gap in their data must not stop it.
  tests <- tryCatch(lapply(seq_len(nrow(theta)), test_at), spillgmm_error = function(error) {
    note("attrition", "The dropped units' exposure was not tested. ", conditionMessage(error))
    NULL
  })
  tests <- Filter(length, tests)
  if (length(tests) == 0) return()
  test <- tests[[which.min(vapply(tests, `[[`, 0, "p_chisq"))]]
  study <- hypothesis$study
  level <- 0.001 / length(tests)
  rare <- if (study$enumerated) test$p_value < level else
    at_floor(test$p_value, max(draws_floor(study), 0.001)) && test$p_chisq < level
  if (rare) {
    warn(
      "attrition", "The ", counted(test$lost, "unit"), " with a missing ", ticked(frame$outcome),
      ", control or weight differ from the rest in exposure",
      if (!is_joint(hypothesis)) {
        paste0(": its mean is ", number(test$means[1]), ", against ", number(test$means[2]))
      },
      ". The design gives such a gap less than once in 1,000. If neighbours' treatment decides ",
      "who is measured, the results may be biased. Fit `is.na()` of the outcome to see how, and ",
      "refit with high and low values filled in to bound the bias."
    )
  }
}
