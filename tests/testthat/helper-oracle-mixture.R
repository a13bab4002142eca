# The mixture of vignette("method") in dense matrices, for complete randomization within blocks.

# The minimum of b'hb / 2 - m'b over b >= 0, by dropping and adding one slope at a time.
oracle_nonnegative <- function(h, m) {
  b <- 0 * m
  for (round in 1:500) {
    pull <- as.vector(m - h %*% b) / sqrt(diag(h))
    if (max(pull[b == 0], 0) < 1e-10) break
    free <- b > 0 | pull == max(pull[b == 0])
    repeat {
      goal <- replace(0 * m, free, solve(h[free, free], m[free], tol = 0))
      if (all(goal[free] > 0)) break
      stops <- ifelse(free & goal <= 0, b / (b - goal), Inf)
      b <- b + min(stops) * (goal - b)
      free[which.min(stops)] <- FALSE
    }
    b <- goal
  }
  b
}

# A member's weights, with a decay straight between the `radii`.
oracle_straight_member <- function(member, distance, radii, ...) {
  knots <- c(0, radii)
  at_knots <- oracle_member(replace(member, "scale", "sum"), t(knots), Inf)
  kernel <- if (member$shape == "ring") distance <= sqrt(2) * member$range * (1 + 1e-9) else
    array(approx(knots, at_knots, distance, yright = 0)$y, dim(distance))
  oracle_weights(kernel, ..., share = member$scale == "share")
}

oracle_smoothers <- function(apart) {
  diag(apart) <- Inf
  lapply(c(4, 16, 64), function(k) {
    near <- t(apply(apart, 1, rank)) <= min(k, nrow(apart) - 1)
    both <- (near + t(near)) / 2
    both / sqrt(outer(rowSums(both), rowSums(both)))
  })
}

