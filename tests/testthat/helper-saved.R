# One small object of every class and kind that a user can save, and the numbers that each feeds.
# tools/save-fixture.R runs these under a release, so they use its exported functions alone.

saved_choices <- function() {
  list(
    design = design_complete(~ward, ~zone), space = space_xy(~east, ~north),
    ring = exposure_ring(1:5, ~size), fixed = exposure_ring(3, exclude = ~ward),
    gravity = exposure_gravity(c(0.2, 0.5, 1), 8), access = exposure_market_access(1:3, 1),
    index = exposure_index(c(0, 2, 4)), group = exposure_group(~ id %% 12),
    custom = exposure_custom(
      function(w, theta) w[c(2:60, 1), ] + theta$a * w[c(3:60, 1:2), ]^theta$b,
      data.frame(a = c(0, 1, 2), b = c(1, 1, 2))
    ),
    bands = moments_bands(0:3 * 2, list(identity, abs)), scan = moments_scan(c(0, 2, 4, 6)),
    sieve = moments_sieve(3), own = moments_custom(function(w) list(w[60:1, ], w[c(2:60, 1), ])),
    ridge = projection_ridge(), conley = cov_conley(5), cluster = cov_cluster(~ward),
    placebo = cov_placebo()
  )
}

fits_from <- function(x) {
  data <- toy_data(60)
  study <- spill_study(data, ~treated, x$design, x$space, id = ~id, draws = 39, seed = 1)
  network <- toy_study(data, 39, space = space_network(data.frame(from = 1:59, to = 2:60)))
  fit <- function(exposure, ...) spill_gmm(y ~ x, study, exposure, ...)
  list(
    ring = fit(x$ring, covariance = x$placebo), fixed = fit(x$fixed, weights = ~weight),
    gravity = fit(x$gravity, moments = x$bands), access = fit(x$access, projection = x$ridge),
    index = fit(x$index, covariance = x$cluster), group = fit(x$group), custom = fit(x$custom),
    scan = fit(x$ring, moments = x$scan), sieve = fit(x$ring, moments = x$sieve),
    own = fit(x$ring, moments = x$own, given = list(near = x$fixed)),
    paper = fit(x$ring, covariance = x$conley, method = "twostep", adjust = FALSE),
    hops = spill_gmm(y ~ x | zone, network, exposure_hops(1:2)),
    households = spill_gmm(spend ~ age, study, x$ring, toy_households(data, 2), subset = ~ id > 3)
  )
}

saved_objects <- function() {
  choices <- saved_choices()
  fits <- fits_from(choices)
  study <- toy_study(toy_data(60), 39)
  fits$reach <- spill_reach(y ~ x, study, choices$ring)
  effect <- spill_effect(fits$ring)
  support <- spill_support(y ~ x, study, choices$index)
  shapes <- toy_reach(study, exposure = exposure_shapes(5, c("ring", "power")))
  results <- list(
    effect = effect, union = spill_effect(fits$scan, uncertainty = "union"),
    delta = spill_effect(fits$index), general = spill_effect(fits$ring, ~ log1p(.exposure) + x),
    received = spill_effect(
      fits$fixed, received = ~ treated * (id > 4), covariance = cov_conley(5)
    ),
    model = spill_effect(fits$ring, model = function(data) lm(y ~ .treatment + .exposure, data)),
    by_lot = spill_effect(fits$reach),
    by_unit = spill_policy(spill_effect(fits$reach), 1, slopes = "unit"),
    policy = spill_policy(effect, 1), combination = spill_combine(~ a[2] / a[1], a = effect),
    support = support, path = spill_effect(support),
    split = spill_split(support, ~ward, times = 2, seed = 1),
    comparison = spill_compare(ring = fits$ring, index = fits$index),
    curve = spill_sieve(fits$sieve),
    power = spill_power(study, choices$ring, at = 3, effect = 1:2, times = 3, seed = 1),
    distance = spill_distance(y ~ x, study, 0:3 * 2), response = spill_response(fits$reach),
    outcomes = spill_effect(spill_reach(cbind(y, x) ~ 1, study, exposure_ring(3))),
    arms = spill_effect(toy_reach(arms_study(toy_arms(60), 39), exposure = exposure_ring(3:4))),
    panel = toy_reach(toy_study(toy_panel(30), 39, time = ~wave), y ~ 1 | id, exposure_ring(3:4)),
    shapes = shapes, of_shapes = spill_effect(shapes), overview = spillover(y ~ x, study),
    overview_by = spillover(cbind(y, y2) ~ x, study, within = 5, by = ~.treatment),
    by_group = spill_effect(fits$reach, by = ~.treatment), checks = spill_check(fits$reach, ~size),
    marginal = spill_policy(spill_effect(fits$fixed), "marginal"),
    cumulative = spill_distance(y ~ x, study, by = ~zone, cumulative = TRUE),
    plan = spill_plan(x ~ 1, study, exposure_ring(3), list(wards = choices$design), seed = 1),
    shocks = toy_reach(toy_study(toy_data(60), 39, design_shocks(~zone), treatment = ~y2)),
    joint = toy_reach(study, exposure = exposure_joint(
      near = exposure_ring(2:3), far = exposure_weights(1 / (1 + toy_distance(toy_data(60))), 1:2)
    ))
  )
  list(
    choices = choices, study = study, fits = fits, results = results,
    summaries = list(
      summary(study), summary(fits$sieve), summary(effect), summary(fits$reach),
      summary(results$distance), spill_test(fits$ring)
    )
  )
}

next_steps <- function(saved) {
  numbers <- function(table) Filter(is.numeric, table)
  read <- function(x) numbers(tidy(x))
  from_fit <- function(fit) {
    at <- if (length(coef(fit)) > 0) spill_test(fit, at = ceiling(coef(fit) * 1.1))$statistic
    list(
      read(fit), numbers(as.data.frame(fit)), glance(fit)[1:7], exposures(fit), at,
      read(spill_policy(spill_effect(fit), 1)), read(update(fit, . ~ . + east)),
      if (!inherits(fit, "spill_reach")) spill_test(fit, times = 2, seed = 1)$simulated
    )
  }
  results <- saved$results
  effects <- Filter(
    function(x) inherits(x, c("spill_effect", "spill_path", "spill_split")), results
  )
  list(
    choices = lapply(fits_from(saved$choices), read),
    study = read(spill_gmm(y ~ x, saved$study, exposure_ring(1:4))),
    fits = lapply(saved$fits, from_fit), wald = lapply(saved$fits[c("paper", "index")], vcov),
    sieve = read(spill_sieve(saved$fits$sieve, step = 2)), results = lapply(results, read),
    policies = lapply(effects, function(x) read(spill_policy(x))),
    updated = read(update(results$effect, covariance = cov_cluster(~ward))),
    combined = read(spill_combine(~ a / b, a = results$policy, b = spill_policy(results$effect))),
    along = read(spill_combine(~ 2 * a[2], a = results$path)),
    path = read(spill_effect(results$support)),
    split = read(spill_split(results$support, ~ward, times = 2, seed = 2))
  )
}
