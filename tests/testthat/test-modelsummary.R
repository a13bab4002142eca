skip_if_not_installed("modelsummary")

# The table as text, with a row for each estimate and statistic.
table_of <- function(x, ..., statistic = NULL) {
  modelsummary::modelsummary(x, output = "data.frame", statistic = statistic, ...)
}

rows_of <- function(table, part = "estimates") {
  rows <- table[table$part == part, ]
  stats::setNames(rows[[ncol(rows)]], rows$term)
}

rounded <- function(x) sprintf("%.3f", x)

test_that("a table has an effect's own intervals, with labels in words and rounded statistics", {
  fit <- toy_reach()
  effect <- spill_effect(fit)
  table <- expect_silent(table_of(effect, estimate = "conf.low", conf_level = 0.9))
  limits <- rounded(confint(effect, level = 0.9)[, 1])
  expect_identical(rows_of(table), c("Own treatment" = limits[1], Exposure = limits[2]))
  expect_identical(rows_of(table, "gof")[c("Num.Obs.", "Radius", "No spillovers, p")], c(
    Num.Obs. = "90", Radius = "3", "No spillovers, p" = rounded(glance(fit)$spillover.p.value)
  ))
  expect_same(
    rows_of(table_of(effect, estimate = "conf.low", uncertainty = "fixed")),
    rounded(tidy(effect, uncertainty = "fixed")$conf.low)
  )
  expect_identical(confidence_set(fit)$upper, 3)
  expect_identical(rows_of(table_of(fit), "gof")[["95% set for radius"]], "3")
  expect_identical(modelsummary::get_estimates(effect)$term, c("Own treatment", "Exposure"))
})

test_that("every result has distinct labels, and rounded statistics", {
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
    table <- expect_silent(table_of(x))
    expect_identical(anyDuplicated(names(rows_of(table))), 0L)
    expect_no_match(table$term, "^[.]|p[.]value|j[.]|NA")
    expect_no_match(rows_of(table, "gof"), "[.][0-9]{6}")
  }
  expect_identical(
    rows_of(table_of(path))[["Exposure, support 4"]],
    with(tidy(path), rounded(estimate[term == ".exposure" & support == 4]))
  )
  expect_named(rows_of(table_of(path, shape = term ~ support)), unique(tidy(path)$term))
})

test_that("rows are picked by their labels, by the names of tidy() and glance(), or by both", {
  effect <- spill_effect(toy_reach())
  own <- rounded(coef(effect)[[1]])
  slope <- rounded(coef(effect)[[2]])
  picked <- function(...) rows_of(table_of(effect, ...))
  expect_identical(picked(coef_map = c(.exposure = "Spillover")), c(Spillover = slope))
  expect_identical(picked(coef_map = "Exposure"), c(Exposure = slope))
  expect_identical(picked(coef_map = c(Exposure = "B", .treatment = "A")), c(B = slope, A = own))
  expect_identical(picked(coef_rename = c(.exposure = "B")), c(.treatment = own, B = slope))
  for (pattern in c("Own treatment", "treatment", "^(?!Exposure)")) {
    expect_identical(picked(coef_omit = pattern), c(Exposure = slope))
  }
  for (pattern in c("^[.]treat", "^(?![.]exposure)")) {
    expect_identical(picked(coef_omit = pattern), c(.exposure = slope))
  }
  expect_identical(picked(coef_omit = "Own", coef_rename = c(.exposure = "B")), c(B = slope))

  statistics <- function(...) rows_of(table_of(effect, ...), "gof")
  j <- list(raw = "j.p.value", clean = "J", fmt = 3)
  expect_identical(
    statistics(gof_map = list(j, list(raw = "Radius", clean = "R", fmt = 0))),
    c(J = rounded(glance(effect)$j.p.value), R = "3")
  )
  expect_identical(statistics(gof_omit = "^(?!Radius)"), c(Radius = "3"))
  expect_no_match(names(statistics(gof_omit = "^j[.]|Radius")), "^j[.]|adius")
})

test_that("a future plan, or a caller's own variables, change no table", {
  skip_if_not_installed("future.apply")
  effects <- unclass(spill_effect(toy_reach(formula = cbind(y, y2) ~ x)))
  tables <- function() {
    list(
      table_of(effects, gof_omit = "^j[.]"), table_of(effects, coef_omit = "^(?!Exposure)"),
      table_of(effects, coef_map = c(.exposure = "Spillover"), gof_map = NA)
    )
  }
  expected <- tables()
  expect_identical(rows_of(expected[[3]]), c(Spillover = rounded(coef(effects$y2)[[2]])))
  inside <- function(coef_map = ".exposure") modelsummary::get_estimates(effects$y)$term
  expect_identical(inside(), c("Own treatment", "Exposure"))

  skip_on_cran()
  workers <- parallel::makeCluster(2)
  on.exit(parallel::stopCluster(workers))
  parallel::clusterCall(workers, eval, call(".libPaths", .libPaths()))
  parallel::clusterCall(workers, loadNamespace, "spillgmm")
  before <- future::plan(future::cluster, workers = workers)
  on.exit(future::plan(before), add = TRUE, after = FALSE)
  # future.apply may say that the workers gave up.
  expect_identical(suppressWarnings(tables()), expected)
})

test_that("a table says what its numbers are, in labels that LaTeX can take", {
  skip_if_not_installed("modelsummary")
  fit <- toy_reach(exposure = exposure_ring(2:4, exclude = ~ward))
  effect <- spill_effect(fit)
  expect_equal(table_of(effect)$term[1], "Own treatment (+ within-cluster spillover)")
  expect_equal(table_of(effect, coef_map = c("Own treatment" = "Direct"))$term[1], "Direct")
  expect_true("95 percent set for radius" %in% table_of(fit, escape = FALSE)$term)
  expect_no_warning(table_of(effect, mc.cores = 2))
  mine <- `dimnames<-`(diag(c(4, 9)), dimnames(vcov(effect)))
  table <- expect_no_warning(table_of(effect, vcov = list(Mine = mine), statistic = "std.error"))
  expect_equal(table[table$statistic == "std.error", 4], c("(2.000)", "(3.000)"))
})
