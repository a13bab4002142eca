# Results of one kind for several outcomes or arms, as a named list.

new_results <- function(items) {
  structure(items, class = c("spill_results", "list"), format_version = format_version)
}

# `make(formula, exposure)` for each outcome in `formula` and each arm that needs one of its own.
for_outcomes_and_arms <- function(formula, exposure, study, make) {
  formulas <- formulas_by_outcome(formula)
  by_arm <- exposures_by_arm(exposure, study)
  if (is.null(formulas) && is.null(by_arm)) return(make(formula, exposure))
  items <- once_each(lapply(formulas %||% list(formula), function(one) {
    lapply(by_arm %||% list(exposure), make, formula = one)
  }))
  new_results(stats::setNames(do.call(c, items), crossed_names(names(formulas), names(by_arm))))
}
