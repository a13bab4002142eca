# Rates, ratios of means, and limits that stop at an outcome's floor and ceiling.

spill_policy <- without_advice("spill_policy")

count_data <- function(level = 2) {
  data <- toy_data(150)
  ring <- oracle_exposure(toy_distance(data) <= 3, data$treated, data$size, diag(150) == 1)
  data$years <- replace(round(runif(150, 1, 9)), 1:6, 0)
  data$cases <- rpois(150, level * data$years * 0.7^data$treated * 0.6^as.vector(ring))
  data$rate <- data$cases / data$years
  data$ill <- +(data$cases > stats::median(data$cases))
  data
}

counts <- count_data()
study <- toy_study(counts)
ring <- exposure_ring(3, ~size)
rates <- quiet(spill_reach(cases ~ x, study, ring, per = ~years))
limits_of <- function(x) unname(confint(x)[1, ])

test_that("`per` makes the outcome a rate, weighted by its denominator", {
  by_hand <- function(fun, ...) quiet(fun(rate ~ x, study, ..., weights = ~ years * weight))
  with_per <- function(fun, ...) quiet(fun(cases ~ x, study, ..., weights = ~weight, per = ~years))
  expect_equal(tidy(with_per(spillover)), tidy(by_hand(spillover)))
  expect_equal(tidy(with_per(spill_distance, 0:2 * 2)), tidy(by_hand(spill_distance, 0:2 * 2)))
  expected <- tidy(spill_effect(by_hand(spill_reach, ring)))
  expect_equal(tidy(quiet(spill_effect(rates, weights = ~weight))), expected)
  expect_equal(tidy(spill_effect(quiet(update(rates, weights = ~weight)))), expected)
  expect_match(printed(spill_effect(rates)), "cases per years")
})

test_that("a row whose `per` is 0 has no outcome, and is not attrition", {
  counts$years[counts$treated == 1][1:30] <- 0
  lost <- sum(counts$years == 0)
  study <- toy_study(counts)
  expect_no_warning(expect_note(
    fit <- spill_reach(cases ~ x, study, ring, per = ~years),
    paste("`per` is 0 for", lost, ".*not 0")
  ))
  expect_identical(nobs(fit), 150L - lost)
  expect_refusal(spill_reach(cases ~ 1, study, ring, per = ~x), "`per`")
  expect_refusal(spillover(cases ~ offset(log(years)), study), "`per = ~person_years`")
})

test_that("a policy's ratio is that of the two means, with Fieller's limits", {
  effect <- plain_effect(rates, small_sample = FALSE)
  mean <- sum(counts$cases) / sum(counts$years)
  # Each rule's mean is linear in the coefficients.
  change <- function(rule) c(spill_policy(effect, rule, "observed")$quantity$gradient)
  up <- change(1)
  down <- change(0)
  means <- mean + c(up %*% coef(effect), down %*% coef(effect))
  v <- crossprod(cbind(up, down), vcov(effect) %*% cbind(up, down)) * qnorm(0.975)^2
  fieller <- polyroot(c(means[1]^2 - v[1, 1], 2 * (v[1, 2] - prod(means)), means[2]^2 - v[2, 2]))
  ratio <- spill_policy(effect, 1, 0, ratio = TRUE)
  expect_same(coef(ratio), means[1] / means[2])
  expect_same(limits_of(ratio), sort(Re(fieller)), 1e-6)
  expect_same(limits_of(spill_policy(effect, 0, 1, ratio = TRUE)), 1 / rev(limits_of(ratio)), 1e-6)
  expect_same(tidy(ratio)$p.value, tidy(spill_policy(effect, 1, 0))$p.value)
  slope <- c(1, -means[1] / means[2]) / means[2]
  expect_same(tidy(ratio)$std.error, sqrt(c(slope %*% v %*% slope)) / qnorm(0.975))

  untreated <- counts[counts$treated == 0, ]
  mean <- sum(untreated$cases) / sum(untreated$years)
  on_group <- function(...) spill_policy(effect, subset = ~ treated == 0, ...)
  expect_same(limits_of(on_group(ratio = TRUE)), mean / (mean - limits_of(on_group())), 1e-6)
  expect_refusal(spill_combine(~ a^2, a = ratio), "not ratios")
})

