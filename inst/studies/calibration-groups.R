# Who is affected, the marginal policy and shocks, on the test beds. See calibration.R.

# The bed with the `weights` of a ring of shares at its radius, and its slope's placebo `error`.
with_ring <- function(bed) {
  bed$weights <- as_share(bed$apart <= bed$radius)
  c(bed, list(error = placebo_error(bed, bed$weights)))
}

# One study of several `outcomes`, and the fit of each over the rings that spill_power() takes
# when it is given none.
ring_fits <- function(bed, treated, outcomes) {
  study <- test_bed_study(bed, treated, data.frame(y = unname(outcomes)))
  names <- paste0("y.", seq_len(ncol(outcomes)), collapse = ", ")
  rings <- asNamespace("spillgmm")$default_exposure(ring = TRUE)
  spill_reach(as.formula(paste0("cbind(", names, ") ~ control")), study, rings, rivals = list())
}

by_scenario <- function(scenarios, rows) {
  data.frame(scenario = scenarios, do.call(rbind, rows), row.names = NULL)
}

# Whether each test of no spillovers rejects alone, and whether the three together do.
null_rejections <- function(fit) {
  p_values <- unlist(glance(fit)[c("spillover.p.value", "untreated.p.value", "treated.p.value")])
  c(
    setNames(p_values <= 0.05, c("pooled", "untreated", "treated")),
    verdict = with(asNamespace("spillgmm"), function(fit) {
      largest_p_value(distinct_null_tests(fit), fit_study(fit))
    })(fit) <= 0.05
  )
}

# Slopes by own treatment --------------------------------------------------------------------------

# The slopes on the untreated and on the treated, in placebo standard errors of the pooled slope.
group_truths <- rbind(
  "untreated alone, strong" = c(7, 0), "untreated alone, weak" = c(3.5, 0),
  "opposite signs, strong" = c(7, -7), "opposite signs, weak" = c(3.5, -3.5)
)

analyse_groups <- function(bed) {
  treated <- test_bed_assignment(bed)
  spillover <- bed$multiplier * as.vector(bed$weights %*% treated) * bed$error
  outcomes <- bed$places$base + bed$own * treated + spillover * t(group_truths)[treated + 1, ]
  reached <- rowSums(bed$weights) > 0
  fits <- ring_fits(bed, treated, outcomes)
  by_scenario(rownames(group_truths), Map(fits, asplit(group_truths, 1), f = function(fit, signal) {
    truth <- signal * bed$error * mean(bed$multiplier[reached])
    effect <- spill_effect(fit, by = ~.treatment)
    limits <- confint(effect)[-1, ]
    everyone <- mean(bed$own) + signal[2] * bed$error * mean(bed$multiplier * reached)
    c(
      null_rejections(fit),
      untreated.covers = holds(limits[1, ], truth[1]),
      treated.covers = holds(limits[2, ], truth[2]),
      untreated.nonzero = !holds(limits[1, ], 0), treated.nonzero = !holds(limits[2, ], 0),
      differ = glance(effect)$by.p.value <= 0.05,
      policy.covers = holds(confint(spill_policy(effect, 1, 0)), everyone)
    )
  }))
}

# Nothing spills over, and the direct effect differs between places.
analyse_uneven <- function(bed) {
  treated <- test_bed_assignment(bed)
  own <- cbind(
    "at random" = 3 * bed$own, "with the outcome" = bed$own + bed$places$base,
    "with the density" = bed$own + as.vector(scale(rowSums(bed$apart <= bed$radius)))
  )
  fits <- ring_fits(bed, treated, bed$places$base + own * treated)
  by_scenario(colnames(own), lapply(fits, null_rejections))
}

# A response that saturates ------------------------------------------------------------------------

# Each has a slope near 1 where half are treated, and comes with its signal.
saturating <- list(
  "smooth, strong" = function(g) 7 * (1 - exp(-4 * g)) * exp(2) / 4,
  "smooth, weak" = function(g) 3.5 * (1 - exp(-4 * g)) * exp(2) / 4,
  "capped at a half, strong" = function(g) 14 * pmin(g, 0.5)
)

