# Weighted least squares, or 2SLS, at one point, on columns that the controls have been removed
# from.

# Orthonormal columns for those of `x` that the earlier ones leave something of, by lm()'s rule.
# `sizes` are the columns' norms before anything was removed.
independent_columns <- function(x, sizes) {
  basis <- x[, 0, drop = FALSE]
  kept <- logical(ncol(x))
  for (k in seq_len(ncol(x))) {
    column <- x[, k]
    for (sweep in seq_len(2 * any(kept))) column <- column - basis %*% crossprod(basis, column)
    size <- sqrt(sum(column^2))
    kept[k] <- size > 1e-7 * sizes[k]
    if (kept[k]) basis <- cbind(basis, column / size)
  }
  list(basis = basis, kept = kept)
}

# One point. The instruments `z`, the regressors `x` if they differ, and the terms' `means` each
# hold `left`, the columns, and `sizes`. Returns `coef`, the `bread`, the recentred `instruments`
# and `regressors`, the `residuals`, and orthonormal columns for the means as `centre`.
solve_point <- function(y, z, x, means) {
  k <- ncol(z$left)
  centre <- independent_columns(means$left %||% z$left[, 0], means$sizes)$basis
  recentred <- function(v) v - centre %*% crossprod(centre, v)
  y <- recentred(y)
  instruments <- recentred(z$left)
  regressors <- if (is.null(x)) instruments else recentred(x$left)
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
    if (rcond(inner) < 1e-16) kept <- integer()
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
