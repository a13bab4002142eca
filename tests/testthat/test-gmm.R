test_that("the worked case is reproduced", {
  read <- function(name, ...) read.csv(test_path("fixtures", "simulated-worked", name), ...)
  design <- design_draws(read("draws.csv", header = FALSE), cluster = ~ward)
  study <- spill_study(read("villages.csv"), ~treated, design, space_lonlat(~lon, ~lat))
  ring <- exposure_ring(1:12, size = ~population, exclude = ~ward)
  expect_note(
    fit <- spill_gmm(income ~ baseline, study, ring, moments = moments_bands(seq(0, 15, by = 3))),
    "Dropped 20 units"
  )
  expect_named(as.data.frame(fit), names(read("path.csv")))
  expect_lt(max(abs(as.data.frame(fit) - read("path.csv"))), 1e-8)
  expect_equal(coef(fit), c(radius = 7))
  none <- spill_test(fit, at = "none")
  expect_same(c(none$statistic, none$parameter, none$p.value), c(19.75715743, 5, 0.005))
})

test_that("rings agree with the oracle, with weights, fixed effects, a subset and exclusion", {
  for (seed in 1:3) {
    toy <- toy_parts(toy_data(seed = seed))
    data <- toy$data
    rows <- data$x > -1
    same_ward <- outer(data$ward, data$ward, `==`)
    share <- seed != 2
    keep <- function(x) x[rows, ]
    psi <- oracle_bands(toy$distance, c(0, 2.5, 4, 6), toy$w, data$size, same_ward, share)
    test <- function(g) {
      variables <- lapply(c(list(toy$w), g), keep)
      controls <- cbind(data$x, data$zone)[rows, ]
      scores <- oracle_scores(
        data$y[rows], variables, lapply(psi, keep), controls, data$weight[rows],
        has_g = length(g) > 0
      )
      oracle_test(scores, data$ward[rows])
    }
    ring <- function(r) list(oracle_exposure(toy$distance <= r, toy$w, data$size, same_ward, share))
    grid <- c(0.2, 1, 2.5, 3, 5)
    fit <- toy_fit(toy$study, y ~ x | zone,
      exposure_ring(grid, ~size, if (share) "share" else "sum", ~ward),
      weights = ~weight, subset = ~ x > -1
    )
    expect_same(tests_of(fit), oracle_path(grid, function(r) test(ring(r))))
    expect_same(spill_test(fit, at = 3.3)$statistic, test(ring(3.3))$statistic)
    expect_same(spill_test(fit, at = "none")$p.value, test(list())$p.value)
  }
})

test_that("clusters larger than a tile, and single units, agree with the oracle", {
  toy <- toy_parts()
  scores <- oracle_scores(
    toy$data$y, list(toy$w, toy$under(toy$distance <= 3)), toy$psi, toy$data$x
  )
  for (cluster in list(toy$data$id, toy$data$id %% 4, pmin(toy$data$id, 40))) {
    fit <- toy_fit(toy$study, exposure = exposure_ring(3, ~size), covariance = cov_placebo(cluster))
    expect_same(tests_of(fit), oracle_test(scores, cluster))
  }
})

test_that("households inside sources agree with the oracle", {
  toy <- toy_parts()
  households <- toy_households(toy$data)[-(1:7), ]
  at <- function(x) x[households$id, ]
  fit <- toy_fit(toy$study, spend ~ age + x, data = households)
  expect_same(tests_of(fit), oracle_path(1:5, function(r) {
    variables <- lapply(list(toy$w, toy$under(toy$distance <= r)), at)
    controls <- cbind(households$age, toy$data$x[households$id])
    oracle_test(
      oracle_scores(households$spend, variables, lapply(toy$psi, at), controls),
      toy$data$ward[households$id]
    )
  }))
})

test_that("places of their own agree with the oracle", {
  toy <- toy_parts()
  markets <- data.frame(east = runif(40, 0, 20), north = runif(40, 0, 20), price = rnorm(40))
  markets[2, 1:2] <- markets[1, 1:2]
  distance <- toy_distance(markets, toy$data)
  psi <- oracle_bands(distance, c(0, 2.5, 4, 6), toy$w, toy$data$size)
  fit <- toy_fit(toy$study, price ~ 1, data = markets, location = space_xy(~east, ~north))
  expect_same(tests_of(fit), oracle_path(1:5, function(r) {
    g <- oracle_exposure(distance <= r, toy$w, toy$data$size)
    oracle_test(oracle_scores(markets$price, list(g), psi, has_own = FALSE), 1:40)
  }))
  expect_same(spill_test(fit, at = "none")$statistic, oracle_test(
    oracle_scores(markets$price, list(), psi, has_own = FALSE, has_g = FALSE), 1:40
  )$statistic)
  expect_named(coef(spill_effect(fit)), ".exposure")
})

