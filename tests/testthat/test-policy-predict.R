# Each kind of model gives its effect on the mean outcome, or is refused.

spill_policy <- without_advice("spill_policy")

case <- by_hand()
all_treated <- transform(case$data, .treatment = 1, .exposure = reached)
none_treated <- transform(case$data, .treatment = 0, .exposure = 0)

policy_of <- function(model, fit = case$fit) {
  spill_policy(suppressMessages(spill_effect(fit, model = model)), 1)
}

expect_policy <- function(model, value, variance, ...) {
  policy <- policy_of(model, ...)
  expect_same(c(coef(policy), vcov(policy)), c(value, variance), 1e-4)
}

expect_same_policy <- function(model, other) {
  policy <- policy_of(other)
  expect_policy(model, coef(policy), vcov(policy))
}

expect_linear_policy <- function(model, formula, coef, vcov, weights = rep(1, 90), ...) {
  change <- model.matrix(formula, all_treated) - model.matrix(formula, none_treated)
  change <- colSums(prop.table(weights) * change)
  expect_policy(model, sum(change * coef), drop(change %*% as.matrix(vcov) %*% change), ...)
}

test_that("the model's own weights weight the policy", {
  formula <- y ~ .treatment + .exposure * size
  weighted <- function(data) lm(y ~ .treatment + .exposure * size, data, weights = size)
  own <- weighted(case$data)
  expect_linear_policy(weighted, formula, coef(own), vcov(own), case$data$size)
  expect_same_policy(function(data) glm(formula, gaussian, data, weights = size), weighted)
  fit <- toy_fit(case$study, exposure = exposure_ring(3, ~size), weights = ~ I(2 * size))
  expect_linear_policy(weighted, formula, coef(own), vcov(own), case$data$size, fit = fit)
  plain <- lm(formula, case$data)
  expect_linear_policy(
    function(data) lm(formula, data), formula, coef(plain), vcov(plain), case$data$size, fit = fit
  )
  expect_refusal(policy_of(function(data) lm(formula, data, weights = id), fit), "other weights")
  for (package in c("fixest", "estimatr")) skip_if_not_installed(package)
  expect_same_policy(function(data) fixest::feols(formula, data, "iid", weights = ~size), weighted)
  expect_same_policy(
    function(data) estimatr::lm_robust(formula, data, size, se_type = "classical"), weighted
  )
  plain <- fixest::ssc(FALSE, "none", FALSE, FALSE)
  absorbed <- function(data) {
    fixest::fepois(count ~ .exposure * size | band, data, "iid", weights = ~size, ssc = plain)
  }
  expect_same_policy(
    absorbed, function(data) glm(count ~ .exposure * size + factor(band), poisson, data, size)
  )
})

test_that("a binomial's trials are not weights", {
  model <- function(data) glm(cbind(count, id) ~ .treatment + .exposure + x, binomial, data)
  shares <- function(data) predict(model(case$data), data, type = "response")
  expect_same(coef(policy_of(model)), mean(shares(all_treated) - shares(none_treated)))
})

test_that("an offset counts however it is given", {
  skip_if_not_installed("mgcv")
  formula <- count ~ .treatment + .exposure
  written <- function(data) glm(count ~ .treatment + .exposure + offset(log(size)), poisson, data)
  expect_same_policy(function(data) glm(formula, poisson, data, offset = log(size)), written)
  expect_same_policy(function(data) mgcv::gam(formula, poisson, data, offset = log(size)), written)
  apart <- function(data) mgcv::gam(count ~ .exposure, poisson, data, offset = log(data$size))
  expect_refusal(policy_of(apart), "`predict()`", fixed = TRUE)
})

