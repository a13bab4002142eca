# Natural ways of writing a call that could give a wrong answer without a sign.

spill_effect <- without_advice("spill_effect")
spill_policy <- without_advice("spill_policy")

ring_fit <- function(study = toy_study(), ...) {
  toy_fit(study, exposure = exposure_ring(3, ~size), ...)
}

roll_out <- function(...) unname(coef(spill_policy(spill_effect(...), 1)))

test_that("the treatment's own column counts as own treatment", {
  expected <- roll_out(ring_fit())
  expect_note(found <- roll_out(ring_fit(formula = y ~ treated + x)), "as `.treatment`")
  expect_equal(found, expected)
  expect_equal(quiet(roll_out(ring_fit(), ~ treated + .exposure + x)), expected)
  expect_caution(roll_out(ring_fit(), ~ I(treated * x) + .treatment + .exposure), "holds fixed")
  expect_caution(roll_out(ring_fit(), model = function(d) lm(y ~ treated + .exposure, d)), "holds")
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

test_that("design terms must depend on their own row alone", {
  outside <- rnorm(90)
  expect_refusal(spill_effect(ring_fit(), ~ I(.exposure - mean(.exposure))), "own row")
  expect_refusal(spill_effect(ring_fit(), ~ I(.exposure * outside)), "own row")
  expect_equal(roll_out(ring_fit(), ~ .treatment + scale(.exposure) + x), roll_out(ring_fit()))
  binned <- suppressWarnings(spill_effect(ring_fit(), ~ cut(.exposure, -1:14 / 14)))
  expect_gt(length(coef(binned)), 10)
})

test_that("an inherited outcome keeps its own variables", {
  fit <- local({
    shift <- 10
    ring_fit(formula = log(y + shift) ~ x)
  })
  shift <- 1000
  expect_equal(coef(spill_effect(fit, ~ .treatment + .exposure + x)), coef(spill_effect(fit)))
})

test_that("an index in `given` keeps its own bands", {
  fit <- function(exposure) {
    tests_of(toy_fit(exposure = exposure, given = list(far = exposure_index(c(3, 6)))))
  }
  expect_equal(fit(exposure_index(c(0, 3))), fit(exposure_ring(3)))
})

test_that("`amount` multiplies a binary `received`", {
  expected <- roll_out(ring_fit(), received = ~ treated & id > 9)
  scaled <- ring_fit(toy_study(amount = 1000))
  expect_note(found <- roll_out(scaled, received = ~ treated & id > 9), "multiplies")
  expect_equal(found, expected)
})

test_that("a design as a policy leaves rows that are not eligible as they were", {
  effect <- spill_effect(ring_fit())
  expect_equal(
    coef(spill_policy(effect, design_complete(~ward, eligible = ~ ward > 10, prob = 1))),
    coef(spill_policy(effect, ~ ifelse(ward > 10, 1, treated)))
  )
})

test_that("effects are combined only over the same clusters", {
  effect <- function(cluster) spill_effect(ring_fit(), covariance = cov_cluster(cluster))
  expect_refusal(spill_combine(~ a - b, a = effect(~ward), b = effect(~id)), "one `covariance`")
})

test_that("formula operators cross groups, and do no arithmetic on them", {
  study <- toy_study(transform(toy_data(), year = id %% 5 + 1))
  fit <- function(formula) tests_of(ring_fit(study, formula = formula))
  expect_equal(fit(y ~ x | zone * year), fit(y ~ x | zone^year))
  expect_equal(fit(y ~ x | (zone + year)), fit(y ~ x | zone + year))
  expect_refusal(fit(y ~ x | ward[year]), "varying slopes")
})

test_that("a third arm is never pooled, and a matrix control is borrowed whole", {
  data <- toy_data()
  arms <- c("Control", "Placebo", "Treatment")[data$ward %% 3 + 1]
  expect_refusal(toy_study(transform(data, treated = arms)), "which is untreated")
  households <- toy_households(data)
  data$both <- cbind(data$x, data$weight)
  fit <- function(formula) tests_of(ring_fit(toy_study(data), formula = formula, data = households))
  expect_equal(fit(spend ~ both), fit(spend ~ x + weight))
})

test_that("row numbers on a matrix are not taken for ids in silence", {
  data <- toy_data()
  distances <- space_distances(as.matrix(dist(data[c("east", "north")])))
  expect_caution(toy_study(transform(data, id = 90:1), space = distances), "ids or row numbers")
  expect_same(toy_path(transform(data, id = id + 10), space = distances), toy_path(data))
})
