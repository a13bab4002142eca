spill_policy <- without_advice("spill_policy")

roll_out <- function(...) unname(coef(spill_policy(spill_effect(...), 1)))

test_that("terms that cannot be estimated, and weak instruments, are explained", {
  fit <- toy_fit()
  expect_caution(
    untreated <- spill_effect(fit, subset = ~ treated == 0), "`.treatment` cannot be estimated"
  )
  expect_true(is.na(coef(untreated)[1]) && is.finite(coef(spill_policy(untreated))))
  expect_refusal(spill_policy(untreated, 1), "moves `.treatment`")
  expect_refusal(spill_effect(fit, ~ .exposure | id), "cannot be estimated")
  expect_refusal(spill_effect(fit, ~x), "`.exposure`")
  expect_caution(weak <- spill_effect(fit, received = ~ x > 0), "weak instrument")
  expect_match(printed(weak), "instrument is weak")
  noise <- toy_fit(toy_study(toy_data(slope = 0)), exposure = exposure_ring(c(0.01, 2, 3), ~size))
  noise$theta[] <- 2
  expect_note(effect <- spill_effect(noise), "Its interval leaves out")
  expect_true(all(is.finite(c(confint(effect), confint(spill_policy(effect))))))
})

test_that("`given` exposures are design terms, even where a column has the same name", {
  data <- transform(toy_data(), market = id %% 9)
  toy <- toy_parts(data)
  given <- list(market = exposure_group(~market, ~size))
  market <- toy$under(outer(data$market, data$market, `==`))
  expected <- oracle_effect(toy, list(toy$w, market, toy$under(toy$distance <= 3)))
  effect <- plain_effect(fixed_fit(toy, given = given))
  expect_named(coef(effect), c(".treatment", "market", ".exposure"))
  expect_same(vcov(effect), expected$vcov)
  absorbing <- function(formula) coef(spill_effect(fixed_fit(toy, formula, given = given)))
  expect_equal(absorbing(y ~ x | market), absorbing(y ~ x | id %% 9))
  expect_refusal(absorbing(y ~ market), "Rename one")
})

test_that("the treatment's own column counts as own treatment", {
  expected <- roll_out(ring_fit())
  expect_note(found <- roll_out(ring_fit(formula = y ~ treated + x)), "as `.treatment`")
  expect_equal(found, expected)
  expect_equal(quiet(roll_out(ring_fit(), ~ treated + .exposure + x)), expected)
  expect_caution(roll_out(ring_fit(), ~ I(treated * x) + .treatment + .exposure), "holds fixed")
  expect_caution(roll_out(ring_fit(), model = function(d) lm(y ~ treated + .exposure, d)), "holds")
})

test_that("design terms must depend on their own row alone", {
  outside <- rnorm(90)
  expect_refusal(spill_effect(ring_fit(), ~ I(.exposure - mean(.exposure))), "own row")
  expect_refusal(spill_effect(ring_fit(), ~ I(.exposure * outside)), "own row")
  expect_equal(roll_out(ring_fit(), ~ .treatment + scale(.exposure) + x), roll_out(ring_fit()))
  binned <- suppressWarnings(spill_effect(ring_fit(), ~ cut(.exposure, -1:14 / 14)))
  expect_gt(length(coef(binned)), 10)
})

test_that("`amount` multiplies a binary `received`", {
  expected <- roll_out(ring_fit(), received = ~ treated & id > 9)
  scaled <- ring_fit(toy_study(amount = 1000))
  expect_note(found <- roll_out(scaled, received = ~ treated & id > 9), "multiplies")
  expect_equal(found, expected)
})
