#' Ratios and sums of effects
#'
#' Gives a confidence interval for a smooth function of effects from one study, such as the share of
#' a gain that is spillover, or a multiplier.
#'
#' Let \eqn{b} be the estimates, \eqn{V} their joint covariance, from their stacked scores, and
#' \eqn{h} the `quantity`. At one value of the exposure mapping's parameter, the delta method gives
#' \deqn{\mathrm{Var}\{h(b)\} = \nabla h(b)' V \nabla h(b).}{Var(h(b)) = grad h(b)' V grad h(b).}
#'
#' Under `"profile"` and `"union"` the interval spans those at the combinations of the fits' grid
#' values. Effects of one fit share their value. The correlation between regressions is fixed at its
#' value at the estimates, and grids are thinned evenly if they make over 5,000 combinations.
#'
#' If a denominator's 95% interval includes 0, no bounded interval for the ratio is reliable, and
#' you are warned.
#'
#' @param quantity A one-sided formula in the names of `...`. A policy stands for one number, and an
#'   effect for its named coefficients, as in `~ a[".exposure"] / b[".exposure"]`.
#' @param ... Named results of [spill_effect()] or [spill_policy()]; or [spill_path]s over the same
#'   supports. To be combined with another, a result from `model` needs that model's scores: see
#'   [spill_effect()]. If it keeps the model's own errors, only their correlation with the others
#'   comes from the scores, under [cov_placebo()].
#' @param uncertainty As in [spill_effect()]. By default, that of the inputs.
#' @return An object of class `spill_combination`. `tidy()` gives its `estimate`, `conf.low`,
#'   `conf.high`, `std.error` and `p.value`; [spill_estimates] has the other methods. For paths, a
#'   path. Several outcomes' [spill_results] are matched by name, and give such a list.
#' @seealso [spill_effect()], [spill_policy()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(8:16, ~population, exclude = ~ward))
#' effect <- spill_effect(fit)
#' spill_combine(~ untreated / treated,
#'   untreated = spill_policy(effect, subset = ~ treated == 0),
#'   treated = spill_policy(effect, subset = ~ treated == 1)
#' )
#' @export
spill_combine <- function(quantity, ..., uncertainty = NULL) {
  if (!inherits(forced(quantity, "quantity"), "formula") || length(quantity) != 2) {
    refuse_argument("quantity", "a one-sided formula, such as `~ a / b`")
  }
  inputs <- check_names(forced(list(...), "..."), "effect", "spill_combine(~ a / b, a = x, b = y)")
  unknown <- Filter(
    function(name) !exists(name, environment(quantity)), setdiff(all.vars(quantity), names(inputs))
  )
  if (length(unknown) > 0) {
    abort("argument", "`quantity` uses ", ticked(unknown[1]), ", which is not among the effects.")
  }
  combine_inputs(quantity, inputs, uncertainty)
}

# One combination, or one for each member of the lists or paths among the `inputs`.
combine_inputs <- function(quantity, inputs, uncertainty) {
  lists <- vapply(inputs, inherits, NA, "spill_results")
  if (any(lists)) {
    outcomes <- names(inputs[lists][[1]])
    if (!all(vapply(inputs[lists], function(x) setequal(names(x), outcomes), NA))) {
      abort("argument", "Combine lists of results only with lists of the same names.")
    }
    return(new_results(once_each(lapply(stats::setNames(nm = outcomes), function(name) {
      own <- replace(inputs, lists, lapply(inputs[lists], `[[`, name))
      combine_inputs(quantity, own, uncertainty)
    }))))
  }
  paths <- vapply(inputs, inherits, NA, "spill_path")
  inputs[paths] <- Map(check_path, inputs[paths], names(inputs)[paths])
  if (!any(paths)) return(new_combination(quantity, inputs, uncertainty))
  supports <- lapply(inputs[paths], function(path) path$support$table$support)
  if (!all(paths) || length(unique(supports)) > 1) {
    abort("argument", "Combine paths only with paths over the same supports.")
  }
  # A combination needs every one of its outcomes' supports, so it takes the widest selected.
  widest <- which.max(vapply(inputs, function(path) path$support$selected, 0))
  new_path(inputs[[widest]]$support, lapply_quietly(seq_along(supports[[1]]), function(k) {
    new_combination(quantity, lapply(inputs, function(path) path$items[[k]]), uncertainty)
  }))
}

