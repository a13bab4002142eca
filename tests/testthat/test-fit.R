with_p_values <- function(p_values, fit = toy_fit()) {
  fit$answers$parameter$path$p.value <- p_values
  fit
}

test_that("the confidence set is the accepted values, piece by piece", {
  fit <- with_p_values(c(0.2, 0.05, 0.3, NA, 0.1))
  # No pair lies just beyond 1, so the ring stays the same up to the next.
  pairs <- toy_distance(toy_data())
  same <- min(pairs[pairs > 1])
  expect_equal(confidence_set(fit), data.frame(lower = c(1, 3), upper = c(same, 5)))
  expect_equal(confidence_set(fit, 0.9), data.frame(lower = c(1, 3), upper = c(same, 4)))
  expect_equal(confint(fit), matrix(c(1, 5), 1, dimnames = list("radius", c("2.5 %", "97.5 %"))))
  empty <- with_p_values(rep(0.02, 5))
  expect_equal(nrow(confidence_set(empty)), 0)
  expect_true(all(is.na(confint(empty))))
  expect_refusal(confint(fit, "decay"), "`parm`")
})

test_that("the printout is plain about gaps, edges, empty sets and no spillovers", {
  expect_match(printed(with_p_values(c(0.01, 0.2, 0.01, 0.2, 0.01))), " 2 and 4 ")
  expect_match(printed(with_p_values(c(0.01, 0.01, 0.2, 0.2, 0.2))), "grid's upper edge")
  expect_match(printed(with_p_values(rep(0.2, 5))), "whole grid")
  expect_match(printed(with_p_values(rep(0.01, 5))), " empty ")
  expect_match(
    printed(toy_fit(toy_study(toy_data(slope = 0)))), "does not reject.* may be noise"
  )
  misfit <- toy_fit()
  misfit$answers$map$result$p.value <- 1 / 60
  expect_match(printed(misfit), "however narrow the set")
})

test_that("the printouts read as they should", {
  study <- spill_study(spill_example("villages"), ~treated, design_complete(~ward, ~district),
    space_lonlat(~lon, ~lat),
    draws = 199, seed = 1
  )
  fit <- spill_gmm(income ~ baseline, study, exposure_ring(6:18, ~population, exclude = ~ward))
  expect_snapshot(summary(study, radius = 5))
  expect_snapshot(summary(fit))
  expect_snapshot(summary(suppressWarnings(spill_policy(spill_effect(fit), 1))))
  expect_snapshot(exposure_ring(1))
})

test_that("the estimate and J follow from the path", {
  fit <- toy_fit()
  path <- as.data.frame(fit)
  best <- path[which.max(path$p.chisq), ]
  expect_equal(coef(fit), c(radius = best$theta))
  j <- qchisq(best$p.value, best$df, lower.tail = FALSE)
  expect_s3_class(spill_test(fit), "htest")
  expect_same(spill_test(fit)[c("statistic", "parameter")], list(j, best$df - 1))
  expect_equal(glance(fit)$j.p.value, pchisq(j, best$df - 1, lower.tail = FALSE))
  expect_equal(spill_test(fit, at = 2)$p.value, path$p.value[2])
  expect_equal(spill_test(toy_fit(exposure = exposure_ring(2, ~size)))$p.value, path$p.value[2])
  expect_refusal(spill_test(fit, at = "all"), "`at`")
})

test_that("a value with no moments left is kept in the set, and is never the estimate", {
  expect_note(
    fit <- spill_gmm(y ~ x, toy_study(), exposure_ring(2:4, ~size),
      moments = moments_bands(c(0, 3))
    ),
    "cannot be tested"
  )
  expect_same(as.data.frame(fit)[2, c("df", "p.value", "p.chisq")], list(0, NA_real_, NA_real_))
  expect_false(coef(fit) == 3)
  expect_true(confint(fit)[1] <= 3 && confint(fit)[2] >= 3)
  expect_match(printed(fit), "no test")
})

test_that("the simulated J test ranks the usual p-value among those of new lotteries", {
  fit <- toy_fit()
  test <- spill_test(fit, times = 9, seed = 1)
  expect_equal(test$p.chisq, spill_test(fit)$p.value)
  expect_equal(test$p.value, (1 + sum(test$simulated <= test$p.chisq)) / 10)
  expect_gt(length(unique(test$simulated)), 3)
  expect_equal(spill_test(fit, times = 9, seed = 1), test)
  expect_refusal(spill_test(fit, at = 2, times = 9), "J test")
})

test_that("fits compare side by side, and update() refits", {
  study <- toy_study()
  ring <- spill_gmm(y ~ x | zone, study, exposure_ring(1:5))
  both <- spill_compare(ring, group = spill_gmm(y ~ x, study, exposure_group(~ id %% 9)))
  expect_equal(as.data.frame(both)$fit, c("ring", "group"))
  expect_equal(summary(both)$estimate, c(coef(ring), NA), ignore_attr = TRUE)
  expect_equal(glance(both)$j.p.value[1], spill_test(ring)$p.value)
  expect_equal(coef(spill_compare(list(a = ring)))$a, coef(ring))
  expect_match(printed(both), "2 fits")
  expect_refusal(spill_compare(ring, toy_fit()), "a name")
  expect_equal(
    tests_of(update(ring, . ~ . + size)),
    tests_of(spill_gmm(y ~ x + size | zone, study, exposure_ring(1:5)))
  )
  expect_equal(nrow(as.data.frame(update(ring, exposure = exposure_ring(1:3)))), 3)
  expect_equal(update(spill_effect(ring), uncertainty = "fixed")$uncertainty, "fixed")
})

test_that("a coarse grid is refined before the map is blamed", {
  data <- toy_data(300, slope = 8)
  toy <- toy_parts(data, toy_study(data, 99))
  study <- toy$study
  grid <- c(1.2, 2.2, 3.7, 5.2)
  fit <- toy_fit(study, exposure = exposure_ring(grid, ~size))
  radii <- as.data.frame(fit)$theta
  wanted <- oracle_path(radii, function(r) {
    g <- toy$under(toy$distance <= r)
    oracle_test(oracle_scores(data$y, list(toy$w, g), toy$psi, data$x), data$ward)
  })
  expect_true(all(grid %in% radii) && all(wanted$p.value[radii %in% grid] <= 0.05))
  expect_same(tests_of(fit), wanted)
  best <- which.max(wanted$p.chisq)
  expect_same(coef(fit), radii[best])
  expect_same(spill_test(fit)$statistic, qchisq(1 - wanted$p.value[best], wanted$df[best]))
  expect_true(confint(fit)[1] <= 3 && confint(fit)[2] >= 3)
  scan <- update(fit, moments = moments_scan(c(0, 2.5, 4, 6)))
  one_step <- update(fit, method = "onestep")
  for (other in list(scan, one_step)) {
    expect_equal(as.data.frame(other)$theta, radii)
    expect_true(all(is.finite(confint(suppressWarnings(spill_effect(other))))))
  }
  wrong <- toy_fit(study, exposure = exposure_ring(c(0.5, 1, 1.5), ~size))
  expect_match(printed(wrong), "reject this mapping")
  expect_equal(as.data.frame(wrong)$theta, c(0.5, 1, 1.5))
})
