test_that("a new statistic needs no edit to the estimator", {
  add_methods("spill_moments_absolute", choose_tests = function(moments, hypothesis, settings) {
    tests <- choose_tests(moments_bands(c(0, 2.5, 4, 6)), hypothesis, settings)
    tests$parameter$statistic <- new_statistic("absolute", "sum of absolute moments")
    tests
  })
  add_methods("spill_statistic_absolute", compute_statistic = function(statistic, engine, theta,
                                                                       ranked, on_progress) {
    pass <- moment_pass(engine, theta, "observed", keep = "clusters")
    assignment <- rep_len(seq_len(engine$sites$assignments$count), nrow(pass$scores))
    point <- rep(seq_along(pass$df), each = nrow(pass$moments))
    totals <- rowsum(t(abs(rowsum(pass$scores, assignment))), point)
    pass$statistic[] <- totals[, 1]
    pass$p.value[] <- rowMeans(totals >= totals[, 1])
    pass
  })
  toy <- toy_parts()
  fit <- toy_fit(toy$study, moments = new_choice("moments", "absolute", "absolute moments"))
  expected <- oracle_path(1:5, function(r) {
    scores <- oracle_scores(
      toy$data$y, list(toy$w, toy$under(toy$distance <= r)), toy$psi, toy$data$x
    )
    totals <- rowSums(abs(colSums(scores)))
    data.frame(statistic = totals[1], p.value = mean(totals >= totals[1]))
  })
  expect_same(tests_of(fit)[c("statistic", "p.value")], expected)
  expect_same(coef(fit), which.max(expected$p.value))
  expect_match(printed(summary(fit)), "Estimate .* radius")
  expect_true(all(is.finite(confint(spill_policy(spill_effect(fit))))))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_no_error(plot(fit))
})

test_that("a new kind of parameter needs no edit to the estimator", {
  add_methods("spill_exposure_cautious", bind_exposure = function(exposure, units, study) {
    parameter <- new_parameter(c("cautious", "grid"), as_grid(exposure$grid, "radius"), n_free = 1)
    summing_map(exposure, units, study, parameter)
  })
  # Its estimate is the least value that is accepted, and its set has no gaps.
  add_methods("spill_parameter_cautious",
    grid_answer = function(parameter, engine, pass) {
      path <- pass_results(engine, pass)
      first <- which(path$p.value > 0.02)[1]
      new_answer(
        engine$test, parameter, path, parameter$values[first, , drop = FALSE], path[first, ]
      )
    },
    parameter_set = function(parameter, answer, level) {
      data.frame(lower = answer$theta[1], upper = max(parameter$values))
    },
    effect_uncertainty = function(parameter, asked) asked %||% "union"
  )
  fit <- toy_fit(exposure = new_exposure(c("cautious", "ring"), "ring", ~size, grid = 1:5))
  first <- which(tests_of(toy_fit())$p.value > 0.02)[1]
  expect_same(coef(fit), first)
  expect_same(confint(fit), c(first, 5))
  expect_match(printed(fit), paste(first, first, "to 5"))
  expect_equal(glance(spill_effect(fit))$uncertainty, "union")
})

test_that("two searched variables are both conditioned on", {
  toy <- toy_parts()
  one <- read_hypothesis(toy$study, exposure_ring(2:3, ~size))
  fading <- bind_exposure(exposure_gravity(c(0.3, 0.6), size = ~size), one$units, toy$study)
  both <- new_hypothesis(
    toy$study, one$units, one$sample, c(one$variables, list(far = new_variable("searched", fading)))
  )
  tests <- choose_tests(moments_bands(c(0, 4, 6)), both, list(
    projection = projection_poly(), covariance = cov_placebo(), method = "cue", adjust = TRUE
  ))
  fit <- fit_frames(new_setup("gmm", both, tests), list(outcome_frame(both, y ~ x)))[[1]]
  fit <- with_origin(fit, y ~ x, NULL)
  grid <- expand.grid(decay = c(0.3, 0.6), radius = 2:3)
  expect_same(as.data.frame(fit)[1:2], grid[2:1])
  psi <- oracle_bands(toy$distance, c(0, 4, 6), toy$w, toy$data$size, toy$self)
  exposures <- function(radius, decay) {
    list(toy$under(toy$distance <= radius), toy$under(exp(-decay * toy$distance)))
  }
  expect_same(tests_of(fit), oracle_path(1:4, function(k) {
    g <- exposures(grid$radius[k], grid$decay[k])
    controls <- cbind(toy$data$x, rowMeans(g[[1]]))
    oracle_test(oracle_scores(toy$data$y, c(list(toy$w), g), psi, controls), toy$data$ward)
  }), 1e-6)
  g <- exposures(coef(fit)[[1]], coef(fit)[[2]])
  expected <- lm(y ~ treated + g[[1]][, 1] + g[[2]][, 1] + x, toy$data)
  expect_same(coef(spill_effect(fit, recenter = FALSE)), coef(expected)[2:4])
})
