# The oracle's Jacobian along some `moves` of the parameter, and the moments' covariance.
oracle_sieve <- function(scores, at, moves, cluster) {
  jacobian <- apply(moves, 2, function(move) {
    colSums(scores(at + move)[, 1, ] - scores(at - move)[, 1, ]) / (2 * max(move))
  })
  parts <- oracle_split(scores(at), cluster)
  back <- parts$sigma %*% parts$into
  sigma <- back %*% parts$total[[1]] %*% t(back)
  list(weights = solve(sigma, jacobian), vcov = function(k) {
    solve(crossprod(jacobian[1:k, ], solve(sigma[1:k, 1:k], jacobian[1:k, ])))
  })
}

test_that("an index's sieve has a covariance matrix for each dictionary", {
  toy <- index_toy(2)
  fit <- quiet(spill_gmm(y ~ x, toy$study, toy$map, moments = moments_sieve(c(2, 4, 7))))
  sieve <- spill_sieve(fit, step = 0.01)
  bands <- sieve$combination[1:7, ]
  psi <- Map(bands$lower, bands$upper, f = function(a, b) {
    oracle_exposure(toy$distance > a & toy$distance <= b, toy$w, 1, toy$self)
  })
  scores <- function(at) oracle_scores(toy$data$y, list(toy$w, toy$index(at)), psi, toy$data$x)
  directions <- rbind(-1, diag(2))
  expected <- oracle_sieve(scores, coef(fit), 0.01 * directions, seq_len(240))
  vcov <- function(k) directions %*% expected$vcov(k) %*% t(directions)
  expect_same(sieve$vcov[c("4", "7")], lapply(c(4, 7), vcov), 1e-5)
  expect_equal(tidy(sieve)$term, rep(names(coef(fit)), 3))
  expect_same(tidy(sieve)$std.error[7:9], sqrt(diag(vcov(7))), 1e-5)
  expect_same(sieve$combination$weight, c(expected$weights), 1e-5)
  expect_equal(unique(sieve$combination$term), c("1.5-3", "3-4.5"))
  expect_length(charts_of(sieve), 3)
  expect_match(printed(summary(fit)), "Variance of the parameters")
})

test_that("the exposures of a joint mapping take turns in a sieve", {
  data <- toy_data(150)
  toy <- toy_parts(data, toy_study(data, 129))
  fit <- toy_fit(toy$study, moments = moments_sieve(c(2, 6)), exposure = exposure_joint(
    near = exposure_gravity(c(0.3, 0.5, 0.7), 6, ~size), wide = exposure_ring(7:9)
  ))
  sieve <- spill_sieve(fit)
  bands <- sieve$combination[1:6, ]
  expect_equal(bands$exposure, rep(c("near", "wide"), 3))
  expect_equal(bands$upper, c(6, 10.8) / rep(c(1, 2, 4), each = 2))
  psi <- Map(bands$upper, list(data$size, 1), f = function(upper, size) {
    oracle_exposure(toy$distance <= upper, toy$w, size, toy$self)
  })
  scores <- function(at) {
    near <- toy$under(exp(-at[1] * toy$distance) * (toy$distance <= 6))
    wide <- oracle_exposure(toy$distance <= at[2], toy$w, 1, toy$self)
    oracle_scores(data$y, list(toy$w, near, wide), psi, cbind(data$x, rowMeans(near)))
  }
  expected <- oracle_sieve(scores, coef(fit), diag(c(0.2, 1)), data$ward)
  expect_same(sieve$vcov, lapply(c(2, 6), expected$vcov), 1e-5)
  expect_same(sieve$combination$weight, c(expected$weights), 1e-5)
})

test_that("a custom mapping's sieve is of its own values, and too few identify nothing", {
  data <- toy_data(150)
  toy <- toy_parts(data, toy_study(data, 129))
  kernel <- function(w, theta) {
    oracle_exposure(exp(-(toy$distance / theta$scale)^theta$shape), w, data$size, toy$self)
  }
  grid <- expand.grid(scale = 1:5, shape = 1:3)
  fit <- toy_fit(toy$study, exposure = exposure_custom(kernel, grid), moments = moments_sieve(5))
  sieve <- spill_sieve(fit)
  expect_equal(sieve$combination$at[1:2], c("scale = 1 and shape = 1", "scale = 5 and shape = 3"))
  expect_same(sieve$vcov[["5"]], vcov(fit), 1e-6)
  three <- exposure_index(0:4 * 1.5)
  few <- spill_sieve(toy_fit(toy$study, exposure = three, moments = moments_sieve(c(2, 8))))
  expect_equal(tidy(few)$variance[1:4], rep(Inf, 4))
})
