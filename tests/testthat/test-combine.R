spill_policy <- without_advice("spill_policy")

test_that("combinations use the stacked scores", {
  toy <- toy_parts()
  effect <- function(formula, ...) plain_effect(fixed_fit(toy, formula = formula), ...)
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
    spill_combine(~ a / b, a = a, b = plain_effect(toy_fit(toy_study(draws = 39)))), "one study"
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
  effects <- lapply(fits, plain_effect, covariance = cluster)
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
  delta <- plain_effect(fits$y2, covariance = cluster, uncertainty = "delta")
  expect_refusal(spill_combine(~ a + b, a = effects$y, b = delta), "Choose one")
  expect_same(
    vcov(spill_combine(~b, a = effects$y, b = effects$y2, uncertainty = "delta")), vcov(delta), 1e-6
  )
})

test_that("effects are combined only over the same clusters", {
  effect <- function(cluster) spill_effect(ring_fit(), covariance = cov_cluster(cluster))
  expect_refusal(spill_combine(~ a - b, a = effect(~ward), b = effect(~id)), "one `covariance`")
})

test_that("an effect from an earlier release combines with a new one", {
  saved <- readRDS(test_path("fixtures", "simulated-kinds-2.rds"))$saved
  old <- saved$results$by_lot
  new <- quiet(spill_effect(saved$fits$reach))
  expect_false(old$regression$covariance$label == new$regression$covariance$label)
  total <- function(a, b) tidy(quiet(spill_combine(~ a[2] + b[2], a = a, b = b)))
  expect_same(total(old, new)$estimate, 2 * coef(new)[[2]], 1e-6)
  plain <- quiet(spill_effect(saved$fits$reach, covariance = cov_placebo()))
  expect_same(total(old, plain)$estimate, total(old, new)$estimate, 1e-6)
})

test_that("several outcomes' results are combined by name", {
  study <- toy_study()
  gains <- function(...) quiet(spill_policy(spill_effect(toy_fit(study, ...))))
  estimated <- gains(cbind(y, y2) ~ x)
  fixed <- gains(cbind(y2, y) ~ x, exposure_ring(2, ~size))
  gaps <- spill_combine(~ a - b, a = estimated, b = fixed)
  expect_same(tidy(gaps)$estimate, tidy(estimated)$estimate - rev(tidy(fixed)$estimate))
  expect_equal(tidy(gaps$y2), tidy(spill_combine(~ a - b, a = estimated$y2, b = fixed$y2)))
  expect_match(printed(gaps), "2 fits")
  expect_equal(glance(gaps)$fit, c("y", "y2"))
  expect_same(coef(spill_combine(~ a / b, a = estimated, b = estimated$y)$y), 1)
  expect_refusal(spill_combine(~ a - b, a = estimated, b = fixed["y"]), "same names")
})
