#!/usr/bin/env bash
# Measures how fast an interrupt returns, and how fast oversized jobs are refused under a 2 GB cap
# on memory. Needs Linux and the installed package. It prints times and asserts none.
set -euo pipefail

Rscript -e '
  library(spillgmm)
  n <- 2e5
  data <- data.frame(x = runif(n, 0, 400), y = runif(n, 0, 400), w = 0:1, outcome = rnorm(n))
  study <- spill_study(data, ~w, design_complete(), space_xy(~x, ~y))
  few <- spill_study(subset(data, x < 20), ~w, design_bernoulli(0.5), space_xy(~x, ~y))
  jobs <- list(
    draws = function() spill_study(data, ~w, design_complete(), draws = 9999),
    ring = function() spill_gmm(outcome ~ 1, study, exposure_ring(1:30 / 10)),
    reach = function() spill_reach(outcome ~ 1, study, exposure_ring(1:30 / 10)),
    outcomes = function() spill_reach(cbind(outcome, x, y) ~ 1, study, exposure_ring(1:30 / 10)),
    shapes = function() spill_reach(outcome ~ 1, study, exposure_shapes(10)),
    power = function() spill_power(few, exposure_ring(1:30 / 10), 1, 1, pool = TRUE),
    gravity = function() spill_gmm(outcome ~ 1, study, exposure_gravity(1:30 / 10, cutoff = 20)),
    kernel = function() spill_gmm(outcome ~ 1, study, exposure_ring(1:30 / 10),
      projection = projection_kernel()
    )
  )
  for (name in names(jobs)) for (after in c(1, 4)) {
    stamp <- tempfile()
    system(sprintf("(sleep %d; date +%%s.%%N > %s; kill -INT %d) &", after, stamp, Sys.getpid()))
    returned <- tryCatch({ jobs[[name]](); Sys.sleep(10) }, interrupt = function(e) Sys.time())
    delay <- as.double(returned) - scan(stamp, quiet = TRUE)
    cat(sprintf("%s, interrupted after %d s: back in %.2f s\n", name, after, delay))
  }
' 2>&1 | grep interrupted

ulimit -v 2000000
OPENBLAS_NUM_THREADS=1 Rscript -e '
  library(spillgmm)
  n <- 5e5
  data <- data.frame(x = runif(n, 0, 700), y = runif(n, 0, 700), w = 0:1, outcome = rnorm(n))
  study <- spill_study(data, ~w, design_complete(), space_xy(~x, ~y), draws = 499)
  jobs <- list(
    draws = function() spill_study(data, ~w, design_complete(), draws = 99999),
    enumeration = function() spill_study(data, ~w, design_complete(), draws = "all"),
    pairs = function() spill_gmm(outcome ~ 1, study, exposure_gravity(1:3)),
    index = function() spill_gmm(outcome ~ 1, study, exposure_index(0:5)),
    custom = function() spill_gmm(outcome ~ 1, study, exposure_custom(function(w, theta) w, 1:3))
  )
  for (name in names(jobs)) {
    time <- system.time(refusal <- tryCatch(jobs[[name]](), spillgmm_error_limit = identity))[3]
    cat(sprintf("%s refused in %.2f s: %s\n", name, time, conditionMessage(refusal)))
  }
'
