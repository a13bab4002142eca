# A study or a result owns its data, and its fields agree.

spill_policy <- without_advice("spill_policy")

roll_out_of <- function(fit) confint(spill_policy(spill_effect(fit), 1))

test_that("changing a data.table in place changes no study or fit", {
  skip_if_not_installed("data.table")
  expected <- roll_out_of(toy_fit(formula = y ~ x + I(size > 150), weights = ~weight))
  sources <- data.table::as.data.table(toy_data())
  other <- data.table::copy(sources)
  fits <- list(
    toy_fit(toy_study(sources), y ~ x + I(size > 150), weights = ~weight),
    toy_fit(toy_study(sources), y ~ other$x + I(size > 150), weights = other$weight),
    toy_fit(toy_study(), y ~ x + I(size > 150), weights = "weight", data = sources)
  )
  for (table in list(sources, other)) {
    data.table::setorderv(table, "north")
    data.table::set(table, 1:30, c("y", "weight", "x"), list(0, 9, 1))
    data.table::setnames(table, c("x", "y"), c("y", "x"))
  }
  for (fit in fits) {
    expect_equal(roll_out_of(fit), expected)
    expect_equal(roll_out_of(quiet(update(fit))), expected)
  }
})

test_that("sorting a result's table in place leaves the result as it was", {
  skip_if_not_installed("data.table")
  fit <- toy_fit()
  data.table::setorderv(data.table::setDT(as.data.frame(fit)), "statistic")
  expect_equal(as.data.frame(fit), as.data.frame(toy_fit()))
})

test_that("a sampler or a model that sorts its data in place changes nothing of ours", {
  skip_if_not_installed("data.table")
  scramble <- function(data) data.table::setorderv(data.table::setDT(data), "x")
  sampler <- function(data) sample(scramble(data)$treated)
  expect_equal(toy_study(design = design_custom(sampler))$data$id, 1:90)
  model <- function(data) lm(y ~ .treatment + .exposure + x, data)
  expect_equal(
    confint(spill_effect(toy_fit(), model = function(data) model(scramble(data)))),
    confint(spill_effect(toy_fit(), model = model))
  )
})

test_that("a structure refuses fields that do not agree", {
  fit <- toy_fit()
  frame <- fit$frame
  expect_refusal(new_frame("y", frame$rows, frame$y[-1], frame$weights, frame$x, list()), "`y`")
  expect_refusal(new_variable("given", searched_map(fit$hypothesis)), "`map`")
  expect_refusal(new_engine(fit$hypothesis, fit$answers$map, list(frame)))
})
