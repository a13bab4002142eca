spill_effect <- without_advice("spill_effect")
spill_policy <- without_advice("spill_policy")

test_that("a ring on a line is as worked by hand", {
  line <- data.frame(
    id = 1:4, east = c(0, 1, 2, 10), north = 0, treated = c(1, 0, 1, 0), size = 1:4
  )
  study <- toy_study(line, "all", design_complete())
  expect_equal(
    exposures(study, exposure_ring(2, ~size)),
    data.frame(exposure = c(3 / 5, 1, 1 / 3, 0), expected = c(0.5, 0.5, 0.5, 0))
  )
  expect_equal(exposures(study, exposure_ring(1, scale = "sum"))$exposure, c(0, 2, 0, 0))
  expect_refusal(exposures(study, exposure_ring(1:2)), "fixed map")
  expect_refusal(exposures(1), "a fit or a study")
})

test_that("gravity and market access agree with the oracle", {
  toy <- toy_parts()
  d <- toy$distance
  cases <- list(
    list(exposure_gravity(c(0.2, 0.6, 3), size = ~size), function(k) exp(-k * d)),
    list(exposure_gravity(c(0.2, 0.6), 5, ~size), function(k) exp(-k * d) * (d <= 5)),
    list(exposure_market_access(c(2, 8), 0.2, size = ~size), function(k) (1 + 0.2 * d)^-k)
  )
  for (case in cases) {
    fit <- toy_fit(toy$study, exposure = case[[1]])
    expect_same(tests_of(fit), tolerance = 1e-7, oracle_path(case[[1]]$grid, function(k) {
      scores <- oracle_scores(toy$data$y, list(toy$w, toy$under(case[[2]](k))), toy$psi, toy$data$x)
      oracle_test(scores, toy$data$ward)
    }))
    expect_same(exposures(fit)$exposure, toy$under(case[[2]](coef(fit)))[, 1])
  }
})

test_that("a smooth parameter is refined to a local optimum", {
  fit <- toy_fit(exposure = exposure_gravity(c(0.1, 0.4, 0.7, 1, 2), size = ~size))
  at <- function(decay) spill_test(fit, at = decay)$p.chisq
  expect_false(coef(fit) %in% as.data.frame(fit)$theta)
  expect_gt(
    at(coef(fit)), max(as.data.frame(fit)$p.chisq, at(coef(fit) - 0.01), at(coef(fit) + 0.01))
  )
})

test_that("a steep share does not underflow", {
  toy <- toy_parts()
  nearest <- max.col(-toy$distance - 1e9 * toy$self, "first")
  expect_same(exposures(toy$study, exposure_gravity(1e6))$exposure, toy$data$treated[nearest])
})

test_that("the default bands are as documented", {
  study <- toy_study()
  reach <- function(exposure) {
    fit_test(quiet(spill_gmm(y ~ 1, study, exposure)), "map")$dictionary$functions[[1]]$breaks
  }
  expect_equal(reach(exposure_ring(1:5)), seq(0, 6, 0.75))
  expect_equal(reach(exposure_ring(4)), 0:8)
  expect_equal(max(reach(exposure_gravity(0.5))), log(20) / 0.5)
  expect_equal(max(reach(exposure_gravity(0.5, cutoff = 4))), 4)
  expect_equal(max(reach(exposure_gravity(0.01))), max(toy_distance(toy_data())))
  expect_equal(max(reach(exposure_market_access(2, alpha = 1))), sqrt(20) - 1)
  expect_equal(reach(exposure_index(c(0, 2, 6))), c(0, 1, 2, 4, 6))
})

test_that("hops agree with igraph and with the oracle", {
  skip_if_not_installed("igraph")
  toy <- toy_parts()
  edges <- unique(data.frame(from = sample(90, 130, TRUE), to = sample(90, 130, TRUE)))
  graph <- igraph::graph_from_data_frame(edges, vertices = data.frame(name = 1:90))
  for (directed in c(TRUE, FALSE)) {
    hops <- igraph::distances(graph, mode = if (directed) "out" else "all")
    study <- quiet(toy_study(toy$data, space = space_network(edges, directed)))
    fit <- quiet(spill_gmm(y ~ x, study, exposure_hops(1:3, ~size)))
    psi <- oracle_bands(hops, 0:4, toy$w, toy$data$size, toy$self)
    expect_same(tests_of(fit), oracle_path(1:3, function(k) {
      oracle_test(
        oracle_scores(toy$data$y, list(toy$w, toy$under(hops <= k)), psi, toy$data$x), toy$data$ward
      )
    }))
    expect_equal(spill_test(fit)$parameter, c(df = as.data.frame(fit)$df[coef(fit)]))
    expect_refusal(confint(fit, type = "wald"), "no continuous parameter")
    expect_refusal(spill_test(fit, at = 1.5), "whole")
  }
  expect_refusal(toy_fit(exposure = exposure_hops(1)), "space_network")
})

