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
  expect_match(printed(power), "Simulations: 100")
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

test_that("a fit gives the power of its own study, on its outcome net of the effects", {
  data <- toy_data(150)
  study <- toy_study(data)
  for (test in c("reach", "gmm")) {
    settings <- c(
      list(weights = ~weight, subset = ~ id > 10),
      if (test == "reach") list(refine = FALSE) else list(moments = moments_bands(0:3 * 2))
    )
    map <- exposure_ring(1:5, ~size)
    fit <- quiet(do.call(paste0("spill_", test), c(list(y ~ x | zone, study, map), settings)))
    effect <- suppressWarnings(spill_effect(fit, covariance = cov_placebo(), uncertainty = "fixed"))
    g <- toy_parts(data, study)$under(toy_distance(data) <= coef(fit))[, 1]
    net <- data$y - drop(cbind(data$treated, g) %*% coef(effect))
    power <- spill_power(fit, times = 3, seed = 1)
    sizes <- tidy(power)$effect
    expect_equal(power$sd, sd(net[-(1:10)]))
    expect_equal(sizes * power$sd, 1:4 / 2 * 2.8 * tidy(effect)$std.error[2], tolerance = 0.15)
    by_hand <- quiet(do.call(spill_power, c(
      list(study, map, coef(fit), sizes, net ~ x | zone, 3, seed = 1, test = test, pool = TRUE),
      settings
    )))
    expect_equal(power$runs, by_hand$runs)
  }
  expect_match(printed(spill_power(fit, at = 2, effect = 1, times = 1)), "radius = 2.*net of")
})

test_that("every kind of fit has a power, saved ones too", {
  saved <- lapply(1:2, function(k) {
    readRDS(test_path("fixtures", paste0("simulated-kinds-", k, ".rds")))$saved
  })
  markets <- data.frame(east = runif(50, 0, 20), north = runif(50, 0, 20), price = rnorm(50))
  fits <- c(
    saved[[1]]$fits, saved[[1]]$results$support$fits[2], saved[[2]]$fits[c("reach", "index")],
    saved[[2]]$results[c("panel", "joint")],
    list(
      toy_reach(arms_study(), exposure = exposure_ring(3:4))$food, toy_reach(exposure = NULL),
      toy_reach(formula = spend ~ age, data = toy_households(toy_data())),
      toy_reach(formula = price ~ 1, data = markets, location = space_xy(~east, ~north))
    )
  )
  for (fit in fits) {
    table <- tidy(spill_power(fit, times = 1, seed = 1))
    expect_true(all(diff(c(0, table$effect)) > 0 & table$power %in% 0:1 & table$failed == 0))
  }
})

test_that("what a fit settles cannot be given again", {
  fit <- toy_reach()
  expect_refusal(spill_power(fit, exposure_ring(3)), "cannot use `exposure`.*update")
  expect_refusal(spill_power(fit, outcome = ~x, subset = ~ id > 3), "`outcome` or `subset`")
  expect_refusal(spill_power(fit, test = "gmm"), "cannot use `test`")
  expect_refusal(spill_power(toy_reach(formula = cbind(y, y2) ~ x)), "Pick one")
  expect_refusal(spill_power(toy_study(), exposure_ring(1:3), effect = 1), "`at`.*`radius`")
  expect_refusal(spill_power(toy_study(), exposure_ring(1:3), at = 2), "`effect`")
})

test_that("workers find what a sampler takes from attached packages and the workspace", {
  skip_on_cran()
  skip_if_not_installed("future.apply")
  output <- run_rscript(c(
    "library(tools); set.seed(1); far <- 2",
    "d <- data.frame(x = runif(60, 0, 9), y = runif(60, 0, 9), w = 0:1)",
    "design <- design_custom(function(data) sample(data$w) * nchar(toTitleCase('a')))",
    "study <- spill_study(d, ~w, design, space_xy(~x, ~y), draws = 39)",
    "map <- exposure_custom(function(w, theta) w[c(2:60, 1), ] * far + theta * w[60:1, ], 0:1)",
    "power <- function() spill_power(study, map, 0, 1, times = 2, seed = 1)$runs",
    "serial <- suppressMessages(power()); future::plan('multisession', workers = 2)",
    "cat(isTRUE(all.equal(suppressMessages(power()), serial)))"
  ))
  expect_equal(utils::tail(output, 1), "TRUE")
})
