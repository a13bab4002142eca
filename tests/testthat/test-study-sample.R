test_that("a unit with a gap is dropped with a count, and stays a source", {
  data <- toy_data()
  gaps <- changed(
    y = replace(data$y, 1, NA), x = replace(data$x, 2, NA), weight = replace(data$weight, 3, NA)
  )
  ring <- exposure_ring(1:5, ~size)
  expect_note(fit <- spill_gmm(y ~ x, toy_study(gaps), ring, weights = ~weight), "Dropped 3 units")
  expect_equal(
    tests_of(fit),
    tests_of(spill_gmm(y ~ x, toy_study(data), ring, weights = ~weight, subset = ~ id > 3))
  )
  expect_equal(nobs(fit), 87)
  expect_false(anyNA(exposures(fit)))
  expect_note(spill_gmm(y ~ x, toy_study(data), ring, weights = ~ id > 2), "2 units of weight 0")
  expect_note(
    spill_gmm(y ~ x, toy_study(data), ring, subset = ~ ifelse(id > 2, TRUE, NA)), "missing for 2"
  )
})

test_that("controls are fitted as lm() fits them", {
  data <- toy_data(300)
  data$kind <- factor(letters[data$id %% 3 + 1], letters[1:5])
  data$many <- factor(data$id %% 40)
  data$twice <- 2 * data$x
  toy <- toy_parts(data)
  variables <- list(toy$w, toy$under(toy$distance <= 3))
  cases <- list(
    c(y ~ x + twice + kind * log(size) + poly(east, 2), ~ x + kind * log(size) + poly(east, 2)),
    c(y ~ x + many + factor(zone > 0), ~ x + many),
    c(y ~ x | many + ward + kind^zone, ~ x + many + factor(ward) + kind:factor(zone))
  )
  for (case in cases) {
    scores <- oracle_scores(data$y, variables, toy$psi, model.matrix(case[[2]], data), data$weight)
    fit <- toy_fit(toy$study, case[[1]], exposure_ring(3, ~size), weights = ~weight)
    expect_same(tests_of(fit), oracle_test(scores, data$ward))
  }
})

test_that("2,000 fixed effects equal demeaning by hand", {
  data <- toy_data(200)
  households <- toy_households(data, 30)
  households$cell <- sample(rep(1:2000, 3))
  fit <- toy_fit(toy_study(data), spend ~ age | cell, exposure_ring(3), data = households)
  within <- function(x) x - ave(x, households$cell)
  g <- exposures(fit)
  columns <- sapply(
    list(data$treated[households$id], g$exposure, g$expected, households$age), within
  )
  expect_same(
    coef(
      spill_effect(fit,
        recenter = FALSE, formula = ~ .treatment + .exposure + age + g$expected | cell
      )
    ),
    lm.fit(columns, within(households$spend))$coefficients[1:2]
  )
  expect_same(
    tests_of(
      toy_fit(toy_study(data), spend ~ age + factor(cell), exposure_ring(3), data = households)
    ),
    tests_of(fit)
  )
})

test_that("a constant outcome or treatment has nothing to teach", {
  expect_refusal(toy_path(changed(y = 3)), "nothing to learn")
  expect_refusal(toy_path(changed(treated = 1)), "nothing to learn")
  expect_refusal(toy_fit(formula = y ~ 1 | id), "nothing to learn")
  expect_refusal(toy_fit(subset = ~ id < 0), "nothing to learn")
  expect_refusal(toy_fit(moments = moments_bands(c(100, 200))), "nothing to learn")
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

test_that("instruments in a formula point to `received`", {
  expect_refusal(toy_fit(formula = y ~ x | zone | size ~ weight), "`received`")
  expect_refusal(spill_effect(toy_fit(), y ~ x | .exposure ~ weight), "`received`")
})
