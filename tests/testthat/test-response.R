read_contrasts <- function(name) {
  read.csv(test_path("fixtures", "simulated-contrasts", paste0(name, ".csv")))
}

# Hajek means and contrasts with cell 1. `cell` is units x assignments.
oracle_hajek <- function(y, cell, weights = 1, levels = sort(unique(c(cell)))) {
  chance <- sapply(levels, function(k) rowMeans(cell == k))
  mean_in <- function(k, among, x = y, b = 1) {
    inside <- among & cell[, b] == levels[k]
    weighted.mean(x[inside], (weights / chance[, k])[inside])
  }
  contrast <- function(k, ...) {
    both <- chance[, k] > 0 & chance[, 1] > 0
    mean_in(k, both, ...) - mean_in(1, both, ...)
  }
  each <- seq_along(levels)
  list(
    mean = sapply(each, mean_in, TRUE), estimate = sapply(each, contrast), contrast = contrast,
    chance = chance, unreachable = colSums(chance == 0 | chance[, 1] == 0)
  )
}

toy_cells <- function(g, w, breaks = c(0, 0.5)) 3 * w + findInterval(g, breaks + 1e-9)

test_that("the network's contrasts are those of interference", {
  study <- spill_study(read_contrasts("network-units"), ~z, design_complete(),
    space_network(read_contrasts("network-edges")),
    id = ~id, draws = "all"
  )
  table <- tidy(quiet(spill_response(spill_reach(y ~ 1, study, exposure_hops(1)), c(0, 1))))
  expect_same(
    table[c("treatment", "lower", "upper")], list(c(0, 0, 1, 1), rep(0, 4), c(0, 1, 0, 1))
  )
  expect_lt(max(abs(table$estimate[4:2] - read_contrasts("network-results")$hajek)), 1e-8)
  expect_true(all(table$std.error[-1] > 0))
})

test_that("the two-stage table is that of interference and RCT2", {
  units <- read_contrasts("groups-units")
  study <- spill_study(units, ~z, design_saturation(~group, ~saturation), draws = 99, seed = 1)
  fit <- quiet(spill_reach(y ~ 1, study))
  response <- spill_response(fit)
  table <- tidy(response, table = "saturation")
  theirs <- read_contrasts("groups-results")
  expect_lt(max(abs(table$estimate[c(6, 5, 7, 9, 10)] - theirs$estimate[1:5])), 1e-8)
  expect_lt(max(abs(table$std.error[c(7, 9, 10)] - theirs$se[3:5])), 1e-8)
  rows <- c(3, 1, 4, 2, 5, 6, 8)
  expect_lt(max(abs(table$estimate[rows] - abs(theirs$estimate[c(6:11, 13)]))), 1e-8)
  expect_lt(max(abs(table$std.error[rows] - theirs$se[c(6:11, 13)])), 1e-8)
  expect_equal(tidy(response)$upper, c(0.5, 1, 0.5, 1))
  expect_match(printed(response), "By saturation")
  by_unit <- tidy(spill_response(fit, average = "units"), table = "saturation")
  expect_same(by_unit$estimate[1:4], c(tapply(units$y, units[c("saturation", "z")], mean)))
  expect_refusal(
    tidy(quiet(spill_response(toy_reach())), table = "saturation"), "design_saturation"
  )
})

test_that("the two-stage table weights by each block's chances, and takes a pure control", {
  units <- data.frame(group = rep(1:12, each = 4), block = rep(1:2, each = 24))
  units$share <- c(0, 0, 0, 0, 0.5, 0.5, 0, 0, 0.5, 0.5, 0.5, 0.5)[units$group]
  units$z <- as.numeric(units$share > 0 & seq_len(48) %% 2 == 0)
  units$y <- 10 * units$block + 2 * units$z + 2 * units$share
  study <- spill_study(units, ~z, design_saturation(~group, ~share, ~block), draws = 99, seed = 1)
  response <- quiet(
    spill_response(quiet(spill_gmm(y + sin(group) / 1e9 ~ 1, study, exposure_group(~group))))
  )
  table <- tidy(response, table = "saturation")
  expect_same(table$estimate[5:10], c(NA, 2, 1, NA, 3, 2), 1e-6)
})

