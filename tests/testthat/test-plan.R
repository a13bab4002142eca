unplanned <- function(data = toy_data(120), design = design_complete(prob = 0.5),
                      space = space_xy(~east, ~north), ...) {
  spill_study(data, NULL, design, space, id = ~id, draws = 99, seed = 1, ...)
}

plan_of <- function(..., seed = 1) {
  with_options(quiet(spill_plan(..., seed = seed)), cli.progress_show_after = Inf)
}

figure <- function(plan, design, estimand, column = "std.error") {
  rows <- tidy(plan)
  rows[[column]][rows$design == design & rows$estimand == estimand]
}

one_by_one <- list(each = design_complete())

test_that("the example of Cruces, Tortarolo and Vazquez-Bare is matched", {
  data <- data.frame(group = rep(1:200, rep(c(100, 25), c(10, 190))))
  study <- spill_study(data, NULL, design_complete(~group, prob = 0.5), draws = 19)
  designs <- list(whole = design_complete(~group))
  plan <- plan_of(~1, study, exposure_group(~group), designs, icc = 0.5, shared_by = ~group)
  expect_same(figure(plan, "whole", "difference"), 0.1165, 0.01)
  expect_equal(figure(plan, "whole", "difference", "missed"), 0)
  expect_equal(figure(plan, "whole", "total"), figure(plan, "whole", "direct"))
  expect_identical(figure(plan, "whole", "spillover"), NA_real_)
})

test_that("closed, equal groups agree with the formula of Baird and others for a slope", {
  data <- data.frame(group = rep(1:200, each = 20))
  data$saturation <- c(0.25, 0.75)[1 + data$group %% 2]
  study <- spill_study(data, NULL, design_saturation(~group, ~saturation), draws = 19)
  designs <- list(two = design_saturation(~group, ~saturation))
  plan <- plan_of(~1, study, exposure_group(~group), designs, icc = 0.1, shared_by = ~group)
  # Their slope on the saturation compares two halves of the groups, here by all their members.
  slope <- sqrt((20 * 0.1 + 0.9) / 4000 * 4) / 0.5
  expect_same(figure(plan, "two", "total"), slope, 0.06)
})

test_that("errors are those that the analysis reports, and what is missed is the oracle's", {
  data <- toy_data(240)
  data$ward <- spill_clusters(unplanned(data), 30)
  draws <- lapply(list(each = NULL, wards = ~ward), function(cluster) {
    assignments(unplanned(data, design_complete(cluster, prob = 0.5)))
  })
  designs <- list(each = design_draws(draws$each), wards = design_draws(draws$wards, ~ward))
  plan <- plan_of(x ~ size, unplanned(data), exposure_ring(2), designs)
  expect_equal(tidy(plan)$estimand[1:5], c("direct", "spillover", "total", "difference", "reach"))
  expect_null(plan$exposures$each$exclude)
  expect_equal(plan$exposures$wards$exclude$label, "ward")
  ring <- toy_rings(data, 2)[[1]]
  for (name in names(designs)) {
    drawn <- draws[[name]]
    errors <- sapply(seq_len(c(each = 9, wards = 32)[name]), function(k) {
      others <- design_draws(drawn[, -k], if (name == "wards") ~ward)
      study <- toy_study(replace(data, "treated", drawn[, k]), design = others)
      effect <- spill_effect(toy_reach(study, x ~ size, plan$exposures[[name]], rivals = list()))
      total <- suppressWarnings(spill_policy(effect, 1))
      c(tidy(effect)$std.error[1], tidy(total)$std.error)
    })
    expect_same(figure(plan, name, "direct"), mean(errors[1, ]))
    expect_same(figure(plan, name, "total"), mean(errors[2, ]))
    gaps <- apply(drawn, 2, function(treated) diff(tapply(ring %*% treated, treated, mean)))
    missed <- min(1 - mean(gaps) / mean(rowSums(ring)), 1)
    expect_same(figure(plan, name, "difference", "missed"), missed, 1e-6)
  }
  inside <- sum(ring[outer(data$ward, data$ward, `==`)]) / sum(ring)
  expect_lt(abs(figure(plan, "wards", "spillover", "missed") - inside), 0.06)
  expect_equal(figure(plan, "each", "spillover", "missed"), 0)
  expect_gt(figure(plan, "each", "reach", "mde"), figure(plan, "each", "spillover", "mde"))
})

