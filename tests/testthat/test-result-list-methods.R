spill_policy <- without_advice("spill_policy")

test_that("p-values step down through the statistics on their shared assignments", {
  data <- transform(toy_data(slope = 0.8), a = rnorm(90), y2 = rnorm(90), twin = 2 * y)
  toy <- toy_parts(data)
  outcomes <- c("a", "y", "y2", "twin")
  fits <- toy_reach(toy$study, cbind(a, y, y2, twin) ~ x, exposure_ring(2:4))
  statistics <- sapply(outcomes, function(name) {
    oracle_largest(complete_case(list(
      y = data[[name]], w = toy$w, kernels = toy_rings(data, 2:4), own = 1:90, cluster = data$ward,
      controls = data$x
    )))
  })
  expected <- sapply(outcomes, function(name) {
    max(sapply(which(statistics[1, ] >= statistics[1, name] - 1e-8), function(k) {
      rest <- statistics[, statistics[1, ] <= statistics[1, k] + 1e-8, drop = FALSE]
      mean(apply(rest, 1, max) >= statistics[1, k] - 1e-8)
    }))
  })
  tests <- glance(fits)
  expect_same(tests$spillover.p.adjusted, expected)
  expect_true(any(tests$spillover.p.adjusted > tests$spillover.p.value))
  twins <- glance(spill_compare(fits[c("y", "twin")]))
  expect_same(twins$spillover.p.adjusted, twins$spillover.p.value)
  expect_match(printed(fits), "familywise")
})

test_that("other fits get Holm's, arms are families of their own, and one outcome gets none", {
  bands <- glance(toy_fit(formula = cbind(y, y2, x) ~ 1))
  expect_same(bands$spillover.p.adjusted, p.adjust(bands$spillover.p.value, "holm"))
  arms <- toy_reach(arms_study(), cbind(y, x) ~ 1, exposure_ring(3))
  expect_same(
    glance(arms)$spillover.p.adjusted[c(2, 4)],
    glance(spill_compare(arms[c(2, 4)]))$spillover.p.adjusted
  )
  expect_null(glance(spill_compare(a = toy_fit(), b = toy_reach()))$spillover.p.adjusted)
})

test_that("outcomes are told apart by their values, whatever their labels", {
  data <- transform(toy_data(slope = 0.8), copy = y, high = +(y > 2), odd = id %% 2)
  study <- toy_study(data)
  fit_of <- function(formula, on = study, ...) toy_reach(on, formula, exposure_ring(3), ...)
  adjusted <- function(...) glance(spill_compare(...))$spillover.p.adjusted
  looped <- lapply(c(a = "high", b = "odd"), function(name) fit_of(get(name) ~ x))
  overwritten <- lapply(data[c("high", "odd")], function(values) {
    fit_of(y ~ x, toy_study(replace(data, "y", list(values))))
  })
  expected <- glance(fit_of(cbind(high, odd) ~ x))$spillover.p.adjusted
  expect_length(expected, 2)
  expect_same(adjusted(looped), expected)
  expect_same(adjusted(overwritten), expected)
  expect_same(glance(spill_effect(spill_compare(looped)))$spillover.p.adjusted, expected)
  expect_null(adjusted(
    all = fit_of(y ~ x), renamed = fit_of(copy ~ x), some = fit_of(y ~ x, subset = ~ id > 9),
    sorted = fit_of(y ~ x, toy_study(data[90:1, ]))
  ))
})

test_that("the effects of several outcomes make one table", {
  fits <- toy_reach(formula = cbind(first = y, y2) ~ x)
  effects <- spill_effect(fits, ~ .treatment + .exposure, recenter = TRUE)
  alone <- spill_effect(fits$y2, ~ .treatment + .exposure, recenter = TRUE)
  table <- tidy(effects, conf.level = 0.9)
  expect_same(
    table[c("fit", "outcome")], list(rep(c("first", "y2"), each = 2), rep(c("y", "y2"), each = 2))
  )
  expect_same(table[3:4, -(1:2)], tidy(alone, conf.level = 0.9))
  expect_same(glance(effects)$spillover.p.adjusted, glance(fits)$spillover.p.adjusted)
  expect_same(confint(effects)$y2, confint(alone))
  expect_same(coef(update(effects$y2, recenter = FALSE)), coef(update(alone, recenter = FALSE)))
  policies <- spill_policy(effects, 1)
  expect_same(coef(policies)$y2, coef(spill_policy(alone, 1)))
  expect_match(printed(policies), "treating everyone.*first.*y2")

  joined <- spill_effect(toy_reach(arms_study(), cbind(first = y, y2) ~ x, exposure_ring(3)))
  expect_equal(lengths(coef(joined)), c(first = 4, y2 = 4))
})

test_that("some of a list of fits or results are still such a list", {
  fits <- toy_reach(arms_study(), cbind(y, x) ~ 1, exposure_ring(3:4))
  expect_equal(glance(fits[c(1, 3)])$fit, names(fits)[c(1, 3)])
  expect_equal(unique(tidy(spill_effect(fits)["x"])$outcome), "x")
  expect_identical(Filter(is.null, fits), stats::setNames(list(), character()))
  expect_refusal(exposures(fits), "Pick one by name")
})
