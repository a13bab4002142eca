# The printout of a fit from spill_gmm(), and the sentences that it shares with spill_reach().

#' @rdname spill_fit
#' @export
print.spill_fit <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  fit <- check_fit(x, "x")
  check_fit_level(fit, level)
  say_answers(fit, NULL, three_answers(fit,
    spillovers = c(spillover_verdict(fit, level), bound_verdict(fit, level)),
    parameter = parameter_verdict(fit$parameter, fit, level), map = fit_verdict(fit, level)
  ))
  if (default_interval(fit$parameter) == "wald") {
    say_table(quietly(tidy(fit, conf.level = level)), digits, level)
    writeLines("")
  }
  say_table(test_table(fit, digits), digits, named = TRUE)
  invisible(x)
}

three_answers <- function(fit, spillovers, parameter, map) {
  fits <- paste("Does", with_article(as_mapping(map_label(fit$hypothesis))), "fit?")
  questions <- c("Are there spillovers?", fit$parameter$question, fits)
  stats::setNames(list(spillovers, parameter, map), questions)
}

# Prints what was fitted, any sentence on how its mapping was `chosen`, and the `answers`, which are
# sentences named by their question.
say_answers <- function(fit, chosen, answers) {
  study <- fit_study(fit)
  say_title(reach_title(fit))
  say("Exposure mapping: ", exposure_words(fit), ".", chosen)
  say(
    counted(nobs(fit), "unit"),
    if (fit$n_clusters < nobs(fit)) paste(" in", counted(fit$n_clusters, "cluster")), "; ",
    describe_draws(study), if (length(study$arms$frozen) > 0) {
      paste(", with", describe_arms(study$arms$frozen, study$arms), "kept as assigned")
    }, "."
  )
  for (question in names(answers)) {
    say_heading(question, role = "question")
    say(paste(answers[[question]], collapse = " "), indent = 2, role = "answer")
  }
  writeLines("")
}

reach_title <- function(fit) paste("Spillovers in", outcome_title(fit))

exposure_words <- function(fit) {
  maps <- vapply(maps_of(fit$hypothesis, "searched"), describe_map, "", fit_study(fit))
  maps[] <- as_mapping(maps)
  if (length(maps) > 1) maps <- paste(ticked(names(maps)), "is", maps, collapse = "; ")
  given <- maps_of(fit$hypothesis, "given")
  paste0(maps, if (length(given) > 0) paste(", given", first_few(names(given))))
}

assumption_words <- function(fit) {
  if (is.null(fit_reduction(fit))) return(paste0("Assumes ", exposure_words(fit), "."))
  paste0(
    "Assumes that the spillover fades with distance, and ends by ",
    with_unit(number(searched_map(fit$hypothesis)$reach), fit$parameter$unit), "."
  )
}

test_table <- function(fit, digits) {
  row <- function(test) data.frame(statistic = test$statistic, df = test$df, p.value = test$p.value)
  table <- rbind(row(spillover_test(fit)), row(map_test(fit)))
  rownames(table) <- c("no spillovers", "the mapping fits (J)")
  floors <- c(spillover_floor(fit), map_floor(fit))
  table$p.value <- p_column(table$p.value, at_floor(table$p.value, floors), digits)
  table
}

spillover_verdict <- function(fit, level) {
  p_value <- spillover_test(fit)$p.value
  if (is.na(p_value)) return("There is no test: none of the moments varies over the assignments.")
  if (shows_spillovers(fit, level)) return(shown_words(fit))
  paste0(
    if (is_close(p_value, level)) "Not clearly. ", null_words(fit, p_value, "not rejected"),
    if (is_estimated(fit$parameter)) ", so the estimate below may be noise",
    ". That does not prove that there are none. `spill_reach()` has a sharper test",
    if (!suits_reach(fit$parameter)) ", for a mapping with one parameter", "."
  )
}

shown_words <- function(fit, p_value = spillover_test(fit)$p.value) {
  paste0("Yes. ", null_words(fit, p_value, "rejected"), ".")
}

null_words <- function(fit, p_value, verdict) {
  floor <- spillover_floor(fit)
  paste0(
    "The null of no spillovers is ", verdict, " (",
    if (by_randomization(fit_test(fit, "spillovers")$covariance)) "randomization ",
    p_equals(p_value, floor), if (at_floor(p_value, floor)) ", the least that these draws can show",
    ")"
  )
}

# Whether some p-value would reject at twice the significance level.
is_close <- function(p_values, level) !all(is_accepted(p_values, 1 - 2 * (1 - level)))

