spill_policy <- without_advice("spill_policy")

shapes_fit <- function(study = toy_study(), formula = y ~ x, exposure = exposure_shapes(5), ...) {
  quiet(spill_reach(formula, study, exposure, ...))
}

in_doubles <- function(code) with_options(code, spillgmm.single = FALSE)

# Each row's weights, out to a distance of 5.
member_kernels <- function(members, toy, size = 1,
                           left_out = outer(toy$data$ward, toy$data$ward, `==`)) {
  lapply(split(members, seq_len(nrow(members))), oracle_member, toy$distance, 5, size, left_out)
}

# Refinement does not test again a member whose p-value is at the `floor`.
expect_members <- function(fit, case, floor = 0) {
  members <- as.data.frame(fit)
  wanted <- oracle_members(members, case)
  settled <- members$p.value <= floor
  expect_true(all(wanted$p.ratio[settled] <= 0.05))
  members <- members[!settled, ]
  wanted <- wanted[!settled, ]
  expect_same(members[c("t", "statistic")], wanted[c("t", "statistic")], 1e-6)
  expect_same(members$p.value, pmax(wanted$p.ratio, glance(fit)$spillover.p.value))
}

test_that("every member's test agrees with the oracle", {
  toy <- toy_parts(toy_data(60))
  fit <- in_doubles(shapes_fit(toy$study, refine = FALSE))
  members <- as.data.frame(fit)
  expect_named(
    members, c("shape", "scale", "range", "reach50", "reach90", "t", "statistic", "p.value")
  )
  expect_equal(nrow(unique(members[c("shape", "scale")])), 8)
  expect_members(fit, list(
    y = toy$data$y, w = toy$w, kernels = member_kernels(members, toy), own = 1:60,
    cluster = toy$data$ward, controls = toy$data$x
  ))
  single <- shapes_fit(toy$study, refine = FALSE)
  expect_lt(max(abs(as.data.frame(single)$statistic - members$statistic)), 0.01)
})

test_that("weighted households, sizes and a refined grid agree with the oracle", {
  toy <- toy_parts(toy_data(120, slope = 12))
  units <- transform(toy_households(toy$data, 2), weight = 1 + seq_len(240) %% 3)
  map <- exposure_shapes(5, c("ring", "gaussian"), "share", ~size, exclude = FALSE)
  fit_of <- function(...) shapes_fit(toy$study, spend ~ age, map, units, weights = ~weight, ...)
  fit <- in_doubles(fit_of())
  members <- as.data.frame(fit)
  expect_gt(nrow(members), nrow(as.data.frame(fit_of(refine = FALSE))))
  kernels <- member_kernels(members, toy, toy$data$size, toy$self)
  kernels <- lapply(kernels, function(x) x[units$id, ])
  expect_members(fit, list(
    y = units$spend, w = toy$w, kernels = kernels, own = units$id, cluster = toy$data$ward,
    controls = units$age, weights = units$weight
  ), floor = 1.5 / ncol(toy$w))
})

test_that("the reach is a quantile of the fit's own pairs, and its interval spans the set", {
  toy <- toy_parts()
  fit <- shapes_fit(toy$study, weights = ~weight)
  members <- as.data.frame(fit)
  nearest <- order(toy$distance)
  reach <- t(sapply(member_kernels(members, toy), function(kernel) {
    arrived <- cumsum((kernel * toy$data$weight)[nearest])
    toy$distance[nearest][colSums(outer(arrived / max(arrived), c(0.5, 0.9) - 1e-9, `<`)) + 1]
  }))
  expect_lt(max(abs(reach - as.matrix(members[c("reach50", "reach90")]))), 5 / 2048)
  kept <- members[members$p.value > 0.05, c("reach50", "reach90")]
  expect_named(coef(fit), c("reach50", "reach90"))
  expect_gt(nrow(merge(as.list(coef(fit)), kept)), 0)
  expect_true(all(confint(fit)[, 1] <= sapply(kept, min) & confint(fit)[, 2] >= sapply(kept, max)))
  expect_same(unlist(confidence_set(fit, parm = "reach90")), confint(fit)[2, ])
})

test_that("the reach's interval takes in the untested radii beside an accepted ring", {
  spans <- function(shape, beyond) {
    fit <- shapes_fit(exposure = exposure_shapes(5, shape, "share"))
    members <- as.data.frame(fit)
    ends <- range(which(members$p.value > 0.05)) + c(-beyond, beyond)
    expect_lt(diff(ends), nrow(members) - 1)
    rows <- max(ends[1], 1):min(ends[2], nrow(members))
    expect_same(confint(fit), t(sapply(members[rows, c("reach50", "reach90")], range)))
  }
  spans("ring", 1)
  spans("gaussian", 0)
})

