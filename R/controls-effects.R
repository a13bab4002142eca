# How much of a column the fixed effects explain, from its weighted sums within their levels. That
# serves columns that are never held whole, such as an exposure under every assignment.

# The levels of all factors are numbered in turn, `n_levels` in all.
#   start, level, mass  site s has the total weight mass[k] in level[k], for k in its run of `start`
#   explained           a function of columns x levels sums, giving each one's explained squares
effect_sums <- function(controls, sites) {
  sizes <- vapply(controls$factors, `[[`, 0, "n_levels")
  levels <- Map(
    function(factor, before) factor$level + before, controls$factors, cumsum(sizes) - sizes
  )
  weights <- controls$root^2
  cells <- cell_totals(
    rep(sites$of_unit, length(levels)), unlist(levels), rep(weights, length(levels))
  )
  list(
    n_levels = sum(sizes), start = run_starts(cells$row, sites$n),
    level = as.integer(cells$column), mass = cells$total,
    explained = explained_by_levels(levels, weights, sizes)
  )
}

# The `total` of `x` in each cell that occurs, in order of `row`.
cell_totals <- function(row, column, x) {
  codes <- cross_codes(list(row, column))
  leader <- first_of(codes)
  sorted <- order(row[leader])
  list(row = row[leader][sorted], column = column[leader][sorted], total = sum_by(x, codes)[sorted])
}

# The first factor is removed exactly. The others, net of it, go through a Cholesky factor.
explained_by_levels <- function(levels, weights, sizes) {
  first <- seq_len(sizes[1])
  mass <- as.vector(sum_by(weights, levels[[1]]))
  by_first <- function(sums) as.vector(sums[, first, drop = FALSE]^2 %*% (1 / mass))
  if (length(levels) == 1) return(by_first)
  n_rest <- sum(sizes[-1])
  check_memory(24 * n_rest * sum(sizes), "its fixed effects", "Use fewer sets of them")
  cross <- matrix(0, n_rest, sum(sizes))
  for (a in levels[-1]) {
    for (b in levels) {
      cells <- cell_totals(a - sizes[1], b, weights)
      cross[cbind(cells$row, cells$column)] <- cells$total
    }
  }
  shares <- t(cross[, first, drop = FALSE]) / mass
  scale <- sqrt(diag(cross[, -first, drop = FALSE]))
  net <- cross[, -first, drop = FALSE] - cross[, first, drop = FALSE] %*% shares
  net <- net / tcrossprod(scale)
  if (max(diag(net)) <= 1e-10) return(by_first)
  root <- suppressWarnings(chol(net, pivot = TRUE, tol = 1e-10))
  kept <- attr(root, "pivot")[seq_len(attr(root, "rank"))]
  function(sums) {
    rest <- t(sums[, -first, drop = FALSE] - sums[, first, drop = FALSE] %*% shares) / scale
    solved <- backsolve(root, rest[kept, , drop = FALSE], k = length(kept), transpose = TRUE)
    by_first(sums) + colSums(solved^2)
  }
}
