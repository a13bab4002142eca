# The printouts of effects, policy effects and their combinations.

#' @rdname spill_estimates
#' @export
print.spill_estimates <- function(x, level = 0.95, ..., uncertainty = NULL, digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  shown <- read_as(x, uncertainty)
  rows <- estimate_rows(shown, level, check_digits(digits))
  say_title(estimates_title(shown))
  say_rows(rows[[1]], rows[-1])
  say_fields(estimate_fields(shown), reading_words(shown))
  invisible(x)
}

estimates_title <- function(x) {
  if (inherits(x, "spill_combination")) {
    return(paste0("Combination of ", first_few(x$inputs), simulated_label(x)))
  }
  outcome <- outcome_title(fit_of(x), effect_of(x)$regression$outcome)
  if (inherits(x, "spill_effect")) return(paste("Effects on", outcome))
  if (is_ratio(x$table)) return(paste0("Ratio of mean ", outcome, ": ", policy_words(x)))
  paste("Effect on", outcome, "of", policy_words(x))
}

policy_words <- function(x) {
  paste(x$request$rules$policy$label, "against", x$request$rules$baseline$label)
}

# The numbers --------------------------------------------------------------------------------------

# The table as text, with the rows' labels first. Groups of one term share its label.
estimate_rows <- function(x, level, digits) {
  table <- tidy(x, conf.level = level)
  rows <- cbind(
    row_words(x, table$term), estimate_cells(table, digits),
    p_value_column(table$p.value, bounded_by_draws(x))
  )
  names(rows) <- c(" ", "Estimate", paste(percent(level), "interval"), "p-value")
  by <- groups_shown(x)
  if (is.null(by)) return(rows)
  rows[duplicated(table$term), 1] <- ""
  groups <- if (by_treatment(by) && is.numeric(by$values)) c("untreated", "treated") else
    as_key(by$values)
  # The groups of own treatment share only the direct effect, which is that at an exposure of 0.
  column <- data.frame(ifelse(is.na(by$group), "unexposed", groups[by$group]))
  cbind(rows[1], stats::setNames(column, if (by_treatment(by)) "Among" else by$label), rows[-1])
}

# Beside an interaction or a power, a coefficient is not a whole effect, and keeps its term.
row_words <- function(x, terms) {
  if (inherits(x, "spill_combination")) return(terms)
  if (inherits(x, "spill_policy")) return(if (is_ratio(x$table)) "Ratio" else "Policy effect")
  words <- term_words(terms)
  if (!any(grepl("[:(]", terms))) {
    words <- sub("^own treatment", "Direct", sub("^exposure\\b", "Spillover", words))
    channels <- words %in% searched_names(x$regression$hypothesis)
    words[channels] <- paste0("Spillover (", words[channels], ")")
  }
  qualified_words(x, terms, words, where = FALSE)
}

# ".treatment:.exposure_cash" reads "own treatment x exposure (cash)".
term_words <- function(terms) {
  words <- gsub("(^|[:(])[.](treatment|exposure)_([^:]+)", "\\1.\\2 (\\3)", terms)
  words <- gsub("(^|[:(])[.]treatment", "\\1own treatment", words)
  gsub(":", " x ", gsub("(^|[:(])[.]exposure", "\\1exposure", words), fixed = TRUE)
}

# The same for a result's `terms`, with what its direct effects hold.
qualified_words <- function(x, terms, words = term_words(terms), ...) {
  if (!inherits(x, "spill_effect")) return(words)
  own <- terms %in% names(maps_of(x$regression$hypothesis, "own"))
  paste0(words, ifelse(own, direct_qualifier(x, ...), ""))
}

