#' Covariance estimators
#'
#' Units that share treated neighbours have correlated errors, which these estimators allow for.
#' Each gives \eqn{\Omega}, the covariance of the [moments] or the meat of a regression's sandwich.
#' Write \eqn{u_i} for unit \eqn{i}'s *score*, its term in the moments or the normal equations, and
#' \eqn{u_c} for the sum of the scores in cluster \eqn{c}.
#'
#' @section Design-based:
#' `cov_placebo()` needs no cutoff, allows any overlap between neighbourhoods, and
#' alone gives randomization p-values. With the residuals fixed, it recomputes \eqn{u_c} as
#' \eqn{u_{cb}}{u_cb} under the observed assignment, \eqn{b = 0}, and each placebo one. With
#' \eqn{E_b} the mean over these,
#' \deqn{\Sigma = E_b \Big[\sum_c \sum_d u_{cb} u_{db}'\Big], \qquad V_b = \sum_c u_{cb}
#' u_{cb}',}{Sigma = E_b[sum_c sum_d u_cb u_db'], V_b = sum_c u_cb u_cb',}
#' \deqn{\Omega = V_0 + (\Sigma - E_b[V_b])_+.}{Omega = V_0 + (Sigma - E_b[V_b])_+.}
#' \eqn{V_0} is the cluster-robust estimator, which guards against heterogeneous effects, and the
#' second term is the covariance between clusters that the design implies. In coordinates where
#' \eqn{\Sigma = I}, the subscript \eqn{+} sets negative eigenvalues to 0, and [spill_effect()]
#' without `lots` raises those of \eqn{\Omega} to at least 1. A randomization test studentizes
#' assignment \eqn{b} with \eqn{V_b} for \eqn{V_0}.
#'
#' @section HAC and cluster-robust:
#' `cov_conley()` is the spatial HAC estimator (Conley 1999) of the paper's recipe in [spill_gmm()].
#' With \eqn{d_{ij}}{d_ij} the distance between two units,
#' \deqn{\Omega = \sum_i \sum_j k(d_{ij} / \mathrm{cutoff})\, u_i u_j'.}{Omega = sum_i sum_j k(d_ij
#' / cutoff) u_i u_j'.}
#' The kernel \eqn{k(x)} is 0 beyond 1, and otherwise 1 (uniform), \eqn{1 - x} (Bartlett) or
#' \eqn{(1 - x)^2} (Askey). Neighbourhoods overlap out to twice the radius, so that is a fair
#' cutoff. `cov_network()` is the same over hops, with links taken both ways (Kojevnikov, Marmer and
#' Song 2021). On a network the distance is divided by `hops + 1`, as Newey and West's lags are, so
#' every pair within `hops` counts. Only Askey's kernel ensures a positive semidefinite matrix in a
#' plane, and none does on a network. Negative eigenvalues are dropped, with a warning.
#'
#' The scores sum to about 0, so \eqn{\Omega} shrinks to 0 as the window takes in every pair. One
#' that holds over 80% of the pairs is refused, whatever the kernel.
#'
#' Like `sandwich::vcovCL(type = "HC0")`, `cov_cluster()` ignores dependence between its \eqn{C}
#' clusters, so it is valid only if spillovers stay inside them:
#' \deqn{\Omega = \frac{C}{C - 1} \sum_c u_c u_c'.}{Omega = C / (C - 1) sum_c u_c u_c'.}
#'
#' @param cluster A column of the units, or of their sources (the rows that are assigned treatment).
#'   For `cov_placebo()` it replaces the design's clusters. For `cov_conley()`, pairs in one cluster
#'   get weight 1 at any distance. `~ a:b` means the combinations of `a` and `b`. In
#'   `cov_cluster()`, `~ a + b` is two-way clustering (Cameron, Gelbach and Miller 2011).
#' @param cutoff,hops How far apart a pair may be, in the units of the study's `space` or in hops.
#' @param lots For [spill_effect()] and [spill_distance()], where it is the default: whether also to
#'   sum the scores by the unit of randomization whose treatment moves them. That guards against
#'   effects that vary over space. Each coefficient gets the largest of that variance, its placebo
#'   variance and its cluster-robust one, with t quantiles; see `vignette("method")`. It needs
#'   built-in exposure mappings.
#' @param kernel The kernel \eqn{k}.
#' @return A covariance, to pass to [spill_effect()] or [spill_gmm()].
#' @references Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with
#'   multiway clustering. *Journal of Business & Economic Statistics* 29(2), 238-249.
#'
#'   Conley, T. G. (1999). GMM estimation with cross sectional dependence. *Journal of Econometrics*
#'   92(1), 1-45.
#'
#'   Kojevnikov, D., Marmer, V. and Song, K. (2021). Limit theorems for network dependent random
#'   variables. *Journal of Econometrics* 222(2), 882-908.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(8, ~population, exclude = ~ward))
#' vcov(spill_effect(fit))
#' vcov(spill_effect(fit, covariance = cov_conley(16, "askey")))
#' @name covariances
#' @order 1
NULL

