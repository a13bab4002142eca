test_that("a fit can be stopped midway, and the next one is unharmed", {
  engine <- fit_engine(toy_fit(), "parameter")
  expected <- moment_pass(engine, cbind(1:5), "quadratic")
  expect_error(
    moment_pass(engine, cbind(1:5), "quadratic", on_progress = function(done) stop("halt")), "halt"
  )
  expect_identical(moment_pass(engine, cbind(1:5), "quadratic"), expected)
})

test_that("a fit completes in a forked child after a threaded fit", {
  skip_on_os("windows")
  skip_on_cran()
  study <- toy_study(toy_data(300))
  expected <- tests_of(toy_fit(study))
  jobs <- parallel::mclapply(1:2, function(k) tests_of(toy_fit(study)), mc.cores = 2)
  expect_same(jobs, list(expected, expected), 1e-10)
})

test_that("a child that loads the package after its parent ran threads finishes", {
  skip_on_os("windows")
  skip_on_cran()
  skip_if_not_installed("data.table")
  output <- run_rscript(attach = FALSE, timeout = 120, c(
    "data.table::setDTthreads(2); set.seed(1)",
    "invisible(data.table::setkey(data.table::data.table(a = runif(1e6))))",
    "d <- data.frame(x = runif(2000, 0, 40), y = runif(2000, 0, 40), w = 0:1, out = rnorm(2000))",
    "fit <- function(k) {",
    "  library(spillgmm)",
    "  study <- spill_study(d, ~w, design_complete(), space_xy(~x, ~y), draws = 99)",
    "  nobs(spill_gmm(out ~ 1, study, exposure_ring(1:3)))",
    "}",
    "cat(unlist(parallel::mclapply(1:2, fit, mc.cores = 2)))"
  ))
  expect_equal(output, "2000 2000")
})
