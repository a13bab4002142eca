spill_effect <- without_advice("spill_effect")

test_that("update() changes controls and fixed effects separately", {
  study <- toy_study()
  fit <- function(formula) tests_of(spill_gmm(formula, study, exposure_ring(1:5)))
  start <- spill_gmm(y ~ x + size | zone + id %% 3, study, exposure_ring(1:5))
  expect_equal(tests_of(update(start, . ~ . - size)), fit(y ~ x | zone + id %% 3))
  expect_equal(tests_of(update(start, y2 ~ . | ward %% 4)), fit(y2 ~ x + size | ward %% 4))
  expect_equal(tests_of(update(start, ~ . + east | . - zone)), fit(y ~ x + size + east | id %% 3))
  expect_named(update(start, cbind(y, y2) ~ .), c("y", "y2"))
  expect_refusal(update(start, cluster = ~ward), "`cluster`")
  expect_refusal(spill_gmm(y ~ x + (1 | zone), study, exposure_ring(1:5)), "one `|`", fixed = TRUE)
  effect <- update(spill_effect(start), . ~ . + .treatment:.exposure)
  expect_length(coef(effect), 3)
})

test_that("update() works when the call's objects are gone", {
  make <- function() {
    gone <- toy_study()
    data <- toy_households(toy_data())
    grid <- 1:4
    fit <- spill_gmm(spend ~ age, gone, exposure_ring(grid), data, subset = ~ id > 3)
    list(fit, spill_effect(fit), spill_gmm(spend ~ 1, gone, exposure_ring(grid), data))
  }
  made <- make()
  expect_equal(tests_of(update(made[[1]], . ~ 1, subset = NULL)), tests_of(made[[3]]))
  expect_equal(
    confint(suppressWarnings(update(made[[2]], uncertainty = "union"))),
    confint(made[[2]], uncertainty = "union")
  )
})
