spill_policy <- without_advice("spill_policy")

panel_case <- function(data, study, kernels, ...) {
  used <- !is.na(data$y)
  list(
    y = data$y[used], w = cbind(data$treated, assignments(study)), own = which(used),
    kernels = lapply(kernels, function(kernel) kernel[used, ]), cluster = data$ward, ...
  )
}

test_that("one period gives the numbers of a study without `time`", {
  data <- transform(toy_data(), wave = 2020)
  both <- list(toy_study(data, time = ~wave), toy_study(data))
  for (fitter in list(toy_reach, toy_fit)) {
    fits <- lapply(both, fitter)
    expect_same(as.data.frame(fits[[1]]), as.data.frame(fits[[2]]), 1e-12)
    expect_same(tidy(spill_effect(fits[[1]])), tidy(spill_effect(fits[[2]])), 1e-12)
  }
})

test_that("whole paths are permuted among the clusters", {
  data <- toy_panel()
  starts <- 4 - rowsum(cbind(data$treated, assignments(panel_study(data))), data$id)
  expect_true(all(apply(starts, 2, sort) == sort(starts[, 1])))
  expect_gt(min(apply(starts, 1, sd)), 0)
  w <- assignments(panel_study(data))
  expect_true(all(w == (data$wave >= starts[data$id, -1])))
  expect_true(all(apply(w, 2, function(x) x == ave(x, data$ward, data$wave))))
  listed <- panel_study(data[data$ward <= 4, ], draws = "all")
  n_paths <- table(data$start[data$ward <= 4]) / 9
  expect_equal(ncol(assignments(listed)) + 1, 24 / prod(factorial(n_paths)))
})

test_that("a roll-out agrees with the oracle, with lags, doses and unit and period effects", {
  data <- transform(toy_panel(), size = size * wave^x)
  used <- !is.na(data$y)
  study <- panel_study(data, amount = ~dose)
  effects <- model.matrix(~ x + factor(id) + factor(wave), data)[used, ]
  for (lag in 0:1) {
    fit <- toy_reach(study, y ~ x | id + wave, exposure_ring(3:5, ~size, lag = lag))
    rings <- panel_rings(data, 3:5, lag, data$size)
    expect_oracle(fit, panel_case(data, study, rings, amount = data$dose, controls = effects))
  }
  w <- cbind(data$treated, assignments(study)) * data$dose
  custom <- exposure_custom(function(w) panel_rings(data, 4)[[1]] %*% w, lag = 1)
  expect_same(
    quiet(exposures(study, custom))$exposure, drop(panel_rings(data, 4, 1)[[1]] %*% w[, 1])
  )
  left_out <- outer(data$id, data$id, `==`) | outer(data$wave - 1, data$wave, `!=`)
  group <- oracle_exposure(outer(data$zone, data$zone, `==`), w, 1, left_out)
  expect_same(
    quiet(exposures(study, exposure_group(~zone, lag = 1))), list(group[, 1], rowMeans(group))
  )
})

test_that("without clusters, a source is one in all its periods", {
  data <- toy_panel()
  study <- panel_study(data, design_complete())
  case <- panel_case(data, study, panel_rings(data, 3:5), controls = data$x[!is.na(data$y)])
  case$cluster <- data$id
  expect_oracle(toy_reach(study, exposure = exposure_ring(3:5)), case)

  # The same draws as the user's own, with a value for every row.
  supplied <- panel_study(data, design_draws(assignments(study)))
  expect_oracle(toy_reach(supplied, exposure = exposure_ring(3:5)), case)
  drawn <- assignments(panel_study(data))
  expect_same(
    tidy(spill_effect(toy_reach(panel_study(data, design_draws(drawn, ~ward))))),
    tidy(spill_effect(toy_reach(panel_study(data))))
  )
})

