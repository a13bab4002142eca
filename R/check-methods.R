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

# The checks of each outcome, arm or group.
check_parts <- function(x) x[["parts"]] %||% list(x)

check_kinds <- function(x) {
  unlist(lapply(check_parts(x), function(part) lapply(part$rows, `[[`, "kind")), use.names = FALSE)
}

# A name for each row of tidy().
check_labels <- function(x) {
  checks <- lapply(check_parts(x), function(part) names(part$rows))
  if (is.null(x[["heads"]])) checks[[1]] else
    paste0(unlist(checks), " (", rep(x$heads, lengths(checks)), ")")
}

#' @export
several_fits.spillover <- function(x) {
  x <- check_overview(x, "fit")
  if (length(x$columns) > 1 || !is.null(x[["by"]])) fits_of_columns(x)
}

#' @export
several_fits.spill_comparison <- function(x) {
  found <- fits_of_columns(list(columns = lapply(unname(x), function(fit) list(fit = fit))))
  if (anyDuplicated(found$heads) || length(x) == 1) {
    found[c("keys", "heads")] <- list(data.frame(fit = names(x)), names(x))
  }
  found
}

fits_of_columns <- function(x) {
  list(fits = lapply(x$columns, `[[`, "fit"), keys = column_keys(x), heads = column_heads(x))
}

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
  # These say nothing of an interval that held 0 already.
  doubts <- kinds == "range" | roles == "doubt"
  differs[doubts, 2] <- (side[1] != 0 & side != side[1])[doubts]
  differs[kinds == "placebos", 1] <- shows[kinds == "placebos"]
  silent <- kinds == "placebo" | roles == "reference" | rowSums(!is.na(differs)) == 0 |
    roles == "doubt" & side[1] %in% 0 & !side %in% 0
  replace(rowSums(differs, na.rm = TRUE) > 0, silent, NA)
}