test_that("spillover() gives treated over untreated, and the other effects over their base", {
  for (exposure in list(NULL, exposure_ring(1:5, ~size))) {
    fit <- function(...) quiet(spillover(cases ~ x, study, exposure, per = ~years, ...))
    plain <- fit()
    ratios <- fit(ratio = TRUE)
    terms <- c("direct", "spillover", "total")
    base <- with(counts, (sum(cases) - coef(plain)[["total"]] * sum(treated * years)) / sum(years))
    expect_same(coef(ratios)[terms], 1 + coef(plain)[terms] / base)
    expect_same(tidy(ratios)$p.value, tidy(plain)$p.value)
    expect_identical(sign(confint(ratios)[terms, ] - 1), sign(confint(plain)[terms, ]))
    total <- confint(plain)["total", ]
    shift <- with(counts, sum(treated * years) / sum(years)) * (total - coef(plain)[["total"]])
    expect_same(confint(ratios)["total", ], pmax(1 + total / (base - shift), 0), 1e-5)
    by_distance <- function(x) tidy(x, table = "distance")$estimate
    expect_same(by_distance(ratios), 1 + by_distance(plain) / base)
  }
  simple <- toy_study(counts, design = design_complete(~ward))
  by_arm <- with(counts, tapply(cases, treated, sum) / tapply(years, treated, sum))
  result <- quiet(spillover(cases ~ 1, simple, per = ~years, ratio = TRUE))
  expect_same(coef(result)[["difference"]], by_arm[[2]] / by_arm[[1]])
  expect_true(all(tidy(result, table = "shapes")$conf.low >= 0))
  expect_refusal(spillover(x ~ 1, study, ratio = TRUE), "cannot be negative")
  expect_refusal(spill_policy(toy_fit(study, x ~ 1), ratio = TRUE), "cannot be negative")
})

test_that("each group and each arm has its own base", {
  by_zone <- quiet(spillover(cases ~ 1, study, ring, by = ~zone, per = ~years, ratio = TRUE))
  alone <- quiet(
    spillover(cases ~ 1, study, ring, per = ~years, ratio = TRUE, subset = ~ zone == 2)
  )
  expect_same(confint(by_zone)[grep("[2]", rownames(confint(by_zone)), fixed = TRUE), ],
    confint(alone), 1e-6
  )
  data <- toy_arms()
  data$y <- data$y - min(data$y)
  result <- quiet(spillover(y ~ 1, arms_study(data), exposure_ring(3), ratio = TRUE))
  plain <- tidy(quiet(spillover(y ~ 1, arms_study(data), exposure_ring(3))))
  total <- plain[plain$term == "total", ]
  base <- mean(data$y) - total$estimate * prop.table(table(data$arm))[total$arm]
  expect_same(tidy(result)$estimate[plain$term == "total"], 1 + total$estimate / c(base))
})

test_that("a model's ratio is that of its mean predictions", {
  poisson <- function(data) {
    glm(cases ~ .treatment + .exposure + offset(log(years)), quasipoisson, data)
  }
  effect <- quiet(spill_effect(rates, model = poisson))
  only_own <- quiet(spill_effect(rates, model = function(data) {
    glm(.outcome ~ .treatment, quasipoisson, data, weights = years)
  }))
  ratio <- spill_policy(only_own, 1, 0, ratio = TRUE)
  expect_same(coef(ratio), exp(coef(only_own)[[".treatment"]]), 1e-6)
  expect_same(limits_of(ratio), exp(confint(only_own)[".treatment", ]), 0.02)
  data <- cbind(counts, .treatment = counts$treated, .exposure = as.vector(
    oracle_exposure(toy_distance(counts) <= 3, counts$treated, counts$size, diag(150) == 1)
  ))[counts$years > 0, ]
  none <- predict(poisson(data), transform(data, .treatment = 0, .exposure = 0), type = "response")
  expect_same(coef(spill_policy(effect, ratio = TRUE)), sum(data$cases) / sum(none), 1e-6)
})

