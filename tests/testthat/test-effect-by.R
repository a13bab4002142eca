spill_policy <- without_advice("spill_policy")

# The toy study with a slope of `slopes[k]` at `radii[k]` among those whose `group` is the k-th.
grouped_toy <- function(slopes, group = NULL, radii = c(3, 3), n = 240, ...) {
  data <- toy_data(n, slope = 0)
  data$kind <- factor(c("rural", "urban")[1 + data$id %% 2], c("urban", "rural"))
  k <- if (is.null(group)) data$treated + 1 else as.integer(data[[group]])
  rings <- sapply(toy_rings(data, radii), `%*%`, data$treated)
  data$y <- data$y + slopes[k] * rings[cbind(data$id, k)]
  toy_parts(data, toy_study(data, 99, ...))
}

test_that("slopes by own treatment are those of the oracle's interaction", {
  toy <- tied_toy()
  w <- toy$w
  cleared <- function(x, on) {
    t(sapply(seq_len(nrow(x)), function(i) {
      lm.fit(cbind(1, sapply(on, function(v) v[i, ])), x[i, ])$residuals
    }))
  }
  wanted <- oracle_iv(toy, list(w, toy$g, w * toy$g), list(
    cleared(w, list(toy$g)), cleared(toy$g, list(w)), cleared(w * toy$g, list(w, toy$g))
  ))$coef
  effect <- spill_effect(toy$fit, by = ~.treatment)
  rows <- tidy(effect)
  expect_equal(rows$term, c(".treatment", ".exposure", ".exposure"))
  expect_equal(rows$by, c(NA, 0, 1))
  expect_same(rows$estimate, c(wanted[1:2], wanted[2] + wanted[3]))
  expect_named(coef(effect), c(".treatment", ".exposure[0]", ".exposure[1]"))
  spelt <- spill_effect(toy$fit, ~ .treatment * .exposure + x)
  expect_same(coef(spill_policy(effect, 1)), coef(spill_policy(spelt, 1)))
  expect_note(same <- spill_effect(toy$fit, by = "treated"), "as `.treatment`")
  expect_equal(tidy(same), rows)
})

test_that("slopes by a column, their covariance and their equality agree with the oracle", {
  toy <- grouped_toy(c(1, 3), "kind")
  g <- toy$under(toy$distance <= 3)
  urban <- toy$data$kind == "urban"
  toy$data$x <- cbind(toy$data$x, urban)
  terms <- list(toy$w * urban, toy$w * !urban, g * urban, g * !urban)
  wanted <- oracle_effect(toy, terms)
  effect <- plain_effect(fixed_fit(toy), by = ~kind, small_sample = FALSE)
  expect_equal(tidy(effect)$by, rep(c("urban", "rural"), 2))
  expect_same(coef(effect), wanted$coef)
  expect_same(vcov(effect), wanted$vcov)
  gap <- c(0, 0, 1, -1)
  z <- sum(gap * wanted$coef) / sqrt(drop(gap %*% wanted$vcov %*% gap))
  expect_same(glance(effect)$by.p.value, 2 * pnorm(-abs(z)))
  everyone <- oracle_exposure(toy$distance <= 3, rep(1, 240), toy$data$size, toy$self)
  expect_same(
    coef(spill_policy(effect, 1, subset = ~ kind == "rural")),
    wanted$coef[2] + wanted$coef[4] * mean(everyone[!urban])
  )
})

test_that("three groups are compared at once, and a missing value is left out with a note", {
  data <- transform(toy_data(240), third = replace(id %% 3, 1:4, NA))
  fit <- ring_fit(toy_study(data, 99))
  expect_note(effect <- spill_effect(fit, by = ~third, small_sample = FALSE), "missing for 4 units")
  expect_equal(nobs(effect), 236)
  gaps <- cbind(0, 0, 0, -1, diag(2))
  gap <- gaps %*% coef(effect)
  wald <- drop(crossprod(gap, solve(gaps %*% vcov(effect) %*% t(gaps), gap)))
  expect_same(glance(effect)$by.p.value, pchisq(wald, 2, lower.tail = FALSE))
})