# Combinations -------------------------------------------------------------------------------------

# An effect or policy, recomputed under another kind of `uncertainty`.

with_uncertainty <- function(x, uncertainty) {
  effect <- effect_of(x)
  chosen <- choose_uncertainty(effect$fit, uncertainty)
  if (chosen == effect$uncertainty) return(x)
  effect <- quietly(new_effect(effect$fit, effect$regression, uncertainty))
  if (inherits(x, "spill_policy")) quietly(new_policy(effect, x$request)) else effect
}

common_uncertainty <- function(inputs, uncertainty) {
  estimated <- Filter(function(x) is_estimated(fit_of(x)$parameter), inputs)
  found <- check_uncertainty(uncertainty) %||% unique(vapply(estimated, `[[`, "", "uncertainty"))
  if (length(found) > 1) {
    abort("argument", "The effects use ", first_few(quoted(found)), ". Choose one `uncertainty`.")
  }
  if (length(estimated) == 0) "fixed" else found
}

check_combinable <- function(inputs) {
  inputs <- Map(
    check_saved, inputs, names(inputs), list(c("spill_effect", "spill_policy")),
    "`spill_effect()` or `spill_policy()`"
  )
  if (any(vapply(inputs, function(x) is_ratio(x[["request"]]), NA))) {
    abort("argument", "Combine differences, not ratios: leave `ratio` out of `spill_policy()`.")
  }
  if (max(identity_codes(lapply(inputs, function(x) fit_study(fit_of(x))$assignments))) > 1) {
    abort(
      "argument", "The effects must come from one study, with the same draws.",
      if (n_arms(fit_study(fit_of(inputs[[1]]))) > 1) {
        " To compare arms, give `spill_effect()` the fits of them all."
      }
    )
  }
  regressions <- lapply(inputs, function(x) effect_of(x)$regression)
  covariances <- lapply(regressions, function(regression) {
    covariance <- scores_covariance(regression)
    # Each effect keeps its own errors, and the placebo covariances give the same correlations.
    kind <- if (by_randomization(covariance)) "placebo" else covariance$label
    c(kind, attr(covariance$cluster, "spec")$label)
  })
  if (length(unique(covariances)) > 1) abort("argument", "The effects must share one `covariance`.")
  inputs
}

# A function's value and its Jacobian in the inputs, by central differences.
differentiate <- function(expression, env, values, errors) {
  at <- function(values) suppressWarnings(eval(expression, values, env))
  value <- at(values)
  owner <- rep(seq_along(values), lengths(values))
  position <- sequence(lengths(values))
  jacobian <- vapply(seq_along(owner), FUN.VALUE = as.double(value), function(k) {
    centre <- values[[owner[k]]][position[k]]
    if (is.na(centre) || errors[k] == 0) return(0 * as.double(value))
    step <- difference_step * max(abs(centre), error_step * errors[k])
    shifted <- function(by) {
      values[[owner[k]]][position[k]] <- centre + by
      at(values)
    }
    (shifted(step) - shifted(-step)) / (2 * step)
  })
  list(value = value, jacobian = matrix(jacobian, length(value)))
}

combined_table <- function(expression, env, joint, df, df_asked) {
  point <- function(row) {
    found <- joint$at(row)
    errors <- sqrt(rowSums(found$loadings^2))
    slope <- differentiate(expression, env, found$values, errors)
    c(slope, list(
      vcov = sandwich(slope$jacobian %*% found$loadings, joint$correlation),
      df = if (!is.null(found$model_df)) carried_df(t(errors * t(slope$jacobian)), found$model_df)
    ))
  }
  first <- with_context(point(1), "argument", "Cannot evaluate `quantity`")
  k <- length(first$value)
  if (!is.numeric(first$value) || k == 0 || !any(is.finite(first$value))) {
    terms <- unique(unlist(lapply(joint$at(1)$values, names)))
    refuse_argument(
      "quantity", "a finite number at the estimates",
      if (length(terms) > 0) paste0(". The terms are ", first_few(quoted(terms), 10))
    )
  }
  points <- vapply(seq_len(joint$n), FUN.VALUE = numeric(3 * k), function(row) {
    found <- point(row)
    c(found$value, sqrt(pmax(diag(found$vcov), 0)), found$df %||% rep(Inf, k))
  })
  model_df <- if (!is.null(first$df)) points[2 * k + seq_len(k), , drop = FALSE]
  points[!is.finite(points)] <- NA
  labels <- if (k == 1) deparse1(expression) else names(first$value) %||% as.character(seq_len(k))
  vcov <- sandwich(first$jacobian %*% joint$fixed_loadings, joint$correlation)
  se <- points[k + seq_len(k), , drop = FALSE]
  se[, 1] <- sqrt(pmax(diag(vcov), 0))
  se[rests_on(first$jacobian, joint$no_interval), ] <- NA
  value <- matrix(points[seq_len(k), ], k, dimnames = list(labels, NULL))
  new_table(value, se, joint$excess, joint$p_value, vcov, first$vcov, df, df_asked, model_df)
}

