# The toy study as the oracle takes it, with rings of these radii.
ring_case <- function(toy, radii = 1:5, ..., share = TRUE) {
  rings <- lapply(radii, function(r) {
    oracle_weights(toy$distance <= r, toy$data$size, toy$self, share)
  })
  case <- list(
    y = toy$data$y, w = toy$w, kernels = rings, own = seq_len(nrow(toy$data)),
    cluster = toy$data$ward, controls = toy$data$x
  )
  replace(case, names(list(...)), list(...))
}

test_that("the worked case is reproduced", {
  read <- function(name, ...) read.csv(test_path("fixtures", "simulated-worked", name), ...)
  design <- design_draws(read("draws.csv", header = FALSE), cluster = ~ward)
  study <- spill_study(read("villages.csv"), ~treated, design, space_lonlat(~lon, ~lat))
  fit <- toy_reach(study, income ~ baseline, exposure_ring(1:12, ~population, exclude = ~ward))
  expect_named(as.data.frame(fit), names(read("reach.csv")))
  expect_lt(max(abs(as.data.frame(fit) - read("reach.csv"))), 1e-8)
  expect_equal(coef(fit), c(radius = 7))
  expect_same(unlist(spill_test(fit, "none")[c("statistic", "p.value")]), c(7.73834959, 0.005))
})

test_that("rings agree with the oracle, on a long grid and under a weak signal too", {
  toy <- toy_parts()
  expect_oracle(toy_reach(toy$study), ring_case(toy))
  weak <- toy_parts(toy_data(60, 3, slope = 0.7))
  radii <- 1:19 / 3
  expect_oracle(
    toy_reach(weak$study, exposure = exposure_ring(radii, ~size, "sum")),
    ring_case(weak, radii, share = FALSE)
  )
})

test_that("weights, amounts, `given` and several sets of fixed effects agree with the oracle", {
  data <- transform(toy_data(seed = 2), row = id %% 7, dose = 1 + id %% 3)
  toy <- toy_parts(data, toy_study(data, amount = ~dose))
  group <- oracle_exposure(outer(data$row, data$row, `==`), toy$w * data$dose, 1, toy$self)
  fit <- toy_reach(toy$study, y ~ x | row + zone + ward %% 4 + (row > 3),
    weights = ~weight, given = list(near = exposure_group(~row))
  )
  controls <- model.matrix(~ x + factor(row) + factor(zone) + factor(ward %% 4), data)
  expect_oracle(fit, ring_case(toy,
    controls = controls, weights = data$weight, amount = data$dose, given = list(group)
  ))
})

test_that("households under saturation, and units without a source, agree with the oracle", {
  data <- transform(toy_data(60), area = ceiling(ward / 2))
  data$share <- c(1, 2)[data$area %% 2 + 1] / 3
  data$treated <- +(ave(data$x, data$area, FUN = rank) <= 6 * data$share)
  toy <- toy_parts(data, toy_study(data, design = design_saturation(~area, ~share)))
  units <- transform(toy_households(data, 2), cell = seq_len(120) %% 5)
  case <- ring_case(toy,
    y = units$spend, own = units$id, cluster = data$area, lot = data$id,
    controls = model.matrix(~ age + factor(cell), units)
  )
  case$kernels <- lapply(case$kernels, function(kernel) kernel[units$id, ])
  expect_oracle(toy_reach(toy$study, spend ~ age | cell, data = units), case)

  markets <- data.frame(east = runif(50, 0, 20), north = runif(50, 0, 20), price = rnorm(50))
  rings <- lapply(2:4, function(r) oracle_weights(toy_distance(markets, data) <= r))
  fit <- toy_reach(toy$study, price ~ 1, exposure_ring(2:4),
    data = markets, location = space_xy(~east, ~north)
  )
  expect_oracle(fit, list(y = markets$price, w = toy$w, kernels = rings))
})

test_that("gravity, hops, groups and custom maps agree with the oracle", {
  toy <- toy_parts()
  decays <- c(0.3, 0.6, 1.2)
  fading <- lapply(decays, function(rate) oracle_weights(exp(-rate * toy$distance), 1, toy$self))
  expect_oracle(
    toy_reach(toy$study, exposure = exposure_gravity(decays)), ring_case(toy, kernels = fading)
  )
  custom <- exposure_custom(function(w, theta) fading[[theta]] %*% w, 1:3)
  expect_oracle(
    toy_reach(toy$study, exposure = custom), ring_case(toy, kernels = fading, mutual = FALSE)
  )

  group <- list(oracle_weights(outer(toy$data$id %% 9, toy$data$id %% 9, `==`), 1, toy$self))
  expect_oracle(
    toy_reach(toy$study, exposure = exposure_group(~ id %% 9)), ring_case(toy, kernels = group)
  )

  links <- (toy$distance <= 2.5 & !toy$self) * 1
  network <- toy_study(toy$data, space = space_network(links))
  hops <- lapply(
    list(links, links + links %*% links), function(x) oracle_weights(x > 0, 1, toy$self)
  )
  expect_oracle(toy_reach(network, exposure = exposure_hops(1:2)), ring_case(toy, kernels = hops))
})

