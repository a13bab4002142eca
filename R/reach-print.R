# The printout and the summary of a fit from spill_reach().

#' @export
print.spill_reach <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  fit <- check_fit(x, "x")
  check_fit_level(fit, level)
  table <- rank_table(fit, check_digits(digits))
  say_answers(fit, NULL, three_answers(fit,
    spillovers = shown_verdict(fit, level), map = rival_verdict(fit, level),
    parameter = reach_verdict(fit, level)
  ))
  if (nrow(table) > 0) say_table(table, named = TRUE)
  invisible(x)
}

# Each test that could be made, with its rank among the assignments if those are equally likely.
rank_table <- function(fit, digits) {
  drawn <- fit_study(fit)$assignments
  groups <- subgroup_p_values(fit)
  p_values <- c(
    "no spillovers" = spillover_test(fit)$p.value,
    stats::setNames(groups, paste("none on the", names(groups), recycle0 = TRUE)),
    "mapping against alternatives" = rival_p_value(fit),
    "mapping against the bands" = map_test(fit)$p.value
  )
  floors <- rep(c(spillover_floor(fit), map_floor(fit)), c(1 + length(groups), 2))[!is.na(p_values)]
  p_values <- p_values[!is.na(p_values)]
  ranks <- paste(round(p_values * drawn$count), "of", big(drawn$count), recycle0 = TRUE)
  shown <- p_column(p_values, at_floor(p_values, floors), digits)
  table <- data.frame(rank = ranks, p.value = shown, row.names = names(p_values))
  if (is.null(drawn$weight) && !is_joint(fit$hypothesis)) table else table["p.value"]
}

# A p-value within three of its Monte Carlo errors of the level could cross it under another seed.
seed_verdict <- function(p_value, fit, level) {
  study <- fit_study(fit)
  if (study$enumerated || is.na(p_value)) return(NULL)
  needed <- 9 * p_value * (1 - p_value) / (p_value - (1 - level))^2
  if (needed <= study$assignments$count) return(NULL)
  paste0(
    "The p-value is near enough to ", number(1 - level), " that other draws could move it across. ",
    if (needed > get_limit("max_draws")) {
      "It is too near for any number of draws to be sure to settle it."
    } else {
      magnitude <- 10^floor(log10(needed))
      paste("About", big(ceiling(needed / magnitude) * magnitude), "`draws` would settle it.")
    }
  )
}

shown_verdict <- function(fit, level) {
  pooled <- spillover_test(fit)$p.value
  if (is.na(pooled)) {
    return(paste0(
      "There is no test: the randomization does not move this exposure",
      beyond_known(fit$hypothesis), "."
    ))
  }
  groups <- subgroup_p_values(fit)
  p_value <- any_p_value(fit)
  floor <- spillover_floor(fit)
  shows <- !is_accepted(p_value, level)
  doubtful <- is_close(p_value, level) || !all(is_accepted(c(pooled, groups), level))
  c(
    if (shows) shown_words(fit, p_value) else c(
      if (doubtful) "Not clearly." else "No.",
      paste0(null_words(fit, p_value, "not rejected"), ".")
    ),
    if (length(groups) > 0) group_verdict(c("all units" = pooled, groups), floor, level),
    seed_verdict(p_value, fit, level),
    if (length(unique(is_accepted(c(pooled, groups), level))) > 1) {
      "`spill_effect(by = ~.treatment)` gives each group's slope, and tests whether they differ."
    },
    if (shows && is_joint(fit$hypothesis)) channel_verdict(fit, level),
    if (!shows) "There may still be some: `spill_power()` says how large a one could be missed.",
    if (!shows && length(groups) == 0 && mixes_treatments(fit)) {
      "The test pools units whatever their own treatment, so effects of opposite signs can cancel."
    }
  )
}

# `p_values` are those of the tests alone, the pooled one first.
group_verdict <- function(p_values, floor, level) {
  who <- c(names(p_values)[1], paste("the", names(p_values)[-1]))
  shows <- !is_accepted(p_values, level)
  alone <- paste0(who, " (", vapply(p_values, p_equals, "", floor), ")")
  paste0(
    "That allows for ", c("two", "three")[length(who) - 1], " tests",
    if (all(shows) || !any(shows)) paste0(", among ", first_few(who)) else paste0(
      ". Tested alone, it is rejected among ", first_few(alone[shows]), ", and not among ",
      first_few(alone[!shows], last = "or")
    ), "."
  )
}