test_that("means, contrasts and their variance agree with the oracle", {
  toy <- toy_parts(data <- toy_data(150), toy_study(data, 99))
  fit <- toy_reach(toy$study, y ~ 1, exposure_ring(2, ~size), weights = ~weight)
  response <- quiet(spill_response(fit, c(0, 0.5, 1)))
  table <- tidy(response)
  cell <- toy_cells(toy$under(toy$distance <= 2), toy$w)
  expected <- oracle_hajek(data$y, cell, data$weight)
  expect_same(
    table[c("mean", "estimate", "unreachable")], expected[c("mean", "estimate", "unreachable")]
  )
  expect_same(table$n, tabulate(cell[, 1] + 1))
  expect_gt(max(table$unreachable), 0)

  e <- data$y - expected$mean[cell[, 1] + 1]
  both <- expected$chance[, 3] > 0 & expected$chance[, 1] > 0
  side <- function(k) {
    prop.table(ifelse(both & cell[, 1] == k - 1, data$weight / expected$chance[, k], 0))
  }
  a <- side(3) - side(1)
  placebo <- mean(sapply(1:100, function(b) expected$contrast(3, e, b))^2, na.rm = TRUE)
  variance <- max(
    placebo * max(1, sum(a^2 * e^2) / sum(a^2) / mean(e^2)), sum(rowsum(a * e, data$ward)^2)
  )
  df <- 2 * max(2, sum(rowsum(a, data$ward)^2)^2 / sum(rowsum(a, data$ward)^4))
  expect_same(confint(response)[3, ], table$estimate[3] + c(-1, 1) * qt(0.975, df) * sqrt(variance))
  expect_same(table$n.effective[3], 1 / max(sum(side(3)^2), sum(side(1)^2)))
  expect_gte(min(eigen(vcov(response))$values), -1e-10)
  with_options(
    expect_identical(tidy(quiet(spill_response(fit, c(0, 0.5, 1)))), table), spillgmm.threads = 1
  )
})

test_that("the cells' probabilities are right for thousands of draws, and for many cells", {
  toy <- toy_parts(data <- toy_data(), toy_study(data, 4200))
  fit <- toy_fit(toy$study, y ~ 1, exposure_ring(5, ~size))
  exposure <- toy$under(toy$distance <= 5)
  for (breaks in list(c(0, 0.5, 1), 0:14 / 14)) {
    cell <- 20 * toy$w + findInterval(exposure, breaks + 1e-9)
    expected <- oracle_hajek(data$y, cell, levels = sort(unique(cell[, 1])))$mean
    for (simd in list(TRUE, "avx2", FALSE)) {
      table <- with_options(tidy(quiet(spill_response(fit, breaks))), spillgmm.simd = simd)
      expect_same(table$mean[table$n > 0], expected)
    }
  }
})

test_that("controls are taken out beside the cells, for households too", {
  toy <- toy_parts(data <- toy_data(150), toy_study(data, 99))
  units <- transform(toy_households(data, 2), size = 1)
  fit <- toy_reach(toy$study, spend ~ age | zone, exposure_ring(3), data = units)
  g <- (toy_rings(data, 3)[[1]] %*% toy$w)[units$id, ]
  w <- toy$w[units$id, ]
  cell <- toy_cells(g, w)
  controls <- scale(cbind(units$age, data$zone[units$id]), scale = FALSE)
  slopes <- coef(
    lm(units$spend ~ controls + factor(cell[, 1]) + g[, 1] + rowMeans(g) + rowMeans(w))
  )[2:3]
  expected <- oracle_hajek(drop(units$spend - controls %*% slopes), cell)
  expect_same(
    tidy(quiet(spill_response(fit, 0.5)))[c("mean", "estimate")], expected[c("mean", "estimate")]
  )
})

test_that("a grid widens the intervals, and a line that bends is rejected", {
  data <- toy_data(400, slope = 1)
  study <- toy_study(data, 199)
  fit <- toy_reach(study, exposure = exposure_ring(seq(2, 4, 0.1), ~size))
  breaks <- c(0, 0.3, 0.5, 1)
  profile <- confint(quiet(spill_response(fit, breaks, reference = 3)))
  fixed <- confint(quiet(spill_response(fit, breaks, reference = 3, uncertainty = "fixed")))
  expect_true(
    all(profile[, 1] <= fixed[, 1] + 1e-9 & profile[, 2] >= fixed[, 2] - 1e-9, na.rm = TRUE)
  )
  expect_gt(sum(profile[, 2] - fixed[, 2], na.rm = TRUE), 0)

  data$treated <- sample(rep(0:1, 200))
  g <- drop(toy_rings(data, 1)[[1]] %*% data$treated)
  data <- transform(data, straight = 3 * g + x, bent = 3 * (g > 0) + x)
  fits <- toy_reach(
    toy_study(data, 199, design_complete()), cbind(straight, bent) ~ 1, exposure_ring(1)
  )
  responses <- quiet(spill_response(fits, c(0, 0.4, 0.7, 1)))
  expect_equal(glance(responses)$line.p.value <= 0.05, c(FALSE, TRUE))
  expect_match(printed(responses$bent), "does not fit")
  expect_same(glance(responses)$slope[1], coef(spill_effect(fits$straight))[2])
})

