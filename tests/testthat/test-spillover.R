term_of <- function(result, term, ...) {
  rows <- tidy(result, ...)
  rows[rows$term %in% term, ]
}

interval <- c("estimate", "conf.low", "conf.high")

marginal <- function(x, ...) {
  tidy(suppressWarnings(quiet(spill_policy(x, "marginal", slopes = "pooled", ...))))[interval]
}

# The same numbers as the other calls --------------------------------------------------------------

test_that("the rows are those of spill_reach(), spill_effect() and spill_policy()", {
  study <- toy_study()
  result <- expect_silent(spillover(y ~ x, study))
  fit <- spill_reach(y ~ x, study)
  rows <- tidy(result)
  expect_equal(rows$term, c("difference", "direct", "spillover", "total", "reach50", "reach90"))
  expect_same(rows[2:3, interval], tidy(spill_effect(fit))[interval], 1e-6)
  expect_same(rows[4, interval], marginal(fit), 1e-6)
  expect_same(rows[5:6, interval], tidy(fit)[interval])
  expect_equal(glance(result)$spillover.p.value, glance(fit)$spillover.p.value)
  expect_equal(coef(result), stats::setNames(rows$estimate, rows$term))
  expect_same(
    confint(result, level = 0.8), as.matrix(tidy(result, conf.level = 0.8)[interval[-1]])
  )
  expect_equal(nobs(result), 90)
  expect_same(
    utils::tail(tidy(result, table = "distance"), 1)[interval], rows[3, interval], 1e-6
  )
  expect_equal(
    tidy(spillover(y ~ x, study, within = 5)), tidy(spillover(y ~ x, study, exposure_shapes(5)))
  )
  expect_refusal(spillover(y ~ x, study, exposure_ring(3), within = 5), "not both")
})

test_that("any mapping gives the marginal policy, and the same difference", {
  data <- transform(toy_data(), market = id %% 9)
  study <- toy_study(data)
  difference <- term_of(spillover(y ~ x, study), "difference")
  mappings <- list(
    exposure_ring(3, scale = "sum"), exposure_ring(2:4, ~size, exclude = ~ward),
    exposure_gravity(c(0.3, 0.6, 1)), exposure_group(~market),
    exposure_joint(near = exposure_ring(3), market = exposure_group(~market))
  )
  for (k in seq_along(mappings)) {
    result <- quiet(spillover(y ~ x, study, mappings[[k]]))
    expect_equal(term_of(result, "difference"), difference)
    expect_same(term_of(result, "total")[interval], marginal(result), 1e-6)
    expect_equal("reach50" %in% names(coef(result)), k <= 3)
  }
})

test_that("with a count, the spillover is the slope times the neighbours that one unit has", {
  data <- toy_data()
  result <- spillover(y ~ x, toy_study(data), exposure_ring(3, scale = "sum"))
  neighbours <- mean(rowSums(toy_distance(data) <= 3) - 1)
  expect_same(coef(result)[["spillover"]], coef(spill_effect(result))[[2]] * neighbours)
})

test_that("the direct effect is of treatment, and not of a unit of its amount", {
  data <- transform(toy_data(), grant = 100 + id)
  households <- toy_households(data)
  result <- quiet(spillover(spend ~ age, toy_study(data, amount = ~grant), data = households))
  expect_same(coef(result)[["direct"]], coef(spill_effect(result))[[1]] * mean(data$grant))
  expect_same(term_of(result, "total")[interval], marginal(result), 1e-6)
})

test_that("each arm has a column, with its own marginal policy and its difference from control", {
  data <- toy_arms()
  study <- arms_study(data)
  result <- quiet(spillover(y ~ 1, study))
  for (arm in c("cash", "food")) {
    rows <- tidy(result)[tidy(result)$arm == arm, ]
    fit <- quiet(spill_reach(y ~ 1, study, exposure_shapes(arm = arm)))
    expect_same(rows[rows$term == "total", interval], marginal(fit), 1e-6)
    two <- data[data$arm %in% c(arm, "none"), ]
    means <- tapply(two$y, list(two$zone, two$arm), mean)
    expect_same(
      rows$estimate[1], stats::weighted.mean(means[, arm] - means[, "none"], table(two$zone))
    )
  }
})

