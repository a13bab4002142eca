# A unit lattice whose outcome follows the ring of radius 2.
lattice_data <- function() {
  set.seed(1)
  data <- data.frame(id = 1:400, expand.grid(east = 1:20, north = 1:20), x = rnorm(400))
  data$treated <- sample(rep(0:1, 200))
  ring <- oracle_exposure(toy_distance(data) <= 2, data$treated, 1, diag(400) == 1)
  transform(data, y = treated + 6 * drop(ring) + rnorm(400, 0, 0.4))
}

test_that("on a lattice, the set holds the whole ring and the Wald interval is refused", {
  study <- toy_study(lattice_data(), 99, design_complete())
  for (grid in list(seq(1, 3, 0.1), 1:4, c(1.1, 1.6, 2.1, 2.6))) {
    ring <- exposure_ring(grid)
    fit <- toy_fit(study, exposure = ring, moments = moments_bands())
    for (one in list(fit, toy_reach(study, exposure = ring))) {
      expect_same(confint(one), c(2, sqrt(5)))
      expect_true(confint(one)[1] == 2 && confint(one)[2] < sqrt(5))
    }
    expect_refusal(confint(fit, type = "wald"), "Too few pairs")
  }
  expect_refusal(tidy(fit, type = "wald"), "Too few pairs")
  expect_refusal(spill_effect(fit, uncertainty = "delta"), "Too few pairs")
  sieve <- toy_fit(study, exposure = ring, moments = moments_sieve(4))
  expect_note(summary(sieve), "no sieve")
})

test_that("only pairs that count end a ring", {
  data <- lattice_data()
  # Every other column has no weight, and each unit's own row is left out.
  data$size <- data$east %% 2
  counts <- t(t(outer(data$north, data$north, `!=`)) & data$size > 0)
  distance <- toy_distance(data)
  data$y <- data$x + 6 * drop(oracle_exposure(distance <= 2 & counts, data$treated))
  used <- data$size == 1
  fit <- toy_reach(toy_study(data, 99, design_complete()),
    exposure = exposure_ring(c(1.5, 2.1, 3.1), ~size, exclude = ~north), subset = ~ size == 1
  )
  pairs <- distance[used, ][counts[used, ]]
  expect_same(confint(fit), c(max(pairs[pairs <= 2.1]), min(pairs[pairs > 2.1])))
})

test_that("a limit runs to 0, to infinity, or to just under a round distance", {
  data <- transform(toy_data(), east = id, north = 0)
  data$y <- data$x + 6 * drop(toy_rings(data, 2)[[1]] %*% data$treated) + rnorm(90, 0, 0.1)
  study <- toy_study(data, 99, design_bernoulli(0.4))
  fit <- toy_reach(study, exposure = exposure_ring(1:4))
  expect_same(confint(fit), 2:3)
  expect_match(printed(fit), "2 to under 3")
  noise <- toy_reach(study, x ~ 1, exposure_ring(c(0.5, 2, 100)))
  expect_same(confint(noise), c(0, Inf))
  linked <- toy_study(data, 99, design_bernoulli(0.4), space_network(data.frame(1:89, 2:90)))
  expect_same(confint(toy_reach(linked, exposure = exposure_ring(1:4))), c(2, 2))
  expect_same(confint(toy_reach(linked, exposure = exposure_ring(1:4 + 0.5))), c(2, 2.5))
})

test_that("Wald limits and a joint map's own limits take in the same ring", {
  fit <- toy_fit(exposure = exposure_ring(seq(2, 4, 0.01), ~size))
  pairs <- toy_distance(toy_data())
  plain <- coef(fit) + c(-1, 1) * qnorm(0.975) * sqrt(vcov(fit, step = 0.5)[1])
  expect_same(
    confint(fit, type = "wald", step = 0.5),
    c(max(pairs[pairs <= plain[1]]), min(pairs[pairs > plain[2]]))
  )
  expect_refusal(vcov(fit), "Too few pairs")
  study <- toy_study(lattice_data(), 99, design_complete())
  joint <- exposure_joint(near = exposure_ring(1:3), row = exposure_group(~north))
  expect_same(confint(toy_reach(study, exposure = joint), "near"), c(2, sqrt(5)))
})

test_that("the table of radii serves several outcomes, and modelsummary", {
  fits <- toy_fit(formula = cbind(y, y2) ~ x, method = "twostep", covariance = cov_conley(6))
  table <- tidy(fits, type = "wald")
  alone <- rbind(tidy(fits$y, type = "wald"), tidy(fits$y2, type = "wald"))
  expect_equal(table[names(alone)], alone)
  expect_same(table$std.error, sqrt(unlist(vcov(fits))))
  expect_caution(tidy(fits$y, step = 2), "wald")
  expect_same(tidy(ring_fit(), type = "wald")[3:5], rep(list(NA_real_), 3))
  skip_if_not_installed("modelsummary")
  expect_no_warning(shown <- modelsummary::modelsummary(unclass(fits), "data.frame", type = "wald"))
  expect_equal(shown$y2[2], sprintf("(%.3f)", table$std.error[2]))
  expect_equal(shown$y[shown$term == "J"], format(table$j.statistic[1], digits = 3))
})
