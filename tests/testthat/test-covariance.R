ring_scores <- function(toy, radius, ...) {
  oracle_scores(
    toy$data$y, list(toy$w, toy$under(toy$distance <= radius)), toy$psi, toy$data$x, ...
  )
}

hac_on <- function(scores, data, space, covariance) {
  data$treated <- seq_len(nrow(data)) %% 2
  study <- spill_study(data, ~treated, design_complete(), space, draws = 19)
  units <- read_units(study)
  covariance <- bind_covariance(covariance, units, study)
  sites <- site_layout(study, units, seq_len(nrow(data)))
  site_pair_sums(covariance, scores, ncol(scores), sites)
}

test_that("Conley and cluster statistics agree with the oracle", {
  toy <- toy_parts()
  d <- toy$distance
  same_ward <- outer(toy$data$ward, toy$data$ward, `==`)
  cases <- list(
    list(cov_conley(4), pmax(1 - d / 4, 0)), list(cov_conley(1, "uniform"), d <= 1),
    list(cov_conley(6, "askey"), pmax(1 - d / 6, 0)^2),
    list(cov_cluster(~ward), same_ward * 30 / 29),
    list(cov_conley(2, cluster = ~ward), pmax(1 - d / 2, same_ward))
  )
  tabled <- toy_study(toy$data, space = space_distances(d))
  for (case in cases) {
    expected <- oracle_path(1:5, function(r) oracle_hac_test(ring_scores(toy, r), case[[2]]))
    for (study in list(toy$study, tabled)) {
      path <- as.data.frame(toy_fit(study, covariance = case[[1]]))
      expect_same(as.matrix(path[c("statistic", "df")]), expected)
      expect_equal(path$p.value, path$p.chisq)
    }
  }
})

test_that("the network covariance agrees with the oracle, in both directions of a link", {
  toy <- toy_parts()
  chain <- data.frame(from = 1:89, to = 2:90)
  study <- toy_study(toy$data, space = space_network(chain, directed = TRUE))
  ahead <- outer(1:90, 1:90, function(i, j) ifelse(j >= i, j - i, Inf))
  households <- toy_households(toy$data, 2)
  at <- function(x) x[households$id, ]
  fit <- spill_gmm(spend ~ 1, study, exposure_hops(2, ~size), households,
    moments = moments_bands(c(0, 1, 4)), covariance = cov_network(4)
  )
  psi <- oracle_bands(ahead, c(0, 1, 4), toy$w, toy$data$size, toy$self)
  scores <- oracle_scores(
    households$spend, lapply(list(toy$w, toy$under(ahead <= 2)), at), lapply(psi, at)
  )
  kernel <- pmax(1 - abs(outer(households$id, households$id, `-`)) / 5, 0)
  expect_same(as.data.frame(fit)$statistic, oracle_hac_test(scores, kernel)[1])
  expect_refusal(toy_fit(covariance = cov_network(2)), "space_network")
})

test_that("Bartlett standard errors on the quakes data are the known ones", {
  model <- lm(depth ~ mag, datasets::quakes)
  x <- model.matrix(model)
  meat <- hac_on(x * residuals(model), datasets::quakes, space_lonlat(~long, ~lat), cov_conley(100))
  bread <- solve(crossprod(x))
  expect_same(sqrt(diag(bread %*% matrix(meat, 2) %*% bread)), c(97.16747, 18.69511), 1e-6)
})

test_that("a negative sum is flagged and gives no negative variance", {
  covariance <- cov_conley(1.5, "uniform")
  sums <- hac_on(cbind(c(-1, 2, -1)), data.frame(at = 0:2, y = 0), space_xy(~at, ~y), covariance)
  expect_equal(sums, matrix(-2))
  expect_caution(meat <- hac_meats(covariance, sums), "not positive semidefinite")
  expect_equal(meat[[1]], matrix(0))
  expect_caution(
    fit <- toy_fit(covariance = cov_conley(13, "uniform")), "not positive semidefinite"
  )
  expect_true(all(as.data.frame(fit)$statistic >= 0) && any(as.data.frame(fit)$df < 3))
})