test_that("the other calls take the result as they take its fit", {
  study <- toy_study()
  result <- spillover(y ~ x, study, exposure_ring(3))
  fit <- spill_reach(y ~ x, study, exposure_ring(3), rivals = list())
  calls <- list(
    spill_effect, spill_policy, spill_check, spill_response,
    function(x) spill_power(x, effect = 1, times = 5, seed = 1)
  )
  for (call in calls) {
    both <- lapply(list(result, fit), function(x) {
      set.seed(1)
      tidy(suppressWarnings(quiet(call(x))))
    })
    expect_equal(both[[1]], both[[2]])
  }
  expect_equal(spill_test(result, "none")$p.value, glance(result)$spillover.p.value)
})

# Treated minus untreated --------------------------------------------------------------------------

test_that("without controls the first row is estimatr's difference in means", {
  skip_if_not_installed("estimatr")
  data <- transform(toy_data(), pair = ceiling(id / 2), third = findInterval(id, c(21, 51)))
  deal <- function(block, share) {
    stats::ave(data$id, block, FUN = function(id) sample(length(id)) <= share(length(id)))
  }
  compare <- function(z, design, tolerance, ...) {
    data$z <- z
    study <- toy_study(data, design = design, treatment = ~z)
    ours <- term_of(quiet(spillover(y ~ 1, study, exposure_ring(3))), "difference")
    theirs <- estimatr::difference_in_means(y ~ z, data, ...)
    expect_same(ours$estimate, theirs$coefficients)
    expect_same(ours$std.error, theirs$std.error, tolerance)
    expect_same(ours$conf.high - ours$conf.low, theirs$conf.high - theirs$conf.low, 0.05)
  }
  compare(deal(1, function(n) 30), design_complete(), 1e-8)
  compare(deal(data$pair, function(n) 1), design_complete(block = ~pair), 1e-8, blocks = pair)
  compare(deal(data$third, function(n) 10), design_complete(block = ~third), 0.03, blocks = third)
  compare(data$treated, design_complete(~ward), 1e-8, clusters = ward)
  compare(data$treated, design_complete(~ward, ~zone), 0.03, clusters = ward, blocks = zone)
  data <- data[-c(1, 5, 9, 20, 33, 47, 60), ]
  compare(data$treated, design_complete(~ward), 0.01, clusters = ward)
})

test_that("under a saturation design its error is clustered", {
  skip_if_not_installed("estimatr")
  data <- transform(toy_data(), share = 1 + ward %% 2)
  data$z <- stats::ave(data$id, data$ward, FUN = function(id) sample(3)) <= data$share
  study <- toy_study(data, design = design_saturation(~ward, ~ share / 3), treatment = ~z)
  ours <- term_of(quiet(spillover(y ~ 1, study, exposure_ring(3))), "difference")
  theirs <- estimatr::lm_robust(y ~ z, data, clusters = ward)
  expect_same(ours$estimate, theirs$coefficients[2], 0.02)
  expect_same(ours$std.error, theirs$std.error[2], 0.03)
})

test_that("its p-value is the share of assignments with as large a difference", {
  data <- toy_data()
  study <- toy_study(data, draws = 199, design = design_complete(~ward))
  differences <- apply(cbind(data$treated, assignments(study)), 2, function(z) {
    mean(data$x[z == 1]) - mean(data$x[z == 0])
  })
  expect_same(
    term_of(spillover(x ~ 1, study, exposure_ring(3)), "difference")$p.value,
    mean(abs(differences) >= abs(differences[1]) - 1e-12), 0.03
  )
})

