# The recentred regression on `terms`, each units x assignments.
oracle_bands_fit <- function(y, terms, controls, weights = rep(1, length(y))) {
  observed <- sapply(terms, function(v) v[, 1])
  x <- oracle_residuals(cbind(1, controls, sapply(terms, rowMeans)), cbind(y, observed), weights)
  model <- lm.wfit(x[, -1], x[, 1], weights)
  scores <- simplify2array(lapply(terms, function(v) (v - rowMeans(v)) * weights * model$residuals))
  list(
    coef = unname(model$coefficients), bread = solve(crossprod(x[, -1] * sqrt(weights))),
    scores = scores
  )
}

test_that("the bands' effects and both intervals agree with the oracle", {
  toy <- toy_parts(data <- toy_data(150), toy_study(data, 199))
  own_ward <- outer(data$ward, data$ward, `==`)
  for (measure in c("sum", "share")) {
    bands <- oracle_bands(
      toy$distance, c(0, 2, 4, 6), toy$w, data$size, own_ward, measure == "share"
    )
    expected <- oracle_bands_fit(
      data$y, c(list(toy$w), bands), cbind(data$x, data$zone), data$weight
    )
    found <- spill_distance(y ~ x | zone, toy$study, c(0, 2, 4, 6), measure, ~size, ~ward,
      weights = ~weight, recenter = TRUE, covariance = cov_placebo()
    )
    table <- tidy(found)
    vcov <- expected$bread %*% oracle_meat(expected$scores, data$ward) %*% expected$bread
    expect_same(
      table[c("lower", "upper", "estimate")], list(c(0, 2, 4), c(2, 4, 6), expected$coef[-1])
    )
    expect_same(vcov(found), vcov[-1, -1])
    expect_same(
      glance(found)[c("own.estimate", "own.std.error")], list(expected$coef[1], sqrt(vcov[1, 1]))
    )
    errors <- (colSums(expected$scores) %*% expected$bread)[-1, -1]
    critical <- sort(apply(abs(t(errors)) / sqrt(colMeans(errors^2)), 2, max))[190]
    expect_same(table$joint.high - table$estimate, critical * table$std.error, 1e-6)
  }
})

test_that("the defaults are those of an effect, without the own cluster", {
  study <- toy_study(toy_data(150), 99)
  ring <- function(...) {
    tidy(spill_effect(toy_reach(study, exposure = exposure_ring(3, scale = "sum", ...))))[2, ]
  }
  band <- function(...) tidy(spill_distance(y ~ x, study, c(0, 3), ...))
  columns <- c("estimate", "std.error", "p.value", "conf.low", "conf.high")
  expect_same(band()[columns], ring(exclude = ~ward)[columns])
  expect_same(band(exclude = FALSE)[columns], ring()[columns])
  several <- tidy(spill_distance(y ~ x, study, 0:4 * 1.5))
  expect_true(all(several$joint.low < several$conf.low & several$joint.high > several$conf.high))
})

test_that("the nearest treated source has an indicator for each band", {
  toy <- toy_parts()
  nearest <- apply(
    toy$w, 2,
    function(w) apply(ifelse(toy$self | rep(w == 0, each = 90), Inf, toy$distance), 1, min)
  )
  bands <- lapply(1:3, function(k) (nearest > k - 1 & nearest <= k) + 0)
  expected <- oracle_bands_fit(toy$data$y, c(list(toy$w), bands), toy$data$x)
  nearest_in <- function(breaks, ...) {
    quiet(spill_distance(y ~ x, toy$study, breaks, "nearest", exclude = FALSE, ...))
  }
  found <- nearest_in(0:3, recenter = TRUE, covariance = cov_placebo())
  expect_no_warning(nearest_in(0:3))
  expect_same(coef(found), expected$coef[-1])
  vcov <- expected$bread %*% oracle_meat(expected$scores, toy$data$ward) %*% expected$bread
  expect_same(vcov(found), vcov[-1, -1], 1e-6)
  expect_same(coef(nearest_in(1:3, recenter = TRUE)), expected$coef[3:4])
  expect_match(
    printed(quiet(spill_distance(y ~ x, toy$study, c(0, 3, 30), "nearest"))),
    "no treated source within 3"
  )
})

