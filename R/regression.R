# A regression is what Stage 2 needs apart from the map's parameter. Its class says who fits it.

#   fit           the fit whose hypothesis gives the design variables
#   sample        see read_sample()
#   rows          which rows of the units are in use
#   outcome       its label
#   received      [sources] what was delivered, or NULL
#   step          for the delta method, or NULL
#   small_sample  the user's flag, or NULL
# `shared` holds those that are known before the rows, and `...` the fields of this `kind`.
new_regression <- function(kind, shared, rows, outcome, ...) {
  fields <- list(
    fit = shared$fit, sample = shared$sample, rows = rows, outcome = outcome,
    received = shared$received, step = shared$step, small_sample = shared$small_sample, ...
  )
  new_structure("regression", fields, variety = kind, c(
    fit = inherits(shared$fit, "spill_fit"), rows = is.numeric(rows)
  ))
}

# The regression at each row of `theta`. Returns:
#   coef         terms x points, with NA for a term that cannot be estimated
#   vcov         terms^2 x points
# and, where they apply:
#   exposed      [terms] see new_design_terms()
#   first_stage  [terms] F statistics at the estimate
#   influence    see cluster_influence(), if t quantiles are due
#   df           terms x points, the degrees of freedom of the user's model
#   outcome      its label, if it is not the regression's
#   lot_scores   lots x terms, and each term's `lot_scale`: see widen_by_lot()
#   leverage_vcov  the part of `vcov` that allows for leverage
#   widening     terms x terms, which takes the plain errors at the estimate to the widened ones
#   carriers     [terms] the few units behind each at the estimate, in words, and if `too_few`
#   unidentified  why the design cannot give the spillover at all
#   nobs         if it is not the number of `rows`
#   caution      sentences for the printout
solve_regression <- function(regression, theta) UseMethod("solve_regression")

# The policy effect at each of the effect's points: its `value`, and its `gradient` in the
# coefficients or else its `variance` and `df`. `chosen` indexes the regression's units, and is
# returned too if only some of them count.
policy_quantity <- function(regression, effect, rules, chosen) UseMethod("policy_quantity")

# The same regression among the rows of the units that `keep` selects.
regression_within <- function(regression, keep) UseMethod("regression_within")

# What a policy holds at its observed values, by name, as far as is known before fitting.
held_columns <- function(regression) regression[["control_names"]]

regression_sites <- function(regression, keys = list()) {
  hypothesis_sites(regression$fit$hypothesis, regression$rows, keys, regression$covariance$cluster)
}

# The sites under what was really delivered, or NULL without `received`.
delivered_sites <- function(regression, sites) {
  if (!is.null(regression$received)) {
    under_assignments(sites, single_assignment(regression$received))
  }
}

# The variables' `observed` values and `expected` ones, by name, as columns for every row of the
# units.
design_variables <- function(hypothesis, theta, sites, rows) {
  site <- sites$of_unit[match(seq_len(sites$n_unit_rows), rows)]
  lapply(variable_fields(hypothesis, theta, sites), function(field) {
    lapply(summarize_field(field, sites), function(x) x[site])
  })
}

refuse_moved <- function(terms) {
  abort(
    "estimable", "This policy moves ", first_few(ticked(terms)), ", which could not be estimated. ",
    "Choose rules or a `subset` that leave it unchanged. To treat only some sources, give their ",
    "condition, as in `policy = ~ eligible == 1`."
  )
}

# `variables` are those that the regression uses, which a policy holds at their observed values.
warn_held_treatment <- function(regression, variables) {
  held <- intersect(variables, fit_study(regression$fit)$treatment_variables)
  if (length(held) > 0) {
    warn(
      "held", "The regression uses ", first_few(ticked(held)), ", which the policy holds fixed, ",
      "so it leaves out that part of the effect. Write `.treatment` for own treatment."
    )
  }
}