test_that("it compares the eligible, and for the others their clusters", {
  data <- transform(toy_data(), poor = id %% 3 > 0)
  data <- transform(data[data$ward %in% data$ward[data$poor], ], z = treated * poor)
  design <- design_complete(~ward, eligible = ~poor)
  study <- quiet(toy_study(data, design = design, space = NULL, treatment = ~z))
  gap <- function(rows) diff(tapply(data$y[rows], data$treated[rows], mean))
  expect_same(coef(quiet(spillover(y ~ 1, study)))[["difference"]], gap(data$poor))
  result <- quiet(spillover(y ~ 1, study, by = ~poor))
  expect_same(term_of(result, "difference")$estimate, c(gap(!data$poor), gap(data$poor)))
  expect_match(printed(result), "For poor = FALSE: The first row compares treated with untreated")
})

test_that("it is absent for doses, shocks and units with no source", {
  data <- transform(toy_data(), dose = treated * (1 + ward %% 3))
  expect_equal(
    names(coef(spillover(y ~ x, toy_study(data, treatment = ~dose))))[1:3],
    c("direct", "spillover", "total")
  )
  shocks <- spill_study(spill_example("industries"), ~shock,
    design_custom(function(data) rnorm(nrow(data), data$expected)),
    id = ~industry, draws = 59, seed = 1
  )
  result <- quiet(spillover(growth ~ 1, shocks, exposure_weights(spill_example("employment")),
    data = spill_example("regions")
  ))
  expect_named(coef(result), "spillover")
  plots <- transform(data[c("east", "north", "y")], east = east + 0.1)
  result <- quiet(
    spillover(y ~ 1, toy_study(data), data = plots, location = space_xy(~east, ~north))
  )
  expect_named(coef(result), c("spillover", "reach50", "reach90"))
})

# Columns ------------------------------------------------------------------------------------------

test_that("each outcome and group is analysed by itself", {
  study <- toy_study()
  result <- spillover(cbind(y, y2) ~ x, study, exposure_ring(3), by = ~zone)
  rows <- tidy(result)
  expect_equal(names(rows)[1:3], c("term", "outcome", "by"))
  alone <- spillover(y2 ~ x, study, exposure_ring(3), subset = ~ zone == 2)
  expect_same(rows[rows$outcome == "y2" & rows$by == 2, interval], tidy(alone)[interval], 1e-6)
  expect_equal(glance(result)$nobs, rep(45, 4))
  expect_equal(rownames(confint(result)), names(coef(result)))
  expect_false(anyDuplicated(names(coef(result))) > 0)
  expect_named(split(result), paste0(rep(c("y", "y2"), each = 2), ", zone = ", 1:2))
  expect_same(coef(split(result)[[4]]), coef(alone), 1e-6)
  expect_refusal(spill_test(result), "split(result)[[1]]", fixed = TRUE)
  expect_equal(spill_test(split(result)[[4]], "none")$p.value, glance(alone)$spillover.p.value)
})

test_that("by own treatment, the groups have only a spillover and each p-value is said once", {
  result <- spillover(y ~ x, toy_study(), by = ~.treatment)
  rows <- tidy(result)
  expect_equal(rows$by[rows$term %in% c("difference", "direct", "total")], rep(NA_real_, 3))
  slopes <- tidy(spill_effect(result, by = ~.treatment))
  expect_same(
    rows[rows$term == "spillover" & !is.na(rows$by), interval],
    slopes[slopes$term == ".exposure", interval], 1e-6
  )
  lines <- utils::capture.output(result)
  expect_length(grep("<=", lines), 1)
  expect_lte(max(nchar(lines)), 80)
})

