# modelsummary is not needed here: these are the methods that it calls, as it calls them.

table_of <- function(x, coef_map = NULL, coef_omit = NULL, gof_map = NULL, shape = NULL, ...) {
  list(
    terms = table_estimates(x, verbose = FALSE, effects = "all", coef_rename = FALSE, ...),
    row = table_glance(x, verbose = FALSE, gof_map = gof_map, metrics = "common"),
    notes = unlist(Filter(Negate(is.na), table_notes(x)))
  )
}

test_that("a table has an effect's own intervals, with labels in words and rounded statistics", {
  fit <- toy_reach()
  effect <- spill_effect(fit)
  table <- expect_silent(table_of(effect, ci = 0.9))
  expect_identical(table$terms$term, c("Own treatment", "Exposure"))
  expect_identical(table$terms[-1], tidy(effect, conf.level = 0.9)[-1])
  expect_identical(table$notes[c("nobs", "Radius", "No spillovers, p")], c(
    nobs = "90", Radius = "3", "No spillovers, p" = sprintf("%.3f", glance(fit)$spillover.p.value)
  ))
  expect_identical(
    table_of(effect, uncertainty = "fixed")$terms$conf.low,
    tidy(effect, uncertainty = "fixed")$conf.low
  )
  expect_identical(confidence_set(fit)$upper, 3)
  expect_identical(table_of(fit)$notes[["95% set for radius"]], "3")
})

test_that("every result has distinct labels, and one row of statistics", {
  fits <- toy_reach(formula = cbind(y, y2) ~ x)
  support <- suppressWarnings(example_support())
  path <- spill_effect(support)
  results <- suppressWarnings(quiet(list(
    fits, spill_effect(fits), spill_policy(spill_effect(fits$y)), spill_response(fits$y),
    spill_distance(cbind(y, y2) ~ x, toy_study(), c(0, 2, 4)), support, path,
    spill_compare(group = toy_fit(exposure = exposure_group(~zone)), ring = fits$y),
    spill_split(support, ~sublocation, times = 2, seed = 1),
    spill_sieve(toy_fit(moments = moments_sieve(4))),
    spill_power(toy_study(), exposure_ring(1:4), 3, c(1, 2), times = 2, seed = 1)
  )))
  for (x in results) {
    table <- expect_silent(table_of(x, ci = NULL))
    expect_identical(anyDuplicated(table$terms$term), 0L)
    expect_type(table$terms$estimate, "double")
    expect_identical(nrow(table$row), 1L)
    expect_no_match(c(table$terms$term, names(table$notes)), "^[.]|p[.]value|j[.]|NA")
    expect_no_match(table$notes, "[.][0-9]{6}")
  }
  labelled <- with(table_of(path)$terms, estimate[term == "Exposure, support 4"])
  expect_identical(labelled, with(tidy(path), estimate[term == ".exposure" & support == 4]))
})

test_that("a call that names terms or statistics as tidy() and glance() do still finds them", {
  effect <- spill_effect(toy_reach())
  terms <- names(coef(effect))
  expect_identical(table_of(effect, coef_map = c(.exposure = "Spillover"))$terms$term, terms)
  expect_identical(table_of(effect, coef_omit = "^[.]treat")$terms$term, terms)
  expect_identical(table_of(effect, shape = list(group_name = "fit"))$terms$term, terms)
  expect_identical(table_of(effect, coef_map = "Exposure")$terms$term[2], "Exposure")
  table <- table_of(effect, gof_map = list(list(raw = "j.p.value", clean = "J", fmt = 2)))
  expect_null(table$notes)
  expect_identical(table$row, glance(effect))
})
