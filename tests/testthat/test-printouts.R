spill_policy <- without_advice("spill_policy")

# A fit whose tests gave these p-values. As in one that was saved in format 2, its groups have none.
with_results <- function(none = 1 / 60, rivals = 0.5, bands = 0.5, path = NULL, fit = toy_reach()) {
  fit$answers[c("untreated", "treated")] <- NULL
  fit$answers$spillovers$result$p.value <- none
  fit$answers$rivals$result$p.value <- max(rivals, none)
  fit$answers$map$result$p.value <- bands
  fit$answers$parameter$path$p.value <- pmax(path %||% fit$answers$parameter$path$p.value, none)
  fit
}

village_study <- function() {
  spill_study(spill_example("villages"), ~treated, design_complete(~ward, ~district),
    space_lonlat(~lon, ~lat),
    draws = 199, seed = 1
  )
}

test_that("the printouts read as they should", {
  fit <- quiet(spill_reach(income ~ baseline | district, village_study(), exposure_ring(8:16)))
  expect_snapshot(summary(fit))
  effect <- quiet(spill_effect(fit, by = ~.treatment))
  expect_snapshot(effect)
})

test_that("no default printout passes 80 words, counting each number as one", {
  expect_short <- function(x) expect_lte(lengths(strsplit(trimws(printed(x)), " ")), 80)
  flat <- toy_study(toy_data(slope = 0))
  fits <- list(
    quiet(spill_reach(income ~ baseline, village_study())), toy_reach(),
    toy_reach(flat), toy_reach(flat, exposure = NULL),
    toy_reach(exposure = exposure_ring(3, exclude = ~ward)),
    toy_reach(exposure = exposure_group(~ id %% 9)),
    toy_reach(exposure = exposure_joint(a = exposure_ring(2:4), b = exposure_group(~ id %% 9))),
    toy_reach(arms_study()), toy_reach(arms_study(), exposure = NULL),
    toy_reach(formula = cbind(y, y2) ~ x, exposure = NULL),
    with_results(0.04, rivals = 0.04, bands = 1 / 60, path = c(0.01, 0.01, 0.5, 0.5, 0.5))
  )
  for (fit in fits) {
    effect <- spill_effect(fit)
    for (x in list(fit, effect, spill_policy(effect))) expect_short(x)
  }
  for (fit in fits[1:4]) expect_short(spill_effect(fit, by = ~.treatment))
  for (fit in fits[2:4]) expect_short(spill_effect(fit, by = ~zone))
})

test_that("a fit gives its numbers, and only the cautions that they call for", {
  expect_no_match(printed(with_results(fit = toy_reach(toy_study(draws = 199)))), "reject|grid")
  none <- with_results(none = 0.5)
  expect_match(printed(none), "No spillovers: p = 0.5 .*no estimate is shown")
  expect_no_match(printed(none), "radius")
  expect_null(drawn(none, "vline", "estimate"))
  expect_same(drawn(toy_reach(), "vline", "estimate")$x, 3)
  expect_match(printed(with_results(path = rep(1 / 60, 5))), "3 empty.*Every value .* rejected")
  expect_match(printed(with_results(rivals = 1 / 60)), "<= 0.017 .alternatives.*however narrow")
  expect_match(printed(with_results(none = 0.0504)), "p = 0.0504", fixed = TRUE)
})

test_that("the p-value of no spillovers is the pooled one, with the groups' beside it", {
  fit <- toy_reach(toy_study(draws = 199))
  p_values <- c(spillovers = 0.25, untreated = 0.01, treated = 0.6)
  for (name in names(p_values)) fit$answers[[name]]$result$p.value <- p_values[[name]]
  words <- "No spillovers: p = 0.25 (among the untreated 0.01, the treated 0.6)"
  for (x in list(fit, spill_effect(fit), spill_policy(spill_effect(fit)))) {
    expect_match(printed(x), words, fixed = TRUE)
    expect_no_match(printed(x), "Yes|No[.,]")
  }
  expect_match(printed(fit), "by = ~.treatment", fixed = TRUE)
  expect_equal(summary(fit)$p.value, 0.25)
  expect_match(printed(spill_compare(a = fit, b = fit)), "p 0.25 0.25 among the untreated 0.01")
})

test_that("a direct effect says so if it holds the spillover inside its cluster", {
  label <- "+ within-cluster spillover"
  says <- function(...) grepl(label, printed(spill_effect(toy_reach(...))), fixed = TRUE)
  outside <- exposure_ring(3, exclude = ~ward)
  expect_true(says(exposure = NULL))
  expect_true(says(exposure = outside))
  expect_false(says(exposure = exposure_ring(1:5)))
  expect_false(says(toy_study(design = design_complete()), exposure = outside))
  effect <- spill_effect(toy_reach(exposure = outside))
  expect_match(printed(summary(effect)), label, fixed = TRUE)
  expect_match(effect_label(effect, ".treatment"), label, fixed = TRUE)
  expect_match(printed(spill_distance(y ~ x, toy_study(), c(0, 3))), label, fixed = TRUE)
})

test_that("groups are named as the data name them", {
  data <- toy_data()
  data$third <- c(0.3, 0.1 + 0.2, 1)[1 + data$id %% 3]
  data$side <- structure(data$zone, labels = c(west = 1, east = 2))
  fit <- toy_reach(toy_study(data), exposure = exposure_ring(3))
  rounded <- spill_effect(fit, by = ~ round(third, 1))
  expect_equal(coef(spill_effect(fit, by = ~third)), coef(rounded))
  labelled <- tidy(spill_effect(fit, by = ~side))
  expect_equal(labelled$by, rep(c("west", "east"), 2))
  expect_equal(labelled$estimate, tidy(spill_effect(fit, by = ~zone))$estimate)
  expect_match(printed(spill_effect(fit, by = ~.treatment)), "Direct unexposed")
})

