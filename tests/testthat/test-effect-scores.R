skip_if_not_installed("sandwich")
spill_effect <- function(..., recenter = TRUE) {
  quiet(spillgmm::spill_effect(..., recenter = recenter))
}
spill_policy <- without_advice("spill_policy")

recentred <- y ~ .treatment + .exposure + .treatment_expected + .exposure_expected + x
by_lm <- function(data) lm(recentred, data)
covariances <- list(cov_placebo(), cov_cluster(~ward), cov_conley(4))

# Two annuli around villages in wards, with a binary outcome and noncompliance too.
index_case <- function() {
  data <- toy_data(240, slope = 6)
  data$high <- +(data$y + rnorm(240, 0, 2) > median(data$y))
  data$got <- data$treated * (data$id %% 5 > 0)
  data$patchy <- replace(data$x, 1:30, NA)
  data$band <- data$id %% 4
  toy <- toy_parts(data)
  toy$map <- exposure_index(c(0, 1.5, 3), size = ~size)
  toy$fit <- toy_fit(toy$study, exposure = toy$map)
  toy
}
toy <- index_case()

expect_same_errors <- function(ours, theirs, tolerance = 1e-5) {
  expect_same(coef(ours), coef(theirs), tolerance)
  expect_same(vcov(ours), vcov(theirs), tolerance)
}

# A model against the formula that it spells out, for its coefficients and for a policy.
expect_as_formula <- function(model, ..., fit = toy$fit, received = NULL) {
  for (covariance in covariances) {
    ours <- spill_effect(fit, model = model, received = received, covariance = covariance)
    theirs <- spill_effect(fit, ..., received = received, covariance = covariance)
    expect_same_errors(ours, theirs)
    expect_same_errors(quiet(spill_policy(ours)), spill_policy(theirs))
  }
}

test_that("a logit's errors are the stacked sandwich, by numerical derivatives", {
  data <- toy$data
  fit <- toy_fit(toy$study, exposure = exposure_gravity(c(0.2, 0.5, 0.8, 1.5), size = ~size))
  gravity <- function(decay) toy$under(exp(-decay * toy$distance))
  first <- function(decay) oracle_scores(data$y, list(toy$w, gravity(decay)), toy$psi, data$x)
  regressors <- function(decay) {
    cbind(data$treated, gravity(decay)[, 1], 1, data$x, rowMeans(gravity(decay)))
  }
  residuals <- function(p) as.vector(data$high - plogis(regressors(p[1]) %*% p[-1]))
  decay <- unname(coef(fit))
  tight <- list(epsilon = 1e-14)
  slopes <- glm.fit(regressors(decay), data$high, family = binomial(), control = tight)$coefficients
  estimate <- c(decay, slopes)
  differences <- function(f) {
    apply(diag(1e-4, 6), 2, function(step) f(estimate + step) - f(estimate - step)) / 2e-4
  }
  parts <- oracle_split(first(decay), data$ward)
  jacobian <- colSums(first(decay + 1e-4)[, 1, ] - first(decay - 1e-4)[, 1, ]) / 2e-4
  loading <- parts$into %*% solve(parts$total[[1]], t(parts$into)) %*% jacobian
  equations <- function(p) cbind(first(p[1])[, 1, ] %*% loading, regressors(p[1]) * residuals(p))
  bread <- solve(differences(function(p) colSums(equations(p))))
  gradient <- differences(function(p) {
    x <- regressors(p[1])
    mean(plogis(x %*% p[-1]) - plogis(x[, 3:5] %*% p[4:6]))
  })
  logit <- function(data) {
    glm(high ~ .treatment + .exposure + x + .exposure_expected, binomial, data, control = tight)
  }
  expect_stacked <- function(covariance, meat, into = bread) {
    effect <- spill_effect(fit,
      model = logit, uncertainty = "delta", covariance = covariance, step = 1e-4
    )
    stacked <- into %*% meat %*% t(into)
    expect_same(vcov(effect), stacked[2:3, 2:3], 1e-5)
    expect_same(vcov(spill_policy(effect)), gradient %*% stacked %*% gradient, 1e-4)
  }
  scores <- equations(estimate)
  expect_stacked(cov_conley(6), crossprod(scores, pmax(1 - toy$distance / 6, 0) %*% scores))
  expect_stacked(cov_cluster(~ward), crossprod(rowsum(scores, data$ward)) * 80 / 79)
  terms <- list(toy$w, gravity(decay))
  centred <- lapply(terms, function(x) residuals(estimate) * (x - rowMeans(x)))
  placebo <- array(c(apply(first(decay), 2, `%*%`, loading), unlist(centred)), c(240, 60, 3))
  expect_stacked(NULL, oracle_meat(placebo, data$ward), bread[, 1:3])
})

