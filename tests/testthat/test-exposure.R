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

test_that("decays that are summed together agree with the oracle, however many their neighbours", {
  set.seed(1)
  rates <- 1:8 / 10
  for (n in c(40, 9000)) {
    data <- data.frame(id = seq_len(n), east = runif(n, 0, 20), north = runif(n, 0, 20))
    data <- transform(data, ward = id %% (n / 2), treated = id %% 2)
    study <- toy_study(data, 59, design_complete(~ward))
    w <- cbind(data$treated, assignments(study))
    expected <- lapply(rates, function(rate) {
      t(oracle_exposure(exp(-rate * toy_distance(data[1:3, ], data)), w, 1, diag(1, 3, n) == 1))
    })
    hypothesis <- read_hypothesis(study, exposure_gravity(rates), NULL, NULL, NULL, NULL, NULL)
    sites <- site_layout(study, hypothesis$units, 1:3)
    field <- searched_field(hypothesis, hypothesis$parameter$values, sites)
    for (simd in list(TRUE, "avx2", FALSE)) {
      with_options(expect_same(field_values(field, sites), expected), spillgmm.simd = simd)
    }
    expect_same(field_values(field, sites, as_range = TRUE), lapply(expected, apply, 2, range))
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
  expect_no_match(printed(fit), "Estimate")
  expect_equal(spill_effect(fit)$uncertainty, "fixed")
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

test_that("the default map follows the space and the design", {
  data <- toy_data(300)
  default <- function(..., rows = 1:300) toy_reach(toy_study(data[rows, ], ...), exposure = NULL)
  radii_of <- function(fit) searched_map(fit$hypothesis)$details$radii
  fit <- expect_no_message(spill_reach(y ~ x, toy_study(data)))
  radii <- radii_of(fit)
  distance <- toy_distance(data) + ifelse(outer(data$ward, data$ward, `==`), Inf, 0)
  expect_equal(radii[1], quantile(apply(distance, 1, min), 0.1, names = FALSE), tolerance = 0.15)
  within_reach <- function(fit, distance) median(rowSums(distance <= max(radii_of(fit))))
  # The rings stop at half of the own block, or without blocks at a third of the sources.
  apart <- outer(data$zone, data$zone, `!=`)
  expect_equal(within_reach(fit, replace(distance, apart, Inf)), 75, tolerance = 0.1)
  expect_equal(within_reach(default(design = design_complete(~ward)), distance), 100,
    tolerance = 0.1
  )
  named <- toy_reach(toy_study(data), exposure = exposure_shapes(exclude = ~ward))
  expect_equal(as.data.frame(fit), as.data.frame(named))
  metres <- default(space = space_xy(~ 1000 * east, ~ 1000 * north), rows = 300:1)
  expect_equal(radii_of(metres), 1000 * radii)
  expect_equal(radii_of(default(space = space_distances(toy_distance(data)))), radii,
    tolerance = 0.1
  )
  expect_null(searched_map(default(design = design_complete())$hypothesis)$exclude)
  expect_equal(radii_of(default(space = space_network(data.frame(from = 1:299, to = 2:300)))), 1:3)
  data$share <- ave(data$treated, data$id %% 20)
  groups <- default(design = design_saturation(~ id %% 20, ~share), space = NULL)
  expect_equal(glance(groups), glance(update(groups, exposure = exposure_group(~ id %% 20))))
  expect_refusal(default(design = design_complete(), space = NULL), "give an `exposure`")
})

test_that("a label prints as a mapping, and keeps its value in tables", {
  gravity <- exposure_gravity(c(0.2, 0.5), 8, size = ~map)
  fit <- toy_reach(toy_study(transform(toy_data(), map = size)), exposure = gravity)
  expect_match(printed(gravity), "gravity mapping")
  expect_match(printed(fit), "a gravity mapping, as a share weighted by map ")
  expect_equal(tidy(spill_compare(a = fit, b = fit))$map, rep("gravity map", 2))
})
