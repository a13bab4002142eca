# A user's own regression, against the same regression fitted by hand.

spill_policy <- without_advice("spill_policy")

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

roll_out <- function(...) unname(coef(spill_policy(spill_effect(...), 1)))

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
  expect_match(printed(spill_effect(case$fit, model = negated, recenter = TRUE)), "not recentred")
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

test_that("a nonlinear model's policy effect averages its predictions", {
  toy <- toy_parts(toy_data(slope = 1))
  data <- at_ring(toy)
  effect <- spill_effect(fixed_fit(toy),
    model = function(data) glm(y > 2 ~ .treatment + .exposure + x, binomial, data)
  )
  model <- glm(y > 2 ~ treated + g + x, binomial, data)
  everyone <- cbind(1, 1, data$mean_g > 0, data$x)
  no_one <- cbind(1, 0, 0, data$x)
  index <- function(x) as.vector(x %*% coef(model))
  gradient <- colMeans(dlogis(index(everyone)) * everyone - dlogis(index(no_one)) * no_one)
  policy <- spill_policy(effect, 1)
  expect_same(coef(policy), mean(plogis(index(everyone)) - plogis(index(no_one))))
  expect_same(vcov(policy), gradient %*% vcov(model) %*% gradient, 1e-5)
  half <- coef(spill_policy(effect, design_bernoulli(0.5)))
  expect_true(half > 0 && half < coef(policy))
  expect_same(confint(spill_combine(~ 2 * a, a = policy)), 2 * confint(policy))
})

test_that("a model that cannot predict under a rule is refused", {
  refuse <- function(model, pattern) {
    expect_refusal(suppressWarnings(roll_out(ring_fit(), model = model)), pattern)
  }
  refuse(function(d) lm(d$y ~ d$.treatment + d$.exposure), "row by row")
  refuse(function(d) lm(y ~ I(.exposure - mean(.exposure)), d), "row by row")
  refuse(function(d) lm(y ~ .exposure, transform(d, .exposure = 100 * .exposure)), "row by row")
  refuse(function(d) lm(y ~ factor(ward) + .treatment + .exposure, d), "moves `.treatment`")
  reduced <- function(d) lm(y ~ .treatment_assigned + .exposure_assigned, d)
  expect_equal(
    quiet(roll_out(ring_fit(), received = ~ treated * (id > 9), model = reduced)),
    roll_out(ring_fit(), ~ .treatment + .exposure, recenter = FALSE)
  )
  naive <- spill_effect(ring_fit(), received = ~treated, model = function(d) lm(y ~ .exposure, d))
  expect_match(printed(naive), "not recentred.*does not instrument")
})