test_that("panels, networks and groups have their rows", {
  result <- quiet(spillover(y ~ x | id + wave, panel_study(), exposure_ring(4)))
  expect_same(coef(result)[["direct"]], coef(quiet(spill_effect(result)))[[1]])
  everyone <- suppressWarnings(quiet(spill_policy(result, 1, slopes = "pooled")))
  expect_same(coef(result)[["total"]], coef(everyone), 1e-6)

  pupils <- spill_example("friends")
  network <- spill_study(pupils, ~treated, design_complete(block = ~school),
    space_network(spill_example("friendships")),
    id = ~pupil, draws = 59, seed = 1
  )
  result <- spillover(score ~ 1, network)
  expect_same(term_of(result, "total")[interval], marginal(result), 1e-6)
  expect_match(printed(result), "within (hops) 2 2 to 2", fixed = TRUE)

  homes <- transform(toy_data(), z = sample(rep(0:1, 45)))
  study <- toy_study(homes, design = design_complete(), space = NULL, treatment = ~z)
  result <- spillover(y ~ x, study, exposure_group(~ward))
  expect_named(coef(result), c("difference", "direct", "spillover", "total"))
  expect_match(printed(result), "depends on the share treated in the unit's ward.", fixed = TRUE)
  expect_refusal(tidy(result, table = "distance"), "goes by distance")
})

# Printouts, tables and figures --------------------------------------------------------------------

test_that("the printout is short, and says what the direct effect holds", {
  study <- toy_study()
  result <- spillover(y ~ x, study)
  lines <- utils::capture.output(result)
  expect_lte(length(lines), 16)
  expect_match(lines, sprintf("in its own cluster +%.2f", coef(result)[["direct"]]), all = FALSE)
  expect_match(printed(spillover(y ~ x, study, exposure_ring(3))), "on itself.*treated within 3")
  expect_match(printed(summary(result)), "Settings: Formula: `y ~ x`", fixed = TRUE)

  wide <- utils::capture.output(spillover(cbind(y, y2) ~ x, study, by = ~.treatment))
  expect_lte(max(nchar(wide)), 80)
  expect_match(wide, "y2, the treated", all = FALSE)
})

test_that("with no evidence of spillovers there is a band, and no reach", {
  study <- toy_study()
  result <- spillover(x ~ 1, study)
  expect_gt(glance(result)$spillover.p.value, 0.05)
  expect_true(all(is.na(term_of(result, c("reach50", "reach90"))[interval])))
  expect_no_match(printed(result), "is within")
  expect_false(is.null(drawn(result, "band")))
  expect_null(drawn(result, "point"))
  found <- spillover(y ~ x, study)
  expect_same(drawn(found, "point")$x, coef(found)[c("reach50", "reach90")])

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_invisible(plot(result))
  groups <- spillover(y ~ x, study, exposure_group(~ I(id %% 9)), by = ~zone)
  expect_invisible(plot(groups))
  expect_same(drawn(groups, "point")$y, term_of(groups, "spillover")$estimate)
  skip_if_not_installed("ggplot2")
  expect_s3_class(ggplot2::autoplot(found), "ggplot")
})

test_that("modelsummary has the rows in words, and a column for each piece of a split", {
  skip_if_not_installed("modelsummary")
  study <- toy_study()
  result <- spillover(cbind(y, y2) ~ x, study)
  table <- modelsummary::modelsummary(split(result), "data.frame", statistic = "conf.int")
  expect_equal(names(table)[4:5], c("y", "y2"))
  expect_no_match(table$term, "reach[59]0|p[.]value|nobs")
  cell <- function(table, term, column) as.numeric(table[table$term == term, column][1])
  expect_same(cell(table, "Total effect", "y2"), round(coef(result)[["total[y2]"]], 3))
  expect_true("No spillovers, p" %in% table$term)

  whole <- modelsummary::modelsummary(result, "data.frame")
  expect_same(cell(whole, "Total effect, y2", 4), cell(table, "Total effect", "y2"))
  shaped <- modelsummary::modelsummary(result, "data.frame", shape = term + statistic ~ outcome)
  expect_same(cell(shaped, "Total effect", 5), cell(table, "Total effect", "y2"))
})
