spill_policy <- without_advice("spill_policy")

test_that("with the map fixed, results equal lm and sandwich", {
  skip_if_not_installed("sandwich")
  toy <- toy_parts()
  effect <- plain_effect(fixed_fit(toy, weights = ~weight), ~ .treatment * .exposure + x | zone,
    covariance = cov_cluster(~ward)
  )
  model <- lm(y ~ treated * g + x + factor(zone) + mean_own + mean_g + mean_both, at_ring(toy),
    weights = weight
  )
  terms <- c("treated", "g", "treated:g")
  expect_named(coef(effect), c(".treatment", ".exposure", ".treatment:.exposure"))
  expect_same(coef(effect), coef(model)[terms])
  expect_same(vcov(effect), sandwich::vcovCL(model, ~ward, type = "HC0")[terms, terms])
  expect_equal(nobs(effect), 90)
})

test_that("two-stage least squares equals AER", {
  skip_if_not_installed("AER")
  data <- toy_data()
  data$got <- data$treated * (data$id %% 5 > 0)
  toy <- toy_parts(data)
  data <- at_ring(toy)
  data$g_got <- as.vector(oracle_exposure(toy$distance <= 3, data$got, data$size, toy$self))
  model <- AER::ivreg(y ~ got + g_got + x + mean_own + mean_g | treated + g + x + mean_own + mean_g,
    data = data, weights = weight
  )
  effect <- plain_effect(fixed_fit(toy),
    received = ~got, weights = ~weight, covariance = cov_cluster(~ward)
  )
  expect_same(coef(effect), coef(model)[2:3])
  expect_same(vcov(effect), sandwich::vcovCL(model, data$ward, type = "HC0")[2:3, 2:3])
  expect_match(printed(summary(effect)), "First-stage F")
  own <- spill_effect(fixed_fit(toy), received = ~got, recenter = FALSE, model = function(data) {
    AER::ivreg(
      y ~ .treatment + .exposure + x + .treatment_expected + .exposure_expected |
        .treatment_assigned + .exposure_assigned + x + .treatment_expected + .exposure_expected,
      data = data, weights = weight
    )
  })
  expect_same(coef(own), coef(effect))
  delivered <- sapply(data[c("got", "g_got")], weighted.mean, data$weight)
  expect_same(coef(spill_policy(own)), sum(coef(effect) * delivered))
})

test_that("results equal fixest's, with clusters and with a uniform Conley window", {
  skip_if_not_installed("fixest")
  data <- transform(toy_data(), lon = east / 111, lat = north / 111)
  fit <- toy_fit(toy_study(data, space = space_lonlat(~lon, ~lat)), y ~ x | zone, exposure_ring(3))
  data$g <- exposures(fit)$exposure
  model <- fixest::feols(y ~ treated + g + x | zone, data, nthreads = 1)
  ours <- function(covariance) vcov(spill_effect(fit, recenter = FALSE, covariance = covariance))
  expect_same(ours(cov_cluster(~ward)), vcov(model, ~ward, ssc = fixest::ssc(FALSE))[1:2, 1:2])
  # fixest's Earth has a radius of 6376 km, and it applies small-sample factors unless told not to.
  conley <- fixest::vcov_conley(model, "lat", "lon",
    cutoff = 4, distance = "spherical", ssc = fixest::ssc(FALSE, "none", FALSE, FALSE)
  )
  expect_same(ours(cov_conley(4 * 6371.01 / 6376, "uniform")), conley[1:2, 1:2])
  own <- spill_effect(fit,
    model = function(data) fixest::feols(y ~ .treatment + .exposure + x | zone, data, nthreads = 1)
  )
  expect_same(
    coef(spill_policy(own, 1)), sum(coef(model)[1:2] * c(1, mean(exposures(fit)$expected > 0)))
  )
})

test_that("an inherited outcome keeps its own variables", {
  fit <- local({
    shift <- 10
    ring_fit(formula = log(y + shift) ~ x)
  })
  shift <- 1000
  expect_equal(coef(spill_effect(fit, ~ .treatment + .exposure + x)), coef(spill_effect(fit)))
})

test_that("an effect of a dose says what it is per unit of", {
  effect <- function(...) printed(spill_effect(toy_fit(toy_study(...))))
  expect_match(effect(amount = ~weight), "per unit of `weight`")
  expect_match(effect(transform(toy_data(), treated = ward %% 3)), "per unit of `treated`")
  expect_no_match(effect(), "dose")
})