# `case` holds, by unit: `y`, `x`, `weights`, `place` and `lot`; the places' `coordinates`; by lot,
# the assignments `w` and the `block`; and `kernels`, a matrix of units x lots for each member.
oracle_mixture <- function(case) {
  n_lots <- nrow(case$w)
  root <- sqrt(case$weights)
  size <- ave(case$block, case$block, FUN = length)
  prob <- ave(case$w[, 1], case$block)
  w <- case$w - prob
  own <- outer(case$lot, seq_len(n_lots), `==`) * root
  kernels <- lapply(case$kernels, function(a) a / weighted.mean(rowSums(a), case$weights))
  g <- root * sapply(kernels, `%*%`, w[, 1])
  y <- root * case$y
  components <- function(x) prcomp(x)$x[, 1:3]
  expected <- components(sapply(kernels, `%*%`, prob)[!duplicated(case$place), ])[case$place, ]
  fixed <- qr(root * cbind(1, case$x, prob[case$lot], expected))
  fixed <- qr.Q(fixed)[, seq_len(fixed$rank)]

  alone <- lapply(seq_along(kernels), function(j) lm.fit(cbind(own %*% w[, 1], fixed, g[, j]), y))
  e <- alone[[which.min(sapply(alone, function(fit) sum(fit$residuals^2)))]]$residuals
  spread <- outer(case$place, seq_len(max(case$place)), `==`) * root
  spread <- t(t(spread) / sqrt(colSums(spread^2)))
  smoothers <- lapply(oracle_smoothers(as.matrix(dist(case$coordinates))), function(r) {
    spread %*% r %*% t(spread)
  })
  lags <- sapply(smoothers, `%*%`, e)
  rho <- oracle_nonnegative(crossprod(lags), c(crossprod(lags, e)))
  p <- diag(length(y)) - Reduce(`+`, Map(`*`, rho * min(1, 0.97 / sum(rho)), smoothers))

  correlation <- ifelse(outer(case$block, case$block, `==`), -1 / (size - 1), 0)
  diag(correlation) <- 1
  own_weight <- diag(t(own) %*% p %*% own)
  loadings <- sapply(kernels, function(a) diag(t(own) %*% p %*% (root * a) %*% correlation))
  direct <- t(own) %*% p %*% e * w[, 1] / (prob * (1 - prob)) / own_weight
  centres <- rowsum(case$coordinates, case$lot[!duplicated(case$place)])
  near <- t(apply(as.matrix(dist(centres / tabulate(case$lot[!duplicated(case$place)]))), 1, rank))
  ways <- cbind(
    components(t(t(loadings / own_weight) / sqrt(colSums(g^2)))), (near > 1 & near <= 13) %*% direct
  )
  ways <- cbind(1, t(t(ways) - apply(ways[case$lot, ], 2, weighted.mean, case$weights)))
  x <- cbind(own %*% (ways * w[, 1]), fixed)

  bread <- solve(t(x) %*% p %*% x)
  on_g <- bread %*% t(x) %*% p %*% g
  cleared <- p - p %*% x %*% bread %*% t(x) %*% p
  h <- t(g) %*% cleared %*% g
  diag(h) <- diag(h) * (1 + 1e-7)
  m <- c(t(g) %*% cleared %*% y)
  scores <- function(b) {
    r <- cleared %*% (y - g %*% b)
    by_way <- ways * c(t(own) %*% r)
    s <- cbind(
      by_way %*% bread[1:5, 1], sapply(kernels, crossprod, root * r) - by_way %*% on_g[1:5, ]
    )
    s - apply(s, 2, ave, case$block)
  }
  null <- scores(0 * m)[, -1]
  largest <- apply(abs(t(w) %*% null) / sqrt(t(w^2) %*% null^2), 1, max)

  residual <- y - x %*% bread %*% t(x) %*% p %*% y
  inside <- sum(residual^2) - sum((t(spread) %*% residual)^2)
  variance <- c(t(y) %*% cleared %*% y - max(m^2 / diag(h)) - inside) /
    (ncol(spread) * (1 - ncol(x) / length(y)) - 2)
  sets <- c(seq_along(m), combn(length(m), 2, simplify = FALSE))
  fits <- sapply(sets, function(set) replace(0 * m, set, solve(h[set, set], m[set], tol = 0)))
  one_sign <- abs(colSums(sign(fits))) == lengths(sets)
  gain <- replace(c(m %*% fits), !one_sign, -Inf)
  weight <- c(1, 0.04 / length(m))[lengths(sets)] * exp((gain - max(gain)) / variance / 2)
  b <- c(fits %*% prop.table(weight))

  # A control costs the share of its squares that lies between lots, and the blocks cost nothing.
  cost <- sum((t(own) %*% fixed)^2 / colSums(own^2)) - case$n_free + 5
  left <- 1 - cost / (n_lots - 1)
  list(
    p_value = mean(largest >= largest[1] - 1e-9), h = h, m = m, b = b, variance = variance,
    on_y = (bread %*% t(x) %*% p %*% y)[1], on_g = on_g[1, ], bread = bread[1, 1],
    terms = scores(b) * w[, 1] * sqrt(size / (size - 1) / left),
    df = left * (n_lots - max(case$block))
  )
}

# The estimate and the 95% limits of `direct` times the direct effect plus d'b, if b is positive.
oracle_contrast <- function(fit, direct, d) {
  moves <- any(d != 0)
  d <- d - direct * fit$on_g
  centre <- pmax(fit$b, 0)
  limits <- sapply(c(-1, 1), function(side) {
    critical <- qt(if (side < 0 && moves) 0.995 else 0.975, fit$df)
    weights <- function(step) {
      (oracle_nonnegative(fit$h, c(fit$h %*% centre) + side * step * d) - centre) / (side * step)
    }
    model <- function(v) direct^2 * fit$bread + sum(v * fit$h %*% v)
    gap <- function(log_step) {
      exp(2 * log_step) * model(weights(exp(log_step))) - critical^2 * fit$variance
    }
    v <- weights(exp(uniroot(gap, c(-5, 5), tol = 1e-9)$root))
    error <- sqrt(max(fit$variance * model(v), sum((fit$terms %*% c(direct, v))^2)))
    direct * fit$on_y + sum(v * fit$m) + side * critical * error
  })
  c(direct * fit$on_y + sum(d * fit$b), limits)
}
