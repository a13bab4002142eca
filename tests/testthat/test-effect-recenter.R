# Effects that are recentred on own treatment, or summed by lot.

by_unit <- function(toy, fun) t(sapply(seq_len(nrow(toy$w)), fun))

cleared <- function(toy, x, ...) {
  by_unit(
    toy, function(i) lm.fit(cbind(1, sapply(list(...), function(v) v[i, ])), x[i, ])$residuals
  )
}

test_that("recentring on own treatment instruments each term by what the others leave", {
  toy <- tied_toy()
  instruments <- list(cleared(toy, toy$w, toy$g), cleared(toy, toy$g, toy$w))
  expected <- oracle_iv(toy, list(toy$w, toy$g), instruments)
  effect <- spill_effect(toy$fit, covariance = cov_placebo())
  expect_same(coef(effect), expected$coef)
  meat <- oracle_meat(expected$scores, toy$data$ward)
  expect_same(vcov(effect), expected$bread %*% meat %*% t(expected$bread))

  product <- toy$w * toy$g
  terms <- list(toy$w, toy$g, product)
  expect_same(
    coef(spill_effect(toy$fit, ~ .treatment * .exposure + x)),
    oracle_iv(toy, terms, c(instruments, list(cleared(toy, product, toy$w, toy$g))))$coef
  )
  bent <- log1p(toy$g)
  expect_same(
    coef(spill_effect(toy$fit, ~ log1p(.exposure) + x)),
    oracle_iv(toy, list(bent), list(cleared(toy, bent, toy$w)))$coef
  )
  expect_same(
    coef(spill_effect(toy$fit, ~ .exposure + x, subset = ~ treated == 0)),
    oracle_iv(toy, list(toy$g), instruments[2], toy$data$treated == 0)$coef
  )
})

test_that("a model gets the mean exposure given own treatment", {
  toy <- tied_toy()
  given <- toy$g[, 1] - cleared(toy, toy$g, toy$w)[, 1]
  model <- function(data) lm(y ~ .exposure + .exposure_expected, data)
  expect_same(
    coef(spill_effect(toy$fit, model = model)), coef(lm(toy$data$y ~ toy$g[, 1] + given))[2]
  )
})

test_that("the covariance by lot agrees with the oracle", {
  data <- toy_data(150)
  first <- data$ward == data$ward[data$treated == 1][1]
  data$y <- data$y + 30 * oracle_exposure(toy_distance(data) <= 3, first, data$size)[, 1]
  toy <- tied_toy(data)
  centred <- lapply(list(toy$w, toy$g), function(v) v - rowMeans(v))
  found <- oracle_iv(toy, list(toy$w, toy$g), centred)
  lot <- outer(data$ward, unique(data$ward), `==`)
  slopes <- cbind(t(lot) %*% found$score, t(toy$kernel %*% lot) %*% found$score) %*% t(found$bread)
  surprise <- centred[[1]][!duplicated(data$ward), ]
  scores <- slopes * surprise[, 1]
  placebo <- colMeans((colSums(found$scores) %*% t(found$bread))^2)
  by_lot <- placebo * colSums(scores^2) / colSums(slopes^2 * rowMeans(surprise^2))
  robust <- apply(found$scores, 2, function(u) colSums((rowsum(u, data$ward) %*% t(found$bread))^2))
  plain <- placebo * (1 + pmax(robust[, 1] - rowMeans(robust), 0) / pmax(placebo, rowMeans(robust)))
  expect_gt(max(by_lot / plain), 1)
  leverage <- surprise[, 1] * sapply(1:2, function(k) {
    x <- data$weight * found$x[, k]
    cbind(t(lot) %*% x, t(toy$kernel %*% lot) %*% x) %*% found$bread[k, ]
  })
  count <- function(x) colSums(x^2)^2 / colSums(x^4)
  unsteady <- 1 - sum(rowMeans(surprise^2)^2) / sum(rowMeans(surprise^4))
  df <- pmin(2 * count(scores) / unsteady, pmax(count(leverage) - 1, 4))
  margin <- qt(0.975, df) * sqrt(pmax(by_lot, plain))
  expect_same(confint(spill_effect(toy$fit, recenter = TRUE)), found$coef + outer(margin, c(-1, 1)))
  expect_same(
    diag(vcov(spill_effect(toy$fit, recenter = TRUE, small_sample = FALSE))), pmax(by_lot, plain)
  )
})

