# Numerical tolerances, and the arithmetic that several estimators share.

# Tolerances ---------------------------------------------------------------------------------------

# A double keeps 16 digits. Each tolerance is relative, unless it is on a probability. One that a
# single algorithm needs stands beside that algorithm.

# What a few operations lose, such as 1 - level, or a grid value made by seq().
short_rounding <- 1e-12

# What long sums lose, such as a mean over assignments or a distance on the sphere.
long_rounding <- 1e-10

# Statistics, counts and the user's own numbers are tied when this close. `TIE` in src/ is the same.
tie_tolerance <- 1e-9

# Results of two routes, each of several long sums, agree to half of a double's digits.
half_precision <- 1e-8

# A gap under this share of a result shows in no printed digit.
material_share <- 1e-6

# Shares that were typed or saved as text keep about seven digits.
typed_rounding <- 1e-6

# A column whose residual on the others has under this share of its norm is collinear, as in lm().
collinear_norm <- 1e-7

# A variance under this share of its value before a projection is rounding error. It is the
# square of `collinear_norm`.
rounding_variance <- 1e-14

# A variance or an eigenvalue that comes from a difference of mean squares has lost more digits.
least_variance <- 1e-11

# Residuals with under this share of the outcome's squares mean an exact fit. It is the square of
# `long_rounding`.
exact_fit <- 1e-20

# A central difference steps by this share of its point, which balances rounding against curvature.
# Or it steps by this share of a standard error, over which a smooth function is straight.
difference_step <- 1e-5
error_step <- 1e-3

# Stands in for a divisor of 0, so that 0 over 0 is 0.
tiny <- 1e-300

# Data stay between this and its inverse, so that a product of a few squares cannot overflow.
largest_magnitude <- 1e30

# A kernel's tail can be smaller than any data. Below this, the variance of a slope would overflow.
least_norm <- largest_magnitude^-4

# Small symmetric matrices -------------------------------------------------------------------------

as_square <- function(x) matrix(x, sqrt(length(x)))

# Applies `fun` to the eigenvalues of a symmetric matrix.
apply_eigenvalues <- function(x, fun) {
  if (nrow(x) == 0) return(x)
  parts <- eigen(x, symmetric = TRUE)
  parts$vectors %*% (fun(parts$values) * t(parts$vectors))
}

inverse_or_zero <- function(values) ifelse(values > least_variance * max(values, 0), 1 / values, 0)

# A generalized inverse that does not depend on the variables' units.
scaled_inverse <- function(x) {
  scale <- tcrossprod(ifelse(diag(x) > 0, 1 / sqrt(abs(diag(x))), 0))
  apply_eigenvalues(x * scale, inverse_or_zero) * scale
}

sandwich <- function(outer, middle) outer %*% tcrossprod(middle, outer)

# A square root of a covariance matrix that does not depend on the variables' units.
covariance_root <- function(vcov, inverse = FALSE) {
  scale <- sqrt(pmax(diag(vcov), 0))
  unscale <- ifelse(scale > 0, 1 / scale, 0)
  power <- function(values) sqrt(if (inverse) inverse_or_zero(values) else pmax(values, 0))
  root <- apply_eigenvalues(vcov * tcrossprod(unscale), power)
  if (inverse) t(unscale * root) else scale * root
}

# Randomization inference --------------------------------------------------------------------------

# The randomization p-value: for each column of assignments x statistics, the share of assignments
# that reach its `observed` value, by their `weight`. Ties count as reaching it.
randomization_p_value <- function(statistics, observed, weight = NULL) {
  statistics <- as.matrix(statistics)
  if (is.null(weight)) weight <- rep(1, nrow(statistics))
  least <- rep(observed - tie_tolerance * (1 + abs(observed)), each = length(weight))
  colSums((statistics >= least) * weight) / sum(weight)
}
