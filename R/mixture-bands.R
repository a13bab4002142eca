# The test of a mixture's assumption: that the spillover has one sign, fades, and ends by `within`.

# A band that keeps under this share of its squares is explained by the members.
least_band_share <- 1e-4

# The test of the best mixture against a free slope on any band: its `statistic`, `df` and
# `p.value`, and a `table` of the bands' slopes when they are fitted together, without the members.
test_bands <- function(fit, scores, covariances, layout) {
  h <- fit$h
  members <- which(fit$is_member)
  bands <- which(!fit$is_member)
  if (length(bands) == 0) return(list(statistic = NA_real_, df = 0L, p.value = NA_real_))
  errors <- function(v) {
    sqrt(pmax(fit$variance * colSums(v * (h %*% v)), design_variance(covariances, v)))
  }
  sign <- if (sum(fit$slopes) < 0) -1 else 1
  active <- members[nonnegative(h[members, members], sign * fit$m[members]) > 0]
  together <- diag(length(fit$m))[, bands, drop = FALSE]
  # A pattern may straddle two bands, so neighbouring ones are also tested as one.
  n <- length(bands)
  runs <- cbind(together, together[, -1, drop = FALSE] + together[, -n, drop = FALSE])
  left <- runs
  left[active, ] <-
    -scaled_inverse(h[active, active, drop = FALSE]) %*% h[active, , drop = FALSE] %*% runs
  squares <- function(v) colSums(v * (h %*% v))
  left <- left[, squares(left) > least_band_share * squares(runs), drop = FALSE]
  together[bands, ] <- scaled_inverse(h[bands, bands, drop = FALSE])
  table <- cbind(
    layout$bands[fit$used[bands] - layout$n_members, ],
    estimate = as.vector(crossprod(together, fit$m)), std.error = errors(together), row.names = NULL
  )
  drawn <- layout$sites$assignments
  scores <- scores %*% rbind(matrix(0, fit$n_terms, ncol(left)), left)
  z <- if (ncol(left) > 0) placebo_z(scores, layout$design, drawn) else matrix(0, 1, 0)
  z[1, ] <- crossprod(left, fit$m) / errors(left)
  c(largest_z(z, drawn)[c("statistic", "p.value")], list(df = length(bands), table = table))
}
