fixed_ring <- exposure_ring(3, ~size)

test_that("update() takes what is not changed from the object", {
  study <- toy_study()
  map <- fixed_ring
  least <- 10
  fit <- spill_gmm(y ~ x, study, map, subset = ~ id > least)
  effect <- spill_effect(fit)
  support <- spill_support(y ~ x, study, exposure_index(c(0, 2, 4)), subset = ~ id > least)
  expected <- spill_gmm(y ~ x + east, study, map, subset = ~ id > 10)
  study <- toy_study(toy_data(60, 2))
  map <- exposure_ring(5)
  least <- 50
  expect_equal(tests_of(update(fit, . ~ . + east)), tests_of(expected))
  expect_equal(nobs(update(support$fits[[2]])), 80)
  expect_named(coef(update(support$fits[[1]])), "0-2")
  expect_equal(nobs(update(fit, study = study, subset = NULL)), 60)
  conley <- vcov(spill_effect(fit, covariance = cov_conley(6)))
  fit <- expected
  expect_equal(vcov(lapply(list(effect), update, covariance = cov_conley(6))[[1]]), conley)
  expect_equal(
    update(effect, recenter = FALSE)$call, quote(spill_effect(fit = fit, recenter = FALSE))
  )
  both <- update(spill_gmm(cbind(y, y2) ~ x, toy_study(), fixed_ring), . ~ . | zone)
  expect_equal(tests_of(both$y2), tests_of(spill_gmm(y2 ~ x | zone, toy_study(), fixed_ring)))
})

test_that("update() keeps units that their geometry placed", {
  skip_if_not_installed("sf")
  data <- transform(toy_data(), lon = east / 100, lat = north / 100)
  study <- toy_study(data, space = space_lonlat(~lon, ~lat))
  markets <- sf::st_as_sf(data[1:50, c("lon", "lat", "y")], coords = 1:2, crs = 4326)
  fit <- spill_gmm(y ~ 1, study, exposure_ring(3), markets)
  rm(markets)
  expect_equal(tests_of(update(fit)), tests_of(fit))
})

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

test_that("update() refuses any other result", {
  fit <- toy_reach(exposure = fixed_ring)
  results <- list(
    spill_check(fit), spill_policy(spill_effect(fit), "marginal"), spill_power(fit, times = 2),
    spill_plan(x ~ 1, toy_study(), fixed_ring, list(a = design_complete()), seed = 1),
    spill_test(fit, "none"), toy_study()
  )
  for (result in results) expect_refusal(update(result, seed = 2), "call its function again")
})
