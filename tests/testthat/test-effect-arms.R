spill_policy <- without_advice("spill_policy")

test_that("the arms' fits join in one regression, with contrasts and policies", {
  data <- transform(toy_arms(), cash = 1)
  study <- arms_study(data)
  arm <- cbind(data$arm, assignments(study))
  fits <- spill_compare(
    cash = toy_reach(study, exposure = arm_ring("cash", 3)),
    food = toy_reach(study, exposure = arm_ring("food", 4))
  )
  rings <- toy_rings(data, 3:4)
  terms <- list(
    arm == "cash", arm == "food", rings[[1]] %*% (arm == "cash"), rings[[2]] %*% (arm == "food")
  )
  x <- resid(
    lm(cbind(data$y, sapply(terms, function(v) v[, 1])) ~ data$x + sapply(terms, rowMeans))
  )
  expected <- lm(x[, 1] ~ 0 + x[, -1])
  effect <- spill_effect(fits, recenter = TRUE, covariance = cov_placebo())
  expect_named(
    coef(effect), paste0(rep(c(".treatment_", ".exposure_"), each = 2), c("cash", "food"))
  )
  expect_same(coef(effect), coef(expected))
  scores <- simplify2array(lapply(terms, function(v) (v - rowMeans(v)) * resid(expected)))
  bread <- solve(crossprod(x[, -1]))
  expect_same(vcov(effect), bread %*% oracle_meat(scores, data$ward) %*% bread)

  change <- c(1, -1, mean(rowSums(rings[[1]])), -mean(rowSums(rings[[2]])))
  contrast <- spill_policy(effect, "cash", "food")
  expect_same(
    c(coef(contrast), vcov(contrast)),
    c(change %*% coef(effect), change %*% vcov(effect) %*% change)
  )
  expect_same(coef(spill_policy(effect, ~arm, "none")), coef(spill_policy(effect)))
  mixed <- spill_policy(effect, design_bernoulli(c(cash = 0.5, food = 0)), draws = 2000)
  expect_same(coef(mixed), coef(spill_policy(effect, "cash")) / 2, 0.02)
  expect_length(coef(spill_effect(fits, ~ .treatment:x + .exposure_cash + x)), 3)

  # A mean given own arm.
  model <- function(data) lm(y ~ .exposure_cash + .exposure_cash_expected, data)
  given <- sapply(1:90, function(i) mean(terms[[3]][i, arm[i, ] == arm[i, 1]]))
  expect_same(
    coef(spill_effect(fits, model = model)), coef(lm(data$y ~ terms[[3]][, 1] + given))[2]
  )
})

test_that("the joined interval runs over both grids", {
  fits <- toy_reach(arms_study(), exposure = exposure_ring(2:5))
  effect <- spill_effect(fits)
  expect_same(effect$points$theta[1, ], unlist(coef(fits)))
  fixed <- confint(effect, uncertainty = "fixed")
  expect_true(
    all(confint(effect)[, 1] <= fixed[, 1] + 1e-9 & confint(effect)[, 2] >= fixed[, 2] - 1e-9)
  )
  expect_match(printed(summary(effect)), "joint map")
  expect_same(coef(update(effect, recenter = "own")), coef(effect))
  expect_refusal(spill_effect(fits, uncertainty = "delta"), "exposure_joint")
  expect_refusal(spill_policy(effect, 1), "arms are")
  expect_refusal(spill_policy(spill_effect(fits$cash), "food"), "fits of them all")
  expect_refusal(
    spill_combine(~ a - b, a = spill_effect(fits$cash), b = spill_effect(fits$food)), "them all"
  )
})

test_that("a policy's baseline is the control, and it names the arms that it holds", {
  data <- toy_arms()
  policy_of <- function(study) {
    spill_policy(spill_effect(toy_reach(study, exposure = exposure_ring(4))))
  }
  coded <- transform(data, arm = match(arm, c("cash", "none", "food")) - 1)
  policy <- suppressWarnings(policy_of(quiet(toy_study(coded, treatment = ~arm, control = 1))))
  expect_same(coef(policy), coef(suppressWarnings(policy_of(arms_study(data)))))
  alone <- spill_effect(toy_reach(arms_study(data), exposure = arm_ring("cash")))
  expect_match(
    printed(suppressWarnings(spill_policy(alone))), "no one, with \"food\" kept as assigned"
  )
})

test_that("a term's name means one arm whatever the order of the levels", {
  data <- toy_arms()
  cash <- as.numeric(data$arm == "cash")
  food <- as.numeric(data$arm == "food")
  ring <- toy_rings(data, 3)[[1]]
  expected <- coef(lm(data$y ~ ring %*% cbind(cash, food) + cash + food))[2:3]
  slopes <- function(labels, order) {
    data$arm <- factor(c("none", labels)[1 + cash + 2 * food], c("none", labels[order]))
    fits <- toy_fit(arms_study(data), y ~ 1, exposure_ring(3))
    coef(quiet(spill_effect(fits, recenter = FALSE)))
  }
  named <- list(
    list(c("+10%", "-10%"), c("plus_10_pct", "minus_10_pct")),
    list(c("a b", "a_b"), c("a_b", "a_b_1")), list(c("+10%", "cash+"), c("_10_", "cash_"))
  )
  for (case in named) {
    for (order in list(1:2, 2:1)) {
      expect_same(slopes(case[[1]], order)[paste0(".exposure_", case[[2]])], expected)
    }
  }
})

test_that("arms are joined by the values of their outcome", {
  study <- arms_study()
  fit_of <- function(formula) toy_reach(study, formula, exposure_ring(3))
  expected <- coef(spill_effect(fit_of(cbind(y, y2) ~ x)))
  looped <- lapply(c(a = "y", b = "y2"), function(name) unclass(fit_of(get(name) ~ x)))
  joined <- coef(spill_effect(spill_compare(do.call(c, looped))))
  expect_same(joined, expected)
  expect_identical(anyDuplicated(names(joined)), 0L)
  respelled <- spill_compare(c(unclass(fit_of(y ~ x))[1], unclass(fit_of(I(y) ~ x))[2]))
  expect_same(coef(spill_effect(respelled)), expected$y)
})
