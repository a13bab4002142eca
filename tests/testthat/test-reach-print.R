# A fit whose tests gave these p-values.
with_results <- function(none = 1 / 60, rivals = 0.5, bands = 0.5, path = NULL, fit = toy_reach()) {
  fit$answers$spillovers$result$p.value <- none
  fit$answers$rivals$result$p.value <- max(rivals, none)
  fit$answers$map$result$p.value <- bands
  fit$answers$parameter$path$p.value <- pmax(path %||% fit$answers$parameter$path$p.value, none)
  fit
}

test_that("the printout reads as it should", {
  study <- spill_study(spill_example("villages"), ~treated, design_complete(~ward, ~district),
    space_lonlat(~lon, ~lat),
    draws = 199, seed = 1
  )
  expect_snapshot(summary(quiet(spill_reach(income ~ baseline | district, study))))
})

test_that("the three answers never contradict each other", {
  none <- printed(with_results(none = 0.5))
  expect_match(none, "not rejected.*cannot say.*whole grid.*says little")
  expect_no_match(none, "The estimate is")
  expect_match(printed(with_results(none = 0.5, bands = 1 / 60)), "Perhaps not: the bands see")
  empty <- printed(with_results(path = rep(1 / 60, 5)))
  expect_match(empty, "best fit is .* is empty.*Not at any value")
  expect_no_match(empty, "Nothing tells against it")
  expect_match(printed(with_results(rivals = 1 / 60)), "No, so a narrow .* decay it is rejected")
  expect_match(printed(with_results(bands = 1)), "bands 60 of 60 1")
  expect_no_match(printed(toy_reach()), "J =|df")
  expect_match(printed(toy_reach(exposure = exposure_group(~ id %% 9))), "There is no test")
})

test_that("a p-value near the level says how many draws would settle it", {
  fit <- toy_reach(toy_study(draws = 199))
  expect_match(printed(with_results(0.07, fit = fit)), "About 2,000 `draws`")
  expect_match(printed(with_results(0.05, fit = fit)), "too near")
  expect_no_match(printed(with_results(0.005, fit = fit)), "near enough")
  expect_no_match(printed(with_results(0.3, fit = fit)), "near enough")
})

test_that("an effect that seems to disagree with its fit says why", {
  effect <- spill_effect(with_results(none = 0.5), uncertainty = "fixed")
  expect_match(printed(effect), "excludes 0 though no spillovers showed")
  expect_match(printed(spill_policy(effect)), "own treatment")
  flat <- with_results(fit = toy_reach(toy_study(toy_data(slope = 0))))
  expect_match(printed(spill_effect(flat)), "Spillovers showed, yet")
  expect_no_match(printed(spill_effect(toy_reach())), "showed")
})

test_that("spill_gmm() points to the sharper test, and says when it cannot reject", {
  expect_match(
    printed(toy_fit(toy_study(toy_data(slope = 0)))), "`spill_reach\\(\\)` has a sharper"
  )
  few <- function(...) printed(toy_fit(toy_study(toy_data(36)), moments = moments_bands(0:8), ...))
  expect_match(few(), "12 clusters the statistic cannot exceed 12.*critical value of 1[45]")
  expect_match(few(covariance = cov_cluster(~ward)), "can never reject")
  expect_no_match(printed(toy_fit()), "cannot exceed")
})

test_that("the plot is of the p-value, with the level and the set", {
  fit <- toy_reach(refine = TRUE)
  expect_equal(drawn(fit, "line", level = 0.9)$y^2, as.data.frame(fit)$p.value)
  expect_equal(drawn(fit, "hline", "10% level", 0.9)$y^2, 0.1)
  expect_same(
    rowMeans(drawn(fit, "band", level = 0.9)[1:2]), rowMeans(confidence_set(fit, 0.9)[1:2])
  )
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(fit, main = "mine"), fit)
  expect_no_error(plot(spill_compare(reach = fit, gmm = toy_fit())))
  skip_if_not_installed("ggplot2")
  expect_no_warning(print(ggplot2::autoplot(fit)))
})
