# From a difference of mean outcomes to the means themselves: their ratio, and the limits that the
# outcome's floor and ceiling allow.
#
# With m the observed mean, D the effect and B the effect of the observed assignment against the
# baseline, the mean under the baseline is m - B, and that under the policy is m - B + D.

# An outcome's `label`, `range` and `least` value, and its `mean` among its frame's `chosen` units.
outcome_level <- function(frame, chosen = TRUE) {
  list(
    label = frame$outcome, range = outcome_range(frame$y), least = min(frame$y),
    mean = stats::weighted.mean(frame$y[chosen], frame$weights[chosen])
  )
}

check_has_floor <- function(outcome) {
  if (outcome$least < 0) {
    abort(
      "argument", "`ratio = TRUE` needs an outcome that cannot be negative, and ",
      ticked(outcome$label), " can. Leave `ratio` out for differences, or use a count, a rate or ",
      "a level."
    )
  }
}

# Bases --------------------------------------------------------------------------------------------

# The variances of a table's quantities at each point, and then by the delta method.
table_variances <- function(table) cbind(table$se^2, diag(table$delta %||% table$vcov))

# The mean under the baseline of each quantity in `table`. `shift` is the table of B, and `gap` that
# of D - B, whose variance gives theirs a covariance under any kind of regression.
#   mean, shift  m, and that table
#   correlation  of D with B, laid out as table_variances()
new_base <- function(table, mean, shift, gap) {
  own <- table_variances(table)
  other <- rep(table_variances(shift), each = nrow(own))
  correlation <- (own + other - table_variances(gap)) / (2 * sqrt(own * other))
  correlation[!is.finite(correlation)] <- 0
  list(mean = mean, shift = shift, correlation = pmin(pmax(correlation, -1), 1))
}

# The base of a one-row table if B is this `share` of D.
proportional_base <- function(table, mean, share) {
  base <- list(shift = table, correlation = array(1, dim(table_variances(table))))
  replace(base, c("mean", "shift"), list(mean, sum_table(table, base, 1, share, 0)))
}

policy_base <- function(table, effect, request, chosen, mean) {
  regression <- effect$regression
  rules <- request$rules
  if (rule_span(rules) != 1) {
    return(proportional_base(table, mean, treated_shares(regression, chosen)[["treated"]]))
  }
  if (is_observed_rule(rules$policy)) return(proportional_base(table, mean, 1))
  if (is_observed_rule(rules$baseline)) return(proportional_base(table, mean, 0))
  between <- function(policy, baseline) {
    rules <- list(policy = policy, baseline = baseline)
    quantity <- policy_quantity(regression, effect, rules, chosen)
    if (request$slopes == "unit") quantity <- by_unit_slopes(quantity, effect, rules, chosen)
    effect_table(effect, quantity)
  }
  observed <- read_rule("observed", "baseline", regression)
  quietly(
    new_base(table, mean, between(observed, rules$baseline), between(rules$policy, observed))
  )
}

# Among the `chosen` units of a regression: the weighted share that is `eligible`, and of those the
# share `treated` and the mean `amount`. If none is eligible, `treated` is that of the sources.
treated_shares <- function(regression, chosen = TRUE) {
  hypothesis <- regression$hypothesis
  study <- hypothesis$study
  rows <- regression$rows[chosen]
  open <- which(can_be_treated(study)[seq_len(nrow(study$data))])
  source <- hypothesis$units$own[rows] %||% rep(NA, length(rows))
  weights <- or_zero(regression$sample$weights[rows] %||% rep(1, length(rows)))
  eligible <- source %in% open
  at <- in_layer(if (any(eligible)) source[eligible] else open, searched_map(hypothesis), study)
  mean_of <- function(x) if (any(eligible)) stats::weighted.mean(x, weights[eligible]) else mean(x)
  amount <- study$assignments$amount
  c(
    eligible = stats::weighted.mean(eligible, weights), treated = mean_of(study$treatment[at]),
    amount = if (is.null(amount)) 1 else mean_of(amount[at])
  )
}

# The table of a D + b B, for the k-th quantity.
sum_table <- function(table, base, k, a, b) {
  shift <- base$shift
  own <- a * sqrt(table_variances(table)[k, ])
  other <- b * sqrt(table_variances(shift)[1, ])
  variance <- pmax(own^2 + other^2 + 2 * base$correlation[k, ] * own * other, 0)
  last <- length(variance)
  found <- new_table(
    a * table$value[k, , drop = FALSE] + b * shift$value, t(sqrt(variance[-last])), table$excess,
    table$p_value, matrix(variance[1]), if (!is.null(table$delta)) matrix(variance[last]),
    table$df[k], table$df_asked, table$model_df[k, , drop = FALSE]
  )
  parts <- list(table[["contrasts"]][[k]], shift[["contrasts"]][[1]])
  if (all(lengths(parts) > 0)) {
    weights <- lapply(c(known = "known", members = "members"), function(name) {
      a * parts[[1]][[name]] + b * parts[[2]][[name]]
    })
    weights$direct <- all(parts[[1]]$members == 0)
    found$contrasts <- list(replace(parts[[1]], names(weights), weights))
  }
  found
}

# Ratios -------------------------------------------------------------------------------------------

