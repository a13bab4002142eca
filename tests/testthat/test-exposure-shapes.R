spill_policy <- without_advice("spill_policy")

shapes_fit <- function(study = toy_study(), formula = y ~ x, exposure = exposure_shapes(5), ...) {
  quiet(spill_reach(formula, study, exposure, ...))
}

# Each row's weights, out to a distance of 5.
member_kernels <- function(members, toy, size = 1,
                           left_out = outer(toy$data$ward, toy$data$ward, `==`)) {
  lapply(split(members, seq_len(nrow(members))), oracle_member, toy$distance, 5, size, left_out)
}

test_that("a member's reach is a quantile of the fit's own pairs", {
  toy <- toy_parts()
  fit <- shapes_fit(toy$study, weights = ~weight)
  members <- as.data.frame(fit)
  expect_named(
    members, c("shape", "scale", "range", "reach50", "reach90", "t", "statistic", "p.value")
  )
  expect_equal(nrow(unique(members[c("shape", "scale")])), 8)
  nearest <- order(toy$distance)
  reach <- t(sapply(member_kernels(members, toy), function(kernel) {
    arrived <- cumsum((kernel * toy$data$weight)[nearest])
    toy$distance[nearest][colSums(outer(arrived / max(arrived), c(0.5, 0.9) - 1e-9, `<`)) + 1]
  }))
  gaps <- abs(reach - as.matrix(members[c("reach50", "reach90")]))
  expect_lt(max(gaps[members$shape == "ring" & members$scale == "sum", ]), 5 / 2048)
  # Shares are exact at each radius, so they err by less than half of the step between two.
  expect_lt(max((gaps / reach)[members$range > 1, ]), 0.1)
  expect_named(coef(fit), c("reach50", "reach90"))
  expect_true(all(confint(fit)[, 1] <= coef(fit) & coef(fit) <= confint(fit)[, 2]))
  expect_same(unlist(confidence_set(fit, parm = "reach90")), confint(fit)[2, ])
  expect_same(confidence_set(fit), members[members$p.value > 0.05, ])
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
  fit <- shapes_fit()
  member <- as.data.frame(fit)[30, ]
  expect_same(spill_test(fit, at = member)$p.value, member$p.value)
  member$range <- member$range * (1 + 1e-9)
  expect_same(spill_test(fit, at = member)$statistic, member$statistic, 0.01)
  expect_same(spill_test(fit)$p.value, glance(fit)$j.p.value)
  expect_refusal(spill_test(fit, at = 3), "one member")
  expect_refusal(spill_test(fit, at = list(shape = "cone", scale = "sum", range = 1)), "`shape`")
})

