# Arms, roll-outs, joint maps and shift-share designs. See calibration.R.
#
# Places clump, as in clumped_geometry(). Outcomes are skewed, and the own effect is larger in town.
# Every spillover's slope is the same for all units, so the truth needs no weights.

# `n` sources in `n_clusters`, each source in that of the nearest of some of them.
clumped_sources <- function(n, n_clusters = n) {
  sources <- clumped_geometry(n, spread = 4, radius = NA, most = 1)$sources
  if (n_clusters < n) {
    sources$cluster <- max.col(-pair_distances(sources, sources[sample(n, n_clusters), ]), "first")
  }
  sources
}

skewed_noise <- function(sources, range = 5) {
  n <- nrow(sources)
  field <- crossprod(chol(exp(-pair_distances(sources, sources) / range)), rnorm(n))
  2 * exp(0.5 * (0.4 * as.vector(field) + 0.9 * rnorm(n)))
}

as_shares <- function(links) links / pmax(rowSums(links), 1)

ring_shares <- function(sources, radius) {
  apart <- outer(sources$cluster, sources$cluster, `!=`)
  as_shares(pair_distances(sources, sources) <= radius & apart)
}

# A row of figures. Those that do not apply stay NA.
kind_row <- function(...) {
  names <- c(
    "false_spillovers", "gmm_false", "shows", "covers", "gmm_covers", "own_covers", "slope_covers",
    "second_covers", "second_slope_covers", "policy_covers", "channel_false", "as_noise_false"
  )
  row <- setNames(rep(list(NA_real_), length(names)), names)
  list2DF(replace(row, ...names(), lapply(list(...), as.double)))
}

no_spillovers_rejected <- function(fit) rejects(spill_test(fit, at = "none"))

accepts <- function(fit, at) !isTRUE(rejects(spill_test(fit, at = at)))

prepare_arms <- function(cash) {
  set.seed(1)
  sources <- clumped_sources(600, 150)
  list(
    sources = sources, base = skewed_noise(sources), slopes = c(cash = cash, food = 3),
    weights = list(cash = ring_shares(sources, 3), food = ring_shares(sources, 6))
  )
}

deal_arms <- function(data) sample(rep(c("none", "cash", "food"), 50))[data$cluster]

# One lottery. `none` has no spillover of cash. Own cash adds 1, and own food 0.5 or in town 1.5.
arms_study <- function(scenario, design = design_complete(~cluster)) {
  data <- scenario$sources
  data$arm <- deal_arms(data)
  spillover <- function(arm) {
    scenario$slopes[[arm]] * as.vector(scenario$weights[[arm]] %*% (data$arm == arm))
  }
  data$none <- scenario$base + (data$arm == "cash") + (0.5 + data$in_town) * (data$arm == "food") +
    spillover("food")
  data$outcome <- data$none + spillover("cash")
  spill_study(data, ~arm, design, space_xy(~x, ~y), control = "none", draws = calibration_draws)
}

arm_ring <- function(arm = NULL, radius = 1:10) exposure_ring(radius, exclude = ~cluster, arm = arm)

analyse_arms <- function(scenario) {
  study <- arms_study(scenario)
  fits <- spill_reach(outcome ~ 1, study, arm_ring(), rivals = list())
  effects <- lapply(fits, spill_effect)
  exposed <- vapply(scenario$weights, function(x) mean(rowSums(x)), 0) * scenario$slopes
  contrast <- 0.5 - mean(scenario$sources$in_town) + exposed[["cash"]] - exposed[["food"]]
  bands <- spill_gmm(cbind(none, outcome) ~ 1, study, arm_ring("cash", 3))
  kind_row(
    false_spillovers = spillovers_show(study, arm_ring("cash"), "none"),
    gmm_false = no_spillovers_rejected(bands$none), gmm_covers = accepts(bands$outcome, 3),
    shows = no_spillovers_rejected(fits$cash), covers = accepts(fits$cash, 3),
    second_covers = accepts(fits$food, 6), own_covers = holds(confint(effects$cash, 1), 1),
    slope_covers = holds(confint(effects$cash, 2), scenario$slopes[["cash"]]),
    second_slope_covers = holds(confint(effects$food, 2), scenario$slopes[["food"]]),
    policy_covers = holds(confint(spill_policy(spill_effect(fits), "cash", "food")), contrast)
  )
}

