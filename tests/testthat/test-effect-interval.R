test_that("profile and union intervals are the hulls that the method describes", {
  toy <- toy_parts(toy_data(slope = 0.8))
  fit <- toy_fit(toy$study)
  along <- along_rings(toy)
  slope <- sapply(along, function(x) x$coef[2])
  error <- sapply(along, function(x) sqrt(x$vcov[2, 2]))
  profile <- plain_effect(fit, small_sample = FALSE)
  union <- plain_effect(fit, uncertainty = "union", small_sample = FALSE)
  for (level in c(0.8, 0.95)) {
    expect_same(confint(profile, 2, level), hull(slope, error, qchisq(level, 1) - excess_of(fit)))
    accepted <- as.data.frame(fit)$p.value > 1 - level + 1e-9
    expect_same(confint(union, 2, level), hull(slope, error, qchisq(level, 1) * accepted))
  }
  expect_gt(sum(excess_of(fit) < 3.84), 1)
  expect_equal(confint(profile, uncertainty = "union"), confint(union))
  fixed <- plain_effect(fit, uncertainty = "fixed")
  expect_same(summary(profile)$table[c("fixed.low", "fixed.high")], as.data.frame(confint(fixed)))
  expect_same(cov2cor(vcov(profile)), cov2cor(vcov(fixed)))
  row <- tidy(profile)[2, ]
  expect_equal(
    row$std.error, max(abs(c(row$conf.low, row$conf.high) - row$estimate)) / qnorm(0.975)
  )
  for (effect in list(profile, plain_effect(fit, small_sample = TRUE))) {
    p_value <- tidy(effect)$p.value[2]
    expect_gt(confint(effect, 2, 1 - 1.01 * p_value)[1], 0)
    expect_lte(confint(effect, 2, 1 - 0.99 * p_value)[1], 0)
  }
  expect_gt(diff(confint(effect)[2, ]), diff(confint(profile)[2, ]))

  fit$answers$parameter$path$p.value[] <- fit$answers$parameter$result$p.value <- 1 / 60
  expect_caution(empty <- plain_effect(fit, uncertainty = "union"), "set is empty")
  expect_true(all(is.na(confint(empty))))
})

test_that("few effective clusters bring t quantiles, by default only along a grid", {
  toy <- toy_parts()
  expected <- oracle_effect(toy, list(toy$w, toy$under(toy$distance <= 3)))
  shares <- rowsum(expected$left %*% expected$bread, toy$data$ward)
  df <- colSums(shares^2)^2 / colSums(shares^4)
  margin <- function(effect) confint(effect)[, 2] - coef(effect)
  error <- sqrt(diag(expected$vcov))
  expect_same(margin(plain_effect(fixed_fit(toy), small_sample = TRUE)), qt(0.975, df) * error)
  expect_same(margin(plain_effect(fixed_fit(toy))), qnorm(0.975) * error)
  fit <- toy_fit(toy$study)
  expect_lt(min(df), 20)
  expect_equal(confint(plain_effect(fit)), confint(plain_effect(fit, small_sample = TRUE)))
  expect_same(
    confint(plain_effect(fit), uncertainty = "fixed"), confint(plain_effect(fixed_fit(toy)))
  )
  many <- toy_fit(toy_study(toy_data(400)))
  expect_equal(confint(plain_effect(many)), confint(plain_effect(many, small_sample = FALSE)))
})

test_that("the delta method equals the stacked sandwich, by numerical derivatives", {
  toy <- toy_parts()
  data <- toy$data
  fit <- toy_fit(toy$study, exposure = exposure_gravity(c(0.2, 0.5, 0.8, 1.5), size = ~size))
  gravity <- function(decay) toy$under(exp(-decay * toy$distance))
  first <- function(decay) oracle_scores(data$y, list(toy$w, gravity(decay)), toy$psi, data$x)
  regressors <- function(decay) {
    cbind(data$treated, gravity(decay)[, 1], 1, data$x, rowMeans(toy$w), rowMeans(gravity(decay)))
  }
  decay <- unname(coef(fit))
  estimate <- c(decay, lm.fit(regressors(decay), data$y)$coefficients)
  parts <- oracle_split(first(decay), data$ward)
  jacobian <- colSums(first(decay + 1e-4)[, 1, ] - first(decay - 1e-4)[, 1, ]) / 2e-4
  loading <- parts$into %*% solve(parts$total[[1]], t(parts$into)) %*% jacobian
  equations <- function(p) {
    cbind(
      first(p[1])[, 1, ] %*% loading,
      regressors(p[1]) * as.vector(data$y - regressors(p[1]) %*% p[-1])
    )
  }
  derivative <- sapply(1:7, function(k) {
    colSums(
      equations(estimate + 1e-4 * (1:7 == k)) - equations(estimate - 1e-4 * (1:7 == k))
    ) / 2e-4
  })
  bread <- solve(derivative)
  stacked <- bread %*% crossprod(
    equations(estimate), pmax(1 - toy$distance / 6, 0) %*% equations(estimate)
  ) %*% t(bread)
  effect <- plain_effect(fit, uncertainty = "delta", covariance = cov_conley(6), step = 1e-4)
  expect_same(vcov(effect), stacked[2:3, 2:3], 1e-5)

  second <- oracle_effect(toy, list(toy$w, gravity(decay)))
  scores <- array(c(apply(first(decay), 2, `%*%`, loading), second$scores), c(90, 60, 3))
  into <- cbind(-bread[2:3, 1], second$bread)
  placebo <- plain_effect(fit, uncertainty = "delta", step = 1e-4)
  expect_same(vcov(placebo), into %*% oracle_meat(scores, data$ward) %*% t(into), 1e-5)
})