test_that("an enumerated design weights each assignment by its probability", {
  data <- transform(toy_data(40), lot = id %% 8 + 1)
  data <- transform(data, treated = lot %% 2, prob = 0.25 + lot / 16)
  study <- toy_study(data, "all", design_bernoulli(~prob, ~lot))
  toy <- toy_parts(data, study)
  first <- !duplicated(data$lot)
  prob <- apply(toy$w[first, ], 2, function(w) prod(dbinom(w, 1, data$prob[first])))
  expect_oracle(
    toy_reach(study, exposure = exposure_ring(3:5, ~size)),
    ring_case(toy, 3:5, cluster = data$lot, prob = prob)
  )
})

test_that("a value off the grid is tested against the grid values around it", {
  toy <- toy_parts()
  case <- ring_case(toy, c(1:7, 3.5))
  test <- spill_test(toy_reach(toy$study, exposure = exposure_ring(1:7, ~size)), at = 3.5)
  expected <- oracle_ratio(case$kernels[[8]], case$kernels[c(1:5, 7)], case)
  expect_same(c(test$statistic, test$p.ratio), c(expected$statistic, expected$p.ratio))
})

test_that("the map is tested against its rivals all through its set, and against the bands", {
  toy <- toy_parts(toy_data(slope = 2))
  case <- ring_case(toy)
  fit <- toy_reach(toy$study)
  largest <- function(rivals) {
    set <- which(as.data.frame(fit)$p.value > 0.05)
    max(glance(fit)$spillover.p.value, sapply(set, function(k) {
      oracle_ratio(case$kernels[[k]], rivals, case)$p.ratio
    }))
  }
  fading <- lapply(2 / coef(fit) * 2^seq(-1, 1, 0.5), function(rate) {
    oracle_weights(exp(-rate * toy$distance) * (toy$distance <= 10), toy$data$size, toy$self)
  })
  expect_equal(spill_test(fit)$p.value, largest(fading))
  expect_equal(glance(fit)$rival.p.value, largest(fading))
  counts <- update(fit, rivals = list(count = exposure_ring(2:3, ~size, "sum")))
  expect_equal(spill_test(counts)$p.value, largest(ring_case(toy, 2:3, share = FALSE)$kernels))

  bands <- spill_test(spill_gmm(y ~ x, toy$study, exposure_ring(1:5, ~size)), at = coef(fit))
  parts <- c("statistic", "parameter", "p.value")
  expect_equal(spill_test(fit, against = "bands")[parts], bands[parts])
  expect_equal(glance(fit)$j.p.value, bands$p.value)
  expect_note(none <- spill_test(update(fit, rivals = list())), "no alternatives")
  expect_true(is.na(none$p.value))
})

test_that("a coarse grid is refined, and every value is tested on the final one", {
  study <- toy_study(toy_data(300, slope = 8), 99)
  coarse <- toy_reach(study, exposure = exposure_ring(c(1.2, 2.2, 3.7, 5.2), ~size))
  fine <- update(coarse, refine = TRUE)
  path <- as.data.frame(fine)
  expect_equal(nrow(confidence_set(coarse)), 0)
  expect_true(
    confint(fine)[1] <= 3.02 && confint(fine)[2] >= 2.98 && diff(confint(fine)[1, ]) < 0.5
  )
  expect_equal(spill_test(fine, "none")$statistic, spill_test(coarse, "none")$statistic)
  again <- toy_reach(study, exposure = exposure_ring(path$theta, ~size))
  expect_equal(path[1:4], as.data.frame(again)[1:4])
  expect_equal(coef(fine), coef(again))
})

test_that("where no spillovers show, every value is in the set and none is added", {
  fit <- toy_reach(toy_study(toy_data(slope = 0)), exposure = exposure_ring(2:4), refine = TRUE)
  expect_gt(glance(fit)$spillover.p.value, 0.05)
  expect_equal(as.data.frame(fit)$theta, 2:4)
  expect_equal(confidence_set(fit), data.frame(lower = 2, upper = 4))
})

test_that("an outcome without noise keeps its radius", {
  toy <- toy_parts()
  data <- transform(toy$data, y = treated + 2 * toy$under(toy$distance <= 3)[, 1])
  fit <- toy_reach(toy_study(data))
  expect_equal(confidence_set(fit), data.frame(lower = 3, upper = 3))
})

