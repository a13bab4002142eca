# The printout and the summary of a result of spillover().

# Each term in words, for these columns. The effects stand under one heading.
term_labels <- function(x) {
  first <- x$columns[[1]]
  hypothesis <- first$fit$hypothesis
  study <- hypothesis$study
  of_clusters <- vapply(x$columns, function(column) isTRUE(column$difference$of_clusters), NA)
  eligible <- vapply(x$columns, `[[`, 0, "eligible")
  # Only then is the mean effect of a larger share also that of one treated unit on all the rest.
  per_unit <- hypothesis$units$are_sources && is.null(x$by) && all(eligible == 1)
  unit <- (searched_map(hypothesis)$details[["network"]] %||% study$space)$unit
  ratio <- is_ratio(first$table)
  c(
    difference = paste0(
      "Treated ", if (ratio) "over" else "minus", " untreated", if (all(of_clusters)) " clusters"
    ),
    heading = if (ratio) "The effect, as a ratio to no treatment," else
      if (!is_binary(study$treatment)) "Per unit of treatment, the effect" else
      if (per_unit) "Per treated unit, the effect" else "The effect of treating the eligible",
    direct = if (holds_cluster(first$effect)) "in its own cluster" else
      if (per_unit) "on itself" else "on the treated",
    spillover = if (per_unit) "on all others" else "through exposure", total = "in total",
    reach50 = axis_label("Half of the spillover is within", unit),
    reach90 = axis_label("90% of it is within", unit)
  )
}

# The table of results as text: a `label` for each row, whether it stands `under` the heading, and
# for each column its `estimates` and `intervals`, as rows x columns.
results_cells <- function(x, level, digits) {
  labels <- term_labels(x)
  tables <- lapply(x$columns, column_rows, level, tests = FALSE)
  known <- unlist(lapply(tables, function(rows) rows$term[!is.na(rows$estimate)]))
  effects <- c("direct", "spillover", "total")
  terms <- names(labels)[names(labels) %in% c(known, "heading")]
  cells <- lapply(tables, function(rows) {
    numbers <- as.matrix(rows[match(terms, rows$term), c("estimate", "conf.low", "conf.high")])
    text <- array("", dim(numbers))
    for (alike in split(seq_along(terms), terms %in% names(reach_quantiles))) {
      text[alike, ] <- even_digits(numbers[alike, ], digits)
    }
    cbind(text[, 1], ifelse(nzchar(text[, 2]), paste(text[, 2], "to", text[, 3]), ""))
  })
  gather <- function(k) matrix(unlist(lapply(cells, function(text) text[, k])), length(terms))
  list(
    label = unname(labels[terms]), under = terms %in% effects, estimates = gather(1),
    intervals = gather(2)
  )
}

overview_title <- function(x) {
  fit <- x$columns[[1]]$fit
  outcomes <- unique(vapply(x$columns, function(column) column$fit$frame$outcome, ""))
  arm <- if (is.null(column_keys(x)$arm)) {
    describe_map_arm(searched_map(fit$hypothesis), fit_study(fit))
  }
  scale <- if (is_ratio(x$columns[[1]]$table)) ", as ratios of means"
  paste0("Effects", arm, " on ", outcome_title(fit, first_few(outcomes)), scale)
}

sample_words <- function(x) {
  fits <- if (inherits(x$fit, "spill_comparison")) unclass(x$fit) else list(x$fit)
  span <- function(values) paste(unique(big(range(values))), collapse = " to ")
  units <- vapply(fits, nobs, 0L)
  clusters <- vapply(fits, `[[`, 0, "n_clusters")
  treatment <- any_treatment(whole_study(fit_study(fits[[1]])))
  paste0(
    span(units), " units", if (any(clusters < units)) paste0(" in ", span(clusters), " clusters"),
    if (is_binary(treatment)) {
      paste0(
        ", ", round(100 * mean(treatment)), "% ",
        if (!fits[[1]]$hypothesis$units$are_sources) "of sources ", "treated"
      )
    }
  )
}

# What one column's data call for.
column_cautions <- function(column, level) {
  fit <- column$fit
  p_value <- map_test(fit)$p.value
  terms <- rownames(column$table$value)
  c(
    if (!is_accepted(p_value, level)) {
      paste0(
        "The data reject that assumption (", p_equals(p_value, map_floor(fit)), "). ",
        "`spill_distance()` shows the effect at each distance."
      )
    },
    if (!"spillover" %in% terms) {
      "Own treatment fixes these units' exposure, so their direct effect includes the spillover."
    },
    range_caution(column$table),
    if (anyNA(column$table$se[, 1])) "Too few units carry the spillover for an interval."
  )
}

