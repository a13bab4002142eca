# Times a whole analysis against the release of commit 46230ae, on simulated data. Run it from a
# clone, on Debian or Ubuntu with both OpenBLAS and the reference BLAS installed:
#
#   Rscript inst/studies/benchmark-release.R [rounds]
#
# It writes results/simulated-benchmark-release.csv. The two versions take turns, and each keeps its
# best of the rounds. Every round starts a fresh R, so nothing is left from an earlier call. Times
# are the processor's, on one thread, so that other work on the machine hardly moves them.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "scenarios.R"))
source(file.path(here, "benchmark-timing.R"))
rounds <- as.integer(c(commandArgs(TRUE), 3)[1])

# Installs a commit, or the working tree, and returns its library.
build <- function(commit = NULL) {
  folders <- file.path(tempfile(), c("source", "library"))
  lapply(folders, dir.create, recursive = TRUE)
  parts <- "configure cleanup DESCRIPTION NAMESPACE R src inst/extdata"
  pack <- if (is.null(commit)) paste("tar c", parts) else paste("git archive", commit)
  status <- system(paste0(
    "cd ", shQuote(file.path(here, "..", "..")), " && ", pack, " | tar x -C ", folders[1],
    " && MAKEFLAGS=-j2 R CMD INSTALL --preclean --no-docs -l ", folders[2], " ", folders[1],
    " > /dev/null 2>&1"
  ))
  if (status != 0) stop("Could not build ", c(commit, "the working tree")[1])
  folders[2]
}
libraries <- c(old = build("46230ae"), new = build())

# The seconds of each job, from the study to a policy effect.
analysis <- function(x) {
  options(spillgmm.threads = 1)
  timed <- function(exposure) {
    forget_neighbours()
    sum(system.time(suppressWarnings(suppressMessages({
      fit <- spill_reach(outcome.1 ~ baseline | block, study_of(x$villages, 999), exposure)
      spill_policy(spill_effect(fit), policy = 1, baseline = 0)
    })))[c("user.self", "sys.self")])
  }
  set.seed(1)
  c(shapes = timed(exposure_shapes()), ring = timed(ring_of(1:30)))
}

# R finds its BLAS and LAPACK in these folders first.
folders <- function(...) paste(Sys.glob(file.path("/usr/lib/*", c(...))), collapse = ":")
settings <- c(OpenBLAS = folders("openblas-pthread"), "reference BLAS" = folders("blas", "lapack"))
villages <- rollout_villages()

for (name in names(settings)) {
  stopifnot(nzchar(settings[[name]]))
  Sys.setenv(
    R_LD_LIBRARY_PATH = paste(settings[[name]], R.home("lib"), sep = ":"), OPENBLAS_NUM_THREADS = 1
  )
  run <- function(version) {
    in_fresh_process(analysis, list(villages = villages), library = libraries[[version]])$value
  }
  best <- apply(replicate(rounds, cbind(old = run("old"), new = run("new"))), 1:2, min)
  against <- function(work, job, target = "") {
    work <- paste0(name, ": ", work)
    record(work, best[job, "new"], "s")
    ratio <- best[job, "old"] / best[job, "new"]
    record(paste0(work, ", against the release"), ratio, "times faster", target)
  }
  against("exposure_shapes(), from the study to a policy", "shapes", "at least 15")
  against("a ring of 30 radii, from the study to a policy", "ring")
}

write.csv(
  do.call(rbind, rows), file.path(here, "results", "simulated-benchmark-release.csv"),
  row.names = FALSE
)
