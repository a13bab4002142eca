powered <- function(x, power, share = FALSE) oracle_weights(x^power * (x > 0), share = share)

test_that("a shift-share design agrees with the oracle, with no places", {
  toy <- toy_shares()
  powers <- c(0, 0.5, 1, 2)
  for (scale in c("sum", "share")) {
    fit <- toy_reach(toy$study, y ~ 1, exposure_weights(toy$x, powers, scale), data = toy$regions)
    kernels <- lapply(powers, powered, x = toy$x, share = scale == "share")
    expect_oracle(fit, list(y = toy$regions$y, w = toy$w, kernels = kernels))
  }
  fit <- spill_gmm(y ~ 1, toy$study, exposure_weights(toy$x, powers), data = toy$regions)
  psi <- lapply(powers, function(power) powered(toy$x, power) %*% toy$w)
  scores <- oracle_scores(toy$regions$y, psi[3], psi, has_own = FALSE)
  expect_same(tests_of(fit)[3, ], oracle_test(scores, 1:50), 1e-6)

  fixed <- toy_reach(toy$study, y ~ 1, exposure_weights(toy$x), data = toy$regions)
  expected <- lm(toy$regions$y ~ psi[[3]][, 1] + rowMeans(psi[[3]]))
  expect_same(coef(spill_effect(fixed)), coef(expected)[2])
  custom <- toy_reach(
    toy$study, y ~ 1, exposure_custom(function(w) toy$x %*% w), data = toy$regions
  )
  expect_same(spill_test(custom, "none")$statistic, spill_test(fixed, "none")$statistic)
  expect_no_match(printed(custom), "Estimate")
  expect_equal(as.data.frame(update(fixed, . ~ 1)), as.data.frame(fixed))
  power <- spill_power(
    toy$study, exposure_weights(toy$x, 1:2), 1, 3, data = toy$regions, times = 3, test = "reach"
  )
  expect_equal(as.data.frame(power)$power, 1)
})

test_that("weights among the sources leave out a unit's own, in every period", {
  toy <- toy_parts()
  x <- exp(-toy$distance) * (toy$distance < 4)
  expect_note(
    fit <- spill_reach(y ~ x, toy$study, exposure_weights(x, 1:3), refine = FALSE), "90 weights"
  )
  kernels <- lapply(1:3, function(power) powered(x * !toy$self, power))
  expect_oracle(fit, list(
    y = toy$data$y, w = toy$w, kernels = kernels, own = 1:90, cluster = toy$data$ward,
    controls = toy$data$x
  ))
  data <- toy_panel()
  flows <- data.frame(home = 1:45, work = c(2:45, 1), commuters = 1:45)
  linked <- outer(data$id %% 45 + 1, data$id, `==`) & outer(data$wave, data$wave, `==`)
  expect_same(
    exposures(panel_study(data), exposure_weights(flows, directed = TRUE))$exposure,
    data$id * linked %*% data$treated
  )
})

test_that("units at tabled distances agree with the oracle, with and without an own source", {
  toy <- toy_parts()
  cells <- data.frame(cell = 70:1, east = runif(70, 0, 20), north = runif(70, 0, 20))
  distance <- toy_distance(cells, toy$data)
  cells$id <- ifelse(apply(distance, 1, min) < 1, max.col(-distance, "first"), NA)
  own <- outer(cells$id, 1:90, `==`) & !is.na(cells$id)
  rings <- lapply(2:5, function(r) oracle_weights(distance <= r, 1, own))
  cells$y <- drop((own + 3 * rings[[2]]) %*% toy$data$treated) + rnorm(70)
  at <- which(distance <= 8, arr.ind = TRUE)
  table <- data.frame(cell = cells$cell[at[, 1]], id = at[, 2], km = distance[at])
  case <- list(y = cells$y, w = toy$w, kernels = rings, own = cells$id, cluster = toy$data$ward)
  placeless <- toy_study(toy$data, space = NULL)
  fit_at <- function(study, location, ...) {
    toy_reach(
      study, y ~ 1, exposure_ring(2:5), data = cells, location = location, rivals = list(), ...
    )
  }
  fit <- fit_at(placeless, space_distances(table))
  expect_oracle(fit, case)
  expect_oracle(fit_at(toy$study, space_distances(distance)), case)
  placed <- fit_at(toy$study, space_xy(~east, ~north))
  expect_oracle(placed, case)
  expect_same(tidy(spill_effect(fit)), tidy(spill_effect(placed)))
  g <- exposures(fit)
  treated <- own %*% toy$w
  expected <- lm(cells$y ~ treated[, 1] + g$exposure + rowMeans(treated) + g$expected)
  expect_same(coef(spill_effect(fit, recenter = TRUE)), coef(expected)[2:3])
  expect_equal(as.data.frame(quiet(update(fit, . ~ 1))), as.data.frame(fit))
  expect_s3_class(
    quiet(spill_reach(y ~ 1, placeless, data = cells, location = space_distances(table))),
    "spill_fit"
  )
  expect_same(
    tests_of(
      toy_fit(
        placeless, y ~ 1, exposure_ring(3, exclude = ~ward), data = cells,
        location = space_distances(table)
      )
    ),
    tests_of(
      toy_fit(
        toy$study, y ~ 1, exposure_ring(3, exclude = ~ward), data = cells,
        location = space_xy(~east, ~north)
      )
    )
  )
  expect_refusal(spill_effect(fit, covariance = cov_conley(3)), "between the units")
  cells$id[5] <- 999
  expect_refusal(fit_at(placeless, space_distances(table)), "row 5")
})
