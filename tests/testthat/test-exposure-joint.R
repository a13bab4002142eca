spill_policy <- without_advice("spill_policy")

# Villages on a map and on a circle of friends, with a spillover along each.
toy_channels <- function() {
  data <- toy_data()
  apart <- abs(outer(1:90, 1:90, `-`))
  hops <- lapply(1:2, function(k) oracle_weights(pmin(apart, 90 - apart) <= k, 1, apart == 0))
  data$y <- data$y + 3 * drop(hops[[1]] %*% data$treated)
  spaces <- list(space_xy(~east, ~north), space_network(data.frame(from = 1:90, to = c(2:90, 1))))
  toy <- toy_parts(data, toy_study(data, space = spaces))
  c(toy, list(kernels = list(near = toy_rings(data, 2:4), friends = hops)))
}

both <- exposure_joint(near = exposure_ring(2:4), friends = exposure_hops(1:2))

test_that("each channel is tested with the other given, and a pair by twice the smaller", {
  toy <- toy_channels()
  fit <- toy_reach(toy$study, exposure = both)
  case <- list(
    y = toy$data$y, w = toy$w, own = 1:90, cluster = toy$data$ward, controls = toy$data$x
  )
  given <- function(searched, other) {
    sapply(other, function(kernel) {
      oracle_reach(c(case, list(kernels = searched, given = list(kernel %*% toy$w))))$p.value
    })
  }
  near <- t(given(toy$kernels$near, toy$kernels$friends))
  friends <- given(toy$kernels$friends, toy$kernels$near)
  path <- as.data.frame(fit)
  expect_same(path[c("friends", "near")], expand.grid(1:2, 2:4))
  expect_same(path$p.value, c(pmin(2 * pmin(near, friends), 1)))
  alone <- sapply(
    toy$kernels, function(kernels) oracle_spillovers(c(case, list(kernels = kernels)))
  )
  expect_same(spill_test(fit, "none")$p.value, 2 * min(alone["p.value", ]))
  expect_equal(coef(fit), c(near = 3, friends = 1))

  expect_equal(confidence_set(fit), path[path$p.value > 0.05, ])
  expect_same(range(confidence_set(fit, parm = "near")), confint(fit, "near"))
  expect_equal(spill_test(fit, c(friends = 2, near = 4))$p.value, path$p.value[6])
  expect_same(spill_test(fit, c(near = 3 + 1e-9, friends = 1))$p.value, path$p.value[3], 0.2)
  expect_match(printed(summary(fit)), "friends: .* 1 1 .*None through near: p <= ")
  expect_same(exposures(fit)$friends, toy$kernels$friends[[1]] %*% toy$w[, 1])
  two <- toy_reach(toy$study, cbind(y2, y) ~ x, both)
  expect_same(as.data.frame(two$y), path)
})

test_that("spill_gmm() conditions on both, and each is a term in Stage 2", {
  toy <- toy_channels()
  fit <- quiet(spill_gmm(y ~ x, toy$study, both))
  g <- list(toy$kernels$near[[2]] %*% toy$w, toy$kernels$friends[[1]] %*% toy$w)
  apart <- abs(outer(1:90, 1:90, `-`))
  psi <- c(
    oracle_bands(toy$distance, seq(0, 4.8, 0.6), toy$w, 1, toy$self),
    oracle_bands(pmin(apart, 90 - apart), 0:3, toy$w, 1, toy$self)
  )
  scores <- oracle_scores(toy$data$y, c(list(toy$w), g), psi, cbind(toy$data$x, rowMeans(g[[1]])))
  expect_same(tests_of(fit)[3, ], oracle_test(scores, toy$data$ward), 1e-6)

  reach <- toy_reach(toy$study, exposure = both)
  terms <- c(list(toy$w), g)
  expected <- lm(
    toy$data$y ~ sapply(terms, function(v) v[, 1]) + sapply(terms, rowMeans) + toy$data$x
  )
  effect <- spill_effect(reach, recenter = TRUE)
  expect_named(coef(effect), c(".treatment", "near", "friends"))
  expect_same(coef(effect), coef(expected)[2:4])
  change <- c(1, mean(rowSums(toy$kernels$near[[2]])), 1)
  expect_same(coef(spill_policy(effect, 1)), sum(coef(effect) * change))
  expect_length(
    coef(spill_effect(reach, model = function(data) lm(y ~ near + friends + near_expected, data))),
    2
  )
  expect_true(all(is.finite(confint(spill_effect(fit, uncertainty = "delta")))))
  expect_true(all(is.finite(confint(spill_effect(fit, covariance = cov_network(2))))))
  expect_refusal(spill_effect(reach, ~.exposure), "`near` and `friends`")
})

test_that("a coarse channel is refined, a fixed one is not counted, and the region is drawn", {
  toy <- toy_channels()
  refined <- as.data.frame(toy_reach(toy$study, exposure = both, refine = TRUE))
  expect_gt(length(unique(refined$near)), 3)
  expect_setequal(refined$friends, 1:2)
  fixed <- exposure_joint(near = exposure_ring(2:4), row = exposure_group(~ id %% 7))
  expect_same(
    as.data.frame(toy_reach(toy$study, exposure = fixed))$p.value,
    as.data.frame(
      toy_reach(toy$study, exposure = exposure_ring(2:4), given = fixed$channels[2])
    )$p.value
  )
  fit <- toy_reach(toy$study, exposure = both)
  cells <- drawn(fit, "band")
  set <- confidence_set(fit)
  expect_equal(nrow(cells), nrow(set))
  expect_true(all(cells$left < set[[1]] & set[[1]] < cells$right))
  expect_true(all(cells$bottom < set[[2]] & set[[2]] < cells$top))
  power <- spill_power(
    toy$study, both, c(near = 3, friends = 1), 10, times = 2, refine = FALSE, test = "reach"
  )
  expect_equal(as.data.frame(power)$power, 1)
})

