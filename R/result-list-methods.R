#' One table for several outcomes or arms
#'
#' Given several outcomes, [spill_effect()], [spill_policy()], [spill_support()], [spill_split()],
#' [spill_distance()] and [spill_response()] return a named list with a result for each. So does
#' `spill_policy()` for a list of subsets, and `spill_support()` and the last two for each arm. Take
#' one with `$`, or read them all at once with these methods.
#'
#' A list of [paths][spill_path] is printed, and tabulated by modelsummary, at each outcome's
#' selected support. `tidy(x, table = "selected")` sets that beside the narrowest, as in the tables
#' of Park (2026). `plot()` draws the subsets of one outcome in the same panel.
#'
#' Each result's intervals are its own, and do not allow for there being several. See
#' [spill_compare()] for p-values that do.
#'
#' @param x The list.
#' @param level The confidence level.
#' @param split For paths: the same outcomes' and subsets' results from [spill_split()], to draw as
#'   diamonds.
#' @inheritParams spill_estimates
#' @param ... Passed to each result's own method.
#' @return `tidy()` and `glance()` stack each result's rows, after the columns `fit`, its name, and
#'   `outcome`, and any `subset`. `coef()`, `vcov()` and `confint()` give lists. `plot()` draws a
#'   panel for each.
#' @seealso [spill_effect()], [spill_compare()].
#' @examples
#' study <- spill_study(spill_example("transfers"), ~treated,
#'   design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
#'   id = ~village, amount = ~amount, draws = 99, seed = 1
#' )
#' fits <- spill_reach(cbind(spending, income) ~ baseline, study, exposure_ring(2:5, ~population),
#'   data = spill_example("households"), refine = FALSE
#' )
#' glance(fits)
#' spill_effect(fits)
#' @name spill_results
#' @order 1
NULL

#' @export
`[.spill_results` <- function(x, i, ...) {
  picked <- unclass(x)[i, ...]
  if (length(picked) == 0 || any(lengths(picked) == 0)) return(picked)
  structure(picked, class = class(x), format_version = attr(x, "format_version"))
}

result_outcome <- function(x) {
  x <- leading_item(x)
  if (inherits(x, "spill_estimates")) return(effect_of(x)$regression$outcome)
  if (inherits(x, "spill_fit")) x$frame$outcome else x$outcome
}

# A table from each result, stacked, with NA in a column that only others have.
stack_results <- function(x, tables) {
  columns <- unique(unlist(lapply(tables, names)))
  rows <- Map(names(x), x, tables, f = function(name, item, table) {
    table[setdiff(columns, names(table))] <- NA
    labels <- c(fit = name, outcome = result_outcome(item), subset = item[["subset_name"]])
    data.frame(as.list(labels), table[columns], check.names = FALSE)
  })
  `rownames<-`(do.call(rbind, unname(rows)), NULL)
}

#' @rdname spill_results
#' @export
tidy.spill_results <- function(x, ...) stack_results(x, once_each(lapply(x, tidy, ...)))

#' @rdname spill_results
#' @export
glance.spill_results <- function(x, ...) {
  table <- stack_results(x, once_each(lapply(x, glance, ...)))
  if (all_inherit(x, c("spill_estimates", "spill_support", "spill_path"))) {
    fits <- lapply(lapply(x, leading_item), function(item) {
      if (inherits(item, "spill_fit")) item else fit_of(item)
    })
    # The subsets of one outcome share its test.
    same <- identity_codes(fits)
    table$spillover.p.adjusted <- adjusted_p_values(fits[first_of(same)])[same]
  }
  table
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_results
#' @export
as.data.frame.spill_results <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}
# nolint end

#' @export
summary.spill_results <- function(object, ...) tidy(object, ...)

#' @export
coef.spill_results <- function(object, ...) once_each(lapply(object, coef, ...))

#' @export
vcov.spill_results <- function(object, ...) once_each(lapply(object, vcov, ...))

