# Stage 2 after exposure_shapes(). With the default terms and settings, every effect is a contrast
# of the fit's reduction. Anything else needs one exposure, and is profiled over the fit's mixtures.

# Whether a regression has the default terms and settings.
is_plain <- function(regression) {
  hypothesis <- regression$hypothesis
  terms <- regression[["terms"]]
  settings <- list(
    regression[["recenter"]], by_lot(regression[["covariance"]]), regression$received,
    regression$small_sample, unique(gsub("`", "", terms[["by"]]$term %||% terms$labels))
  )
  defaults <- list("own", knows_lots(hypothesis), NULL, NULL, names(hypothesis$variables))
  identical(settings, defaults) && by_randomization(regression$covariance)
}

#' @export
parameter_effect.spill_parameter_shapes <- function(fit, regression, uncertainty) {
  if (!is_plain(regression) || !is.null(by_of(regression))) {
    return(parameter_effect.spill_parameter(fit, regression, uncertainty))
  }
  frame <- regression$frame
  same <- function(part) identical(unname(frame[[part]]), unname(fit$frame[[part]]))
  own <- if (all(vapply(c("rows", "y", "weights", "effects"), same, NA)) &&
               identical(c(frame$x), c(fit$frame$x))) fit else
    quietly(refitted_shapes(fit, frame = frame))
  regression <- mixture_regression(regression, fit_reduction(own))
  effect_at(fit, regression, effect_points(own, uncertainty, NULL), uncertainty)
}

# The linear `regression` that reads a `reduction`. Unless it `mixes`, each point is one member.
mixture_regression <- function(regression, reduction, mixes = TRUE) {
  regression[c("reduction", "mixes")] <- list(reduction, mixes)
  structure(regression, class = union("spill_regression_mixture", class(regression)))
}

#' @export
one_exposure.spill_regression_mixture <- function(effect) {
  regression <- effect$regression
  regression[c("reduction", "mixes")] <- NULL
  class(regression) <- class(regression)[-1]
  quietly(effect_at(effect$fit, regression, effect$points, effect$uncertainty))
}

# Each point is a regression on one exposure, under the working precision. The first has the
# averaged estimate.
#' @export
solve_regression.spill_regression_mixture <- function(regression, theta) {
  reduction <- regression$reduction
  known <- reduction$known
  labels <- regression$terms$labels
  kept <- c(known$kept, TRUE)
  mixtures <- as_mixtures(theta, searched_map(regression$hypothesis), reduction)
  n <- length(kept)
  points <- vapply(seq_len(nrow(theta)), FUN.VALUE = numeric(n + n^2), function(k) {
    mixture <- mixtures[, k]
    v <- mixture / sum(mixture * reduction$h %*% mixture)
    slopes <- if (k == 1 && regression$mixes) reduction$slopes else mixture * sum(v * reduction$m)
    on_known <- diag(1, length(known$on_y), sum(kept))
    on_moments <- outer(v, c(-known$on_g %*% mixture, 1))
    weights <- rbind(on_known, on_moments)
    spread <- crossprod(weights, reduction$covariances$observed %*% weights)
    scale <- sqrt(estimator_variance(reduction, on_known, on_moments) / pmax(diag(spread), tiny))
    vcov <- matrix(0, n, n)
    vcov[kept, kept] <- spread * tcrossprod(scale)
    c(replace(NA * kept, kept, c(known$on_y - known$on_g %*% slopes, sum(slopes))), vcov)
  })
  if (!all(kept)) {
    warn(
      "estimable", first_few(ticked(labels[!kept])), " cannot be estimated: among these units it ",
      "does not vary, or the fixed effects explain it."
    )
  }
  list(
    coef = matrix(points[seq_along(kept), ], length(kept), dimnames = list(labels, NULL)),
    vcov = points[-seq_along(kept), , drop = FALSE], exposed = regression$terms$exposed
  )
}