test_that("a joint map refuses what it cannot take", {
  ring <- exposure_ring(2:4)
  expect_refusal(exposure_joint(ring, ring), "name")
  expect_refusal(exposure_joint(a = ring), "two or more")
  expect_refusal(exposure_joint(a = ring, df = ring), "`df`")
  expect_refusal(exposure_joint(a = ring, b = exposure_index(0:2)), "index")
  expect_refusal(exposure_joint(a = ring, b = both), "joint")
  expect_refusal(toy_reach(exposure = both), "in a list")
  expect_refusal(toy_reach(exposure = exposure_joint(a = ring, x = ring)), "names a control")
  expect_refusal(
    toy_reach(exposure = exposure_joint(a = ring, b = ring), rivals = list(c = ring)), "rivals"
  )
  expect_refusal(
    toy_reach(toy_study(draws = 30), exposure = exposure_joint(a = ring, b = ring)), "39"
  )
  wide <- exposure_ring(1:200 / 40)
  expect_refusal(toy_reach(exposure = exposure_joint(a = wide, b = wide)), "combinations")
})

test_that("a continuous parameter is refined at each value of a discrete one", {
  toy <- toy_channels()
  faded <- function(decay) toy$under(exp(-decay * toy$distance) * (toy$distance <= 6))
  friends <- lapply(toy$kernels$friends, `%*%`, toy$w)
  toy$data$y <- 6 * faded(0.55)[, 1] + 3 * friends[[1]][, 1] + rnorm(90, 0, 0.2)
  spaces <- list(space_xy(~east, ~north), space_network(data.frame(from = 1:90, to = c(2:90, 1))))
  apart <- abs(outer(1:90, 1:90, `-`))
  psi <- c(
    oracle_bands(toy$distance, seq(0, 6, 0.75), toy$w, toy$data$size, toy$self),
    oracle_bands(pmin(apart, 90 - apart), 0:3, toy$w, 1, toy$self)
  )
  scores <- function(decay, hops) {
    variables <- list(toy$w, faded(decay), friends[[hops]])
    oracle_scores(toy$data$y, variables, psi, cbind(toy$data$x, rowMeans(faded(decay))))
  }
  moments <- function(...) colSums(scores(...)[, 1, ])
  study <- toy_study(toy$data, space = spaces)
  fit <- quiet(spill_gmm(y ~ x, study, method = "onestep", exposure_joint(
    near = exposure_gravity(c(0.2, 0.4, 0.8, 1.2), 6, ~size), friends = exposure_hops(1:2)
  )))
  profile <- sapply(1:2, function(hops) {
    unlist(optimize(function(decay) sum(moments(decay, hops)^2), c(0.2, 1.2), tol = 1e-5))
  })
  best <- which.min(profile["objective", ])
  expect_same(coef(fit), c(profile["minimum", best], best), 1e-3)

  fit <- update(fit, method = "cue")
  at <- coef(fit)
  test <- function(decay) oracle_test(scores(decay, at[[2]]), toy$data$ward)
  expect_equal(which.max(oracle_path(at[[1]] + -1:1 / 100, test)$p.chisq), 2)
  expect_equal(glance(fit)$j.df, test(at[[1]])$df - 1)
  expect_true(confint(fit)[1, 1] <= at[[1]] && confint(fit)[1, 2] >= at[[1]])
  # The discrete parameter counts as known.
  parts <- oracle_split(scores(at[[1]], at[[2]]), toy$data$ward)
  change <- moments(at[[1]] + 0.01, at[[2]]) - moments(at[[1]] - 0.01, at[[2]])
  slope <- change %*% parts$into / 0.02
  error <- 1 / sqrt(slope %*% solve(parts$total[[1]], t(slope)))
  expect_same(tidy(fit, type = "wald", step = 0.01)$std.error, c(error, NA), 1e-5)
  expect_true(all(is.finite(confint(spill_effect(fit)))))
  expect_match(printed(summary(fit)), "`near` is")
})

test_that("two continuous parameters are refined together", {
  toy <- toy_parts()
  faded <- function(decay, size) {
    oracle_exposure(exp(-decay * toy$distance) * (toy$distance <= 6), toy$w[, 1], size, toy$self)
  }
  toy$data$rare <- toy$data$id %% 2
  toy$data$y <- drop(faded(0.3, 1 - toy$data$rare) + faded(0.9, toy$data$rare)) +
    rnorm(90, 0, 1e-3)
  grid <- c(0.1, 0.5, 0.7, 1.2)
  fit <- toy_fit(toy_study(toy$data), method = "onestep", exposure = exposure_joint(
    even = exposure_gravity(grid, 6, ~ 1 - rare), odd = exposure_gravity(grid, 6, ~rare)
  ))
  expect_same(coef(fit), c(0.3, 0.9), 0.02)
})