test_that("amounts, doses, `given` and transforms agree with the oracle", {
  data <- toy_data()
  data$dose <- data$treated * (1 + data$ward %% 3)
  for (treatment in c("treated", "dose")) {
    study <- toy_study(data, treatment = treatment, amount = ~weight)
    w <- cbind(data[[treatment]], assignments(study)) * data$weight
    self <- diag(90) == 1
    market <- oracle_exposure(outer(data$id %% 9, data$id %% 9, `==`), w, 1, self)
    fit <- toy_fit(study,
      given = list(market = exposure_group(~ id %% 9)),
      moments = moments_bands(c(0, 2.5, 6), outcome = list(identity, rank))
    )
    psi <- oracle_bands(toy_distance(data), c(0, 2.5, 6), w, data$size, self)
    expect_same(tests_of(fit), oracle_path(1:5, function(r) {
      g <- oracle_exposure(toy_distance(data) <= r, w, data$size, self)
      oracle_test(
        oracle_scores(cbind(data$y, rank(data$y)), list(w, market, g), psi, data$x), data$ward
      )
    }))
  }
})

test_that("enumerated moments average to zero at the true radius, and only there", {
  line <- data.frame(id = 1:7, east = 1:7, north = 0, prob = c(2, 5, 3, 6, 4, 5, 3) / 10)
  all <- t(as.matrix(expand.grid(rep(list(0:1), 7))))[, 2:127]
  prob <- apply(all, 2, function(w) prod(ifelse(w == 1, line$prob, 1 - line$prob)))
  moments <- apply(all, 2, function(w) {
    line$treated <- w
    near <- as.vector((toy_distance(line) == 1) %*% w) + as.vector((toy_distance(line) == 2) %*% w)
    line$y <- exp(near / 2) * (1 + line$id / 3) + w * near
    study <- toy_study(line, "all", design_bernoulli(~prob))
    fit <- toy_fit(study, y ~ 1, exposure_ring(1:2, scale = "sum"), moments_bands(c(0, 1, 2, 4)),
      projection = projection_cells(), adjust = FALSE
    )
    evaluate(fit_engine(fit, "parameter"), fit$parameter$values)$moments
  })
  # The two assignments left out, none and all treated, fill their cells at radius 2 but for the
  # outer band, whose residual there is its distance from its mean.
  outer_band <- toy_distance(line) > 2 & toy_distance(line) <= 4
  near <- rowSums(toy_distance(line) <= 2) - 1
  ends <- prod(1 - line$prob) * sum((1 + line$id / 3) * (outer_band %*% -line$prob)) +
    prod(line$prob) * sum(
      (exp(near / 2) * (1 + line$id / 3) + near) * (outer_band %*% (1 - line$prob))
    )
  average <- as.vector(moments %*% prob)
  expect_lt(max(abs(average[4:6] + c(0, 0, ends))), 1e-12)
  expect_gt(average[2], 1)
})

test_that("unequal probabilities weight every mean and the p-value", {
  data <- toy_data(24)
  data$prob <- 0.2 + data$ward / 20
  study <- toy_study(data, "all", design_bernoulli(~prob, ~ward))
  toy <- toy_parts(data, study)
  leaders <- match(1:8, data$ward)
  prob <- apply(toy$w[leaders, ], 2, function(w) prod(dbinom(w, 1, data$prob[leaders])))
  expect_length(prob, 256)
  fit <- toy_fit(study, exposure = exposure_ring(4:5, ~size))
  expect_same(tests_of(fit), oracle_path(4:5, function(r) {
    scores <- oracle_scores(data$y, list(toy$w, toy$under(toy$distance <= r)), toy$psi, data$x,
      prob = prob
    )
    oracle_test(scores, data$ward)
  }))
})

test_that("several outcomes give the fits that each gives alone", {
  data <- toy_data()
  data$y3 <- replace(data$y, 1:5, NA)
  study <- toy_study(data)
  fits <- toy_fit(study, cbind(y, second = y2, y3) ~ x)
  expect_named(fits, c("y", "second", "y3"))
  for (k in 1:3) {
    alone <- toy_fit(study, reformulate("x", c("y", "y2", "y3")[k]))
    expect_same(as.data.frame(fits[[k]]), as.data.frame(alone), 1e-10)
    expect_same(tidy(spill_effect(fits[[k]])), tidy(spill_effect(alone)), 1e-10)
  }
  expect_refusal(spill_test(fits), "Pick one")
})

