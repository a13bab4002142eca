spill_effect <- without_advice("spill_effect")
spill_policy <- without_advice("spill_policy")

# The toy data with the design variables at one ring, from the oracle.
at_ring <- function(toy, radius = 3, kernel = toy$distance <= radius) {
  g <- toy$under(kernel)
  cbind(toy$data,
    g = g[, 1], mean_g = rowMeans(g), mean_own = rowMeans(toy$w), mean_both = rowMeans(g * toy$w)
  )
}

fixed_fit <- function(toy, ...) toy_fit(toy$study, exposure = exposure_ring(3, ~size), ...)

# Least squares on design terms `z`, a list of units x assignments, with its placebo scores.
oracle_effect <- function(toy, z, y = toy$data$y, weights = rep(1, length(y))) {
  observed <- sapply(z, function(term) term[, 1])
  controls <- cbind(1, toy$data$x, sapply(z, rowMeans))
  left <- oracle_residuals(controls, observed, weights)
  bread <- solve(crossprod(left, weights * left))
  coef <- bread %*% crossprod(left, weights * y)
  residuals <- as.vector(oracle_residuals(cbind(controls, observed), y, weights))
  scores <- simplify2array(lapply(z, function(term) weights * residuals * (term - rowMeans(term))))
  list(
    coef = as.vector(coef), bread = bread, scores = scores, left = left,
    observed = left * residuals,
    vcov = bread %*% oracle_meat(scores, toy$data$ward) %*% bread
  )
}

along_rings <- function(toy, ...) {
  lapply(1:5, function(r) oracle_effect(toy, list(toy$w, toy$under(toy$distance <= r)), ...))
}

excess_of <- function(fit) {
  path <- as.data.frame(fit)
  statistic <- qchisq(path$p.chisq, max(path$df), lower.tail = FALSE)
  statistic - min(statistic)
}

hull <- function(value, error, room) {
  range((value + outer(sqrt(pmax(room, 0)) * error, c(-1, 1)))[room > 0, ])
}

test_that("with the map fixed, results equal lm and sandwich", {
  skip_if_not_installed("sandwich")
  toy <- toy_parts()
  effect <- spill_effect(fixed_fit(toy, weights = ~weight), ~ .treatment * .exposure + x | zone,
    covariance = cov_cluster(~ward)
  )
  model <- lm(y ~ treated * g + x + factor(zone) + mean_own + mean_g + mean_both, at_ring(toy),
    weights = weight
  )
  terms <- c("treated", "g", "treated:g")
  expect_named(coef(effect), c(".treatment", ".exposure", ".treatment:.exposure"))
  expect_same(coef(effect), coef(model)[terms])
  expect_same(vcov(effect), sandwich::vcovCL(model, ~ward, type = "HC0")[terms, terms])
  expect_equal(nobs(effect), 90)
})

test_that("two-stage least squares equals AER", {
  skip_if_not_installed("AER")
  data <- toy_data()
  data$got <- data$treated * (data$id %% 5 > 0)
  toy <- toy_parts(data)
  data <- at_ring(toy)
  data$g_got <- as.vector(oracle_exposure(toy$distance <= 3, data$got, data$size, toy$self))
  model <- AER::ivreg(y ~ got + g_got + x + mean_own + mean_g | treated + g + x + mean_own + mean_g,
    data = data, weights = weight
  )
  effect <- spill_effect(fixed_fit(toy),
    received = ~got, weights = ~weight, covariance = cov_cluster(~ward)
  )
  expect_same(coef(effect), coef(model)[2:3])
  expect_same(vcov(effect), sandwich::vcovCL(model, data$ward, type = "HC0")[2:3, 2:3])
  expect_match(printed(summary(effect)), "First-stage F")
  own <- spill_effect(fixed_fit(toy), received = ~got, model = function(data) {
    AER::ivreg(
      y ~ .treatment + .exposure + x + .treatment_expected + .exposure_expected |
        .treatment_assigned + .exposure_assigned + x + .treatment_expected + .exposure_expected,
      data = data, weights = weight
    )
  })
  expect_same(coef(own), coef(effect))
  expect_same(coef(spill_policy(own)), sum(coef(effect) * c(mean(data$got), mean(data$g_got))))
})

