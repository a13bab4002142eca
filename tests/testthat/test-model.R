# A user's own regression, against the same regression fitted by hand.

spill_effect <- without_advice("spill_effect")
spill_policy <- without_advice("spill_policy")

# `data` holds the design variables from the oracle. `reached` is each unit's exposure when everyone
# is treated.
by_hand <- function(radius = 3) {
  data <- toy_data(slope = 1)
  data$count <- rpois(90, exp(0.4 * data$y))
  data$patchy <- replace(data$y2, 1:25, NA)
  data$got <- data$treated * (data$id %% 4 > 0)
  data$band <- data$id %% 5
  data$team <- data$id %% 7
  toy <- toy_parts(data)
  ring <- function(w) as.vector(oracle_exposure(toy$distance <= radius, w, data$size, toy$self))
  list(
    fit = toy_fit(toy$study, exposure = exposure_ring(radius, ~size)), study = toy$study,
    data = cbind(data,
      .treatment = data$treated, .exposure = ring(data$treated), reached = ring(rep(1, 90))
    )
  )
}

everyone <- function(case, model, ...) spill_policy(spill_effect(case$fit, model = model, ...), 1)

# Treating everyone against no one, from a model with an explicit design matrix.
roll_out_of <- function(model, data, inverse = identity, slope = function(x) 1) {
  under <- function(own, exposure) {
    data[c(".treatment", ".exposure")] <- list(own, exposure)
    model.matrix(delete.response(terms(model)), data)
  }
  x <- list(under(1, data$reached), under(0, 0))
  index <- lapply(x, function(x) as.vector(x %*% coef(model)))
  gradient <- colMeans(slope(index[[1]]) * x[[1]] - slope(index[[2]]) * x[[2]])
  list(value = mean(inverse(index[[1]]) - inverse(index[[2]])), gradient = gradient)
}

expect_roll_out <- function(policy, model, data, vcov = stats::vcov(model), ...) {
  expected <- roll_out_of(model, data, ...)
  expect_same(coef(policy), expected$value, 1e-5)
  expect_same(stats::vcov(policy), expected$gradient %*% vcov %*% expected$gradient, 1e-4)
  expect_equal(nobs(policy), nrow(data))
}

test_that("a policy averages over the rows that the model used, however it chose them", {
  case <- by_hand()
  formula <- y ~ .treatment + .exposure * x
  kept <- case$data[case$data$x > 0, ]
  unnamed <- function(data) data.frame(as.list(data), check.names = FALSE)
  models <- list(
    function(data) lm(y ~ .treatment + .exposure * x, data[data$x > 0, ]),
    function(data) lm(y ~ .treatment + .exposure * x, data, subset = x > 0),
    function(data) lm(y ~ .treatment + .exposure * x, data, weights = as.double(x > 0)),
    function(data) lm(ifelse(x > 0, y, NA) ~ .treatment + .exposure * x, data),
    function(kept) lm(formula, unnamed(kept[rev(which(kept$x > 0)), ])),
    function(data) lm(formula, merge(data, kept["id"]))
  )
  for (model in models) expect_roll_out(everyone(case, model), lm(formula, kept), kept)
  effect <- spill_effect(case$fit, model = models[[5]])
  expect_equal(nobs(spill_policy(effect, 1, subset = ~ zone == 1)), sum(kept$zone == 1))
  expect_refusal(spill_policy(effect, 1, subset = ~ x < 0), "none of the units")
})

test_that("the outcome and the count are the model's", {
  case <- by_hand()
  model <- function(data) lm(patchy ~ .treatment + .exposure, data, na.action = na.exclude)
  policy <- everyone(case, model)
  expect_roll_out(policy, model(case$data), case$data[-(1:25), ])
  expect_match(printed(policy), "Effect on patchy of.*65 units")
  title <- function(model) printed(spill_effect(case$fit, model = model))
  expect_match(title(function(d) lm(exp(y) ~ .exposure, d)), "Effects on exp(y) ", fixed = TRUE)
  negated <- function(data) lm(y ~ .exposure, transform(data, y = -y))
  expect_match(title(negated), "on y (as `model` recodes it)", fixed = TRUE)
  expect_caution(spill_effect(case$fit, model = negated, recenter = TRUE), "`recenter`")
})

