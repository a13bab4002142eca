# A function of several effects and policies, with their joint uncertainty.

with_uncertainty <- function(x, uncertainty) {
  effect <- effect_of(x)
  if (choose_uncertainty(effect$regression, uncertainty) == effect$uncertainty) return(x)
  effect <- quietly(new_effect(effect$regression, uncertainty))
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
  if (max(identity_codes(lapply(inputs, function(x) fit_study(fit_of(x))$assignments))) > 1) {
    abort(
      "argument", "The effects must come from one study, with the same draws.",
      if (n_arms(fit_study(fit_of(inputs[[1]]))) > 1) {
        " To compare arms, give `spill_effect()` the fits of them all."
      }
    )
  }
  regressions <- lapply(inputs, function(x) effect_of(x)$regression)
  from_model <- vapply(regressions, inherits, NA, "spill_regression_model")
  if (any(from_model) && max(identity_codes(inputs)) > 1) {
    abort(
      "argument", "Effects from `model` have no scores, so different ones cannot be combined. ",
      "Fit them with `formula`."
    )
  }
  by_unit <- vapply(inputs, function(x) identical(x$request$slopes, "unit"), NA)
  if (any(by_unit) && max(identity_codes(inputs)) > 1) {
    abort("argument", "A policy with `slopes = \"unit\"` cannot be combined with other results.")
  }
  covariances <- lapply(regressions, function(regression) {
    c(regression$covariance$label, attr(regression$covariance$cluster, "spec")$label)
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
    step <- 1e-5 * max(abs(centre), 1e-3 * errors[k])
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

# The floor of the p-values that shape an effect's interval. A profile after spill_gmm() uses none.
hull_floor <- function(x) {
  fit <- fit_of(x)
  if (inherits(fit, "spill_reach") || x$uncertainty == "union") parameter_floor(fit) else 0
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
    wide_set = any(vapply(inputs, function(x) has_wide_set(fit_of(x)), NA)),
    simulated = fit_study(fit_of(inputs[[1]]))$simulated, nobs = max(vapply(inputs, nobs, 0))
  ))
}