test_that("on an index, a linear model has the formula's errors, by default too", {
  expect_as_formula(by_lm)
  expect_note(spillgmm::spill_effect(toy$fit, model = by_lm), "in place of the model's")
  effect <- spill_effect(toy$fit, model = by_lm)
  expect_same_errors(effect, spill_effect(toy$fit, covariance = cov_placebo()))
  expect_match(printed(effect), "your model, placebo covariance")
  fixed <- spill_effect(toy$fit, model = by_lm, uncertainty = "fixed")
  expect_no_match(printed(fixed), "placebo")
  expect_same(
    confint(spill_combine(~ a[[2]], a = fixed, uncertainty = "delta")), confint(effect)[2, ]
  )
})

test_that("weights, dropped rows and reordered rows keep their scores", {
  expect_as_formula(function(data) lm(recentred, data, weights = weight), weights = ~weight)
  expect_as_formula(
    function(data) lm(recentred, data, weights = weight * (id > 40)),
    weights = ~weight, subset = ~ id > 40
  )
  expect_as_formula(
    function(data) lm(update(recentred, . ~ . - x + patchy), data, na.action = na.exclude), ~
      .treatment + .exposure + patchy
  )
  expect_as_formula(function(data) {
    data <- data[order(data$x), ]
    rownames(data) <- NULL
    lm(recentred, data, subset = zone == 1)
  }, subset = ~ zone == 1)
  nested <- function(data) by_lm(data.frame(data[order(data$x), ], row.names = NULL))
  expect_same_errors(spill_effect(toy$fit, model = nested), spill_effect(toy$fit, model = by_lm))
  clusters <- cov_cluster(~ ifelse(id > 9, ward, NA))
  fit <- toy_fit(toy$study, exposure = toy$map, subset = ~ id > 9)
  expect_same_errors(
    spill_effect(fit, model = function(data) by_lm(data[data$id > 9, ]), covariance = clusters,
      subset = ~ id > 0
    ),
    spill_effect(fit, covariance = clusters)
  )
})

test_that("instruments and absorbed effects keep their scores", {
  for (package in c("AER", "fixest")) skip_if_not_installed(package)
  expect_as_formula(function(data) {
    AER::ivreg(
      y ~ .treatment + .exposure + .treatment_expected + .exposure_expected + patchy |
        .treatment_assigned + .exposure_assigned + .treatment_expected + .exposure_expected +
          patchy,
      data = data, weights = weight
    )
  }, ~ .treatment + .exposure + patchy, weights = ~weight, received = ~got)
  expect_as_formula(function(data) {
    fixest::feols(
      y ~ .treatment_expected + .exposure_expected + patchy | band |
        .treatment + .exposure ~ .treatment_assigned + .exposure_assigned,
      data, weights = ~weight, cluster = ~zone, notes = FALSE
    )
  }, ~ .treatment + .exposure + patchy | band, weights = ~weight, received = ~got)
  expect_as_formula(function(data) fixest::feols(recentred, data, subset = ~ id > 20),
    subset = ~ id > 20
  )
  for (family in list(quasipoisson(), gaussian("log"))) {
    absorbed <- function(data) {
      fixest::feglm(I(y^2) ~ .treatment + .exposure + .exposure_expected | band, data, family,
        weights = ~weight, glm.tol = 1e-12
      )
    }
    dummies <- function(data) {
      glm(I(y^2) ~ .treatment + .exposure + .exposure_expected + factor(band), family, data,
        weights = weight, epsilon = 1e-13
      )
    }
    for (covariance in covariances) {
      effects <- lapply(list(absorbed, dummies), function(model) {
        spill_effect(toy$fit, model = model, covariance = covariance, step = 1e-3)
      })
      expect_same_errors(effects[[1]], effects[[2]], 1e-3)
      expect_same_errors(spill_policy(effects[[1]]), spill_policy(effects[[2]]), 1e-3)
    }
  }
})

test_that("households' scores are summed within their villages", {
  households <- toy_households(toy$data)[sample(720, 600), ]
  fit <- toy_fit(toy$study, spend ~ age, toy$map, data = households)
  model <- function(data) lm(update(recentred, spend ~ . - x + age), data, subset = age > -1)
  expect_as_formula(model, subset = ~ age > -1, fit = fit)
})

test_that("terms that are not linear in the assignment are recomputed under each one", {
  fit <- fixed_fit(toy)
  g <- toy$under(toy$distance <= 3)
  data <- cbind(toy$data, .treatment = toy$data$treated, .exposure = g[, 1])
  model <- function(data) lm(y ~ factor(.treatment) * .exposure + I(.exposure^2) + x, data)
  fitted <- model(data)
  terms <- list(toy$w, g, g^2, toy$w * g)
  scores <- simplify2array(lapply(terms, function(x) residuals(fitted) * (x - rowMeans(x))))
  bread <- summary(fitted)$cov.unscaled[-c(1, 5), -c(1, 5)]
  expect_same(
    vcov(spill_effect(fit, model = model, covariance = cov_placebo())),
    bread %*% oracle_meat(scores, data$ward) %*% bread
  )
})