# Only food spills. `as_noise_false` is for cash against all the rest, with the arms not declared.
analyse_other_arm <- function(scenario, design = design_complete(~cluster)) {
  study <- arms_study(scenario, design)
  fit <- spill_reach(outcome ~ 1, study, arm_ring("cash"), rivals = list())
  effect <- spill_effect(fit)
  as_noise <- spill_study(study$data, ~ arm == "cash", design_complete(~cluster), space_xy(~x, ~y),
    draws = calibration_draws
  )
  kind_row(
    false_spillovers = no_spillovers_rejected(fit),
    gmm_false = no_spillovers_rejected(spill_gmm(outcome ~ 1, study, arm_ring("cash", 5))),
    own_covers = holds(confint(effect, 1), 1),
    slope_covers = holds(confint(effect, ".exposure"), 0),
    policy_covers = holds(confint(spill_policy(effect, "cash", "none")), 1),
    as_noise_false = spillovers_show(as_noise, arm_ring(), "outcome")
  )
}

# Each source has a level and a trend of its own, and a tenth of the outcomes are missing.
prepare_rollout <- function() {
  set.seed(1)
  sources <- clumped_sources(300, 80)
  level <- 2 * skewed_noise(sources)
  trend <- skewed_noise(sources) / 4
  base <- sapply(1:4, function(wave) level + wave * trend + skewed_noise(sources))
  list(
    sources = sources, base = replace(base, runif(1200) < 0.1, NA),
    weights = ring_shares(sources, 5)
  )
}

analyse_rollout <- function(scenario) {
  sources <- scenario$sources
  treated <- outer(sample(rep(2:5, 20))[sources$cluster], 1:4, `<=`) + 0
  exposure <- scenario$weights %*% treated
  own <- (0.5 + sources$in_town) * treated
  data <- data.frame(
    sources, id = 1:300, wave = c(col(treated)), treated = c(treated), row.names = NULL
  )
  data$none <- c(scenario$base + own)
  data$outcome <- data$none + 2 * c(exposure)
  study <- spill_study(data, ~treated, design_complete(~cluster), space_xy(~x, ~y),
    id = ~id, time = ~wave, draws = calibration_draws
  )
  fits <- spill_reach(cbind(none, outcome) ~ 1 | id + wave, study, arm_ring(), rivals = list())
  bands <- spill_gmm(cbind(none, outcome) ~ 1 | id + wave, study, arm_ring(radius = 5))
  effect <- spill_effect(fits$outcome)
  kind_row(
    false_spillovers = no_spillovers_rejected(fits$none),
    gmm_false = no_spillovers_rejected(bands$none),
    shows = no_spillovers_rejected(fits$outcome), covers = accepts(fits$outcome, 5),
    gmm_covers = accepts(bands$outcome, 5), slope_covers = holds(confint(effect, ".exposure"), 2),
    policy_covers = holds(
      confint(spill_policy(effect)), mean((own + 2 * exposure)[!is.na(data$none)])
    )
  )
}

# Friends are likelier the nearer they live, so the two channels overlap. The truth is two hops.
prepare_channels <- function() {
  set.seed(1)
  sources <- clumped_sources(400)
  chance <- exp(-pair_distances(sources, sources) / 4) * (1 - diag(400))
  friends <- matrix(runif(400^2) < 1.5 * chance / rowSums(chance), 400)
  friends <- friends | t(friends)
  within_two <- (friends | friends %*% friends > 0) & diag(400) == 0
  list(
    sources = sources, base = skewed_noise(sources), ring = ring_shares(sources, 3),
    friends = friends + 0, network = as_shares(within_two)
  )
}

