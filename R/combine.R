#' Ratios and sums of effects
#'
#' A smooth function of effects or policies from one study, such as a programme's share of an income
#' gain or a multiplier, with their joint uncertainty. The joint covariance comes from their stacked
#' scores.
#'
#' Under `"profile"` and `"union"` the interval is a hull over the fits' grids together. Effects of
#' one fit move along its grid as one. The correlation between different regressions is held at its
#' value at the estimates, and grids are thinned evenly if they make over 5,000 combinations.
#'
#' If a denominator's own 95% interval holds 0, no bounded interval for the ratio is reliable, and
#' you are warned.
#'
#' @param quantity A one-sided formula in the names of `...`. A policy stands for one number, and an
#'   effect for its named coefficients, as in `~ a[".exposure"] / b[".exposure"]`.
#' @param ... Named results of [spill_effect()] or [spill_policy()]; or [spill_path]s over the same
#'   supports. Results from `model` have no scores, so one can only be used alone.
#' @param uncertainty As in [spill_effect()]. By default, that of the inputs.
#' @return An object of class `spill_combination`; see [spill_estimates] for its methods. For paths,
#'   a path.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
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
  paths <- vapply(inputs, inherits, NA, "spill_path")
  if (!any(paths)) return(new_combination(quantity, inputs, uncertainty))
  supports <- lapply(inputs[paths], function(path) path$support$table$support)
  if (!all(paths) || length(unique(supports)) > 1) {
    abort("argument", "Combine paths only with paths over the same supports.")
  }
  new_path(widest_selection(inputs), map_quietly(seq_along(supports[[1]]), function(k) {
    new_combination(quantity, lapply(inputs, function(path) path$items[[k]]), uncertainty)
  }))
}

# A combination needs every one of its outcomes' supports, so it takes the widest selected.
widest_selection <- function(paths) {
  paths[[which.max(vapply(paths, function(path) path$support$selected, 0))]]$support
}

effect_of <- function(x) if (inherits(x, "spill_policy")) x$effect else x

problem_of <- function(x) effect_of(x)$regression$fit$problem

with_uncertainty <- function(x, uncertainty) {
  effect <- effect_of(x)
  if (choose_uncertainty(effect$regression, uncertainty) == effect$uncertainty) return(x)
  effect <- quietly(new_effect(effect$regression, uncertainty))
  if (inherits(x, "spill_policy")) quietly(new_policy(effect, x$request)) else effect
}

common_uncertainty <- function(inputs, uncertainty) {
  estimated <- Filter(function(x) !is_fixed(problem_of(x)$map), inputs)
  if (!is.null(forced(uncertainty, "uncertainty"))) {
    check_choice(uncertainty, "uncertainty", c("profile", "delta", "union", "fixed"))
  }
  found <- uncertainty %||% unique(vapply(estimated, `[[`, "", "uncertainty"))
  if (length(found) > 1) {
    abort("argument", "The effects use ", first_few(quoted(found)), ". Choose one `uncertainty`.")
  }
  if (length(estimated) == 0) "fixed" else found
}

check_combinable <- function(inputs) {
  for (name in names(inputs)) {
    check_saved(
      inputs[[name]], name, c("spill_effect", "spill_policy"),
      "`spill_effect()` or `spill_policy()`"
    )
  }
  if (max(identity_codes(lapply(inputs, function(x) problem_of(x)$study$assignments))) > 1) {
    abort("argument", "The effects must come from one study, with the same draws.")
  }
  regressions <- lapply(inputs, function(x) effect_of(x)$regression)
  if (any(vapply(regressions, inherits, NA, "spill_model")) && max(identity_codes(inputs)) > 1) {
    abort(
      "argument", "Effects from `model` have no scores, so different ones cannot be combined. ",
      "Fit them with `formula`."
    )
  }
  covariances <- lapply(regressions, function(regression) {
    c(regression$covariance$label, attr(regression$covariance$cluster, "spec")$label)
  })
  if (length(unique(covariances)) > 1) abort("argument", "The effects must share one `covariance`.")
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
    step <- 1e-5 * max(abs(centre), 1e-3 * errors[k])
    shifted <- function(by) {
      values[[owner[k]]][position[k]] <- centre + by
      at(values)
    }
    (shifted(step) - shifted(-step)) / (2 * step)
  })
  list(value = value, jacobian = matrix(jacobian, length(value)))
}

combined_table <- function(expression, env, joint) {
  point <- function(row) {
    found <- joint$at(row)
    slope <- differentiate(expression, env, found$values, sqrt(rowSums(found$loadings^2)))
    c(slope, list(vcov = sandwich(slope$jacobian %*% found$loadings, joint$correlation)))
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
  points <- vapply(seq_len(joint$n), FUN.VALUE = numeric(2 * k), function(row) {
    found <- point(row)
    c(found$value, sqrt(pmax(diag(found$vcov), 0)))
  })
  points[!is.finite(points)] <- NA
  labels <- if (k == 1) deparse1(expression) else names(first$value) %||% as.character(seq_len(k))
  table <- list(
    value = matrix(points[seq_len(k), ], k, dimnames = list(labels, NULL)),
    se = points[-seq_len(k), , drop = FALSE], excess = joint$excess, p_value = joint$p_value,
    vcov = sandwich(first$jacobian %*% joint$fixed_loadings, joint$correlation), delta = first$vcov
  )
  table$se[, 1] <- sqrt(pmax(diag(table$vcov), 0))
  table
}

denominators <- function(expression) {
  if (!is.call(expression)) return(list())
  inverted <- is_call_to(expression, "^") && is_call_to(expression[[3]], "-")
  c(
    if (is_call_to(expression, "/")) expression[[3]], if (inverted) expression[[2]],
    unlist(lapply(Filter(is.call, as.list(expression)[-1]), denominators))
  )
}

new_combination <- function(quantity, inputs, uncertainty) {
  check_combinable(inputs)
  uncertainty <- common_uncertainty(inputs, uncertainty)
  inputs <- lapply(inputs, with_uncertainty, uncertainty)
  joint <- joint_inputs(inputs, uncertainty)
  df <- min(unlist(lapply(inputs, function(x) table_df(x$table, uncertainty))))
  asked <- any(vapply(inputs, function(x) x$table$df_asked, NA))
  table_of <- function(expression) {
    table <- combined_table(expression, environment(quantity), joint)
    c(table, list(df = df, df_asked = asked))
  }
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
  new_estimates("spill_combination", NULL, NULL, table = table, list(
    uncertainty = uncertainty, caution = unique(c(caution, unlist(lapply(inputs, cautions)))),
    inputs = names(inputs),
    simulated = problem_of(inputs[[1]])$study$simulated, nobs = max(vapply(inputs, nobs, 0))
  ))
}
