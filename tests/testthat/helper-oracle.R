# The method in slow, plain R. Nothing here calls the package.
# `w` is sources x assignments, the observed one first; `distance` is units x sources.

oracle_exposure <- function(kernel, w, size = 1, left_out = FALSE, share = TRUE) {
  weights <- t(t(kernel * !left_out) * size)
  total <- if (share) rowSums(weights) else 1
  weights %*% w / ifelse(total == 0, 1, total)
}

oracle_bands <- function(distance, breaks, w, ...) {
  lapply(seq_along(breaks)[-1], function(k) {
    above <- distance > breaks[k - 1] | breaks[k - 1] == 0
    oracle_exposure(above & distance <= breaks[k], w, ...)
  })
}

# The polynomial in the columns of `x`, and whether each of its exposures is nonzero.
oracle_terms <- function(x, exposures, degree = 2) {
  powers <- as.matrix(expand.grid(rep(list(0:degree), ncol(x))))
  powers <- powers[rowSums(powers) <= degree, , drop = FALSE]
  powers <- powers[order(rowSums(powers)), , drop = FALSE]
  if (ncol(x) == 0) return(matrix(1, nrow(x)))
  terms <- apply(powers, 1, function(power) Reduce(`*`, Map(`^`, asplit(x, 2), power)))
  cbind(terms, x[, exposures, drop = FALSE] != 0)
}

oracle_residuals <- function(x, y, weights) as.matrix(lm.wfit(x, y, weights)$residuals)

project_polynomial <- function(degree) {
  function(x, exposures, psi, prob) oracle_residuals(oracle_terms(x, exposures, degree), psi, prob)
}

project_cell_means <- function(x, exposures, psi, prob) {
  cell <- do.call(paste, as.data.frame(signif(x, 10)))
  psi - apply(psi * prob, 2, function(x) ave(x, cell, FUN = sum)) / ave(prob, cell, FUN = sum)
}

project_ridge_cv <- function(folds) {
  function(x, exposures, psi, prob) {
    terms <- oracle_terms(x, exposures)[, -1]
    spread <- sqrt(colMeans(scale(terms, scale = FALSE)^2))
    varies <- spread > 1e-7 * sqrt(colMeans(terms^2))
    z <- cbind(1, scale(terms, scale = spread)[, varies, drop = FALSE])
    shrunk <- c(FALSE, (seq_len(ncol(terms)) > ncol(x))[varies])
    fit <- function(rows, y, penalty) {
      prior <- diag(sqrt(penalty * length(rows)) * shrunk, ncol(z))
      coef <- lm.fit(
        rbind(z[rows, , drop = FALSE], prior), c(y[rows], numeric(ncol(z)))
      )$coefficients
      replace(coef, is.na(coef), 0)
    }
    fold <- seq_len(nrow(z)) %% folds
    penalties <- c(1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100)
    apply(psi, 2, function(y) {
      errors <- sapply(penalties, function(penalty) {
        sum(sapply(unique(fold), function(k) {
          sum((y - z %*% fit(which(fold != k), y, penalty))[fold == k]^2)
        }))
      })
      y - z %*% fit(seq_along(y), y, penalties[which.min(errors)])
    })
  }
}

project_local_lines <- function(bandwidth) {
  function(x, exposures, psi, prob) {
    g <- x[, ncol(x)]
    if (diff(range(g)) == 0) return(project_polynomial(1)(x, exposures, psi, prob))
    terms <- cbind(1, x, x[, 1] * g, g != 0)
    knots <- min(g) + bandwidth * 0:ceiling(diff(range(g)) / bandwidth)
    Reduce(`+`, lapply(knots, function(knot) {
      weight <- pmax(1 - abs(g - knot) / bandwidth, 0)
      near <- weight > 0
      left <- 0 * psi
      if (any(near)) {
        left[near, ] <- oracle_residuals(
          terms[near, , drop = FALSE], psi[near, , drop = FALSE], weight[near]
        )
      }
      weight * left
    }))
  }
}

