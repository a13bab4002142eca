# One re-randomization of a reference scenario, analysed by every method. See calibration.R.

calibration_draws <- 199

# A row of figures for a method. Those that do not apply stay NA.
figures <- function(method, ...) {
  row <- list(
    method = method, error = NA_real_, covers = NA, length = NA_real_, j_size = NA, j_power = NA,
    slope_covers = NA, slope_width = NA_real_, policy_covers = NA, j_p = NA_real_,
    j_p_simulated = NA_real_, j_p_rival = NA_real_, fall = NA_real_
  )
  row[names(list(...))] <- lapply(list(...), unname)
  list2DF(row)
}

holds <- function(limits, truth) {
  if (is.na(truth)) NA else isTRUE(limits[1] <= truth && truth <= limits[2])
}

rejects <- function(test) test$p.value <= 0.05 + 1e-12

set_figures <- function(fit, truth) {
  path <- as.data.frame(fit)
  # The grid may have been refined, so each value extends halfway to its neighbours.
  gaps <- diff(path$theta)
  widths <- (c(gaps[1], gaps) + c(gaps, gaps[length(gaps)])) / 2
  list(
    error = coef(fit) - truth, covers = !isTRUE(rejects(spill_test(fit, at = truth))),
    length = sum(widths[!rejects(path) | is.na(path$p.value)])
  )
}

# A refused Wald interval counts as a miss.
wald_interval <- function(fit) {
  tryCatch(confint(fit, type = "wald"), spillgmm_error_wald = function(error) c(NA, NA))
}

# One row for each of `kinds`, a named vector of uncertainties. The first is the one fitted.
effect_figures <- function(fit, truth, kinds) {
  if (is.na(truth["slope"])) return(NULL)
  # The delta method has no interval where the moments are flat. That counts as a miss.
  effect <- tryCatch(
    spill_effect(fit, uncertainty = kinds[[1]]),
    spillgmm_error_wald = function(error) NULL
  )
  policy <- if (!is.null(effect)) spill_policy(effect, policy = 1)
  do.call(rbind, lapply(names(kinds), function(method) {
    limits <- function(x, ...) {
      if (is.null(x)) c(NA, NA) else confint(x, ..., uncertainty = kinds[[method]])
    }
    slope <- limits(effect, ".exposure")
    figures(method,
      slope_covers = holds(slope, truth["slope"]), slope_width = slope[2] - slope[1],
      policy_covers = holds(limits(policy), truth["policy"])
    )
  }))
}

# The radius with the best least-squares fit, then clustered intervals that take it as known.
best_fit_figures <- function(scenario, data) {
  units <- data[scenario$units, ]
  exposures <- lapply(scenario$rings, function(weights) as.vector(weights %*% data$treated))
  fits <- lapply(exposures, function(g) lm.fit(cbind(1, units$treated, g), units$outcome))
  best <- which.min(vapply(fits, function(fit) sum(fit$residuals^2), 0))
  units$g <- exposures[[best]]
  model <- lm(outcome ~ treated + g, units)
  variance <- sandwich::vcovCL(model, cluster = units$cluster)
  interval <- function(contrast) {
    sum(contrast * coef(model)) + c(-1.96, 1.96) * sqrt(sum(contrast * variance %*% contrast))
  }
  slope <- interval(c(0, 0, 1))
  policy <- interval(c(0, 1, mean(Matrix::rowSums(scenario$rings[[best]]))))
  figures("best fit",
    error = scenario$grid[best] - scenario$radius, slope_width = diff(slope),
    slope_covers = holds(slope, scenario$truth["slope"]),
    policy_covers = holds(policy, scenario$truth["policy"])
  )
}

prepare_rings <- function(design, variant) {
  scenario <- make_scenario(design, variant)
  scenario$truth <- true_effects(scenario)
  main <- design %in% c("clustered", "individual") && variant %in% c("weak", "strong")
  scenario$main <- main
  n_values <- if (main) 60 else 30
  scenario$grid <- max(scenario$grid) * seq_len(n_values) / n_values
  scenario$rings <- lapply(scenario$grid, function(r) share_weights(scenario, function(d) d <= r))
  # The false map for J's power: the same slope on a share that fades as exp(-2 d / radius).
  scenario$rival <- share_weights(scenario, function(d) exp(-2 * d / scenario$radius))
  scenario$pairs <- NULL
  scenario
}

