# Measures the package's speed and memory on simulated data.
#
#   Rscript inst/studies/benchmark.R [section ...]
#
# It writes results/simulated-benchmark.csv beside this file, where named sections replace only
# their own rows. Times are the best of a few, and are set against a yardstick from the same
# section: the product of two 2500 x 2500 matrices. Peak memory is read from /proc in a fresh
# process, so it needs Linux. Absent rivals are skipped.

library(spillgmm)
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "scenarios.R"))
source(file.path(here, "benchmark-plain-r.R"))
source(file.path(here, "benchmark-timing.R"))
results <- file.path(here, "results", "simulated-benchmark.csv")
options(spillgmm.threads = 2, cli.progress_show_after = Inf)

chosen <- commandArgs(TRUE)
wanted <- function(section) length(chosen) == 0 || section %in% chosen

scenario <- make_scenario("clustered")
villages <- observe(scenario)

# The `neighbours` are those within the largest of 30 radii.
scattered <- function(n, neighbours = 30) {
  side <- sqrt(n * pi * 9 / neighbours)
  data.frame(
    x = runif(n, 0, side), y = runif(n, 0, side), treated = rep_len(0:1, n), outcome = rnorm(n)
  )
}
fit_scattered <- function(data) {
  study <- spill_study(data, ~treated, design_complete(), space_xy(~x, ~y))
  spill_gmm(outcome ~ 1, study, exposure_ring(seq(0.1, 3, 0.1)))
}
reach_scattered <- function(data) {
  study <- spill_study(data, ~treated, design_complete(), space_xy(~x, ~y))
  spill_reach(outcome ~ 1, study, exposure_ring(seq(0.1, 3, 0.1)))
}

record_growth <- function(work, large, small, most = 12) {
  record(work, large$seconds / small$seconds, "times the time", paste("at most", most))
}

if (wanted("clustered")) {
  square <- matrix(rnorm(2500^2), 2500)
  yardstick <- seconds(function() square %*% square)
  record("yardstick", yardstick, "s")

  fit_clustered <- function(data, formula = outcome ~ 1) {
    spill_gmm(formula, study_of(data, 999), ring_of(seq(0.1, 30, 0.1)),
      moments = moments_bands(seq(0, 21, 3))
    )
  }
  clustered <- seconds(function() fit_clustered(villages), 7)
  record("clustered study and fit", clustered, "s")
  record("clustered study and fit, in yardsticks", clustered / yardstick, "yardsticks", "at most 3")
  peak <- in_fresh_process(fit_clustered, villages)$megabytes
  record("clustered study and fit, peak memory", peak, "MB", "under 500")

  options(spillgmm.threads = 1)
  record(
    "two threads against one", seconds(function() fit_clustered(villages), 7) / clustered,
    "times faster", "at least 1.7"
  )
  options(spillgmm.threads = 2)

  fit <- suppressMessages(fit_clustered(villages))
  record(
    "profile effect against its fit", seconds(function() spill_effect(fit)) / clustered,
    "times the time", "at most 1"
  )

  study <- study_of(villages, 999)
  # Plain R is timed at every thirtieth radius, and must give the same statistics.
  radii <- seq(1.5, 30, 3)
  setup <- system.time(plain <- plain_setup(scenario, villages, assignments(study)))[["elapsed"]]
  each <- system.time(
    statistics <- sapply(radii, plain_statistic, plain)
  )[["elapsed"]] / length(radii)
  same <- suppressMessages(
    spill_gmm(outcome ~ 1, study, ring_of(radii), moments = moments_bands(scenario$bands))
  )
  stopifnot(all.equal(statistics, as.data.frame(same)$statistic, tolerance = 1e-6))
  record(
    "against vectorized R with sparse matrices", (setup + 300 * each) / clustered, "times faster",
    "at least 100"
  )

  reach <- function() spill_reach(outcome ~ 1, study_of(villages, 999), ring_of(scenario$grid))
  record("spill_reach(), clustered study and fit", seconds(reach, 3), "s")
  options(spillgmm.simd = FALSE)
  record("the same on the portable kernels, as on an arm64 Mac", seconds(reach, 2), "s")
  options(spillgmm.simd = NULL)

  transfers <- spill_example("transfers")
  households <- spill_example("households")
  support <- seconds(times = 1, function() {
    study <- spill_study(transfers, ~treated, design_saturation(~sublocation, ~saturation),
      space_lonlat(~lon, ~lat),
      id = ~village, amount = ~amount, seed = 1
    )
    spill_support(spending ~ baseline, study, exposure_index(seq(0, 20, 2), size = ~population),
      data = households
    )
  })
  record(
    "ten supports, 653 villages, 8,000 households", support / yardstick, "yardsticks", "under 60"
  )
}