test_that("an effect's header gives the reach the limits that confint() does", {
  fit <- shapes_fit(toy_study(toy_data(slope = 2)), exposure = exposure_shapes(5, "ring", "share"))
  members <- as.data.frame(fit)
  limits <- confint(fit)["reach90", ]
  expect_gt(diff(limits), diff(range(members$reach90[members$p.value > 0.05])))
  span <- paste("reach90 =", paste(number(limits, 4), collapse = " to "))
  effect <- quiet(spill_effect(fit))
  expect_match(printed(effect), span, fixed = TRUE)
  expect_match(printed(spill_policy(effect, 1)), span, fixed = TRUE)
})

test_that("a slope is the mean spillover of treating everyone, in the regression's own sample", {
  toy <- toy_parts()
  member <- list(shape = "exponential", scale = "sum", range = 1.7)
  kernel <- member_kernels(as.data.frame(member), toy)[[1]]
  fit <- shapes_fit(toy$study, weights = ~weight)
  everyone <- weighted.mean(rowSums(kernel), toy$data$weight)
  expect_same(exposures(fit, at = member)$exposure, drop(kernel %*% toy$data$treated) / everyone)
  expect_same(
    exposures(toy$study, exposure_shapes(5), at = member)$exposure,
    drop(kernel %*% toy$data$treated) / mean(rowSums(kernel))
  )
  for (subset in list(NULL, ~ east > 8)) {
    effect <- spill_effect(fit, subset = subset)
    expect_same(coef(spill_policy(effect, 1, 0)), sum(coef(effect)))
  }
  by_model <- spill_effect(fit, model = function(data) {
    lm(y ~ .treatment + .exposure + .exposure_expected, data, weights = weight)
  })
  expect_same(coef(spill_policy(by_model, 1, 0)), sum(coef(by_model)[c(".treatment", ".exposure")]))
})

test_that("a member is tested by name, on the grid or off it", {
  fit <- in_doubles(shapes_fit())
  member <- as.data.frame(fit)[30, ]
  expect_same(spill_test(fit, at = member)$p.value, member$p.value)
  member$range <- member$range * (1 + 1e-9)
  expect_same(in_doubles(spill_test(fit, at = member))$statistic, member$statistic, 1e-5)
  expect_same(spill_test(fit)$p.value, glance(fit)$j.p.value)
  expect_refusal(spill_test(fit, at = 3), "one member")
  expect_refusal(spill_test(fit, at = list(shape = "cone", scale = "sum", range = 1)), "`shape`")
})

test_that("the table by shape is each family fitted alone", {
  map <- function(shapes, ...) exposure_shapes(5, shapes, ...)
  fit <- shapes_fit(exposure = map(c("ring", "power")))
  members <- as.data.frame(fit)
  table <- tidy(fit, table = "shapes")
  expect_same(table$p.value, mapply(table$shape, table$scale, FUN = function(shape, scale) {
    max(members$p.value[members$shape == shape & members$scale == scale])
  }))
  alone <- shapes_fit(exposure = map("power", "sum"))
  expect_same(unlist(table[4, c("reach50", "reach90")]), coef(alone))
  policy <- function(fit) spill_policy(spill_effect(fit), 1, 0)
  columns <- c("estimate", "conf.low", "conf.high")
  expect_same(tidy(policy(fit), table = "shapes")[4, columns], tidy(policy(alone))[columns])
  expect_equal(tidy(spill_effect(fit), table = "shapes")$term, rep(".exposure", 4))
  expect_same(tidy(spill_compare(a = alone, b = alone), table = "shapes")$fit, c("a", "b"))
  expect_refusal(tidy(toy_reach(), table = "shapes"), "needs one fit")
  expect_refusal(tidy(policy(toy_reach()), table = "shapes"), "needs one fit")
})

test_that("several outcomes, threads, updates and saving leave the numbers alone", {
  study <- toy_study()
  map <- exposure_shapes(5, c("ring", "exponential"))
  fit <- shapes_fit(study, y2 ~ x, map)
  both <- shapes_fit(study, cbind(y, y2) ~ x, map)
  expect_same(as.data.frame(both$y2), as.data.frame(fit), 1e-4)
  expect_same(as.data.frame(quiet(update(both$y, y2 ~ .))), as.data.frame(fit))
  alone <- with_options(shapes_fit(study, y2 ~ x, map), spillgmm.threads = 1)
  expect_identical(as.data.frame(alone), as.data.frame(fit))
  expect_same(tidy(spill_effect(unserialize(serialize(fit, NULL)))), tidy(spill_effect(fit)))
})