# Steps 1 to 3. `variables` is a list of units x assignments matrices, own treatment first if
# `has_own`, and the exposure last if `has_g`. Returns units x assignments x moments.
oracle_scores <- function(y, variables, psi, controls = NULL, weights = 1, prob = 1, has_own = TRUE,
                          has_g = TRUE, adjust = TRUE, project = project_polynomial(2),
                          degree = 2) {
  y <- as.matrix(y)
  n <- nrow(y)
  count <- ncol(psi[[1]])
  prob <- rep_len(prob, count) / sum(rep_len(prob, count))
  weights <- rep_len(weights, n)
  exposures <- setdiff(seq_along(variables), if (has_own) 1)
  slice <- function(matrices, pick, length) matrix(vapply(matrices, pick, numeric(length)), length)
  if (adjust) {
    observed <- oracle_terms(slice(variables, function(v) v[, 1], n), exposures, degree)
    mean_g <- if (has_g) variables[[length(variables)]] %*% prob
    y <- oracle_residuals(cbind(1, controls, observed, mean_g), y, weights)
  }
  scores <- raw <- array(0, c(n, count, length(psi) * ncol(y)))
  for (i in seq_len(n)) {
    own_psi <- slice(psi, function(v) v[i, ], count)
    left <- project(slice(variables, function(v) v[i, ], count), exposures, own_psi, prob)
    scores[i, , ] <- kronecker(t(weights[i] * y[i, ]), left)
    raw[i, , ] <- kronecker(t(weights[i] * y[i, ]), own_psi)
  }
  structure(scores, prob = prob, raw = colSums(colSums(raw)^2 * prob))
}

pseudo_inverse <- function(x) {
  parts <- svd(x)
  parts$v %*% (ifelse(parts$d > 1e-11 * parts$d[1], 1 / parts$d, 0) * t(parts$u))
}

at_least <- function(x, floor) {
  parts <- eigen(x, symmetric = TRUE)
  parts$vectors %*% (pmax(parts$values, floor) * t(parts$vectors))
}

oracle_directions <- function(sigma, raw) {
  kept <- diag(sigma) >= 1e-14 * raw & diag(sigma) > 0
  parts <- eigen(cov2cor(sigma[kept, kept, drop = FALSE]), symmetric = TRUE)
  large <- parts$values > 1e-9 * parts$values[1]
  directions <- matrix(0, nrow(sigma), sum(large))
  directions[kept, ] <- t(t(parts$vectors[, large, drop = FALSE]) / sqrt(parts$values[large])) /
    sqrt(diag(sigma)[kept])
  directions
}

# Steps 4 and 5: each assignment's whitened moments `m` and its K + V.
oracle_split <- function(scores, cluster, span = NULL) {
  prob <- attr(scores, "prob")
  totals <- matrix(colSums(scores), length(prob))
  sigma <- crossprod(totals * sqrt(prob))
  into <- if (is.null(span)) oracle_directions(sigma, attr(scores, "raw")) else
    span %*% oracle_directions(t(span) %*% sigma %*% span, 0)
  within <- lapply(seq_along(prob), function(b) crossprod(rowsum(scores[, b, ], cluster) %*% into))
  between <- at_least(diag(ncol(into)) - Reduce(`+`, Map(`*`, within, prob)), 0)
  list(
    m = totals %*% into, total = lapply(within, `+`, between), into = into, sigma = sigma,
    prob = prob
  )
}

oracle_test <- function(scores, cluster, span = NULL) {
  parts <- oracle_split(scores, cluster, span)
  statistics <- sapply(seq_along(parts$prob), function(b) {
    parts$m[b, ] %*% pseudo_inverse(parts$total[[b]]) %*% parts$m[b, ]
  })
  df <- ncol(parts$into)
  data.frame(
    statistic = statistics[1], df = df,
    p.value = sum(parts$prob[statistics >= statistics[1] - 1e-9]),
    p.chisq = pchisq(statistics[1], df, lower.tail = FALSE)
  )
}

# Stage 2's meat: K + V for the observed assignment, never below the placebo covariance.
oracle_meat <- function(scores, cluster) {
  count <- dim(scores)[2]
  parts <- oracle_split(structure(scores, prob = rep(1 / count, count), raw = 0), cluster)
  back <- parts$sigma %*% parts$into
  back %*% at_least(parts$total[[1]], 1) %*% t(back)
}

oracle_hac <- function(scores, kernel) crossprod(scores[, 1, ], kernel %*% scores[, 1, ])

oracle_hac_test <- function(scores, kernel) {
  into <- oracle_directions(oracle_hac(scores, kernel), attr(scores, "raw"))
  c(statistic = sum((colSums(scores[, 1, ]) %*% into)^2), df = ncol(into))
}

haversine <- function(lon, lat) {
  half <- function(x) sinpi(outer(x, x, `-`) / 360)^2
  2 * 6371.01 * asin(sqrt(half(lat) + tcrossprod(cospi(lat / 180)) * half(lon)))
}
