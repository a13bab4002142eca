spill_policy <- without_advice("spill_policy")

mixed_fit <- function(study, formula = y ~ x, exposure = exposure_shapes(5), ...) {
  quiet(spill_reach(formula, study, exposure, ...))
}

limits_of <- function(x) as.matrix(tidy(x)[c("estimate", "conf.low", "conf.high")])

# Villages in 50 wards, of which half are treated in each of two zones of 24 and 26.
even_data <- function(slope = 6) {
  data <- toy_data(150, slope = 0)
  data$zone <- 1 + (data$ward > 24)
  data$treated <- c(sample(rep(0:1, 12)), sample(rep(0:1, 13)))[data$ward]
  ring <- oracle_exposure(toy_distance(data) <= 3, data$treated, 1, diag(150) == 1)
  transform(data, y = x + sin(east / 3) + treated + slope * c(ring) + rnorm(150, 0, 0.5))
}

expect_oracle <- function(fit, data, units, size = 1, left_out) {
  members <- as.data.frame(fit)
  radii <- sqrt(2) * sort(unique(members$range))
  first <- match(1:50, data$ward)
  kernels <- lapply(split(members, seq_len(nrow(members))), function(member) {
    weights <- oracle_straight_member(member, toy_distance(data), radii, size, left_out)
    t(rowsum(t(weights), data$ward))[units$id, ]
  })
  wanted <- oracle_mixture(list(
    y = units$y, x = cbind(units$x, data$zone[units$id]), n_free = 2, weights = units$weight,
    place = units$id, lot = data$ward[units$id], coordinates = data[c("east", "north")],
    w = cbind(data$treated, assignments(fit_study(fit)))[first, ], block = data$zone[first],
    kernels = kernels
  ))
  expect_same(glance(fit)$spillover.p.value, wanted$p_value)
  effect <- spill_effect(fit)
  none <- numeric(nrow(members))
  expect_same(
    limits_of(effect), rbind(
      oracle_contrast(wanted, 1, none), oracle_contrast(wanted, 0, none + 1)
    ),
    1e-4
  )
  # The wards of the first zone are treated, and the mean is over the northern units.
  north <- units$weight * (data$north[units$id] > 10)
  rule <- data$zone[first] == 1
  d <- sapply(kernels, function(a) {
    weighted.mean(a %*% rule, north) / weighted.mean(rowSums(a), units$weight)
  })
  expect_same(
    c(limits_of(spill_policy(effect, ~ zone == 1, 0, subset = ~ north > 10))),
    oracle_contrast(wanted, weighted.mean(rule[data$ward[units$id]], north), d), 1e-4
  )
}

test_that("the test, the estimates and the limits agree with the oracle", {
  data <- even_data()
  fit <- mixed_fit(toy_study(data, 199), y ~ x | zone)
  expect_oracle(fit, data, transform(data, weight = 1), 1, outer(data$ward, data$ward, `==`))
})

test_that("weighted households, sizes and the own cluster agree with the oracle", {
  data <- even_data()
  units <- data.frame(id = rep(1:150, rep_len(1:3, 150)), x = rnorm(300), weight = runif(300, 1, 3))
  units$y <- data$y[units$id] + units$x + rnorm(300, 0, 0.3)
  map <- exposure_shapes(5, size = ~size, exclude = FALSE)
  fit <- mixed_fit(toy_study(data, 199), y ~ x | zone, map, units, weights = ~weight)
  expect_oracle(fit, data, units, data$size, diag(150) == 1)
})

test_that("the solver finds the least squares with no negative slope", {
  set.seed(1)
  for (n in c(1, 5, 40)) {
    x <- matrix(rnorm(60 * n), 60) + 3 * rnorm(60)
    m <- c(crossprod(x, x[, 1] + rnorm(60)))
    expect_same(nonnegative(crossprod(x), m), oracle_nonnegative(crossprod(x), m), 1e-7)
  }
})

test_that("the result does not depend on the rows' order, the units of measure or the threads", {
  data <- even_data()
  draws <- assignments(toy_study(data))
  numbers <- function(data, rows = TRUE, km = 1) {
    study <- toy_study(data[rows, ], design = design_draws(draws[rows, ], ~ward))
    fit <- mixed_fit(study, exposure = exposure_shapes(size = ~size))
    c(limits_of(fit) / km, limits_of(spill_effect(fit)) / sd(data$y), glance(fit)$j.p.value)
  }
  wanted <- numbers(data)
  expect_same(numbers(data, sample(150)), wanted, 1e-5)
  scaled <- transform(data, east = 1e3 * east, north = 1e3 * north, y = 1e-8 * y, size = 1e9 * size)
  expect_same(numbers(scaled, km = 1e3), wanted, 1e-5)
  expect_identical(with_options(numbers(data), spillgmm.threads = 1), wanted)
  expect_same(with_options(numbers(data), spillgmm.simd = FALSE), wanted, 1e-5)
})

test_that("the estimate does not depend on the placebo draws", {
  data <- even_data()
  estimates <- sapply(1:3, function(seed) {
    study <- spill_study(data, ~treated, design_complete(~ward, ~zone), space_xy(~east, ~north),
      draws = 59, seed = seed
    )
    coef(spill_effect(mixed_fit(study)))
  })
  expect_same(estimates[, 2:3], estimates[, c(1, 1)])
})

test_that("a negative spillover mirrors a positive one, and so does a reversed policy", {
  study <- toy_study(even_data())
  up <- spill_effect(mixed_fit(study))
  mirrored <- function(x) -limits_of(x)[, c(1, 3, 2)]
  expect_same(limits_of(spill_effect(mixed_fit(study, I(-y) ~ x))), mirrored(up), 1e-6)
  expect_same(c(limits_of(spill_policy(up, 0, 1))), mirrored(spill_policy(up, 1, 0)), 1e-6)
  expect_same(limits_of(spill_policy(up, "marginal")), limits_of(spill_policy(up, 1, 0)), 1e-6)
})