test_that("arms, periods and networks find what was planted", {
  skip_on_cran()
  few <- exposure_shapes(20, c("ring", "exponential"), "share")
  covers <- function(limits, truth) expect_true(all(limits[, 1] < truth & truth < limits[, 2]))
  place <- space_lonlat(~lon, ~lat)
  arms <- spill_study(spill_example("arms"), ~arm, design_complete(~ward, ~district), place,
    control = "none", draws = 99, seed = 1
  )
  effect <- quiet(spill_effect(shapes_fit(arms, income ~ baseline, few)))
  reached <- function(radius) {
    mean(exposures(arms, exposure_ring(radius, exclude = ~ward, arm = "cash"))$expected > 0)
  }
  covers(confint(effect, c(".exposure_cash", ".exposure_food")), c(4 * reached(12), 2 * reached(6)))
  expect_match(printed(effect), "reach50")
  panel <- spill_study(spill_example("rollout"), ~treated, design_complete(~ward), place,
    id = ~village, time = ~wave, draws = 99, seed = 1
  )
  effect <- quiet(spill_effect(shapes_fit(panel, income ~ 1 | village + wave, few)))
  covers(confint(effect, ".exposure"), 2)
  friends <- spill_study(spill_example("friends"), ~treated, design_complete(block = ~school),
    space_network(spill_example("friendships")),
    id = ~pupil, draws = 99, seed = 1
  )
  fit <- shapes_fit(friends, score ~ baseline, exposure_shapes())
  expect_same(coef(fit), c(2, 2))
})

test_that("spill_power() plants a member", {
  member <- list(shape = "gaussian", scale = "share", range = 2)
  map <- exposure_shapes(5, "gaussian", "share")
  power <- quiet(spill_power(toy_study(), map, member, c(0, 20), times = 4, seed = 1))
  expect_equal(tidy(power)$power[2], 1)
  expect_match(printed(power), "reach50")
  expect_refusal(spill_power(toy_study(), map, effect = 1), "one member")
})

test_that("the printout answers in words, and says what to try", {
  data <- toy_data()
  fit <- shapes_fit(toy_study(data))
  expect_match(printed(fit), "Half of the spillover arrives within .* farther than 5")
  expect_match(printed(summary(fit)), "reach90")
  none <- shapes_fit(toy_study(data), x ~ 1)
  expect_match(printed(none), "The data cannot say")
  expect_true(all(as.data.frame(none)$p.value > 0.05))
  short <- shapes_fit(toy_study(toy_data(slope = 12)), exposure = exposure_shapes(2))
  expect_match(printed(short), "a larger `within`")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (x in list(fit, none, short, spill_effect(fit))) expect_no_error(plot(x))
})

test_that("the default ring says that it assumes a ring, and a chosen one does not", {
  default <- quiet(spill_reach(y ~ x, toy_study()))
  expect_match(printed(default), "assumes a ring.*exposure_shapes")
  expect_match(printed(spill_policy(spill_effect(default))), "assumes a ring.*exposure_shapes")
  expect_false(grepl("exposure_shapes", printed(toy_reach())))
})

test_that("the own cluster is left out unless it is asked for, and bad input is refused", {
  study <- toy_study()
  member <- list(shape = "ring", scale = "share", range = 2)
  values <- function(...) exposures(study, exposure_shapes(5, ...), at = member)$exposure
  expect_same(values(), values(exclude = ~ward))
  expect_same(cor(values(exclude = FALSE), exposures(study, exposure_ring(sqrt(8)))$exposure), 1)
  expect_refusal(exposure_shapes(0), "`within`")
  expect_refusal(exposure_shapes(shapes = "cone"), "`shapes`")
  expect_refusal(exposure_shapes(scale = character()), "`scale`")
  expect_refusal(shapes_fit(study, exposure = exposure_shapes(1e-3)), "holds no one")
  expect_refusal(shapes_fit(toy_study(space = NULL)), "space")
  expect_refusal(spill_gmm(y ~ x, study, exposure_shapes()), "spill_reach")
  expect_refusal(exposure_joint(a = exposure_shapes(), b = exposure_ring(1)), "one shape")
  expect_refusal(spill_effect(shapes_fit(study), uncertainty = "delta"), "no continuous")
})
