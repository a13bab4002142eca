# Small simulated experiments.

quiet <- function(code) suppressMessages(code)

expect_refusal <- function(code, pattern = NULL, ...) {
  testthat::expect_error(quiet(code), pattern, class = "spillgmm_error", ...)
}

expect_caution <- function(code, pattern = NULL, ...) {
  testthat::expect_warning(quiet(code), pattern, class = "spillgmm_warning", ...)
}

# A warning of this `kind`, whatever other advice comes with it.
expect_advice <- function(code, kind, pattern) {
  class <- paste0("spillgmm_warning_", kind)
  suppressWarnings(testthat::expect_warning(quiet(code), pattern, class = class))
}

# Effects and policies warn when a safer option would matter, which in a toy study it often would.
# A file that tests other things calls them through this, which leaves that advice out.
without_advice <- function(name) {
  advice <- paste0("spillgmm_warning_", c("recenter", "slopes", "extrapolation"))
  function(...) {
    call <- sys.call()
    call[[1]] <- call("::", quote(spillgmm), as.name(name))
    withCallingHandlers(eval(call, parent.frame()), spillgmm_warning = function(condition) {
      by_lot <- grepl("lots = TRUE", conditionMessage(condition), fixed = TRUE)
      if (by_lot || inherits(condition, advice)) invokeRestart("muffleWarning")
    })
  }
}

expect_note <- function(code, pattern = NULL, ...) {
  testthat::expect_message(code, pattern, class = "spillgmm_message", ...)
}

expect_same <- function(object, expected, tolerance = 1e-8) {
  testthat::expect_equal(object, expected, tolerance = tolerance, ignore_attr = TRUE)
}

printed <- function(x) gsub("\\s+", " ", paste(utils::capture.output(print(x)), collapse = " "))

with_options <- function(code, ...) {
  before <- options(...)
  on.exit(options(before))
  code
}

# Registers methods as a new file of the package would define them.
add_methods <- function(class, ...) {
  methods <- list(...)
  for (generic in names(methods)) {
    registerS3method(generic, class, methods[[generic]], asNamespace("spillgmm"))
  }
}

# Villages on a square of side 20 in wards of three, with a ring of radius 3.
toy_data <- function(n = 90, seed = 1, slope = 4) {
  set.seed(seed)
  data <- data.frame(id = seq_len(n), east = runif(n, 0, 20), north = runif(n, 0, 20))
  data$ward <- ceiling(rank(ceiling(data$east / 4) * 100 + data$north) / 3)
  data$zone <- 1 + (data$ward > max(data$ward) / 2)
  data$size <- round(rlnorm(n, 5, 0.5))
  data$weight <- runif(n, 0.5, 2)
  data$x <- rnorm(n)
  data$treated <- ave(seq_len(max(data$ward)), data$zone[match(seq_len(max(data$ward)), data$ward)],
    FUN = function(wards) sample(length(wards)) <= 0.4 * length(wards)
  )[data$ward]
  ring <- oracle_exposure(toy_distance(data) <= 3, data$treated, data$size, diag(n) == 1)
  data$y <- 1 + 0.5 * data$x + data$treated + slope * as.vector(ring) + rnorm(n, 0, 0.5)
  data$y2 <- data$treated + 2 * as.vector(ring) + 0.3 * data$y + rnorm(n, 0, 0.5)
  data
}

toy_distance <- function(from, to = from) {
  sqrt(outer(from$east, to$east, `-`)^2 + outer(from$north, to$north, `-`)^2)
}

toy_study <- function(data = toy_data(), draws = 59, design = design_complete(~ward, ~zone),
                      space = space_xy(~east, ~north), treatment = ~treated, ...) {
  spill_study(data, treatment, design, space, id = ~id, draws = draws, seed = 1, ...)
}

toy_fit <- function(study = toy_study(), formula = y ~ x, exposure = exposure_ring(1:5, ~size),
                    moments = moments_bands(c(0, 2.5, 4, 6)), ...) {
  quiet(spill_gmm(formula, study, exposure, moments = moments, ...))
}

toy_reach <- function(study = toy_study(), formula = y ~ x, exposure = exposure_ring(1:5, ~size),
                      refine = FALSE, ...) {
  quiet(spill_reach(formula, study, exposure, refine = refine, ...))
}

toy_path <- function(data = toy_data(), ...) as.data.frame(toy_fit(quiet(toy_study(data, ...))))

# The toy study as the oracle takes it.
toy_parts <- function(data = toy_data(), study = toy_study(data)) {
  w <- cbind(data$treated, assignments(study))
  distance <- toy_distance(data)
  self <- diag(nrow(data)) == 1
  list(
    data = data, study = study, w = w, distance = distance, self = self,
    under = function(kernel) oracle_exposure(kernel, w, data$size, self),
    psi = oracle_bands(distance, c(0, 2.5, 4, 6), w, data$size, self)
  )
}

tests_of <- function(fit) as.data.frame(fit)[c("statistic", "df", "p.value", "p.chisq")]

oracle_path <- function(grid, test) do.call(rbind, lapply(grid, test))

toy_households <- function(data, each = 3) {
  households <- data.frame(id = rep(data$id, each), age = rnorm(each * nrow(data)))
  households$spend <- data$y[households$id] + 0.3 * households$age + rnorm(nrow(households), 0, 0.3)
  households
}

example_study <- function(draws = 99) {
  spill_study(spill_example("transfers"), ~treated, design_saturation(~sublocation, ~saturation),
    space_lonlat(~lon, ~lat),
    id = ~village, amount = ~amount, draws = draws, seed = 1
  )
}

example_support <- function(formula = spending ~ baseline, study = example_study(), ...) {
  spill_support(formula, study, exposure_index(c(0, 2, 4, 6), size = ~population),
    data = spill_example("households"), ...
  )
}

# A fresh R process that finds this copy of the package.
run_rscript <- function(code, attach = TRUE, timeout = 0) {
  installed <- file.exists(file.path(find.package("spillgmm"), "Meta"))
  testthat::skip_if_not(installed, "the package is not installed")
  script <- tempfile(fileext = ".R")
  library <- deparse1(c(dirname(find.package("spillgmm")), .libPaths()))
  writeLines(c(paste0(".libPaths(", library, ")"), if (attach) "library(spillgmm)", code), script)
  system2(file.path(R.home("bin"), "Rscript"), c("--vanilla", shQuote(script)),
    stdout = TRUE, stderr = TRUE, timeout = timeout
  )
}
