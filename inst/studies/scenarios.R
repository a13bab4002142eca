# The simulated reference scenarios, shared by the benchmark and the calibration study.
#
# Y = 3 + 0.4 f + 0.9 n + 0.3 own + beta h g, unless a scenario says otherwise. Here f is a Gaussian
# field with correlation exp(-d / true radius), n is standard normal, h lognormal, and g the true
# ring. All are drawn once; only the assignment is redrawn. Exposures and lotteries here use base R,
# not the package.

pair_distances <- function(from, to) {
  sqrt(outer(from$x, to$x, `-`)^2 + outer(from$y, to$y, `-`)^2)
}

# The size of the paper's Smartcards study: 6,662 sources in 296 clusters, 880 with outcomes.
clustered_geometry <- function() {
  sources <- data.frame(
    x = runif(6662, 0, 266), y = runif(6662, 0, 266), size = rlnorm(6662, 7, 0.7)
  )
  centres <- data.frame(x = runif(296, 0, 266), y = runif(296, 0, 266))
  sources$cluster <- max.col(-pair_distances(sources, centres), "first")
  sources$block <- (4 * floor(centres$x / 133) + ceiling(centres$y / 66.5))[sources$cluster]
  surveyed <- which(sources$cluster %in% sample(unique(sources$cluster), 157))
  one_each <- surveyed[!duplicated(sources$cluster[surveyed])]
  units <- sort(c(one_each, sample(setdiff(surveyed, one_each), 880 - 157)))
  list(
    sources = sources, units = units, share = 0.38, radius = 14, grid = seq(0.1, 30, 0.1),
    bands = seq(0, 21, 3)
  )
}

individual_geometry <- function() {
  sources <- data.frame(
    x = runif(1500, 0, 60), y = runif(1500, 0, 60), size = 1, cluster = 1:1500, block = 1
  )
  list(
    sources = sources, units = 1:1500, share = 0.5, radius = 2.6, grid = seq(0.05, 6, 0.05),
    bands = 0:7
  )
}

# Of `n` sources on a square of side 60, 60% lie in six towns. Half are treated, and the exposure is
# a count.
clumped_geometry <- function(n, spread, radius, most) {
  in_town <- seq_len(n) <= 0.6 * n
  town <- sample(6, n, replace = TRUE)
  place <- function() ifelse(in_town, runif(6, 5, 55)[town] + rnorm(n, 0, spread), runif(n, 0, 60))
  list(
    sources = data.frame(x = place(), y = place(), size = 1, cluster = 1:n, block = 1, in_town),
    units = 1:n, share = 0.5, radius = radius, grid = most,
    bands = seq(0, 1.2 * most, length.out = 9),
    scale = "sum"
  )
}

geometry_of <- function(design) {
  geometry <- switch(design,
    clustered = clustered_geometry(), individual = individual_geometry(),
    towns = clumped_geometry(600, spread = 1.5, radius = 2, most = 6),
    skewed = clumped_geometry(120, spread = 3, radius = 5, most = 15)
  )
  modifyList(list(scale = "share"), geometry)
}

# Each unit's sources outside its own cluster, out to `reach`.
neighbour_pairs <- function(scenario, reach) {
  sources <- scenario$sources
  units <- sources[scenario$units, ]
  distance <- pair_distances(units, sources)
  at <- which(distance <= reach & outer(units$cluster, sources$cluster, `!=`), arr.ind = TRUE)
  data.frame(unit = at[, 1], source = at[, 2], distance = distance[at])
}

# Units x sources weights of the treated share, or count, under a kernel.
share_weights <- function(scenario, kernel) {
  pairs <- scenario$pairs
  weight <- kernel(pairs$distance) * scenario$sources$size[pairs$source]
  kept <- weight > 0
  weights <- Matrix::sparseMatrix(pairs$unit[kept], pairs$source[kept],
    x = weight[kept], dims = c(length(scenario$units), nrow(scenario$sources))
  )
  if (scenario$scale == "sum") weights else weights / pmax(Matrix::rowSums(weights), 1e-300)
}

run_lottery <- function(scenario) {
  sources <- scenario$sources
  clusters <- sources[!duplicated(sources$cluster), ]
  treated <- ave(clusters$cluster, clusters$block, FUN = function(members) {
    sample(length(members)) <= round(scenario$share * length(members))
  })
  treated[match(sources$cluster, clusters$cluster)]
}

# The sources under one assignment. `beta = 0` leaves the spillover out.
observe <- function(scenario, treated = run_lottery(scenario), beta = scenario$beta) {
  data <- scenario$sources
  units <- scenario$units
  exposure <- as.vector(scenario$weights %*% treated)
  data$treated <- treated
  data$outcome <- NA_real_
  data$outcome[units] <- scenario$finish(
    scenario$base + scenario$own * treated[units] + beta * scenario$h * scenario$response(exposure)
  )
  data
}