test_that("an empty band keeps its row, and says why", {
  study <- toy_study()
  expect_note(found <- spill_distance(y ~ x, study, c(0, 1e-4, 3, 6)), "no estimate for 0-0.0001")
  expect_equal(tidy(found)$units[1], 0)
  expect_same(tidy(found)[-1, -(1:2)], tidy(spill_distance(y ~ x, study, c(0, 3, 6)))[-(1:2)])
  expect_match(printed(summary(found)), "no unit's exposure there varies")
  expect_refusal(spill_distance(y ~ x, study, c(100, 200)), "In no band")
  expect_refusal(spill_distance(y ~ x, study, c(3, 1)), "increasing")
  expect_refusal(spill_distance(y ~ x, study, 0:3, exlude = ~ward), "exlude")
  expect_refusal(spill_distance(y ~ x, toy_study(space = NULL), 0:3), "space")
})

test_that("a band that the design ties to own treatment is recentred on it", {
  data <- transform(toy_data(150), y = x)
  # The own effect is larger where a unit's ward lies close around it.
  close <- toy_distance(data) <= 2 & outer(data$ward, data$ward, `==`)
  data$y <- data$y + 3 * data$treated * rowSums(close)
  toy <- toy_parts(data, toy_study(data, 99))
  bands <- oracle_bands(toy$distance, c(0, 2, 4), toy$w, 1, toy$self, FALSE)
  clear <- function(x, ...) {
    t(
      sapply(
        1:150, function(i) lm.fit(cbind(1, sapply(list(...), function(v) v[i, ])), x[i, ])$residuals
      )
    )
  }
  z <- cbind(
    clear(toy$w, bands[[1]], bands[[2]])[, 1], sapply(bands, function(g) clear(g, toy$w)[, 1])
  )
  terms <- c(list(toy$w), bands)
  net <- function(x) resid(lm(x ~ sapply(terms, rowMeans)))
  expected <- solve(
    crossprod(net(z), net(sapply(terms, function(v) v[, 1]))), crossprod(net(z), data$y)
  )
  expect_same(coef(spill_distance(y ~ 1, toy$study, c(0, 2, 4), exclude = FALSE)), expected[-1])
})

test_that("hops, households, periods and arms are taken as elsewhere", {
  one_band <- function(study, formula, ring, ...) {
    fit <- toy_reach(study, formula, ring, ...)
    coef(suppressWarnings(spill_effect(fit)))[".exposure"]
  }
  ring <- function(...) exposure_ring(3, scale = "sum", exclude = ~ward, ...)
  study <- toy_study(space = space_network(data.frame(from = 1:89, to = 2:90)))
  expect_same(coef(spill_distance(y ~ x, study, c(0, 3))), one_band(study, y ~ x, ring()))
  units <- toy_households(toy_data())
  expect_same(
    coef(spill_distance(spend ~ age, toy_study(), c(0, 3), data = units)),
    one_band(toy_study(), spend ~ age, ring(), data = units)
  )
  expect_same(
    coef(quiet(spill_distance(y ~ 1 | id + wave, panel_study(), c(0, 3), lag = 1))),
    one_band(panel_study(), y ~ 1 | id + wave, ring(lag = 1))
  )
  all <- spill_distance(cbind(y, y2) ~ x, arms_study(), c(0, 3))
  expect_named(all, c("y: cash", "y: food", "y2: cash", "y2: food"))
  expect_same(tidy(all)$estimate[2], one_band(arms_study(), y ~ x, ring(arm = "food")))

  data <- toy_arms()
  drawn <- assignments(arms_study(data))
  unheld <- quiet(
    spill_distance(
      y ~ x, arms_study(data, design = design_draws(drawn, ~ward)), c(0, 2, 4), arm = "food",
      exclude = FALSE, recenter = TRUE
    )
  )
  arms <- lapply(c("cash", "food"), function(arm) (cbind(data$arm, drawn) == arm) + 0)
  bands <- lapply(
    arms, function(w) oracle_bands(toy_distance(data), c(0, 2, 4), w, 1, diag(90) == 1, FALSE)
  )
  expect_same(
    coef(unheld), oracle_bands_fit(data$y, c(arms, bands[[1]], bands[[2]]), data$x)$coef[5:6]
  )
})