test_that("a group map tests spillovers but not itself", {
  toy <- toy_parts()
  fit <- spill_gmm(y ~ x, toy_study(toy$data, space = NULL), exposure_group(~ id %% 9, ~size))
  g <- toy$under(outer(1:90 %% 9, 1:90 %% 9, `==`))
  expect_same(exposures(fit), list(g[, 1], rowMeans(g)))
  none <- oracle_test(
    oracle_scores(toy$data$y, list(toy$w), list(g), toy$data$x, has_g = FALSE), toy$data$ward
  )
  expect_same(spill_test(fit, at = "none")$statistic, none$statistic)
  expect_note(j <- spill_test(fit), "no test")
  expect_true(is.na(j$p.value))
  expect_length(coef(fit), 0)
  expect_match(printed(fit), "no parameter")
  expect_equal(spill_effect(fit)$uncertainty, "fixed")
})

test_that("a custom map that copies a ring gives the ring's results", {
  toy <- toy_parts()
  ring <- function(w, theta) oracle_exposure(toy$distance <= theta, w, toy$data$size, toy$self)
  bands <- moments_custom(
    function(w) oracle_bands(toy$distance, c(0, 2.5, 4, 6), w, toy$data$size, toy$self)
  )
  custom <- toy_fit(toy$study,
    exposure = exposure_custom(ring, 1:5), moments = bands, subset = ~ id > 4
  )
  built_in <- toy_fit(toy$study, subset = ~ id > 4)
  expect_same(as.data.frame(custom), as.data.frame(built_in))
  results <- function(fit) tidy(spill_policy(spill_effect(fit), 1))
  expect_same(results(custom), results(built_in))
  scan <- function(exposure) {
    tests_of(toy_fit(toy$study, exposure = exposure, moments = moments_scan()))
  }
  expect_same(scan(exposure_custom(ring, 1:5)), scan(exposure_ring(1:5, ~size)))
})

test_that("a constant added to a custom map changes no test, slope or standard error", {
  data <- toy_data()
  rings <- toy_rings(data, 1:9)
  results <- function(fit) {
    effect <- tidy(spill_effect(fit, recenter = "own", covariance = cov_placebo()))
    list(as.data.frame(fit)$statistic, glance(fit)$spillover.p.value, effect[2:3])
  }
  reach <- function(exposure, given) {
    results(quiet(spill_reach(y ~ x, toy_study(), exposure, given = given, refine = FALSE)))[-2]
  }
  bands <- function(exposure, given) {
    results(toy_fit(exposure = exposure, given = given, moments = moments_bands(0:5)))
  }
  # Most units are at times without a treated neighbour within 3, and never within 9.
  radii <- c(2, 3, 6, 9)
  built_in <- list(exposure_ring(radii), list(near = exposure_ring(1)))
  expected <- do.call(bands, built_in)
  custom <- function(offset) {
    list(
      exposure_custom(function(w, theta) offset + rings[[theta]] %*% w, radii),
      list(near = exposure_custom(function(w) rings[[1]] %*% w - offset))
    )
  }
  plain <- do.call(reach, custom(0))
  expect_same(plain[[1]], do.call(reach, built_in)[[1]])
  for (offset in c(1, 1e3, -1e6)) {
    expect_same(do.call(bands, custom(offset)), expected, 1e-6)
    expect_same(do.call(reach, custom(offset)), plain, 1e-6)
    expect_same(with_options(do.call(reach, custom(offset)), spillgmm.single = TRUE), plain, 1e-4)
  }
})