test_that("an expectation given own treatment moves with it", {
  tied <- tied_toy()
  centred <- tied$w - rowMeans(tied$w)
  given <- rowMeans(tied$g) + rowMeans(tied$g * centred) / rowMeans(centred^2) * centred
  x <- cbind(tied$w[, 1], tied$g[, 1], given[, 1], 1)
  residuals <- lm.fit(x, tied$data$y)$residuals
  terms <- list(tied$w, tied$g, given)
  scores <- simplify2array(lapply(terms, function(x) residuals * (x - rowMeans(x))))
  bread <- solve(crossprod(x))[1:2, 1:3]
  scores <- array(matrix(scores, ncol = 3) %*% t(bread), c(dim(given), 2))
  effect <- spill_effect(tied$fit,
    model = function(data) lm(y ~ .treatment + .exposure + .exposure_expected, data),
    covariance = cov_placebo(), recenter = "own"
  )
  expect_same(vcov(effect), oracle_meat(scores, tied$data$ward), 1e-6)
})

test_that("a covariance serves a model along a grid", {
  fit <- toy_fit(toy$study)
  ours <- spill_effect(fit, model = by_lm, covariance = cov_conley(4))
  theirs <- spill_effect(fit, covariance = cov_conley(4))
  expect_same(confint(ours), confint(theirs), 1e-6)
  expect_same(confint(spill_policy(ours)), confint(spill_policy(theirs)), 1e-6)
})

test_that("paths and combinations of models are those of their formulas", {
  support <- quiet(spill_support(y ~ x, toy$study, exposure_index(c(0, 1.5, 3, 4.5), size = ~size)))
  expect_same(
    tidy(spill_effect(support, model = by_lm))$std.error,
    tidy(spill_effect(support, covariance = cov_placebo()))$std.error, 1e-5
  )
  other <- function(data) lm(update(recentred, y2 ~ .), data)
  ratio <- function(a, b) {
    spill_combine(~ p / r + a[[".exposure"]] / b[[".exposure"]],
      a = a, b = b, p = spill_policy(a), r = spill_policy(b, subset = ~ treated == 1)
    )
  }
  for (x in list(toy$fit, support)) {
    effect <- function(...) spill_effect(x, covariance = cov_cluster(~ward), ...)
    second <- effect(y2 ~ .treatment + .exposure + x)
    theirs <- tidy(suppressWarnings(ratio(effect(), second)))
    for (b in list(second, effect(model = other))) {
      ours <- tidy(suppressWarnings(ratio(effect(model = by_lm), b)))
      expect_equal(ours, theirs, tolerance = 1e-5)
    }
  }
})

test_that("models that keep their own errors take only their correlation from the scores", {
  fit <- fixed_fit(toy)
  slope <- function(model) spill_effect(fit, model = model)
  a <- slope(by_lm)
  doubled <- slope(function(data) lm(update(recentred, I(2 * y) ~ .), data))
  expect_same(vcov(spill_combine(~ a[[2]] + b[[2]], a = a, b = doubled)), 9 * vcov(a)[2, 2], 1e-6)
  by_lot <- spill_effect(fit, covariance = cov_placebo(lots = TRUE))
  alone <- spill_combine(~ a[[2]] + 0 * b[[2]], a = a, b = by_lot)
  expect_same(vcov(alone), vcov(a)[2, 2], 1e-6)
  clustered <- spill_effect(fit, covariance = cov_cluster(~ward))
  expect_refusal(spill_combine(~ a / b, a = a, b = clustered), "share one `covariance`")
})

test_that("a model without usable scores is refused, with the remedy", {
  refused <- function(model, pattern, ...) {
    expect_error(
      spill_effect(toy$fit, model = model, ...), pattern, class = "spillgmm_error_scores"
    )
  }
  renamed <- function(data) lm(y ~ index + .exposure_expected, transform(data, index = .exposure))
  refused(renamed, "computes `index`.*cov_conley")
  refused(function(data) lm(data$y ~ data$.exposure), "traced|does not move")
  refused(by_lm, "instrument by the `_assigned`", received = ~got)
  scaled <- function(data) by_lm(transform(data, .exposure = 100 * .exposure))
  refused(function(data) lm(recentred, transform(data, .exposure = .exposure^2)), "computes")
  errors <- function(model) {
    tidy(spill_effect(toy$fit, model = model, covariance = cov_conley(4)))$std.error
  }
  expect_same(errors(scaled), errors(by_lm) / c(1, 100), 1e-6)
  by_lot <- cov_placebo(lots = TRUE)
  expect_refusal(spill_effect(toy$fit, model = by_lm, covariance = by_lot), "needs `formula`")
  for (package in c("estimatr", "mgcv")) skip_if_not_installed(package)
  robust <- function(data) estimatr::lm_robust(recentred, data)
  refused(robust, "\"lm_robust\".*`lm\\(\\)`.*\"fixed\"")
  refused(function(data) mgcv::gam(recentred, data = data), "\"gam\"")
  fixed <- spill_effect(toy$fit, model = robust, uncertainty = "fixed")
  expect_error(spill_combine(~ a / b, a = fixed, b = spill_policy(fixed)),
    class = "spillgmm_error_scores"
  )
})
