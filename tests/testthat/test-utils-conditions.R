spill_policy <- without_advice("spill_policy")

test_that("errors name the user's call, and show names as typed", {
  data <- toy_data()
  odd <- "{stop('no')} \"100%s\""
  error <- expect_refusal(spill_study(data, odd, design_complete()), odd, fixed = TRUE)
  expect_equal(conditionCall(error), quote(spill_study(data, odd, design_complete())))
  data[[odd]] <- data$y
  fit <- toy_fit(toy_study(data), as.formula(call("~", as.name(odd), 1)))
  expect_match(printed(fit), odd, fixed = TRUE)
  expect_match(printed(spill_effect(fit)), odd, fixed = TRUE)
  one_ward <- changed(zone = ifelse(data$id == 1, odd, "b"), ward = odd)
  expect_refusal(suppressWarnings(toy_study(one_ward)), odd, fixed = TRUE)
  expect_refusal(toy_study(treatment = ~traeted), "Did you mean `treated`")
  expect_refusal(toy_fit(formula = y ~ absent), "`formula` names `absent`")
  expect_refusal(design_complete(cluster = ward), "`~column`")
  expect_refusal(toy_study(cbind(data, east = 1)), "twice")
})

test_that("code stays on one line, even beside text that is not valid in this locale", {
  code <- "`` policy = design_bernoulli(0.5, cluster = ~`ward  no.`) ``"
  lines <- with_options(utils::capture.output(say("caf\xe9 and then ", code)), width = 30)
  expect_identical(lines[2], code)
})

test_that("printouts work with a decimal comma", {
  fit <- function() toy_fit(toy_study(draws = 1001), exposure = exposure_index(c(0, 1.5, 3)))
  expect_no_warning(text <- with_options(printed(summary(fit())), OutDec = ","))
  expect_match(text, "1 001 placebo")
  expect_named(with_options(coef(fit()), OutDec = ","), c("0-1.5", "1.5-3"))
})

test_that("what was dropped, matched or assumed shows in every later summary", {
  data <- transform(
    toy_data(), treated = c("control", "cash")[treated + 1], y = replace(y, 1:2, NA)
  )
  study <- quiet(toy_study(data[c(1:90, NA), ]))
  expect_match(printed(summary(study)), "1 wholly empty row.*\"cash\" as treated")
  fits <- toy_fit(study, cbind(y, y2) ~ x)
  expect_match(printed(summary(fits$y)), "\"cash\" as treated.*Dropped 2 units")
  expect_no_match(printed(summary(fits$y2)), "Dropped 2 units")
  effect <- quiet(spill_effect(fits$y, subset = ~ ifelse(id > 5, TRUE, NA)))
  expect_match(printed(summary(spill_policy(effect))), "Dropped 2 units.*missing for 5 units")
})
