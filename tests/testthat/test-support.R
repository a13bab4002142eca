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
