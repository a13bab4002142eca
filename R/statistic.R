# What the estimator asks of a statistic. The defaults suit any that is ranked among assignments
# and has no known distribution, so such a one needs only compute_statistic().

# The pass at one batch of points, with its `statistic` and `df` filled in, and its `p.value` too
# if `ranked`.
compute_statistic <- function(statistic, engine, theta, ranked, on_progress) {
  UseMethod("compute_statistic")
}

# A pass's results, as a data frame with a row for each of its columns: `statistic`, `df`,
# `p.value`, and the chi-square tail `p.chisq` with its `log_p`. With no moments left they are NA.
pass_results <- function(engine, pass) UseMethod("pass_results", engine$test$statistic)

# What a search minimizes: the `loss` at each point of one outcome's pass. To refine between points
# it needs `loss_of` any other pass. It may hold a `weight` fixed, and add `columns` to the path.
search_objective <- function(engine, pass) UseMethod("search_objective", engine$test$statistic)

# The heights `y` and the `label` with which to plot a path; `is_p_value` if they are those, and
# their `df` if they are near chi-square.
path_curve <- function(statistic, path) UseMethod("path_curve")

#' @export
pass_results.spill_statistic <- function(engine, pass) {
  df <- as.vector(pass$df)
  p_value <- pmin(as.vector(pass$p.value), 1)
  # A map that explains the outcome without error meets every moment, unless any map would.
  held <- engine$held
  used <- (held$controls$n_coefficients %||% 0) + 5 + length(held$fields)
  met <- as.vector(pass$exact) & nrow(held$outcomes) > used
  df[met] <- if (any(df > 0)) max(df) else n_moments(engine$test$dictionary)
  p_value[met] <- 1
  unknown <- rep(NA_real_, length(df))
  list2DF(list(
    statistic = pmax(as.vector(pass$statistic), 0), df = df,
    p.value = replace(p_value, df == 0, NA), p.chisq = unknown, log_p = unknown
  ))
}

# The least statistic among the points with the largest p-value.
#' @export
search_objective.spill_statistic <- function(engine, pass) {
  path <- pass_results(engine, pass)
  tied <- path$p.value >= max(path$p.value, na.rm = TRUE) - 1e-12
  list(loss = ifelse(tied, path$statistic, NA))
}

#' @export
path_curve.spill_statistic <- function(statistic, path) {
  list(y = path$statistic, label = statistic$label)
}

# The engine's test at every row of `theta`, or without the searched variables if that is NULL.
evaluate <- function(engine, theta, ranked = TRUE) {
  count <- n_moments(engine$test$dictionary)
  n_outcomes <- length(engine$frames)
  scores <- if (by_randomization(engine$test$covariance)) 0 else 2 * count
  columns <- 4 + n_outcomes * (n_transforms(engine) + scores)
  bytes <- point_bytes(engine$hypothesis, engine$sites, columns) + 40 * n_outcomes * count^2
  n <- nrow(theta) %||% 1
  show <- if (ranked && n > 1) progress_meter("Testing the grid")
  join_passes(lapply(theta_batches(engine$hypothesis, theta, bytes), function(rows) {
    on_progress <- if (!is.null(show)) function(done) show((rows[1] - 1 + done * length(rows)) / n)
    batch <- theta[rows, , drop = FALSE]
    # Left to itself, R keeps the last batch's arrays while it makes the next one's.
    if (engine$sites$n > 1e5) gc(FALSE)
    pass_columns(compute_statistic(engine$test$statistic, engine, batch, ranked, on_progress), TRUE)
  }))
}

# The same as results: a row for each outcome within each point.
results_at <- function(engine, theta) UseMethod("results_at", engine$test$statistic)

#' @export
results_at.spill_statistic <- function(engine, theta) pass_results(engine, evaluate(engine, theta))

# Values that differ by rounding alone are ties, and the first wins.
first_least <- function(loss) {
  least <- min(loss, na.rm = TRUE)
  which(loss <= least + 1e-10 * abs(least))[1]
}
