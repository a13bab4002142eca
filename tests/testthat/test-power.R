toy_power <- function(study = toy_study(), effect = c(0, 4), times = 10, ...) {
  spill_power(study, exposure_ring(1:5), at = 3, effect = effect, times = times, seed = 1, ...)
}

test_that("power is near the level without an effect, and near one with a large one", {
  plan <- toy_study(treatment = NULL, design = design_complete(~ward, ~zone, prob = 0.4))
  power <- toy_power(plan, times = 100, moments = moments_bands(0:3 * 2))
  table <- as.data.frame(power)
  expect_lt(table$power[1], 0.15)
  expect_gt(table$power[2], 0.9)
  expect_true(all(table$coverage > 0.85) && table$length[2] < table$length[1])
  expect_equal(table$power.se, sqrt(table$power * (1 - table$power) / 100))
  expect_match(printed(power), "100 lotteries")
  expect_refusal(toy_fit(plan), "no `treatment`")
})

test_that("it reruns any design, and takes an outcome with controls", {
  data <- toy_data()
  designs <- list(
    design_draws(assignments(toy_study(data)), ~ward),
    design_custom(function(data) sample(data$treated))
  )
  for (design in designs) {
    power <- toy_power(toy_study(data, design = design), 1, outcome = y2 ~ x | zone)
    expect_gt(length(unique(power$runs$length)), 1)
  }
  listed <- toy_study(toy_data(24), "all", design_bernoulli(0.4, ~ward))
  expect_equal(summary(toy_power(listed, outcome = ~x))$failed, c(0, 0))
})

test_that("a failed repetition is counted and reported", {
  toy <- toy_parts()
  fragile <- exposure_custom(grid = 1:3, function(w, theta) {
    if (w[1, 1] == 1) stop("an unlucky lottery")
    oracle_exposure(toy$distance <= theta, w, 1, toy$self)
  })
  expect_caution(
    power <- spill_power(toy$study, fragile, 2, 1, times = 10, seed = 1), "unlucky lottery"
  )
  expect_setequal(c(power$failures$repetition, power$runs$repetition), 1:10)
  expect_equal(tidy(power)$failed, nrow(power$failures))
  expect_match(printed(power), "failed")
})

test_that("results depend on the seed alone, serially or on two workers", {
  study <- toy_study()
  before <- .Random.seed
  serial <- toy_power(study)
  expect_identical(.Random.seed, before)
  skip_on_cran()
  skip_if_not_installed("future.apply")
  skip_if_not(
    file.exists(file.path(find.package("spillgmm"), "Meta")), "the package is not installed"
  )
  previous <- future::plan(future::cluster, workers = c("localhost", "localhost"))
  on.exit(future::plan(previous))
  expect_identical(toy_power(study), serial)
})

test_that("the printout gives the effect's scale, and leaves out what a fixed map lacks", {
  power <- spill_power(toy_study(), exposure_ring(3), 3, 1, outcome = ~x, times = 2, seed = 1)
  expect_equal(power$sd, sd(toy_data()$x))
  expect_match(printed(power), paste("a slope of", signif(power$sd, 3)))
  expect_no_match(printed(power), "length|NaN")
})
