# An effect with `by`. Each group's slopes are profiled over that group's own confidence set, since
# slopes of opposite signs leave the pooled set with no information. What the groups share, such as
# a policy, takes one value of the map for all, from the intersection of their sets.

effect_by_group <- function(fit, regression, uncertainty) {
  by <- regression$terms$by
  searched <- inherits(fit$parameter, "spill_parameter_grid") && is_estimated(fit$parameter)
  sets <- if (searched && uncertainty != "delta") group_sets(fit, regression)
  points <- if (is.null(sets)) effect_points(fit, uncertainty, regression$step) else sets$points
  effect <- solved_effect(fit, regression, points, uncertainty)
  effect$sets <- sets[!names(sets) %in% c("points", "fits")]
  scale <- group_scales(regression, effect$points$theta)
  quantity <- group_slopes(regression$terms, effect$solved$coef, scale)
  table <- effect_table(effect, quantity)
  compared <- compared_terms(regression$terms)
  df <- min(table_df(table, uncertainty)[compared])
  effect$equality <- equality_table(effect, quantity, replace(by$term, !compared, NA), df)
  if (!is.null(sets)) {
    table <- over_own_sets(table, by$group, sets$groups)
    table <- group_table(fit$parameter, table, regression, sets$fits)
  }
  new_estimates("spill_effect", effect, table, quantity)
}

# The table with whatever else the groups' own `fits` say of their rows.
group_table <- function(parameter, table, regression, fits) UseMethod("group_table")

#' @export
group_table.spill_parameter <- function(parameter, table, regression, fits) table

# The fit again, among the rows of the units in `keep`; NULL if nothing can be learned from them.
fit_within <- function(fit, keep) {
  if (sum(keep[fit$frame$rows]) < 2) return(NULL)
  tryCatch(
    quietly(fit_frames(setup_like(fit), list(frame_within(fit$frame, keep)))[[1]]),
    spillgmm_error_nothing = function(error) NULL
  )
}

# What the groups' own fits say, at every value that any of them tried.
#   parameter, theta, p_value  in place of the fit's: see fit_of(). The p-value is Bonferroni's
#   points, fits               see new_points(); and each group's own fit, or NULL
#   groups                     for each: its `excess` and `p_value` at those points, the point of
#                              its `estimate`, and its p-value of no `spillovers`
group_sets <- function(fit, regression) {
  if (inherits(fit, "spill_joined")) {
    abort("argument", "`by` needs each arm's own fit. Give `spill_effect()` the list of fits.")
  }
  hypothesis <- fit$hypothesis
  n_rows <- nrow(hypothesis$units$data)
  fits <- lapply(asplit(regression$terms$members, 2), function(member) {
    fit_within(fit, seq_len(n_rows) %in% regression$rows[member > 0])
  })
  own <- lapply(fits, function(one) {
    if (!is.null(one)) return(effect_points(one, "profile", NULL))
    theta <- rbind(fit$theta, fit$parameter$values)
    new_points(theta, numeric(nrow(theta)), rep(1, nrow(theta)))
  })
  tried <- do.call(rbind, lapply(own, `[[`, "theta"))
  tried <- theta_in_sample(hypothesis, tried, fit$frame$rows, fit$frame$weights)
  codes <- column_codes(t(signif(tried, 12)))
  sorted <- do.call(order, unname(asplit(tried[first_of(codes), , drop = FALSE], 2)))
  values <- tried[first_of(codes)[sorted], , drop = FALSE]
  rows <- split(match(codes, sorted), rep(seq_along(own), lengths(lapply(own, `[[`, "excess"))))
  groups <- unname(Map(group_set, fits, own, rows, list(values)))
  parameter <- replace(fit$parameter, "values", list(values))
  c(joint_set(groups, parameter, regression), list(fits = fits))
}

# One group's element of `groups`. Its `points` are these `rows` of all the `values`. Its profile
# keeps to them, but it has a say at the others too, which is its `tested` p-value.
group_set <- function(fit, points, rows, values) {
  spread <- function(x, elsewhere) replace(rep(elsewhere, nrow(values)), rows, x)
  tested <- spread(points$p_value, NA_real_)
  if (anyNA(tested) && !is.null(fit)) {
    others <- values[is.na(tested), , drop = FALSE]
    others <- theta_in_sample(fit$hypothesis, others, fit$frame$rows, fit$frame$weights)
    tested[is.na(tested)] <- tests_at(fit, others)$p.value
  }
  list(
    excess = spread(points$excess, Inf), p_value = spread(points$p_value, 0),
    tested = replace(tested, is.na(tested), 1), estimate = rows[1],
    spillovers = if (!is.null(fit)) spillover_test(fit)$p.value else NA_real_
  )
}