test_that("several outcomes, threads, kernels, row order and units change nothing", {
  data <- transform(toy_data(), y2 = replace(y2, 1:3, NA), y3 = y + x^2)
  study <- toy_study(data)
  read <- function(fit) list(as.data.frame(fit), glance(fit))
  fits <- toy_reach(study, cbind(y, y2, y3) ~ x | zone, refine = TRUE)
  alone <- function(formula, ...) read(toy_reach(formula = formula, refine = TRUE, ...))
  expected <- alone(y3 ~ x | zone, study = study)
  expect_equal(read(fits$y3), expected)
  expect_equal(read(fits$y2), alone(y2 ~ x | zone, study = study))
  expect_identical(
    with_options(alone(y3 ~ x | zone, study = study), spillgmm.threads = 1), expected
  )
  expect_equal(with_options(alone(y3 ~ x | zone, study = study), spillgmm.simd = FALSE), expected)
  expect_equal(alone(I(1e6 * y3 + 5) ~ x | zone, study = study), expected)
  shuffled <- toy_study(data[90:1, ], design = design_draws(assignments(study)[90:1, ], ~ward))
  expect_equal(alone(y3 ~ x | zone, study = shuffled), expected)
})

test_that("the profile comes from the p-values", {
  fit <- toy_reach(toy_study(toy_data(slope = 2), 199), exposure = exposure_ring(4:12 / 2.5, ~size))
  path <- as.data.frame(fit)
  excess <- qchisq(path$p.value, 1, lower.tail = FALSE)
  room <- qchisq(0.95, 1) - (excess - min(excess))
  ends <- Map(path$theta[room > 0], room[room > 0], f = function(radius, x) {
    at <- spill_effect(update(fit, exposure = exposure_ring(radius, ~size)), small_sample = FALSE)
    coef(at)[[2]] + c(-1, 1) * sqrt(x * vcov(at)[2, 2])
  })
  expect_gt(length(ends), 1)
  expect_same(confint(spill_effect(fit, small_sample = FALSE))[2, ], range(unlist(ends)))
})

test_that("comparisons and the power planner take these fits", {
  both <- spill_compare(reach = toy_reach(), gmm = toy_fit())
  expect_equal(glance(both)$rival.p.value, c(glance(both$reach)$rival.p.value, NA))
  expect_equal(tidy(both)$estimate, unname(unlist(coef(both))))
  expect_match(printed(both), "(alternatives)", fixed = TRUE)
  power <- spill_power(
    toy_study(), exposure_ring(1:5), 3, c(0, 8), times = 6, seed = 1, test = "reach"
  )
  expect_equal(tidy(power)$power[2], 1)
  expect_lt(tidy(power)$power[1], 0.5)
  expect_match(printed(power), "spill_reach")
})

test_that("what the tests cannot take is refused", {
  expect_refusal(toy_reach(exposure = exposure_index(c(0, 2, 4))), "spill_gmm")
  expect_refusal(toy_reach(rivals = exposure_ring(1:2)), "a name")
  expect_refusal(toy_reach(rivals = list(a = exposure_index(0:2))), "not an index")
  expect_refusal(toy_reach(rivals = list(a = 1)), "`rivals`")
  expect_refusal(toy_reach(refine = NA), "`refine`")
  expect_refusal(toy_reach(toy_study(draws = 10)), "Raise `draws`")
  expect_refusal(toy_reach(exposure = exposure_ring(1:3, exclude = ~1)), "nothing to learn")
  expect_refusal(spill_test(toy_reach(), times = 9), "`times`")
  expect_refusal(spill_test(toy_reach(), 2, against = "bands"), "`against`")
  expect_refusal(spill_test(toy_fit(), against = "rivals"), "spill_reach")
})

test_that("huge outcomes are fitted apart and winsorized, as in the oracle", {
  data <- toy_data(150, slope = 2)
  data$y[7] <- 1000
  data$y[data$ward == data$ward[100]] <- -60
  toy <- toy_parts(data, toy_study(data, 99))
  expect_no_warning(fit <- toy_reach(toy$study))
  found <- unlist(spill_test(fit, "none")[c("statistic", "p.value")])
  expect_same(found, oracle_spillovers(ring_case(toy)))
  expect_lt(found[["p.value"]], 0.05)
})

test_that("an event in one unit alone can still be tested", {
  data <- transform(toy_data(150), y = +(id == 7))
  expect_gt(spill_test(toy_reach(toy_study(data)), "none")$p.value, 0.05)
})