test_that("a p-value is the level at which the interval first excludes 0", {
  data <- even_data(slope = 3)
  effect <- spill_effect(mixed_fit(toy_study(data, 999)))
  p_values <- tidy(effect)$p.value
  for (k in 1:2) {
    excludes <- function(alpha) prod(confint(effect, k, level = 1 - alpha)) > 0
    expect_equal(c(excludes(p_values[k] / 1.01), excludes(p_values[k] * 1.01)), c(FALSE, TRUE))
  }
})

test_that("the default terms give the mixture's limits however they are spelt", {
  fit <- mixed_fit(toy_study(even_data()))
  wanted <- limits_of(spill_effect(fit))
  expect_same(limits_of(spill_effect(fit, ~ .treatment + .exposure + x)), wanted)
  expect_same(
    limits_of(spill_effect(fit, subset = ~ east > 4)),
    limits_of(spill_effect(quiet(update(fit, subset = ~ east > 4)))), 1e-6
  )
  by_side <- quiet(spill_effect(fit, by = ~ east > 10))
  east <- spill_effect(quiet(update(fit, subset = ~ east > 10)))
  expect_same(limits_of(by_side)[c(2, 4), ], limits_of(east), 1e-6)
})

test_that("the estimated mixture is an exposure like any other", {
  data <- even_data()
  fit <- mixed_fit(toy_study(data))
  reduction <- fit_reduction(fit)
  members <- member_table(measured_members(searched_map(fit$hypothesis), reduction))
  each <- sapply(split(members, seq_len(nrow(members))), function(member) {
    weights <- oracle_straight_member(
      member, toy_distance(data), reduction$arrivals$radii, 1, outer(data$ward, data$ward, `==`)
    )
    weights %*% data$treated / mean(rowSums(weights))
  })
  data$mixed <- c(each %*% prop.table(reduction$slopes))
  expect_same(exposures(fit)$exposure, data$mixed, 1e-6)
  by_model <- spill_effect(fit, model = function(data) lm(y ~ .treatment + .exposure, data))
  expect_same(coef(by_model), coef(lm(y ~ treated + mixed, data))[-1], 1e-6)
  expect_true(all(confint(by_model)[, 1] < confint(by_model, uncertainty = "fixed")[, 1]))
})

test_that("fixed effects are absorbed, however many levels they have", {
  data <- toy_data(400)
  data$treated <- sample(rep(0:1, 200))
  data$y <- data$y + 4 * oracle_exposure(toy_distance(data) <= 2, data$treated, 1, diag(400) == 1)
  study <- toy_study(
    transform(data, shift = 50 * sin(zone) + 20 * cos(id %% 70)), 59, design_complete()
  )
  numbers <- function(formula) {
    limits_of(spill_effect(mixed_fit(study, formula, exposure_shapes(3))))
  }
  expect_same(
    numbers(I(y + shift) ~ x | zone + I(id %% 70)), numbers(y ~ x | zone + I(id %% 70)), 1e-5
  )
})

test_that("a spillover that changes sign is reported as not fading, with its bands", {
  data <- toy_data(400)
  data$treated <- sample(rep(0:1, 200))
  apart <- toy_distance(data)
  share <- function(kernel) oracle_exposure(kernel, data$treated, 1, diag(400) == 1)
  data$y <- c(4 * share(apart <= 1.5) - 4 * share(apart > 1.5 & apart <= 3)) + rnorm(400, 0, 0.5)
  fit <- mixed_fit(toy_study(data, 99, design_complete()), exposure = exposure_shapes(6))
  expect_same(spill_test(fit)$p.value, 0.01)
  expect_match(printed(summary(fit)), "data reject that.*lower upper estimate")
  expect_match(printed(spill_effect(fit)), "reject that the spillover fades")
})

test_that("the ineligible are exposed to their own cluster", {
  set.seed(1)
  data <- data.frame(id = 1:600, ward = rep(1:60, each = 10), poor = rep_len(c(TRUE, FALSE), 600))
  data[c("east", "north")] <- matrix(runif(120, 0, 30), 60)[data$ward, ] + rnorm(1200, 0, 0.05)
  chosen <- sample(rep(0:1, 30))[data$ward]
  data$treated <- chosen * data$poor
  data$y <- 2 * data$treated + chosen * (1 - data$poor) + rnorm(600, 0, 0.3)
  study <- toy_study(data, design = design_complete(~ward, eligible = ~poor))
  effect <- suppressWarnings(spill_effect(mixed_fit(study, y ~ 1, exposure_shapes()), by = ~poor))
  expect_same(coef(effect)[[".treatment[TRUE]"]], 2, 0.06)
  others <- mixed_fit(study, y ~ 1, exposure_shapes(), subset = ~ !poor)
  expect_caution(others <- spill_effect(others), "`.treatment` cannot be estimated")
  expect_same(coef(spill_policy(others, ~poor, 0)), 1, 0.15)
})

test_that("among the untreated, the observed z allows for neighbours' likeness", {
  data <- even_data(slope = 0)
  data$y <- data$y + 3 * sin(data$east / 4)
  untreated_z <- function(smooths) {
    fit <- quiet(spill_reach(y ~ x, toy_study(data), subset = ~ treated == 0))
    fit_reduction(refitted_shapes(fit, smooths = smooths))$null$z
  }
  # The likeness is under 1, and the term that it multiplies is about half of the variance at most.
  ratio <- untreated_z(TRUE) / untreated_z(FALSE)
  expect_true(all(ratio < 1))
  expect_gt(median(ratio), sqrt(2 / 3))
})