study_of <- function(data, draws) {
  design <- spillgmm::design_complete(~cluster, if (any(data$block != data$block[1])) ~block)
  spillgmm::spill_study(data, ~treated, design, space = spillgmm::space_xy(~x, ~y), draws = draws)
}

ring_of <- function(radius, scale = "share") {
  spillgmm::exposure_ring(radius, size = ~size, scale = scale, exclude = ~cluster)
}

# The slope's plain placebo standard error at the true map, without spillovers.
null_error <- function(scenario, exposure) {
  mean(replicate(10, {
    study <- study_of(observe(scenario, beta = 0), 199)
    fit <- suppressMessages(spillgmm::spill_gmm(outcome ~ 1, study, exposure))
    effect <- spillgmm::spill_effect(fit, recenter = TRUE, covariance = spillgmm::cov_placebo())
    sqrt(vcov(effect)[".exposure", ".exposure"])
  }))
}

# `variant` is "weak" or "strong", or a hard one with 10% treated and a strong signal: "varying"
# (h lognormal(0, 1)), "spatial" (h = exp(f)), "binary" or "threshold" (a response to g > 0).
# Under "none" there is no spillover. In "towns" the own effect is 2.3 in town. In "skewed" the
# outcome is exp(f + n / 2) less 1, and never below 0, so it is 0 in half the places and has hot
# spots.
make_scenario <- function(design, variant = "strong") {
  set.seed(1)
  scenario <- geometry_of(design)
  units <- scenario$sources[scenario$units, ]
  n <- nrow(units)
  field <- as.vector(
    crossprod(chol(exp(-pair_distances(units, units) / scenario$radius)), rnorm(n))
  )
  own_noise <- rnorm(n)
  scenario$base <- if (design == "skewed") pmax(expm1(field + own_noise / 2), 0) else
    3 + 0.4 * field + 0.9 * own_noise
  scenario$own <- 0.3 + if (design == "towns") 2 * units$in_town else 0
  noise <- rnorm(n)
  scenario$h <- switch(variant, varying = exp(noise), spatial = exp(field), exp(0.3 * noise))
  if (!variant %in% c("weak", "strong", "none")) scenario$share <- 0.1
  scenario$pairs <- neighbour_pairs(scenario, 4 * scenario$radius)
  scenario$weights <- share_weights(scenario, function(d) d <= scenario$radius)
  scenario$response <- scenario$finish <- identity
  scenario$beta <- switch(variant, none = 0, weak = 3, 10) * null_error(
    scenario, ring_of(scenario$radius, scenario$scale)
  )
  if (variant == "binary") scenario$finish <- above(quantile(scenario$base, 0.75, names = FALSE))
  if (variant == "threshold") scenario$response <- above(0)
  c(scenario, list(design = design, variant = variant))
}

above <- function(cut) {
  force(cut)
  function(x) as.numeric(x > cut)
}

# The projection's slope, beta * sum(h v) / sum(v) with v the variance of a unit's exposure, and the
# effect of treating everyone against no one that is built from it. NA for a nonlinear response.
true_effects <- function(scenario) {
  if (scenario$variant %in% c("binary", "threshold")) return(c(slope = NA, policy = NA))
  exposures <- as.matrix(scenario$weights %*% replicate(4000, run_lottery(scenario)))
  variance <- apply(exposures, 1, var)
  slope <- scenario$beta * sum(scenario$h * variance) / sum(variance)
  c(slope = slope, policy = mean(scenario$own) + slope * mean(Matrix::rowSums(scenario$weights)))
}

# The shape of a large roll-out: 8,312 villages in 396 clusters, 6,055 of them with ten outcomes.
# The spillover is a ring of 14 km.
rollout_villages <- function() {
  set.seed(1)
  sources <- data.frame(x = runif(8312, 0, 300), y = runif(8312, 0, 300), size = 1)
  centres <- data.frame(x = runif(396, 0, 300), y = runif(396, 0, 300))
  sources$cluster <- max.col(-pair_distances(sources, centres), "first")
  sources$block <- (4 * floor(centres$x / 150) + ceiling(centres$y / 75))[sources$cluster]
  scenario <- list(
    sources = sources, units = sort(sample(8312, 6055)), share = 0.38, scale = "share"
  )
  scenario$pairs <- neighbour_pairs(scenario, 14)
  treated <- run_lottery(scenario)
  exposure <- as.vector(share_weights(scenario, function(d) d <= 14) %*% treated)
  outcomes <- matrix(NA_real_, 8312, 10)
  outcomes[scenario$units, ] <- 0.3 * treated[scenario$units] + 0.4 * exposure + rnorm(60550)
  data.frame(sources, treated, baseline = rnorm(8312), outcome = outcomes)
}