test_that("a legend that is moved to the side stands in a column", {
  skip_if_not_installed("ggplot2")
  grDevices::pdf(NULL, 7, 5)
  on.exit(grDevices::dev.off())
  figure <- ggplot2::autoplot(spill_effect(toy_reach())) + ggplot2::theme_minimal()
  margins <- grid::convertWidth(sum(ggplot2::ggplotGrob(figure)$widths), "in", valueOnly = TRUE)
  expect_gt(7 - margins, 4)
})

test_that("a summary gives each effect's range over the mapping's set", {
  fit <- with_results(path = c(1 / 60, 0.2, 0.9, 0.3, 0.1))
  expect_match(printed(fit), "3 2 to 5 .*grid's upper edge")
  effect <- spill_effect(fit)
  fixed <- lapply(2:5, function(radius) {
    spill_effect(toy_reach(exposure = exposure_ring(radius, ~size)))
  })
  span <- function(values) paste("runs from", signif(min(values), 3), "to", signif(max(values), 3))
  slopes <- vapply(fixed, function(one) coef(one)[[".exposure"]], 0)
  expect_match(printed(summary(effect)), paste("`.exposure`", span(slopes)))
  policies <- vapply(fixed, function(one) coef(spill_policy(one)), 0)
  expect_match(printed(summary(spill_policy(effect))), paste("the effect", span(policies)))
  doubled <- spill_combine(~ 2 * a, a = spill_policy(effect))
  expect_match(printed(summary(doubled)), span(2 * policies))
  expect_match(printed(spill_effect(fit, uncertainty = "fixed")), "take the mapping as known")

  alike <- toy_reach(exposure = exposure_ring(c(3, 3 + 1e-9), ~size))
  expect_no_match(printed(summary(spill_effect(alike))), "wide|runs from")
})

test_that("a p-value at the floor of the draws prints as a bound, and is kept as a number", {
  fit <- toy_reach()
  expect_equal(glance(fit)$spillover.p.value, 1 / 60)
  expect_match(printed(summary(fit)), " p <= 0.017.*path.*<=0.0167")
  expect_match(printed(spill_test(fit, "none")), "p-value <= 0.01667")
  expect_match(printed(spill_test(fit, 1)), "p-value <= 0.01667")
  expect_match(printed(spill_test(fit, 3)), "p-value = ")
  expect_match(printed(spill_compare(a = fit, b = toy_fit())), "<=0.0167.*<=0.0167")
  expect_no_match(printed(with_results(none = 2 / 60)), "<=")
  expect_no_match(printed(summary(toy_fit(covariance = cov_cluster(~ward)))), "<=")

  joint <- exposure_joint(near = exposure_ring(3, ~size), zone = exposure_group(~ id %% 9))
  expect_match(printed(toy_reach(exposure = joint)), "No spillovers: p <= 0.034")
})

test_that("an effect's p-value is a bound just where more draws lower it", {
  policy <- function(draws, ...) {
    fit <- toy_reach(toy_study(draws = draws), exposure = exposure_ring(c(3, 15), ~size))
    spill_policy(spill_effect(fit, ...), subset = ~ treated == 0)
  }
  expect_match(printed(summary(policy(59))), "<=0.0[0-9]+ .*more draws could lower")
  expect_lt(tidy(policy(299))$p.value, tidy(policy(59))$p.value / 2)
  expect_match(printed(spill_combine(~ 2 * a, a = policy(59))), "<=0.0")
  expect_no_match(printed(policy(59, uncertainty = "fixed")), "<=")
})

test_that("printouts name only the terms that there are, and parameters as parameters", {
  industries <- spill_example("industries")
  study <- spill_study(industries, ~shock, design_complete(), id = ~industry, draws = 59, seed = 1)
  effect <- spill_effect(quiet(spill_reach(growth ~ 1, study,
    exposure_weights(spill_example("employment")),
    data = spill_example("regions")
  )))
  expect_no_match(printed(effect), ".treatment|own treatment")
  expect_match(printed(suppressWarnings(spill_policy(effect, 1))), "a dose of 1 for every source")
  expect_match(printed(summary(study)), "Mean dose")
  response <- quiet(suppressWarnings(spill_response(fit_of(effect))))
  response$line$p.value <- 0.001
  expect_match(printed(response), "by exposure.*`I\\(.exposure\\^2\\)`\\.")

  arms <- spill_effect(toy_reach(arms_study(), exposure = exposure_ring(3)))
  expect_match(printed(arms), "radius = 3 for `.exposure_cash`", fixed = TRUE)
})

test_that("a p-value near the level says how many draws would settle it", {
  fit <- toy_reach(toy_study(draws = 199))
  expect_match(printed(with_results(0.07, fit = fit)), "use 2,000 `draws`")
  expect_match(printed(with_results(0.05, fit = fit)), "across 0.05\\.$")
  expect_no_match(printed(with_results(0.005, fit = fit)), "Other draws")
  expect_no_match(printed(with_results(0.3, fit = fit)), "Other draws")
})

test_that("a spillover that seems to disagree with its fit says why, and a total does not", {
  effect <- spill_effect(with_results(none = 0.5), uncertainty = "fixed")
  expect_match(printed(effect), "No spillovers: p = 0.5.*That test is exact")
  expect_no_match(printed(spill_policy(effect)), "That test")
  flat <- with_results(fit = toy_reach(toy_study(toy_data(slope = 0))))
  expect_match(printed(spill_effect(flat)), "size is uncertain")
  expect_no_match(printed(spill_effect(toy_reach())), "reject|No spillovers|uncertain")
})

test_that("spill_gmm() says when it cannot reject", {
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