mixes_treatments <- function(fit) {
  any(vapply(own_statuses(fit$hypothesis, fit$frame$rows), function(x) any(x) && !all(x), NA))
}

channel_verdict <- function(fit, level) {
  p_values <- channel_p_values(fit, level)
  words <- vapply(p_values, FUN.VALUE = "", function(p_value) {
    if (is.na(p_value)) return("cannot be tested")
    paste0(
      if (is_accepted(p_value, level)) "is not rejected (" else "is rejected (",
      p_equals(p_value, rank_floor(fit, "spillovers")), ")"
    )
  })
  each <- paste("for", ticked(names(words)), "it", words)
  paste0("Given the other channels, ", first_few(each, 10), ".")
}

# The confidence set rests on the pooled test, even if one group's rejects.
cannot_say <- function(fit, level) {
  if (all(is_accepted(group_p_values(fit), level))) return("The data cannot say.")
  "All units together cannot say, though `by` gives each group a set of its own."
}

reach_verdict <- function(fit, level) {
  parameter <- fit$parameter
  if (!is_estimated(parameter)) return(parameter_verdict(parameter, fit, level))
  if (!shows_spillovers(fit, level) && !is_joint(fit$hypothesis)) {
    return(paste0(
      cannot_say(fit, level), " If no spillovers at all is plausible, so is every value: the ",
      percent(level), " confidence set is the whole grid, ",
      describe_pieces(confidence_set(fit, level), parameter$unit), ". The best fit, ",
      describe_theta(fit$theta, parameter), ", may be noise."
    ))
  }
  added <- nrow(parameter$values) - nrow(fit$hypothesis$parameter$values)
  c(
    grid_verdict(fit, level, advise_finer = added == 0),
    if (!shows_spillovers(fit, level)) {
      "With no evidence of spillovers, the best fit may be noise."
    },
    if (added > 0) paste0("The grid was refined with ", counted(added, "more value"), ".")
  )
}

rival_verdict <- function(fit, level) {
  rejected <- map_rejections(fit, level)
  p_values <- c(rivals = rival_p_value(fit), bands = map_test(fit)$p.value)
  if (all(is.na(p_values)) && !rejected[["set"]]) {
    return(c(
      "There is no test: nothing is left to test it against.",
      if (!is_joint(fit$hypothesis)) "You can give it alternatives, as `rivals`."
    ))
  }
  rival <- fit_test(fit, "rivals")$dictionary$label
  against <- c(rivals = rival %||% "", bands = "other patterns over the bands")
  sentences <- lapply(names(p_values)[!is.na(p_values)], function(test) {
    p_value <- p_values[[test]]
    c(
      paste0(
        "Against ", against[[test]], " it is ", if (!rejected[[test]]) "not ", "rejected (",
        p_equals(p_value, map_floor(fit)), ")."
      ),
      # The alternatives' p-value is at least that of no spillovers, which has its own such remark.
      if (test == "bands" || shows_spillovers(fit, level)) seed_verdict(p_value, fit, level)
    )
  })
  c(map_headline(fit, rejected, p_values, level), unlist(sentences))
}

map_headline <- function(fit, rejected, p_values, level) {
  if (rejected[["set"]]) return("Not at any value on this grid, since the set is empty.")
  shows <- shows_spillovers(fit, level)
  if (!any(rejected)) {
    if (!shows) return("With no evidence of spillovers, this says little.")
    close <- if (is_close(p_values, level)) ", though one comes close"
    return(paste0("No test rejects it", close, "."))
  }
  if (!shows) {
    return(paste(
      "Perhaps not: the bands see a pattern that this mapping's own test missed. That may be",
      "chance, or a spillover of another shape."
    ))
  }
  paste0(
    "No", if (may_seem_precise(fit, level)) ", so a narrow set means misfit, not precision", "."
  )
}

#' @export
summary.spill_reach <- function(object, level = 0.95, ...) {
  level <- read_level("summary", level, missing(level), ...)
  summary <- summary.spill_fit(object, level)
  structure(summary, class = c("summary.spill_reach", class(summary)))
}

#' @export
print.summary.spill_reach <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  print(x$fit, level = x$level, digits = digits)
  fit <- check_fit(x$fit)
  say_path(x$path, fit, check_digits(digits), also = grid_row(fit$parameter, fit$theta))
  say_notes(fit_notes(x$fit))
  invisible(x)
}
