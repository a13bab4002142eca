ring_effect <- function(study, ..., exposure = exposure_ring(3)) {
  spill_effect(toy_reach(study, exposure = exposure), ...)
}

expect_like_rule <- function(effect, rule, slopes = "unit") {
  wanted <- suppressWarnings(spill_policy(effect, rule, slopes = slopes))
  testthat::expect_equal(tidy(quiet(spill_policy(effect, "marginal"))), tidy(wanted))
}

test_that("under a linear response it is the effect of treating all whom the lottery moves", {
  data <- transform(toy_data(150), dose = 1 + id %% 3, chance = 0.02 + 0.9 * (ward %% 10) / 10)
  expect_like_rule(ring_effect(toy_study(data), exposure = exposure_ring(2:5)), 1)
  expect_like_rule(ring_effect(toy_study(data, amount = ~dose)), 1)
  coins <- transform(data, treated = rbinom(150, 1, chance))
  expect_like_rule(ring_effect(toy_study(coins, 199, design_bernoulli(~chance))), 1)
  groups <- transform(data, share = c(0, 1, 2)[ward %% 3 + 1] / 3)
  groups$treated <- +(ave(groups$x, groups$ward, FUN = rank) <= 3 * groups$share)
  expect_like_rule(ring_effect(toy_study(groups, design = design_saturation(~ward, ~share))), 1)
  some <- transform(data, treated = treated * (ward > 10))
  study <- toy_study(some, design = design_complete(~ward, eligible = ~ ward > 10))
  expect_like_rule(ring_effect(study), ~ ward > 10)
  expect_like_rule(ring_effect(panel_study(merge(toy_data(), data.frame(wave = 1:2)))), 1)
  expect_like_rule(ring_effect(toy_study(toy_data(36), "all", design_complete(~ward))), 1)
  expect_like_rule(ring_effect(arms_study(toy_arms(150)), exposure = arm_ring("cash")), "cash")
})

test_that("under coin flips it is the derivative of the regression's mean in their probability", {
  data <- toy_data(150)
  data$treated <- rbinom(150, 1, 0.4)
  effect <- ring_effect(
    toy_study(data, 999, design_bernoulli(0.4)), ~ .treatment * .exposure + I(.exposure^2)
  )
  ring <- toy_rings(data, 3)[[1]]
  reached <- mean(rowSums(ring))
  # E[g^2] is p^2 for a unit with neighbours, plus p (1 - p) times its squared weights.
  slopes <- c(1, reached, 0.8 * reached + 0.2 * mean(rowSums(ring^2)), 0.8 * reached)
  found <- suppressWarnings(spill_policy(effect, "marginal", slopes = "pooled"))
  expect_same(found$quantity$gradient[, , 1], slopes, 0.01)
  expect_same(coef(found), sum(slopes * coef(effect)), 0.01)
})

test_that("it takes unit slopes, or says that it cannot, and never extrapolates", {
  data <- transform(toy_data(150), got = treated * (id %% 4 > 0))
  study <- toy_study(data)
  wide <- ring_effect(study, exposure = exposure_ring(9))
  expect_advice(spill_policy(wide, 1), "extrapolation", "`policy = \"marginal\"`")
  expect_silent(marginal <- spill_policy(wide, "marginal"))
  expect_match(printed(marginal), "per unit of treated share.*each by its own slopes")
  instrumented <- ring_effect(study, received = ~got)
  expect_note(spill_policy(instrumented, "marginal"), "takes the pooled ones")
  expect_like_rule(instrumented, 1, "pooled")
  modelled <- ring_effect(study, model = function(data) lm(y ~ .treatment + .exposure, data))
  expect_like_rule(modelled, 1, "pooled")
})

test_that("a column of that name wins, and designs with no probability to move are refused", {
  data <- transform(toy_data(), marginal = zone == 1)
  effect <- ring_effect(toy_study(data))
  expect_equal(
    suppressWarnings(coef(spill_policy(effect, "marginal"))),
    suppressWarnings(coef(spill_policy(effect, ~ zone == 1)))
  )
  data <- toy_data()
  refused <- function(study, why) expect_refusal(spill_policy(ring_effect(study), "marginal"), why)
  refused(panel_study(), "changes over time")
  refused(toy_study(data, design = design_draws(assignments(toy_study()))), "supplied draws")
  refused(toy_study(data, design = design_custom(function(x) sample(x$treated))), "sampler")
  refused(toy_study(data, treatment = ~x, design = design_shocks()), "shock")
  refused(arms_study(), "one arm's fit")
  expect_refusal(spill_policy(ring_effect(toy_study()), "marginal", 1), "leave out `baseline`")
})

