test_that("spill_gmm() adjusts for the mean of own treatment where that varies, and only there", {
  path <- function(prob, with_mean) {
    data <- transform(toy_data(), prob = prob[ward %% 2 + 1])
    data$treated <- rbinom(30, 1, prob[1:30 %% 2 + 1])[data$ward]
    toy <- toy_parts(data, toy_study(data, 199, design_bernoulli(~prob, ~ward)))
    controls <- cbind(data$x, if (with_mean) rowMeans(toy$w))
    scores <- oracle_scores(data$y, list(toy$w, toy$under(toy$distance <= 3)), toy$psi, controls)
    fit <- toy_fit(toy$study, exposure = exposure_ring(3, ~size))
    expect_same(tests_of(fit), oracle_test(scores, data$ward))
  }
  path(c(0.25, 0.75), TRUE)
  path(c(0.45, 0.5), FALSE)
})

test_that("a coarse grid is blamed before the map", {
  study <- toy_study(toy_data(300, slope = 8), 99)
  fit <- function(...) toy_fit(study, exposure = exposure_ring(c(1.2, 2.2, 3.7, 5.2), ~size, ...))
  coarse <- fit()
  expect_equal(nrow(confidence_set(coarse)), 0)
  expect_true(coef(coarse) %in% as.data.frame(coarse)$theta)
  expect_gt(spill_test(coarse)$p.value, 0.05)
  expect_match(printed(coarse), "steps over.*grid is too coarse.* but not radius = [23]")
  expect_no_match(printed(coarse), "map is wrong|misfit")
  expect_match(printed(suppressWarnings(spill_effect(coarse))), "too coarse")
  wrong <- toy_fit(study, exposure = exposure_ring(c(0.5, 1, 1.5), ~size))
  expect_match(printed(wrong), "J test rejects it")
})

test_that("outcomes that are missing as no lottery would have it get a warning", {
  data <- toy_data(300)
  without <- function(rows) toy_study(transform(data, y = replace(y, rows, NA)), 199)
  treated <- which(data$treated == 1)
  expect_warning(
    toy_reach(without(treated[1:50])), "50 units", class = "spillgmm_warning_attrition"
  )
  expect_warning(toy_fit(without(treated[1:50]), subset = ~ treated == 0), "once in 1,000")
  expect_no_warning(toy_reach(without(treated[1:3])))
  expect_no_warning(toy_reach(without(1:50)))
  data$eligible <- !data$ward %in% data$ward[treated[1:20]]
  data$y[!data$eligible] <- NA
  expect_no_warning(toy_reach(toy_study(data, 199, design_complete(~ward, eligible = ~eligible))))
})
