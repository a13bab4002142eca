# Seeded small studies with ties, isolates, tiny blocks, constant columns and extreme scales.

one_of <- function(...) ...elt(sample.int(...length(), 1))

random_data <- function() {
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

random_study <- function(data, network) {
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

random_fit <- function(data) {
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
  if (runif(1) < 0.3) {
    return(spill_reach(formula, random_study(data, network), one_of(exposure, exposure, NULL),
      given = one_of(NULL, NULL, list(ward = exposure_group(~ward))),
      rivals = one_of(NULL, NULL, list(zone = exposure_group(~zone))),
      weights = one_of(NULL, NULL, ~size)
    ))
  }
  spill_gmm(formula, random_study(data, network), exposure,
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

# "result" or "refused" if all is well, and otherwise what went wrong. A figure may be missing only
# if a warning or note of the package's came with it.
random_outcome <- function(seed) {
  set.seed(seed)
  explained <- FALSE
  run <- function() {
    fit <- random_fit(random_data())
    path <- as.data.frame(fit)
    untested <- if (is.null(path$df)) is.na(path$p.ratio) & is.finite(path$t) else path$df == 0
    stopifnot(
      is.finite(coef(fit)), is.finite(path$statistic) | untested & is.null(path$df),
      is.finite(path$p.value) | untested
    )
    utils::capture.output(print(summary(fit)))
    explained <<- FALSE
    effect <- spill_effect(fit,
      received = one_of(NULL, NULL, ~got), covariance = random_covariance(),
      uncertainty = one_of(NULL, NULL, "union", "delta"), small_sample = one_of(FALSE, FALSE, TRUE)
    )
    policy <- spill_policy(effect, one_of("observed", 1))
    utils::capture.output(print(summary(effect)), print(policy))
    stopifnot(
      explained || all(is.finite(c(confint(effect), confint(policy), tidy(effect)$p.value)))
    )
    "result"
  }
  muffle <- function(restart) {
    function(condition) {
      explained <<- TRUE
      invokeRestart(restart)
    }
  }
  tryCatch(
    withCallingHandlers(run(),
      spillgmm_warning = muffle("muffleWarning"), spillgmm_message = muffle("muffleMessage")
    ),
    spillgmm_error = function(error) "refused",
    condition = function(other) {
      paste0("seed ", seed, ": ", conditionMessage(other), " in ", deparse1(conditionCall(other)))
    }
  )
}