# Whether more draws could lower each p-value: it is set by values of the mapping whose own p-values
# are already the least that the draws allow.
bounded_by_draws <- function(x) {
  table <- x$table
  floor <- if (inherits(x, "spill_combination")) x[["p_floor"]] else hull_floor(x)
  capped <- at_floor(table$p_value, floor %||% 0)
  terms <- seq_len(nrow(table$value))
  if (!along_grid(x$uncertainty) || !any(capped)) return(logical(length(terms)))
  capped <- by_point(capped, table)
  without <- table
  without$value[capped] <- NA
  vapply(terms, FUN.VALUE = NA, function(k) {
    if (capped[k, 1]) return(FALSE)
    p_value <- zero_p_value(table, x$uncertainty, k)
    if (!is.null(table[["contrasts"]][[k]])) return(abs(p_value / floor - 1) < half_precision)
    isTRUE(p_value >= least_printed_p && zero_p_value(without, x$uncertainty, k) < 0.99 * p_value)
  })
}

p_value_column <- function(p_values, bounds) {
  text <- replace(number(p_values, 2), which(p_values < least_printed_p), "<0.0001")
  p_column(p_values, bounds, 2, text)
}

# The settings -------------------------------------------------------------------------------------

# The method and the kind of interval are left out if they are the defaults, unless `all`.
estimate_fields <- function(x, all = FALSE) {
  intervals <- uncertainty_words(x, all)
  if (inherits(x, "spill_combination")) return(c(Intervals = intervals))
  regression <- effect_of(x)$regression
  fit <- fit_of(x)
  by <- by_of(regression)
  c(
    "Equal slopes" = equality_test_words(x),
    Spillover = if (inherits(x, "spill_effect") && is_sampled(fit$parameter)) {
      "that of treating everyone"
    },
    Exposure = fitted_exposure_words(fit),
    Sample = paste0(
      counted(nobs(x), "unit"), if (!is.null(x$request$subset)) paste(" with", x$request$subset),
      if (identical(x$request$slopes, "unit")) ", each by its own slopes"
    ),
    Slopes = if (!is.null(by) && inherits(x, "spill_policy")) paste("by", by_label(by)),
    Method = estimator_words(regression, all),
    Intervals = if (all || is_estimated(fit$parameter) && x$uncertainty != "profile") intervals
  )
}

# NULL for the default method, unless `all`.
estimator_words <- function(regression, all) {
  modelled <- inherits(regression, "spill_regression_model")
  usual <- !modelled && is.null(regression$received) && identical(regression$recenter, "own") &&
    by_randomization(regression$covariance)
  method <- if (modelled) "your model" else paste0(
    if (is.null(regression$received)) "least squares" else "two-stage least squares",
    if (identical(regression$recenter, "own") && has_own(regression$hypothesis)) {
      " recentred on own treatment"
    }
  )
  if (all || !usual) toString(c(method, regression$covariance$label))
}

uncertainty_words <- function(x, quantiles = FALSE) {
  paste0(
    describe_uncertainty(x$uncertainty),
    if (quantiles && any(is.finite(table_df(x$table, x$uncertainty)))) {
      if (is.null(x$table$model_df)) ", with t quantiles on the effective number of clusters" else
        ", with t quantiles on the model's degrees of freedom"
    }
  )
}

fitted_exposure_words <- function(fit) {
  hypothesis <- fit$hypothesis
  maps <- maps_of(hypothesis, "searched")
  arm <- if (!is_joint(hypothesis)) describe_map_arm(maps[[1]], fit_study(fit))
  if (all_inherit(maps, "spill_map_shapes")) {
    reach <- with_unit(number(max(vapply(maps, `[[`, 0, "reach"))), maps[[1]]$parameter$unit)
    return(paste0("any shape", arm, " that fades by ", reach))
  }
  paste0(
    with_article(as_mapping(map_label(hypothesis))), arm,
    if (is.null(fit[["groups"]])) estimate_phrase(fit$parameter, fit$theta) else ", fitted by group"
  )
}