part_table <- function(part, level) {
  table <- do.call(rbind, lapply(unname(part$rows), check_figures, level))
  data.frame(
    check = names(part$rows), table, changes = changes_conclusion(table, unname(part$rows), level),
    note = vapply(part$rows, `[[`, "", "note", USE.NAMES = FALSE)
  )
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_check
#' @param x,object The result.
#' @inheritParams spill_estimates
#' @export
tidy.spill_check <- function(x, conf.int = TRUE, conf.level = 0.95, ...) {
  level <- check_level(read_level("tidy", conf.level, missing(conf.level), ...))
  x <- check_checks(x)
  tables <- lapply(check_parts(x), part_table, level)
  table <- do.call(rbind, tables)
  if (!is.null(x[["keys"]])) {
    keys <- x$keys[rep(seq_along(tables), vapply(tables, nrow, 0L)), , drop = FALSE]
    table <- `rownames<-`(cbind(table[1], keys, table[-1]), NULL)
  }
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
  x <- check_checks(x)
  counts <- do.call(rbind, lapply(check_parts(x), function(part) {
    made <- check_kinds(part)[-1] != "none"
    changes <- sum(part_table(part, 0.95)$changes, na.rm = TRUE)
    data.frame(nobs = part$nobs, checks = sum(made), unmade = sum(!made), changes = changes)
  }))
  if (is.null(x[["keys"]])) counts else own_copy(cbind(x$keys, counts))
}

check_title <- function(x, head = NULL) {
  paste0(
    "Checks of the spillover", x$arm, " on ", x$outcome, simulated_label(x),
    if (!is.null(head)) paste0(": ", head)
  )
}

#' @rdname spill_check
#' @export
print.spill_check <- function(x, level = 0.95, ..., digits = 3) {
  level <- check_level(read_level("print", level, missing(level), ...))
  digits <- check_digits(digits)
  parts <- check_parts(check_checks(x))
  for (k in seq_along(parts)) {
    part <- parts[[k]]
    table <- part_table(part, level)
    if (k > 1) writeLines("")
    say_title(check_title(part, if (!is.null(x[["keys"]][["by"]])) x$heads[k] else x$keys$fit[k]))
    writeLines("")
    if (any(check_kinds(part) != "none")) {
      say_table(check_cells(part, table, level, digits), named = TRUE)
      writeLines("")
    }
    say("Units: ", big(part$nobs), role = "item")
    say("Exposure: ", as_mapping(part$map), role = "item")
    say("Tests: of no spillovers, or of no imbalance", role = "item")
    for (text in check_cautions(part, table, level)) say(text, role = "item")
  }
  invisible(x)
}

# The rows that were made, as text.
check_cells <- function(part, table, level, digits) {
  kinds <- check_kinds(part)
  numbers <- matrix(even_digits(unlist(table[c("estimate", "conf.low", "conf.high")]), digits),
    ncol = 3
  )
  limits <- paste0(ifelse(kinds == "range", "range ", ""), numbers[, 2], " to ", numbers[, 3])
  p_values <- table$spillover.p.value
  floors <- vapply(part$rows, function(row) row[["floor"]] %||% part$floor, 0)
  tests <- p_column(or_zero(p_values), at_floor(p_values, floors), 2)
  verdicts <- c("same", "changes")[table$changes + 1]
  cells <- data.frame(
    numbers[, 1], replace(limits, is.na(table$conf.low), ""), replace(tests, is.na(p_values), ""),
    replace(verdicts, is.na(verdicts) | seq_along(kinds) == 1, ""),
    row.names = table$check
  )
  names(cells) <- c("Estimate", paste(percent(level), "interval"), "p-value", "Conclusion")
  cells[kinds != "none", ]
}

# What these data call for: how each conclusion changes, and which checks could not be made.
check_cautions <- function(part, table, level) {
  kinds <- check_kinds(part)
  side <- side_of_zero(table)
  rejects <- !is_accepted(table$spillover.p.value, level)
  changes <- table$changes %in% TRUE
  where <- function(rows, text) ifelse(rows %in% TRUE, text, NA)
  found <- cbind(
    where(changes & kinds == "placebos", ifelse(startsWith(table$check, "placebo"),
      "exposure predicts the baseline columns",
      "the assignment predicts who has an outcome, so the estimates may be biased"
    )),
    where(
      changes & kinds != "placebos" & !is.na(table$spillover.p.value) & rejects != rejects[1],
      paste0("the null of no spillovers is ", ifelse(rejects, "", "not "), "rejected")
    ),
    where(changes & side != side[1], paste(
      ifelse(kinds == "range", "the range", "the interval"),
      c("is below 0", "holds 0", "is above 0")[side + 2]
    )),
    where(
      kinds != "size" & (table$estimate < table$conf.low[1] | table$estimate > table$conf.high[1]),
      "the estimate leaves the fit's interval"
    ),
    where(kinds == "estimate" & is.na(table$conf.low), "read the estimate with care")
  )
  found <- apply(found, 1, function(texts) first_few(texts[!is.na(texts)]))
  notes <- ifelse(nzchar(table$note), paste0(" (", table$note, ")"), "")
  texts <- where(nzchar(found), paste0(found, notes, "."))
  unmade <- kinds == "none" & !vapply(part$rows, function(row) isTRUE(row[["moot"]]), NA)
  why <- paste(ifelse(seq_along(kinds) == 1, "no estimate.", "not made."), table$note)
  texts[unmade] <- why[unmade]
  c(
    paste0(capitalized(table$check), ": ", texts)[!is.na(texts)],
    if (!any(changes) && kinds[1] != "none") "No check changes the conclusion."
  )
}

#' @rdname spill_check
#' @export
summary.spill_check <- function(object, ...) tidy(object, ...)

#' @export
charts_of.spill_check <- function(x, level, ...) {
  parts <- check_parts(x)
  drawn <- which(vapply(parts, function(part) check_kinds(part)[1] != "none", NA))
  if (length(drawn) == 0) abort("nothing", "These checks have no estimate to draw.")
  lapply(drawn, function(k) check_chart(parts[[k]], level, x[["heads"]][k]))
}

check_chart <- function(x, level, head) {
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
  new_chart(marks, paste("spillover on", x$outcome), "", head %||% check_title(x),
    ylim = range(table$at) + c(-0.5, 0.5), yticks = stats::setNames(table$at, table$check)
  )
}

#' @rdname spill_check
#' @export
plot.spill_check <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(check_checks(x), level), ...)
  invisible(x)
}