#' @rdname spillover_methods
#' @export
print.spillover <- function(x, level = 0.95, ..., digits = 3) {
  level <- check_level(read_level("print", level, missing(level), ...))
  result <- check_overview(x)
  say_title(overview_title(result))
  say(sample_words(result))
  writeLines("")
  heads <- column_heads(result)
  say_results(results_cells(result, level, check_digits(digits)), heads, level)
  writeLines("")
  for (text in overview_notes(result, level)) say(text)
  invisible(x)
}

# The lines under the table.
overview_notes <- function(x, level) {
  heads <- column_heads(x)
  fits <- lapply(x$columns, `[[`, "fit")
  named <- function(joint) ifelse(nzchar(heads), paste0(joint, heads), "")
  cautions <- lapply(x$columns, column_cautions, level)
  has_total <- vapply(x$columns, function(column) {
    "total" %in% rownames(column$table$value) && column$eligible == 1
  }, NA)
  c(
    paste0("No spillovers", named(", "), ": ", vapply(fits, null_test_words, "")),
    unique(vapply(fits, assumption_words, "")),
    vapply(unique(unlist(cautions)), FUN.VALUE = "", USE.NAMES = FALSE, function(text) {
      whose <- vapply(cautions, function(own) text %in% own, NA)
      paste0(if (!all(whose)) paste0("For ", first_few(heads[whose], most_groups), ": "), text)
    }),
    if (all(has_total) && is_binary(fit_study(fits[[1]])$treatment)) {
      "If the response is linear, the total is also the effect of treating everyone."
    }
  )
}

# One column has its intervals beside its estimates, and several have them below.
say_results <- function(cells, heads, level) {
  label <- paste0(ifelse(cells$under, "  ", ""), cells$label)
  interval <- paste(percent(level), "interval")
  if (length(heads) == 1) {
    table <- stats::setNames(data.frame(cells$estimates, cells$intervals), c("Estimate", interval))
  } else {
    below <- ifelse(
      nzchar(cells$intervals), paste0("[", sub(" to ", ", ", cells$intervals), "]"), ""
    )
    dim(below) <- dim(cells$intervals)
    rows <- order(rep(seq_along(label), 2))
    rows <- rows[c(rep(TRUE, length(label)), rowSums(below != "") > 0)[rows]]
    table <- stats::setNames(
      as.data.frame(rbind(cells$estimates, below)[rows, , drop = FALSE]), heads
    )
    label <- c(label, character(length(label)))[rows]
  }
  if (diverted("table", cbind(" " = trimws(label), table), NULL, NULL, FALSE)) return(invisible())
  text <- as.matrix(table)
  rownames(text) <- label
  print(noquote(text), right = TRUE, print.gap = 2)
  if (length(heads) > 1) say(interval, "s are in brackets.")
}

#' @rdname spillover_methods
#' @export
summary.spillover <- function(object, level = 0.95, ...) {
  level <- check_level(read_level("summary", level, missing(level), ...))
  structure(
    list(result = check_overview(object, "object"), level = level), class = "summary.spillover"
  )
}

#' @export
print.summary.spillover <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  result <- check_overview(x$result)
  print(result, level = x$level, digits = digits)
  first <- result$columns[[1]]
  fit <- first$fit
  study <- fit_study(fit)
  reduction <- fit_reduction(fit)
  fields <- c(
    Formula = as_code(typed(fit$formula)),
    Design = paste0(study$design$label, ", with ", describe_draws(study)),
    "Exposure mapping" = exposure_words(fit),
    Method = if (is.null(reduction)) {
      paste0(
        "least squares on the recentred exposure, with design-based errors",
        if (is_estimated(fit$parameter)) ", profiled over the mapping's confidence set"
      )
    } else {
      paste(
        "one regression on", counted(length(reduction$m), "recentred exposure"), "whose slopes",
        "share a sign, with design-based limits that hold for any mixture of them"
      )
    },
    "Spatial adjustment" = if (!is.null(reduction)) {
      rho <- vapply(result$columns, function(column) sum(fit_reduction(column$fit)$rho), 0)
      paste(
        "neighbours' residuals have a weight of", first_few(unique(number(rho, 2)), most_groups)
      )
    },
    Tests = "randomization inference, on the largest studentized moment"
  )
  say_heading("Settings:")
  for (name in names(fields)) say(name, ": ", fields[[name]], indent = 2, role = "item")
  say_notes(union(study$notes, result$notes))
  invisible(x)
}