# A slope on a dose is per unit of it, which the name of its term does not show.
dose_words <- function(x) {
  if (!inherits(x, "spill_effect")) return(NULL)
  received <- attr(x$regression[["received_exposure"]], "label")
  if (!is.null(received)) {
    return(paste0("The exposure instruments, so its slope is per unit of ", as_code(received), "."))
  }
  study <- fit_study(fit_of(x))
  dose <- c(
    if (!is_binary(study$treatment)) ticked(study$treatment_name %||% "treatment"),
    if (!is.null(study$assignments$amount)) ticked(study$amount_name %||% "amount")
  )
  if (length(dose) > 0) {
    paste0(
      "Treatment enters as a dose, so effects are per unit of ", paste(dose, collapse = " times "),
      "."
    )
  }
}

# The sentences that follow a result's settings.
reading_words <- function(x) c(dose_words(x), cautions(x))

# The summary --------------------------------------------------------------------------------------

#' @export
print.summary.spill_estimates <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  result <- check_estimates(x$estimates, "x")
  say_title(estimates_title(result))
  writeLines("")
  bounds <- bounded_by_draws(result)
  table <- replace(x$table, "p.value", list(p_value_column(x$table$p.value, bounds)))
  if (!is.null(table[["by"]])) table$by <- ifelse(is.na(table$by), "", as_key(table$by))
  say_table(table, check_digits(digits), x$level)
  combined <- inherits(result, "spill_combination")
  strength <- effect_of(result)$solved$first_stage
  qualifier <- if (inherits(result, "spill_effect")) direct_qualifier(result) else ""
  say_fields(cautions = reading_words(result), c(
    "Own treatment" = if (nzchar(qualifier)) paste0("direct effect", qualifier),
    estimate_fields(result, all = TRUE), "Fixed limits" = "take the mapping as known",
    if (!combined) group_fit_fields(result), range_field(result),
    "First-stage F" = if (!is.null(strength)) {
      first_few(paste(names(strength), number(strength)), 10)
    },
    Bounds = if (any(bounds)) "more draws could lower a p-value that is given as a bound"
  ))
  if (!combined) {
    say_notes(unique(c(fit_notes(fit_of(result)), effect_of(result)$notes, result$notes)))
  }
  invisible(x)
}

# Each parameter that varies, with `words(name, span)` for the span of the 95% set.
describe_set <- function(fit, words) {
  parameter <- fit$parameter
  kept <- is_accepted(grid_p_values(fit), 0.95)
  first_few(most = 10, vapply(varying_names(parameter), FUN.VALUE = "", function(name) {
    span <- if (!any(kept)) "empty" else
      paste(unique(number(range(parameter$values[kept, name]), 4)), collapse = " to ")
    values <- with_unit(words(name, span), part_of(parameter, name)$unit)
    describe_values(parameter, name, "=", values)
  }))
}

# Each group's own best fit, with the span of its set.
group_fit_fields <- function(x) {
  own <- vapply(group_fits(fit_of(x)), FUN.VALUE = "", function(fit) {
    describe_set(fit, function(name, span) {
      paste0(number(fit$theta[1, name]), if (!is_sampled(fit$parameter)) paste0(" (", span, ")"))
    })
  })
  if (length(own) == 0) return(NULL)
  stats::setNames(own, paste("For", group_words(by_of(effect_of(x)$regression))))
}

# The estimate is that at the best fit. These are the others that the mapping's set allows.
range_field <- function(x) {
  if (length(x$table$p_value) < 2 || !is.null(x$table[["contrasts"]])) return(NULL)
  values <- replace(x$table$value, !by_point(is_accepted(x$table$p_value, 0.95), x$table), NA)
  values <- values[!is.na(x$table$value[, 1]) & rowSums(!is.na(values)) > 0, , drop = FALSE]
  if (nrow(values) == 0) return(NULL)
  ends <- matrix(number(apply(values, 1, range, na.rm = TRUE)), 2)
  terms <- if (inherits(x, "spill_policy")) "the effect" else vapply(rownames(values), as_code, "")
  spans <- paste(terms, "runs from", ends[1, ], "to", ends[2, ])[ends[1, ] != ends[2, ]]
  if (length(spans) > 0) c("Over the mapping's 95% set" = first_few(spans, 10))
}