most_tried_estimates <- 10

# The result of group_sets(). The shared estimate is that group's own which suits them all best, if
# every group has a slope there.
joint_set <- function(groups, parameter, regression) {
  p_value <- bonferroni(lapply(groups, `[[`, "tested"))
  strongest <- order(vapply(groups, `[[`, 0, "spillovers"))
  estimates <- vapply(groups, `[[`, 0L, "estimate")[strongest]
  ranked <- unique(c(estimates[order(-p_value[estimates])], order(-p_value)))
  has_slopes <- function(row) {
    solved <- or_null(solve_regression(regression, parameter$values[row, , drop = FALSE]))
    !is.null(solved) && !any((is.na(solved$coef) | solved$too_few)[solved$exposed])
  }
  best <- Find(has_slopes, utils::head(ranked, most_tried_estimates)) %||% ranked[1]
  rows <- c(best, seq_along(p_value))
  quantile <- stats::qchisq(p_value[rows], 1, lower.tail = FALSE)
  theta <- parameter$values[rows, , drop = FALSE]
  points <- new_points(theta, quantile - min(quantile), p_value[rows])
  list(
    parameter = replace(parameter, "values", list(theta[-1, , drop = FALSE])),
    theta = theta[1, , drop = FALSE], p_value = p_value, points = points,
    groups = lapply(groups, function(group) {
      list(
        excess = group$excess[rows], p_value = group$p_value[rows],
        estimate = 1L + group$estimate, spillovers = group$spillovers
      )
    })
  )
}

# What each group's slope is multiplied by, as groups x points; or NULL.
group_scales <- function(regression, theta) {
  UseMethod("group_scales", regression$hypothesis$parameter)
}

#' @export
group_scales.spill_parameter <- function(regression, theta) NULL

# The table with each row that has a `group` profiled over that group's set, and given at its
# estimate. If too few units carry a slope there, the next best value stands in.
over_own_sets <- function(table, group, groups) {
  before <- table$se[, 1]
  table[c("excess", "p_value")] <- lapply(table[c("excess", "p_value")], by_point, table)
  for (k in which(!is.na(group))) {
    own <- groups[[group[k]]]
    ranked <- c(own$estimate, order(own$excess))
    best <- c(ranked[!is.na(table$value[k, ranked]) & is.finite(own$excess[ranked])], 1)[1]
    points <- c(best, seq_along(own$excess)[-1])
    table$excess[k, ] <- own$excess[points]
    table$p_value[k, ] <- own$p_value[points]
    table$value[k, 1] <- table$value[k, best]
    table$se[k, 1] <- table$se[k, best]
  }
  ratio <- table$se[, 1] / before
  table$vcov <- table$vcov * tcrossprod(replace(ratio, !is.finite(ratio), 1))
  table
}

# The fit of an effect with `by`, as each group has it.
group_fits <- function(fit) {
  lapply(fit[["groups"]], function(group) {
    theta <- fit$parameter$values[group$estimate - 1, , drop = FALSE]
    replace(fit, c("theta", "p_value"), list(theta, group$p_value[-1]))
  })
}

#' @export
fit_cautions.spill_grouped <- function(fit, x) {
  groups <- fit[["groups"]]
  terms <- effect_of(x)$regression$terms
  words <- group_words(terms$by)
  quiet <- is_accepted(vapply(groups, `[[`, 0, "spillovers"), 0.95)
  limits <- interval_limits(x$table, x$uncertainty, 0.95)
  nonzero <- terms$by$group[terms$exposed & !(limits[, 1] <= 0 & limits[, 2] >= 0) %in% TRUE]
  unsized <- !quiet & !seq_along(quiet) %in% nonzero & !inherits(x, "spill_policy")
  c(
    if (!all(is_accepted(c(map_test(fit)$p.value, rival_p_value(fit)), 0.95))) rejected_mapping,
    if (any(quiet) && (all(quiet) || !inherits(x, "spill_policy"))) {
      paste0("No spillover is detected for ", first_few(words[quiet], most_groups, "or"), ".")
    },
    if (any(unsized)) {
      whom <- first_few(words[unsized], most_groups)
      paste0("A spillover of uncertain size is detected for ", whom, ".")
    },
    # A few sampled mixtures may all be rejected, though others would fit.
    if (!is.null(groups) && !is_sampled(fit$parameter) && !any(is_accepted(fit$p_value, 0.95))) {
      "No one exposure mapping fits every group, so fit each with `subset`."
    }
  )
}