# A quadratic form studentized by the clusters' own scores cannot exceed the number of clusters.
bound_verdict <- function(fit, level) {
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

# The answer to the parameter's question.
parameter_verdict <- function(parameter, fit, level) UseMethod("parameter_verdict")

#' @export
parameter_verdict.spill_parameter_grid <- function(parameter, fit, level) {
  grid_verdict(fit, level)
}

# The estimate comes first, unless the confidence set is wide.
grid_verdict <- function(fit, level, advise_finer = TRUE) {
  best <- describe_theta(fit$theta, fit$parameter)
  set <- set_verdict(fit, level, advise_finer)
  if (!has_wide_set(fit, level)) {
    lead <- if (any(in_set(fit, level))) "The estimate is " else "The best fit is "
    return(paste0(lead, best, ". ", set))
  }
  paste0(
    set, " The best fit is ", best, ", but with a set so wide, report the set. `spill_effect()` ",
    "and `spill_policy()` give the range of the effect over it."
  )
}

#' @export
parameter_verdict.spill_parameter_fixed <- function(parameter, fit, level) {
  if (ncol(fit$theta) > 0) {
    value <- describe_theta(fit$theta, parameter)
    return(paste0("The mapping is fixed at ", value, ". Give a grid to estimate it."))
  }
  groups <- all_inherit(maps_of(fit$hypothesis, "searched"), "spill_map_group")
  paste0(
    "The mapping has no parameter to estimate",
    if (groups) ": it takes any spillovers to stay within the groups", "."
  )
}

#' @export
parameter_verdict.spill_parameter_weights <- function(parameter, fit, level) {
  paste0(
    "You set the support at ", describe_support(parameter),
    "; `spill_support()` tests that choice. The weights of its bands are below."
  )
}

describe_pieces <- function(set, unit) {
  ends <- cbind(number(set$lower, 4), number(set$upper, 4))
  # A ring may stay the same up to a round distance, which is itself outside the set.
  short <- signif(set$upper, 4) / set$upper - 1
  open <- which(short > short_rounding & short < tie_tolerance)
  ends[open, 2] <- paste("under", ends[open, 2])
  pieces <- ifelse(set$lower == set$upper, ends[, 1], paste(ends[, 1], "to", ends[, 2]))
  if (length(pieces) <= 4) return(with_unit(first_few(pieces), unit))
  paste(length(pieces), "pieces between", ends[1, 1], "and", with_unit(ends[nrow(set), 2], unit))
}

set_verdict <- function(fit, level, advise_finer = TRUE) {
  parameter <- fit$parameter
  set <- confidence_set(fit, level)
  kept <- in_set(fit, level)
  name <- paste("The", percent(level), "confidence set")
  if (nrow(set) == 0) {
    return(paste(
      name, "is empty: every value on the grid is rejected. The exposure mapping is wrong, or",
      "the truth lies beyond the grid or between its points."
    ))
  }
  extent <- if (is_scalar(parameter)) paste("is", describe_pieces(set, parameter$unit)) else
    paste("holds", sum(kept), "of the", length(kept), "grid rows")
  covered <- if (all(kept)) "the whole grid, from edge to edge" else "most of the grid"
  untested <- sum(is.na(fit$answers$parameter$path$p.value))
  paste(collapse = " ", c(
    paste0(name, " ", extent, "."),
    if (!is_scalar(parameter)) own_set_verdicts(fit, level),
    if (mean(kept) >= 0.85) paste0("That is ", covered, ": these tests do not pin it down."),
    if (is_scalar(parameter) && nrow(set) > 1) {
      "It has gaps: the values between its pieces are rejected."
    },
    if (advise_finer && sum(kept) == 1 && parameter$n_free > 0) {
      "A finer grid would show its width."
    },
    if (!all(kept)) edge_verdict(parameter, kept),
    if (untested > 0) paste0("It includes ", counted(untested, "value"), " that cannot be tested.")
  ))
}

own_set_verdicts <- function(fit, level) {
  vapply(varying_names(fit$parameter), FUN.VALUE = "", function(name) {
    pieces <- describe_pieces(confidence_set(fit, level, name), part_of(fit$parameter, name)$unit)
    paste0("In it, ", describe_values(fit$parameter, name, "is", pieces), ".")
  })
}

edge_verdict <- function(parameter, kept) {
  ends <- c(lower = NA, upper = NA)
  reached <- vapply(varying_names(parameter), FUN.VALUE = ends, function(name) {
    values <- parameter$values[, name]
    # Nothing lies below one hop.
    lowest <- part_of(parameter, name)$whole && min(values) <= 1
    range(values) %in% values[kept] & c(!lowest, TRUE)
  })
  edges <- rowSums(reached) > 0
  if (any(edges)) {
    paste0(
      "It reaches the grid's ", first_few(names(edges)[edges]),
      if (all(edges)) " edges" else " edge",
      ", so values beyond are not ruled out."
    )
  }
}

fit_verdict <- function(fit, level) {
  j <- map_test(fit)
  if (is.na(j$p.value)) return("There is no test: no moments are left over for it.")
  p_value <- p_equals(j$p.value, map_floor(fit))
  result <- if (j$statistic == 0) "(no placebo assignment fits it better)" else
    paste0("(J = ", number(j$statistic), " on ", j$df, " df, ", p_value, ")")
  if (!is_accepted(j$p.value, level)) {
    return(paste0(
      "No. The J test rejects it ", result, ".",
      if (may_seem_precise(fit, level)) " A narrow set then means misfit, not precision."
    ))
  }
  paste0(
    "The J test does not reject it ", result,
    if (is_close(j$p.value, level)) ", though it comes close", ".",
    if (!shows_spillovers(fit, level)) " With no evidence of spillovers, that says little."
  )
}

may_seem_precise <- function(fit, level) is_estimated(fit$parameter) && !has_wide_set(fit, level)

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