test_that("empty and rare cells are reported, and nothing beyond the breaks is lost", {
  fit <- toy_reach(exposure = exposure_ring(3, scale = "sum"))
  response <- quiet(spill_response(fit, c(1, 2, 2.5)))
  table <- tidy(response)
  expect_equal(table$upper, rep(c(0, 1, 2, 2.5, Inf), 2))
  expect_equal(sum(table$n), 90)
  expect_true(all(is.na(table$estimate[table$upper == 2.5])))
  expect_match(
    printed(summary(response)), "No unit is in \"untreated, \\(2, 2.5\\]\".*effective units"
  )
  expect_refusal(spill_response(fit, c(2, 1)), "increasing")
  expect_refusal(spill_response(fit, c(1, 2, 2.5), reference = 4), "untreated")
  expect_refusal(spill_response(fit, uncertainty = "profile"), "fixed")
})

test_that("arms, periods, joint maps and units without a source have cells too", {
  data <- toy_arms(150)
  fits <- toy_reach(arms_study(data), y ~ 1, exposure_ring(3))
  table <- tidy(quiet(spill_response(fits, 0.5)))
  expect_equal(unique(table$treatment), c("none", "cash", "food"))
  # Those in the other arm have no cell, as they can be neither in this arm nor in the control.
  expect_equal(sum(table$n[table$fit == "cash"]), sum(data$arm != "food"))
  w <- unpack_assignments(fit_study(fits$cash)$assignments)
  free <- data$arm != "food"
  expected <- oracle_hajek(data$y[free], toy_cells(toy_rings(data, 3)[[1]] %*% w, w)[free, ])
  expect_same(table$estimate[table$fit == "cash"], expected$estimate)

  both <- exposure_joint(
    cash = exposure_ring(3, arm = "cash"), food = exposure_ring(4, arm = "food")
  )
  joint <- toy_reach(arms_study(data), y ~ 1, both)
  table <- tidy(quiet(spill_response(joint, 0.5, channel = "cash")))
  expect_same(c(tapply(table$n, table$treatment, sum)), c(table(data$arm)))
  expect_refusal(spill_response(joint), "`channel`")

  panel <- toy_panel()
  study <- panel_study(panel)
  w <- cbind(panel$treated, assignments(study))
  used <- !is.na(panel$y)
  expected <- oracle_hajek(panel$y[used], toy_cells(panel_rings(panel, 4)[[1]] %*% w, w)[used, ])
  expect_same(
    coef(quiet(spill_response(toy_reach(study, y ~ 1, exposure_ring(4)), 0.5))), expected$estimate
  )
  effects <- quiet(spill_response(toy_reach(study, y ~ 1 | id + wave, exposure_ring(4)), 0.5))
  expect_true(all(is.finite(tidy(effects)$std.error)))

  markets <- data.frame(east = runif(50, 0, 20), north = runif(50, 0, 20), price = rnorm(50))
  fit <- toy_reach(
    toy_study(), price ~ 1, exposure_ring(3), data = markets, location = space_xy(~east, ~north)
  )
  expect_equal(tidy(quiet(spill_response(fit, 0.5)))$term, c("0", "(0, 0.5]", "(0.5, 1]"))
})

# Homes of two, in which only the first can be treated.
paired_homes <- function(n = 200) {
  set.seed(1)
  data <- data.frame(home = rep(seq_len(n), each = 2), first = 1:0, x = rnorm(2 * n))
  data$z <- data$first * sample(rep_len(0:1, n))[data$home]
  data$g <- ave(data$z, data$home, FUN = rev)
  data$y <- rbinom(2 * n, 1, plogis(data$x - data$first + data$z + 0.5 * data$g))
  data
}

paired_study <- function(data) {
  spill_study(data, ~z, design_complete(eligible = ~ first == 1), draws = 499, seed = 1)
}