test_that("the new defaults hold along a grid as at each of its values", {
  fit <- toy_reach(toy_study(amount = ~weight), given = list(near = exposure_group(~ id %% 9)))
  along <- spill_effect(fit)
  unit <- suppressWarnings(spill_policy(along, 1, slopes = "unit"))
  for (radius in c(2, 5)) {
    at <- spill_effect(update(fit, exposure = exposure_ring(radius, ~size)))
    expect_same(along$table$value[, radius + 1], coef(at))
    expect_same(along$table$se[, radius + 1], at$table$se)
    alone <- suppressWarnings(spill_policy(at, 1, slopes = "unit"))$table
    expect_same(
      c(unit$table$value[radius + 1], unit$table$se[radius + 1]), c(alone$value, alone$se)
    )
  }
  expect_refusal(toy_fit(covariance = cov_placebo(lots = TRUE)), "spill_effect")
  expect_refusal(spill_effect(fit, recenter = "yes"), "\"own\"")
})

classes <- function() {
  set.seed(1)
  data <- data.frame(class = rep(1:30, rep(c(10, 30), 15)))
  data$won <- ave(data$class, data$class, FUN = function(x) sample(length(x)) <= 4)
  data$y <- data$won * ifelse(data$class %% 2 == 1, 3, 0) + rnorm(600)
  spill_study(data, ~won, design_complete(block = ~class), draws = 99, seed = 1)
}

test_that("an exposure that own treatment determines has no slope and no policy effect", {
  fit <- quiet(spill_reach(y ~ 1, classes()))
  expect_caution(effect <- spill_effect(fit), "determines `.exposure`")
  expect_equal(is.na(coef(effect)), c(.treatment = FALSE, .exposure = TRUE))
  policy <- spill_policy(effect, 1)
  expect_true(is.na(coef(policy)))
  expect_match(printed(policy), "cannot be told apart")
  by_gmm <- spill_gmm(y ~ 1, classes(), exposure_group(~class))
  expect_caution(spill_effect(by_gmm), "determines `.exposure`")
})

test_that("both kinds of fit have the same defaults, and an index has those of its bands", {
  study <- toy_study(toy_data(150), 99)
  ring <- exposure_ring(3, ~size)
  by_reach <- spill_effect(toy_reach(study, exposure = ring))
  expect_equal(tidy(spill_effect(toy_fit(study, exposure = ring))), tidy(by_reach))
  index <- toy_fit(study, exposure = exposure_index(c(0, 2, 4), scale = "sum"))
  distance <- toy_distance(toy_data(150))
  weights <- coef(index)[[1]] * (distance > 0 & distance <= 2) +
    coef(index)[[2]] * (distance > 2 & distance <= 4)
  known <- toy_fit(study, exposure = exposure_weights(weights, scale = "sum"))
  expect_same(tidy(spill_effect(index, uncertainty = "fixed")), tidy(spill_effect(known)), 1e-6)
})

test_that("a slope for one status is instrumented within that status", {
  toy <- tied_toy()
  for (status in 0:1) {
    term <- (toy$w == status) * toy$g
    instruments <- list(cleared(toy, toy$w, toy$g), cleared(toy, term, toy$w))
    expected <- oracle_iv(toy, list(toy$w, term), instruments)$coef
    formula <- ~ .treatment + I((.treatment == status) * .exposure) + x
    expect_same(sort(coef(spill_effect(toy$fit, formula))), sort(expected))
  }
  expect_same(sort(coef(spill_effect(toy$fit, ~ .treatment / .exposure + x))), sort(expected))
})

test_that("a slope among the untreated is theirs, whatever the treated have", {
  data <- transform(toy_data(400), treated = sample(rep(0:1, 200)))
  g <- drop(toy_rings(data, 1.5)[[1]] %*% data$treated)
  data$y <- data$treated + (2 + data$treated) * g + rnorm(400, 0, 0.01)
  fit <- toy_reach(toy_study(data, 199, design_complete()), y ~ 1, exposure_ring(1.5))
  alone <- spill_effect(fit, ~ .treatment + I((1 - .treatment) * .exposure))
  expect_lt(abs(coef(alone)[[2]] - 2), 0.25)
  expect_same(coef(spill_effect(fit, ~ .treatment + factor(.treatment):.exposure)), 1:3, 0.01)
})

test_that("arms that are pooled in one term keep their slope", {
  data <- toy_arms(240)
  treated <- data$arm != "none"
  data$y <- treated + 2 * drop(toy_rings(data, 3)[[1]] %*% treated) + rnorm(240, 0, 0.01)
  pooled <- spill_effect(
    toy_reach(arms_study(data), y ~ 1, exposure_ring(3)),
    ~ I(.treatment_cash + .treatment_food) + I(.exposure_cash + .exposure_food)
  )
  expect_same(coef(pooled), 1:2, 0.01)
})