#' @export
policy_quantity.spill_regression_mixture <- function(regression, effect, rules, chosen) {
  hypothesis <- regression$hypothesis
  reduction <- regression$reduction
  map <- searched_map(hypothesis)
  shares <- policy_shares(regression, chosen)
  sites <- hypothesis_sites(hypothesis, regression$rows)
  mass <- site_mass(sites, shares)
  doses <- lapply(rules, function(drawn) source_doses(assignment_means(drawn)$by_row, drawn))
  dose <- as.vector(doses[[1]] - doses[[2]]) / rule_span(rules)
  known <- vapply(maps_of(hypothesis, c("own", "given")), FUN.VALUE = 0, function(known) {
    means <- vapply(rules, FUN.VALUE = 0, function(drawn) {
      under <- under_assignments(sites, drawn)
      sum(
        mass * summarize_field(exposure_field(known, known$parameter$values, under), under)$expected
      )
    })
    if (abs(diff(means)) > long_rounding * abs(sum(means))) -diff(means) / rule_span(rules) else 0
  })
  lost <- is.na(effect$solved$coef[seq_along(known), 1]) & known != 0
  if (any(lost)) refuse_moved(names(known)[lost])
  # Each member's mean is 1 when everyone is treated.
  amount <- sites$assignments$amount %||% 1
  level <- dose[1] / amount[1]
  even <- length(chosen) == length(shares) && is.finite(level) &&
    all(abs(dose - level * amount) <= long_rounding * abs(dose))
  changes <- if (even) rep(level, length(reduction$m)) else
    rowSums(member_exposures(member_pairs(map, sites), mass, dose)$totals)[reduction$members] /
      reduction$mean
  gradient <- rbind(
    matrix(known, length(known), nrow(effect$points$theta)),
    changes %*% as_mixtures(effect$points$theta, map, reduction)
  )
  coef <- effect$solved$coef
  value <- colSums(gradient * replace(coef, is.na(coef), 0))
  if (regression$mixes) {
    value[1] <- sum(known * coef[seq_along(known), 1], changes * reduction$slopes, na.rm = TRUE)
  }
  list(value = t(value), gradient = array(gradient, c(1, dim(gradient))), changes = changes)
}

# Each row's contrast has its gradient's weights on the known terms. Those on the members are a
# policy's `changes`, or else all alike.
#' @export
finished_table.spill_regression_mixture <- function(regression, table, quantity) {
  reduction <- regression$reduction
  table[c("df", "df_asked")] <- list(rep(reduction$df, nrow(table$value)), TRUE)
  if (!regression$mixes) return(table)
  table$contrasts <- lapply(seq_len(nrow(table$value)), function(k) {
    gradient <- quantity$gradient[k, , 1]
    known <- utils::head(gradient, -1)[reduction$known$kept]
    slope <- utils::tail(gradient, 1)
    members <- if (slope == 0) 0 else quantity[["changes"]] %||% slope
    if (!is.na(table$value[k, 1])) {
      c(new_contrast(reduction, members, known), list(
        reduction = reduction[!names(reduction) %in% c("arrivals", "bands")]
      ))
    }
  })
  table
}

# With `by` and the default terms, a group's rows are contrasts of its own fit's reduction.
#' @export
group_table.spill_parameter_shapes <- function(parameter, table, regression, fits) {
  if (!is_plain(regression)) return(table)
  by <- regression$terms$by
  position <- match(by$term, unique(by$term))
  table$contrasts <- lapply(seq_along(by$term), function(k) {
    reduction <- if (!is.na(by$group[k])) fit_reduction(fits[[by$group[k]]])
    picked <- seq_len(max(position)) == position[k]
    if (is.null(reduction) || !c(reduction$known$kept, TRUE)[picked]) return(NULL)
    known <- utils::head(picked, -1)[reduction$known$kept]
    c(new_contrast(reduction, +utils::tail(picked, 1), +known), list(
      reduction = reduction[!names(reduction) %in% c("arrivals", "bands")]
    ))
  })
  own <- lengths(table$contrasts) > 0
  table$value[own, 1] <- vapply(
    table$contrasts[own], function(x) contrast_estimate(x$reduction, x), 0
  )
  table
}

# A member is divided by its mean over all the units. These factors make each group's slope the
# spillover of treating everyone on that group.
#' @export
group_scales.spill_parameter_shapes <- function(regression, theta) {
  terms <- regression$terms
  if (is_general(terms) || any(terms$powers[nrow(terms$powers), ] > 1)) return(NULL)
  sites <- hypothesis_sites(regression$hypothesis, regression$rows)
  do.call(rbind, lapply(asplit(terms$members * regression$frame$weights, 2), function(weights) {
    theta_in_sample(regression$hypothesis, theta, NULL, as.vector(weights), sites)[, 4] / theta[, 4]
  }))
}

# Intervals ----------------------------------------------------------------------------------------

# A row without a contrast is profiled over the points.

#' @export
interval_limits.spill_uncertainty_contrasts <- function(table, uncertainty, level) {
  limits <- interval_limits.spill_uncertainty_profile(table, uncertainty, level)
  for (k in which(lengths(table$contrasts) > 0)) {
    limits[k, ] <- contrast_interval(table$contrasts[[k]]$reduction, table$contrasts[[k]], level)
  }
  limits
}

#' @export
zero_p_value.spill_uncertainty_contrasts <- function(table, uncertainty, k) {
  contrast <- table$contrasts[[k]]
  if (is.null(contrast)) zero_p_value.spill_uncertainty_profile(table, uncertainty, k) else
    contrast_p_value(contrast$reduction, contrast)
}

#' @export
interval_cautions.spill_uncertainty_contrasts <- function(table, uncertainty) NULL

#' @export
fit_cautions.spill_shapes <- function(fit, x) {
  c(
    if (any(map_rejections(fit, 0.95))) "The data reject that the spillover fades and ends there.",
    noise_caution(fit)
  )
}
