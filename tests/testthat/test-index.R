index_toy <- function(seed, weights = c(0.7, 0.5, -0.2), share = TRUE) {
  data <- toy_data(240, seed)
  toy <- toy_parts(data, toy_study(data, 79, design_complete()))
  toy$annuli <- oracle_bands(toy$distance, 0:3 * 1.5, toy$w, 1, toy$self, share)
  toy$index <- function(weights) Reduce(`+`, Map(`*`, toy$annuli, weights))
  signal <- toy$index(weights)[, 1]
  toy$data$y <- toy$data$x + signal / sd(signal) + rnorm(240, 0, 0.5)
  toy$study <- toy_study(toy$data, 79, design_complete())
  toy$map <- exposure_index(0:3 * 1.5, scale = if (share) "share" else "sum")
  toy
}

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

test_that("the support test and BIC follow their definitions", {
  toy <- index_toy(2, c(0.6, 0.4, 0))
  support <- spill_support(y ~ x, toy$study, toy$map)
  minima <- sapply(1:3 * 1.5, function(edge) {
    as.data.frame(spill_gmm(y ~ x, toy$study, exposure_index(0:3 * 1.5, edge)))$statistic
  })
  table <- as.data.frame(support)
  expect_named(table, c("support", "statistic", "df", "p.value"))
  expect_same(table$statistic, pmax(minima - minima[3], 0), 1e-3)
  expect_equal(table$p.value, c(pchisq(table$statistic[1:2], 2:1, lower.tail = FALSE), 1))
  expect_equal(support$selected, table$support[which(table$p.value > 0.05)[1]])
  expect_length(coef(support), support$selected / 1.5)
  bands <- sapply(toy$annuli, function(x) x[, 1])
  bic <- sapply(1:3, function(m) BIC(lm(y ~ x + treated + bands[, 1:m], toy$data)))
  expect_same(diff(summary(support)$bic), diff(bic))
  expect_equal(glance(support)$bic, 1.5 * which.min(bic))
  expect_same(coef(update(support$fits[[2]])), coef(support$fits[[2]]), 1e-2)
  expect_match(printed(support), "BIC would choose")
  expect_match(printed(support$fit), "You set the support")
  expect_refusal(spill_support(y ~ x, toy$study, exposure_ring(1:2)), "exposure_index")
})

test_that("effects, policies and combinations follow the support path", {
  support <- example_support()
  path <- spill_effect(support, received = ~received)
  expect_equal(tidy(path)$support, rep(c(2, 4, 6), each = 2))
  alone <- spill_effect(support$fit, received = ~received)
  expect_equal(
    list(coef(path), vcov(path), confint(path), nobs(path)),
    list(coef(alone), vcov(alone), confint(alone), 8000)
  )
  expect_equal(sapply(path$items, `[[`, "uncertainty"), c("fixed", "delta", "delta"))
  expect_false(isTRUE(all.equal(vcov(alone), vcov(update(alone, uncertainty = "fixed")))))
  policy <- suppressWarnings(spill_policy(path))
  expect_equal(coef(policy), coef(suppressWarnings(spill_policy(alone))))
  doubled <- spill_combine(~ 2 * a, a = policy)
  expect_same(as.data.frame(doubled)$conf.low, 2 * as.data.frame(policy)$conf.low, 1e-6)
  expect_equal(glance(path)$support, support$selected)
  expect_match(printed(path), "at each support")
  expect_refusal(spill_combine(~ a / b, a = policy, b = alone), "same supports")
})

test_that("a split selects on one half and estimates on the other", {
  study <- example_study()
  support <- example_support(study = study)
  split <- spill_split(support, ~sublocation,
    times = 3, seed = 1, covariance = cov_cluster(~sublocation)
  )
  households <- spill_example("households")
  half <- split$halves[[1]]
  selecting <- split$group %in% half$groups
  expect_length(half$groups, 34)
  expect_equal(example_support(study = study, subset = selecting)$selected, half$support)

  skip_if_not_installed("sandwich")
  villages <- spill_example("transfers")[households$village, ]
  index <- exposure_index(c(0, 2, 4, 6), half$support, ~population)
  households <- cbind(households, exposures(study, index, households, at = as.vector(half$theta)))
  households$own <- villages$treated * villages$amount
  households$mean_own <- summary(study)$probability[households$village] * villages$amount
  model <- lm(spending ~ own + exposure + expected + mean_own + baseline, households[!selecting, ])
  error <- sqrt(diag(sandwich::vcovCL(model, villages$sublocation[!selecting], type = "HC0")))
  expect_same(split$estimates$conf.high[1:2], (coef(model) + qnorm(0.975) * error)[2:3])
  expect_equal(unname(coef(split)[2]), median(split$estimates$estimate[c(2, 4, 6)]))
  expect_equal(confint(split)[2, 1], median(split$estimates$conf.low[c(2, 4, 6)]))
  expect_equal(summary(suppressWarnings(spill_policy(split)))$term, "policy")
  expect_match(printed(split), "Medians over 3 splits")
  expect_refusal(spill_split(support, ~eligible), "four groups")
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