denominators <- function(expression) {
  if (!is.call(expression)) return(list())
  inverted <- is_call_to(expression, "^") && is_call_to(expression[[3]], "-")
  c(
    if (is_call_to(expression, "/")) expression[[3]], if (inverted) expression[[2]],
    unlist(lapply(Filter(is.call, as.list(expression)[-1]), denominators))
  )
}

# The least attainable p-value of the tests behind an effect's interval. It is 0 for a profile after
# spill_gmm(), which uses no randomization p-values.
hull_floor <- function(x) {
  fit <- fit_of(x)
  if (fitted_by_reach(fit) || x$uncertainty == "union") parameter_floor(fit) else 0
}

new_combination <- function(quantity, inputs, uncertainty) {
  inputs <- check_combinable(inputs)
  uncertainty <- common_uncertainty(inputs, uncertainty)
  inputs <- lapply(inputs, with_uncertainty, uncertainty)
  joint <- joint_inputs(inputs, uncertainty)
  df <- min(unlist(lapply(inputs, function(x) table_df(x$table, uncertainty))))
  asked <- any(vapply(inputs, function(x) x$table$df_asked, NA))
  table_of <- function(part) combined_table(part, environment(quantity), joint, df, asked)
  table <- table_of(quantity[[2]])
  shaky <- Filter(x = unique(denominators(quantity[[2]])), function(denominator) {
    if (!any(all.vars(denominator) %in% names(inputs))) return(FALSE)
    limits <- interval_limits(table_of(denominator), uncertainty, 0.95)
    any(limits[, 1] <= 0 & limits[, 2] >= 0, na.rm = TRUE)
  })
  caution <- if (length(shaky) > 0) {
    paste0(
      "The denominator ", first_few(ticked(vapply(shaky, deparse1, ""))), " may be zero: its 95% ",
      "interval includes 0. The ratio could then be of any size, so its interval is not reliable."
    )
  }
  if (!is.null(caution)) warn("denominator", caution)
  new_estimates("spill_combination", table = table, list(
    uncertainty = uncertainty, caution = unique(c(caution, unlist(lapply(inputs, cautions)))),
    inputs = names(inputs), p_floor = max(vapply(inputs, hull_floor, 0)),
    simulated = fit_study(fit_of(inputs[[1]]))$simulated, nobs = max(vapply(inputs, nobs, 0))
  ))
}

# The joint distribution ---------------------------------------------------------------------------

# Each regression's estimation errors are written as a square root of its covariance times
# standardized errors. A quantity's "loadings" are its coefficients on those, for all the
# regressions side by side. A policy by unit slopes or from the user's model has scores of its own,
# so it counts as one more.

has_own_scores <- function(x) is.null(x$quantity$gradient)

# The correlation of the regressions' standardized errors. Each regression keeps its own covariance,
# and only the correlation between them is taken from the stacked scores.
joint_correlation <- function(inputs, widths) {
  if (length(inputs) == 1) return(diag(widths))
  parts <- lapply(inputs, function(x) {
    if (identical(x[["request"]]$slopes, "unit")) return(list(unit_slope_scores(x)))
    if (has_own_scores(x)) model_policy_scores(x) else influence_scores(effect_of(x))
  })
  meat <- scores_vcov(effect_of(inputs[[1]])$regression, unlist(parts, recursive = FALSE))
  standardize <- matrix(0, nrow(meat), nrow(meat))
  blocks <- split(seq_len(nrow(meat)), rep(seq_along(widths), widths))
  for (at in blocks) standardize[at, at] <- covariance_root(meat[at, at, drop = FALSE], TRUE)
  correlation <- sandwich(standardize, meat)
  for (at in blocks) correlation[at, at] <- diag(length(at))
  correlation
}

