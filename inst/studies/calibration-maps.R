# One re-randomization for the gravity map, hops, and the index. See calibration.R.

# The individual scenario with a strong signal, under a gravity map and on a random network.
prepare_maps <- function() {
  scenario <- make_scenario("individual", "strong")
  scenario$decay <- 2 / scenario$radius
  scenario$gravity <- share_weights(scenario, function(d) exp(-scenario$decay * d))
  scenario$pairs <- NULL
  n <- nrow(scenario$sources)
  edges <- data.frame(from = sample(n, 1.5 * n, TRUE), to = sample(n, 1.5 * n, TRUE))
  linked <- Matrix::sparseMatrix(unlist(edges), unlist(rev(edges)), x = 1, dims = c(n, n))
  within_two <- (linked + linked %*% linked > 0) * 1
  Matrix::diag(within_two) <- 0
  scenario$hops <- within_two / pmax(Matrix::rowSums(within_two), 1)
  c(scenario, list(edges = edges))
}

analyse_maps <- function(scenario) {
  data <- observe(scenario)
  under <- function(weights) {
    observe(modifyList(scenario, list(weights = weights)), data$treated)$outcome
  }
  data$gravity <- under(scenario$gravity)
  data$hops <- under(scenario$hops)
  gravity <- spill_gmm(
    cbind(gravity, ring = outcome) ~ 1, study_of(data, calibration_draws),
    exposure_gravity(seq(0.3, 1.8, 0.3), cutoff = 4 * scenario$radius), moments = moments_bands(0:7)
  )
  network <- spill_study(data, ~treated, design_complete(), space_network(scenario$edges),
    id = ~cluster, draws = calibration_draws
  )
  hops <- spill_gmm(hops ~ 1, network, exposure_hops(1:3))
  row <- function(method, fit, truth, ...) {
    figures(method,
      error = coef(fit) - truth, covers = !rejects(spill_test(fit, at = truth)),
      j_size = rejects(spill_test(fit)), ...
    )
  }
  rbind(
    row("gravity", gravity$gravity, scenario$decay, j_power = rejects(spill_test(gravity$ring))),
    row("hops", hops, 2)
  )
}

# The example's 653 villages in 68 saturation groups, and its 8,000 households. The true index puts
# 0.6 on 0 to 2 km and 0.4 on 2 to 4 km, with a slope of 0.9.
prepare_index <- function() {
  set.seed(1)
  villages <- spill_example("transfers")
  households <- spill_example("households")[c("village", "baseline")]
  flat <- data.frame(x = villages$lon * cospi(mean(villages$lat) / 180), y = villages$lat) * 111.195
  villages[c("x", "y")] <- flat
  distance <- pair_distances(flat, flat)
  band <- function(from, to) {
    weights <- t(t(distance > from & distance <= to) * villages$population)
    weights / pmax(rowSums(weights), 1)
  }
  field <- crossprod(chol(exp(-distance / 4)), rnorm(653))
  local <- 8 * as.vector(field) + rnorm(653, 0, 8)
  households$base <- 0.5 * households$baseline + local[households$village] + rnorm(8000, 0, 50)
  list(villages = villages, households = households, index = 0.6 * band(0, 2) + 0.4 * band(2, 4))
}

# One randomization: the `villages`, and the `households` with their own village's `transfer`,
# their true `index`, and the `gain` in their outcome.
observe_index <- function(scenario) {
  villages <- scenario$villages
  households <- scenario$households
  villages$saturation <- sample(rep(c(1, 2) / 3, 34))[villages$sublocation]
  villages$treated <- ave(villages$saturation, villages$sublocation, FUN = function(share) {
    sample(length(share)) <= floor(length(share) * share[1] + runif(1))
  })
  transfers <- villages$treated * villages$amount
  households$transfer <- transfers[households$village]
  households$index <- as.vector(scenario$index %*% transfers)[households$village]
  households$gain <- 0.8 * households$transfer + 0.9 * households$index
  households$outcome <- households$base + households$gain
  list(villages = villages, households = households)
}

index_study <- function(villages) {
  spill_study(villages, ~treated, design_saturation(~sublocation, ~saturation),
    space_xy(~x, ~y), id = ~village, amount = ~amount, draws = calibration_draws
  )
}

analyse_index <- function(scenario) {
  seen <- observe_index(scenario)
  households <- seen$households
  study <- index_study(seen$villages)
  support <- spill_support(outcome ~ baseline, study,
    exposure_index(seq(0, 10, 2), size = ~population),
    data = households
  )
  covers <- function(fit) {
    truth <- c(0.6, 0.4, 0, 0, 0)[seq_along(coef(fit))]
    limits <- confint(fit)
    effect <- spill_effect(fit)
    c(
      weights = mean(limits[, 1] <= truth & truth <= limits[, 2]),
      slope = holds(confint(effect, ".exposure"), 0.9),
      policy = holds(confint(spill_policy(effect)), mean(households$gain))
    )
  }
  data.frame(
    method = "index", test = t(support$selected == seq(2, 10, 2)),
    bic = t(support$bic == seq(2, 10, 2)),
    true_rejected = rejects(as.data.frame(support)[2, ]),
    j_size = rejects(spill_test(support$fits[[2]])),
    selected = t(covers(support$fit)), true = t(covers(support$fits[[2]]))
  )
}

# The same, when all that is seen is whether the outcome passes its median. The logit is not the
# true model, so its slope's target is its mean over randomizations at the true index.
prepare_logit <- function() {
  scenario <- prepare_index()
  drawn <- replicate(400, observe_index(scenario)$households, simplify = FALSE)
  scenario$median <- median(drawn[[1]]$outcome)
  expected <- scenario$villages$amount / 2
  expected <- cbind(expected, as.vector(scenario$index %*% expected))[drawn[[1]]$village, ]
  slopes <- vapply(drawn, FUN.VALUE = 0, function(seen) {
    x <- cbind(seen$index, seen$transfer, expected, seen$baseline, 1)
    glm.fit(x, seen$outcome > scenario$median, family = binomial())$coefficients[[1]]
  })
  c(scenario, list(slope = mean(slopes)))
}

analyse_logit <- function(scenario) {
  seen <- observe_index(scenario)
  households <- seen$households
  households$high <- as.numeric(households$outcome > scenario$median)
  fit <- spill_gmm(high ~ baseline, index_study(seen$villages),
    exposure_index(seq(0, 10, 2), support = 4, size = ~population),
    data = households
  )
  logit <- function(data) {
    glm(high ~ .treatment + .exposure + .treatment_expected + .exposure_expected + baseline,
      binomial, data
    )
  }
  covers <- function(...) {
    effect <- spill_effect(fit, model = logit, recenter = TRUE, ...)
    c(
      slope = holds(confint(effect, ".exposure"), scenario$slope),
      policy = holds(
        confint(spill_policy(effect)), mean(households$high - (households$base > scenario$median))
      )
    )
  }
  data.frame(
    method = "logit", placebo = t(covers()),
    cluster = t(covers(covariance = cov_cluster(~sublocation))),
    own = t(covers(uncertainty = "fixed"))
  )
}