test_that("own treatment and an exposure that it all but determines earn a warning", {
  data <- transform(toy_data(), treated = sample(rep(0:1, 45)))
  effect <- function(power) {
    map <- exposure_weights(1 / (1 + toy_distance(data))^power, scale = "share")
    spill_effect(toy_reach(toy_study(data, design = design_complete()), exposure = map))
  }
  expect_advice(dense <- effect(0.01), "collinear", "cannot be told apart")
  expect_match(printed(dense), "nearly collinear")
  expect_no_warning(effect(2))
})

# Households of three, in which only the untreated gain from each treated member.
trios <- function(doses = 0:1) {
  set.seed(1)
  data <- data.frame(home = rep(1:1000, each = 3), dose = sample(doses, 3000, TRUE))
  data$others <- ave(data$dose, data$home, FUN = sum) - data$dose
  transform(data, female = rbinom(3000, 1, 0.5), y = dose + 2 * (dose == 0) * others + rnorm(3000))
}

trio_fit <- function(data, treatment = ~dose, ...) {
  study <- spill_study(data, treatment, design_complete(), draws = 199, seed = 1, ...)
  spill_reach(y ~ 1, study, exposure_group(~home, scale = "sum"))
}

expect_near <- function(effect, expected, terms = TRUE) {
  testthat::expect_lt(max((abs(coef(effect) - expected) / tidy(effect)$std.error)[terms]), 1)
}

test_that("a saturated model gives its contrasts, whatever the response does within them", {
  data <- trios()
  expect_near(
    spill_effect(trio_fit(data), ~ .treatment * I(.exposure > 0)),
    coef(lm(y ~ dose * I(others > 0), data))[-1]
  )
})

test_that("a slope among the untreated stands beside doses, and beside another group's slope", {
  data <- transform(trios(0:2), y = y + 3 * (dose > 0) * others)
  effect <- spill_effect(trio_fit(data), ~ .treatment + I((.treatment == 0) * .exposure))
  expect_near(effect, coef(lm(y ~ others, data, dose == 0))[[2]], 2)
  data <- transform(trios(), y = y + (3 * dose + female * (1 - dose)) * others)
  formula <- ~ .treatment * female + I((1 - .treatment) * (1 - female) * .exposure) +
    female:.exposure
  expected <- coef(lm(y ~ others, data, dose == 0 & female == 0))[[2]]
  expect_near(spill_effect(trio_fit(data), formula), expected, 2)
})

test_that("the treatment's own column is own treatment however it is written", {
  data <- transform(trios(), group = factor(dose, 0:1, c("control", "cash")), idle = 1 - dose)
  fit <- trio_fit(data)
  expected <- coef(spill_effect(fit, ~ factor(.treatment) / .exposure))
  expect_same(coef(quiet(spill_effect(fit, ~ dose + factor(dose):.exposure))), expected)
  by_label <- trio_fit(data, ~group, control = "control")
  expect_same(coef(quiet(spill_effect(by_label, ~ group / .exposure))), expected)
  expect_named(coef(quiet(spill_effect(by_label, ~ group + .exposure + group:.exposure))), c(
    ".treatment", ".exposure", ".treatment:.exposure"
  ))
  for (formula in c(~ .treatment + idle:.exposure, ~ .treatment + group:.exposure)) {
    expect_advice(spill_effect(fit, formula), "treatment", "follows own treatment")
  }
  expect_no_warning(effect <- spill_effect(fit, ~ .treatment + I((.treatment == 0) * .exposure)))
  expect_advice(spill_policy(effect, 0.6), "dose", "design_bernoulli")
})

test_that("a large level in a product earns a warning", {
  toy <- tied_toy()
  fit <- function(level) {
    toy_reach(toy$study, exposure = exposure_custom(function(w) level + toy$kernel %*% w))
  }
  expect_advice(spill_effect(fit(1e4), ~ .treatment * .exposure), "level", "Subtract a constant")
  expect_no_warning(spill_effect(fit(1e4)))
  expect_no_warning(spill_effect(fit(10), ~ .treatment * .exposure))
})

test_that("a unit far out in a kernel's tail counts as unexposed", {
  data <- transform(toy_data(), treated = sample(rep(0:1, 45)))
  results <- lapply(c(1e4, 60, 362, 368), function(far) {
    data$east[1] <- max(data$east) + far
    study <- toy_study(data, design = design_complete())
    effect <- spill_effect(toy_reach(study, exposure = exposure_gravity(1, scale = "sum")))
    rbind(tidy(effect), tidy(spill_policy(effect, "marginal")))
  })
  for (result in results[-1]) expect_equal(result, results[[1]])
})

