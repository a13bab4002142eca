results_of <- function(data, draws, scale = 1) {
  study <- toy_study(data, design = design_draws(draws, ~ward))
  fit <- toy_fit(
    study, y ~ x | zone, exposure_ring(scale * 1:5, ~size, exclude = ~ward),
    moments_bands(scale * c(0, 2.5, 4, 6))
  )
  list(tests_of(fit), tidy(quiet(spill_effect(fit)))$statistic)
}

test_that("results ignore row order, labels, units of measure, and where the map lies", {
  for (seed in 1:3) {
    data <- toy_data(seed = seed)
    draws <- assignments(toy_study(data))
    expected <- results_of(data, draws)
    same <- function(changed, ..., tolerance = 1e-8) {
      expect_same(results_of(changed, ...), expected, tolerance)
    }
    shuffled <- sample(90)
    same(data[shuffled, ], draws[shuffled, ])
    same(data, draws[, sample(59)])
    same(
      transform(data,
        id = paste0("v", shuffled), ward = sample(30)[ward], zone = c("z", "a")[zone]
      ),
      draws
    )
    for (factor in c(1e8, 1e-8)) {
      same(transform(data, y = y * factor, x = x / factor), draws)
      same(transform(data, size = size * factor), draws)
    }
    same(transform(data, y = y + 1e6), draws, tolerance = 1e-7)
    same(transform(data, east = 1000 * east, north = 1000 * north), draws, 1000)
    turned <- complex(real = data$east, imaginary = data$north) * exp(1i * seed) + 5e5 - 2e6i
    same(transform(data, east = Re(turned), north = Im(turned)), draws)
  }
})

test_that("relabelled groups give the same draws", {
  data <- toy_data()
  relabelled <- transform(data, ward = paste("ward", 31 - ward), zone = factor(-zone))
  expect_identical(assignments(toy_study(relabelled)), assignments(toy_study(data)))
})

everything <- function() {
  study <- toy_study(toy_data(300), 99)
  projections <- list(
    projection_poly(), projection_ridge(), projection_kernel(), projection_cells()
  )
  fits <- c(
    lapply(projections, function(projection) toy_fit(study, projection = projection)),
    list(
      toy_fit(study, y ~ x | zone + id %% 7, exposure_ring(seq(0.1, 5, 0.1)),
        covariance = cov_conley(4)
      )
    )
  )
  c(lapply(fits, tests_of), list(tidy(spill_effect(fits[[1]]))))
}

test_that("threads change nothing, and the portable kernels change only rounding", {
  two <- with_options(everything(), spillgmm.threads = 2)
  expect_same(with_options(everything(), spillgmm.threads = 1), two, 1e-12)
  expect_same(with_options(everything(), spillgmm.simd = FALSE), two)
  expect_same(with_options(everything(), spillgmm.simd = "avx2"), two)
})

test_that("batching the grid, or searching without a table, changes nothing", {
  study <- toy_study(toy_data(300))
  fit <- toy_fit(study, exposure = exposure_ring(seq(0.005, 5, 0.005)))
  expect_same(tests_of(fit)[1:5 * 200, ], tests_of(toy_fit(study, exposure = exposure_ring(1:5))))
  engine <- fit_engine(fit, "parameter")
  searched <- list(radius = Inf, space = located(study$space, places_of(engine$sites)))
  assign("entries", list(searched), engine$sites$found)
  expect_same(evaluate(engine, cbind(1:5))$statistic, tests_of(fit)$statistic[1:5 * 200])
})
