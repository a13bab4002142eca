# What each result puts in a table, in words.

# tidy()'s rows, with a `label` for each.
table_terms <- function(x, ...) UseMethod("table_terms")

#' @export
table_terms.default <- function(x, ...) {
  table <- tidy(x, ...)
  term <- table$term %||% do.call(paste, table[!vapply(table, is.numeric, NA)])
  label <- if (inherits(x, "spill_combination")) term else capitalized(term_words(term))
  cbind(table, label)
}

#' @export
table_terms.spill_distance <- function(x, ...) {
  table <- tidy(x, ...)
  cbind(table, label = with_unit(paste(number(table$lower), "to", number(table$upper)), x$unit))
}

#' @export
table_terms.spill_comparison <- function(x, ...) {
  table <- tidy(x, ...)
  table$term[is.na(table$term)] <- "no parameter"
  cbind(table, label = paste0(table$fit, ", ", table$term))
}

#' @export
table_terms.spill_results <- function(x, ...) {
  table <- stack_results(x, lapply(x, table_terms, ...))
  table$label <- paste0(table$fit, ", ", table$label)
  table
}

#' @export
table_terms.spill_path <- function(x, ...) {
  table <- NextMethod()
  table$label <- paste0(table$label, ", support ", number(table$support))
  table[order(match(table$term, table$term)), ]
}

#' @export
table_terms.spill_support <- function(x, ...) table_terms(check_support(x, "x")$fit, ...)

#' @export
table_terms.spill_power <- function(x, ...) {
  table <- tidy(x, ...)
  words <- c(
    power = "Spillovers show", coverage = "Set covers", length = "Length of the set",
    j.size = "Map rejected"
  )
  term <- rep(names(words), each = nrow(table))
  data.frame(
    term = term, effect = table$effect, estimate = unlist(table[names(words)]),
    std.error = unlist(table[paste0(names(words), ".se")]),
    label = paste0(words[term], ", effect ", number(table$effect)), row.names = NULL
  )
}

#' @export
table_terms.spill_sieve <- function(x, ...) {
  table <- tidy(x, ...)
  label <- paste0("Standard error, ", table$size, " moments")
  data.frame(term = as.character(table$size), estimate = table$std.error, label = label)
}

# glance()'s rows, or their like for a result that has no such method.
table_statistics <- function(x, ...) UseMethod("table_statistics")

#' @export
table_statistics.default <- function(x, ...) glance(x, ...)

#' @export
table_statistics.spill_power <- function(x, ...) tidy(x, ...)[1, c("times", "failed")]

#' @export
table_statistics.spill_sieve <- function(x, ...) data.frame(parameter = x$parameter)

# In the order of the table. Other statistics are left out, but for a map's parameter.
statistic_words <- c(
  clusters = "Clusters", draws = "Placebo draws", support = "Selected support",
  selected = "Selected support", bic = "Support by BIC", measure = "Measure",
  own.estimate = "Own effect", own.std.error = "Own effect, std. error",
  slope = "Slope of the line", line.p.value = "Line fits, p", uncertainty = "Default intervals",
  spillover.p.value = "No spillovers, p", spillover.p.adjusted = "No spillovers, adjusted p",
  rival.p.value = "Map against rivals, p", j.p.value = "Map against moments, p",
  splits = "Splits", times = "Lotteries", failed = "Failed", level = "Level",
  parameter = "Parameter"
)

statistic_labels <- function(names) {
  unname(ifelse(names %in% names(statistic_words), statistic_words[names], capitalized(names)))
}

# A named list of texts. A statistic on which the `rows` differ has one for each.
statistics_in_words <- function(x, rows) {
  others <- setdiff(
    names(rows), c(names(statistic_words), "fit", "outcome", "nobs", "j.statistic", "j.df")
  )
  words <- c(
    if (!is_constant(rows$nobs)) c(nobs = "Units"), stats::setNames(capitalized(others), others),
    statistic_words[names(statistic_words) %in% names(rows)]
  )
  texts <- lapply(names(words), function(name) {
    values <- rows[[name]]
    text <- if (!is.numeric(values)) values else if (grepl("[.]p[.]", name)) {
      ifelse(values < 0.001, "<0.001", formatC(values, 3, format = "f"))
    } else {
      number(values)
    }
    text[is.na(values)] <- NA
    if (is_constant(text)) return(stats::setNames(text[1], words[[name]]))
    stats::setNames(text, paste0(words[[name]], " (", rows$fit, ")"))
  })
  texts <- c(intervals_in_words(x), unlist(texts))
  as.list(texts[!is.na(texts)])
}

is_constant <- function(x) length(unique(x)) <= 1

# Intervals that no standard error stands for, and that a table would therefore leave out.
intervals_in_words <- function(x) {
  if (inherits(x, "spill_comparison")) {
    each <- lapply(x, intervals_in_words)
    names <- sprintf("%s (%s)", unlist(lapply(each, names)), rep(names(x), lengths(each)))
    return(stats::setNames(as.character(unlist(each)), names))
  }
  if (inherits(x, "spill_split")) {
    rows <- tidy(x)
    limits <- paste(number(rows$conf.low), "to", number(rows$conf.high))
    return(stats::setNames(limits, paste("Interval for", term_words(rows$term))))
  }
  if (!inherits(x, "spill_fit")) return(NULL)
  parameter <- check_fit(x, "x")$parameter
  if (!is_estimated(parameter) || default_interval(parameter) == "wald") return(NULL)
  names <- names(coef(x))
  sets <- vapply(names, FUN.VALUE = "", function(name) {
    set <- confidence_set(x, parm = name)
    if (nrow(set) == 0) "empty" else describe_pieces(set, if (length(names) == 1) parameter$unit)
  })
  stats::setNames(sets, paste("95% set for", names))
}