test_that("t statistics do not change with the units of the outcome, exposure or weights", {
  data <- transform(toy_data(), treated = sample(rep(0:1, 45)))
  statistics <- function(data, map = exposure_ring(3, ~size, "sum")) {
    study <- toy_study(data, design = design_complete())
    effect <- spill_effect(toy_reach(study, exposure = map, weights = ~weight))
    c(tidy(effect)$statistic, tidy(spill_policy(effect, "marginal"))$statistic)
  }
  for (unit in c(1e-25, 1e25)) {
    scaled <- transform(data, y = y / unit, size = size * unit, weight = weight * unit)
    expect_same(statistics(scaled), statistics(data))
  }
  # On a lattice only the nearest sources count, so a faster decay is a change of units.
  data[c("east", "north")] <- expand.grid(1:9, 1:10)
  decays <- lapply(c(80, 250), exposure_gravity, scale = "sum")
  expect_same(statistics(data, decays[[2]]), statistics(data, decays[[1]]))
})

# Villages of ten in which only the poor are treated. Two villages have one poor person. The poor
# gain 1 from the programme, and the others 0.5 for each unit of treated share.
programme <- function() {
  set.seed(3)
  data <- data.frame(village = rep(1:100, each = 10), x = rnorm(1000))
  data$poor <- rep(1:10, 100) <= c(1, 1, sample(3:8, 98, TRUE))[data$village]
  data$chosen <- sample(rep(0:1, 50))[data$village]
  data$treated <- data$chosen * data$poor
  data$share <- (ave(data$treated, data$village, FUN = sum) - data$treated) / 9
  data$y <- data$treated + 0.5 * data$share * (1 - data$poor) + data$x + rnorm(1000, 0, 0.2)
  data
}

programme_study <- function(data, ...) {
  design <- design_complete(~village, eligible = ~poor)
  spill_study(data, ~treated, design, ..., draws = 99, seed = 1)
}

test_that("the direct effect on the eligible includes the spillover that comes with it", {
  data <- programme()
  study <- programme_study(data)
  wanted <- coef(lm(y ~ chosen + x, data, poor))[[2]]
  policy <- without_advice("spill_policy")
  on_poor <- function(effect, ...) policy(effect, ~poor, 0, subset = ~poor, ...)
  for (map in list(NULL, exposure_group(~village, scale = "sum"))) {
    fit <- quiet(spill_reach(y ~ x, study, map))
    expect_no_warning(effect <- spill_effect(fit))
    expect_match(printed(effect), "Direct \\+ [a-z-]+ spillover")
    expect_same(coef(effect)[[1]], wanted, 0.01)
    expect_lt(diff(confint(effect)[1, ]), 0.1)
    expect_same(tidy(on_poor(effect))[-1], tidy(effect)[1, -1])
    expect_same(coef(on_poor(effect, slopes = "unit")), wanted, 0.01)
    for (other in suppressWarnings(list(
      spill_effect(fit, subset = ~poor), spill_effect(fit, by = ~poor),
      spill_effect(fit, ~ .treatment * .exposure + x),
      spill_effect(fit, ~ .treatment + log1p(.exposure) + x)
    ))) {
      expect_same(coef(on_poor(other)), wanted, 0.01)
    }
  }
  expect_same(9 * coef(effect)[[2]], coef(lm(y ~ share + x, data, !poor))[[2]], 0.1)
  model <- function(data) lm(y ~ .treatment + .exposure + .exposure_expected + poor + x, data)
  expect_same(coef(on_poor(spill_effect(fit, model = model))), wanted, 0.02)
  # Treating the others too raises the share around each of the poor to 1.
  rise <- 9 - (ave(+data$poor, data$village, FUN = sum) - 1)[data$poor]
  expect_same(
    coef(suppressWarnings(spill_policy(effect, 1, subset = ~poor))),
    sum(coef(effect) * c(1, mean(rise)))
  )
  alone <- suppressWarnings(spill_effect(fit, subset = ~poor))
  expect_true(is.na(coef(suppressWarnings(spill_policy(alone, 1)))))
})

test_that("a few eligible units with other neighbours do not carry the direct effect", {
  data <- transform(programme(), east = 10 * village - 9 * (village == 50), north = 0)
  study <- quiet(programme_study(data, space_xy(~east, ~north)))
  effect <- quiet(spill_effect(spill_reach(y ~ x, study, exposure_ring(c(0.5, 2)))))
  policy <- spill_policy(effect, ~poor, 0, subset = ~poor)
  wanted <- coef(lm(y ~ chosen + x, data, poor))[[2]]
  expect_same(c(effect$table$value[1, ], policy$table$value), rep(wanted, 6), 0.02)
})