test_that("opposite slopes empty the pooled test, and each group keeps its own set", {
  toy <- grouped_toy(c(4, -6))
  rings <- exposure_ring(1:8)
  fit <- toy_reach(toy$study, exposure = rings)
  expect_gt(glance(fit)$spillover.p.value, 0.05)
  expect_match(printed(fit), "among the untreated .* the treated.*by = ~.treatment")
  effect <- spill_effect(fit, by = ~.treatment, small_sample = FALSE)
  for (status in 0:1) {
    alone <- toy_reach(toy$study, exposure = rings, subset = toy$data$treated == status)
    at <- sapply(1:8, function(radius) {
      fixed <- toy_reach(toy$study, exposure = exposure_ring(radius))
      row <- tidy(quiet(spill_effect(fixed, by = ~.treatment, small_sample = FALSE)))[status + 2, ]
      c(row$estimate, row$std.error)
    })
    excess <- qchisq(as.data.frame(alone)$p.value, 1, lower.tail = FALSE)
    expect_same(coef(effect)[status + 2], at[1, coef(alone)])
    expect_same(
      confint(effect)[status + 2, ], hull(at[1, ], at[2, ], qchisq(0.95, 1) - excess + min(excess))
    )
  }
  expect_lt(glance(effect)$by.p.value, 0.05)
  expect_match(printed(summary(effect)), "untreated: radius = 3 .*the treated: radius = 3")
  expect_same(coef(spill_policy(effect, 1)), 1 - 6, 0.15)
  expect_equal(tidy(update(effect, uncertainty = "union")), tidy(effect, uncertainty = "union"))
  expect_equal(tidy(update(effect, by = NULL)), tidy(spill_effect(fit, small_sample = FALSE)))
})

test_that("groups that differ in reach keep their own, and what they share has a caution", {
  toy <- grouped_toy(c(12, 12), "kind", c(2, 5), n = 360)
  effect <- spill_effect(toy_reach(toy$study, exposure = exposure_ring(1:7)), by = ~kind)
  expect_same(coef(effect)[3:4], c(12, 12), 0.1)
  expect_match(printed(summary(effect)), "urban: radius = 2 .*rural: radius = 5")
  expect_match(printed(spill_policy(effect, 1)), "No one exposure mapping fits every group")
})

test_that("under unknown shapes a slope is the group's own spillover of treating everyone", {
  data <- transform(toy_data(180), dense = east < 6)
  data$east <- ifelse(data$dense, data$east / 2, data$east)
  shapes <- exposure_shapes(4, "gaussian", "sum")
  effect <- spill_effect(toy_reach(toy_study(data), exposure = shapes), ~.exposure, by = ~dense)
  gap <- function(k, subset) {
    value <- spill_policy(effect, 1, subset = subset)$table$value
    max(abs(value[, -1] - effect$table$value[k, -1]), na.rm = TRUE)
  }
  expect_lt(max(gap(1, ~ !dense), gap(2, ~dense)), 1e-8)
  expect_equal(tidy(effect, table = "shapes")$by, c(FALSE, TRUE))
})

test_that("terms that only R can evaluate, amounts and `received` split as a formula would", {
  data <- transform(toy_data(150), dose = 1 + id %% 3, got = treated * (id %% 5 > 0), odd = id %% 2)
  fit <- toy_reach(toy_study(data, 99), exposure = exposure_ring(4))
  sums <- rbind(c(1, 0, 0), c(0, 1, 0), c(0, 1, 1))
  expect_same(
    coef(spill_effect(fit, ~ sqrt(.exposure), by = ~.treatment)),
    drop(sums %*% coef(spill_effect(fit, ~ .treatment * sqrt(.exposure))))
  )
  expect_same(
    coef(spill_effect(fit, ~ sqrt(.exposure), by = ~odd)),
    coef(spill_effect(fit, ~ factor(odd) / sqrt(.exposure)))
  )
  expect_same(
    coef(spill_effect(fit, received = ~got, by = ~.treatment)),
    drop(sums %*% coef(spill_effect(fit, ~ .treatment * .exposure + x, received = ~got)))
  )
  dosed <- toy_reach(toy_study(data, 99, amount = ~dose), exposure = exposure_ring(4))
  spelt <- spill_effect(dosed, ~ .treatment + .exposure + I((.treatment != 0) * .exposure) + x)
  expect_same(coef(spill_effect(dosed, by = ~.treatment)), drop(sums %*% coef(spelt)), 1e-6)
})

