# Toy cases and oracles that the tests of effects, policies and combinations share.

# A fixed ring that holds the unit's own ward, so that the design ties it to own treatment.
tied_toy <- function(data = toy_data(150), ...) {
  toy <- toy_parts(data, toy_study(data, 99, ...))
  toy$kernel <- oracle_weights(toy$distance <= 3, data$size, toy$self)
  toy$g <- toy$kernel %*% toy$w
  toy$fit <- toy_reach(toy$study, exposure = exposure_ring(3, ~size), weights = ~weight)
  toy
}

# 2SLS of y on the observed `terms`, with the rows of `instruments` under every assignment.
oracle_iv <- function(toy, terms, instruments, rows = TRUE) {
  data <- toy$data
  weight <- data$weight * rows
  net <- function(x) {
    controls <- cbind(1, data$x, sapply(terms, rowMeans))
    x - controls %*% replace(coef <- lm.wfit(controls, x, weight)$coefficients, is.na(coef), 0)
  }
  z <- net(sapply(instruments, function(v) v[, 1]))
  x <- net(sapply(terms, function(v) v[, 1]))
  bread <- solve(crossprod(z, weight * x))
  coef <- bread %*% crossprod(z, weight * data$y)
  score <- weight * drop(net(data$y) - x %*% coef)
  scores <- simplify2array(lapply(instruments, `*`, score))
  list(coef = drop(coef), bread = bread, x = x, score = score, scores = scores)
}

# The toy data with the design variables at one ring, from the oracle.
at_ring <- function(toy, radius = 3, kernel = toy$distance <= radius) {
  g <- toy$under(kernel)
  cbind(toy$data,
    g = g[, 1], mean_g = rowMeans(g), mean_own = rowMeans(toy$w), mean_both = rowMeans(g * toy$w)
  )
}

fixed_fit <- function(toy, ...) toy_fit(toy$study, exposure = exposure_ring(3, ~size), ...)

# The settings that oracle_effect() states.
plain_effect <- function(fit, ..., covariance = cov_placebo()) {
  spill_effect(fit, ..., recenter = TRUE, covariance = covariance)
}

# Least squares on design terms `z`, a list of units x assignments, with its placebo scores.
oracle_effect <- function(toy, z, y = toy$data$y, weights = rep(1, length(y))) {
  observed <- sapply(z, function(term) term[, 1])
  controls <- cbind(1, toy$data$x, sapply(z, rowMeans))
  left <- oracle_residuals(controls, observed, weights)
  bread <- solve(crossprod(left, weights * left))
  coef <- bread %*% crossprod(left, weights * y)
  residuals <- as.vector(oracle_residuals(cbind(controls, observed), y, weights))
  scores <- simplify2array(lapply(z, function(term) weights * residuals * (term - rowMeans(term))))
  list(
    coef = as.vector(coef), bread = bread, scores = scores, left = left,
    observed = left * residuals,
    vcov = bread %*% oracle_meat(scores, toy$data$ward) %*% bread
  )
}

along_rings <- function(toy, ...) {
  lapply(1:5, function(r) oracle_effect(toy, list(toy$w, toy$under(toy$distance <= r)), ...))
}

excess_of <- function(fit) {
  path <- as.data.frame(fit)
  statistic <- qchisq(path$p.chisq, max(path$df), lower.tail = FALSE)
  statistic - min(statistic)
}

hull <- function(value, error, room) {
  range((value + outer(sqrt(pmax(room, 0)) * error, c(-1, 1)))[room > 0, ])
}

# `data` holds the design variables from the oracle. `reached` is each unit's exposure when everyone
# is treated.
by_hand <- function(radius = 3) {
  data <- toy_data(slope = 1)
  data$count <- rpois(90, exp(0.4 * data$y))
  data$patchy <- replace(data$y2, 1:25, NA)
  data$got <- data$treated * (data$id %% 4 > 0)
  data$band <- data$id %% 5
  data$team <- data$id %% 7
  toy <- toy_parts(data)
  ring <- function(w) as.vector(oracle_exposure(toy$distance <= radius, w, data$size, toy$self))
  list(
    fit = toy_fit(toy$study, exposure = exposure_ring(radius, ~size)), study = toy$study,
    data = cbind(data,
      .treatment = data$treated, .exposure = ring(data$treated), reached = ring(rep(1, 90))
    )
  )
}
