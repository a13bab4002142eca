# One re-randomization of a scenario, analysed by spill_reach(). See calibration.R.

# Each value in the set stands for half the way to each of its neighbours.
reach_length <- function(fit) {
  path <- as.data.frame(fit)
  gaps <- diff(path$theta)
  widths <- (c(gaps[1], gaps) + c(gaps, gaps[length(gaps)])) / 2
  sum(widths[is.na(path$p.value) | !rejects(path)])
}

# Whether spillovers show in `column`. There is no public way to skip the other two questions, so
# this one is asked through the package's own steps.
spillovers_show <- function(study, ring, column) {
  inside <- asNamespace("spillgmm")
  setup <- inside$read_reach(study, ring)
  frame <- inside$outcome_frame(setup$hypothesis, reformulate("1", column))
  engine <- inside$new_engine(setup$hypothesis, setup$tests$spillovers, list(frame))
  rejects(inside$test_spillovers(engine)[[1]]$result)
}

# The reference scenarios also give the effects, which ride along as an attribute.
analyse_reach <- function(scenario) {
  data <- observe(scenario)
  data$none <- observe(scenario, data$treated, beta = 0)$outcome
  data$ranked <- rank(data$none, na.last = "keep")
  data$decay <- observe(modifyList(scenario, list(weights = scenario$rival)), data$treated)$outcome
  study <- study_of(data, calibration_draws)
  ring <- ring_of(scenario$grid, scenario$scale)
  decay <- scenario$main && scenario$variant == "strong"
  fits <- spill_reach(if (decay) cbind(outcome, decay) ~ 1 else cbind(outcome) ~ 1, study, ring)
  reference <- scenario$design %in% c("clustered", "individual") &&
    scenario$variant %in% c("strong", "weak", "spatial", "none")
  structure(
    reach_figures(scenario, study, ring, fits),
    effects = if (reference) default_effects(fits$outcome, scenario$truth)
  )
}

reach_figures <- function(scenario, study, ring, fits) {
  fit <- fits$outcome
  shows <- rejects(spill_test(fit, at = "none"))
  row <- data.frame(
    false_spillovers = shows, shows = NA, covers = NA, length = NA, error = NA,
    ring_rejected = isTRUE(rejects(spill_test(fit))),
    by_bands = isTRUE(rejects(spill_test(fit, against = "bands"))),
    decay_rejected = if (length(fits) > 1) rejects(spill_test(fits$decay)) else NA,
    bands_false = NA, bands_show = NA, ranked_false = NA
  )
  if (scenario$variant == "none") return(row)
  row[c("false_spillovers", "shows", "covers", "length", "error")] <- list(
    spillovers_show(study, ring, "none"), shows,
    !isTRUE(rejects(spill_test(fit, at = scenario$radius))), reach_length(fit),
    coef(fit) - scenario$radius
  )
  if (scenario$design == "skewed") row$ranked_false <- spillovers_show(study, ring, "ranked")
  if (scenario$design %in% c("towns", "skewed")) {
    bands <- spill_gmm(cbind(none, outcome) ~ 1, study, ring_of(scenario$radius, scenario$scale),
      moments = moments_bands(scenario$bands)
    )
    row[c("bands_false", "bands_show")] <- lapply(bands, function(x) rejects(spill_test(x, "none")))
  }
  row
}