test_that("the table by shape assumes one member, which shortens the interval", {
  data <- toy_data(240, slope = 8)
  map <- function(shapes, ...) exposure_shapes(5, shapes, ..., size = ~size, exclude = FALSE)
  fit <- shapes_fit(toy_study(data), exposure = map(c("ring", "power")))
  table <- tidy(fit, table = "shapes")
  expect_equal(table$p.value > 0.05, c(TRUE, FALSE, FALSE, FALSE))
  expect_same(sqrt(2) * table$range[1], 3, 0.06)
  policy <- function(fit) spill_policy(spill_effect(fit), 1, 0)
  ring <- tidy(policy(fit), table = "shapes")[1, ]
  expect_true(ring$conf.low < 9 && 9 < ring$conf.high)
  expect_lt(ring$conf.high - ring$conf.low, diff(confint(policy(fit))[1, ]))
  alone <- shapes_fit(exposure = map("power", "sum"))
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
  expect_match(printed(effect), "any shape that fades")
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
  expect_match(printed(fit), "Half of the spillover is within .* ends by 5")
  expect_match(printed(summary(fit)), "reach90")
  none <- shapes_fit(toy_study(data), x ~ 1)
  expect_match(printed(none), "no estimate is shown")
  expect_true(all(as.data.frame(none)$p.value > 0.05))
  short <- shapes_fit(toy_study(toy_data(400, slope = 12)), exposure = exposure_shapes(2))
  expect_match(printed(short), "The data reject that")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (x in list(fit, none, short, spill_effect(fit))) expect_no_error(plot(x))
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

test_that("the default `within` stays inside separate sites, whatever the gap", {
  set.seed(3)
  data <- data.frame(id = 1:120, site = rep(1:4, each = 30), north = runif(120, 0, 12))
  east <- runif(120, 0, 12)
  data$treated <- ave(data$id, data$site, FUN = function(x) sample(seq_along(x) %% 2))
  data$y <- data$treated + rnorm(120)
  within <- function(gap, design) {
    study <- toy_study(transform(data, east = east + gap * site), design = design)
    sqrt(2) * max(as.data.frame(shapes_fit(study, y ~ 1 | site, exposure_shapes()))$range)
  }
  apart <- toy_distance(cbind(data, east = east + 100 * data$site))
  tenth <- median(apply(apart, 1, function(d) sort(d)[11]))
  for (design in list(design_complete(), design_complete(block = ~site))) {
    expect_same(c(within(100, design), within(1e4, design)), rep(tenth, 2))
  }
  # Blocks that touch: a ring still leaves out half of the unit's own.
  own_block <- apply(replace(apart, apart > 50, Inf), 1, function(d) sort(d)[16])
  expect_lte(within(12, design_complete(block = ~site)), median(own_block))
})

test_that("a huge `within` is cut to the largest distance in the data", {
  data <- toy_data()
  fits <- lapply(c(max(toy_distance(data)), 1e9, Inf), function(within) {
    shapes_fit(toy_study(data), exposure = exposure_shapes(within))
  })
  for (fit in fits[-1]) expect_same(tidy(fit), tidy(fits[[1]]), 1e-6)
  line <- toy_study(data, space = space_network(data.frame(from = 1:89, to = 2:90)))
  hops <- as.data.frame(shapes_fit(line, exposure = exposure_shapes(1e9, "ring", "sum")))
  expect_lte(sqrt(2) * max(hops$range), 89 + 1e-9)
  expect_lte(nrow(hops), 24)
  expect_refusal(with_options(shapes_fit(), spillgmm.max_pairs = 100), "`within`")
})

test_that("people who share their village's coordinates expose each other", {
  set.seed(1)
  data <- data.frame(
    id = 1:1200, east = rep(runif(40, 0, 30), 30), north = rep(runif(40, 0, 30), 30)
  )
  data$treated <- sample(rep(0:1, 600))
  others <- (ave(data$treated, data$east, FUN = sum) - data$treated) / 29
  data$y <- data$treated + 10 * others + rnorm(1200, 0, 0.5)
  for (map in list(exposure_shapes(6), exposure_shapes())) {
    fit <- shapes_fit(toy_study(data, design = design_complete()), y ~ 1, map)
    expect_same(coef(fit), c(0, 0))
    expect_same(coef(spill_effect(fit)), c(1, 10), 0.05)
  }
})

test_that("a fit from before the mixture keeps its numbers, and a further step refits it", {
  fixture <- readRDS(test_path("fixtures", "simulated-kinds-3.rds"))
  old <- fixture$saved$results[c("shapes", "of_shapes")]
  for (name in names(old)) {
    expect_same(Filter(is.numeric, tidy(old[[name]])), fixture$numbers$results[[name]], 1e-6)
  }
  expect_gt(nrow(as.data.frame(old$shapes)), 60)
  fresh <- toy_reach(fixture$saved$study, exposure = exposure_shapes(5, c("ring", "power")))
  expect_note(effect <- spill_effect(old$shapes), "refitted")
  expect_same(tidy(effect), tidy(spill_effect(fresh)))
  expect_note(policy <- spill_policy(old$of_shapes, 1), "refitted")
  expect_same(tidy(policy), tidy(spill_policy(effect, 1)))
  expect_same(quiet(tidy(old$shapes, table = "shapes")), tidy(fresh, table = "shapes"))
})
