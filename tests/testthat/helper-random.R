# Seeded random studies, through the public interface alone.

one_of <- function(...) ...elt(sample.int(...length(), 1))

# How `analyse()` ends under this seed. It hands each step to its argument, with a function that
# gives the step's figures.
#   "finished"   every figure is finite
#   "explained"  some is not, and the package warned that it could not be estimated
#   "refused"    one of the package's errors stopped it
# Anything else says what went wrong.
random_outcome <- function(seed, analyse) {
  set.seed(seed)
  outcome <- "finished"
  warned <- FALSE
  step <- function(result, figures) {
    utils::capture.output(print(result), print(summary(result)))
    if (all(is.finite(unlist(figures(result))))) return(result)
    if (!warned) stop("a figure of ", class(result)[1], " is missing without a reason")
    outcome <<- "explained"
    result
  }
  tryCatch(
    withCallingHandlers(
      {
        with_options(analyse(step), cli.progress_show_after = Inf)
        outcome
      },
      spillgmm_message = function(note) invokeRestart("muffleMessage"),
      spillgmm_warning = function(warning) {
        warned <<- warned || inherits(warning, paste0("spillgmm_warning_", c("estimable", "few")))
        invokeRestart("muffleWarning")
      }
    ),
    spillgmm_error = function(error) structure("refused", reason = conditionMessage(error)),
    condition = function(other) {
      paste0("seed ", seed, ": ", conditionMessage(other), " in ", deparse(conditionCall(other))[1])
    }
  )
}

sound_outcomes <- c("finished", "explained", "refused")

estimates_of <- function(x) tidy(x)[c("estimate", "conf.low", "conf.high", "p.value")]

# Experiments as they are run ----------------------------------------------------------------------

# Each feature comes round on a cycle of its own, so that a few dozen seeds cover them all and more
# seeds cross them.
experiment_kind <- function(seed) {
  treatments <- c("plain", "arms", "panel", "eligible", "rare", "saturation", "plain")
  list(
    map = c("even", "towns", "outlying", "sites", "shared")[seed %% 5 + 1],
    treatment = treatments[seed %% 7 + 1],
    one_call = seed %% 2 == 0, households = seed %% 3 == 0, by = seed %% 11 < 3
  )
}

# Coordinates in km, as n x 2.
random_places <- function(n, map) {
  side <- 3 * sqrt(n)
  even <- function(n) matrix(runif(2 * n, 0, side), n)
  around <- function(centres, spread) {
    centre <- sample(nrow(centres), n, TRUE, rexp(nrow(centres)) + 0.3)
    centres[centre, ] + rnorm(2 * n) * (spread * rlnorm(nrow(centres), 0, 0.5))[centre]
  }
  with_some <- function(places, others) rbind(others, places)[seq_len(n), ]
  switch(map,
    even = even(n),
    towns = with_some(around(even(sample(2:5, 1)), one_of(0.1, 0.5, 1.5)), even(n %/% 4)),
    outlying = with_some(even(n), even(sample(4, 1)) + side * one_of(2, 5, 30)),
    sites = around(even(sample(2:4, 1)) * one_of(5, 40), 3),
    shared = around(even(n %/% one_of(2, 4)), 0)
  )
}

# A row for each village, with its `treated`, and the `design` that assigned it.
random_villages <- function(kind) {
  n <- if (kind$treatment == "panel") sample(30:45, 1) else sample(45:90, 1)
  at <- random_places(n, kind$map)
  strips <- ceiling(rank(at[, 1], ties.method = "first") * 4 / n)
  along <- order(order(strips, at[, 2]))
  data <- data.frame(
    id = paste0("v", seq_len(n)), east = at[, 1], north = at[, 2], zone = 1 + (along > n / 2),
    ward = ceiling(along / one_of(1, 1, 2, 3)), eligible = TRUE
  )
  data$zone <- ave(data$zone, data$ward, FUN = min)
  wards <- max(data$ward)
  deal <- function(values, n = wards) sample(rep_len(values, n))
  data$treated <- switch(kind$treatment,
    arms = deal(c("none", "cash", "food"))[data$ward],
    rare = +(sample(wards) <= max(2, wards * one_of(0.03, 0.1)))[data$ward],
    panel = deal(2:4)[data$ward],
    deal(one_of(0:1, c(0, 0, 1)))[data$ward]
  )
  design <- one_of(design_complete(~ward), design_complete(~ward, ~zone))
  if (kind$treatment == "eligible") {
    data$eligible <- runif(n) < one_of(0.5, 0.8)
    data$treated <- data$treated * data$eligible
    design <- design_complete(~ward, eligible = ~eligible)
  } else if (kind$treatment == "saturation") {
    data$group <- ceiling(along / 6)
    data$share <- deal(c(1, 2) / 3, max(data$group))[data$group]
    draw <- function(share) sample(length(share)) <= round(share * length(share))
    data$treated <- ave(data$share, data$group, FUN = draw)
    design <- design_saturation(~group, ~share)
  } else if (kind$treatment == "plain" && runif(1) < 0.3) {
    data$treated <- rbinom(wards, 1, 0.5)[data$ward]
    design <- design_bernoulli(0.5, ~ward)
  }
  list(data = data, design = design)
}

