# Places 10 apart, of which the first `pairs` have a partner 1 away. Partners' treatments differ.
paired_data <- function(pairs, n = 40) {
  set.seed(1)
  data <- data.frame(id = 1:n, east = 10 * (1:n), north = 0, treated = rep(0:1, n / 2))
  partners <- 2 * seq_len(pairs)
  data$east[partners] <- data$east[partners] - 9
  single <- data$id > 2 * pairs
  data$treated[single] <- sample(data$treated[single])
  transform(data, x = rnorm(n), y = rnorm(n))
}

paired_fit <- function(data, radius = 1, ...) {
  study <- toy_study(data, 199, design_complete())
  toy_reach(study, exposure = exposure_ring(radius), rivals = list(), ...)
}

test_that("a slope on a few units has the error that their leverage asks for", {
  skip_if_not_installed("sandwich")
  ratio <- function(pairs) {
    data <- paired_data(pairs)
    fit <- paired_fit(data)
    data[c("g", "mean_g")] <- exposures(fit)
    data$mean_w <- rowMeans(cbind(data$treated, assignments(fit_study(fit))))
    model <- lm(y ~ g + treated + x + mean_g + mean_w, data)
    effect <- spill_effect(fit, recenter = TRUE, covariance = cov_cluster(~id))
    weight <- resid(lm(g ~ treated + x + mean_g + mean_w, data))^2
    plain <- sandwich::vcovHC(model, "HC0")["g", "g"]
    c(
      found = sqrt(vcov(effect)[".exposure", ".exposure"] / plain),
      own = sqrt(vcov(effect)[1, 1] / sandwich::vcovHC(model, "HC0")["treated", "treated"]),
      retained = 1 - weighted.mean(hatvalues(model), weight)
    )
  }
  few <- ratio(4)
  expect_same(few[["found"]], few[["own"]] / few[["retained"]])
  many <- ratio(15)
  expect_same(many[["found"]], many[["own"]])
  expect_match(printed(spill_effect(paired_fit(paired_data(4)))), "widened for (their )?leverage")
})

test_that("a slope on two units has no interval, nor has anything that rests on it", {
  data <- paired_data(1)
  study <- toy_study(data, 199, design_complete())
  for (fit in list(paired_fit(data), toy_fit(study, y ~ x, exposure_ring(1), moments_bands(0:1)))) {
    expect_advice(effect <- spill_effect(fit), "few", "`.exposure` rests on about [23] units")
    expect_identical(is.na(tidy(effect)$p.value), c(FALSE, TRUE))
    expect_false(anyNA(coef(effect)))
    for (slopes in c("pooled", "unit")) {
      policy <- suppressWarnings(spill_policy(effect, 1, slopes = slopes))
      expect_true(all(is.na(confint(policy))))
    }
    expect_match(printed(policy), "about [23] units")
    doubled <- spill_combine(~ 2 * b, b = effect)
    expect_identical(is.na(tidy(doubled)$conf.low), c(FALSE, TRUE))
  }
  expect_note(bands <- spill_distance(y ~ x, study, c(0, 1, 15)), "0-1 rests on about [23] units")
  expect_identical(is.na(tidy(bands)$joint.low), c(TRUE, FALSE))
})

test_that("households count by their village", {
  data <- paired_data(1)
  fit <- toy_reach(toy_study(data, 199, design_complete()), spend ~ age, exposure_ring(1),
    data = toy_households(data, 30)
  )
  expect_advice(spill_effect(fit), "few", "about [23] sources")
})

test_that("a profile leaves out a value at which two units carry the slope", {
  fit <- paired_fit(paired_data(1), c(1, 15, 25))
  fit$theta[] <- 15
  expect_note(effect <- spill_effect(fit), "1 plausible value")
  expect_identical(is.na(effect$table$value[".exposure", ]), c(FALSE, TRUE, FALSE, FALSE))
})

# The tests from here on leave out the advice on safer options.
spill_policy <- without_advice("spill_policy")

test_that("the placebo covariance agrees with the oracle, for simple and general terms", {
  toy <- toy_parts()
  g <- toy$under(toy$distance <= 3)
  fit <- fixed_fit(toy, weights = ~weight)
  cases <- list(
    list(NULL, list(toy$w, g)),
    list(~ I(.exposure^2) + .treatment:east + x, list(g^2, toy$w * toy$data$east)),
    list(~ x + factor(zone):.exposure, list(g * (toy$data$zone == 1), g * (toy$data$zone == 2))),
    list(~ x + poly(.exposure, 2, raw = TRUE), list(g, g^2))
  )
  for (case in cases) {
    expected <- oracle_effect(toy, case[[2]], weights = toy$data$weight)
    effect <- plain_effect(fit, case[[1]])
    expect_same(coef(effect), expected$coef)
    expect_same(vcov(effect), expected$vcov)
  }
  expected <- oracle_effect(toy, list(log1p(g * toy$data$east), (g > 0.4) + 0),
    weights = toy$data$weight
  )
  effect <- plain_effect(fit, ~ log1p(.exposure * east) + I(.exposure > 0.4) + x)
  expect_same(vcov(effect), expected$vcov)
  change <- cbind(log1p(g[, 1] * toy$data$east), g[, 1] > 0.4) %*% expected$coef
  expect_same(coef(spill_policy(effect)), weighted.mean(change, toy$data$weight))
  expect_refusal(plain_effect(fit, ~ log(.exposure)), "infinite")
})
