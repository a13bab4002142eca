# 60 industries in clusters of three over two periods. The small ones have the large shocks.
toy_shocks <- function() {
  set.seed(1)
  industries <- data.frame(sic = rep(1:20, each = 3), period = rep(c(1990, 2000, 2007), 20))
  size <- rlnorm(60)
  industries$shock <- industries$period %% 7 + rnorm(20)[industries$sic] / size
  shares <- t(t(matrix(rlnorm(6000) * (runif(6000) < 0.3), 100)) * size) / 30
  regions <- data.frame(x = rnorm(100), error = rnorm(100))
  regions$imports <- drop(shares %*% industries$shock) + regions$error
  regions$y <- 2 * regions$imports + regions$error + regions$x
  list(industries = industries, shares = shares, regions = regions)
}

shock_study <- function(toy, design = design_shocks(~period, ~sic), draws = 99) {
  spill_study(toy$industries, ~shock, design, draws = draws, seed = 1)
}

shock_fit <- function(toy, study = shock_study(toy), ...) {
  spill_gmm(y ~ x, study, exposure_weights(toy$shares, scale = "sum", ...), data = toy$regions)
}

test_that("shocks keep their size about their mean, and a cluster shares its sign", {
  toy <- toy_shocks()
  shock <- toy$industries$shock
  signs_about <- function(mean, design) {
    (assignments(shock_study(toy, design)) - mean) / (shock - mean)
  }
  signs <- signs_about(ave(shock, toy$industries$period), design_shocks(~period, ~sic))
  expect_same(abs(signs), matrix(1, 60, 99))
  expect_same(signs, signs[rep(seq(1, 60, 3), each = 3), ])
  expect_same(rowSums(signs), rep(-1, 60))
  expect_lt(abs(mean(cor(t(signs[seq(1, 60, 3), ]))[upper.tri(diag(20))])), 0.03)
  expect_same(abs(signs_about(mean(shock), design_shocks())), matrix(1, 60, 99))
  expect_same(abs(signs_about(0, design_shocks(0))), matrix(1, 60, 99))
  line <- fitted(lm(shock ~ I(period), toy$industries))
  expect_same(abs(signs_about(line, design_shocks(~ I(period)))), matrix(1, 60, 99))
  expect_false(identical(rerun_lottery(shock_study(toy))$treatment, shock))
  expect_match(printed(shock_study(toy)), "random sign, 20 clusters.*mean given `period`")
})

test_that("every sign can be listed, and in a panel a source keeps one sign", {
  toy <- toy_shocks()
  all <- assignments(shock_study(toy, design_shocks(cluster = ~ sic %% 7), "all"))
  expect_equal(nrow(unique(t(cbind(all, toy$industries$shock)))), 2^7)
  panel <- spill_study(toy$industries, ~shock, design_shocks(0), id = ~sic, time = ~period)
  signs <- assignments(panel) / toy$industries$shock
  expect_same(signs, signs[rep(seq(1, 60, 3), each = 3), ])
})

test_that("`received` from the units gives the oracle's two-stage least squares", {
  toy <- toy_shocks()
  regions <- toy$regions
  gap <- toy$industries$shock - ave(toy$industries$shock, toy$industries$period)
  controls <- cbind(1, regions$x, toy$shares %*% (toy$industries$shock - gap))
  net <- function(x) lm.fit(controls, x)$residuals
  z <- net(drop(toy$shares %*% gap))
  slope <- sum(z * regions$y) / sum(z * regions$imports)
  residuals <- net(regions$y - slope * regions$imports)
  scores <- rowsum(gap * crossprod(toy$shares, residuals), toy$industries$sic)
  fit <- shock_fit(toy, shock_study(toy, draws = 9999))
  effect <- suppressWarnings(
    spill_effect(fit, received = ~imports, covariance = cov_placebo(lots = TRUE))
  )
  expect_same(coef(effect), slope)
  leverage <- rowsum(gap * crossprod(toy$shares, net(regions$imports)), toy$industries$sic)
  count <- function(x) sum(x^2)^2 / sum(x^4)
  expect_same(effect$table$df, min(2 * count(scores), max(count(leverage) - 1, 4)))
  expect_gt(effect$table$se[1], 0.97 * sqrt(sum(scores^2)) / abs(sum(z * regions$imports)))
  expect_same(coef(suppressWarnings(spill_policy(effect))), slope * mean(regions$imports))
  modelled <- spill_effect(fit, received = "imports", model = function(data) {
    expect_equal(data$.exposure, regions$imports)
    expect_equal(data$.exposure_assigned, drop(toy$shares %*% toy$industries$shock))
    lm(y ~ .exposure, data)
  })
  expect_equal(nobs(modelled), 100)
})

