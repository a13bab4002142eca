#' @rdname covariances
#' @export
cov_placebo <- function(cluster = NULL, lots = FALSE) {
  label <- if (check_flag(lots, "lots")) "placebo covariance by lot" else "placebo covariance"
  new_choice("cov", "placebo", label, cluster = column_spec(cluster, "cluster"), lots = lots)
}

by_lot <- function(covariance) isTRUE(covariance[["lots"]])

# The C core has done it.
#' @export
studentize.spill_cov_placebo <- function(covariance, pass, sites) pass

# K + V for the observed assignment, in the directions in which the placebo covariance is I.
whitened_spread <- function(point) {
  parts <- .Call(ffi_whiten, core_args(
    sigma = point$sigma, within = point$within, raw = point$raw, span = point_span(point)
  ))
  df <- parts$df
  into <- parts$directions[, seq_len(df), drop = FALSE]
  between <- matrix(parts$between[seq_len(df^2)], df, df)
  list(
    into = into, back = as_square(point$sigma) %*% into,
    total = between + sandwich(t(into), as_square(point$observed_within))
  )
}

#' @export
moment_spread.spill_cov_placebo <- function(covariance, point) {
  spread <- whitened_spread(point)
  list(
    covariance = sandwich(spread$back, spread$total),
    weight = sandwich(spread$into, map_eigenvalues(spread$total, inverse_or_zero))
  )
}

# Never less than the placebo covariance, which alone is too small when effects vary.
placebo_meat <- function(point) {
  spread <- whitened_spread(point)
  sandwich(spread$back, map_eigenvalues(spread$total, function(values) pmax(values, 1)))
}

# The scores have a row for each assignment within each cluster.
#' @export
joint_meat.spill_cov_placebo <- function(covariance, parts, study) {
  count <- study$assignments$count
  labels <- lapply(parts, function(part) as_key(unique(part$cluster_label)))
  clusters <- unique(unlist(labels))
  values <- do.call(cbind, Map(function(part, own_labels) {
    spread <- matrix(0, count * length(clusters), ncol(part$values))
    first_row <- (match(own_labels, clusters) - 1) * count
    spread[rep(first_row, each = count) + seq_len(count), ] <- part$values
    spread
  }, parts, labels))
  weight <- assignment_weights(study$assignments)
  root <- sqrt(weight / sum(weight))
  assignment <- rep_len(seq_len(count), nrow(values))
  placebo_meat(list(
    sigma = crossprod(rowsum(values, assignment) * root), within = crossprod(values * root),
    observed_within = crossprod(values[assignment == 1, , drop = FALSE]),
    raw = numeric(ncol(values))
  ))
}
