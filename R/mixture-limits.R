# What a reduction says about any sum of its slopes: steps 6 and 7 of vignette("method").
#
# A "contrast" has a weight on each `known` term that is kept, and one on each of the `members`.
# It is flagged `direct` if those only give a direct effect its base, and so have no near side.

# Members that differ by rounding alone would otherwise make `h` singular.
member_ridge <- 1e-7

new_contrast <- function(reduction, members = 0, known = 0) {
  list(
    known = rep_len(known, length(reduction$known$on_y)),
    members = rep_len(members, length(reduction$m))
  )
}

# The contrast as the known terms' coefficients in the outcome, plus these weights on the slopes.
net_weights <- function(reduction, contrast) {
  contrast$members - as.vector(contrast$known %*% reduction$known$on_g)
}

contrast_estimate <- function(reduction, contrast) {
  sum(contrast$known * reduction$known$on_y, net_weights(reduction, contrast) * reduction$slopes)
}

# The variances of linear estimators, whose weights on the known terms' coefficients and on the
# moments are the columns of `known` and `v`: the larger of the design's and the working model's.
estimator_variance <- function(reduction, known, v) {
  form <- function(x, middle) colSums(as.matrix(x) * (middle %*% x))
  model <- reduction$variance * (form(known, reduction$known$bread) + form(v, reduction$h))
  pmax(model, design_variance(reduction$covariances, rbind(as.matrix(known), as.matrix(v))))
}

# 6. Limits ----------------------------------------------------------------------------------------

# The tails of an interval at the significance level 1. That towards 0 pays for choosing the
# estimator.
limit_tails <- c(far = 1 / 2, near = 1 / 10)

# The fit, pushed `radius` errors from the estimate so as to raise `d` times the sizes of the
# slopes, which have this `sign`. Returns those `sizes`, in errors, and the weights `v` on the
# moments of the estimator that is then tightest. NULL if the fit cannot be pushed so far.
pushed_fit <- function(reduction, d, sign, radius, extra = 0) {
  centre <- pmax(sign * reduction$slopes, 0) / sqrt(reduction$variance)
  found <- .Call(ffi_nonnegative, core_args(
    h = reduction$h, m = d, centre = centre, extra = extra, radius = radius
  ))
  sizes <- as.vector(found$slopes)
  if (is.finite(found$step)) list(sizes = sizes, v = (sizes - centre) / found$step[1])
}

# The upper (`side` 1) or lower (-1) limit of a contrast at the significance level `alpha`, if the
# spillover has this `sign`. `rises` is 1 if the contrast rises with the slopes, and otherwise -1.
contrast_limit <- function(reduction, contrast, side, sign, alpha,
                           rises = if (sum(contrast$members) < 0) -1 else 1) {
  far <- side * sign * rises > 0 || all(contrast$members == 0) || isTRUE(contrast[["direct"]])
  critical <- stats::qt(alpha * limit_tails[[if (far) "far" else "near"]], reduction$df,
    lower.tail = FALSE
  )
  known <- contrast$known
  d <- sign * side * net_weights(reduction, contrast)
  pushed <- pushed_fit(reduction, d, sign, critical, sum(known * reduction$known$bread %*% known))
  limit <- 0
  if (!is.null(pushed)) {
    v <- sign * side * pushed$v
    limit <- sum(known * reduction$known$on_y, v * reduction$m) +
      side * critical * sqrt(estimator_variance(reduction, known, v))
  }
  # Slopes of this sign cannot take such a contrast past 0.
  if (any(known != 0) || any(d > 0)) limit else
    side * min(side * limit, -least_by_test(reduction, -d, sign, alpha))
}

# The members whose moments reject no spillovers at the level `alpha`: what share of each one's
# moment lies beyond the test's critical value, with its sign. It is 0 for the rest.
beyond_critical <- function(reduction, alpha) {
  null <- reduction$null
  critical <- null$largest[null$tail > alpha + short_rounding][1]
  beyond <- abs(null$z) > critical + tie_tolerance * (1 + critical)
  ifelse(beyond %in% TRUE, sign(null$z) - critical / null$z, 0)
}