test_that("results equal fixest's, with clusters and with a uniform Conley window", {
  skip_if_not_installed("fixest")
  data <- transform(toy_data(), lon = east / 111, lat = north / 111)
  fit <- toy_fit(toy_study(data, space = space_lonlat(~lon, ~lat)), y ~ x | zone, exposure_ring(3))
  data$g <- exposures(fit)$exposure
  model <- fixest::feols(y ~ treated + g + x | zone, data, nthreads = 1)
  ours <- function(covariance) vcov(spill_effect(fit, recenter = FALSE, covariance = covariance))
  expect_same(ours(cov_cluster(~ward)), vcov(model, ~ward, ssc = fixest::ssc(FALSE))[1:2, 1:2])
  # fixest's Earth has a radius of 6376 km, and it applies small-sample factors unless told not to.
  conley <- fixest::vcov_conley(model, "lat", "lon",
    cutoff = 4, distance = "spherical", ssc = fixest::ssc(FALSE, "none", FALSE, FALSE)
  )
  expect_same(ours(cov_conley(4 * 6371.01 / 6376, "uniform")), conley[1:2, 1:2])
  own <- spill_effect(fit,
    model = function(data) fixest::feols(y ~ .treatment + .exposure + x | zone, data, nthreads = 1)
  )
  expect_same(
    coef(spill_policy(own, 1)), sum(coef(model)[1:2] * c(1, mean(exposures(fit)$expected > 0)))
  )
})

test_that("the placebo covariance agrees with the oracle, for simple and general terms", {
  toy <- toy_parts()
  g <- toy$under(toy$distance <= 3)
  fit <- fixed_fit(toy, weights = ~weight)
  cases <- list(
    list(NULL, list(toy$w, g)),
    list(~ I(.exposure^2) + .treatment:east + x, list(g^2, toy$w * toy$data$east)),
    list(~ x + factor(zone):.exposure, list(g * (toy$data$zone == 1), g * (toy$data$zone == 2))),
    list(~ x + poly(.exposure, 2, raw = TRUE), list(g, g^2))
  )
  for (case in cases) {
    expected <- oracle_effect(toy, case[[2]], weights = toy$data$weight)
    effect <- spill_effect(fit, case[[1]])
    expect_same(coef(effect), expected$coef)
    expect_same(vcov(effect), expected$vcov)
  }
  expected <- oracle_effect(toy, list(log1p(g * toy$data$east), (g > 0.4) + 0),
    weights = toy$data$weight
  )
  effect <- spill_effect(fit, ~ log1p(.exposure * east) + I(.exposure > 0.4) + x)
  expect_same(vcov(effect), expected$vcov)
  change <- cbind(log1p(g[, 1] * toy$data$east), g[, 1] > 0.4) %*% expected$coef
  expect_same(coef(spill_policy(effect)), weighted.mean(change, toy$data$weight))
  expect_refusal(spill_effect(fit, ~ log(.exposure)), "infinite")
})

