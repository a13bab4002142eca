with_p_values <- function(p_values, fit = toy_fit()) {
  fit$answers$parameter$path$p.value <- p_values
  fit
}

test_that("the confidence set is the accepted values, piece by piece", {
  fit <- with_p_values(c(0.2, 0.05, 0.3, NA, 0.1))
  expect_equal(confidence_set(fit), data.frame(lower = c(1, 3), upper = c(1, 5)))
  expect_equal(confidence_set(fit, 0.9), data.frame(lower = c(1, 3), upper = c(1, 4)))
  expect_equal(confint(fit), matrix(c(1, 5), 1, dimnames = list("radius", c("2.5 %", "97.5 %"))))
  empty <- with_p_values(rep(0.02, 5))
  expect_equal(nrow(confidence_set(empty)), 0)
  expect_true(all(is.na(confint(empty))))
  expect_refusal(confint(fit, "decay"), "`parm`")
})

test_that("the printout is plain about gaps, edges, empty sets and no spillovers", {
  expect_match(printed(with_p_values(c(0.01, 0.2, 0.01, 0.2, 0.01))), "is 2 and 4. It has gaps")
  expect_match(printed(with_p_values(c(0.01, 0.01, 0.2, 0.2, 0.2))), "grid's upper edge")
  expect_match(printed(with_p_values(rep(0.2, 5))), "whole grid")
  expect_match(printed(with_p_values(rep(0.01, 5))), "is empty")
  expect_match(
    printed(toy_fit(toy_study(toy_data(slope = 0)))), "show no spillovers .* may be noise"
  )
  misfit <- toy_fit()
  misfit$answers$map$result$p.value <- 1 / 60
  expect_match(printed(misfit), "misfit, not precision")
})

test_that("the printouts read as they should", {
  study <- spill_study(spill_example("villages"), ~treated, design_complete(~ward, ~district),
    space_lonlat(~lon, ~lat),
    draws = 199, seed = 1
  )
  fit <- spill_gmm(income ~ baseline, study, exposure_ring(6:18, ~population, exclude = ~ward))
  expect_snapshot(summary(study, radius = 5))
  expect_snapshot(summary(fit))
  expect_snapshot(summary(suppressWarnings(spill_policy(spill_effect(fit), 1))))
  expect_snapshot(exposure_ring(1))
})

test_that("the estimate and J follow from the path", {
  fit <- toy_fit()
  path <- as.data.frame(fit)
  best <- path[which.max(path$p.chisq), ]
  expect_equal(coef(fit), c(radius = best$theta))
  j <- qchisq(best$p.value, best$df, lower.tail = FALSE)
  expect_s3_class(spill_test(fit), "htest")
  expect_same(spill_test(fit)[c("statistic", "parameter")], list(j, best$df - 1))
  expect_equal(glance(fit)$j.p.value, pchisq(j, best$df - 1, lower.tail = FALSE))
  expect_equal(spill_test(fit, at = 2)$p.value, path$p.value[2])
  expect_equal(spill_test(toy_fit(exposure = exposure_ring(2, ~size)))$p.value, path$p.value[2])
  expect_refusal(spill_test(fit, at = "all"), "`at`")
})

test_that("a value with no moments left is kept in the set, and is never the estimate", {
  expect_note(
    fit <- spill_gmm(y ~ x, toy_study(), exposure_ring(2:4, ~size),
      moments = moments_bands(c(0, 3))
    ),
    "cannot be tested"
  )
  expect_same(as.data.frame(fit)[2, c("df", "p.value", "p.chisq")], list(0, NA_real_, NA_real_))
  expect_false(coef(fit) == 3)
  expect_true(confint(fit)[1] <= 3 && confint(fit)[2] >= 3)
  expect_match(printed(fit), "There is no test")
})

test_that("the simulated J test ranks the usual p-value among those of new lotteries", {
  fit <- toy_fit()
  test <- spill_test(fit, times = 9, seed = 1)
  expect_equal(test$p.chisq, spill_test(fit)$p.value)
  expect_equal(test$p.value, (1 + sum(test$simulated <= test$p.chisq)) / 10)
  expect_gt(length(unique(test$simulated)), 3)
  expect_equal(spill_test(fit, times = 9, seed = 1), test)
  expect_refusal(spill_test(fit, at = 2, times = 9), "J test")
})

