# How much of a column the fixed effects explain, from its weighted sums within their levels. That
# serves columns that are never held whole, such as an exposure under every assignment.

# The fields of `Levels` in src/spillover.h, and `explained`: a function of columns x `count` sums,
# giving the squares that the later factors explain beyond the first.
effect_sums <- function(controls, sites) {
  weights <- controls$root^2
  site <- sites$of_unit
  first <- open_levels(controls$factors[[1]]$level, site, sites$n)
  mass <- as.vector(sum_by(weights, first$level))
  n_open <- max(first$slot)
  sizes <- vapply(controls$factors[-1], `[[`, 0, "n_levels")
  rest <- Map(
    function(factor, before) factor$level + before, controls$factors[-1], cumsum(sizes) - sizes
  )
  runs <- function(row, n, columns, x) {
    cells <- cell_totals(rep(row, length(columns)), unlist(columns), rep(x, length(columns)))
    list(start = run_starts(cells$row, n), level = as.integer(cells$column), mass = cells$total)
  }
  later <- lapply(rest, `+`, n_open)
  explained <- explained_by_rest(first$level, mass, rest, weights)
  list(
    count = n_open + sum(sizes), n_open = n_open, closed = first$closed, first_mass = mass,
    of_site = runs(site, sites$n, c(list(first$slot), later), weights),
    of_first = runs(first$level, length(mass), later, -weights / mass[first$level]),
    explained = function(sums) explained(sums[, -seq_len(n_open), drop = FALSE])
  )
}

# Cuts the sites into stretches that share no level. Returns each unit's `level`, numbered along
# them, and its `slot` within its stretch; and how many levels are `closed` before each site.
open_levels <- function(level, site, n_sites) {
  sorted <- order(site)
  level[sorted] <- as_codes(level[sorted])
  last <- highest <- integer()
  last[level[sorted]] <- site[sorted]
  highest[site[order(level)]] <- sort(level)
  seen <- cummax(highest)
  closed <- c(0L, cummax(ifelse(cummax(last)[seen] == seq_len(n_sites), seen, 0L)))
  list(level = level, slot = level - closed[site], closed = closed)
}

# The `total` of `x` in each cell that occurs, in order of `row`.
cell_totals <- function(row, column, x) {
  if (length(row) == 0) return(list(row = integer(), column = integer(), total = numeric()))
  codes <- cross_codes(list(row, column))
  leader <- first_of(codes)
  sorted <- order(row[leader])
  list(row = row[leader][sorted], column = column[leader][sorted], total = sum_by(x, codes)[sorted])
}

# The `rest` of the factors, net of the `first`, go through a Cholesky factor.
explained_by_rest <- function(first, mass, rest, weights) {
  nothing <- function(sums) 0
  if (length(rest) == 0) return(nothing)
  n_rest <- max(unlist(rest))
  check_memory(24 * n_rest * (n_rest + length(mass)), "its fixed effects", "Use fewer sets of them")
  cross <- function(factors, n) {
    totals <- matrix(0, n_rest, n)
    for (a in rest) {
      for (b in factors) {
        cells <- cell_totals(a, b, weights)
        totals[cbind(cells$row, cells$column)] <- cells$total
      }
    }
    totals
  }
  with_first <- cross(list(first), length(mass))
  among <- cross(rest, n_rest)
  scale <- sqrt(diag(among))
  net <- (among - with_first %*% (t(with_first) / mass)) / tcrossprod(scale)
  if (max(diag(net)) <= 1e-10) return(nothing)
  root <- suppressWarnings(chol(net, pivot = TRUE, tol = 1e-10))
  kept <- attr(root, "pivot")[seq_len(attr(root, "rank"))]
  function(sums) {
    scaled <- (t(sums) / scale)[kept, , drop = FALSE]
    colSums(backsolve(root, scaled, k = length(kept), transpose = TRUE)^2)
  }
}
