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

# Policies warn of their slopes and of extrapolation, which in a toy study they often would.
# A file that tests other things calls them through this, which leaves that advice out.
without_advice <- function(name) {
  advice <- paste0("spillgmm_warning_", c("slopes", "extrapolation"))
  function(...) {
    call <- sys.call()
    call[[1]] <- call("::", quote(spillgmm), as.name(name))
    withCallingHandlers(eval(call, parent.frame()), spillgmm_warning = function(condition) {
      if (inherits(condition, advice)) invokeRestart("muffleWarning")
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
  # On a busy machine a progress bar would join the output.
  start <- c(paste0(".libPaths(", library, ")"), "options(cli.progress_show_after = Inf)")
  writeLines(c(start, if (attach) "library(spillgmm)", code), script)
  system2(file.path(R.home("bin"), "Rscript"), c("--vanilla", shQuote(script)),
    stdout = TRUE, stderr = TRUE, timeout = timeout
  )
}

expect_oracle <- function(fit, case) {
  expect_same(as.data.frame(fit)[-1], oracle_reach(case), 1e-6)
  expect_same(unlist(spill_test(fit, "none")[c("statistic", "p.value")]), oracle_spillovers(case))
}

toy_rings <- function(data, radii, self = diag(nrow(data)) == 1, share = TRUE) {
  lapply(radii, function(r) oracle_weights(toy_distance(data) <= r, 1, self, share))
}

# The same villages, with their wards dealt among three arms in each zone.
toy_arms <- function(n = 90, seed = 1) {
  data <- toy_data(n, seed)
  zone <- data$zone[match(seq_len(max(data$ward)), data$ward)]
  deal <- function(x) sample(rep_len(c("none", "cash", "food"), length(x)))
  data$arm <- ave(as.character(zone), zone, FUN = deal)[data$ward]
  rings <- toy_rings(data, c(3, 4))
  cash <- data$arm == "cash"
  food <- data$arm == "food"
  data$y <- drop(0.5 * data$x + cash - food + 4 * rings[[1]] %*% cash + 3 * rings[[2]] %*% food) +
    rnorm(n, 0, 0.5)
  data
}

arms_study <- function(data = toy_arms(), ...) {
  quiet(toy_study(data, treatment = ~arm, control = "none", ...))
}

# A roll-out over three waves, with its rows in no order and some outcomes missing.
toy_panel <- function(n = 45, seed = 1) {
  villages <- toy_data(n, seed)
  villages$start <- sample(rep_len(2:4, max(villages$ward)))[villages$ward]
  data <- merge(villages, data.frame(wave = 1:3))[sample(3 * n), ]
  rownames(data) <- NULL
  data$treated <- as.numeric(data$start <= data$wave)
  data$dose <- runif(3 * n, 1, 2)
  data$x <- rnorm(3 * n)
  data$y <- data$y + data$treated + drop(3 * panel_rings(data, 4)[[1]] %*% data$treated) +
    rnorm(3 * n)
  data$y[c(2, 30, 77)] <- NA
  data
}

panel_rings <- function(data, radii, lag = 0, size = 1) {
  left_out <- outer(data$id, data$id, `==`) | outer(data$wave - lag, data$wave, `!=`)
  lapply(radii, function(r) oracle_weights(toy_distance(data) <= r, size, left_out))
}

panel_study <- function(data = toy_panel(), design = design_complete(~ward), ...) {
  toy_study(data, design = design, time = ~wave, ...)
}

# The data of a figure's first mark of this `kind`, and with this `label` if one is given.
drawn <- function(x, kind, label = NULL, level = 0.95) {
  matches <- function(mark) mark$kind == kind && (is.null(label) || identical(mark$label, label))
  Find(matches, charts_of(x, level)[[1]]$marks)$data
}

arm_ring <- function(arm, radii = 2:5) exposure_ring(radii, arm = arm)

changed <- function(..., data = toy_data()) {
  data[names(list(...))] <- list(...)
  data
}

index_toy <- function(seed, weights = c(0.7, 0.5, -0.2), share = TRUE) {
  data <- toy_data(240, seed)
  toy <- toy_parts(data, toy_study(data, 79, design_complete()))
  toy$annuli <- oracle_bands(toy$distance, 0:3 * 1.5, toy$w, 1, toy$self, share)
  toy$index <- function(weights) Reduce(`+`, Map(`*`, toy$annuli, weights))
  signal <- toy$index(weights)[, 1]
  toy$data$y <- toy$data$x + signal / sd(signal) + rnorm(240, 0, 0.5)
  toy$study <- toy_study(toy$data, 79, design_complete())
  toy$map <- exposure_index(0:3 * 1.5, scale = if (share) "share" else "sum")
  toy
}

ring_fit <- function(study = toy_study(), ...) {
  toy_fit(study, exposure = exposure_ring(3, ~size), ...)
}

# 50 regions over 30 industries, whose shocks have uneven means.
toy_shares <- function() {
  set.seed(1)
  industries <- data.frame(code = paste0("i", 1:30), mean = rnorm(30))
  draw <- function(data) rnorm(30, data$mean)
  industries$shock <- draw(industries)
  study <- spill_study(industries, ~shock, design_custom(draw), id = ~code, draws = 59, seed = 1)
  x <- matrix(rlnorm(1500) * (runif(1500) < 0.2), 50)
  regions <- data.frame(region = sample(101:150), y = drop(x %*% industries$shock) + rnorm(50))
  at <- which(x > 0, arr.ind = TRUE)
  table <- data.frame(
    region = regions$region[at[, 1]], code = industries$code[at[, 2]], share = x[at]
  )
  list(
    study = study, x = x, regions = regions, table = table,
    w = cbind(industries$shock, assignments(study))
  )
}