# The true marginal effect sets one more lot against one fewer, over many lotteries.
prepare_marginal <- function(bed) {
  bed <- with_ring(bed)
  cluster <- bed$places$cluster
  n_treated <- sum(rep_len(0:1, max(cluster)))
  place <- replicate(20000, sample(max(cluster)))[cluster, ]
  mean_outcome <- function(treated) {
    exposure <- bed$weights %*% treated
    spillover <- vapply(saturating, function(f) mean(bed$multiplier * f(exposure)), 0)
    mean(bed$own * treated) + bed$error * spillover
  }
  change <- mean_outcome(place <= n_treated + 1) - mean_outcome(place < n_treated)
  everyone <- mean_outcome(1 + 0 * cluster) - mean_outcome(0 * cluster)
  c(bed, list(marginal = change * max(cluster) / 2, everyone = everyone))
}

analyse_marginal <- function(bed) {
  treated <- test_bed_assignment(bed)
  exposure <- as.vector(bed$weights %*% treated)
  spillovers <- bed$error * bed$multiplier * sapply(saturating, function(f) f(exposure))
  fits <- ring_fits(bed, treated, bed$places$base + bed$own * treated + spillovers)
  by_scenario(names(saturating), Map(fits, bed$marginal, bed$everyone, f = function(fit, at, all) {
    effect <- spill_effect(fit)
    marginal <- spill_policy(effect, "marginal", draws = calibration_draws)
    c(
      covers = holds(confint(marginal), at), estimate = coef(marginal)[[1]] / at,
      everyone.covers = holds(confint(spill_policy(effect, 1, 0)), all)
    )
  }))
}

# Shocks -------------------------------------------------------------------------------------------

# The places are regions. Of 240 simulated industries, those in one cluster gather around one place.
# Small industries have the larger shocks, and half are in a second sector with a higher mean.
prepare_shocks <- function(bed) {
  n <- nrow(bed$places)
  each <- if (max(bed$places$cluster) < n) 4 else 1
  cluster <- rep(seq_len(240 / each), each = each)
  size <- rlnorm(240, 0, 0.7)
  home <- sample(n, max(cluster), replace = TRUE)[cluster]
  employment <- t(t(exp(-bed$distance[, home] / bed$radius) * rlnorm(n * 240)) * size)
  c(bed, list(
    shares = employment / rowSums(employment) * runif(n, 0.3, 1),
    industries = data.frame(cluster = cluster, sector = cluster %% 2, spread = 1 / size)
  ))
}

# Shocks share most of their variance within a cluster, and are skewed, which the design assumes
# they are not. What a region receives goes with its outcome, and its effect is 1.
analyse_shocks <- function(bed) {
  industries <- bed$industries
  skewed <- function(n) (rgamma(n, 4) - 4) / 2
  common <- skewed(max(industries$cluster))[industries$cluster]
  industries$shock <- industries$sector + industries$spread * (0.9 * common + 0.45 * skewed(240))
  regions <- bed$places["control"]
  regions$received <- as.vector(bed$shares %*% industries$shock) + 0.03 * bed$places$base
  regions$outcome <- bed$places$base + regions$received
  designs <- list(
    "random signs" = design_shocks(~sector, ~cluster), permuted = design_complete(block = ~sector)
  )
  by_scenario(names(designs), lapply(designs, function(design) {
    study <- spill_study(industries, ~shock, design, draws = calibration_draws)
    shares <- exposure_weights(bed$shares, scale = "sum")
    fit <- spill_reach(outcome ~ control, study, shares, regions)
    row <- tidy(spill_effect(fit, received = ~received))
    covers <- holds(c(row$conf.low, row$conf.high), 1)
    c(covers = covers, slope = row$estimate, error = row$std.error)
  }))
}

group_cells <- c(
  test_bed_cells("groups", with_ring, analyse_groups, c(120, 30, 30, 120), batch = 30),
  test_bed_cells("uneven", identity, analyse_uneven, c(200, 50, 50, 200), batch = 50),
  test_bed_cells("marginal", prepare_marginal, analyse_marginal, c(120, 30, 30, 120), batch = 30),
  test_bed_cells("shocks", prepare_shocks, analyse_shocks, 200)
)