#' @export
confint.spill_results <- function(object, ...) once_each(lapply(object, confint, ...))

#' @export
nobs.spill_results <- function(object, ...) unlist(once_each(lapply(object, nobs, ...)))

#' @rdname spill_results
#' @export
print.spill_results <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  if (all_inherit(x, "spill_support")) {
    print_supports(x, digits)
  } else if (all_inherit(x, "spill_split")) {
    print_splits(x, digits)
  } else if (all_inherit(x, c("spill_estimates", "spill_path"))) {
    print_effects(x, level, digits)
  } else {
    for (name in names(x)) {
      if (name != names(x)[1]) writeLines("")
      print(x[[name]], level = level, digits = digits)
    }
  }
  invisible(x)
}

effects_title <- function(x) {
  first <- leading_item(x[[1]])
  paste0(
    if (inherits(first, "spill_policy")) paste("Effect of", policy_words(first), "in ") else
      "Effects in ",
    counted(length(x), "fit"), simulated_label(fit_study(fit_of(first)))
  )
}

print_effects <- function(x, level, digits) {
  items <- lapply(x, function(item) check_estimates(leading_item(item), "x"))
  say_title(effects_title(x))
  paths <- all_inherit(x, "spill_path")
  tables <- Map(items, names(x), f = function(item, name) {
    rows <- estimate_rows(item, level, digits)
    if (nrow(rows) == 1 && inherits(item, "spill_policy")) return(replace(rows, 1, name))
    rows[[1]] <- paste0("  ", rows[[1]])
    rbind(replace(replace(rows[1, ], TRUE, ""), 1, name), rows)
  })
  rows <- do.call(rbind, lapply(unname(tables), stats::setNames, names(tables[[1]])))
  if (paths) {
    selected <- tidy(x, conf.level = level, table = "selected")
    column <- function(x) replace(character(nrow(rows)), nzchar(rows$Estimate), number(x, digits))
    rows <- cbind(rows[names(rows) != "p-value"],
      Support = column(selected$support), "At the narrowest" = column(selected$narrowest.estimate)
    )
  }
  say_rows(rows[[1]], rows[-1])
  # A support of one band has no weights to estimate, so the widest speaks for a path.
  widest <- if (paths) lapply(x, function(path) path$items[[length(path$items)]])
  fields <- if (paths) c(
    Intervals = paste0(uncertainty_words(widest[[1]]), ", but not for choosing the support"),
    "Narrowest support" = describe_support(x[[1]]$support$fits[[1]]$parameter)
  )
  lines <- lapply(items, function(item) {
    own <- if (!paths) estimate_fields(item)
    c(paste0(names(own), ": ", own, recycle0 = TRUE), reading_words(item))
  })
  say_fields(fields, vapply(unique(unlist(lines)), FUN.VALUE = "", function(text) {
    whose <- vapply(lines, function(own) text %in% own, NA)
    paste0(if (!all(whose)) paste0("(", as_label(first_few(names(x)[whose], 10)), ") "), text)
  }))
}

print_supports <- function(x, digits) {
  first <- check_support(x[[1]], "x")
  study <- fit_study(first$fit)
  say_title("Supports of the index in ", counted(length(x), "fit"), simulated_label(study))
  writeLines("")
  rows <- glance(x)
  table <- data.frame(
    tidy(x, table = "selected")[c("fit", "support", "p.value")],
    rows[c("bic", "j.p.value", "spillover.p.value")]
  )
  say_table(with_bounds(table, lapply(x, `[[`, "fit"), digits), digits)
  widest <- table$fit[table$support == max(first$table$support)]
  say_fields(
    c(
      support = paste(
        "the smallest", axis_label("one", study$space$unit), "that is not rejected at",
        percent(1 - first$level)
      ),
      bic = "the one that BIC would choose",
      "p-values" = "the support against the widest, the index against its moments, no spillovers"
    ),
    if (length(widest) > 0) {
      paste0("For ", first_few(widest, 10), " the test chose the widest tried, so try wider ones.")
    }
  )
}

