projected <- function(toy, radius, ...) {
  oracle_scores(
    toy$data$y, list(toy$w, toy$under(toy$distance <= radius)), toy$psi, toy$data$x, ...
  )
}

test_that("polynomials of other degrees agree with the oracle", {
  toy <- toy_parts()
  for (degree in c(1, 3)) {
    fit <- toy_fit(toy$study, projection = projection_poly(degree))
    expect_same(tests_of(fit), oracle_path(1:5, function(r) {
      oracle_test(
        projected(toy, r, project = project_polynomial(degree), degree = min(degree, 2)),
        toy$data$ward
      )
    }))
  }
})

test_that("cell means agree with the oracle", {
  toy <- toy_parts()
  fit <- toy_fit(toy$study, projection = projection_cells())
  expect_same(tests_of(fit), oracle_path(1:5, function(r) {
    oracle_test(projected(toy, r, project = project_cell_means), toy$data$ward)
  }))
})

test_that("the local linear smoother agrees with the oracle", {
  toy <- toy_parts()
  fit <- toy_fit(toy$study, projection = projection_kernel(0.3))
  expect_same(tests_of(fit), oracle_path(1:5, function(r) {
    oracle_test(projected(toy, r, project = project_local_lines(0.3)), toy$data$ward)
  }))
  default <- toy_fit(toy$study,
    exposure = exposure_ring(c(2.5, 3), ~size), projection = projection_kernel()
  )
  expect_equal(as.data.frame(default)$df, c(2, 3))
})

test_that("ridge agrees with the oracle, and takes its df from the unpenalized fit", {
  data <- toy_data(60)
  toy <- toy_parts(data, toy_study(data, design = design_complete()))
  fit <- toy_fit(toy$study,
    exposure = exposure_ring(c(2.5, 5), ~size), projection = projection_ridge(folds = 3)
  )
  expect_same(tests_of(fit), tolerance = 1e-5, oracle_path(c(2.5, 5), function(r) {
    span <- oracle_split(projected(toy, r), data$id)$into
    oracle_test(projected(toy, r, project = project_ridge_cv(3)), data$id, span)
  }))
  sums <- function(projection, ...) {
    ring <- exposure_ring(c(2.5, 4, 5), scale = "sum")
    path <- as.data.frame(toy_fit(toy$study, exposure = ring, projection = projection, ...))
    # The grid steps over the true radius, and may be refined.
    path$df[match(c(2.5, 4, 5), path$theta)]
  }
  expect_equal(sums(projection_ridge()), c(2, 2, 3))
  expect_equal(sums(projection_ridge(), covariance = cov_cluster(~ward)), c(2, 2, 3))
})

test_that("nearly collinear terms are handled as lm() does", {
  data <- toy_data()
  data$size <- 10^(data$id %% 5)
  toy <- toy_parts(data)
  expect_same(tests_of(toy_fit(toy$study)), tolerance = 1e-6, oracle_path(1:5, function(r) {
    oracle_test(projected(toy, r), data$ward)
  }))
})