if (wanted("wide")) {
  wide <- list(bands = moments_bands(seq(0, 30, 0.3)), sieve = moments_sieve(100))
  for (name in names(wide)) {
    found <- in_fresh_process(input = list(data = villages, moments = wide[[name]]), function(x) {
      study <- study_of(x$data, 999)
      suppressWarnings(spill_gmm(outcome ~ 1, study, ring_of(1:30), moments = x$moments))
    }, times = 3)
    work <- paste0("100 moments (", name, "), clustered, 30 radii")
    record(work, found$seconds, "s")
    record(paste0(work, ", peak memory"), found$megabytes, "MB", "under 1,000")
  }
}

if (wanted("scale")) {
  small <- in_fresh_process(fit_scattered, scattered(1e4), 2)
  large <- in_fresh_process(fit_scattered, scattered(1e5), 2)
  record("100,000 units", large$seconds, "s")
  record_growth("100,000 units against 10,000", large, small)
  record("100,000 units, peak memory", large$megabytes, "MB", "under 1,000")
}

if (wanted("exhibits")) {
  bands <- function(study) {
    spill_distance(outcome ~ 1, study, scenario$bands, size = ~size, exclude = ~cluster)
  }
  study <- study_of(villages, 999)
  record("spill_distance(), clustered", seconds(function() bands(study)), "s", "under 1")
  reach <- suppressMessages(spill_reach(outcome ~ 1, study, ring_of(scenario$grid)))
  record("spill_response(), clustered", seconds(function() spill_response(reach)), "s", "under 1")
  exhibits <- in_fresh_process(input = scattered(1e5), function(data) {
    study <- spill_study(data, ~treated, design_complete(), space_xy(~x, ~y))
    spill_distance(outcome ~ 1, study, seq(0, 3, 0.5))
    spill_response(spill_gmm(outcome ~ x, study, exposure_ring(c(1, 1.5, 2))))
  })
  record("both exhibits, 100,000 units, peak memory", exhibits$megabytes, "MB", "under 1,000")
}

if (wanted("reach")) {
  small <- in_fresh_process(reach_scattered, scattered(1e4), 2)
  large <- in_fresh_process(reach_scattered, scattered(1e5), 2)
  record("spill_reach(), 100,000 units", large$seconds, "s")
  record_growth("spill_reach(), 100,000 units against 10,000", large, small)
  dense <- in_fresh_process(reach_scattered, scattered(1e4, 200), 2)
  record_growth("spill_reach(), 200 neighbours against 30", dense, small, 6.7)
}

if (wanted("checks")) {
  study <- study_of(villages, 999)
  fitting <- seconds(function() spill_reach(outcome ~ size, study), 3)
  fit <- suppressMessages(spill_reach(outcome ~ size, study))
  checks <- seconds(function() spill_check(fit, ~size), 1)
  record("spill_check() against its default fit", checks / fitting, "times the time")
}

if (wanted("plan")) {
  menu <- function(data, space, formula, radius) {
    sites <- spill_study(data, NULL, design_complete(prob = 0.4), space)
    spill_plan(formula, sites, exposure_ring(radius), seed = 1)
  }
  example <- spill_example("villages")
  small <- seconds(function() menu(example, space_lonlat(~lon, ~lat), baseline ~ 1, 12), 2)
  record("spill_plan(), the example villages", small, "s", "under 10")
  large <- seconds(function() menu(scattered(1e4), space_xy(~x, ~y), outcome ~ 1, 3), 1)
  record("spill_plan(), 10,000 sources", large, "s", "under 120")
}

# The processor's seconds on one thread, from the study to a policy effect.
default_analysis <- function(data) {
  options(spillgmm.threads = 1)
  sum(system.time({
    study <- spill_study(data, ~treated, design_complete(), space_xy(~x, ~y))
    suppressWarnings(spill_policy(spill_effect(spill_reach(outcome ~ 1, study)), 1, 0))
  })[c("user.self", "sys.self")])
}

# The same map, with 45% of its units in a city whose spread is this `share` of the map's side.
with_city <- function(data, share) {
  city <- seq_len(0.45 * nrow(data))
  data[city, c("x", "y")] <- rnorm(2 * length(city), max(data$x) / 2, share * max(data$x))
  data
}

if (wanted("default")) {
  # Neighbours' outcomes move together, so that the smoother has work to do.
  run <- function(data) {
    in_fresh_process(default_analysis, within(data, outcome <- outcome + sin(x / 5)))
  }
  sizes <- c("10,000" = 1e4, "100,000" = 1e5, "1,000,000" = 1e6)
  found <- lapply(sizes, function(n) run(scattered(n)))
  for (k in 2:3) {
    work <- paste("the default analysis,", names(sizes)[k], "units")
    record(work, found[[k]]$value, "processor s")
    record(paste0(work, ", peak memory"), found[[k]]$megabytes, "MB", "under 2,000")
    growth <- found[[k]]$value / found[[k - 1]]$value
    record(paste(work, "against", names(sizes)[k - 1]), growth, "times the time", "at most 12")
  }
  even <- scattered(2e4)
  for (share in c(0.05, 0.01)) {
    record(
      paste0(
        "the default analysis, 45% of 20,000 units in a city of ", 100 * share,
        "%, against an even map"
      ),
      run(with_city(even, share))$value / run(even)$value, "times the time", "at most 5"
    )
  }
}

