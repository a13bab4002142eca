# The printout and the summary of a fit, and the printout of several.

#' @rdname spill_fit
#' @export
print.spill_fit <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  fit <- check_fit(x, "x")
  check_fit_level(fit, level)
  say_title(reach_title(fit))
  rows <- parameter_rows(fit, level, digits)
  if (!is.null(rows)) {
    is_set <- !inherits(fit, "spill_shapes") && default_interval(fit$parameter) != "wald"
    limits <- if (is_set) set_label(level) else paste(percent(level), "interval")
    say_rows(rows$label, stats::setNames(rows[-1], c("Estimate", limits)))
  }
  arms <- fit_study(fit)$arms
  say_fields(
    c(
      "No spillovers" = null_test_words(fit), channel_fields(fit, level),
      if (!inherits(fit, "spill_shapes")) {
        c(Specification = specification_words(fit), "Exposure mapping" = mapping_words(fit))
      },
      Sample = sample_size_words(fit),
      "Kept as assigned" = if (length(arms$frozen) > 0) describe_arms(arms$frozen, arms)
    ),
    c(if (inherits(fit, "spill_shapes")) assumption_words(fit), search_cautions(fit, level))
  )
  invisible(x)
}

reach_title <- function(fit) paste("Spillovers in", outcome_title(fit))

set_label <- function(level) paste(percent(level), "confidence set")

sample_size_words <- function(fit) {
  paste0(
    counted(nobs(fit), "unit"),
    if (fit$n_clusters < nobs(fit)) paste(" in", counted(fit$n_clusters, "cluster"))
  )
}

exposure_words <- function(fit) {
  maps <- vapply(maps_of(fit$hypothesis, "searched"), describe_map, "", fit_study(fit))
  maps[] <- as_mapping(maps)
  if (length(maps) > 1) maps <- paste(ticked(names(maps)), "is", maps, collapse = "; ")
  given <- maps_of(fit$hypothesis, "given")
  paste0(maps, if (length(given) > 0) paste(", given", first_few(names(given))))
}

# The mapping, with whatever the user fixed. The channels of a joint one are left to the summary.
mapping_words <- function(fit) {
  if (is_joint(fit$hypothesis)) {
    return(paste("joint, of", first_few(searched_names(fit$hypothesis))))
  }
  fixed <- !is_estimated(fit$parameter) || default_interval(fit$parameter) == "wald"
  phrase <- if (fixed) estimate_phrase(fit$parameter, fit$theta)
  paste(c(exposure_words(fit), trimws(phrase)), collapse = ", ")
}

assumption_words <- function(fit) {
  if (is.null(fit_reduction(fit))) return(paste0("Assumes ", exposure_words(fit), "."))
  paste0(
    "Assumes that the spillover fades with distance, and ends by ",
    with_unit(number(searched_map(fit$hypothesis)$reach), fit$parameter$unit), "."
  )
}

# The numbers --------------------------------------------------------------------------------------

# Without evidence of spillovers, the set of spill_reach() holds every value.
is_unidentified <- function(fit, level) {
  inherits(fit, "spill_reach") && !is_joint(fit$hypothesis) && !shows_spillovers(fit, level)
}

# Each parameter's `label`, `estimate` and `limits`, as text. NULL if there is no estimate.
parameter_rows <- function(fit, level, digits) {
  parameter <- fit$parameter
  is_index <- default_interval(parameter) == "wald"
  if (!is_index && !is_estimated(parameter) || is_unidentified(fit, level)) return(NULL)
  if (is_index || inherits(fit, "spill_shapes")) {
    rows <- quietly(tidy(fit, conf.level = level))
    label <- if (is_index) paste("Weight of", rows$term) else
      axis_label(c("Half of the spillover is within", "90% of it is within"), parameter$unit)
    return(cbind(label, estimate_cells(rows, digits)))
  }
  names <- intersect(names(coef(fit)), varying_names(parameter))
  data.frame(
    label = vapply(names, parameter_label, "", parameter = parameter),
    estimate = number(coef(fit)[names], digits),
    limits = vapply(names, function(name) describe_pieces(confidence_set(fit, level, name)), "")
  )
}

# The `estimate` and `limits` of some tidy `rows`, as text. Rows of like size share their decimals.
estimate_cells <- function(rows, digits) {
  numbers <- as.matrix(rows[c("estimate", "conf.low", "conf.high")])
  sizes <- apply(abs(numbers), 1, function(x) max(x[is.finite(x)], tiny))
  text <- array("", dim(numbers))
  for (alike in split(seq_along(sizes), floor(log(max(sizes), 30) - log(sizes, 30)))) {
    text[alike, ] <- even_digits(numbers[alike, ], digits)
  }
  data.frame(
    estimate = ifelse(nzchar(text[, 1]), text[, 1], "NA"),
    limits = ifelse(nzchar(text[, 2]), paste(text[, 2], "to", text[, 3]), "NA")
  )
}

