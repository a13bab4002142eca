# How the result of spill_check() reads.

check_checks <- function(x, arg = "x") check_saved(x, arg, "spill_check", "`spill_check()`")

# One row's figures at this level.
check_figures <- function(row, level) {
  figures <- switch(row$kind,
    estimate = inference_columns(row$table, row$uncertainty, level),
    range = list(estimate = row$value, conf.low = row$limits[1], conf.high = row$limits[2]),
    size = list(estimate = sum(stats::qnorm(c((1 + level) / 2, 0.8))) * row$value),
    list(p.value = row[["p_value"]])
  )
  figures <- c(figures, list(spillover.p.value = row[["p_value"]], n.effective = row$n_effective))
  columns <- c(
    "estimate", "conf.low", "conf.high", "std.error", "p.value", "spillover.p.value", "n.effective"
  )
  as.data.frame(sapply(columns, function(name) figures[[name]] %||% NA_real_, simplify = FALSE))
}

check_kinds <- function(x) vapply(x$rows, `[[`, "", "kind", USE.NAMES = FALSE)

# 1 or -1 if a row's limits lie on that side of 0, and otherwise 0.
side_of_zero <- function(table) (table$conf.low > 0) - (table$conf.high < 0)

# Whether each of the `rows` disagrees with the first. NA for one that has no say.
changes_conclusion <- function(table, rows, level) {
  kinds <- vapply(rows, `[[`, "", "kind")
  roles <- vapply(rows, function(row) row[["role"]] %||% "", "")
  shows <- replace(!is_accepted(table$spillover.p.value, level), is.na(table$spillover.p.value), NA)
  side <- side_of_zero(table)
  differs_from <- function(k) cbind(shows != shows[k], side != side[k])
  differs <- differs_from(1)
  # What fixing the mapping does by itself is not laid to the rescaling.
  by_fixing <- roles == "rescaled" & !differs_from(match("reference", roles, 1))
  differs[by_fixing %in% TRUE] <- FALSE
  # A range says nothing of an interval that held 0 already.
  differs[kinds == "range", 2] <- (side[1] != 0 & side != side[1])[kinds == "range"]
  differs[kinds == "placebos", 1] <- shows[kinds == "placebos"]
  silent <- kinds == "placebo" | roles == "reference" | rowSums(!is.na(differs)) == 0
  replace(rowSums(differs, na.rm = TRUE) > 0, silent, NA)
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_check
#' @param x,object The result.
#' @inheritParams spill_estimates
#' @export
tidy.spill_check <- function(x, conf.int = TRUE, conf.level = 0.95, ...) {
  level <- check_level(read_level("tidy", conf.level, missing(conf.level), ...))
  x <- check_checks(x)
  table <- do.call(rbind, lapply(unname(x$rows), check_figures, level))
  table <- data.frame(
    check = names(x$rows), table, changes = changes_conclusion(table, unname(x$rows), level),
    note = vapply(x$rows, `[[`, "", "note", USE.NAMES = FALSE)
  )
  own_copy(shape_table(table, conf.int))
}

#' @rdname spill_check
#' @export
as.data.frame.spill_check <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

#' @export
glance.spill_check <- function(x, ...) {
  warn_unused("glance", ...)
  changes <- sum(tidy(x)$changes, na.rm = TRUE)
  made <- check_kinds(x)[-1] != "none"
  data.frame(nobs = x$nobs, checks = sum(made), unmade = sum(!made), changes = changes)
}

check_title <- function(x) {
  paste0("Mean spillover", x$arm, " on ", x$outcome, simulated_label(x), " if everyone is treated")
}

# The sentences that end the printout.
check_verdict <- function(table, kinds, level) {
  first <- table[1, ]
  outside <- kinds %in% c("estimate", "range") &
    (table$estimate < first$conf.low | table$estimate > first$conf.high) %in% TRUE
  listed <- function(rows) first_few(quoted(table$check[rows]), nrow(table))
  changes <- which(table$changes)
  c(
    paste0(
      "In the fit, the null of no spillovers is ",
      if (is_accepted(first$spillover.p.value, level)) "not ", "rejected, and ",
      switch(as.character(side_of_zero(first)),
        "1" = "the interval is above 0.", "-1" = "the interval is below 0.",
        "0" = "the interval holds 0.", "there is no interval."
      )
    ),
    if (any(outside)) paste0("The estimate leaves that interval under ", listed(outside), "."),
    if (length(changes) == 0) "No check changes the conclusion." else
      paste0("The conclusion changes under ", listed(changes), ".")
  )
}

#' @rdname spill_check
#' @export
print.spill_check <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  table <- tidy(x, conf.level = level)
  kinds <- check_kinds(x)
  say_title(check_title(x))
  say(
    counted(x$nobs, "unit"), "; ", as_mapping(x$map), ". Limits are ", percent(level),
    " intervals, or a range. The p-values are for the null of no spillovers, and * marks a check ",
    "that changes the conclusion."
  )
  writeLines("")
  blank <- function(text, values) replace(text, is.na(values), "")
  numbers <- lapply(table[c("estimate", "conf.low", "conf.high")], function(values) {
    blank(number(values, digits), values)
  })
  p_values <- table$spillover.p.value
  shown <- data.frame(numbers,
    p.none = blank(p_column(or_zero(p_values), at_floor(p_values, x$floor), 2), p_values),
    n.effective = blank(round(table$n.effective), table$n.effective),
    " " = ifelse(table$changes %in% TRUE, "*", ""), row.names = table$check, check.names = FALSE
  )
  say_table(shown[kinds != "none", ], named = TRUE)
  writeLines("")
  for (k in which(nzchar(table$note))) {
    made <- kinds[k] != "none"
    say(capitalized(table$check[k]), ": ", if (!made) "not made. ", table$note[k], if (made) ".",
      role = "item"
    )
  }
  writeLines("")
  say(paste(check_verdict(table, kinds, level), collapse = " "))
  invisible(x)
}

#' @rdname spill_check
#' @export
summary.spill_check <- function(object, ...) tidy(object, ...)

#' @export
charts_of.spill_check <- function(x, level, ...) {
  table <- cbind(tidy(x, conf.level = level), kind = check_kinds(x))
  table <- table[table$kind %in% c("estimate", "range"), ]
  table$at <- rev(seq_len(nrow(table)))
  rows <- function(kind, label, ...) {
    own <- table[table$kind == kind, ]
    across <- list(x = own$conf.low, y = own$at, xend = own$conf.high, yend = own$at)
    list(
      new_mark("segment", across, label, TRUE, ...),
      point_mark(own$estimate, own$at, label, TRUE, ...)
    )
  }
  marks <- c(
    list(vline_mark(0, col = "grey55"), vline_mark(table$estimate[1], lty = 3)),
    rows("estimate", paste("estimate, with its", percent(level), "interval")),
    rows("range", "farthest estimate, and the range", pch = 1, lty = 2)
  )
  list(new_chart(marks, paste("effect on", x$outcome), "", check_title(x),
    ylim = range(table$at) + c(-0.5, 0.5), yticks = stats::setNames(table$at, table$check)
  ))
}

#' @rdname spill_check
#' @export
plot.spill_check <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_checks(x), level), ...)
  invisible(x)
}