test_that("profile and union intervals are the hulls that the method describes", {
  toy <- toy_parts(toy_data(slope = 0.8))
  fit <- toy_fit(toy$study)
  along <- along_rings(toy)
  slope <- sapply(along, function(x) x$coef[2])
  error <- sapply(along, function(x) sqrt(x$vcov[2, 2]))
  profile <- spill_effect(fit, small_sample = FALSE)
  union <- spill_effect(fit, uncertainty = "union", small_sample = FALSE)
  for (level in c(0.8, 0.95)) {
    expect_same(confint(profile, 2, level), hull(slope, error, qchisq(level, 1) - excess_of(fit)))
    accepted <- as.data.frame(fit)$p.value > 1 - level + 1e-9
    expect_same(confint(union, 2, level), hull(slope, error, qchisq(level, 1) * accepted))
  }
  expect_gt(sum(excess_of(fit) < 3.84), 1)
  expect_equal(confint(profile, uncertainty = "union"), confint(union))
  fixed <- spill_effect(fit, uncertainty = "fixed")
  expect_same(summary(profile)$table[c("fixed.low", "fixed.high")], as.data.frame(confint(fixed)))
  expect_same(cov2cor(vcov(profile)), cov2cor(vcov(fixed)))
  row <- tidy(profile)[2, ]
  expect_equal(
    row$std.error, max(abs(c(row$conf.low, row$conf.high) - row$estimate)) / qnorm(0.975)
  )
  for (effect in list(profile, spill_effect(fit, small_sample = TRUE))) {
    p_value <- tidy(effect)$p.value[2]
    expect_gt(confint(effect, 2, 1 - 1.01 * p_value)[1], 0)
    expect_lte(confint(effect, 2, 1 - 0.99 * p_value)[1], 0)
  }
  expect_gt(diff(confint(effect)[2, ]), diff(confint(profile)[2, ]))

  fit$answers$parameter$path$p.value[] <- fit$answers$parameter$result$p.value <- 1 / 60
  expect_caution(empty <- spill_effect(fit, uncertainty = "union"), "set is empty")
  expect_true(all(is.na(confint(empty))))
})

test_that("few effective clusters bring t quantiles, by default only along a grid", {
  toy <- toy_parts()
  expected <- oracle_effect(toy, list(toy$w, toy$under(toy$distance <= 3)))
  shares <- rowsum(expected$left %*% expected$bread, toy$data$ward)
  df <- colSums(shares^2)^2 / colSums(shares^4)
  margin <- function(effect) confint(effect)[, 2] - coef(effect)
  error <- sqrt(diag(expected$vcov))
  expect_same(margin(spill_effect(fixed_fit(toy), small_sample = TRUE)), qt(0.975, df) * error)
  expect_same(margin(spill_effect(fixed_fit(toy))), qnorm(0.975) * error)
  fit <- toy_fit(toy$study)
  expect_lt(min(df), 20)
  expect_equal(confint(spill_effect(fit)), confint(spill_effect(fit, small_sample = TRUE)))
  expect_same(
    confint(spill_effect(fit), uncertainty = "fixed"), confint(spill_effect(fixed_fit(toy)))
  )
  many <- toy_fit(toy_study(toy_data(400)))
  expect_equal(confint(spill_effect(many)), confint(spill_effect(many, small_sample = FALSE)))
})

test_that("the delta method equals the stacked sandwich, by numerical derivatives", {
  toy <- toy_parts()
  data <- toy$data
  fit <- toy_fit(toy$study, exposure = exposure_gravity(c(0.2, 0.5, 0.8, 1.5), size = ~size))
  gravity <- function(decay) toy$under(exp(-decay * toy$distance))
  first <- function(decay) oracle_scores(data$y, list(toy$w, gravity(decay)), toy$psi, data$x)
  regressors <- function(decay) {
    cbind(data$treated, gravity(decay)[, 1], 1, data$x, rowMeans(toy$w), rowMeans(gravity(decay)))
  }
  decay <- unname(coef(fit))
  estimate <- c(decay, lm.fit(regressors(decay), data$y)$coefficients)
  parts <- oracle_split(first(decay), data$ward)
  jacobian <- colSums(first(decay + 1e-4)[, 1, ] - first(decay - 1e-4)[, 1, ]) / 2e-4
  loading <- parts$into %*% solve(parts$total[[1]], t(parts$into)) %*% jacobian
  equations <- function(p) {
    cbind(
      first(p[1])[, 1, ] %*% loading,
      regressors(p[1]) * as.vector(data$y - regressors(p[1]) %*% p[-1])
    )
  }
  derivative <- sapply(1:7, function(k) {
    colSums(
      equations(estimate + 1e-4 * (1:7 == k)) - equations(estimate - 1e-4 * (1:7 == k))
    ) / 2e-4
  })
  bread <- solve(derivative)
  stacked <- bread %*% crossprod(
    equations(estimate), pmax(1 - toy$distance / 6, 0) %*% equations(estimate)
  ) %*% t(bread)
  effect <- spill_effect(fit, uncertainty = "delta", covariance = cov_conley(6), step = 1e-4)
  expect_same(vcov(effect), stacked[2:3, 2:3], 1e-5)

  second <- oracle_effect(toy, list(toy$w, gravity(decay)))
  scores <- array(c(apply(first(decay), 2, `%*%`, loading), second$scores), c(90, 60, 3))
  into <- cbind(-bread[2:3, 1], second$bread)
  placebo <- spill_effect(fit, uncertainty = "delta", step = 1e-4)
  expect_same(vcov(placebo), into %*% oracle_meat(scores, data$ward) %*% t(into), 1e-5)
})

