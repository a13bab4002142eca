# Conley, network HAC and cluster covariances: sums over pairs of sites of their observed scores'
# products.

hac_kernels <- c("bartlett", "uniform", "askey")

# The largest share of pairs that a window may hold. Scores sum to 0, as would all their products.
widest_window <- 0.8

new_hac <- function(kind, label, ...) new_choice("cov", c(kind, "hac"), label, ...)

#' @rdname covariances
#' @export
cov_conley <- function(cutoff, kernel = c("bartlett", "uniform", "askey"), cluster = NULL) {
  new_hac("conley", "Conley covariance",
    cutoff = check_number(cutoff, "cutoff", 0, open = TRUE),
    kernel = check_choice(kernel, "kernel", hac_kernels), cluster = column_spec(cluster, "cluster")
  )
}

#' @rdname covariances
#' @export
cov_cluster <- function(cluster) {
  new_hac("cluster", "cluster covariance",
    cluster = column_spec(cluster, "cluster", optional = FALSE)
  )
}

#' @rdname covariances
#' @export
cov_network <- function(hops, kernel = c("bartlett", "uniform", "askey")) {
  new_hac(c("network", "conley"), "network HAC covariance",
    cutoff = check_count(hops, "hops"), kernel = check_choice(kernel, "kernel", hac_kernels)
  )
}

# Under multiway clustering, sites are clustered by the intersection of all the ways.
#' @export
bind_covariance.spill_cov_cluster <- function(covariance, units, study) {
  spec <- covariance$cluster
  ways <- cluster_ways(spec$expression)
  if (length(ways) == 1) return(NextMethod())
  labels <- lapply(ways, function(way) {
    way <- expression_spec(way, spec$env, spec$arg)
    as_key(read_for_units(read_labels, way, units, study, missing = TRUE))
  })
  codes <- cross_codes(lapply(labels, as_codes))
  attr(codes, "labels") <- do.call(cbind, labels)[first_of(codes), , drop = FALSE]
  covariance$cluster <- as_unit_key(codes, spec)
  covariance$label <- paste0(length(ways), "-way ", covariance$label)
  covariance
}

#' @export
bind_covariance.spill_cov_network <- function(covariance, units, study) {
  covariance$network <- need_network(study, units, "`cov_network()`")
  NextMethod()
}

#' @export
bind_covariance.spill_cov_conley <- function(covariance, units, study) {
  space <- covariance[["network"]] %||% need_space(study, "`cov_conley()`")
  if (!is.null(units[["node"]])) {
    abort(
      "space", "`cov_conley()` needs distances between the units, and `location` gives only those ",
      "to the sources. Use `cov_placebo()` or `cov_cluster()`."
    )
  }
  covariance <- NextMethod()
  covariance$cutoff <- in_space_units(covariance$cutoff, space, "cutoff")
  covariance$label <- paste0(
    covariance$label, " (", covariance$kernel, ", ",
    with_unit(number(covariance$cutoff), space$unit), ")"
  )
  covariance
}

# The weighted sum of the scores' outer products over pairs of sites, as width^2 x groups. `scores`
# is sites x (`width` columns for each group), and `cluster` has the sites' labels, in a column for
# each way of clustering.
pair_sums <- function(covariance, scores, width, places, cluster, space) UseMethod("pair_sums")

# The same for sites from site_layout().
site_pair_sums <- function(covariance, scores, width, sites) {
  pair_sums(covariance, scores, width, places_of(sites), sites$cluster_label, sites$study$space)
}

cluster_sums <- function(scores, width, cluster) {
  totals <- sum_by(scores, cluster)
  starts <- seq(0, ncol(totals) - 1, by = width)
  products <- function(start) crossprod(totals[, start + seq_len(width), drop = FALSE])
  matrix(vapply(starts, products, numeric(width^2)), width^2)
}

# By inclusion and exclusion over the ways, as in Cameron, Gelbach and Miller (2011).
#' @export
pair_sums.spill_cov_cluster <- function(covariance, scores, width, places, cluster, space) {
  ways <- lapply(asplit(as.matrix(cluster), 2), as_codes)
  subsets <- expand.grid(rep(list(c(FALSE, TRUE)), length(ways)))[-1, , drop = FALSE]
  Reduce(`+`, lapply(asplit(as.matrix(subsets), 1), function(chosen) {
    codes <- cross_codes(ways[chosen])
    n_clusters <- max(codes)
    if (n_clusters < 2) abort("argument", "`cov_cluster()` needs two or more clusters.")
    (-1)^(sum(chosen) + 1) * cluster_sums(scores, width, codes) * n_clusters / (n_clusters - 1)
  }))
}

# A `space` for distances between the `places` themselves, not from them to the sources.
space_among <- function(places, space) {
  if (has_coordinates(space)) {
    space$coordinates <- located(space, places)$at
    return(list(space = space, places = new_places(seq_len(n_places(places)))))
  }
  if (isTRUE(space$directed)) {
    both <- network_rows(row_owners(space), space$source, length(space$start) - 1, TRUE)
    space[c("start", "source")] <- both[c("start", "source")]
  }
  list(space = space, places = places)
}