test_that("a control that nearly decides the expected treatment leaves the means on scale", {
  data <- paired_homes()
  study <- paired_study(data)
  w <- cbind(data$z, assignments(study))
  g <- w[seq_len(400) + c(1, -1), ]
  cell <- 2 * w + g
  controls <- cbind(data$first, data$x)
  explained <- drop(controls %*% coef(lm(data$y ~ controls + factor(cell[, 1])))[2:3])
  left <- oracle_hajek(data$y - explained, cell)
  means <- left$mean + apply(left$chance > 0, 2, function(reach) mean(explained[reach]))
  slopes <- coef(lm(data$y ~ controls + factor(cell[, 1]) + rowMeans(w) + rowMeans(g)))[2:3]
  contrasts <- oracle_hajek(drop(data$y - controls %*% slopes), cell)$estimate

  for (fitter in list(spill_reach, spill_gmm)) {
    response <- quiet(spill_response(quiet(fitter(y ~ first + x, study, exposure_group(~home)))))
    expect_same(tidy(response)[1:3, c("mean", "estimate")], list(means, contrasts), 1e-6)
    # No wider than for a share of one half, with no controls.
    expect_true(all(response$means$se[1:3] < 0.5 / sqrt(tidy(response)$n[1:3]) * 1.2))
    expect_match(printed(response), "stands only for those that can reach")
  }
  absorbed <- quiet(spill_response(toy_reach(study, y ~ x | home, exposure_group(~home))))
  expect_same(tidy(absorbed)$mean[1:3], oracle_hajek(data$y, cell)$mean)
})

test_that("a mean's interval stops at the outcome's ceiling", {
  data <- transform(paired_homes(), y = replace(y, which(g == 1)[-1], 1))
  response <- quiet(spill_response(toy_reach(paired_study(data), y ~ 1, exposure_group(~home))))
  expect_gt(inference_columns(response$means, "fixed", 0.95)$conf.high[2], 1)
  expect_equal(drawn(response, "segment")$yend[2], 1)
  expect_equal(outcome_bounds(c(0, 0, 3, 7)), c(0, Inf))
})

test_that("a thin reference cell brings the contrasts with a well-filled one", {
  data <- toy_data(200)
  study <- toy_study(transform(data, treated = sample(treated)), 99, design_complete())
  fit <- toy_reach(study, exposure = exposure_ring(2))
  thin <- quiet(spill_response(fit, c(0, 0.15, 0.6, 1), reference = 2))
  full <- quiet(spill_response(fit, c(0, 0.15, 0.6, 1), reference = 3))
  expect_lt(tidy(thin)$n[2], 10)
  expect_equal(thin$beside$table, full$table)
  expect_match(printed(thin), "Against \"untreated, (0.15, 0.6]\"", fixed = TRUE)
  expect_match(printed(thin), "`reference = 3`", fixed = TRUE)
  expect_no_match(printed(full), "Against")
})

test_that("no bin straddles that of 0", {
  counts <- toy_reach(exposure = exposure_ring(2, scale = "sum"))
  expect_equal(
    tidy(quiet(spill_response(counts, c(-1, 1)))), tidy(quiet(spill_response(counts, c(0, 1))))
  )
  data <- transform(toy_data(200), treated = sample(c(-1, 0, 0, 1), 200, TRUE))
  study <- quiet(toy_study(data, design = design_complete()))
  fit <- toy_reach(study, exposure = exposure_ring(2, scale = "sum"))
  table <- subset(tidy(quiet(spill_response(fit, 1))), treatment == 0)
  expect_equal(table$term, paste0("dose 0, ", c("(-Inf, 0)", "0", "(0, 1]", "(1, Inf]")))
  g <- drop(toy_rings(data, 2, share = FALSE)[[1]] %*% data$treated)[data$treated == 0]
  expect_equal(table$n, c(sum(g < 0), sum(g == 0), sum(g == 1), sum(g > 1)))
})

test_that("a study too large to keep its cells gives the same response", {
  study <- toy_study(toy_data(300), 1999)
  fit <- quiet(spill_reach(y2 ~ x, study, exposure_ring(1:12 / 8), rivals = list()))
  response <- quiet(spill_response(fit))
  expect_gt(ncol(response$table$value), 8)
  small <- with_options(quiet(spill_response(fit)), spillgmm.memory = 0.015)
  expect_same(small[c("table", "means", "line")], response[c("table", "means", "line")])
})