analyse_channels <- function(scenario) {
  data <- scenario$sources
  data$treated <- sample(rep(0:1, 200))
  near <- 2 * as.vector(scenario$ring %*% data$treated)
  data$none <- scenario$base + (0.5 + data$in_town) * data$treated
  data$ring_only <- data$none + near
  data$outcome <- data$ring_only + 2 * as.vector(scenario$network %*% data$treated)
  spaces <- list(space_xy(~x, ~y), space_network(unname(scenario$friends)))
  study <- spill_study(data, ~treated, design_complete(), spaces, draws = calibration_draws)
  joint <- function(radius, hops) {
    exposure_joint(near = exposure_ring(radius), friends = exposure_hops(hops))
  }
  fits <- spill_reach(cbind(none, ring_only, outcome) ~ 1, study, joint(1:6, 1:3))
  bands <- spill_gmm(cbind(none, outcome) ~ 1, study, joint(3, 2))
  effect <- spill_effect(fits$outcome)
  truth <- c(near = 3, friends = 2)
  everyone <- 0.5 + mean(data$in_town) + 2 * mean(rowSums(scenario$ring + scenario$network))
  kind_row(
    false_spillovers = no_spillovers_rejected(fits$none),
    gmm_false = no_spillovers_rejected(bands$none),
    channel_false = asNamespace("spillgmm")$channel_p_values(
      fits$ring_only, 0.95
    )[["friends"]] <= 0.05,
    shows = no_spillovers_rejected(fits$outcome), covers = accepts(fits$outcome, truth),
    gmm_covers = accepts(bands$outcome, truth), slope_covers = holds(confint(effect, "near"), 2),
    second_slope_covers = holds(confint(effect, "friends"), 2),
    policy_covers = holds(confint(spill_policy(effect, 1)), everyone)
  )
}

# 300 regions over 100 industries of very uneven size. The shocks' means vary, and regions grow with
# their industries' means and with a trend of each industry's own.
prepare_shares <- function() {
  set.seed(1)
  size <- rlnorm(100)
  jobs <- t(replicate(300, replace(numeric(100), sample(100, 8, prob = size), rlnorm(8))))
  shares <- jobs / rowSums(jobs) * runif(300, 0.4, 1)
  mean <- rnorm(100)
  list(
    shares = shares, mean = mean,
    base = as.vector(shares %*% (2 * mean + rnorm(100))) + rlnorm(300, 0, 0.6)
  )
}

analyse_shares <- function(scenario) {
  draw <- function(data) rnorm(100, data$mean)
  industries <- data.frame(mean = scenario$mean)
  industries$shock <- draw(industries)
  study <- spill_study(industries, ~shock, design_custom(draw), draws = calibration_draws)
  exposure <- as.vector(scenario$shares %*% industries$shock)
  regions <- data.frame(none = scenario$base, outcome = scenario$base + 2 * exposure)
  both <- cbind(none, outcome) ~ 1
  map <- exposure_weights(scenario$shares, seq(0.25, 2, 0.25))
  fits <- spill_reach(both, study, map, data = regions)
  bands <- spill_gmm(both, study, map, data = regions)
  effect <- spill_effect(fits$outcome)
  kind_row(
    false_spillovers = no_spillovers_rejected(fits$none),
    gmm_false = no_spillovers_rejected(bands$none),
    shows = no_spillovers_rejected(fits$outcome), covers = accepts(fits$outcome, 1),
    gmm_covers = accepts(bands$outcome, 1), slope_covers = holds(confint(effect), 2),
    policy_covers = holds(confint(spill_policy(effect, 1)), 2 * mean(rowSums(scenario$shares)))
  )
}

kind_cell <- function(prepare, analyse) list(prepare = prepare, analyse = analyse, times = 500)

kind_cells <- list(
  "only the other arm spills" = kind_cell(function() prepare_arms(0), analyse_other_arm),
  "the same with a sampler" = kind_cell(function() prepare_arms(0), function(scenario) {
    analyse_other_arm(scenario, design_custom(deal_arms, ~cluster))
  }),
  "roll-out" = kind_cell(prepare_rollout, analyse_rollout),
  "shift-share" = kind_cell(prepare_shares, analyse_shares),
  "ring and network" = kind_cell(prepare_channels, analyse_channels),
  "arms with two radii" = kind_cell(function() prepare_arms(3), analyse_arms)
)