test_that("the bands, the effect and its covariance by lot agree with the oracle", {
  data <- transform(toy_panel(), y = replace(y, is.na(y), 0))
  first <- data$ward[data$start == 2][1]
  data$y <- data$y + 50 * drop(panel_rings(data, 4)[[1]] %*% (data$treated * (data$ward == first)))
  study <- panel_study(data)
  w <- cbind(data$treated, assignments(study))
  kernel <- panel_rings(data, 4)[[1]]
  g <- kernel %*% w
  left_out <- outer(data$id, data$id, `==`) | outer(data$wave, data$wave, `!=`)
  psi <- oracle_bands(toy_distance(data), c(0, 2.5, 4, 6), w, 1, left_out)
  effects <- model.matrix(~ factor(id) + factor(wave), data)
  fit <- toy_fit(study, y ~ 1 | id + wave, exposure_ring(4))
  scores <- oracle_scores(data$y, list(w, g), psi, cbind(effects, rowMeans(w)))
  expect_same(tests_of(fit), oracle_test(scores, data$ward), 1e-6)

  x <- resid(lm(cbind(data$y, w[, 1], g[, 1]) ~ effects + rowMeans(w) + rowMeans(g)))
  model <- lm(x[, 1] ~ 0 + x[, -1])
  bread <- solve(crossprod(x[, -1]))
  scores <- simplify2array(lapply(list(w, g), function(v) (v - rowMeans(v)) * resid(model)))
  slopes <- cbind(resid(model), t(kernel) %*% resid(model)) %*% bread
  by_lot <- sapply(1:2, function(k) {
    s <- rowsum(slopes[, k] * (w - rowMeans(w)), data$ward)
    mean((colSums(scores) %*% bread[, k])^2) * sum(s[, 1]^2) / mean(colSums(s^2))
  })
  placebo <- colMeans((colSums(scores) %*% bread)^2)
  robust <- apply(scores, 2, function(u) colSums((rowsum(u, data$ward) %*% bread)^2))
  plain <- placebo * (1 + pmax(robust[, 1] - rowMeans(robust), 0) / pmax(placebo, rowMeans(robust)))
  expect_gt(max(by_lot / plain), 1)
  effect <- plain_effect(fit, covariance = cov_placebo(lots = TRUE), small_sample = FALSE)
  expect_same(coef(effect), coef(model))
  expect_same(diag(vcov(effect)), pmax(by_lot, plain))
  expect_same(coef(spill_policy(effect)), sum(coef(model) * c(mean(w[, 1]), mean(g[, 1]))))
  expect_same(coef(spill_policy(effect, 1)), sum(coef(model) * c(1, mean(rowSums(kernel)))))
  expect_same(coef(spill_policy(effect, design_complete(~ward))), coef(spill_policy(effect)), 0.02)
})

test_that("other designs assign once, and households may be unbalanced", {
  data <- transform(toy_panel(), treated = as.numeric(start == 2))
  study <- panel_study(data, design_bernoulli(1 / 3, ~ward), amount = ~ dose * (wave > 1))
  w <- cbind(data$treated, assignments(study))
  expect_true(all(apply(w, 2, function(x) x == ave(x, data$ward))))
  rows <- sample(135, 200, TRUE)
  units <- data.frame(id = as.character(data$id[rows]), wave = data$wave[rows], spend = rnorm(200))
  kernels <- lapply(panel_rings(data, 3:5), function(kernel) kernel[rows, ])
  expect_oracle(toy_reach(study, spend ~ 1, exposure_ring(3:5), data = units), list(
    y = units$spend, w = w, own = rows, kernels = kernels, cluster = data$ward,
    amount = data$dose * (data$wave > 1)
  ))
  expect_refusal(toy_reach(study, spend ~ 1, data = units[-2]), "`time` column")
  expect_refusal(toy_reach(study, spend ~ 1, data = within(units, wave[7] <- 9)), "row 7")
})

test_that("arms, networks and declarations work over periods", {
  data <- transform(
    toy_panel(), arm = ifelse(treated == 0, "none", c("cash", "food")[ward %% 2 + 1])
  )
  study <- arms_study(data, design = design_complete(~ward), time = ~wave)
  fit <- toy_reach(study, exposure = exposure_ring(3:5, arm = "cash"))
  w <- unpack_assignments(fit_study(fit)$assignments)
  expect_true(all(w[ave(data$arm == "food", data$id, FUN = any), ] == 0))
  case <- panel_case(data, study, panel_rings(data, 3:5))
  case$w <- w
  expect_oracle(fit, c(case, list(controls = cbind(data$x, data$arm == "food")[case$own, ])))
  expect_length(coef(spill_effect(toy_reach(study, exposure = exposure_ring(4)))), 4)

  network <- panel_study(data, space = space_network(data.frame(from = 1:44, to = 2:45)))
  linked <- abs(outer(data$id, data$id, `-`)) == 1 & outer(data$wave, data$wave, `==`)
  expect_same(exposures(network, exposure_hops(1, scale = "sum"))$exposure, linked %*% data$treated)

  skip_if_not_installed("randomizr")
  declaration <- randomizr::declare_ra(clusters = data$ward[!duplicated(data$id)], conditions = 2:4)
  expect_identical(assignments(panel_study(data, declaration)), assignments(panel_study(data)))
})

