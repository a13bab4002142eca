# Ratios of mean outcomes on the test beds. See calibration.R.
#
# A place's risk runs from 0.5 to 1.5 with the rank of its real outcome. Counts and binary outcomes
# are drawn around it anew in each run, and the truth is in their expectations.

ratio_outcomes <- list(
  "rare count" = list(level = 0.15, draw = function(mean) rpois(length(mean), mean)),
  "common count" = list(level = 5, draw = function(mean) rpois(length(mean), mean)),
  binary = list(level = 0.4, draw = function(mean) rbinom(length(mean), 1, mean))
)

# The expected outcome over its level, by own treatment and the treated share `g` of the ring.
ratio_responses <- list(
  additive = function(risk, treated, g) risk - 0.15 * treated - 0.25 * g,
  multiplying = function(risk, treated, g) risk * 0.7^treated * 0.6^g
)

# The ratios that spillover() reports, and that of treating everyone against no one.
true_ratios <- function(response, bed) {
  treated <- replicate(4000, test_bed_assignment(bed))
  g <- bed$weights %*% treated
  reach <- rowSums(bed$weights)
  y <- response(bed$risk, treated, g)
  direct <- mean(response(bed$risk, 1, g) - response(bed$risk, 0, g))
  spillover <- mean(response(bed$risk, treated, g + 1e-6 * reach) - y) / 1e-6
  effects <- c(direct = direct, spillover = spillover, total = direct + spillover)
  c(
    difference = mean(y[treated == 1]) / mean(y[treated == 0]),
    1 + effects / (mean(y) - effects[["total"]] * mean(treated)),
    everyone = mean(response(bed$risk, 1, reach)) / mean(bed$risk)
  )
}

prepare_ratios <- function(bed) {
  bed$risk <- 0.5 + rank(bed$places$base) / nrow(bed$places)
  bed$weights <- as_share(bed$apart <= bed$radius)
  c(bed, list(truths = lapply(ratio_responses, true_ratios, bed)))
}

analyse_ratios <- function(bed, exposure = NULL) {
  treated <- test_bed_assignment(bed)
  g <- as.vector(bed$weights %*% treated)
  kinds <- expand.grid(
    outcome = names(ratio_outcomes), effects = names(ratio_responses), stringsAsFactors = FALSE
  )
  outcomes <- data.frame(y = unname(mapply(function(outcome, response) {
    outcome$draw(outcome$level * response(bed$risk, treated, g))
  }, ratio_outcomes[kinds$outcome], ratio_responses[kinds$effects])))
  formula <- as.formula(paste0("cbind(", toString(names(outcomes)), ") ~ control"))
  result <- spillover(formula, test_bed_study(bed, treated, outcomes), exposure, ratio = TRUE)
  limits <- confint(result)
  policies <- spill_policy(result, 1, 0, ratio = TRUE)
  figures <- mapply(names(outcomes), bed$truths[kinds$effects], FUN = function(name, truth) {
    own <- rbind(limits[paste0(names(truth)[1:4], "[", name, "]"), ], confint(policies[[name]]))
    covers <- vapply(seq_along(truth), function(k) holds(own[k, ], truth[k]), NA)
    c(
      setNames(covers, names(truth)), unbounded = own[[4, 2]] == Inf,
      median = c(low = own[[4, 1]], high = own[[4, 2]])
    )
  })
  data.frame(scenario = paste0(kinds$outcome, ", ", kinds$effects), t(figures), row.names = NULL)
}

# The default mapping's limits are often 0 and Inf here. The true ring's are a sharper test.
analyse_ring_ratios <- function(bed) {
  analyse_ratios(bed, exposure_ring(bed$radius, exclude = ~cluster))
}

ratio_cells <- c(
  test_bed_cells("ratios", prepare_ratios, analyse_ratios, rep(c(50, 25), each = 4), batch = 25),
  test_bed_cells("ratios-ring", prepare_ratios, analyse_ring_ratios, times = 25, batch = 25)
)
