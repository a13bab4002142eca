# A study or a result owns its data, and looks up no name again.

spill_policy <- without_advice("spill_policy")

fixed_ring <- exposure_ring(3, ~size)

roll_out_of <- function(fit) confint(spill_policy(spill_effect(fit), 1))

test_that("changing a data.table in place changes no study or fit", {
  skip_if_not_installed("data.table")
  expected <- roll_out_of(toy_fit(formula = y ~ x + I(size > 150), weights = ~weight))
  sources <- data.table::as.data.table(toy_data())
  other <- data.table::copy(sources)
  fits <- list(
    toy_fit(toy_study(sources), y ~ x + I(size > 150), weights = ~weight),
    toy_fit(toy_study(sources), y ~ other$x + I(size > 150), weights = other$weight),
    toy_fit(toy_study(), y ~ x + I(size > 150), weights = "weight", data = sources)
  )
  for (table in list(sources, other)) {
    data.table::setorderv(table, "north")
    data.table::set(table, 1:30, c("y", "weight", "x"), list(0, 9, 1))
    data.table::setnames(table, c("x", "y"), c("y", "x"))
  }
  for (fit in fits) {
    expect_equal(roll_out_of(fit), expected)
    expect_equal(roll_out_of(quiet(update(fit))), expected)
  }
})

test_that("sorting a result's table in place leaves the result as it was", {
  skip_if_not_installed("data.table")
  fit <- toy_fit()
  data.table::setorderv(data.table::setDT(as.data.frame(fit)), "statistic")
  expect_equal(as.data.frame(fit), as.data.frame(toy_fit()))
})

test_that("a sampler or a model that sorts its data in place changes nothing of ours", {
  skip_if_not_installed("data.table")
  scramble <- function(data) data.table::setorderv(data.table::setDT(data), "x")
  sampler <- function(data) sample(scramble(data)$treated)
  expect_equal(toy_study(design = design_custom(sampler))$data$id, 1:90)
  model <- function(data) lm(y ~ .treatment + .exposure + x, data)
  expect_equal(
    confint(spill_effect(toy_fit(), model = function(data) model(scramble(data)))),
    confint(spill_effect(toy_fit(), model = model))
  )
})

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

test_that("a child that loads the package after its parent ran threads finishes", {
  skip_on_os("windows")
  skip_on_cran()
  skip_if_not_installed("data.table")
  output <- run_rscript(attach = FALSE, timeout = 120, c(
    "data.table::setDTthreads(2); set.seed(1)",
    "invisible(data.table::setkey(data.table::data.table(a = runif(1e6))))",
    "d <- data.frame(x = runif(2000, 0, 40), y = runif(2000, 0, 40), w = 0:1, out = rnorm(2000))",
    "fit <- function(k) {",
    "  library(spillgmm)",
    "  study <- spill_study(d, ~w, design_complete(), space_xy(~x, ~y), draws = 99)",
    "  nobs(spill_gmm(out ~ 1, study, exposure_ring(1:3)))",
    "}",
    "cat(unlist(parallel::mclapply(1:2, fit, mc.cores = 2)))"
  ))
  expect_equal(output, "2000 2000")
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