test_that("with arms, own treatment makes a group of each", {
  fits <- toy_reach(arms_study(toy_arms(240), draws = 99), exposure = exposure_ring(2:5))
  effects <- quiet(spill_effect(fits, by = ~.treatment))
  expect_named(effects, c("cash", "food"))
  expect_equal(tidy(effects$cash)$by, c(NA, "none", "cash", "food"))
  expect_same(coef(effects$cash)[-1], rep(4, 3), 0.35)
  expect_match(printed(effects), "cash Direct.* Spillover none .* food ")
  expect_refusal(update(spill_effect(fits), by = ~.treatment), "each arm's own fit")
})

test_that("the groups are drawn and tabulated side by side", {
  effect <- spill_effect(toy_reach(toy_study(toy_data(150))), by = ~.treatment)
  expect_same(drawn(effect, "point")$y, coef(effect)[2:3])
  expect_named(charts_of(effect, 0.95)[[1]]$xticks, c("untreated", "treated"))
  expect_equal(tidy(unserialize(serialize(effect, NULL))), tidy(effect))
  skip_if_not_installed("modelsummary")
  table <- modelsummary::modelsummary(effect, "data.frame")
  expect_true(all(c("Exposure, the untreated", "Groups alike, p") %in% table$term))
})

test_that("a `by` that cannot be used is refused", {
  data <- transform(toy_data(), label = ifelse(id %% 2 == 0, "{a}", "b`"))
  fit <- ring_fit(toy_study(data))
  expect_match(printed(spill_effect(fit, by = ~label)), "{a}", fixed = TRUE)
  expect_refusal(spill_effect(fit, by = ~x), "90 groups.*cut")
  expect_refusal(spill_effect(fit, by = ~absent), "absent")
  expect_refusal(spill_effect(fit, by = ~ .exposure > 0), "fixed before")
  expect_refusal(spill_effect(fit, by = ~ treated + zone), "fixed before")
  expect_refusal(spill_effect(fit, by = ~zone, subset = ~ zone == 1), "two groups")
  expect_refusal(spill_effect(fit, by = ~.treatment, subset = ~ treated == 1), "both untreated")
  expect_refusal(spill_effect(fit, ~ .treatment * .exposure, by = ~.treatment), "makes them")
  expect_refusal(spill_effect(fit, model = identity, by = ~zone), "`by` inside it")
  doses <- toy_study(transform(data, treated = ward %% 3), design = design_complete(~ward))
  expect_refusal(spill_effect(ring_fit(doses), by = ~.treatment), "For a dose")
  markets <- toy_reach(exposure = exposure_weights(diag(90)), data = data[c("y", "x")])
  expect_refusal(spill_effect(markets, by = ~.treatment), "no source of their own")
})

test_that("without a term in the exposure, groups are compared on their direct effects", {
  fit <- toy_reach(toy_study(), exposure = exposure_ring(2:4))
  expect_refusal(spill_effect(fit, ~.treatment, by = ~.treatment), "no term in `.exposure`")
  data <- transform(toy_data(), treated = sample(rep(0:1, 45)))
  fit <- toy_fit(toy_study(data, design = design_complete()), exposure = exposure_ring(3))
  effect <- spill_effect(fit, ~.treatment,
    by = ~zone, recenter = FALSE, covariance = cov_cluster(~id)
  )
  expect_same(coef(effect), coef(lm(y ~ factor(zone) / treated, data))[3:4])
  gap <- diff(coef(effect)) / sqrt(sum(diag(vcov(effect))))
  expect_same(glance(effect)$by.p.value, 2 * pnorm(-abs(gap)))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_no_error(plot(effect))
})