test_that("a model may recode its controls, but not what a policy moves", {
  case <- by_hand()
  recode <- function(data) transform(data, x = 5 * x - 2, people = log(size), band = factor(band))
  model <- function(data) lm(y ~ .treatment + .exposure * x + people + band, recode(data))
  expect_roll_out(everyone(case, model), model(case$data), recode(case$data))
  after <- function(change) function(data) lm(patchy ~ .treatment + .exposure + x, change(data))
  percent <- after(function(data) transform(data, .exposure = 100 * .exposure))
  expect_refusal(everyone(case, percent), "recodes `.exposure`")
  expect_match(printed(spill_effect(case$fit, model = percent)), "on its scale")
  flipped <- after(function(data) transform(data, .treatment = 1 - .treatment))
  expect_refusal(everyone(case, flipped), "recodes `.treatment`")
  flags <- after(function(data) transform(data, .treatment = .treatment == 1))
  expect_named(coef(spill_effect(case$fit, model = flags)), c(".treatmentTRUE", ".exposure"))
  expect_refusal(everyone(case, flags), "recodes `.treatment`")
  squared <- after(function(data) transform(data, x = .exposure^2))
  expect_refusal(everyone(case, squared), "computes `x`")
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

test_that("absorbed effects in a nonlinear model count as dummies do", {
  for (package in c("fixest", "sandwich")) skip_if_not_installed(package)
  case <- by_hand()
  plain <- fixest::ssc(FALSE, "none", FALSE, FALSE)
  poisson_with <- function(vcov, formula = count ~ .treatment + .exposure + x | band + zone) {
    everyone(case, function(data) {
      fixest::fepois(formula, data, vcov = vcov, ssc = plain, nthreads = 1, notes = FALSE)
    })
  }
  formula <- count ~ .treatment + .exposure + x + factor(band) + factor(zone)
  dummies <- glm(formula, poisson, case$data, epsilon = 1e-12)
  covariances <- list(
    list("iid", vcov(dummies)), list("hetero", sandwich::vcovHC(dummies, "HC0")),
    list(~team, sandwich::vcovCL(dummies, case$data$team, type = "HC0", cadjust = FALSE))
  )
  for (pair in covariances) {
    expect_roll_out(poisson_with(pair[[1]]), dummies, case$data, pair[[2]], exp, exp)
  }
  # fixest drops a group of zeros, which a policy still reaches.
  zeros <- suppressWarnings(glm(update(formula, . * (band > 0) ~ .), poisson, case$data))
  policy <- poisson_with("iid", count * (band > 0) ~ .treatment + .exposure + x | band + zone)
  expect_roll_out(policy, zeros, case$data, vcov(zeros), exp, exp)
  probit <- everyone(case, function(data) {
    fixest::feglm(y > 2 ~ .treatment + .exposure | band, data, binomial("probit"),
      vcov = "iid", ssc = plain, glm.tol = 1e-12, nthreads = 1
    )
  })
  formula <- y > 2 ~ .treatment + .exposure + factor(band)
  dummies <- glm(formula, binomial("probit"), case$data, epsilon = 1e-12)
  expect_roll_out(probit, dummies, case$data, vcov(dummies), pnorm, dnorm)
  expect_refusal(poisson_with("iid", count ~ .treatment + .exposure | band[x]), "as dummies")
})

test_that("a negative binomial's policy allows for its theta, with or without absorbed effects", {
  for (package in c("fixest", "MASS")) skip_if_not_installed(package)
  case <- by_hand()
  plain <- fixest::ssc(FALSE, "none", FALSE, FALSE)
  negbin <- function(formula, vcov = "iid") {
    function(data) fixest::fenegbin(formula, data, vcov = vcov, ssc = plain, notes = FALSE)
  }
  written <- count * band + 1 ~ .treatment + .exposure + x + factor(zone)
  dummies <- MASS::glm.nb(written, case$data)
  for (vcov in list("iid", "hetero", ~team)) {
    terms <- names(coef(dummies))
    own <- vcov(negbin(written, vcov)(case$data))[terms, terms]
    for (formula in c(written, count * band + 1 ~ .treatment + .exposure + x | zone)) {
      expect_roll_out(everyone(case, negbin(formula, vcov)), dummies, case$data, own, exp, exp)
    }
  }
  # A group of zeros has a mean of 0 under any rule.
  formula <- count * band * team ~ .treatment + .exposure + x | band
  others <- everyone(case, function(data) negbin(formula)(data[data$band > 0, ]))
  expect_same(coef(everyone(case, negbin(formula))), 0.8 * coef(others), 1e-4)
})

test_that("singletons stay in a linear model's policy", {
  skip_if_not_installed("fixest")
  case <- by_hand()
  policy <- everyone(case, function(data) {
    fixest::feols(y ~ .treatment * .exposure | pmax(id, 70), data, vcov = "iid", notes = FALSE)
  })
  dummies <- lm(y ~ .treatment * .exposure + factor(pmax(id, 70)), case$data)
  expect_roll_out(policy, dummies, case$data)
})

test_that("a policy does not need coefficients that are named after their terms", {
  skip_if_not_installed("estimatr")
  case <- by_hand()
  lin <- function(data) estimatr::lm_lin(y ~ .treatment, ~ .exposure + x, data)
  formula <- y ~ .treatment * (.exposure + x)
  robust <- vcov(estimatr::lm_robust(formula, case$data))
  expect_roll_out(quiet(everyone(case, lin)), lm(formula, case$data), case$data, robust)
  curve <- quiet(everyone(case, function(data) {
    nls(y ~ a + b * .treatment + c * .exposure, data, list(a = 0, b = 1, c = 1))
  }))
  expect_roll_out(curve, lm(y ~ .treatment + .exposure, case$data), case$data)
})

test_that("a policy on feols with instruments equals one on ivreg", {
  for (package in c("fixest", "AER")) skip_if_not_installed(package)
  case <- by_hand()
  pairs <- list(
    list(
      y ~ x | band | .treatment + .exposure ~ .treatment_assigned + .exposure_assigned,
      y ~ x + factor(band) + .treatment + .exposure |
        x + factor(band) + .treatment_assigned + .exposure_assigned
    ),
    list(
      patchy ~ 1 | .treatment + .exposure ~ .treatment_assigned + .exposure_assigned,
      patchy ~ .treatment + .exposure | .treatment_assigned + .exposure_assigned
    ),
    list(
      y ~ 1 | band | .treatment + .exposure ~ .treatment_assigned + .exposure_assigned,
      y ~ factor(band) + .treatment + .exposure |
        factor(band) + .treatment_assigned + .exposure_assigned
    )
  )
  read <- function(model) {
    policy <- everyone(case, model, received = ~got)
    list(coef(policy), vcov(policy), nobs(policy), substr(printed(policy), 1, 20))
  }
  for (pair in pairs) {
    expect_same(
      read(function(data) fixest::feols(pair[[1]], data, "iid", nthreads = 1, notes = FALSE)),
      read(function(data) AER::ivreg(pair[[2]], data = data)), 1e-6
    )
  }
})