test_that("every pair within the stated hops counts, as Newey and West's lags do", {
  data <- toy_data()
  study <- toy_study(data, space = space_network(data.frame(from = 1:89, to = 2:90)))
  fit <- toy_fit(study, exposure = exposure_hops(1))
  hops <- abs(outer(1:90, 1:90, `-`))
  share <- prop.table(hops == 1, 1) %*% data$treated
  ols <- lm(y ~ treated + share + x, data)
  influence <- (residuals(ols) * model.matrix(ols)) %*% summary(ols)$cov.unscaled[, 2:3]
  error <- function(covariance) vcov(spill_effect(fit, recenter = FALSE, covariance = covariance))
  by_hand <- function(kernel) t(influence) %*% kernel %*% influence
  expect_same(error(cov_network(1)), by_hand((hops == 0) + (hops == 1) / 2))
  expect_same(error(cov_conley(1)), error(cov_network(1)))
  expect_same(error(cov_network(2, "askey")), by_hand(pmax(1 - hops / 3, 0)^2))
  expect_same(error(cov_network(1, "uniform")), by_hand(hops <= 1))
  expect_refusal(error(cov_network(80)), "fewer `hops`")
})

test_that("a window over nearly all pairs is refused, for any kernel and in either stage", {
  fit <- toy_fit(exposure = exposure_ring(3))
  for (kernel in c("bartlett", "uniform", "askey")) {
    for (cutoff in c(18, 6000)) {
      share <- signif(100 * mean(toy_distance(toy_data()) <= cutoff), 2)
      wide <- cov_conley(cutoff, kernel)
      expect_refusal(spill_effect(fit, covariance = wide), paste0(share, "% of all pairs"))
      expect_refusal(toy_fit(covariance = wide), "smaller `cutoff`")
    }
  }
  expect_refusal(spill_effect(fit, covariance = cov_conley(1, cluster = ~ id > 3)), "`cluster`")
  expect_refusal(spill_effect(fit, covariance = cov_cluster(~1)), "two or more")
})

test_that("the paper's recipe agrees with the oracle", {
  toy <- toy_parts()
  grid <- seq(1.25, 5, 0.5)
  kernel <- pmax(1 - toy$distance / 6, 0)
  scores <- lapply(grid, ring_scores, toy = toy, adjust = FALSE)
  moments <- sapply(scores, function(x) colSums(x[, 1, ]))
  weight <- solve(oracle_hac(scores[[which.min(colSums(moments^2))]], kernel))
  criterion <- colSums(moments * (weight %*% moments))
  best <- which.min(criterion)
  at <- function(r) colSums(ring_scores(toy, r, adjust = FALSE)[, 1, ])
  error <- function(step) {
    jacobian <- (at(grid[best] + step) - at(grid[best] - step)) / (2 * step)
    1 / sqrt(sum(jacobian * weight %*% jacobian))
  }
  fit <- toy_fit(toy$study,
    exposure = exposure_ring(grid, ~size), method = "twostep", adjust = FALSE,
    covariance = cov_conley(6)
  )
  expect_same(as.data.frame(fit)$criterion, criterion)
  expect_equal(coef(fit), c(radius = grid[best]))
  expect_same(confint(fit, type = "wald"), grid[best] + c(-1, 1) * qnorm(0.975) * error(0.5))
  expect_same(sqrt(vcov(fit, step = 1)), error(1))
  j <- oracle_hac_test(scores[[best]], kernel)
  expect_same(spill_test(fit)$p.value, pchisq(j[1], j[2] - 1, lower.tail = FALSE))
  expect_same(tidy(fit, type = "wald", step = 0.5)[-1], list(
    grid[best], error(0.5), grid[best] - qnorm(0.975) * error(0.5),
    grid[best] + qnorm(0.975) * error(0.5),
    j[[1]], j[[2]] - 1, pchisq(j[[1]], j[[2]] - 1, lower.tail = FALSE)
  ))
  expect_refusal(vcov(fit, step = 1e-9), "Too few pairs")
  steps <- function(w, theta) oracle_exposure(toy$distance <= round(theta), w, 1, toy$self)
  stepped <- toy_fit(toy$study, exposure = exposure_custom(steps, 2:4), moments = moments_bands())
  expect_caution(flat <- vcov(stepped, step = 0.1), "do not change")
  expect_equal(flat[1], Inf)
})