test_that("a tobit's policy is on the censored outcome, and allows for the error in its scale", {
  skip_if_not_installed("AER")
  for (limits in list(c(2, Inf), c(1, 3))) {
    model <- function(data) {
      AER::tobit(y ~ .treatment + .exposure, left = limits[1], right = limits[2], data = data)
    }
    # A mean is the lower limit plus the integral of the survival function.
    change <- function(p) {
      above <- function(mu) {
        integrate(pnorm, limits[1], limits[2], mu, exp(p[4]), FALSE, rel.tol = 1e-10)$value
      }
      mean(sapply(p[1] + p[2] + p[3] * case$data$reached, above)) - above(p[1])
    }
    own <- model(case$data)
    p <- c(coef(own), log(own$scale))
    gradient <- apply(diag(4) / 1e4, 1, function(h) (change(p + h) - change(p - h)) * 5e3)
    expect_policy(model, change(p), gradient %*% vcov(own) %*% gradient)
  }
  expect_match(printed(policy_of(model)), "Effect on y of")
  expect_same_policy(
    function(data) AER::tobit(y ~ .exposure, left = 2, data = data, subset = x > 0),
    function(data) AER::tobit(y ~ .exposure, left = 2, data = data[data$x > 0, ])
  )
  logistic <- function(data) AER::tobit(y ~ .exposure, left = 2, dist = "logistic", data = data)
  expect_refusal(policy_of(logistic), "normal errors")
  expect_refusal(policy_of(function(d) AER::ivreg(y ~ .exposure, data = d, offset = x)), "offset")
})

test_that("nls() gives one policy with either algorithm, and none without an outcome", {
  expect_same_policy(
    function(data) nls(y ~ cbind(1, .exposure + k * x), data, c(k = 1), algorithm = "plinear"),
    function(data) lm(y ~ .exposure + x, data)
  )
  one_sided <- function(data) nls(~ y - a - b * .exposure, data, c(a = 0, b = 1))
  expect_refusal(policy_of(one_sided), "no numeric outcome")
})

test_that("mixed models give their fixed effects, and linear ones a policy", {
  for (package in c("lme4", "nlme")) skip_if_not_installed(package)
  formula <- y ~ .treatment + .exposure * x
  terms <- c(".treatment", ".exposure", ".exposure:x")
  lmer <- function(data) {
    lme4::lmer(y ~ .treatment + .exposure * x + (1 | ward), data, weights = size, offset = y2)
  }
  lme <- function(data) nlme::lme(formula, data, ~ 1 | ward)
  for (model in c(lmer, lme)) {
    own <- suppressMessages(model(case$data))
    effect <- suppressMessages(spill_effect(case$fit, model = model))
    expect_same(coef(effect), nlme::fixef(own)[terms])
    expect_same(vcov(effect), as.matrix(vcov(own))[terms, terms])
    weights <- if (isS4(own)) case$data$size else rep(1, 90)
    expect_linear_policy(model, formula, nlme::fixef(own), vcov(own), weights)
  }
  expect_same(confint(effect), nlme::intervals(own, which = "fixed")$fixed[terms, -2])
  expect_same_policy(function(data) nlme::gls(formula, data), function(data) lm(formula, data))
  glmer <- function(data) lme4::glmer(count ~ .exposure + (1 | band), data, poisson, nAGQ = 0)
  expect_refusal(policy_of(glmer), "random effects")
})

test_that("models of something other than a mean give coefficients, but no policy", {
  for (package in c("survival", "MASS")) skip_if_not_installed(package)
  formula <- survival::Surv(exp(y), id > 20) ~ .treatment + .exposure
  models <- list(
    function(data) survival::survreg(formula, data),
    function(data) survival::survreg(formula, data, dist = "lognormal"),
    function(data) survival::coxph(formula, data),
    function(data) MASS::polr(cut(y, 3) ~ .treatment + .exposure, data, Hess = TRUE)
  )
  for (model in models) {
    effect <- spill_effect(case$fit, model = model)
    expect_same(coef(effect), coef(model(case$data))[c(".treatment", ".exposure")])
    expect_equal(nobs(effect), 90)
    expect_refusal(spill_policy(effect, 1), "change in the mean outcome")
  }
})

test_that("an unknown class of model is checked against its fitted values", {
  formula <- y ~ .treatment + .exposure
  unknown <- function(change) {
    function(data) structure(change(lm(formula, data)), class = c("unknown", "lm"))
  }
  expect_same_policy(unknown(identity), function(data) lm(formula, data))
  off_centre <- unknown(function(fitted) {
    fitted$coefficients[1] <- fitted$coefficients[1] - 2
    replace(fitted, "fitted.values", list(fitted$fitted.values - 2))
  })
  expect_refusal(policy_of(off_centre), "not the means of `y`")
  doubled <- unknown(function(fitted) replace(fitted, "fitted.values", list(2 * fitted(fitted))))
  expect_refusal(policy_of(doubled), "does not give its fitted values")
})
