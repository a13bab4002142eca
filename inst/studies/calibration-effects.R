# One re-randomization of a scenario, for its effects. See calibration.R.

# The value of `code`, and the kinds of the package's warnings that it gave.
heard <- function(code) {
  kinds <- character()
  value <- withCallingHandlers(code, spillgmm_warning = function(condition) {
    kinds <<- c(kinds, sub("spillgmm_warning_", "", class(condition)[1]))
    invokeRestart("muffleWarning")
  })
  list(value = value, kinds = kinds)
}

# A row of figures. Those that do not apply stay NA.
effect_row <- function(...) {
  names <- c(
    "slope_covers", "slope_width", "policy_covers", "refused", "slopes_warning",
    "extrapolation_warning", "cure_covers", "estimate", "std_error", "false_spillovers",
    "gmm_false", "radius_covers", "gmm_j_rejects"
  )
  row <- setNames(rep(list(NA_real_), length(names)), names)
  list2DF(replace(row, ...names(), lapply(list(...), as.double)))
}

# The slope and the effect of treating everyone, by default and by unit slopes.
default_effects <- function(fit, truth, cure = FALSE, ...) {
  effect <- spill_effect(fit)
  slope <- confint(effect, ".exposure")
  policy <- heard(spill_policy(effect, 1))
  by_unit <- if (cure) confint(spill_policy(effect, 1, slopes = "unit"))
  effect_row(
    slope_covers = holds(slope, truth["slope"]), slope_width = diff(slope[1, ]),
    policy_covers = holds(confint(policy$value), truth["policy"]),
    slopes_warning = "slopes" %in% policy$kinds,
    extrapolation_warning = "extrapolation" %in% policy$kinds,
    cure_covers = if (cure) holds(by_unit, truth["policy"]) else NA, ...
  )
}

# The rest are small scenarios, each with one fault. Their outcomes have a Gaussian field and noise.
small_scenario <- function(sources, radius, share = 0.5, scale = "share") {
  n <- nrow(sources)
  scenario <- list(
    sources = data.frame(sources, size = 1, block = 1), units = seq_len(n), share = share,
    radius = radius, grid = radius * (1:8) / 4, scale = scale, own = 0.3, h = 1,
    response = identity, finish = identity
  )
  field <- crossprod(chol(exp(-pair_distances(sources, sources) / radius)), rnorm(n))
  scenario$field <- as.vector(field)
  scenario$base <- 3 + 0.4 * scenario$field + 0.9 * rnorm(n)
  scenario$pairs <- neighbour_pairs(scenario, radius)
  scenario$weights <- share_weights(scenario, function(d) d <= radius)
  scenario
}

scattered <- function(n, side) {
  data.frame(x = runif(n, 0, side), y = runif(n, 0, side), cluster = 1:n)
}

# 600 sources in 150 clusters, each nearest to one centre.
in_clusters <- function() {
  sources <- scattered(600, 50)
  sources$cluster <- max.col(-pair_distances(sources, scattered(150, 50)), "first")
  sources
}

whole_ring <- function(scenario) exposure_ring(scenario$grid)

quick_reach <- function(study, ring) spill_reach(outcome ~ 1, study, ring, rivals = list())

# The default's figures for the slope among the untreated.
among_untreated <- function(study, map, truth) {
  effect <- spill_effect(quick_reach(study, map), ~.exposure, subset = ~ treated == 0)
  effect_row(
    slope_covers = holds(confint(effect), truth), estimate = coef(effect),
    std_error = sqrt(vcov(effect, uncertainty = "fixed"))
  )
}

fault_cell <- function(prepare, analyse) {
  seeded <- function() {
    set.seed(1)
    prepare()
  }
  list(prepare = seeded, analyse = analyse, times = 500)
}