test_that("a panel prints, plots and serves for power", {
  study <- panel_study(draws = 39)
  expect_match(printed(summary(study)), "45 sources over 3 periods.*from 3 to 3")
  expect_equal(nobs(study), 45)
  power <- spill_power(study, exposure_ring(3:5), 4, c(0, 20), times = 6, seed = 1, test = "reach")
  expect_gt(diff(as.data.frame(power)$power), 0.3)
})

test_that("an impossible history is refused, with its rows", {
  data <- toy_panel()
  expect_refusal(toy_study(data), "`time`")
  expect_refusal(panel_study(data[c(1:135, 4), ]), "rows 4 and 136")
  expect_refusal(panel_study(data[-4, ]), "no row for period.*rows")
  expect_refusal(panel_study(within(data, east[4] <- 0)), "place.*rows.*4")
  expect_refusal(panel_study(within(data, ward[4] <- 99)), "`cluster`.*rows.*4")
  expect_refusal(panel_study(within(data, treated[4] <- 1 - treated[4])), "varies inside.*rows")
  expect_refusal(panel_study(data, design_bernoulli(0.5)), "assigns once.*rows.*design_complete")
  expect_refusal(panel_study(transform(data, treated = wave > 1)), "same treatment history")
  expect_refusal(spill_study(data, ~treated, design_complete(), time = ~wave), "`id`")
})

in_wave <- function(data, x, back) {
  x[match(paste(data$id, data$wave - back), paste(data$id, data$wave))]
}

test_that("a lag in a formula is the source's own earlier value", {
  data <- toy_panel()
  data$g <- drop(panel_rings(data, 4)[[1]] %*% data$treated)
  study <- panel_study(data)
  slopes <- function(formula, ...) {
    fit <- toy_fit(study, formula, exposure_ring(4), ...)
    coef(quiet(spill_effect(fit, recenter = FALSE)))
  }
  with_control <- function(control, ...) coef(lm(y ~ treated + g + control, data, ...))[2:3]
  x <- function(back) in_wave(data, data$x, back)
  expect_same(slopes(y ~ lag(x)), with_control(x(1)))
  expect_same(slopes(y ~ stats::lag(x, k = 1)), with_control(x(1)))
  expect_same(slopes(y ~ lag(lag(x^2))), with_control(x(2)^2))
  expect_same(slopes(y ~ lead(x)), with_control(x(-1)))
  expect_same(slopes(y ~ shift(x, type = "lead")), with_control(x(-1)))
  expect_same(slopes(y ~ l(x, 0:1)), with_control(cbind(x(0), x(1))))
  expect_same(slopes(y ~ d(x)), with_control(x(0) - x(1)))
  expect_same(slopes(y ~ lag(x, default = 0)), with_control(replace(x(1), data$wave == 1, 0)))
  expect_same(
    slopes(I(y - lag(y)) ~ 1), coef(lm(y - in_wave(data, y, 1) ~ treated + g, data))[2:3]
  )
  expect_same(
    slopes(y ~ 1, subset = ~ lag(x) > -1, weights = ~ lag(dose)),
    coef(lm(y ~ treated + g, data, x(1) > -1, in_wave(data, dose, 1)))[2:3]
  )
  expect_refusal(slopes(y ~ lag(x, -1)), "lead")
  expect_refusal(slopes(y ~ lag(x, 0.5)), "whole number")
  local({
    lag <- function(x) x^3
    expect_same(slopes(y ~ lag(x)), with_control(x(0)^3))
  })

  fit <- toy_fit(study, y ~ 1, exposure_ring(4))
  effect <- function(formula) coef(quiet(spill_effect(fit, formula, recenter = FALSE)))
  expect_named(effect(~ .exposure * lag(x)), c(".exposure", ".exposure:lag(x)"))
  expect_same(effect(~ .exposure * lag(x)), coef(lm(y ~ g * x(1), data))[c(2, 4)])
  expect_same(effect(~ I(.exposure * lag(x))), coef(lm(y ~ I(g * x(1)), data))[2])
  expect_refusal(effect(~ .exposure + lag(.exposure)), "lag = 1")

  skip_if_not_installed("dplyr")
  expect_same(slopes(y ~ dplyr::lag(x, n = 1, order_by = wave)), with_control(x(1)))
  expect_refusal(slopes(y ~ dplyr::lag(x, order_by = -wave)), "order_by")
  lag <- earlier <- dplyr::lag
  expect_same(slopes(y ~ lag(x)), with_control(x(1)))
  expect_same(slopes(y ~ earlier(x)), with_control(x(1)))
  expect_named(effect(~ .exposure * earlier(x)), c(".exposure", ".exposure:earlier(x)"))

  skip_if_not_installed("plm")
  expect_same(slopes(y ~ plm::lag(x, -1)), with_control(x(-1)))
  skip_if_not_installed("collapse")
  expect_same(slopes(y ~ collapse::L(x)), with_control(x(1)))
  expect_same(slopes(y ~ collapse::flag(x, -1)), with_control(x(-1)))
  expect_same(slopes(y ~ collapse::D(x)), with_control(x(0) - x(1)))
  expect_same(slopes(y ~ collapse::L(x, 1, id, wave)), with_control(x(1)))
  expect_same(slopes(y ~ collapse::G(dose)), with_control(data$dose / in_wave(data, data$dose, 1)))
})

