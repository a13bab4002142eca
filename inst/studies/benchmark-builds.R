# Times this source against the first release, on simulated data, as Linux, Windows and a Mac build
# them. Run it from a clone, on Linux with gcc and clang:
#
#   Rscript inst/studies/benchmark-builds.R
#
# It writes results/simulated-benchmark-builds.csv. Every build runs on this processor, so the rows
# show what the compiler, the kernels and the threads do, and not the speed of another machine.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "scenarios.R"))
source(file.path(here, "benchmark-timing.R"))
Sys.setenv(OPENBLAS_NUM_THREADS = 1, MAKEFLAGS = "-j2")

# Installs a commit, or the working tree, with these lines of Makevars, and returns its library.
build <- function(commit, makevars = "") {
  folders <- file.path(tempfile(), c("source", "library"))
  lapply(folders, dir.create, recursive = TRUE)
  parts <- "DESCRIPTION NAMESPACE R src inst/extdata"
  pack <- if (is.null(commit)) paste("tar c configure cleanup", parts) else
    paste("git archive", commit, parts)
  writeLines(makevars, settings <- tempfile())
  status <- system(paste0(
    "cd ", shQuote(file.path(here, "..", "..")), " && ", pack, " | tar x -C ", folders[1],
    " && R_MAKEVARS_USER=", settings, " R CMD INSTALL --preclean -l ", folders[2], " ", folders[1],
    " > /dev/null 2>&1"
  ))
  if (status != 0) stop("Could not build ", c(commit, "the working tree")[1])
  folders[2]
}

# Only kernels.c is told that it is on Windows. A Mac has clang, no OpenMP and no AVX2.
windows <- "kernels.o: CPPFLAGS += -D_WIN32"
mac <- c("CC = clang", "CFLAGS = -O2", "SHLIB_OPENMP_CFLAGS =")
builds <- lapply(list(Linux = "", Windows = windows, Mac = mac), function(makevars) {
  c(old = build("ffa02ed", makevars), new = build(NULL, makevars))
})
library(spillgmm, lib.loc = builds$Linux[["new"]])
villages <- observe(make_scenario("clustered"))

# Seconds for the study and one fit.
time_fit <- function(fit, version, platform = "Linux", threads = 2, data = villages, times = 1) {
  input <- list(fit = fit, data = data, threads = threads, simd = platform != "Mac")
  in_fresh_process(input = input, times = times, library = builds[[platform]][[version]], \(x) {
    options(spillgmm.threads = x$threads, spillgmm.simd = x$simd)
    set.seed(1)
    suppressWarnings(x$fit(study_of(x$data, 999), ring_of(seq(0.1, 30, 0.1))))
  })[[1]]
}

bands <- \(study, ring) spill_gmm(outcome ~ 1, study, ring, moments = moments_bands(seq(0, 21, 3)))
scan_grid <- \(study, ring) spill_gmm(outcome ~ 1, study, ring, moments = moments_scan())
reach <- \(study, ring) spill_reach(outcome ~ 1, study, ring)
by_default <- \(study, ring) spill_reach(outcome ~ 1, study)

# Old and new take turns, so that a busy spell falls on both.
for (platform in names(builds)) {
  best <- apply(replicate(if (platform == "Linux") 3 else 1, c(
    time_fit(scan_grid, "old", platform), time_fit(reach, "new", platform),
    time_fit(bands, "old", platform), time_fit(by_default, "new", platform, times = 2)
  )), 1, min)
  name <- function(text) paste0(platform, ": spill_reach(), ", text)
  record(name("300 radii"), best[2], "s")
  record(name("against the first scan"), best[2] / best[1], "times the time", "at most 0.33")
  record(name("default grid"), best[4], "s")
  record(name("against the first bands"), best[4] / best[3], "times the time", "at most 0.5")
}

turns <- expand.grid(threads = 1:2, version = c("old", "new"), stringsAsFactors = FALSE)
times <- replicate(5, mapply(time_fit, list(bands), turns$version, "Linux", turns$threads))
gain <- apply(times[c(1, 3), ] / times[c(2, 4), ], 1, median)
record("two threads with OpenMP, first release", gain[1], "times faster")
record("two threads without it", gain[2], "times faster", "90% of the above")

ridge <- function(study, ring) {
  index <- exposure_index(seq(0, 20, 2), size = ~size, exclude = ~cluster)
  spill_gmm(outcome ~ 1, study, index, projection = projection_ridge())
}
fewer <- villages
fewer$outcome[which(!is.na(fewer$outcome))[-(1:200)]] <- NA
record(
  "ridge with an index of ten bands, 200 units, against the first release",
  time_fit(ridge, "old", data = fewer) / time_fit(ridge, "new", data = fewer), "times faster",
  "at least 5"
)

# The transfers notebook's call, on its own example.
supports <- function(study, ring) {
  study <- spill_study(spill_example("transfers"), ~treated,
    design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
    id = ~village, amount = ~amount, draws = 199, seed = 1
  )
  spill_support(spending ~ baseline, study, exposure_index(seq(0, 20, 2), size = ~population),
    data = spill_example("households"), weights = ~weight, projection = projection_ridge()
  )
}
record(
  "ridge at ten supports, 653 villages, against the first release",
  time_fit(supports, "old") / time_fit(supports, "new"), "times faster", "at least 5"
)

# The custom function hands back rings that were made beforehand, and so takes no time itself.
scenario <- make_scenario("individual")
study <- study_of(observe(scenario), 999)
radii <- seq(0.2, 6, 0.2)
w <- cbind(study$data$treated, assignments(study))
near <- pair_distances(scenario$sources, scenario$sources) + diag(Inf, nrow(w))
rings <- lapply(radii, function(r) (near <= r) %*% w / pmax(rowSums(near <= r), 1))
maps <- list(exposure_custom(\(w, theta) rings[[match(theta, radii)]], radii), exposure_ring(radii))
fits <- list(
  "spill_gmm()" = \(map) spill_gmm(outcome ~ 1, study, map, moments = moments_bands(0:7)),
  "spill_reach()" = \(map) spill_reach(outcome ~ 1, study, map, rivals = list(), refine = FALSE)
)
for (name in names(fits)) {
  times <- vapply(maps, function(map) seconds(function() fits[[name]](map)), 0)
  record(
    paste0(name, ", a custom ring against the built-in"), times[1] / times[2], "times the time",
    "at most 2"
  )
}

write.csv(
  do.call(rbind, rows), file.path(here, "results", "simulated-benchmark-builds.csv"),
  row.names = FALSE
)
