# The table, printout and figure of a simulation by spill_power().

#' @rdname spill_power
#' @export
tidy.spill_power <- function(x, ...) {
  runs <- check_saved(x, "x", "spill_power", "`spill_power()`")$runs
  warn_settled_level("tidy", x$level, "`spill_power()`", ...)
  do.call(rbind, lapply(unique(runs$effect), function(effect) {
    row <- data.frame(effect = effect)
    for (name in c("power", "coverage", "length", "j.size")) {
      values <- stats::na.omit(runs[[name]][runs$effect == effect])
      average <- if (length(values) > 0) mean(values) else NA_real_
      row[paste0(name, c("", ".se"))] <- list(
        average, sqrt(mean((values - average)^2) / length(values))
      )
    }
    cbind(row, times = x$times, failed = nrow(x$failures))
  }))
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_power
#' @export
as.data.frame.spill_power <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}
# nolint end

#' @export
summary.spill_power <- function(object, ...) tidy(object, ...)

#' @rdname spill_power
#' @param digits The significant digits of printed tables.
#' @export
print.spill_power <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`spill_power()`", ...)
  digits <- check_digits(digits)
  table <- tidy(x)
  say_title("Power by simulation, planting ", as_mapping(trimws(x$truth)), simulated_label(x))
  writeLines("")
  shown <- table["effect"]
  for (name in c("power", "coverage", "length", "j.size")) {
    if (all(is.na(table[[name]]))) next
    shown[[name]] <- paste0(
      number(table[[name]], digits), " (", number(table[[paste0(name, ".se")]], 2), ")"
    )
  }
  names(shown)[names(shown) == "j.size"] <- "mapping rejected"
  say_table(shown)
  say_fields(
    c(
      Simulations = paste0(big(x$times), ", with Monte Carlo errors in brackets"),
      Tests = paste0(
        if (identical(x$test, "reach")) "of `spill_reach()`, ", "at ", percent(1 - x$level)
      ),
      Outcome = if (!is.null(x[["net_of"]])) paste0(x$net_of, ", net of the estimated effects"),
      "An effect of 1" = if (!is.null(x[["sd"]])) {
        paste("a slope of", number(x$sd, digits), "in the outcome's own units")
      }
    ),
    if (any(unlist(table[c("power", "coverage", "j.size")]) %in% 0:1)) {
      off <- number(min(3 / x$times, 1), 2)
      paste0("A share of 0 or 1 shows no error, but may be off by ", off, ".")
    }
  )
  say_failures(x$failures)
  invisible(x)
}

#' @rdname spill_power
#' @export
plot.spill_power <- function(x, ...) {
  draw_charts(charts_of(x), ...)
  invisible(x)
}

#' @export
charts_of.spill_power <- function(x, level, ...) {
  table <- tidy(x)
  table <- table[order(table$effect), ]
  curve <- function(name, label, pch, lty, most = 1) {
    value <- table[[name]]
    margin <- 2 * table[[paste0(name, ".se")]]
    if (all(is.na(value))) return(NULL)
    list(
      line_mark(table$effect, value, label, TRUE, lty = lty),
      interval_mark(table$effect, pmax(value - margin, 0), pmin(value + margin, most), main = TRUE),
      point_mark(table$effect, value, label, TRUE, pch = pch)
    )
  }
  chart <- function(marks, ylab, ...) {
    title <- "Simulated experiments, with two Monte Carlo errors"
    new_chart(marks, "planted spillover effect (outcome SDs)", ylab, title, ...)
  }
  shares <- c(
    list(hline_mark(c(1 - x$level, x$level), col = "grey70")),
    curve("power", "power", 19, 1),
    curve("coverage", "coverage", 1, 2), curve("j.size", "mapping rejected", 2, 3)
  )
  lengths <- c(list(zero_mark()), curve("length", NULL, 15, 1, Inf))
  c(
    list(chart(shares, "share of simulations", ylim = 0:1)),
    if (!anyNA(table$length)) list(chart(lengths, x$length_label))
  )
}