describe_pieces <- function(set, unit = NULL) {
  if (nrow(set) == 0) return("empty")
  ends <- cbind(number(set$lower, 4), number(set$upper, 4))
  # A ring may stay the same up to a round distance, which is itself outside the set.
  short <- signif(set$upper, 4) / set$upper - 1
  open <- which(short > short_rounding & short < tie_tolerance)
  ends[open, 2] <- paste("under", ends[open, 2])
  pieces <- ifelse(set$lower == set$upper, ends[, 1], paste(ends[, 1], "to", ends[, 2]))
  if (length(pieces) <= 4) return(with_unit(first_few(pieces), unit))
  paste(length(pieces), "pieces between", ends[1, 1], "and", with_unit(ends[nrow(set), 2], unit))
}

# The tests ----------------------------------------------------------------------------------------

# Each channel's test of no spillovers, given the others.
channel_fields <- function(fit, level) {
  if (!inherits(fit, "spill_reach") || !is_joint(fit$hypothesis)) return(NULL)
  p_values <- channel_p_values(fit, level)
  words <- vapply(p_values, FUN.VALUE = "", function(p_value) {
    if (is.na(p_value)) "no test" else p_equals(p_value, rank_floor(fit, "spillovers"))
  })
  stats::setNames(words, paste("None through", names(words)))
}

# The tests of the mapping that could be made.
specification_words <- function(fit) {
  j <- map_test(fit)
  p_values <- c(rival_p_value(fit), j$p.value)
  against <- c("alternatives", if (inherits(fit, "spill_reach")) "bands" else
    paste("J =", number(j$statistic), "on", j$df, "df"))
  made <- !is.na(p_values)
  if (!any(made)) return("no test")
  toString(paste0(vapply(p_values[made], p_equals, "", map_floor(fit)), " (", against[made], ")"))
}

# The cautions -------------------------------------------------------------------------------------

search_cautions <- function(fit, level) {
  pooled <- spillover_test(fit)$p.value
  if (is.na(pooled)) return(NULL)
  shows <- shows_spillovers(fit, level)
  by_reach <- inherits(fit, "spill_reach")
  c(
    misfit_caution(fit, level),
    if (is_estimated(fit$parameter) && !shows) {
      paste("The pooled test does not reject, so", if (is_unidentified(fit, level)) {
        "no estimate is shown."
      } else {
        "the estimate may be noise."
      })
    },
    if (!is_unidentified(fit, level)) set_caution(fit, level),
    if (!shows && !all(is_accepted(subgroup_p_values(fit), level))) {
      "The groups may differ: see `spill_effect(by = ~.treatment)`."
    },
    if (by_reach) seed_caution(pooled, fit, level) else bound_caution(fit, level)
  )
}

misfit_caution <- function(fit, level) {
  p_values <- c(bands = map_test(fit)$p.value, rivals = rival_p_value(fit))
  rejected <- !is_accepted(p_values, level)
  if (!any(rejected)) return(NULL)
  if (!inherits(fit, "spill_shapes")) {
    narrow <- is_estimated(fit$parameter) && !has_wide_set(fit, level) && any(in_set(fit, level))
    return(paste0("The data reject this mapping", if (narrow) ", however narrow the set", "."))
  }
  paste0(
    c("The data reject that (", "The `rivals` fit better (")[rejected],
    vapply(p_values[rejected], p_equals, "", map_floor(fit)),
    c("): see `summary()`.", ").")[rejected]
  )
}

set_caution <- function(fit, level) {
  parameter <- fit$parameter
  on_grid <- !inherits(fit, "spill_shapes") && default_interval(parameter) != "wald"
  if (!on_grid || !is_estimated(parameter)) return(NULL)
  kept <- in_set(fit, level)
  if (!any(kept)) return("Every value on the grid is rejected.")
  if (all(kept)) return("The set is the whole grid.")
  ends <- c(lower = NA, upper = NA)
  reached <- vapply(varying_names(parameter), FUN.VALUE = ends, function(name) {
    values <- parameter$values[, name]
    # Nothing lies below one hop.
    lowest <- part_of(parameter, name)$whole && min(values) <= 1
    range(values) %in% values[kept] & c(!lowest, TRUE)
  })
  edges <- rownames(reached)[rowSums(reached) > 0]
  if (length(edges) == 2) return("The set reaches both edges of the grid.")
  if (length(edges) == 1) paste0("The set reaches the grid's ", edges, " edge.")
}

# A p-value within three of its Monte Carlo errors of the level could cross it under another seed.
seed_caution <- function(p_value, fit, level) {
  study <- fit_study(fit)
  needed <- 9 * p_value * (1 - p_value) / (p_value - (1 - level))^2
  if (study$enumerated || needed <= study$assignments$count) return(NULL)
  magnitude <- 10^floor(log10(needed))
  paste0(
    "Other draws could move p across ", number(1 - level),
    if (needed <= get_limit("max_draws")) {
      paste0(": use ", big(ceiling(needed / magnitude) * magnitude), " `draws`")
    }, "."
  )
}

