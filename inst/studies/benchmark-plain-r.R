# The default criterion in vectorized R with sparse matrices, for benchmark.R to race against.
# It works on all units and assignments at once, and computes only once whatever it can.

# Adds the rows of `column` to each unit's orthonormal basis over the assignments.
extend_basis <- function(basis, column) {
  size <- rowSums(column^2)
  for (earlier in basis) column <- column - earlier * rowSums(earlier * column)
  left <- rowSums(column^2)
  c(basis, list(column * ifelse(left > 1e-14 * size, 1 / sqrt(left), 0)))
}

remove_basis <- function(x, basis) {
  for (column in basis) x <- x - column * rowSums(column * x)
  x
}

plain_setup <- function(scenario, data, draws) {
  leaders <- !duplicated(data$cluster)
  by_cluster <- cbind(data$treated, draws)[leaders, ]
  membership <- Matrix::sparseMatrix(
    seq_len(nrow(data)), match(data$cluster, data$cluster[leaders]), x = 1
  )
  exposure <- function(kernel) {
    as.matrix((share_weights(scenario, kernel) %*% membership) %*% by_cluster)
  }
  scenario$pairs <- neighbour_pairs(scenario, 30)
  own <- as.matrix(membership[scenario$units, ] %*% by_cluster)
  steady <- Reduce(extend_basis, list(own * 0 + 1, own), list())
  bands <- scenario$bands
  psi <- Map(
    function(from, to) exposure(function(d) d > from & d <= to), head(bands, -1), bands[-1]
  )
  list(
    exposure = exposure, own = own, steady = steady, psi = lapply(psi, remove_basis, steady),
    y = data$outcome[scenario$units], cluster = data$cluster[scenario$units]
  )
}

plain_statistic <- function(radius, plain) {
  g <- plain$exposure(function(d) d <= radius)
  own <- plain$own
  basis <- Reduce(extend_basis, list(g, g^2, own * g, (g != 0) + 0), plain$steady)[-(1:2)]
  terms <- cbind(1, own[, 1], g[, 1], g[, 1]^2, own[, 1] * g[, 1], g[, 1] != 0, rowMeans(g))
  e <- lm.fit(terms, plain$y)$residuals
  scores <- sapply(plain$psi, function(psi) rowsum(e * remove_basis(psi, basis), plain$cluster))
  count <- ncol(g)
  assignment <- rep(seq_len(count), each = nrow(scores) / count)
  totals <- rowsum(scores, assignment)
  varies <- colMeans(totals^2) > 1e-14 * max(colMeans(totals^2))
  parts <- eigen(crossprod(totals[, varies]) / count, symmetric = TRUE)
  kept <- parts$values > 1e-12 * parts$values[1]
  scores <- scores[, varies] %*% t(t(parts$vectors[, kept]) / sqrt(parts$values[kept]))
  parts <- eigen(diag(sum(kept)) - crossprod(scores) / count, symmetric = TRUE)
  between <- parts$vectors %*% (pmax(parts$values, 0) * t(parts$vectors))
  statistics <- vapply(split(seq_len(nrow(scores)), assignment), FUN.VALUE = 0, function(rows) {
    m <- colSums(scores[rows, ])
    sum(m * solve(between + crossprod(scores[rows, ]), m))
  })
  statistics[[1]]
}