test_that("the untreated and the treated are each tested as the oracle would test them alone", {
  data <- transform(toy_data(120, slope = 1), row = id %% 7)
  toy <- toy_parts(data)
  fit <- toy_reach(toy$study, y ~ x | row + zone, weights = ~weight)
  controls <- model.matrix(~ x + factor(row) + factor(zone), data)
  for (name in c("untreated", "treated")) {
    rows <- which(data$treated == (name == "treated"))
    case <- ring_case(toy,
      y = data$y[rows], own = rows, controls = controls[rows, ], weights = data$weight[rows]
    )
    case$kernels <- lapply(case$kernels, function(kernel) kernel[rows, ])
    expect_same(unlist(fit$answers[[name]]$result), oracle_spillovers(case))
    expect_equal(glance(fit)[[paste0(name, ".p.value")]], oracle_spillovers(case)[["p.value"]])
  }
})

test_that("those tests are the subsets' own with households, periods, arms and joint maps", {
  expect_subsets <- function(fit, untreated, treated) {
    alone <- function(subset) glance(quiet(update(fit, subset = subset)))$spillover.p.value
    expect_equal(
      unlist(glance(fit)[c("untreated.p.value", "treated.p.value")]),
      c(untreated.p.value = alone(untreated), treated.p.value = alone(treated))
    )
  }
  data <- toy_data(slope = 0.5)
  study <- toy_study(data)
  homes <- toy_reach(study, spend ~ age, data = toy_households(data))
  expect_subsets(homes, ~ treated == 0, ~ treated == 1)
  expect_subsets(toy_reach(panel_study(), x ~ 1 | id + wave), ~ treated == 0, ~ treated == 1)
  expect_subsets(toy_reach(arms_study(), x ~ 1)$cash, ~ arm == "none", ~ arm == "cash")
  joint <- exposure_joint(near = exposure_ring(2:3), far = exposure_group(~ id %% 5))
  expect_subsets(toy_reach(study, exposure = joint), ~ treated == 0, ~ treated == 1)
  both <- toy_reach(study, cbind(y, y2) ~ x)
  expect_equal(glance(both$y2), glance(toy_reach(study, y2 ~ x)))
})

test_that("a group that is absent, or that has nothing to explain, has no test", {
  untreated <- glance(toy_reach(subset = ~ treated == 0))
  expect_equal(untreated$untreated.p.value, untreated$spillover.p.value)
  expect_identical(untreated$treated.p.value, NA_real_)
  flat <- toy_reach(toy_study(transform(toy_data(), y = y * (1 - treated))))
  expect_identical(glance(flat)$treated.p.value, NA_real_)
  expect_match(printed(flat), "among the (un)?treated [^,)]*\\)")
})

test_that("many outcomes agree with each alone, for clusters of any size and on any kernels", {
  data <- toy_data(150)
  data$ward <- rep(1:26, c(70, 33, 1, rep(1:3, 7), 2, 2))
  data <- transform(data, treated = ward %% 2, y3 = x^2, y4 = -y, y5 = y * x)
  study <- toy_study(data, draws = 139, design = design_complete(~ward))
  read <- function(fit) list(as.data.frame(fit)[c("t", "statistic")], glance(fit)$rival.p.value)
  for (map in list(exposure_ring(1:5), exposure_shapes(5, c("ring", "power")))) {
    fit <- function(formula) suppressWarnings(quiet(spill_reach(formula, study, map)))
    alone <- with_options(lapply(list(fit(y ~ 1), fit(y5 ~ 1)), read), spillgmm.single = FALSE)
    for (simd in list(TRUE, "avx2", FALSE)) {
      for (single in c(FALSE, TRUE)) {
        fits <- with_options(
          fit(cbind(y, y2, y3, y4, y5) ~ 1), spillgmm.simd = simd, spillgmm.single = single
        )
        expect_same(lapply(fits[c(1, 5)], read), alone, if (single) 1e-3 else 1e-8)
      }
    }
    skip_on_cran()
  }
})

test_that("many outcomes of units that all expose each other are tested within the memory limit", {
  data <- toy_data(600)
  data[paste0("y", 1:6)] <- data$y + with_seed(1, matrix(rnorm(6 * 600), 600))
  study <- toy_study(data, 39, design_complete())
  tests <- function() {
    exposure <- exposure_ring(c(20, 25), scale = "sum")
    fits <- quiet(spill_reach(cbind(y1, y2, y3, y4, y5, y6) ~ x, study, exposure, refine = FALSE))
    lapply(fits, function(fit) fit$answers$spillovers$path)
  }
  expected <- tests()
  expect_true(all(is.finite(expected$y6$statistic)))
  expect_same(with_options(tests(), spillgmm.memory = 0.02), expected)
})
