# Weighted regressions on the controls. Residuals carry the square root of the weights.

# `columns` are held fixed along with the frame's fixed effects, or with an intercept.
#   root            [units] square roots of the weights
#   factors         the fixed effects, largest first: each unit's `level`, and `n_levels`
#   basis           units x columns kept, orthogonal to each other and to the factors
#   n_coefficients  how many they take in all
new_controls <- function(frame, columns) {
  effects <- if (length(frame$effects) > 0) frame$effects else list(rep(1L, length(frame$rows)))
  n_levels <- vapply(effects, max, 0)
  factors <- Map(function(level, n) list(level = level, n_levels = n), effects, n_levels)
  controls <- list(
    root = sqrt(frame$weights), factors = factors[order(-n_levels)], basis = numeric()
  )
  swept <- sweep_columns(controls, columns, in_turn = TRUE)
  controls$basis <- swept$residuals[, swept$kept == 1, drop = FALSE]
  controls$n_coefficients <- sum(n_levels) - length(n_levels) + 1 + ncol(controls$basis)
  new_structure("controls", controls)
}

# The columns' `residuals`. With `in_turn`, each is also swept of the earlier ones, and flagged as
# `kept` unless they explain it.
sweep_columns <- function(controls, columns, in_turn) {
  storage.mode(columns) <- "double"
  .Call(ffi_remove_controls, core_args(controls = controls, columns = columns, in_turn = in_turn))
}

remove_controls <- function(controls, columns) sweep_columns(controls, columns, FALSE)$residuals

# Whether residuals are all that rounding left of the outcome.
is_explained <- function(residuals, y, weights) {
  centred <- y - stats::weighted.mean(y, weights)
  sum(residuals^2) <= 1e-20 * sum(weights * centred^2) + 1e-28 * sum(weights * y^2)
}

# Sums rows of `x` within groups coded 1, 2, ..., all of which occur.
sum_by <- function(x, codes) {
  x <- as.matrix(x)
  if (max(codes) == length(codes)) x[order(codes), , drop = FALSE] else unname(rowsum(x, codes))
}