test_that("the menu keeps the share, blocks and eligibility, and its designs can be run", {
  data <- transform(toy_data(240), open = id %% 6 > 0, block = "taken", chance = c(0.3, 0.5)[zone])
  study <- unplanned(data, design_complete(block = ~zone, eligible = ~open, prob = ~chance))
  plan <- plan_of(x ~ 1, study, exposure_ring(2))
  expect_named(plan$designs, c(
    "one by one", paste("clusters of", c(4, 10, 25)),
    paste("saturation in clusters of", c(4, 10, 25)), "the study's own"
  ))
  expect_equal(plan$data[names(data)], data)
  for (design in plan$designs) {
    drawn <- assignments(unplanned(plan$data, design))
    expect_true(all(drawn[!data$open, ] == 0))
    expect_same(tapply(rowMeans(drawn)[data$open], data$zone[data$open], mean), c(0.3, 0.5), 0.03)
    expect_no_warning(toy_study(replace(plan$data, "treated", drawn[, 1]), design = design))
  }
  expect_match(printed(plan), "taken as known.*For the total effect, \".*\" is best")
  expect_match(printed(plan), "clusters of 25\" there are fewer than 20 effective clusters")
  expect_same(drawn(plan, "point")$y[3], figure(plan, "clusters of 4", "direct", "mde"))
  map <- charts_of(plan, design = "clusters of 10")[[1]]
  expect_equal(sum(is.na(map$marks[[1]]$data$x)), 24)
  expect_equal(tidy(unserialize(serialize(plan, NULL))), tidy(plan))
})

test_that("a planned saturation design finds which saturation each group drew", {
  data <- data.frame(id = 1:200, group = rep(1:20, 10))
  plan <- plan_of(~1, unplanned(data, space = NULL), exposure_group(~group))
  expect_equal(names(plan$designs)[2:3], c("whole groups", "saturation in groups"))
  design <- plan$designs[["saturation in groups"]]
  treated <- assignments(unplanned(plan$data, design, NULL))[, 1]
  found <- drawn_saturations(spill_study(cbind(plan$data, treated), ~treated, design, draws = 19))
  expect_same(found$saturation[found$group], ave(treated, data$group))
})

test_that("a saturation is a share of the eligible", {
  data <- transform(toy_data(120), area = ceiling(id / 10), open = id %% 5 > 0)
  data$share <- c(0.25, 0.75)[1 + data$area %% 2]
  place <- ave(data$x + 9 * !data$open, data$area, FUN = rank)
  data$treated <- place <= 8 * data$share | data$id == 5
  study <- toy_study(data, design = design_saturation(~area, ~share, eligible = ~open))
  drawn <- assignments(study)
  expect_true(all(drawn[!data$open, ] == data$treated[!data$open]))
  counts <- rowsum(drawn[data$open, ], data$area[data$open])
  expect_true(all(apply(counts, 2, sort) == rep(c(2, 6), each = 6)))
  found <- drawn_saturations(study)
  expect_equal(found$saturation[found$group], data$share)
  design <- design_saturation(~ward, 0.5, eligible = ~ id > 3)
  expect_refusal(arms_study(design = design), "`eligible`")
})

test_that("take-up, power, buffers, surveys and shared variance move the figures as they should", {
  data <- toy_data(120)
  study <- unplanned(data)
  with <- function(...) tidy(plan_of(~1, study, exposure_group(~ward), ...))[1:4, ]
  plain <- with(one_by_one)
  expect_same(plain$std.error[4], 2 / sqrt(120))
  expect_same(with(one_by_one, take_up = 0.5)$mde, 2 * plain$mde)
  expect_true(all(with(one_by_one, power = 0.9)$mde > plain$mde))
  buffered <- with(list(inner = list(design = design_complete(), subset = ~ id <= 60)))
  expect_same(buffered$std.error[4], 2 / sqrt(60), 0.02)
  homes <- with(one_by_one, data = toy_households(data, 4), icc = 0.25, shared_by = ~id)
  expect_same(homes$std.error[4], 2 * sqrt((0.25 + 0.75 / 4) / 120))
  # The correlation that a distance stands for: sums over the sources within half of it.
  near <- toy_distance(data) <= 3
  common <- tcrossprod(near / sqrt(rowSums(near)))
  wards <- list(wards = design_complete(~ward))
  drawn <- 2 * assignments(unplanned(data, design_complete(~ward, prob = 0.5))) - 1
  variance <- mean(colSums(drawn * (0.5 * common + 0.5 * diag(120)) %*% drawn)) / 60^2
  expect_same(with(wards, icc = 0.5, shared_by = 6)$std.error[4], sqrt(variance), 0.03)
})