test_that("a map that explains the outcome exactly is the estimate", {
  toy <- toy_parts()
  toy$data$y <- 2 * toy$under(toy$distance <= 3)[, 1]
  fit <- toy_fit(toy_study(toy$data))
  expect_equal(coef(fit), c(radius = 3))
  expect_equal(spill_test(fit, at = 3)$p.value, 1)
})

test_that("spill_gmm() adjusts for the mean of own treatment where that varies, and only there", {
  path <- function(prob, with_mean) {
    data <- transform(toy_data(), prob = prob[ward %% 2 + 1])
    data$treated <- rbinom(30, 1, prob[1:30 %% 2 + 1])[data$ward]
    toy <- toy_parts(data, toy_study(data, 199, design_bernoulli(~prob, ~ward)))
    controls <- cbind(data$x, if (with_mean) rowMeans(toy$w))
    scores <- oracle_scores(data$y, list(toy$w, toy$under(toy$distance <= 3)), toy$psi, controls)
    fit <- toy_fit(toy$study, exposure = exposure_ring(3, ~size))
    expect_same(tests_of(fit), oracle_test(scores, data$ward))
  }
  path(c(0.25, 0.75), TRUE)
  path(c(0.45, 0.5), FALSE)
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

test_that("one-step GMM and its sandwich agree with the oracle", {
  toy <- toy_parts()
  kernel <- pmax(1 - toy$distance / 6, 0)
  scores <- function(decay) {
    g <- toy$under(exp(-decay * toy$distance) * (toy$distance <= 6))
    oracle_scores(toy$data$y, list(toy$w, g), toy$psi, toy$data$x)
  }
  moments <- function(decay) colSums(scores(decay)[, 1, ])
  grid <- seq(0.2, 1.4, 0.2)
  gravity <- exposure_gravity(grid, 6, ~size)
  given <- rbind(c(3, 1, 0), c(1, 2, -1), c(0, -1, 5))
  for (weighting in list(NULL, given)) {
    weight <- weighting %||% diag(3)
    criterion <- function(decay) sum(moments(decay) * weight %*% moments(decay))
    covariance <- if (is.null(weighting)) cov_placebo() else cov_conley(6)
    fit <- toy_fit(toy$study,
      exposure = gravity, covariance = covariance, method = "onestep", weighting = weighting
    )
    expect_same(as.data.frame(fit)$criterion, sapply(grid, criterion))
    expect_same(coef(fit), optimize(criterion, range(grid), tol = 1e-7)$minimum, 1e-3)
    at <- coef(fit)[[1]]
    parts <- oracle_split(scores(at), toy$data$ward)
    back <- parts$sigma %*% parts$into
    omega <- if (is.null(weighting)) back %*% parts$total[[1]] %*% t(back) else
      oracle_hac(scores(at), kernel)
    jacobian <- (moments(at + 0.2) - moments(at - 0.2)) / 0.4
    response <- weight %*% jacobian / sum(jacobian * weight %*% jacobian)
    expect_same(vcov(fit), t(response) %*% omega %*% response, 1e-6)
    expect_equal(glance(fit), glance(update(fit, method = "cue", weighting = NULL)))
  }
  expect_equal(coef(update(fit, weighting = 7 * given)), coef(fit))
  expect_equal(coef(update(fit, weighting = "identity")), coef(update(fit, weighting = diag(3))))
  expect_refusal(update(fit, weighting = diag(2)), "each of the 3 moments")
  expect_refusal(update(fit, weighting = diag(c(1, -1, 1))), "semidefinite")
  expect_refusal(update(fit, weighting = given * upper.tri(given, TRUE)), "symmetric")
  expect_refusal(update(fit, method = "cue"), "onestep")
  expect_refusal(example_support(method = "onestep"), "efficient")
})

test_that("one-step GMM minimizes its criterion over an index's weights", {
  toy <- index_toy(1)
  psi <- oracle_bands(toy$distance, 0:6 * 0.75, toy$w, 1, toy$self)
  criterion <- function(free) {
    g <- toy$index(c(free, 1 - sum(free)))
    sum(1:6 * colSums(oracle_scores(toy$data$y, list(toy$w, g), psi, toy$data$x)[, 1, ])^2)
  }
  fit <- quiet(spill_gmm(y ~ x, toy$study, toy$map, method = "onestep", weighting = diag(1:6)))
  at <- coef(fit)[1:2]
  around <- apply(at + 0.01 * cbind(diag(2), -diag(2)), 2, criterion)
  expect_true(all(around > criterion(at)))
  expect_true(all(diag(vcov(fit)) > 0))
})