test_that("finer units take a lag from their source, or from their own one row a period", {
  data <- toy_panel()
  data$g <- drop(panel_rings(data, 4)[[1]] %*% data$treated)
  study <- panel_study(data)
  rows <- sample(135, 300, TRUE)
  homes <- data.frame(data[rows, c("id", "wave")], spend = rnorm(300), v = rnorm(300))
  slopes <- function(formula, units) {
    fit <- toy_fit(study, formula, exposure_ring(4), data = units)
    coef(quiet(spill_effect(fit, recenter = FALSE)))
  }
  before <- in_wave(data, data$x, 1)
  expect_same(
    slopes(spend ~ lag(x), homes),
    coef(lm(homes$spend ~ treated + g + before[rows], data[rows, ]))[2:3]
  )
  expect_refusal(slopes(spend ~ lag(v), homes), "one unit over time")
  once <- !duplicated(rows)
  single <- homes[once, ]
  expect_same(
    slopes(spend ~ lag(v), single),
    coef(lm(single$spend ~ treated + g + in_wave(single, single$v, 1), data[rows[once], ]))[2:3]
  )
})

test_that("a lag by row stays one where a source has several units in a period", {
  skip_if_not_installed("dplyr")
  data <- toy_panel()
  data$g <- drop(panel_rings(data, 4)[[1]] %*% data$treated)
  homes <- merge(data[c("id", "wave", "treated", "g")], data.frame(member = 1:2))
  homes <- transform(homes, home = 10 * id + member, v = rnorm(270), spend = rnorm(270))
  homes <- homes[order(homes$home, homes$wave), ]
  fit <- function(formula) toy_fit(panel_study(data), formula, exposure_ring(4), data = homes)
  guarded <- expect_no_warning(fit(spend ~ ifelse(dplyr::lag(home) == home, dplyr::lag(v), NA)))
  before <- in_wave(transform(homes, id = home), homes$v, 1)
  expect_same(
    coef(quiet(spill_effect(guarded, recenter = FALSE))),
    coef(lm(spend ~ treated + g + before, homes))[2:3]
  )
  expect_caution(fit(spend ~ dplyr::lag(v)), "from one unit into the next")
})

test_that("the period of first treatment does not pass for a dose", {
  data <- toy_panel()
  study <- function(treatment) panel_study(data, treatment = treatment)
  expect_caution(study(~ ifelse(start > 3, 0, start)), "when treatment starts")
  expect_caution(study(~ 2010 + start), "when treatment starts")
  for (never in c(-99, -1, 99)) {
    expect_caution(study(~ ifelse(start > 3, never, 2010 + start)), "when treatment starts")
    expect_caution(study(~ ifelse(start > 3, never, start)), "when treatment starts")
  }
  expect_caution(study(~ ward %% 4), "when treatment starts")
  expect_silent(study(~ I(ward %% 4)))
  expect_silent(study(~ start - 2))
  expect_silent(study(~ (start == 2) * (wave > 1)))
  expect_silent(study(~ 2000 * treated))
})