test_that("cumulative effects sum the bands' slopes times their mean exposure", {
  toy <- toy_parts(toy_data(150))
  data <- toy$data
  cumulative <- function(measure, breaks = c(0, 2, 4, 6), ...) {
    lapply(c(FALSE, TRUE), function(cumulative) {
      quiet(spill_distance(y ~ x, toy$study, breaks, measure, ~size, ~ward,
        weights = ~weight, recenter = TRUE, cumulative = cumulative, ...
      ))
    })
  }
  apart <- replace(toy$distance, outer(data$ward, data$ward, `==`), Inf)
  mean_of <- function(x, rows = TRUE) weighted.mean(x[rows], data$weight[rows])
  sizes <- sapply(1:3, function(k) (apart > 2 * k - 2 & apart <= 2 * k) %*% data$size)
  for (measure in c("sum", "share")) {
    found <- cumulative(measure, covariance = cov_cluster(~ward))
    means <- apply(if (measure == "sum") sizes else sizes > 0, 2, mean_of)
    sums <- t(upper.tri(diag(3), diag = TRUE) * means)
    expect_same(coef(found[[2]]), drop(sums %*% coef(found[[1]])))
    expect_same(vcov(found[[2]]), sums %*% vcov(found[[1]]) %*% t(sums))
  }
  expect_named(coef(found[[2]]), c("0-2", "0-4", "0-6"))
  rows <- tidy(found[[2]])
  expect_true(all(rows$joint.low < rows$conf.low & rows$conf.high < rows$joint.high))
  expect_match(printed(found[[2]]), "treating every neighbour out to each distance")
  expect_same(drawn(found[[2]], "point")$x, c(2, 4, 6))
  nearest <- cumulative("nearest", 0:3)
  band <- ceiling(apply(apart, 1, min))
  shares <- sapply(1:3, function(k) mean_of(band == k))
  expect_same(coef(nearest[[2]]), cumsum(coef(nearest[[1]]) * shares))
  zones <- cumulative("sum", by = ~zone)
  expect_same(
    coef(zones[[2]])[4:6], cumsum(coef(zones[[1]])[4:6] * apply(sizes, 2, mean_of, data$zone == 2))
  )
})

test_that("bands by group agree with the oracle, and are drawn side by side", {
  toy <- toy_parts(toy_data(150))
  bands <- oracle_bands(toy$distance, c(0, 3, 6), toy$w, 1, toy$self, FALSE)
  terms <- c(list(toy$w), lapply(bands, `*`, 1 - toy$w), lapply(bands, `*`, toy$w))
  wanted <- oracle_effect(toy, terms)
  found <- quiet(spill_distance(y ~ x, toy$study, c(0, 3, 6),
    exclude = FALSE, recenter = TRUE, covariance = cov_placebo(), by = ~.treatment
  ))
  rows <- tidy(found)
  expect_equal(rows[c("term", "by")], data.frame(term = c("0-3", "3-6"), by = c(0, 0, 1, 1)))
  expect_same(rows$estimate, wanted$coef[-1])
  expect_same(found$table$vcov, wanted$vcov[-1, -1])
  gaps <- cbind(0, diag(2), -diag(2))
  gap <- gaps %*% wanted$coef
  wald <- drop(crossprod(gap, solve(gaps %*% wanted$vcov %*% t(gaps), gap)))
  expect_same(glance(found)$by.p.value, pchisq(wald, 2, lower.tail = FALSE))
  charts <- charts_of(found, 0.95)
  expect_match(charts[[2]]$xlab, "for the treated")
  expect_equal(charts[[1]]$ylim, charts[[2]]$ylim)
})

test_that("the default bands are round, and leave units to compare with under \"nearest\"", {
  expect_note(bands <- spill_distance(y ~ x, toy_study(), recenter = "own"), "Using 0, 2, 4, 6")
  given <- quiet(spill_distance(y ~ x, toy_study(), 0:4 * 2, recenter = "own"))
  expect_equal(tidy(bands), tidy(given))
  study <- toy_study(toy_data(300), design = design_complete())
  nearest <- quiet(spill_distance(y ~ x, study, measure = "nearest", recenter = "own"))
  expect_gt(nearest$n_beyond, 20)
})