# The `study`, any `households`, and `rings` that suit its map. The spillover fades with distance,
# or there is none.
random_experiment <- function(kind) {
  villages <- random_villages(kind)
  data <- villages$data
  near <- exp(-toy_distance(data) / one_of(1, 3)) * (1 - diag(nrow(data)))
  near <- one_of(0, 2, 5) * near / pmax(rowSums(near), 1e-3)
  panel <- kind$treatment == "panel"
  if (panel) data <- transform(merge(data, data.frame(wave = 1:3)), treated = +(treated <= wave))
  dose <- if (kind$treatment == "arms") +(data$treated == "cash") else data$treated
  data$response <- dose + c(near %*% matrix(dose, nrow(near)))
  with_outcomes <- function(units) {
    n <- nrow(units)
    units$before <- rnorm(n)
    units$sex <- sample(c("f", "m"), n, TRUE)
    latent <- units$response + 0.5 * units$before + rnorm(n)
    units$y <- one_of(latent, latent, 1e4 * exp(latent / 3), +(latent > stats::median(latent)))
    units$y[runif(n) < one_of(0, 0, 0.1)] <- NA
    units
  }
  households <- if (kind$households) {
    rows <- rep(seq_len(nrow(data)), rpois(nrow(data), 3))
    with_outcomes(data[rows, c("id", "response", if (panel) "wave")])
  }
  if (!kind$households) data <- with_outcomes(data)
  measure <- sample.int(3, 1)
  space <- switch(measure,
    space_xy(~east, ~north), space_xy(~ 5e5 + 1000 * east, ~ 9e6 + 1000 * north),
    space_lonlat(~ 34 + east / 111, ~ -1 + north / 111)
  )
  study <- spill_study(data, ~treated, villages$design, space,
    id = ~id, draws = 59, control = if (kind$treatment == "arms") "none", time = if (panel) ~wave
  )
  rings <- exposure_ring(c(1, 1000, 1)[measure] * 1:10, exclude = ~ward)
  list(study = study, households = households, rings = rings)
}

# The recommended calls on the experiment of this seed. A quarter of the seeds name a ring.
recommended_outcome <- function(seed) {
  kind <- experiment_kind(seed)
  random_outcome(seed, function(step) {
    experiment <- random_experiment(kind)
    formula <- one_of(y ~ 1, y ~ before, y ~ before | zone)
    arms <- kind$treatment == "arms"
    if (kind$one_call) {
      result <- spillover(formula, experiment$study,
        by = if (kind$by) ~sex, data = experiment$households
      )
      step(result, function(result) estimates_of(result)[!grepl("^reach", tidy(result)$term), ])
    }
    exposure <- if (!kind$one_call) one_of(NULL, experiment$rings)
    fits <- spill_reach(formula, experiment$study, exposure, data = experiment$households)
    fit <- step(if (arms) fits$cash else fits, function(fit) glance(fit)$spillover.p.value)
    effect <- spill_effect(if (kind$by) fit else fits, by = if (kind$by) ~sex)
    step(effect, estimates_of)
    everyone <- if (arms) "cash" else if (kind$treatment == "eligible") ~eligible else 1
    step(spill_policy(effect, everyone), estimates_of)
    step(spill_check(fit, placebo = ~before), function(checks) {
      rows <- tidy(checks)
      unexpected <- startsWith(rows$note, "Unexpected error")
      if (any(unexpected)) stop(rows$check[unexpected][1], ": ", rows$note[unexpected][1])
      estimated <- !is.na(rows$estimate) & rows$check != "detectable spillover"
      c(
        rows$conf.low[estimated & !grepl("no interval", rows$note)],
        rows$p.value[is.na(rows$estimate) & !nzchar(rows$note)]
      )
    })
  })
}

# Degenerate data, under every option --------------------------------------------------------------

# Ties, isolates, tiny blocks, constant columns and extreme scales. Most are rightly refused.