test_that("a column of the sources wins, and one of the units needs a fixed map", {
  toy <- toy_shocks()
  toy$regions$gaps <- replace(toy$regions$imports, 1:3, NA)
  toy$regions$half <- toy$regions$imports
  toy$industries$half <- toy$industries$shock / 2
  effect <- function(fit, ...) suppressWarnings(spill_effect(fit, ...))
  fit <- shock_fit(toy)
  expect_same(coef(effect(fit, received = ~half)), 2 * coef(effect(fit)))
  expect_note(fewer <- effect(fit, received = ~gaps), "missing for 3 units")
  expect_equal(nobs(fewer), 97)
  expect_refusal(effect(shock_fit(toy, power = 1:2), received = ~imports), "one fixed map")
})

test_that("permuting shocks whose sizes go with their weights earns a warning", {
  toy <- toy_shocks()
  permuted <- function() shock_fit(toy, shock_study(toy, design_complete(block = ~period)))
  expect_advice(permuted(), "shocks", "smaller shocks.*too large.*`design_shocks\\(\\)`")
  expect_silent(shock_fit(toy))
  toy$industries$shock <- rnorm(60)
  expect_silent(permuted())
})

test_that("what cannot take a random sign is refused", {
  toy <- toy_shocks()
  expect_refusal(toy_study(design = design_shocks()), "0 and 1")
  expect_refusal(spill_study(toy$industries, NULL, design_shocks()), "observed shocks")
  expect_refusal(arms_study(design = design_shocks()), "not arms")
  expect_refusal(shock_study(toy, design_shocks(~absent)), "absent")
  expect_refusal(shock_study(toy, design_shocks(~shock)), "nothing to learn")
  expect_caution(shock_study(toy, design_shocks(cluster = ~period)), "only 8 assignments")
  toy$industries$period[2] <- NA
  expect_refusal(shock_study(toy), "missing.*row 2")
})

test_that("`mean` is what lm() fits to the same formula", {
  set.seed(2)
  data <- data.frame(
    a = factor(sample(12, 200, TRUE)), b = sample(letters[1:4], 200, TRUE), x = rnorm(200, 2),
    m = rnorm(200, 1), up = runif(200) < 0.5
  )
  data$shock <- 3 + data$m + data$x + rnorm(200)
  formulas <- c(
    ~0, ~1, ~ offset(m), ~ 0 + offset(m), ~ 0 + x, ~ x - 1 + offset(2 * m), ~ 0 + a, ~ a + b + x,
    ~ a:b, ~ a * b + offset(m), ~ b * x, ~ 0 + b:x, ~ a + b:x, ~ 0 + up, ~ poly(x, 2) + factor(a)
  )
  for (formula in formulas) {
    study <- spill_study(data, ~shock, design_shocks(formula), draws = 19, seed = 1)
    middle <- colMeans(apply(cbind(data$shock, assignments(study)), 1, range))
    model <- lm(as.formula(call("~", quote(shock), formula[[2]])), data)
    expect_same(middle, data$shock - residuals(model))
  }
  expect_refusal(spill_study(data, ~shock, design_shocks(~ x | m)), "without `|`", fixed = TRUE)
})

test_that("factors in `mean` take no room, and slopes keep to the memory limit", {
  set.seed(1)
  data <- data.frame(shock = rnorm(6000), x = rnorm(6000), industry = 1:1500, half = rep(1:2, 3000))
  within_limit <- function(mean) {
    design <- design_shocks(mean)
    with_options(spill_study(data, ~shock, design, draws = 19), spillgmm.memory = 0.01)
  }
  study <- within_limit(~ industry:half)
  expect_same(rowMeans(cbind(data$shock, assignments(study))), ave(data$shock, data$industry))
  expect_refusal(within_limit(~ industry:x), "slopes in `mean`")
})
