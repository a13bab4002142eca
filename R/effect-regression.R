# A regression is what Stage 2 needs apart from the map's parameter. Its class says who fits it.

# The fields that every regression has:
#   hypothesis    whose variables the design terms are made of
#   sample        see read_sample()
#   rows          which rows of the units are in use
#   outcome       its label
#   received      [sources] what was delivered, or NULL
#   received_exposure  [rows of the units] what stands for the exposure then, or NULL
#   step          for the delta method, or NULL
#   small_sample  the user's flag, or NULL
# `shared` holds those that are known before the rows, and `...` the fields of this `kind`.
new_regression <- function(kind, shared, rows, outcome, ...) {
  fields <- list(
    hypothesis = shared$hypothesis, sample = shared$sample, rows = rows, outcome = outcome,
    received = shared[["received"]], received_exposure = shared[["received_exposure"]],
    step = shared$step, small_sample = shared$small_sample, ...
  )
  new_structure("regression", fields, variety = kind, c(
    hypothesis = inherits(shared$hypothesis, "spill_hypothesis"), rows = is.numeric(rows)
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
#   lot_scores   lots x terms: see widen_by_lot()
#   lot_degrees  see lot_degrees(), with the `errors` that its coefficients contribute to each term
#   leverage_vcov  the part of `vcov` that allows for leverage
#   widening     terms x terms, which takes the plain errors at the estimate to the widened ones
#   carriers     [terms] the few units behind each at the estimate, in words, and if `too_few`
#   tied         whether an exposure is tied at any point: see tied_exposures()
#   unidentified  why the design cannot give the spillover at all
#   nobs         if it is not the number of `rows`
#   caution      sentences for the printout
solve_regression <- function(regression, theta) UseMethod("solve_regression")

# The policy effect at each of the effect's points: its `value`, and its `gradient` in the
# coefficients or else its `variance` and `df`. `chosen` indexes the regression's units, and is
# returned too if only some of them count.
policy_quantity <- function(regression, effect, rules, chosen) UseMethod("policy_quantity")

# What a policy's change is measured per: the difference in probability for the marginal one.
rule_span <- function(rules) rules$policy[["span"]] %||% 1

# The same regression among the rows of the units that `keep` selects.
regression_within <- function(regression, keep) UseMethod("regression_within")

# Whether the map's scores are stacked with the coefficients'.
is_stacked <- function(effect) !is.null(effect$points$differences)

# See split_by_group(); NULL without `by`.
by_of <- function(regression) regression[["terms"]][["by"]]

# What was really delivered, as one assignment, or NULL without `received`. See searched_field() for
# its `exposure`.
delivered_assignment <- function(regression) {
  if (is.null(regression$received)) return(NULL)
  c(single_assignment(regression$received), list(exposure = regression[["received_exposure"]]))
}

delivered_sites <- function(regression, sites) {
  if (!is.null(regression$received)) under_assignments(sites, delivered_assignment(regression))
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

# `variables` are those that the regression uses, which a policy leaves at their observed values.
warn_fixed_treatment <- function(regression, variables) {
  fixed <- intersect(variables, regression$hypothesis$study$treatment_variables)
  if (length(fixed) > 0) {
    warn(
      "held", "The regression uses ", first_few(ticked(fixed)), ", which the policy holds fixed, ",
      "so it leaves out that part of the effect. Write `.treatment` for own treatment."
    )
  }
}

# Least squares at one point -----------------------------------------------------------------------

# Weighted least squares, or 2SLS, on columns from which the controls have been partialled out.

# An orthonormal `basis` for the columns of `x` that are `kept`: those not collinear with earlier
# ones, by lm()'s rule. `sizes` are the columns' norms before the controls were partialled out.
independent_columns <- function(x, sizes) {
  basis <- x[, 0, drop = FALSE]
  kept <- logical(ncol(x))
  for (k in seq_len(ncol(x))) {
    column <- x[, k]
    for (sweep in seq_len(2 * any(kept))) column <- column - basis %*% crossprod(basis, column)
    size <- sqrt(sum(column^2))
    kept[k] <- size > max(collinear_norm * sizes[k], least_norm)
    if (kept[k]) basis <- cbind(basis, column / size)
  }
  list(basis = basis, kept = kept)
}

# One point. The instruments `z`, the regressors `x` if they differ, and the terms' `means` each
# hold their `values` and `sizes`. Returns `coef`, the `bread`, the recentred `instruments`
# and `regressors`, the `residuals`, and orthonormal columns for the means as `centre`.
solve_point <- function(y, z, x, means) {
  k <- ncol(z$values)
  centre <- independent_columns(means$values %||% z$values[, 0], means$sizes)$basis
  recentred <- function(v) v - centre %*% crossprod(centre, v)
  y <- recentred(y)
  instruments <- recentred(z$values)
  regressors <- if (is.null(x)) instruments else recentred(x$values)
  span <- independent_columns(instruments, z$sizes)
  kept <- which(span$kept)
  if (!is.null(x) && length(kept) > 0) {
    fitted <- crossprod(span$basis, regressors[, kept, drop = FALSE])
    kept <- kept[independent_columns(fitted, x$sizes[kept])$kept]
  }
  coef <- rep(NA_real_, k)
  bread <- matrix(0, k, k)
  if (length(kept) > 0) {
    scale <- tcrossprod(z$sizes[kept], (x %||% z)$sizes[kept])
    inner <- crossprod(instruments[, kept, drop = FALSE], regressors[, kept, drop = FALSE]) / scale
    if (rcond(inner) < .Machine$double.eps / 2) kept <- integer()
    if (length(kept) > 0) bread[kept, kept] <- solve(inner, tol = 0) / t(scale)
  }
  slopes <- as.vector(bread %*% crossprod(instruments, y))
  coef[kept] <- slopes[kept]
  instruments[, is.na(coef)] <- 0
  list(
    coef = coef, bread = bread, instruments = instruments, regressors = regressors,
    residuals = as.vector(y - regressors %*% slopes), centre = centre
  )
}
