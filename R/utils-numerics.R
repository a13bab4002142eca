# Numerical helpers that several estimators share.

# Small symmetric matrices.

as_square <- function(x) matrix(x, sqrt(length(x)))

# Applies `fun` to the eigenvalues of a symmetric matrix.
apply_eigenvalues <- function(x, fun) {
  if (nrow(x) == 0) return(x)
  parts <- eigen(x, symmetric = TRUE)
  parts$vectors %*% (fun(parts$values) * t(parts$vectors))
}

inverse_or_zero <- function(values) ifelse(values > 1e-11 * max(values, 0), 1 / values, 0)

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