test_that("a custom map that barely moves around each unit's own level keeps its square", {
  toy <- toy_parts()
  kernel <- exp(-toy$distance / 2) * !toy$self
  level <- 1e4 * toy$data$north
  fit_of <- function(fun) {
    toy_fit(exposure = exposure_custom(fun), moments = moments_bands(0:5), adjust = FALSE)
  }
  fit <- fit_of(function(w) level + log(kernel %*% w))
  expect_same(tests_of(fit), tests_of(fit_of(function(w) log(kernel %*% w))), 1e-6)
  expect_same(exposures(fit)$exposure, level + log(kernel %*% toy$data$treated))
})

test_that("a custom map may have several parameters", {
  toy <- toy_parts()
  kernel <- function(theta) (toy$distance <= theta$radius) * exp(-theta$decay * toy$distance)
  grid <- expand.grid(radius = 2:5, decay = c(0, 0.5, 1))
  map <- exposure_custom(
    function(w, theta) oracle_exposure(kernel(theta), w, toy$data$size, toy$self), grid
  )
  fit <- toy_fit(toy$study, exposure = map, moments = moments_bands())
  psi <- lapply(unique(round(seq(1, 12, length.out = 8))), function(k) toy$under(kernel(grid[k, ])))
  scores <- oracle_scores(toy$data$y, list(toy$w, toy$under(kernel(grid[2, ]))), psi, toy$data$x)
  expect_same(tests_of(fit)[2, ], oracle_test(scores, toy$data$ward))
  expect_named(coef(fit), c("radius", "decay"))
  expect_equal(as.data.frame(fit)[1:2], grid, ignore_attr = TRUE)
  expect_equal(nrow(confidence_set(fit)), sum(as.data.frame(fit)$p.value > 0.05))
  expect_equal(dim(confint(fit)), c(2, 2))
  expect_equal(dim(vcov(fit)), c(2, 2))
  expect_equal(
    spill_test(fit, at = c(decay = 0, radius = 3))$p.value, as.data.frame(fit)$p.value[2]
  )
  expect_match(printed(fit), "grid rows")
  expect_true(all(is.finite(confint(spill_effect(fit)))))
})

test_that("a custom function's faults are named", {
  fit <- function(fun) toy_fit(exposure = exposure_custom(fun, 1:2))
  expect_refusal(fit(function(w, theta) stop("{oops} 100%s")), "{oops} 100%s", fixed = TRUE)
  expect_refusal(fit(function(w, theta) t(w)), "90 units by 60")
  expect_refusal(fit(function(w, theta) w / (seq_len(90) != 7)), "row 7")
})

test_that("a new exposure needs no edit to the estimator", {
  add_methods("spill_exposure_doughnut", bind_exposure = function(exposure, units, study) {
    summing_map(exposure, units, study, grid_parameter(as_grid(exposure$grid, "outer")))
  })
  add_methods("spill_map_doughnut", exposure_field = function(map, theta, sites) {
    kernel_field(map, sites, upper = theta[, 1], lower = 1)
  })
  toy <- toy_parts()
  fit <- toy_fit(toy$study, exposure = new_exposure("doughnut", "doughnut", ~size, grid = 2:4))
  expect_same(tests_of(fit), oracle_path(2:4, function(r) {
    g <- toy$under(toy$distance > 1 & toy$distance <= r)
    oracle_test(oracle_scores(toy$data$y, list(toy$w, g), toy$psi, toy$data$x), toy$data$ward)
  }))
})

test_that("a custom map can be tested against bands of distance, as shares", {
  data <- toy_data()
  ring <- toy_rings(data, 3)[[1]]
  fit_of <- function(exposure) toy_fit(exposure = exposure, moments = moments_bands(0:5))
  expect_same(
    spill_test(fit_of(exposure_custom(function(w) ring %*% w)))$statistic,
    spill_test(fit_of(exposure_ring(3)))$statistic
  )
})

test_that("a custom function is called once for each grid value, if its results fit in memory", {
  data <- toy_data()
  rings <- toy_rings(data, 1:5)
  seen <- new.env()
  exposure <- exposure_custom(grid = 1:5, function(w, theta) {
    seen$values <- c(seen$values, theta)
    rings[[theta]] %*% w
  })
  toy_reach(exposure = exposure)
  expect_same(sort(seen$values), 1:5)
})