fault_cells <- list(
  # Four winners in classes of 10 or 30. The own effect is 3 in the small ones. Nothing spills over.
  classes = fault_cell(
    function() data.frame(class = rep(1:40, rep(c(10, 30), 20)), base = rnorm(800)),
    function(data) {
      data$treated <- ave(data$class, data$class, FUN = function(x) sample(length(x)) <= 4)
      data$outcome <- data$base + 3 * data$treated * data$class %% 2
      study <- spill_study(
        data, ~treated, design_complete(block = ~class), draws = calibration_draws
      )
      effect_row(refused = is.na(coef(spill_effect(spill_reach(outcome ~ 1, study)))[".exposure"]))
    }
  ),
  # The true ring holds the unit's own cluster, with a slope of 2. Places where that cluster is much
  # of the ring are poorer.
  "untreated, own cluster in the ring" = fault_cell(
    function() {
      scenario <- small_scenario(in_clusters(), 4)
      alone <- modifyList(scenario, list(sources = transform(scenario$sources, cluster = 1:600)))
      alone$pairs <- neighbour_pairs(alone, 4)
      scenario$weights <- share_weights(alone, function(d) d <= 4)
      same <- outer(scenario$sources$cluster, scenario$sources$cluster, `==`)
      scenario$base <- scenario$base - 3 * Matrix::rowSums(scenario$weights * same)
      c(scenario, beta = 2)
    },
    function(scenario) {
      among_untreated(study_of(observe(scenario), calibration_draws), whole_ring(scenario), 2)
    }
  ),
  # 60 groups of 20, with a quarter or three quarters treated, a shared shock, and a slope of 1.
  "untreated, under saturation" = fault_cell(
    function() {
      data.frame(
        group = rep(1:60, each = 20), base = rep(rnorm(60, 0, 0.4), each = 20) + rnorm(1200)
      )
    },
    function(data) {
      data$share <- sample(rep(c(0.25, 0.75), 30))[data$group]
      data$treated <- ave(data$share, data$group, FUN = function(share) sample(20) <= 20 * share)
      data$outcome <- data$base + 0.3 * data$treated + (20 * data$share - data$treated) / 19
      study <- spill_study(
        data, ~treated, design_saturation(~group, ~share), draws = calibration_draws
      )
      among_untreated(study, exposure_group(~group), 1)
    }
  ),
  # The outcome follows the count of treated neighbours, and a share is fitted.
  "count fitted as a share" = fault_cell(
    function() {
      scenario <- small_scenario(scattered(600, 40), 2.4, scale = "sum")
      scenario$beta <- 10 * null_error(scenario, ring_of(2.4, "sum"))
      c(
        scenario,
        list(truth = c(slope = NA, policy = 0.3 + scenario$beta * sum(scenario$weights) / 600))
      )
    },
    function(scenario) {
      fit <- quick_reach(study_of(observe(scenario), calibration_draws), whole_ring(scenario))
      default_effects(fit, scenario$truth, cure = TRUE)
    }
  ),
  # The true ring leaves out the unit's own cluster, with a slope of 3, and the fitted one does not.
  "own cluster left in the ring" = fault_cell(
    function() {
      scenario <- c(small_scenario(in_clusters(), 4), beta = 3)
      c(scenario, list(truth = c(slope = NA, policy = 0.3 + 3 * sum(scenario$weights) / 600)))
    },
    function(scenario) {
      fit <- quick_reach(study_of(observe(scenario), calibration_draws), whole_ring(scenario))
      default_effects(fit, scenario$truth, cure = TRUE)
    }
  ),
  # The response is 5 (1 - exp(-4 g)). The cure is the marginal effect, which the warning names.
  saturating = fault_cell(
    function() {
      scenario <- c(small_scenario(scattered(600, 40), 3), beta = 5)
      scenario$response <- function(g) 1 - exp(-4 * g)
      chances <- matrix(runif(600 * 4000), 600)
      mean_under <- function(prob) {
        drawn <- 0 + (chances < prob)
        0.3 * prob + 5 * mean(scenario$response(as.matrix(scenario$weights %*% drawn)))
      }
      scenario$truth <- c(slope = NA, policy = mean_under(1) - mean_under(0))
      c(scenario, marginal = (mean_under(0.51) - mean_under(0.49)) / 0.02)
    },
    function(scenario) {
      fit <- quick_reach(study_of(observe(scenario), calibration_draws), whole_ring(scenario))
      cure <- spill_policy(spill_effect(fit), "marginal", draws = calibration_draws)
      replace(
        default_effects(fit, scenario$truth), "cure_covers", holds(confint(cure), scenario$marginal)
      )
    }
  ),
  # Each shock is standard normal around the field that also moves the outcome. Nothing spills over.
  "shocks with uneven means" = fault_cell(
    function() small_scenario(scattered(600, 40), 3),
    function(scenario) {
      draw <- function(data) rnorm(600, data$mean)
      data <- transform(scenario$sources, mean = 2 * scenario$field)
      data$treated <- draw(data)
      data$outcome <- scenario$base + data$mean + 0.3 * data$treated
      study <- spill_study(
        data, ~treated, design_custom(draw), space_xy(~x, ~y), draws = calibration_draws
      )
      fit <- quick_reach(study, whole_ring(scenario))
      effect_row(
        false_spillovers = rejects(spill_test(fit, "none")),
        slope_covers = holds(confint(spill_effect(fit), ".exposure"), 0),
        gmm_false = rejects(spill_test(spill_gmm(outcome ~ 1, study, exposure_ring(3)), "none"))
      )
    }
  ),
  # The radius is 2.6, the grid runs by halves, and the signal is 30 standard errors.
  "between grid points" = fault_cell(
    function() {
      scenario <- small_scenario(scattered(600, 40), 2.6)
      scenario$beta <- 30 * null_error(scenario, ring_of(2.6))
      c(scenario, list(truth = true_effects(c(scenario, variant = "strong"))))
    },
    function(scenario) {
      study <- study_of(observe(scenario), calibration_draws)
      ring <- exposure_ring(0.25 + 1:10 / 2)
      fit <- quick_reach(study, ring)
      default_effects(fit, scenario$truth,
        radius_covers = !rejects(spill_test(fit, 2.6)),
        gmm_j_rejects = rejects(spill_test(spill_gmm(outcome ~ 1, study, ring)))
      )
    }
  )
)