if (wanted("million")) {
  huge <- in_fresh_process(reach_scattered, scattered(1e6))
  record("spill_reach(), 1,000,000 units", huge$seconds, "s")
  record("spill_reach(), 1,000,000 units, peak memory", huge$megabytes, "MB", "under 2,000")
}

# The same sources, whose treatment starts in a random period or never.
rolled_out <- function(sources, n_periods) {
  sources$id <- seq_len(nrow(sources))
  sources$start <- sample(rep_len(seq_len(n_periods + 1), nrow(sources)))
  panel <- merge(sources, data.frame(wave = seq_len(n_periods)))
  transform(panel, treated = as.numeric(start <= wave), outcome = rnorm(nrow(panel)))
}
fit_panel <- function(data) {
  study <- spill_study(
    data, ~treated, design_complete(), space_xy(~x, ~y), id = ~id, time = ~wave
  )
  formula <- if (max(data$wave) > 1) outcome ~ 1 | id + wave else outcome ~ 1
  spill_reach(formula, study, exposure_ring(seq(0.1, 3, 0.1)))
}

if (wanted("periods")) {
  few <- scattered(5000)
  one <- seconds(function() fit_panel(rolled_out(few, 1)), 3)
  record(
    "spill_reach(), ten periods against one",
    seconds(function() fit_panel(rolled_out(few, 10)), 2) / one,
    "times the time", "at most 11"
  )
}

if (wanted("long-panel")) {
  long <- in_fresh_process(fit_panel, rolled_out(scattered(1e5), 10))
  record("100,000 sources over ten periods, peak memory", long$megabytes, "MB", "under 2,000")
}

if (wanted("others")) {
  # Each side goes from a fitted regression's scores to the sums over pairs, with its own search.
  points <- data.frame(
    lon = runif(1e5, 0, 10), lat = runif(1e5, 0, 10), x = rnorm(1e5), y = rnorm(1e5), treated = 0:1
  )
  space <- spill_study(
    points, ~treated, design_complete(), space_lonlat(~lon, ~lat), draws = 1
  )$space
  scores <- cbind(1, points$x) * residuals(lm(y ~ x, points))
  conley <- seconds(function() {
    inside <- asNamespace("spillgmm")
    inside$pair_sums(cov_conley(20, "uniform"), scores, 2, inside$new_places(1:1e5), NULL, space)
  })
  record("Conley sums, 100,000 points, 20 km", conley, "s")
  if (requireNamespace("fixest", quietly = TRUE)) {
    fixest::setFixest_nthreads(2)
    model <- fixest::feols(y ~ x, points, demeaned = TRUE)
    rival <- seconds(
      function() fixest::vcov_conley(model, "lat", "lon", 20, distance = "spherical"), 2
    )
    record("Conley sums against fixest", rival / conley, "times faster", "at least 1")
    if (requireNamespace("fastconley", quietly = TRUE)) {
      rival <- seconds(function() {
        fastconley::vcovSpHAC(model,
          lat = "lat", lon = "lon", kernel = "uniform", dist_cutoff = 20, ncores = 2, data = points
        )
      })
      record("Conley sums against fastconley", rival / conley, "times faster", "at least 1")
    }
  }

  if (requireNamespace("randomizr", quietly = TRUE)) {
    declaration <- randomizr::declare_ra(
      blocks = villages$block, clusters = villages$cluster, prob = 0.38
    )
    rival <- seconds(function() replicate(999, randomizr::conduct_ra(declaration)), 2)
    ours <- seconds(function() study_of(villages, 999))
    record(
      "999 blocked cluster draws against randomizr", rival / ours, "times faster", "at least 20"
    )
    ours <- seconds(function() assignments(study_of(villages, 999)))
    record("the same, unpacked into a matrix", rival / ours, "times faster")
  }
}

dir.create(file.path(here, "results"), showWarnings = FALSE)
table <- do.call(rbind, rows)
if (length(chosen) > 0 && file.exists(results)) {
  kept <- read.csv(results)
  table <- rbind(kept[!kept$work %in% table$work, ], table)
}
write.csv(table, results, row.names = FALSE)
writeLines(
  paste0(
    "two threads, R ", getRversion(), ", ", basename(extSoftVersion()[["BLAS"]]),
    " from ", basename(dirname(extSoftVersion()[["BLAS"]]))
  ),
  file.path(here, "results", "benchmark-hardware.txt")
)
