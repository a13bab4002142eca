spill_policy <- without_advice("spill_policy")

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
  results <- function(fit) tidy(spill_policy(plain_effect(fit), 1))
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
  expect_match(printed(fit), "95% confidence set")
  expect_true(all(is.finite(confint(spill_effect(fit)))))
})

test_that("a custom function's faults are named", {
  fit <- function(fun) toy_fit(exposure = exposure_custom(fun, 1:2))
  expect_refusal(fit(function(w, theta) stop("{oops} 100%s")), "{oops} 100%s", fixed = TRUE)
  expect_refusal(fit(function(w, theta) t(w)), "90 units by 60")
  expect_refusal(fit(function(w, theta) w / (seq_len(90) != 7)), "row 7")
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
    # One call on two assignments finds out how many exposures there are.
    if (ncol(w) > 2) seen$values <- c(seen$values, theta)
    rings[[theta]] %*% w
  })
  toy_reach(exposure = exposure)
  expect_same(sort(seen$values), 1:5)
})

# Several exposures from one parameter -------------------------------------------------------------

# The treated shares inside a radius, and from there to twice the radius. The truth is 3.
toy_zones <- function() {
  toy <- toy_parts()
  toy$zones <- function(w, theta) {
    share <- function(kernel) oracle_exposure(kernel, w, 1, toy$self)
    list(
      near = share(toy$distance <= theta),
      far = share(toy$distance > theta & toy$distance <= 2 * theta)
    )
  }
  toy$data$y <- toy$data$y - 2 * toy$zones(toy$w, 3)$far[, 1]
  replace(toy, "study", list(toy_study(toy$data)))
}

test_that("spill_gmm() conditions on all of a function's exposures, along one grid", {
  toy <- toy_zones()
  breaks <- c(0, 1.5, 2.5, 3.5, 5, 7)
  bands <- function(w) oracle_bands(toy$distance, breaks, w, 1, toy$self)
  fit <- toy_fit(toy$study,
    exposure = exposure_custom(toy$zones, 2:4), moments = moments_custom(bands)
  )
  path <- oracle_path(2:4, function(radius) {
    g <- toy$zones(toy$w, radius)
    controls <- cbind(toy$data$x, rowMeans(g$near))
    oracle_test(oracle_scores(toy$data$y, c(list(toy$w), g), bands(toy$w), controls), toy$data$ward)
  })
  expect_same(tests_of(fit), path, 1e-6)
  expect_equal(coef(fit), c(theta = (2:4)[which.max(path$p.chisq)]))
  expect_equal(glance(fit)$j.df, 4)
  g <- toy$zones(toy$w, coef(fit))
  expect_same(
    exposures(fit), data.frame(g$near[, 1], rowMeans(g$near), g$far[, 1], rowMeans(g$far))
  )

  effect <- plain_effect(fit, small_sample = FALSE)
  expected <- oracle_effect(toy, c(list(toy$w), g))
  expect_named(coef(effect), c(".treatment", "near", "far"))
  expect_same(coef(effect), expected$coef)
  expect_same(vcov(effect, "fixed"), expected$vcov, 1e-6)
  along <- lapply(2:4, function(r) oracle_effect(toy, c(list(toy$w), toy$zones(toy$w, r))))
  expect_same(tolerance = 1e-6, confint(effect, "far"), hull(
    sapply(along, function(x) x$coef[3]), sapply(along, function(x) sqrt(x$vcov[3, 3])),
    qchisq(0.95, 1) - excess_of(fit)
  ))
  everyone <- sapply(toy$zones(matrix(1, 90), coef(fit)), mean)
  expect_same(coef(spill_policy(effect, 1)), sum(expected$coef * c(1, everyone)))
})

test_that("spill_reach() tests each of them given the others at the same value", {
  toy <- toy_zones()
  fit <- toy_reach(toy$study, exposure = exposure_custom(toy$zones, 2:4), refine = TRUE)
  apart <- lapply(c(near = "near", far = "far"), function(name) {
    exposure_custom(function(w, theta) toy$zones(w, theta)[[name]], 2:4)
  })
  pairs <- as.data.frame(toy_reach(toy$study, exposure = do.call(exposure_joint, apart)))
  expect_same(as.data.frame(fit)[-1], pairs[pairs$near == pairs$far, -(1:2)])
  expect_equal(coef(fit), c(theta = 3))
  expect_named(coef(spill_effect(fit)), c(".treatment", "near", "far"))
})

test_that("several exposures keep their one parameter inside a joint mapping or `given`", {
  toy <- toy_zones()
  joint <- exposure_joint(zone = exposure_custom(toy$zones, 2:3), wide = exposure_ring(7:8))
  expect_named(coef(toy_fit(toy$study, exposure = joint)), c("zone", "wide"))
  values <- exposures(toy$study, joint, at = c(zone = 2, wide = 8))
  expect_same(values[c("zone_near", "zone_far")], as.data.frame(toy$zones(toy$data$treated, 2)))
  expect_s3_class(toy_reach(toy$study, exposure = joint, refine = TRUE), "spill_reach")
  fit <- toy_fit(toy$study,
    exposure = exposure_ring(8), given = list(zone = exposure_custom(toy$zones, 3))
  )
  expect_named(coef(spill_effect(fit)), c(".treatment", "zone_near", "zone_far", ".exposure"))
})

test_that("a list of exposures must keep its names", {
  toy <- toy_zones()
  fit_of <- function(fun) toy_fit(toy$study, exposure = exposure_custom(fun, 2:3))
  expect_refusal(fit_of(function(w, theta) unname(toy$zones(w, theta))), "a name of its own")
  expect_refusal(fit_of(function(w, theta) toy$zones(w, theta)[theta:1]), "`far` and `near`")
  expect_refusal(fit_of(function(w, theta) list(df = w, b = w)), "names a column")
  expect_refusal(
    toy_reach(toy$study, rivals = list(a = exposure_custom(toy$zones, 2))), "one exposure"
  )
  expect_refusal(spill_plan(y ~ x, toy$study, exposure_custom(toy$zones, 2)), "the one mapping")
  expect_same(
    tests_of(fit_of(function(w, theta) toy$zones(w, theta)["near"])),
    tests_of(fit_of(function(w, theta) toy$zones(w, theta)$near))
  )
})