test_that("limits stop where a mean would pass the floor or the ceiling", {
  rare <- count_data(0.01)
  fit <- quiet(spill_reach(cases ~ 1, toy_study(rare), exposure_ring(6, ~size)))
  effect <- plain_effect(fit)
  observed <- spill_policy(effect)
  expect_gt(coef(observed) + qnorm(0.9995) * tidy(observed)$std.error, mean(rare$cases))
  expect_same(confint(observed, level = 0.999)[2], mean(rare$cases))
  expect_same(confint(spill_policy(effect, ratio = TRUE), level = 0.999)[2], Inf)
  expect_same(confint(spill_policy(effect, 1, 0, ratio = TRUE), level = 0.999)[1], 0)

  wide <- quiet(spillover(ill ~ 1, study, exposure_ring(12, ~size)))
  expect_lte(max(abs(confint(spill_policy(wide, 1, 0)))), 1)
  expect_gt(max(abs(confint(wide)["total", ])), 1)

  nearest <- quiet(spill_distance(ill ~ 1, study, c(0, 2, 4), "nearest"))
  cells <- quiet(spill_response(toy_reach(study, ill ~ 1, ring)))
  for (x in list(nearest, cells)) expect_same(max(abs(confint(x, level = 1 - 1e-9))), 1)

  rare$cases <- replace(0 * rare$cases, which(rare$treated == 0)[1], 3)
  simple <- toy_study(rare, design = design_complete(~ward))
  difference <- confint(suppressWarnings(quiet(spillover(cases ~ 1, simple, ring))))["difference", ]
  expect_same(difference[[1]], -3 / sum(rare$treated == 0))
})

test_that("figures of ratios have a log axis", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  result <- quiet(spillover(cases ~ x, study, per = ~years, ratio = TRUE))
  for (x in list(result, spill_policy(result, ratio = TRUE))) {
    plot(x)
    expect_true(graphics::par("ylog"))
    expect_same(drawn(x, "hline")$y, 1)
  }
  skip_if_not_installed("ggplot2")
  expect_no_warning(ggplot2::ggplotGrob(ggplot2::autoplot(result)))
})

test_that("where only some are eligible, each group's ratio compares the clusters", {
  counts$poor <- duplicated(counts$ward) & counts$ward != 1
  chosen <- counts$treated == 1
  counts$treated <- counts$treated * counts$poor
  study <- toy_study(counts, design = design_complete(~ward, eligible = ~poor))
  fit <- function(...) spillover(cases ~ 1, study, ring, ...)
  expect_note(ratios <- fit(by = ~poor, ratio = TRUE), "3 units in clusters where no one")
  means <- with(counts, tapply(cases, list(poor, replace(chosen, ward == 1, NA)), mean))
  expect_same(subset(tidy(ratios), term == "difference")$estimate, means[, 2] / means[, 1])
  plain <- coef(quiet(fit()))
  base <- with(counts, {
    mean(cases) - plain[["direct"]] * mean(treated) - plain[["spillover"]] * mean(treated[poor])
  })
  expect_same(coef(quiet(fit(ratio = TRUE)))[["total"]], 1 + plain[["total"]] / base)
})

test_that("an outcome that only happens to be positive has no floor", {
  expect_equal(outcome_range(c(0.2, 0.7, NA)), c(0, 1))
  expect_equal(outcome_range(c(0, 2.5, 7.1)), c(0, Inf))
  expect_equal(outcome_range(c(1, 2, 7)), c(0, Inf))
  expect_equal(outcome_range(c(0.4, 2.5, 7.1)), c(-Inf, Inf))
  expect_equal(outcome_range(c(-1, 0, 1)), c(-Inf, Inf))
})