# J's power, and J with a simulated law. Each lottery simulates just one more, and the study pools
# those, which costs two fits a lottery and not hundreds.
j_figures <- function(fits, radius) {
  j <- spill_test(fits$outcome, times = 1)
  at_truth <- spill_test(fits$outcome, at = radius)
  list(
    j_power = rejects(spill_test(fits$rival)), j_p = j$p.chisq, j_p_simulated = j$simulated,
    j_p_rival = spill_test(fits$rival)$p.value,
    fall = at_truth$statistic - min(as.data.frame(fits$outcome)$statistic)
  )
}

# A response to any treated neighbour is for coverage only, so one test at the truth is enough.
# The scan has no public way to skip its path, and is asked through the package's own steps.
analyse_threshold <- function(scenario) {
  study <- study_of(observe(scenario), calibration_draws)
  radius <- scenario$radius
  bands <- spill_gmm(outcome ~ 1, study, ring_of(radius), moments = moments_bands(scenario$bands))
  inside <- asNamespace("spillgmm")
  setup <- inside$read_gmm(study, ring_of(scenario$grid), moments = moments_scan())
  frame <- inside$outcome_frame(setup$hypothesis, outcome ~ 1)
  engine <- inside$new_engine(setup$hypothesis, setup$tests$parameter, list(frame))
  on_grid <- scenario$grid[which.min(abs(scenario$grid - radius))]
  scan <- inside$evaluate(engine, cbind(on_grid))
  paper <- spill_gmm(outcome ~ 1, study, ring_of(scenario$grid),
    moments = moments_bands(scenario$bands), method = "twostep", adjust = FALSE,
    covariance = cov_conley(2 * radius)
  )
  rbind(
    figures("default", covers = !rejects(spill_test(bands, at = radius))),
    figures("scan", covers = !rejects(scan)[1]),
    figures("paper", covers = holds(wald_interval(paper), radius))
  )
}

analyse_rings <- function(scenario) {
  if (scenario$variant == "threshold") return(analyse_threshold(scenario))
  data <- observe(scenario)
  data$rival <- observe(modifyList(scenario, list(weights = scenario$rival)), data$treated)$outcome
  study <- study_of(data, calibration_draws)
  radius <- scenario$radius
  truth <- scenario$truth
  main <- scenario$variant %in% c("weak", "strong")
  outcomes <- if (main) cbind(outcome, rival) ~ 1 else cbind(outcome) ~ 1
  fit <- function(formula, ..., moments = moments_bands(scenario$bands), grid = scenario$grid) {
    spill_gmm(formula, study, ring_of(grid), moments = moments, ...)
  }
  bands <- fit(outcomes)
  default <- bands$outcome
  # The bands beside the scan are not used here, so one is enough.
  scan <- fit(outcome ~ 1, moments = moments_scan(range(scenario$bands)))
  paper <- fit(outcomes, method = "twostep", adjust = FALSE, covariance = cov_conley(2 * radius))
  wald <- wald_interval(paper$outcome)
  rbind(
    do.call(figures, c(
      "default", set_figures(default, radius), j_size = rejects(spill_test(default)),
      if (main) j_figures(bands, radius)
    )),
    do.call(figures, c("scan", set_figures(scan, radius))),
    figures("paper",
      error = coef(paper$outcome) - radius, covers = holds(wald, radius),
      length = wald[2] - wald[1],
      j_size = rejects(spill_test(paper$outcome)),
      j_power = if (main) rejects(spill_test(paper$rival)) else NA
    ),
    best_fit_figures(scenario, data),
    effect_figures(default, truth, c(profile = "profile", union = "union", fixed = "fixed")),
    effect_figures(default, truth, c(delta = "delta"))
  )
}