# A quadratic form studentized by the clusters' own scores cannot exceed the number of clusters.
bound_caution <- function(fit, level) {
  covariance <- fit_test(fit, "spillovers")$covariance
  df <- spillover_test(fit)$df
  critical <- stats::qchisq(level, df)
  one_way <- !is.matrix(attr(covariance$cluster, "labels"))
  by_cluster <- inherits(covariance, "spill_cov_cluster") && one_way
  most <- fit$n_clusters - by_cluster
  if (!(by_cluster || by_randomization(covariance)) || most > critical) return(NULL)
  paste0(
    "With ", counted(fit$n_clusters, "cluster"), " the statistic cannot exceed ", most, ", so it ",
    "cannot reach the critical value of ", number(critical), " for ", counted(df, "moment"), ". ",
    if (by_cluster) "This test can never reject. " else
      "Only its randomization p-value can reject, and seldom. ",
    "Use fewer bands, or `spill_reach()`."
  )
}

# The summary --------------------------------------------------------------------------------------

#' @export
print.summary.spill_fit <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  digits <- check_digits(digits)
  fit <- check_fit(x$fit)
  print(fit, level = x$level, digits = digits)
  fields <- c(
    "Exposure mapping" = if (is_joint(fit$hypothesis) || inherits(fit, "spill_shapes")) {
      exposure_words(fit)
    },
    Draws = describe_draws(fit_study(fit)), method_fields(fit)
  )
  say_heading("Settings:")
  for (name in names(fields)) say(name, ": ", fields[[name]], indent = 2, role = "item")
  bands <- fit_reduction(fit)$bands
  if (!is.null(bands$table)) {
    say_heading("The slopes by band:")
    say_table(bands$table, digits)
    say_fields(c(Specification = specification_words(fit)))
  }
  best <- if (inherits(fit, "spill_reach")) grid_row(fit$parameter, fit$theta)
  say_path(x$path, fit, digits, also = best)
  if (!is.null(x$sieve)) {
    writeLines("")
    print(x$sieve, digits = digits)
  }
  say_notes(fit_notes(fit))
  invisible(x)
}

method_fields <- function(fit) {
  if (inherits(fit, "spill_reach")) {
    added <- nrow(fit$parameter$values) - nrow(fit$hypothesis$parameter$values)
    return(c(
      Alternatives = fit_test(fit, "rivals")$dictionary$label,
      Grid = if (added > 0 && !inherits(fit, "spill_shapes")) {
        paste("refined with", counted(added, "more value"))
      }
    ))
  }
  test <- fit_test(fit, "parameter")
  none <- spillover_test(fit)
  c(
    Moments = paste0(n_moments(test$dictionary), ", from ", test$dictionary$label),
    Projection = test$projection$label,
    Weight = paste0(
      test$covariance$label,
      if (takes_one_step(test)) " in the tests, and fixed in one step for the estimate" else
        if (has_fixed_weight(test)) ", in two steps"
    ),
    Outcome = if (test$adjust) "adjusted" else "raw",
    "Statistic of no spillovers" = paste(number(none$statistic), "on", none$df, "df")
  )
}

# Up to 15 evenly spaced rows of a path, and the row `also`.
say_path <- function(path, fit, digits, also = NULL) {
  if (nrow(path) == 1) return()
  shown <- sort(union(evenly_spaced(nrow(path), 15), also))
  say_heading("The path, at ", length(shown), " of ", counted(nrow(path), "grid value"), ":")
  path <- path[shown, ]
  for (name in grep("^p[.](value|ratio|none)", names(path), value = TRUE)) {
    whole <- name %in% c("p.value", "p.ratio")
    floor <- if (whole) parameter_floor(fit) else rank_floor(fit, "parameter")
    path[[name]] <- p_column(path[[name]], at_floor(path[[name]], floor), digits)
  }
  say_table(path, digits)
}

# Several fits -------------------------------------------------------------------------------------

#' @rdname spill_compare
#' @export
print.spill_comparison <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  fits <- lapply(x, check_fit)
  say_title("Spillovers in ", counted(length(x), "fit"), simulated_label(fit_study(fits[[1]])))
  estimates <- lapply(fits, function(fit) {
    check_fit_level(fit, level)
    rows <- parameter_rows(fit, level, digits)
    stats::setNames(paste0(rows$estimate, " [", rows$limits, "]", recycle0 = TRUE), rows$label)
  })
  labels <- unique(unlist(lapply(estimates, names)))
  tests <- c(
    spillover.p.value = "No spillovers, p", untreated.p.value = "  among the untreated",
    treated.p.value = "  among the treated", spillover.p.adjusted = "  familywise",
    rival.p.value = "Specification, p (alternatives)", j.p.value = "Specification, p (moments)"
  )
  rows <- with_bounds(glance(x), fits, digits)
  tests <- tests[names(tests) %in% names(Filter(function(text) any(text != "NA"), rows))]
  cells <- rbind(
    do.call(cbind, lapply(estimates, function(own) unname(own[labels]))), t(rows[names(tests)])
  )
  cells[is.na(cells) | cells == "NA"] <- ""
  say_rows(c(labels, tests), stats::setNames(as.data.frame(unname(cells)), names(x)))
  if (length(labels) > 0) say_fields(c(Brackets = paste0(set_label(level), "s")))
  invisible(x)
}
