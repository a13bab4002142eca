test_that("the index's statistic at fixed weights agrees with the oracle", {
  for (share in c(TRUE, FALSE)) {
    toy <- index_toy(1, share = share)
    fit <- spill_gmm(y ~ x, toy$study, toy$map)
    psi <- oracle_bands(toy$distance, 0:6 * 0.75, toy$w, 1, toy$self, share)
    test <- function(weights) {
      oracle_test(
        oracle_scores(toy$data$y, list(toy$w, toy$index(weights)), psi, toy$data$x), 1:240
      )
    }
    expect_same(spill_test(fit, at = cos(1:3))$statistic, test(cos(1:3))$statistic)
    expect_same(tests_of(fit), test(coef(fit)))
    expect_equal(sum(coef(fit)), 1)
    expect_equal(spill_test(fit)$parameter, c(df = 4 - !share))
    expect_same(rowSums(vcov(fit)), numeric(3))
    expect_true(all(abs(coef(fit) - c(0.7, 0.5, -0.2)) < 4 * sqrt(diag(vcov(fit)))))
  }
  expect_refusal(confidence_set(fit), "Wald")
  expect_refusal(spill_effect(fit, uncertainty = "profile"), "no grid")
  expect_refusal(toy_fit(exposure = exposure_index(0:3, support = 2.5)), "outer edge")
})

test_that("optim() from 20 starts finds nothing lower", {
  skip_on_cran()
  for (seed in 1:3) {
    toy <- index_toy(
      seed, list(c(0.7, 0.5, -0.2), c(0.1, 0.3, 0.6), c(2, -1.5, 0.5))[[seed]], seed != 2
    )
    fit <- spill_gmm(y ~ x, toy$study, toy$map)
    engine <- fit_engine(fit, "parameter")
    statistic <- function(weights) evaluate(engine, t(weights), ranked = FALSE)$statistic[1]
    lowest <- min(replicate(20, optim(rnorm(3), statistic, control = list(maxit = 100))$value))
    expect_lt(as.data.frame(fit)$statistic, lowest + 0.05)
  }
})

test_that("the search copes with empty, collinear and cancelling bands", {
  toy <- index_toy(1)
  fit <- function(map, study = toy$study, ...) spill_gmm(y ~ x, study, map, ...)
  expect_caution(empty <- fit(exposure_index(c(0, 1e-6, 1.5, 3))), "Nobody's exposure")
  expect_equal(unname(coef(empty)[1]), 0)
  expect_true(all(is.finite(vcov(empty))))
  everyone <- suppressWarnings(fit(exposure_index(c(0, 1.5, 3, 40), scale = "sum")))
  expect_true(is.finite(as.data.frame(everyone)$statistic))
  expect_caution(fit(toy$map, index_toy(1, c(1, -1, 0))$study), "nearly cancel")
  default <- coef(fit(toy$map))
  expect_lt(max(abs(coef(fit(toy$map, projection = projection_ridge())) - default)), 0.1)
  expect_lt(
    max(abs(coef(fit(toy$map, method = "twostep", covariance = cov_conley(4))) - default)), 0.3
  )
})

test_that("close points that share ridge's penalties get the moments that they have alone", {
  toy <- index_toy(1)
  setup <- read_gmm(toy$study, toy$map, projection = projection_ridge())
  frame <- outcome_frame(setup$hypothesis, y ~ x)
  engine <- new_engine(setup$hypothesis, setup$tests$parameter, list(frame))
  moments_at <- function(weights) {
    evaluate(engine, as_theta(t(weights), setup$hypothesis$parameter), ranked = FALSE)$moments
  }
  for (step in c(1e-6, 1e-4, 1e-2)) {
    weights <- c(0.6, 0.3, 0.1) + cbind(0, diag(step, 3))
    slopes <- function(moments) (moments[, -1] - moments[, 1]) / step
    expect_same(slopes(moments_at(weights)), slopes(apply(weights, 2, moments_at)), 1e-6)
  }
})

test_that("an index in `given` keeps its own bands", {
  fit <- function(exposure) {
    tests_of(toy_fit(exposure = exposure, given = list(far = exposure_index(c(3, 6)))))
  }
  expect_equal(fit(exposure_index(c(0, 3))), fit(exposure_ring(3)))
})