# The least that `d` times the sizes of the slopes can be, by that test. A moment's mean is at most
# that sum times its largest entry of `h` over `d`. It keeps the interval from holding 0 where the
# test rejects, as it otherwise would if the noise is uneven.
least_by_test <- function(reduction, d, sign, alpha) {
  sure <- pmax(sign * beyond_critical(reduction, alpha), 0) * abs(reduction$m)
  max(0, vapply(which(sure > 0), FUN.VALUE = 0, function(j) {
    pulls <- reduction$h[, j]
    sure[j] * min((d / pulls)[pulls > 0])
  }))
}

estimated_sign <- function(reduction) if (sum(reduction$slopes) < 0) -1 else 1

# The test's own sign is that of its largest moment. An outlier can give the estimate the other.
signs_agree <- function(reduction) {
  z <- reduction$null$z
  sign(z[which.max(abs(z))]) == estimated_sign(reduction)
}

plausible_signs <- function(reduction, level) {
  settled <- !is_accepted(reduction$p_value, level) && signs_agree(reduction)
  if (settled) estimated_sign(reduction) else c(-1, 1)
}

contrast_interval <- function(reduction, contrast, level) {
  limits <- lapply(plausible_signs(reduction, level), function(sign) {
    vapply(c(-1, 1), function(side) contrast_limit(reduction, contrast, side, sign, 1 - level), 0)
  })
  range(limits, contrast_estimate(reduction, contrast))
}

least_p_value <- 1e-12

# The significance level at which the interval first excludes 0. It jumps at the p-value of no
# spillovers, where the sign is settled, so each side of that is searched by itself.
contrast_p_value <- function(reduction, contrast) {
  side <- -sign(contrast_estimate(reduction, contrast))
  if (side == 0) return(1)
  crossing <- function(signs, ends) {
    # A limit that stops at 0 holds it too.
    holds_zero <- function(log_alpha) {
      reaches <- function(sign) {
        side * contrast_limit(reduction, contrast, side, sign, exp(log_alpha)) >= 0
      }
      !is.na(Position(reaches, signs))
    }
    if (holds_zero(log(ends[2]))) return(NULL)
    if (holds_zero(log(ends[1]))) exp(bisect(holds_zero, log(ends), 1e-4)) else ends[1]
  }
  settled <- min(if (signs_agree(reduction)) reduction$p_value, 1 - material_share, na.rm = TRUE)
  p_value <- crossing(c(-1, 1), c(least_p_value, settled)) %||%
    crossing(estimated_sign(reduction), c(settled, 1 - material_share)) %||% 1
  if (p_value == least_p_value) 0 else p_value
}

# Where a condition that `holds` for small numbers ceases to, between two `ends`.
bisect <- function(holds, ends, tolerance) {
  while (diff(ends) > tolerance) ends[2 - holds(mean(ends))] <- mean(ends)
  ends[2]
}

# 7. The reach -------------------------------------------------------------------------------------

# The estimate as a mixture whose weights sum to 1. Without evidence of spillovers, the fits that it
# averages can differ in sign, and only those of its own sign count.
estimated_mixture <- function(reduction) {
  sizes <- pmax(estimated_sign(reduction) * reduction$slopes, 0)
  prop.table(if (any(sizes > 0)) sizes else 1 + sizes)
}

# The members' shares that have arrived by each radius, as members x radii.
arrived_by <- function(arrivals) {
  arrivals$shares %*% upper.tri(diag(length(arrivals$radii)), diag = TRUE)
}

# Whether surely under (`side` 1) or over (-1) this `share` of the spillover has come by a radius.
surely_arrived <- function(reduction, arrived, share, side, level) {
  sign <- estimated_sign(reduction)
  contrast <- new_contrast(reduction, arrived - share)
  side * sign * contrast_limit(reduction, contrast, side * sign, sign, 1 - level, rises = 1) < 0
}

# The limits of the distance within which this `share` of the spillover arrives.
reach_interval <- function(reduction, share, level) {
  arrivals <- reduction$arrivals
  if (length(plausible_signs(reduction, level)) > 1) return(c(0, max(arrivals$radii)))
  arrived <- arrived_by(arrivals)
  bands <- seq_along(arrivals$radii)
  at <- min(which(estimated_mixture(reduction) %*% arrived >= share - long_rounding), max(bands))
  sure <- function(side) {
    function(band) surely_arrived(reduction, arrived[, band], share, side, level)
  }
  short <- Find(sure(1), rev(bands[bands < at])) %||% 0
  long <- Find(sure(-1), bands[bands >= at]) %||% max(bands)
  # The reach is the distance of some pair.
  range(lapply(arrivals$bins[seq(short + 1, long)], `[[`, "distance"))
}

