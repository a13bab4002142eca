# One call of the C core's pass over points, and what it returns.

# A pass is a list of matrices, with a column for each outcome within each point:
#   statistic, df, p.value          one row
#   moments, raw                    a row for each moment: its sum, and its scale before projecting
#   sigma, within, observed_within  moments^2 rows: the mean of m m', the mean of V, and V observed
#   directions                      moments^2 rows: those in which sigma is the identity
#   scores                          if `keep` asks: a row for each site, or for each assignment
#                                   within each cluster, and a column for each moment of each column
# `...` are the elements that src/ffi_criterion.c reads.
run_pass <- function(sites, ..., on_progress = NULL) {
  pass <- .Call(ffi_criterion, core_args(
    assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster, ...,
    on_progress = on_progress
  ))
  pass$df <- matrix(pass$df, 1)
  pass
}

pass_columns <- function(pass, columns) {
  lapply(pass[names(pass) != "scores"], function(x) x[, columns, drop = FALSE])
}

pass_point <- function(pass, column) lapply(pass_columns(pass, column), as.vector)

join_passes <- function(passes) do.call(Map, c(list(cbind), passes))

# The directions to which a penalized projection is held at one point, or NULL.
point_span <- function(point) {
  if (!is.null(point$span)) as_square(point$span)[, seq_len(point$span_df), drop = FALSE]
}