print_splits <- function(x, digits) {
  say_title(effects_title(x))
  writeLines("")
  columns <- c("fit", "term", "estimate", "conf.low", "conf.high", "splits")
  say_table(tidy(x)[columns], digits, x[[1]]$level)
  say_fields(split_fields(x[[1]]))
  say_failures(unique(do.call(rbind, unname(lapply(x, `[[`, "failures")))))
}

#' @rdname spill_results
#' @export
plot.spill_results <- function(x, level = 0.95, ..., split = NULL) {
  draw_charts(charts_of(x, level, split = forced(split, "split")), ...)
  invisible(x)
}

#' @export
charts_of.spill_results <- function(x, level, split = NULL, ...) {
  if (all_inherit(x, "spill_split")) return(charts_by_support(lapply(x, `[[`, "path"), x, level))
  if (!is.null(split) && !(all_inherit(x, "spill_path") && all(names(x) %in% names(split)))) {
    refuse_argument("split", "a list of splits with the same names as a list of paths")
  }
  if (all_inherit(x, "spill_path")) return(charts_by_support(x, split, level))
  charts <- Map(x, names(x), f = function(item, name) {
    # Its own title says what a band's effect is of, and its axis names the outcome.
    if (inherits(item, "spill_distance")) return(charts_of(item, level))
    titled <- function(x, study) lapply(x, replace, "title", paste0(name, simulated_label(study)))
    if (inherits(item, "spill_support")) return(titled(charts_of(item), fit_study(item$fit)))
    if (!inherits(item, "spill_estimates")) return(titled(charts_of(item, level), item))
    charts <- if (!is.null(groups_shown(item))) group_charts(item, NULL, level) else
      list(interval_chart(item, names(coef(item)), level))
    titled(charts, fit_study(fit_of(item)))
  })
  unlist(unname(charts), recursive = FALSE)
}

# The charts of some `paths`, in which the subsets of one outcome share their panels.
charts_by_support <- function(paths, splits, level) {
  subsets <- lapply(splits[names(paths)] %||% paths, `[[`, "subset_name")
  named <- all(lengths(subsets) > 0)
  tests <- lapply(paths, function(path) path$support$table)
  outcomes <- if (named) identity_codes(Map(list, tests, lapply(paths, result_outcome))) else
    seq_along(paths)
  charts <- lapply(split(seq_along(paths), outcomes), function(k) {
    first <- paths[[k[1]]]$selected
    name <- names(paths)[k[1]]
    suffix <- paste0(": ", subsets[[k[1]]])
    title <- if (!named) outcome_title(fit_of(first), name) else if (endsWith(name, suffix)) {
      outcome_title(fit_of(first), substr(name, 1, nchar(name) - nchar(suffix)))
    } else {
      estimates_title(first)
    }
    overlaid_charts(
      stats::setNames(paths[k], if (named) unlist(subsets[k])),
      lapply(names(paths)[k], function(name) splits[[name]]), names(coef(first)), level, title
    )
  })
  # If the outcomes fill a row of panels, each has a column, with its test below its effects.
  by_column <- panel_columns(sum(lengths(charts))) == length(charts)
  all <- unlist(unname(charts), recursive = FALSE)
  if (by_column) all[order(sequence(lengths(charts)))] else all
}

# A comparison is such a list too ------------------------------------------------------------------

#' @export
`[.spill_comparison` <- `[.spill_results`

#' @rdname spill_compare
#' @export
as.data.frame.spill_comparison <- as.data.frame.spill_results

#' @export
summary.spill_comparison <- summary.spill_results

#' @export
coef.spill_comparison <- coef.spill_results

#' @export
vcov.spill_comparison <- vcov.spill_results

#' @export
nobs.spill_comparison <- nobs.spill_results