test_that("the scan agrees with the oracle, and borrows its other answers from bands", {
  toy <- toy_parts()
  grid <- seq(1, 5, 0.5)
  test <- function(radius, partners) {
    psi <- lapply(grid[partners[partners %in% 1:9]], function(r) toy$under(toy$distance <= r))
    scores <- oracle_scores(
      toy$data$y, list(toy$w, toy$under(toy$distance <= radius)), psi, toy$data$x
    )
    sums <- colSums(scores)
    within <- apply(scores, 2:3, function(x) sum(rowsum(x, toy$data$ward)^2))
    between <- pmax(colMeans(sums^2) - colMeans(within), 0)
    largest <- apply(abs(sums) / sqrt(t(t(within) + between)), 1, max)
    c(largest[1], mean(largest >= largest[1]))
  }
  steps <- c(1, 2, 4, 8)
  fit <- toy_fit(toy$study,
    exposure = exposure_ring(grid, ~size), moments = moments_scan(c(0, 2.5, 4, 6))
  )
  path <- as.data.frame(fit)
  expect_same(
    as.matrix(path[c("statistic", "p.value")]),
    oracle_path(1:9, function(k) test(grid[k], k + c(-steps, steps)))
  )
  expect_same(spill_test(fit, at = 2.2)$statistic, test(2.2, c(4 - steps, 3 + steps))[1])
  expect_equal(coef(fit), c(radius = grid[order(-path$p.value, path$statistic)[1]]))
  bands <- toy_fit(toy$study, exposure = exposure_ring(grid, ~size))
  expect_equal(glance(fit), glance(bands))
  expect_same(confint(spill_effect(fit)), confint(spill_effect(bands)))
  expect_true(all(is.finite(confint(spill_effect(fit, uncertainty = "delta")))))
  expect_refusal(toy_fit(moments = moments_scan(), covariance = cov_conley(3)), "cov_placebo")
  expect_refusal(toy_fit(exposure = exposure_ring(3), moments = moments_scan()), "a grid")
})

test_that("the sieve's variances and combination agree with the oracle", {
  data <- toy_data(150)
  toy <- toy_parts(data, toy_study(data, 129))
  fit <- toy_fit(toy$study,
    exposure = exposure_gravity(c(0.3, 0.5, 0.7), 6, ~size), moments = moments_sieve(12)
  )
  sieve <- spill_sieve(fit)
  bands <- sieve$combination[1:8, ]
  expect_equal(bands$upper, 6 * c(8, 4, 2, 6, 1, 3, 5, 7) / 8)
  psi <- Map(
    function(a, b) toy$under(toy$distance > a & toy$distance <= b), bands$lower, bands$upper
  )
  scores <- function(decay) {
    g <- toy$under(exp(-decay * toy$distance) * (toy$distance <= 6))
    all <- oracle_scores(
      cbind(data$y, cospi(2 * (rank(data$y) - 0.5) / 150)), list(toy$w, g), psi, data$x
    )
    structure(all[, , 1:12], prob = attr(all, "prob"), raw = attr(all, "raw")[1:12])
  }
  jacobian <- colSums(scores(coef(fit) + 0.2)[, 1, ] - scores(coef(fit) - 0.2)[, 1, ]) / 0.4
  parts <- oracle_split(scores(coef(fit)), data$ward)
  sigma <- parts$sigma %*% parts$into %*% parts$total[[1]] %*% t(parts$sigma %*% parts$into)
  variance <- function(k) 1 / sum(jacobian[1:k] * solve(sigma[1:k, 1:k], jacobian[1:k]))
  expect_same(tidy(sieve)$variance, sapply(c(2, 4, 8, 12), variance), 1e-6)
  expect_same(sieve$combination$weight, solve(sigma, jacobian), 1e-6)
  expect_match(printed(summary(fit)), "by dictionary size")
  expect_caution(toy_fit(moments = moments_sieve(16)), "large for 30 clusters")
  expect_refusal(toy_fit(moments = moments_sieve(32)), "outgrows")
  expect_refusal(spill_sieve(toy_fit()), "moments_sieve")
})

test_that("fits compare side by side, and update() refits", {
  study <- toy_study()
  ring <- spill_gmm(y ~ x | zone, study, exposure_ring(1:5))
  both <- spill_compare(ring, group = spill_gmm(y ~ x, study, exposure_group(~ id %% 9)))
  expect_equal(as.data.frame(both)$fit, c("ring", "group"))
  expect_equal(summary(both)$estimate, c(coef(ring), NA), ignore_attr = TRUE)
  expect_equal(glance(both)$j.p.value[1], spill_test(ring)$p.value)
  expect_equal(coef(spill_compare(list(a = ring)))$a, coef(ring))
  expect_match(printed(both), "2 fits")
  expect_refusal(spill_compare(ring, toy_fit()), "a name")
  expect_equal(
    tests_of(update(ring, . ~ . + size)),
    tests_of(spill_gmm(y ~ x + size | zone, study, exposure_ring(1:5)))
  )
  expect_equal(nrow(as.data.frame(update(ring, exposure = exposure_ring(1:3)))), 3)
  expect_equal(update(spill_effect(ring), uncertainty = "fixed")$uncertainty, "fixed")
})