test_that("networks, supplied draws, samplers and shocks can be planned", {
  data <- toy_data(120)
  linked <- unplanned(data, space = space_network(toy_distance(data) <= 2.5 & !diag(120)))
  plan <- plan_of(x ~ 1, linked, exposure_hops(1))
  expect_true(all(is.finite(tidy(plan)$mde[tidy(plan)$estimand == "total"])))
  expect_refusal(plot(plan, design = "one by one"), "coordinates")
  others <- list(
    supplied = design_draws(assignments(unplanned(data))),
    sampler = design_custom(function(data) sample(rep(0:1, 60)))
  )
  plan <- plan_of(x ~ 1, unplanned(data), exposure_group(~ward), c(one_by_one, others))
  errors <- sapply(names(plan$designs), figure, plan = plan, "direct")
  expect_same(errors[2:3], errors[c(1, 1)], 0.15)
  shocks <- toy_study(data, treatment = ~x, design = design_shocks())
  expect_named(plan_of(y ~ 1, shocks, exposure_ring(3))$designs, "the study's own")
  skip_if_not_installed("randomizr")
  declared <- unplanned(data, randomizr::declare_ra(clusters = data$ward, m = 20))
  plan <- plan_of(x ~ 1, declared, exposure_group(~ward))
  expect_equal(figure(plan, "the study's own", "difference", "missed"), 0)
})

test_that("what cannot be planned is refused", {
  study <- unplanned()
  refused <- function(pattern, formula = x ~ 1, exposure = exposure_ring(3), ...) {
    expect_refusal(spill_plan(formula, study, exposure, ...), pattern)
  }
  refused("one mapping", exposure = exposure_ring(1:3))
  refused("leave out `icc`", icc = 0.2)
  refused("`shared_by`", ~1, icc = 0.2)
  refused("one baseline", cbind(x, y) ~ 1)
  refused("`take_up`", take_up = 0)
  refused("named list", designs = design_complete())
  refused("name", designs = list(design_complete()))
  refused("`subset`", designs = list(a = list(design = design_complete(), buffer = 1)))
  refused("Cannot plan \"\\{a\\}\".*absent", designs = list("{a}" = design_complete(~absent)))
  expect_refusal(spill_plan(x ~ 1, arms_study(), exposure_ring(3)), "one arm")
})

test_that("a design without `prob` treats as many as the study", {
  data <- transform(toy_data(120), poor = id %% 2 == 0, few = id <= 20, most = id <= 90)
  drawn <- function(study, design) {
    plan <- plan_of(~1, study, exposure_ring(3), list(mine = design))
    assignments(unplanned(plan$data, plan$designs$mine))
  }
  sites <- unplanned(data, design_complete(eligible = ~poor, prob = 0.5))
  expect_setequal(colSums(drawn(sites, design_complete())), 30)
  expect_setequal(colSums(drawn(sites, design_complete(eligible = ~most))), 30)
  expect_refusal(drawn(sites, design_complete(eligible = ~few)), "30 of its 20 eligible")

  data$treated <- as.double(data$id %in% c(1:12, 61:108))
  data$half <- data$id > 60
  study <- toy_study(data, design = design_complete(block = ~half))
  by_block <- rowsum(drawn(study, design_complete(block = ~half)), data$half)
  expect_true(all(by_block == c(12, 48)))
  expect_refusal(plan_of(~1, sites, exposure_shapes()), "such as `exposure_ring\\(2\\)`")
})
