# A study in which the most exposed units with low outcomes leave.
leaving_study <- function(data = toy_data(240), ...) {
  exposure <- drop(toy_rings(data, 2)[[1]] %*% data$treated)
  data$y[exposure > 0.5 & data$x < 0.5] <- NA
  toy_study(data, 199, ...)
}

test_that("the test sums the recentred exposure over what own treatment leaves of being lost", {
  data <- transform(toy_data(60), treated = +(id %% 2 == 0))
  lost <- data$id %% 5 == 0 | data$id < 9
  data$y[lost] <- NA
  study <- toy_study(data, design = design_complete())
  fit <- toy_reach(study, exposure = exposure_ring(4))
  exposure <- toy_rings(data, 4)[[1]] %*% cbind(data$treated, assignments(study))
  scores <- residuals(lm(lost ~ data$treated)) * (exposure - rowMeans(exposure))
  sums <- colSums(scores)
  within <- colSums(scores^2)
  squares <- sums^2 / (max(mean(sums^2) - mean(within), 0) + within)
  found <- attrition_test(fit$hypothesis, fit$theta, fit$frame)
  expect_equal(found$p_value, mean(squares >= squares[1]))
  expect_same(found$means, rev(tapply(exposure[, 1], lost, mean)))
})

test_that("outcomes that are missing by exposure get a warning under any mapping", {
  data <- transform(toy_data(240), treated = sample(0:1, 240, TRUE))
  near <- toy_distance(data) <= 2 & !diag(240)
  study <- leaving_study(data,
    design = design_complete(), space = list(space_xy(~east, ~north), space_network(near))
  )
  mappings <- list(
    exposure_ring(1:3), exposure_gravity(1), exposure_hops(1), exposure_weights(+near, 1, "share"),
    exposure_custom(function(w) log(5 + near %*% w / rowSums(near + 1e-9))),
    exposure_joint(a = exposure_ring(2), b = exposure_group(~zone))
  )
  for (mapping in mappings) {
    expect_advice(toy_reach(study, exposure = mapping), "attrition", "differ .* in exposure")
  }
  expect_advice(toy_fit(study, exposure = exposure_ring(2)), "attrition", "its mean is")
  expect_advice(spill_distance(y ~ x, study, c(0, 2, 4)), "attrition", "in exposure")
  expect_advice(spill_support(y ~ x, study, exposure_index(c(0, 2, 4))), "attrition", "in exposure")
  shapes <- exposure_shapes(4, "gaussian", "share")
  expect_advice(toy_reach(study, exposure = shapes), "attrition", "in exposure")
  expect_advice(spill_reach(y ~ x, study), "attrition", "in exposure")
  checks <- spill_check(suppressWarnings(toy_reach(study, exposure = exposure_ring(2))))
  expect_match(printed(checks), "Attrition: the assignment predicts who has an outcome")
  expect_no_warning(toy_reach(study, exposure = exposure_ring(2), subset = ~ !is.na(y)))
})

test_that("outcomes that are missing by place or by own treatment are not laid to exposure", {
  data <- toy_data(240)
  p_value <- function(lost, ...) {
    data$y[lost] <- NA
    fit <- suppressWarnings(toy_reach(toy_study(data, 199), exposure = exposure_ring(2)))
    attrition_test(fit$hypothesis, fit$theta, fit$frame, ...)$p_value
  }
  expect_gt(p_value(data$east < 5), 0.01)
  expect_gt(p_value(data$treated == 1 & data$x > 0), 0.01)
  expect_lt(p_value(data$treated == 1 & data$x > 0, c("own", "searched")), 0.01)
})
