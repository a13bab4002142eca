test_that("unit slopes add each unit's own estimate of what the pooled ones miss", {
  toy <- tied_toy()
  data <- toy$data
  centred <- lapply(list(toy$w, toy$g), function(v) v - rowMeans(v))
  found <- oracle_iv(toy, list(toy$w, toy$g), centred)
  change <- cbind(1, rowSums(toy$kernel))
  parts <- lapply(seq_len(150), function(i) {
    z <- sapply(centred, function(v) v[i, ])
    a <- pseudo_inverse(crossprod(z) / 100) %*% change[i, ]
    spans <- all(abs(crossprod(z) %*% a / 100 - change[i, ]) < 1e-6)
    list(spans = spans, values = drop(z %*% a) * spans)
  })
  spans <- sapply(parts, `[[`, "spans")
  summands <- found$score / sum(data$weight) * t(sapply(parts, `[[`, "values"))
  gradient <- function(rows) colSums(change * data$weight * rows) / sum(data$weight)
  effect <- spill_effect(toy$fit, recenter = TRUE, covariance = cov_placebo())
  policy <- suppressWarnings(spill_policy(effect, 1, slopes = "unit"))
  expect_same(coef(policy), sum(gradient(TRUE) * found$coef) + sum(summands[, 1]))
  rest <- drop(gradient(!spans) %*% found$bread)
  scores <- summands + found$scores[, , 1] * rest[1] + found$scores[, , 2] * rest[2]
  expect_same(vcov(policy), oracle_meat(array(scores, c(150, 100, 1)), data$ward))
  pooled <- suppressWarnings(spill_policy(effect))
  expect_refusal(
    spill_policy(spill_effect(toy$fit, received = ~treated), 1, slopes = "unit"), "`received`"
  )
})

test_that("units that cannot mimic a policy keep the pooled slopes, and are counted", {
  data <- transform(toy_data(), treated = treated * (ward > 4))
  study <- toy_study(data, design = design_complete(~ward, eligible = ~ ward > 4))
  effect <- spill_effect(toy_reach(study, exposure = exposure_ring(3, exclude = ~ward)))
  policy <- suppressWarnings(spill_policy(effect, 1, slopes = "unit"))
  expect_match(printed(policy), "kept for 12 units")
})

test_that("a count fitted as a share is flagged, and unit slopes mend it", {
  set.seed(1)
  data <- data.frame(
    id = 1:800, east = c(runif(400, 0, 12), runif(400, 12, 60)), north = runif(800, 0, 20)
  )
  near <- toy_distance(data) <= 1.5 & !diag(800)
  data$treated <- sample(rep(0:1, 400))
  data$y <- drop(near %*% data$treated) + rnorm(800, 0, 0.5)
  effect <- function(scale) {
    study <- toy_study(data, 199, design_complete())
    spill_effect(toy_reach(study, y ~ 1, exposure_ring(1.5, scale = scale)))
  }
  expect_advice(pooled <- spill_policy(effect("share"), 1), "slopes", "slopes = \"unit\"")
  truth <- mean(rowSums(near))
  expect_lt(confint(pooled)[2], truth)
  limits <- confint(suppressWarnings(spill_policy(effect("share"), 1, slopes = "unit")))
  expect_true(limits[1] < truth && truth < limits[2])
})

# The tests from here on leave out the advice on safer options.
spill_policy <- without_advice("spill_policy")

test_that("policy effects are coefficients times the mean change in the terms", {
  toy <- toy_parts(toy_data(slope = 0.8))
  data <- toy$data
  fit <- toy_fit(toy$study, weights = ~weight)
  effect <- plain_effect(fit, small_sample = FALSE)
  along <- along_rings(toy, weights = data$weight)
  expected <- function(policy, baseline, rows = TRUE) {
    points <- sapply(1:5, function(r) {
      g <- oracle_exposure(toy$distance <= r, policy - baseline, data$size, toy$self)
      change <- apply(cbind(policy - baseline, g)[rows, ], 2, weighted.mean, data$weight[rows])
      c(sum(change * along[[r]]$coef), sqrt(change %*% along[[r]]$vcov %*% change))
    })
    c(points[1, coef(fit)], hull(points[1, ], points[2, ], qchisq(0.95, 1) - excess_of(fit)))
  }
  found <- function(...) {
    unlist(tidy(spill_policy(effect, ...))[c("estimate", "conf.low", "conf.high")])
  }
  expect_same(found(), expected(data$treated, 0))
  expect_same(found(1, "observed"), expected(1, data$treated))
  expect_same(found(subset = ~ treated == 0), expected(data$treated, 0, data$treated == 0))
  expect_same(found(~ east > 10), expected(data$east > 10, 0))
  expect_same(found(design_bernoulli(0.8), draws = 5000), expected(rep(0.8, 90), 0), 0.01)
  expect_caution(spillgmm::spill_policy(effect, 2), "only from 0 to 1")
  expect_refusal(spill_policy(effect, 1:3), "each of the 90")
  expect_refusal(spill_policy(effect, subset = ~ id < 0), "none of")
})

test_that("a design as a policy leaves rows that are not eligible as they were", {
  effect <- spill_effect(ring_fit())
  expect_equal(
    coef(spill_policy(effect, design_complete(~ward, eligible = ~ ward > 10, prob = 1))),
    coef(spill_policy(effect, ~ ifelse(ward > 10, 1, treated)))
  )
})

test_that("a policy or a combination refuses to be exponentiated, by every route", {
  fits <- toy_reach(toy_study(), cbind(y, y2) ~ x, exposure_ring(3))
  effects <- spill_effect(fits)
  policies <- suppressWarnings(spill_policy(effects))
  combined <- spill_combine(~ 2 * a, a = policies$y)
  path <- suppressWarnings(spill_policy(spill_effect(quiet(
    spill_support(y ~ x, toy_study(), exposure_index(c(0, 2, 4)))
  ))))
  for (x in list(policies$y, policies, combined, path)) {
    expect_refusal(tidy(x, exponentiate = TRUE), "`exponentiate`")
    expect_refusal(as.data.frame(x, exponentiate = TRUE), "`exponentiate`")
    expect_equal(tidy(x, exponentiate = FALSE), tidy(x))
  }
  skip_if_not_installed("modelsummary")
  table <- function(x, ...) modelsummary::modelsummary(x, "data.frame", ...)
  for (x in list(policies$y, policies, combined, path, list(effects$y, policies$y))) {
    expect_refusal(table(x, exponentiate = TRUE), "`exponentiate`")
  }
  expect_refusal(table(list(policies$y, combined), exponentiate = TRUE, shape = "rbind"))
  mixed <- table(list(effects$y, policies$y), exponentiate = c(TRUE, FALSE))
  expect_true(sprintf("%.3f", exp(coef(effects$y)[1])) %in% mixed[["(1)"]])
  expect_true(sprintf("%.3f", coef(policies$y)) %in% mixed[["(2)"]])
})