test_that("a user's model is refitted along the grid", {
  toy <- toy_parts(toy_data(slope = 0.8))
  fit <- toy_fit(toy$study)
  effect <- spill_effect(fit,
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
  expect_refusal(spill_effect(fit, model = identity, covariance = cov_placebo()), "`covariance`")
  expect_refusal(spill_effect(fit, model = identity, uncertainty = "delta"), "needs scores")
  expect_refusal(spill_effect(fit, model = function(data) stop("{x}")), "`model` failed: {x}",
    fixed = TRUE
  )
  expect_refusal(spill_effect(fit, model = function(data) 1), "coef")
  skip_if_not_installed("estimatr")
  robust <- spill_effect(fit,
    model = function(data) {
      estimatr::lm_robust(y ~ .treatment + .exposure + .exposure_expected + x, data)
    }
  )
  expect_same(coef(robust), coef(effect))
  expect_same(coef(spill_policy(robust)), coef(spill_policy(effect)))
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
  expect_refusal(spill_combine(~ a / b, a = policy, b = effect), "no scores")
  expect_same(confint(spill_combine(~ 2 * a, a = policy)), 2 * confint(policy))
})

test_that("policy effects are coefficients times the mean change in the terms", {
  toy <- toy_parts(toy_data(slope = 0.8))
  data <- toy$data
  fit <- toy_fit(toy$study, weights = ~weight)
  effect <- spill_effect(fit, small_sample = FALSE)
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
  expect_caution(spillgmm::spill_policy(effect, 2), "outside the 0 to 1")
  expect_refusal(spill_policy(effect, 1:3), "each of the 90")
  expect_refusal(spill_policy(effect, subset = ~ id < 0), "none of")
})

test_that("terms that cannot be estimated, and weak instruments, are explained", {
  fit <- toy_fit()
  expect_caution(
    untreated <- spill_effect(fit, subset = ~ treated == 0), "`.treatment` cannot be estimated"
  )
  expect_true(is.na(coef(untreated)[1]) && is.finite(coef(spill_policy(untreated))))
  expect_refusal(spill_policy(untreated, 1), "moves `.treatment`")
  expect_refusal(spill_effect(fit, ~ .exposure | id), "cannot be estimated")
  expect_refusal(spill_effect(fit, ~x), "`.exposure`")
  expect_caution(weak <- spill_effect(fit, received = ~ x > 0), "weak instrument")
  expect_match(printed(weak), "instrument is weak")
  noise <- toy_fit(toy_study(toy_data(slope = 0)), exposure = exposure_ring(c(0.01, 2, 3), ~size))
  noise$theta[] <- 2
  expect_note(effect <- spill_effect(noise), "Its interval leaves out")
  expect_true(all(is.finite(c(confint(effect), confint(spill_policy(effect))))))
})

test_that("`given` exposures are design terms, even where a column has the same name", {
  data <- transform(toy_data(), market = id %% 9)
  toy <- toy_parts(data)
  given <- list(market = exposure_group(~market, ~size))
  market <- toy$under(outer(data$market, data$market, `==`))
  expected <- oracle_effect(toy, list(toy$w, market, toy$under(toy$distance <= 3)))
  effect <- spill_effect(fixed_fit(toy, given = given))
  expect_named(coef(effect), c(".treatment", "market", ".exposure"))
  expect_same(vcov(effect), expected$vcov)
  absorbing <- function(formula) coef(spill_effect(fixed_fit(toy, formula, given = given)))
  expect_equal(absorbing(y ~ x | market), absorbing(y ~ x | id %% 9))
  expect_refusal(absorbing(y ~ market), "Rename one")
})

test_that("combinations use the stacked scores", {
  toy <- toy_parts()
  effect <- function(formula, ...) spill_effect(fixed_fit(toy, formula = formula), ...)
  parts <- lapply(toy$data[c("y", "y2")], oracle_effect,
    toy = toy, z = list(toy$w, toy$under(toy$distance <= 3))
  )
  slopes <- sapply(parts, function(part) part$coef[2])
  influence <- sapply(parts, function(part) part$observed %*% part$bread[, 2])
  gradient <- c(1, -slopes[1] / slopes[2]) / slopes[2]
  cluster <- cov_cluster(~ward)
  ratio <- spill_combine(~ a[".exposure"] / b[".exposure"],
    a = effect(y ~ x, covariance = cluster), b = effect(y2 ~ x, covariance = cluster)
  )
  expect_same(coef(ratio), slopes[1] / slopes[2])
  expect_same(vcov(ratio), sum(rowsum(influence %*% gradient, toy$data$ward)^2) * 30 / 29, 1e-6)
  expect_match(printed(ratio), "Combination of a and b")

  a <- effect(y ~ x)
  expect_named(coef(spill_combine(~ a + b, a = a, b = effect(y2 ~ x))), names(coef(a)))
  expect_lt(max(vcov(spill_combine(~ 2 * a - b, a = a, b = effect(I(2 * y) ~ x)))), 1e-10)
  expect_caution(spill_combine(~ 1 / (a[2] - slopes[1] + 0.01), a = a), "may be zero")
  expect_refusal(spill_combine(~ a / absent, a = a), "`absent`")
  expect_refusal(
    spill_combine(~ a / b, a = a, b = effect(y ~ x, covariance = cluster)), "one `covariance`"
  )
  expect_refusal(
    spill_combine(~ a / b, a = a, b = spill_effect(toy_fit(toy_study(draws = 39)))), "one study"
  )
})

test_that("combinations carry each kind of uncertainty", {
  toy <- toy_parts(toy_data(slope = 0.8))
  fits <- toy_fit(toy$study, cbind(y, y2) ~ x)
  for (uncertainty in c("profile", "union", "delta", "fixed")) {
    effect <- spill_effect(fits$y, uncertainty = uncertainty, small_sample = FALSE)
    difference <- spill_combine(~ a - b, a = spill_policy(effect, 1), b = spill_policy(effect))
    expect_same(tidy(difference)[-1], tidy(spill_policy(effect, 1, "observed"))[-1], 1e-6)
  }
  cluster <- cov_cluster(~ward)
  effects <- lapply(fits, spill_effect, covariance = cluster)
  along <- lapply(toy$data[c("y", "y2")], along_rings, toy = toy)
  pairs <- expand.grid(a = 1:5, b = 1:5)
  exact <- apply(pairs, 1, function(at) {
    both <- list(along$y[[at[1]]], along$y2[[at[2]]])
    influence <- rowSums(sapply(both, function(part) part$observed %*% part$bread[, 2]))
    c(
      both[[1]]$coef[2] + both[[2]]$coef[2], sqrt(sum(rowsum(influence, toy$data$ward)^2) * 30 / 29)
    )
  })
  room <- qchisq(0.95, 1) - pmax(excess_of(fits$y)[pairs$a], excess_of(fits$y2)[pairs$b])
  sum <- spill_combine(~ a[2] + b[2], a = effects$y, b = effects$y2)
  # The correlation is held at the estimates, so the match is close and not exact.
  expect_same(confint(sum), hull(exact[1, ], exact[2, ], room), 0.03)
  delta <- spill_effect(fits$y2, covariance = cluster, uncertainty = "delta")
  expect_refusal(spill_combine(~ a + b, a = effects$y, b = delta), "Choose one")
  expect_same(
    vcov(spill_combine(~b, a = effects$y, b = effects$y2, uncertainty = "delta")), vcov(delta), 1e-6
  )
})
