# The C core: its linear algebra, its threads and its single precision.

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
  skip_if(Sys.getenv("SANITIZE") == "thread", "ThreadSanitizer cannot follow OpenMP's threads")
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

test_that("single precision keeps the ratio within 0.001, on hard studies too", {
  data <- toy_data(120)
  data$size <- 10^(data$id %% 4)
  data$skewed <- exp(data$y)
  data$huge <- 1e20 * data$y
  data$tiny <- 1e-20 * data$y
  clustered <- toy_study(data)
  few <- toy_data(24)
  cases <- list(
    list(clustered, cbind(y, skewed, huge, tiny) ~ x, exposure_ring(1:30 / 5, ~size)),
    list(clustered, y ~ x | zone, exposure_ring(1:20 / 10, scale = "sum", exclude = ~ward)),
    list(clustered, y ~ 1, exposure_gravity(c(0.5, 0.50001, 1, 5, 40), scale = "sum")),
    list(toy_study(data, design = design_complete()), y ~ 1, exposure_ring(1:8)),
    list(toy_study(few, "all"), y ~ 1, exposure_ring(1:8)),
    list(clustered, y ~ 1, exposure_ring(1:5), given = list(far = exposure_ring(8)))
  )
  for (case in cases) {
    paths <- lapply(c(FALSE, TRUE), function(single) {
      fits <- with_options(suppressWarnings(do.call(toy_reach, case)), spillgmm.single = single)
      if (inherits(fits, "spill_fit")) fits <- list(fits)
      do.call(rbind, lapply(fits, as.data.frame))
    })
    gaps <- abs(paths[[1]] - paths[[2]])
    expect_identical(is.na(paths[[1]]), is.na(paths[[2]]))
    expect_lt(max(gaps$statistic, gaps$t, na.rm = TRUE), 1e-3)
    expect_lt(mean(gaps$p.ratio, na.rm = TRUE), 1e-3)
  }
})

test_that("whitening agrees with eigen(), with ties, zeros and any scale", {
  set.seed(1)
  for (n in c(1, 2, 3, 7, 40, 120)) for (kind in c("full", "short", "tied", "diagonal")) {
    rank <- if (kind == "short") ceiling(n / 2) else n
    turn <- if (kind == "diagonal") diag(n) else qr.Q(qr(matrix(rnorm(n^2), n)))
    values <- if (kind == "tied") rep_len(1:2, n) else 10^runif(n, -3, 0)
    root <- 10^runif(n, -50, 50) * turn[, seq_len(rank), drop = FALSE] %*%
      diag(sqrt(values[seq_len(rank)]), rank)
    shares <- if (kind == "tied") rep(0.5, rank) else runif(rank, 0, 2)
    sigma <- tcrossprod(root)
    found <- .Call(ffi_whiten, core_args(
      sigma = sigma, within = root %*% (shares * t(root)), raw = diag(sigma)
    ))
    expect_same(found$df, rank)
    into <- found$directions[, seq_len(rank), drop = FALSE]
    expect_same(crossprod(into, sigma %*% into), diag(rank))
    between <- matrix(found$between[seq_len(rank^2)], rank)
    expect_same(eigen(between)$values, sort(pmax(1 - shares, 0), TRUE))
  }
})

test_that("OMP_THREAD_LIMIT caps the threads", {
  before <- Sys.getenv("OMP_THREAD_LIMIT", NA)
  on.exit(
    if (is.na(before)) Sys.unsetenv("OMP_THREAD_LIMIT") else Sys.setenv(OMP_THREAD_LIMIT = before)
  )
  threads <- vapply(c("1", "8", "", "many", "0"), FUN.VALUE = 0, function(limit) {
    Sys.setenv(OMP_THREAD_LIMIT = limit)
    with_options(allowed_threads(), spillgmm.threads = 4)
  })
  expect_same(threads, c(1, 4, 4, 4, 4))
})

test_that("a pass without ranks sums what the ranked one does, for clusters of any size", {
  data <- toy_data(120)
  data$ward <- rep(1:30, c(21, 9, 8, rep(c(1, 2, 6), 9) + c(1, numeric(26))))
  data$treated <- data$ward %% 2
  study <- toy_study(data, draws = 149, design = design_complete(~ward))
  for (exposure in list(exposure_ring(1:5 / 2), exposure_index(c(0, 1, 2, 4)))) {
    for (bands in list(c(0, 4), 0:7 / 2)) {
      fits <- suppressWarnings(toy_fit(study, cbind(y, x) ~ 1, exposure, moments_bands(bands)))
      fit <- fits[[1]]
      engine <- new_engine(fit$hypothesis, fit$answers$parameter$test, lapply(fits, `[[`, "frame"))
      theta <- fit$answers$parameter$parameter$values
      parts <- c("statistic", "moments", "sigma", "within", "observed_within")
      for (simd in list(TRUE, "avx2", FALSE)) {
        pooled <- with_options(evaluate(engine, theta, ranked = FALSE), spillgmm.simd = simd)
        expect_same(pooled[parts], evaluate(engine, theta)[parts])
      }
    }
  }
})

# Under OpenBLAS the first fit goes through BLAS, in three batches of clusters and two chunks of
# points. The memory limit sends the last through our own kernel.
test_that("many moments agree with the oracle, on any threads, kernels and memory", {
  data <- toy_data(220)
  data$ward <- rep(1:101, c(21, 9, rep(1:3, 30), 2, rep(1, 8)))
  data$treated <- data$ward %% 2
  toy <- toy_parts(data, toy_study(data, draws = 149, design = design_complete(~ward)))
  breaks <- 0:44 / 8
  radii <- 2:10 / 2
  # A count within a radius is the sum of its bands, so the moments are collinear.
  psi <- oracle_bands(toy$distance, breaks, toy$w, 1, diag(220) == 1, FALSE)
  expected <- lapply(data[c("y", "x")], function(y) {
    oracle_path(radii, function(radius) {
      ring <- oracle_exposure(toy$distance <= radius, toy$w, 1, diag(220) == 1, FALSE)
      oracle_test(oracle_scores(y, list(toy$w, ring), psi), data$ward)
    })
  })
  found <- function(...) {
    ring <- exposure_ring(radii, scale = "sum")
    with_options(..., code = lapply(
      suppressWarnings(toy_fit(toy$study, cbind(y, x) ~ 1, ring, moments_bands(breaks))), tests_of
    ))
  }
  two <- found(spillgmm.threads = 2)
  expect_same(two, expected)
  expect_identical(found(spillgmm.threads = 1), two)
  expect_same(found(spillgmm.simd = FALSE), expected)
  expect_same(found(spillgmm.simd = "avx2"), expected)
  expect_same(found(spillgmm.memory = 0.04), expected)
})

test_that("a forked child completes a fit with many moments after its parent", {
  skip_on_os("windows")
  skip_on_cran()
  study <- toy_study(toy_data(300), draws = 149, design = design_complete())
  moments <- moments_bands(0:110 / 20)
  fit <- function(...) tests_of(suppressWarnings(toy_fit(study, moments = moments)))
  expected <- fit()
  expect_same(parallel::mclapply(1:2, fit, mc.cores = 2), list(expected, expected), 1e-10)
})