test_that("it moves sources that the draws never treat, or always do", {
  linear <- function(data) lm(y ~ .treatment + .exposure, data)
  for (count in c(6, 284)) {
    data <- transform(toy_data(300), treated = +(id %in% sample(290, count)))
    data$y <- data$y + data$treated
    study <- toy_study(data, 19, design_complete(eligible = ~ id <= 290))
    rise <- c(290 / 300, mean(toy_rings(data, 3)[[1]] %*% (data$id <= 290)))
    for (effect in list(ring_effect(study), ring_effect(study, model = linear))) {
      marginal <- suppressWarnings(spill_policy(effect, "marginal", slopes = "pooled"))
      expect_same(coef(marginal), sum(rise * coef(effect)))
    }
  }
  data <- toy_arms(150)
  data$arm[] <- sample(rep(c("none", "cash", "food"), c(8, 8, 134)))
  study <- spill_study(data, ~arm, design_complete(), space_xy(~east, ~north),
    control = "none", draws = 19, seed = 1
  )
  effect <- suppressWarnings(ring_effect(study, exposure = arm_ring("cash")))
  pooled <- function(...) coef(suppressWarnings(spill_policy(effect, ..., slopes = "pooled")))
  expect_same(pooled("marginal", draws = 19), pooled("cash"))
  skip_if_not_installed("randomizr")
  data <- transform(toy_data(150), treated = +(id %% 20 == 0))
  effect <- ring_effect(toy_study(data, 19, randomizr::declare_ra(150, m = 7)))
  expect_same(pooled("marginal"), pooled(1))
})

test_that("from a nonlinear model it is the derivative at a rare treatment's own probability", {
  data <- transform(toy_data(400), treated = +(id %% 100 == 0))
  near <- (toy_distance(data) <= 3) - diag(400)
  data$y <- rpois(400, exp(2 + 0.4 * near %*% data$treated))
  effect <- ring_effect(toy_study(data, 999, design_bernoulli(0.01)),
    exposure = exposure_ring(3, scale = "sum"),
    model = function(data) glm(y ~ .exposure, poisson, data)
  )
  b <- exp(coef(glm(data$y ~ near %*% data$treated, poisson)))
  k <- rowSums(near)
  # The mean outcome is b[1] (1 + p (b[2] - 1))^k for a unit with k neighbours.
  slope <- mean(b[1] * k * (b[2] - 1) * (1 + 0.01 * (b[2] - 1))^(k - 1))
  expect_same(coef(suppressWarnings(quiet(spill_policy(effect, "marginal")))), slope, 0.03)
})

test_that("it combines with other results by the joint covariance of their scores", {
  data <- transform(toy_data(150), treated = sample(rep(0:1, 75)))
  study <- toy_study(data, 99, design_complete())
  effect <- ring_effect(study, covariance = cov_cluster(~id), recenter = TRUE)
  marginal <- spill_policy(effect, "marginal")
  everyone <- suppressWarnings(spill_policy(effect, 1))
  gap <- spill_combine(~ a - b, a = marginal, b = everyone)
  expect_same(coef(gap), coef(marginal) - coef(everyone))

  w <- cbind(data$treated, assignments(study))
  ring <- toy_rings(data, 3)[[1]]
  terms <- list(w, ring %*% w)
  ols <- lm(data$y ~ sapply(terms, function(v) v[, 1]) + data$x + sapply(terms, rowMeans))
  influence <- model.matrix(ols) %*% summary(ols)$cov.unscaled[, 2:3] %*% c(1, 1)
  own <- vapply(1:150, FUN.VALUE = 0, function(i) {
    centred <- sapply(terms, function(v) v[i, ] - mean(v[i, ]))
    sum(solve(crossprod(centred) / 100, centred[1, ])) / 150
  })
  expect_same(vcov(gap), sum((residuals(ols) * (own - influence))^2) * 150 / 149)

  along <- ring_effect(study, exposure = exposure_ring(2:4))
  part <- function(subset) spill_policy(along, "marginal", subset = subset)
  whole <- spill_combine(~ (a + b) / 2, a = part(~ id <= 75), b = part(~ id > 75))
  expect_same(coef(whole), coef(part(NULL)))
  expect_same(confint(whole), confint(part(NULL)), 0.1)
})