# Reads the covariance's columns and units of measure. Its `cluster`, if any, becomes the sites'.
bind_covariance <- function(covariance, units, study) UseMethod("bind_covariance")

# Completes a pass: its `statistic`, `df` and `p.value` at each point.
studentize <- function(covariance, pass, sites) UseMethod("studentize")

# At one point of a pass: the `covariance` of the moments, and the `weight` that inverts it.
moment_spread <- function(covariance, point) UseMethod("moment_spread")

# The meat of a sandwich for a list of scores from new_scores(), side by side.
joint_meat <- function(covariance, parts, study) UseMethod("joint_meat")

check_covariance <- function(covariance) {
  check_saved(covariance, "covariance", "spill_cov", "a `cov_*()` function")
}

# Whether the covariance comes from the placebo assignments, and so gives randomization p-values.
by_randomization <- function(covariance) inherits(covariance, "spill_cov_placebo")

# Which scores a pass must `keep` for this covariance's joint_meat().
scores_needed <- function(covariance) if (by_randomization(covariance)) "clusters" else "sites"

#' @export
bind_covariance.spill_cov <- function(covariance, units, study) {
  cluster <- covariance$cluster
  if (length(cluster_ways(cluster$expression)) > 1) {
    warn(
      "grouping", spec_title(cluster), " is taken as the combinations of its columns. Write `:` ",
      "if you mean that. Only `cov_cluster()` can cluster in several ways."
    )
  }
  covariance["cluster"] <- list(read_unit_groups(cluster, units, study))
  covariance
}

# One estimator's scores, as joint_meat() takes them.
#   values         rows as in a pass's `scores`, and a column for each quantity
#   places         where the sites are
#   cluster_label  [sites] as in new_sites()
new_scores <- function(values, sites) {
  new_structure("scores",
    list(values = values, places = places_of(sites), cluster_label = sites$cluster_label),
    c(values = is.matrix(values))
  )
}

# The placebo covariance ---------------------------------------------------------------------------

#' @rdname covariances
#' @export
cov_placebo <- function(cluster = NULL, lots = FALSE) {
  label <- paste0("placebo covariance", if (check_flag(lots, "lots")) " by unit of randomization")
  new_choice("cov", "placebo", label, cluster = column_spec(cluster, "cluster"), lots = lots)
}

by_lot <- function(covariance) isTRUE(covariance[["lots"]])

# The C core has already studentized the pass.
#' @export
studentize.spill_cov_placebo <- function(covariance, pass, sites) pass

# The `total` K + V of vignette("method") for the observed assignment, after whitening by the
# placebo covariance. `into` and `back` are as in hac_directions().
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
    weight = sandwich(spread$into, apply_eigenvalues(spread$total, inverse_or_zero))
  )
}

# The meat is the larger of K + V and the placebo covariance in each direction. The placebo
# covariance alone is too small when effects vary.
placebo_meat <- function(point) {
  spread <- whitened_spread(point)
  sandwich(spread$back, apply_eigenvalues(spread$total, function(values) pmax(values, 1)))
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

# Passes -------------------------------------------------------------------------------------------

# A pass is one run of the C core over some points. It returns a list of matrices, with a column for
# each outcome within each point:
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

# The directions to which a penalized projection's moments are restricted at one point, or NULL.
point_span <- function(point) {
  if (!is.null(point$span)) as_square(point$span)[, seq_len(point$span_df), drop = FALSE]
}
