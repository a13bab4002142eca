spill_policy <- without_advice("spill_policy")

test_that("a user's model is refitted along the grid", {
  toy <- toy_parts(toy_data(slope = 0.8))
  fit <- toy_fit(toy$study)
  effect <- spill_effect(fit,
    recenter = FALSE,
    model = function(data) lm(y ~ .treatment + .exposure + .exposure_expected + x, data)
  )
  models <- lapply(
    1:5, function(r) coef(summary(lm(y ~ treated + g + mean_g + x, at_ring(toy, r))))["g", ]
  )
  errors <- sapply(models, `[`, 2) * qt(0.975, 90 - 5) / qnorm(0.975)
  expect_same(
    confint(effect, ".exposure"),
    hull(sapply(models, `[`, 1), errors, 3.841459 - excess_of(fit)), 1e-6
  )
  expect_refusal(spill_effect(fit, model = identity, weights = ~weight), "`weights`")
  expect_refusal(spill_effect(fit, model = function(data) stop("{x}")), "`model` failed: {x}",
    fixed = TRUE
  )
  expect_refusal(spill_effect(fit, model = function(data) 1), "coef")
  skip_if_not_installed("estimatr")
  robust <- spill_effect(fit,
    recenter = FALSE,
    model = function(data) {
      estimatr::lm_robust(y ~ .treatment + .exposure + .exposure_expected + x, data)
    }
  )
  expect_same(coef(robust), coef(effect))
  expect_same(coef(spill_policy(robust)), coef(spill_policy(effect)))
})

test_that("at a fixed map, intervals and p-values are the model's own", {
  for (package in c("estimatr", "fixest", "AER")) skip_if_not_installed(package)
  case <- by_hand()
  terms <- c(".treatment", ".exposure")
  formula <- y ~ .treatment + .exposure + x
  models <- list(
    function(data) lm(formula, data[1:30, ]),
    function(data) estimatr::lm_robust(formula, data, clusters = band),
    function(data) fixest::feols(formula, data, cluster = ~band, nthreads = 1),
    function(data) AER::ivreg(formula, ~ .treatment + .exposure + y2, data = data)
  )
  for (model in models) {
    effect <- spill_effect(case$fit, model = model)
    own <- model(case$data)
    expect_same(confint(effect, level = 0.8), as.matrix(confint(own, level = 0.8))[terms, ])
    expect_same(vcov(effect), vcov(own)[terms, terms])
    if (!inherits(own, "ivreg")) {
      table <- if (inherits(own, "fixest")) own$coeftable else coef(summary(own))
      expect_same(log(tidy(effect)$p.value), log(table[terms, 4]))
    }
  }
  logit <- function(data) glm(y > 2 ~ .treatment + .exposure, binomial, data)
  expect_same(
    confint(spill_effect(case$fit, model = logit)), confint.default(logit(case$data))[terms, ]
  )
})

test_that("policies, combinations and grids keep the model's degrees of freedom", {
  skip_if_not_installed("estimatr")
  case <- by_hand()
  model <- function(data) estimatr::lm_robust(y ~ .treatment + .exposure, data, clusters = band)
  own <- model(case$data)
  effect <- spill_effect(case$fit, model = model)
  policy <- spill_policy(effect, 1)
  expect_same(diff(confint(policy)[1, ]) / 2, qt(0.975, min(own$df[-1])) * sqrt(vcov(policy)[1]))
  for (k in 1:2) {
    expect_same(confint(spill_combine(~ 3 * a[k], a = effect)), 3 * confint(own)[k + 1, ], 1e-6)
  }
  fit <- toy_fit(case$study)
  union <- spill_effect(fit, model = model, uncertainty = "union")
  limits <- lapply(which(as.data.frame(fit)$p.value > 0.05), function(radius) {
    confint(model(by_hand(radius)$data))[".exposure", ]
  })
  expect_same(confint(union, ".exposure"), range(limits))
  profile <- spill_effect(fit, model = model)
  expect_lt(min(abs(confint(profile, 1, level = 1 - tidy(profile)$p.value[1]))), 1e-6)
})

test_that("one model serves several outcomes through `.outcome`", {
  toy <- by_hand()
  ring <- exposure_ring(3, ~size)
  fits <- toy_fit(toy$study, cbind(patchy, exp(y)) ~ x, ring, subset = ~ id > 40)
  model <- function(data) lm(.outcome ~ .treatment + .exposure, data)
  effects <- quiet(spill_effect(fits, model = model, subset = ~ id > 0))
  expected <- lapply(c("patchy", "exp(y)"), function(outcome) {
    coef(lm(paste(outcome, "~ .treatment + .exposure"), toy$data))[-1]
  })
  expect_same(coef(effects), expected)
  expect_equal(glance(effects)$outcome, c("patchy", "exp(y)"))
})
