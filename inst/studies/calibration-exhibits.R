# The effects by distance and by exposure, and many outcomes. See calibration.R.
#
# Places clump and outcomes are skewed, as in calibration-kinds.R.

# The response to the treated share within 4 bends, and each unit's is its own multiple of it. For
# the bands, each treated source within 2 adds 0.4, and within 4 adds 0.2.
prepare_exhibits <- function(n_clusters) {
  set.seed(1)
  sources <- clumped_sources(600, n_clusters)
  distance <- pair_distances(sources, sources)
  apart <- outer(sources$cluster, sources$cluster, `!=`)
  scenario <- list(
    sources = sources, n_clusters = n_clusters, base = skewed_noise(sources),
    h = rlnorm(600, 0, 0.3),
    ring = ring_shares(sources, 4), fading = 0.2 * apart * ((distance <= 2) + (distance <= 4)),
    noise = replicate(10, skewed_noise(sources))
  )
  c(scenario, list(cells = true_cells(scenario)))
}

treat_half <- function(scenario) {
  sample(rep(0:1, scenario$n_clusters / 2))[scenario$sources$cluster]
}

bending <- function(scenario, treated, exposure) {
  scenario$base + (0.5 + scenario$sources$in_town) * treated + 3 * scenario$h * sqrt(exposure)
}

response_breaks <- c(0, 0.4, 0.6, 1)

# Each unit's mean outcome in each cell, over 20,000 lotteries: units x cells, NaN if never seen.
true_cells <- function(scenario) {
  treated <- replicate(20000, treat_half(scenario))
  exposure <- scenario$ring %*% treated
  cell <- 4 * treated + findInterval(exposure, response_breaks + 1e-9, left.open = TRUE)
  outcome <- bending(scenario, treated, exposure)
  sapply(0:7, function(k) rowSums(outcome * (cell == k)) / rowSums(cell == k))
}

exhibit_study <- function(data) {
  spill_study(
    data, ~treated, design_complete(~cluster), space_xy(~x, ~y), draws = calibration_draws
  )
}

# A contrast's truth is its mean over the units that the study's own draws put in both cells.
contrast_coverage <- function(scenario, study, response, reference) {
  treated <- cbind(study$data$treated, assignments(study))
  cell <- 4 * treated + findInterval(
    scenario$ring %*% treated, response_breaks + 1e-9, left.open = TRUE
  )
  reaches <- sapply(0:7, function(k) rowSums(cell == k) > 0)
  truth <- vapply(1:8, FUN.VALUE = 0, function(k) {
    mean(
      (scenario$cells[, k] - scenario$cells[, reference])[reaches[, k] & reaches[, reference]],
      na.rm = TRUE
    )
  })
  limits <- confint(response)
  (limits[, 1] <= truth & truth <= limits[, 2])[-reference]
}

analyse_exhibits <- function(scenario) {
  data <- scenario$sources
  data$treated <- treat_half(scenario)
  own <- (0.5 + data$in_town) * data$treated
  exposure <- as.vector(scenario$ring %*% data$treated)
  data$counted <- scenario$base + own + as.vector(scenario$fading %*% data$treated)
  data$bent <- bending(scenario, data$treated, exposure)
  data$straight <- scenario$base + own + 3 * scenario$h * exposure
  study <- exhibit_study(data)
  bands <- tidy(spill_distance(counted ~ 1, study, seq(0, 12, 2), exclude = ~cluster))
  truth <- c(0.4, 0.2, 0, 0, 0, 0)
  fits <- spill_reach(cbind(bent, straight) ~ 1, study, arm_ring(radius = 4), rivals = list())
  fixed <- spill_response(fits, response_breaks)
  along <- spill_reach(
    bent ~ in_town, study, arm_ring(radius = 1:8), rivals = list(), refine = FALSE
  )
  covered <- contrast_coverage(scenario, study, fixed$bent, 1)
  data.frame(
    band_covers = mean(bands$conf.low <= truth & truth <= bands$conf.high),
    all_bands_cover = all(bands$joint.low <= truth & truth <= bands$joint.high),
    contrast = t(unname(covered)),
    profile = t(
      unname(
        contrast_coverage(scenario, study, spill_response(along, response_breaks, reference = 3), 3)
      )
    ),
    line_rejected = glance(fixed$straight)$line.p.value <= 0.05,
    bend_found = glance(fixed$bent)$line.p.value <= 0.05
  )
}

# Ten correlated outcomes, none of which has a spillover.
analyse_outcomes <- function(scenario) {
  data <- scenario$sources
  data$treated <- treat_half(scenario)
  names <- paste0("y", 1:10)
  data[names] <- scenario$noise + scenario$base + (0.5 + data$in_town) * data$treated
  formula <- as.formula(paste0("cbind(", toString(names), ") ~ 1"))
  fits <- spill_reach(
    formula, exhibit_study(data), arm_ring(radius = c(2, 4, 8)), rivals = list(), refine = FALSE
  )
  tests <- glance(fits)
  data.frame(
    any_raw = any(tests$spillover.p.value <= 0.05),
    any_adjusted = any(tests$spillover.p.adjusted <= 0.05)
  )
}

exhibit_cell <- function(n_clusters) {
  kind_cell(function() prepare_exhibits(n_clusters), function(scenario) {
    cbind(analyse_exhibits(scenario), analyse_outcomes(scenario))
  })
}

exhibit_cells <- list(clustered = exhibit_cell(150), individual = exhibit_cell(600))