most_combinations <- 5000

# Combinations of grid points, with a column for each fit. The rows are the estimates, then the
# points that are plausible at 95%, and then all points, for use at other levels.
point_combinations <- function(effects, uncertainty) {
  first <- matrix(1L, 1, length(effects))
  if (!along_grid(uncertainty)) return(first)
  cross <- function(keep, most) {
    points <- lapply(effects, function(effect) {
      if (along_grid(effect$uncertainty)) which(keep(effect$points)) else 1L
    })
    if (prod(lengths(points)) > most) {
      each <- max(2, floor(most^(1 / sum(lengths(points) > 1))))
      points <- lapply(
        points, function(at) at[unique(round(seq(1, length(at), length.out = each)))]
      )
    }
    as.matrix(expand.grid(points))
  }
  unique(unname(rbind(
    first, cross(function(points) plausible_points(points, uncertainty, 0.95), most_combinations),
    cross(function(points) !is.na(points$excess), most_combinations / 2)
  )))
}

# Loadings on one regression's standardized errors. `map_known` leaves out the map's own error.
own_loadings <- function(x, point, map_known = FALSE) {
  effect <- effect_of(x)
  form <- linear_form(effect, x$quantity, point, stacked = is_stacked(effect))
  form <- lapply(form, function(part) replace(part, is.na(part), 0))
  if (map_known && is_stacked(effect)) {
    form$gradient[, -seq_len(ncol(linear_form(effect, x$quantity, point)$gradient))] <- 0
  }
  form$gradient %*% covariance_root(form$vcov)
}

value_at <- function(x, point) {
  value <- x$quantity$value
  stats::setNames(value[, point], if (inherits(x, "spill_effect")) rownames(value))
}

# `at(row)` gives the inputs' values, loadings and any `model_df` at one of `n` combinations of
# points. `no_interval` flags the values that have none.
joint_inputs <- function(inputs, uncertainty) {
  effects <- lapply(inputs, effect_of)
  regression <- identity_codes(Map(inputs, effects, f = function(x, effect) {
    list(effect$regression, if (has_own_scores(x)) x$request)
  }))
  fit <- identity_codes(lapply(effects, fit_of))
  combinations <- point_combinations(effects[first_of(fit)], uncertainty)[, fit, drop = FALSE]
  widths <- vapply(inputs[first_of(regression)], function(x) ncol(own_loadings(x, 1)), 0L)
  loadings <- function(k, ...) {
    own <- own_loadings(inputs[[k]], ...)
    rows <- matrix(0, nrow(own), sum(widths))
    rows[, rep(seq_along(widths), widths) == regression[k]] <- own
    rows
  }
  each <- seq_along(inputs)
  from_model <- !all(vapply(inputs, function(x) is.null(x$table$model_df), NA))
  by_point <- lapply(each, function(k) lapply(seq_len(max(combinations[, k])), loadings, k = k))
  along <- function(name, if_fixed) {
    lapply(each, function(k) (effects[[k]]$points[[name]] %||% if_fixed)[combinations[, k]])
  }
  list(
    n = nrow(combinations), correlation = joint_correlation(inputs[first_of(regression)], widths),
    excess = Reduce(pmax, along("excess", 0)), p_value = Reduce(pmin, along("p_value", 1)),
    no_interval = unlist(lapply(inputs, function(x) is.na(x$table$se[, 1]))),
    fixed_loadings = do.call(rbind, lapply(each, loadings, point = 1, map_known = TRUE)),
    at = function(row) {
      points <- combinations[row, ]
      list(
        values = Map(value_at, inputs, points),
        loadings = do.call(rbind, Map(`[[`, by_point, points)),
        model_df = if (from_model) {
          unlist(Map(function(x, point) point_df(x$table, x$uncertainty)[, point], inputs, points))
        }
      )
    }
  )
}