# Mixtures that stand for the rest -----------------------------------------------------------------

# How many errors each is pushed, on the way to the limits.
pushed_radii <- c(1, 1.5, 2, 2.8)

# Members x a few mixtures, each of which sums to 1: the estimate, those on the way to each limit of
# the spillover, and the first and last member. A regression on one exposure is profiled over them.
spanning_mixtures <- function(reduction) {
  n <- length(reduction$m)
  sign <- estimated_sign(reduction)
  jobs <- expand.grid(side = c(-1, 1), radius = pushed_radii * sqrt(noise_ratio(reduction)))
  pushed <- Map(jobs$side, jobs$radius, f = function(side, radius) {
    sizes <- pushed_fit(reduction, rep(side, n), sign, radius)$sizes
    if (any(sizes > 0)) prop.table(sizes)
  })
  mixtures <- cbind(
    estimated_mixture(reduction), do.call(cbind, pushed), diag(n)[, c(1, n), drop = FALSE]
  )
  mixtures[, !duplicated(t(round(mixtures, 6))), drop = FALSE]
}

# How many times the working model's variance the members' moments typically have, and at least 1.
noise_ratio <- function(reduction) {
  n <- length(reduction$m)
  known <- matrix(0, length(reduction$known$on_y), n)
  stats::median(estimator_variance(reduction, known, diag(n)) / diag(reduction$h)) /
    reduction$variance
}

# A row for each column of `mixtures`: how much of the estimate it cannot mimic, as a chi-square
# `statistic`, and its `p.value`. None is rejected unless the null of no spillovers is.
mixture_tests <- function(reduction, mixtures) {
  estimate <- pmax(estimated_sign(reduction) * reduction$slopes, 0)
  pull <- reduction$h %*% estimate
  mimicked <- pmax(crossprod(mixtures, pull), 0)^2 / colSums(mixtures * (reduction$h %*% mixtures))
  statistic <- pmax(sum(estimate * pull) - as.vector(mimicked), 0, na.rm = TRUE) /
    (reduction$variance * noise_ratio(reduction))
  p_value <- stats::pchisq(statistic, 1, lower.tail = FALSE)
  data.frame(statistic = statistic, p.value = pmax(p_value, reduction$p_value, na.rm = TRUE))
}

# One shape ----------------------------------------------------------------------------------------

n_normal_draws <- 999

# A row for each of the members in `tested`: its `t`, its likelihood ratio against the best of those
# `among`, and the `p.value` of that, if it is right by itself. Its own moment is held as observed,
# and what it leaves of the others' is drawn from their normal distribution.
member_tests <- function(reduction, among = seq_along(reduction$m), tested = among) {
  sizes <- sqrt(diag(reduction$h)[among] * reduction$variance)
  t <- reduction$m[among] / sizes
  overlap <- stats::cov2cor(reduction$h[among, among, drop = FALSE])
  # Each moment gets the design's variance where that is the larger.
  known <- matrix(0, length(reduction$known$on_y), length(among))
  picks <- diag(length(reduction$m))[, among, drop = FALSE]
  noise <- with_seed(1, matrix(stats::rnorm(n_normal_draws * length(among)), n_normal_draws)) %*%
    covariance_root(overlap)
  rows <- lapply(match(tested, among), function(j) {
    left <- t(t(picks) / sizes) - outer(picks[, j] / sizes[j], overlap[, j])
    widening <- sqrt(
      estimator_variance(reduction, known, left) / pmax(1 - overlap[, j]^2, member_ridge)
    )
    drawn <- (noise - outer(noise[, j], overlap[, j])) * rep(widening, each = n_normal_draws) +
      rep(overlap[, j] * t[j], each = n_normal_draws)
    ratio <- c(max(t^2), largest_by_row(drawn^2)) - t[j]^2
    c(t[j], ratio[1], randomization_p_value(ratio, ratio[1]))
  })
  rows <- matrix(unlist(rows), 3)
  data.frame(
    t = rows[1, ], statistic = rows[2, ], p.value = pmax(rows[3, ], reduction$p_value, na.rm = TRUE)
  )
}
