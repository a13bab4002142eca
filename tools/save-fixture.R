# Saves one small object of each class, on simulated data, for later releases to open. Run it from
# the package's root when the format version rises. Never rewrite the file of a released version.

library(spillgmm)
source("tests/testthat/helper-oracle.R")
source("tests/testthat/helper-data.R")

study <- toy_study(toy_data(), 39)
fit <- spill_gmm(y ~ x, study, exposure_ring(1:5, ~size))
effect <- spill_effect(fit)
support <- spill_support(y ~ x, study, exposure_index(c(0, 2, 4)))
objects <- list(
  study = study, fit = fit, effect = effect, policy = spill_policy(effect),
  model = spill_effect(fit, model = function(data) lm(y ~ .treatment + .exposure, data)),
  combination = spill_combine(~ a[2] / a[1], a = effect), support = support,
  comparison = spill_compare(ring = fit, index = support$fits[[2]]), path = spill_effect(support),
  split = spill_split(support, ~ward, times = 2, seed = 1),
  sieve = spill_sieve(update(fit, moments = moments_sieve(3))),
  power = spill_power(study, exposure_ring(1:5), at = 3, effect = 1:2, times = 3, seed = 1)
)
file <- paste0("tests/testthat/fixtures/simulated-format-", study$format_version, ".rds")
saveRDS(list(objects = objects, tables = lapply(objects[-1], tidy)), file, compress = "xz")