# A table of 1 + D / (m - B), with errors by the delta method. Its `ratio` has the table of those
# `differences` and their `base`. A mean that is estimated below 0 counts as 0.
ratio_table <- function(table, base) {
  level <- pmax(base$mean - base$shift$value[rep(1, nrow(table$value)), , drop = FALSE], 0)
  ratios <- table[setdiff(names(table), c("contrasts", "bounds"))]
  ratios$value <- pmax(1 + ifelse(table$value == 0, 0, table$value / level), 0)
  ratios$se <- table$se / pmax(level, tiny)
  ratios$ratio <- list(differences = replace(table, "bounds", NULL), base = base)
  ratios
}

policy_ratio <- function(table, effect, request, chosen, outcome) {
  check_has_floor(outcome)
  ratio_table(table, policy_base(table, effect, request, chosen, outcome$mean))
}

# The ratio t / (1 - t) is rejected if the interval of (1 - t) (m - B + D) - t (m - B) excludes 0.
# At t = 1/2 that is the interval of D, which therefore says on which side of 1 each limit lies.
#' @export
interval_limits.spill_uncertainty_ratio <- function(table, uncertainty, level) {
  base <- table$ratio$base
  differences <- table$ratio$differences
  at_half <- interval_limits(differences, uncertainty, level) / 2
  t(vapply(seq_len(nrow(at_half)), FUN.VALUE = numeric(2), function(k) {
    estimate <- table$value[k, 1]
    if (anyNA(c(estimate, at_half[k, ], base$shift$se[1]))) return(c(NA_real_, NA_real_))
    ends <- vapply(1:2, FUN.VALUE = 0, function(side) {
      limit <- function(t) {
        contrast <- sum_table(differences, base, k, 1 - t, 2 * t - 1)
        interval_limits(contrast, uncertainty, level)[side] + (1 - 2 * t) * base$mean
      }
      middle <- at_half[k, side]
      edge <- if (middle == 0) 1 / 2 else +(middle > 0)
      outer <- if (middle == 0) 0 else limit(edge)
      if (!isTRUE(outer * middle < 0)) return(edge)
      stats::uniroot(limit, sort(c(edge, 1 / 2)),
        f.lower = max(outer, middle), f.upper = min(outer, middle), tol = half_precision
      )$root
    })
    range(ends / (1 - ends), estimate)
  }))
}

#' @export
zero_p_value.spill_uncertainty_ratio <- function(table, uncertainty, k) {
  zero_p_value(table$ratio$differences, uncertainty, k)
}

#' @export
reported_se.spill_uncertainty_ratio <- function(table, uncertainty) {
  base <- table$ratio$base
  vapply(seq_len(nrow(table$value)), FUN.VALUE = 0, function(k) {
    level <- base$mean - base$shift$value[1]
    if (!isTRUE(level > 0 && !is.na(table$value[k, 1]))) return(NA_real_)
    slope <- table$value[k, 1] - 1
    reported_se(sum_table(table$ratio$differences, base, k, 1, slope), uncertainty) / level
  })
}

# Floors and ceilings ------------------------------------------------------------------------------

# No two means in this `range` differ by more than its width. The other `rows` are not bounded.
within_width <- function(table, range, rows = TRUE) {
  width <- ifelse(rep_len(rows, nrow(table$value)), diff(range), Inf)
  if (any(is.finite(width))) table$bounds <- cbind(-width, width, deparse.level = 0)
  table
}

# The errors of B that D does not explain are given this much room.
bound_slack <- 3

# A one-row table whose limits stop where either mean would leave the `range`. Each value of D
# implies one of B, by their regression, and so both means.
within_range <- function(table, base, range) {
  table <- within_width(table, range)
  shift <- base$shift
  correlation <- base$correlation[1]
  slope <- correlation * shift$se[1] / table$se[1]
  range <- range + c(-1, 1) * bound_slack * shift$se[1] * sqrt(1 - correlation^2)
  at_zero <- base$mean - shift$value[1] + slope * table$value[1]
  if (!is.finite(at_zero)) return(table)
  slopes <- c(-slope, 1 - slope)
  ends <- cbind(outer(range - at_zero, slopes[abs(slopes) > half_precision], `/`))
  ends <- rbind(table[["bounds"]], t(apply(ends, 2, sort)))
  table$bounds <- cbind(min(max(ends[, 1]), 0), max(min(ends[, 2]), 0))
  table
}

bounded_policy <- function(table, effect, request, chosen, outcome) {
  range <- outcome$range
  if (range[1] < 0 || rule_span(request$rules) != 1) return(table)
  # The base takes two more policies, so it is found only if a bound may be near.
  reach <- max(abs(interval_limits(table, effect$uncertainty, 0.999)))
  if (!isTRUE(reach > min(abs(range - outcome$mean)))) return(table)
  # The effect of the observed assignment may rest on a term that the policy does not need.
  base <- tryCatch(policy_base(table, effect, request, chosen, outcome$mean),
    spillgmm_error_estimable = function(error) NULL
  )
  if (is.null(base)) within_width(table, range) else within_range(table, base, range)
}

# An interval that lies wholly beyond a bound shows that the bound is wrong, or else the regression.
#' @export
interval_limits.spill_uncertainty_bounds <- function(table, uncertainty, level) {
  limits <- interval_limits(replace(table, "bounds", NULL), uncertainty, level)
  bounds <- table$bounds
  meets <- which(limits[, 1] < bounds[, 2] & limits[, 2] > bounds[, 1])
  limits[meets, ] <- pmin(pmax(limits, bounds[, 1]), bounds[, 2])[meets, ]
  limits
}

#' @export
reported_se.spill_uncertainty_bounds <- function(table, uncertainty) {
  reported_se(replace(table, "bounds", NULL), uncertainty)
}