#' @export
pair_sums.spill_cov_conley <- function(covariance, scores, width, places, cluster, space) {
  space <- covariance[["network"]] %||% space
  among <- space_among(places, space)
  reach <- with_slack(covariance$cutoff, space)
  n <- nrow(scores)
  if (n^2 > get_limit("max_pairs")) count_pairs(among$space, among$places, reach)
  cluster <- if (!is.null(covariance$cluster)) as_codes(cluster)
  # As with Newey and West's lags, the kernel reaches 0 one hop beyond the last that counts.
  bandwidth <- if (space$kind == "network") floor(reach) + 1 else covariance$cutoff
  found <- .Call(ffi_hac, core_args(
    space = located(among$space, among$places), n_sites = n,
    n_sources = count_sources(among$space), scores = scores, width = width,
    kernel = covariance$kernel, cutoff = bandwidth, reach = reach, cluster = cluster
  ))
  share <- (found$pairs + sum(tabulate(cluster %||% 0L)^2)) / n^2
  if (share > widest_window) {
    abort(
      "covariance", "The window of the ", covariance$label, " holds ", percent(signif(share, 2)),
      " of all pairs of units, so standard errors would be far too small. Use ",
      if (inherits(covariance, "spill_cov_network")) "fewer `hops`" else
        "a smaller `cutoff`, in the units of the study's `space`",
      if (!is.null(cluster)) ", or a finer `cluster`", ". `cov_placebo()` needs no window."
    )
  }
  if (is.null(cluster)) found$sums else found$sums + cluster_sums(scores, width, cluster)
}

# Whitens `sigma`. The columns of `into` are its directions of positive variance, scaled to variance
# 1, and `back` is sigma times them. A variance up to `floor` counts as 0.
hac_directions <- function(sigma, floor = 0, span = NULL) {
  start <- span %||% diag(nrow(sigma))[, abs(diag(sigma)) > floor, drop = FALSE]
  inner <- sandwich(t(start), sigma)
  if (all(inner == 0)) {
    return(list(into = start[, 0, drop = FALSE], back = start[, 0, drop = FALSE]))
  }
  scale <- sqrt(pmax(abs(diag(inner)), tiny))
  parts <- eigen(inner / tcrossprod(scale), symmetric = TRUE)
  small <- tie_tolerance * max(abs(parts$values))
  kept <- parts$values > small
  into <- start %*% (parts$vectors[, kept, drop = FALSE] / outer(scale, sqrt(parts$values[kept])))
  list(into = into, back = sigma %*% into, indefinite = any(parts$values < -small))
}

point_directions <- function(point) {
  hac_directions(as_square(point$sigma), rounding_variance * point$raw, point_span(point))
}

warn_indefinite <- function(covariance) {
  warn(
    "covariance", "The ", covariance$label, " is not positive semidefinite, so its negative ",
    "directions were dropped. Prefer `cov_placebo()`, or with coordinates the \"askey\" kernel."
  )
}

#' @export
studentize.spill_cov_hac <- function(covariance, pass, sites) {
  pass$sigma <- site_pair_sums(covariance, pass$scores, nrow(pass$moments), sites)
  if (!all(is.finite(pass$sigma))) core_failure("numbers", "the covariance of the moments")
  directions <- lapply(seq_along(pass$df), function(k) point_directions(pass_point(pass, k)))
  pass$df[] <- vapply(directions, function(found) ncol(found$into), 0L)
  pass$statistic[] <- vapply(seq_along(directions), function(k) {
    sum(crossprod(directions[[k]]$into, pass$moments[, k])^2)
  }, 0)
  pass$p.value[] <- stats::pchisq(pass$statistic, pass$df, lower.tail = FALSE)
  if (any(unlist(lapply(directions, `[[`, "indefinite")))) warn_indefinite(covariance)
  pass
}

#' @export
moment_spread.spill_cov_hac <- function(covariance, point) {
  directions <- point_directions(point)
  list(covariance = tcrossprod(directions$back), weight = tcrossprod(directions$into))
}

# A list of meat matrices from the columns of pair_sums(), each made positive semidefinite.
hac_meats <- function(covariance, sums) {
  directions <- lapply(seq_len(ncol(sums)), function(k) hac_directions(as_square(sums[, k])))
  indefinite <- vapply(directions, function(found) isTRUE(found$indefinite), NA)
  if (any(indefinite)) warn_indefinite(covariance)
  lapply(seq_along(directions), function(k) {
    if (indefinite[k]) tcrossprod(directions[[k]]$back) else as_square(sums[, k])
  })
}

# The parts' scores are stacked block-diagonally. The sum over pairs then gives their cross terms,
# from rows that are near each other or in one cluster.
#' @export
joint_meat.spill_cov_hac <- function(covariance, parts, study) {
  widths <- vapply(parts, function(part) ncol(part$values), 0)
  before <- cumsum(widths) - widths
  scores <- do.call(rbind, Map(function(part, start) {
    rows <- matrix(0, nrow(part$values), sum(widths))
    rows[, start + seq_len(ncol(part$values))] <- part$values
    rows
  }, parts, before))
  cluster <- do.call(rbind, lapply(parts, function(part) {
    matrix(as_key(as.vector(part$cluster_label)), NROW(part$cluster_label))
  }))
  space <- covariance[["network"]] %||% study$space
  at <- lapply(parts, function(part) located(space %||% list(), part$places)$at)
  places <- if (has_coordinates(space)) new_places(coordinates = do.call(rbind, at)) else
    new_places(unlist(at))
  sums <- pair_sums(covariance, scores, sum(widths), places, cluster, space)
  hac_meats(covariance, sums)[[1]]
}