degenerate_data <- function() {
  n <- one_of(2, 3, 5, 8, 15, 30, 60, 60, 90)
  scale <- function() one_of(1, 1, 1, 1e-12, 1e12, 1e-29, 1e28)
  column <- function() {
    one_of(rnorm(n), rnorm(n), rnorm(n), rbinom(n, 1, 0.3), rep(2, n), c(1e9, rnorm(n - 1)))
  }
  place <- function() {
    one_of(runif(n, 0, 10), runif(n, 0, 10), sample(0:3, n, TRUE), c(1e5, runif(n - 1)), numeric(n))
  }
  data <- data.frame(
    id = seq_len(n), east = place(), north = place(),
    ward = sample(one_of(n, n, ceiling(n / 3)), n, TRUE)
  )
  data$zone <- data$ward %% one_of(1, 2, 2, 7)
  data$treated <- rbinom(n, 1, one_of(0.5, 0.5, 0.15))[data$ward] * one_of(1, 1, 1, data$ward)
  data$y <- replace(column() * scale(), runif(n) < one_of(0, 0, 0.3), NA)
  data$x <- column() * scale()
  data$size <- abs(column()) * scale()
  data$got <- data$treated * rbinom(n, 1, 0.7)
  data
}

degenerate_study <- function(data, network) {
  n <- nrow(data)
  edges <- data.frame(from = sample(n, n, TRUE), to = sample(n + 1, n, TRUE))
  spill_study(data, ~treated,
    one_of(
      design_complete(~ward, ~zone), design_complete(), design_bernoulli(0.4, ~ward),
      design_saturation(~zone, 0.5)
    ),
    if (network) space_network(edges, one_of(TRUE, FALSE)) else one_of(
      space_xy(~east, ~north), space_xy(~east, ~north), space_lonlat(~ east / 100, ~ north / 100),
      space_distances(toy_distance(data))
    ),
    id = ~id, amount = one_of(NULL, NULL, ~size), draws = if (n <= 8) one_of("all", 39) else 39
  )
}

degenerate_fit <- function(data) {
  network <- runif(1) < 0.2
  size <- one_of(NULL, ~size)
  scale <- one_of("share", "sum")
  exposure <- if (network) exposure_hops(1:3, size, scale) else one_of(
    exposure_ring(1:4, size, scale, one_of(NULL, ~ward)), exposure_ring(2, size, scale),
    exposure_gravity(c(0.2, 1, 40), one_of(Inf, 3), size, scale),
    exposure_market_access(c(1, 5), 1, size = size),
    exposure_index(c(0, 1.5, 3, 5), size = size, scale = scale), exposure_group(~zone, size, scale)
  )
  formula <- one_of(y ~ 1, y ~ x, y ~ x | zone, y ~ 1 | zone + ward)
  study <- degenerate_study(data, network)
  if (runif(1) < 0.3) {
    return(spill_reach(formula, study, one_of(exposure, exposure, NULL),
      given = one_of(NULL, NULL, list(ward = exposure_group(~ward))),
      rivals = one_of(NULL, NULL, list(zone = exposure_group(~zone))),
      weights = one_of(NULL, NULL, ~size)
    ))
  }
  spill_gmm(formula, study, exposure,
    given = one_of(NULL, NULL, NULL, list(ward = exposure_group(~ward))),
    moments = one_of(
      moments_bands(), moments_bands(), moments_bands(c(0, 2, 5), list(identity, abs)),
      moments_scan(), moments_sieve(4)
    ),
    projection = one_of(
      projection_poly(), projection_poly(), projection_poly(4), projection_ridge(),
      projection_cells(), projection_kernel()
    ),
    covariance = random_covariance(), method = one_of("cue", "cue", "cue", "twostep"),
    adjust = one_of(TRUE, TRUE, FALSE), weights = one_of(NULL, NULL, ~size)
  )
}

random_covariance <- function() {
  one_of(
    cov_placebo(), cov_placebo(), cov_placebo(), cov_cluster(~ward),
    cov_conley(3, one_of("uniform", "askey"))
  )
}

degenerate_outcome <- function(seed) {
  random_outcome(seed, function(step) {
    fit <- step(degenerate_fit(degenerate_data()), function(fit) {
      path <- as.data.frame(fit)
      untested <- if (is.null(path$df)) is.na(path$p.ratio) & is.finite(path$t) else path$df == 0
      stopifnot(is.finite(coef(fit)), is.finite(path$p.value) | untested)
      path$statistic[!untested]
    })
    effect <- spill_effect(fit,
      received = one_of(NULL, NULL, ~got), covariance = random_covariance(),
      uncertainty = one_of(NULL, NULL, "union", "delta"), small_sample = one_of(FALSE, FALSE, TRUE)
    )
    step(effect, estimates_of)
    step(spill_policy(effect, one_of("observed", 1)), confint)
  })
}
