# The printout and the summary of a result of spillover().

# Only then is the mean effect of a larger share also that of one treated unit on all the rest.
is_per_unit <- function(x) {
  x$columns[[1]]$fit$hypothesis$units$are_sources && is.null(x$by) &&
    all(vapply(x$columns, `[[`, 0, "eligible") == 1) && !in_ratios(x)
}

in_ratios <- function(x) is_ratio(x$columns[[1]]$table)

# Each term in words, for these columns. Effects `per_unit` are indented under a heading.
term_labels <- function(x, per_unit = is_per_unit(x), of_clusters = all(compares_clusters(x))) {
  hypothesis <- x$columns[[1]]$fit$hypothesis
  study <- hypothesis$study
  with_cluster <- assigned_by_cluster(study) &&
    any(vapply(x$columns, function(column) holds_cluster(column$effect), NA))
  unit <- (searched_map(hypothesis)$details[["network"]] %||% study$space)$unit
  effects <- if (per_unit) {
    c(
      heading = paste0(
        "Per ", if (is_binary(study$treatment)) "treated unit" else "unit of dose", ", the effect"
      ),
      direct = if (with_cluster) "  in its own cluster" else "  on itself",
      spillover = "  on all others", total = "  in total"
    )
  } else {
    c(
      direct = if (with_cluster) "Direct and within-cluster" else "Direct effect",
      spillover = "Spillover effect", total = "Total effect"
    )
  }
  half <- if (length(x$columns) == 1) "Half of the spillover is" else "Half of spillover"
  most <- if (length(x$columns) == 1) "90% of it is" else "90% of it"
  c(
    difference = paste0(
      "Treated ", if (in_ratios(x)) "over" else "minus", " untreated", if (of_clusters) " clusters"
    ),
    effects,
    reach50 = axis_label(paste(half, "within"), unit),
    reach90 = axis_label(paste(most, "within"), unit)
  )
}

compares_clusters <- function(x) {
  vapply(x$columns, function(column) isTRUE(column$difference$of_clusters), NA)
}

# The table of results, as a matrix of text whose row names are the labels. One column has its
# intervals beside its estimates. Several have them below, and then their p-values.
results_table <- function(x, level, digits) {
  labels <- term_labels(x)
  heads <- column_heads(x)
  numbers <- vapply(x$columns, FUN.VALUE = matrix(0, length(labels), 3), function(column) {
    rows <- column_rows(column, level, tests = FALSE)
    as.matrix(rows[match(names(labels), rows$term), c("estimate", "conf.low", "conf.high")])
  })
  # The effects on one outcome share their decimals, and so do all the reaches.
  outcomes <- as_codes(vapply(x$columns, function(column) column$fit$frame$outcome, ""))
  is_reach <- names(labels) %in% names(reach_quantiles)
  alike <- outcomes[slice.index(numbers, 3)] * !is_reach
  text <- array("", dim(numbers))
  for (cells in split(seq_along(numbers), alike)) {
    values <- numbers[cells]
    hops <- alike[cells[1]] == 0 && all(values == round(values), na.rm = TRUE)
    text[cells] <- even_digits(values, if (hops) 1 else digits)
  }
  part <- function(k) matrix(text[, k, ], length(labels))
  limits <- function(form) ifelse(part(2) == "", "", sprintf(form, part(2), part(3)))
  if (length(heads) == 1) {
    table <- cbind(part(1), limits("%s to %s"))
    dimnames(table) <- list(labels, c("Estimate", paste(percent(level), "interval")))
  } else {
    in_turn <- order(rep(seq_along(labels), 2))
    table <- rbind(part(1), limits("[%s, %s]"))[in_turn, ]
    dimnames(table) <- list(rbind(labels, ""), heads)
    table <- rbind(table, p_value_rows(x))
  }
  without_blanks(table, labels["heading"])
}

without_blanks <- function(table, heading) {
  table[rowSums(table != "") > 0 | rownames(table) %in% heading, , drop = FALSE]
}

# The p-values of no spillovers. By own treatment, those of the two groups are in their own columns.
p_value_rows <- function(x) {
  rows <- vapply(x$columns, FUN.VALUE = character(3), function(column) {
    fit <- column$fit
    groups <- if (!identical(x$by, ".treatment")) subgroup_p_values(fit)
    p <- c(spillover_test(fit)$p.value, c(groups, none = NA)[c("untreated", "treated")])
    text <- p_column(p, at_floor(p, spillover_floor(fit)) | p < 0.001, 2, sprintf("%.3f", p))
    ifelse(is.na(p), "", text)
  })
  `rownames<-`(rows, c("No spillovers, p-value", "  among the untreated", "  among the treated"))
}

overview_title <- function(x) {
  fit <- x$columns[[1]]$fit
  outcomes <- unique(vapply(x$columns, function(column) column$fit$frame$outcome, ""))
  arm <- if (is.null(column_keys(x)$arm)) {
    describe_map_arm(searched_map(fit$hypothesis), fit_study(fit))
  }
  scale <- if (in_ratios(x)) ", as ratios of means"
  paste0("Effects", arm, " on ", outcome_title(fit, first_few(outcomes)), scale)
}

sample_words <- function(x) {
  fits <- if (inherits(x$fit, "spill_comparison")) unclass(x$fit) else list(x$fit)
  span <- function(values) paste(unique(big(range(values))), collapse = " to ")
  units <- vapply(fits, nobs, 0L)
  clusters <- vapply(fits, `[[`, 0, "n_clusters")
  treatment <- any_treatment(whole_study(fit_study(fits[[1]])))
  binary <- is_binary(treatment)
  are_sources <- fits[[1]]$hypothesis$units$are_sources
  if (are_sources) treatment <- treatment[fits[[1]]$hypothesis$units$own[fits[[1]]$frame$rows]]
  paste0(
    span(units), " units", if (any(clusters < units)) paste0(" in ", span(clusters), " clusters"),
    if (binary) {
      paste0(", ", round(100 * mean(treatment)), "% ", if (!are_sources) "of sources ", "treated")
    }
  )
}

# What the spillover is assumed to depend on, under a named mapping of a common kind.
plain_assumption <- function(fit) {
  map <- searched_map(fit$hypothesis)
  kind <- function(name) inherits(map, paste0("spill_map_", name))
  where <- if (length(fit$hypothesis$variables) > 1 + has_own(fit$hypothesis)) {
    NULL
  } else if (kind("group")) {
    paste("in the unit's", map$columns$group %||% "group")
  } else if (kind("decay")) {
    "nearby, with weights that decay with distance"
  } else if (kind("ring") || kind("hops")) {
    radius <- with_unit(number(fit$theta[[1]]), fit$parameter$unit)
    paste("within", if (is_estimated(fit$parameter)) "an estimated radius" else radius)
  }
  if (is.null(where) || any(map$reads$lag > 0)) return(assumption_words(fit))
  size <- map$columns$size
  measure <- if (map$scale == "share") "share" else if (is.null(size)) "number" else "total"
  paste0(
    "Assumes that the spillover depends on the ", measure, if (!is.null(size)) paste(" of", size),
    " treated ", where,
    if (!is.null(map$columns$exclude)) paste(", outside its own", map$columns$exclude), "."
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
      paste(
        "Own treatment fixes the share treated around these units, so their spillover cannot be",
        "told from the direct effect."
      )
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
  table <- results_table(result, level, check_digits(digits))
  caption <- c(overview_title(result), sample_words(result))
  if (!diverted("results", table, caption)) {
    say_title(caption[1])
    say(caption[2])
    say_results(table, term_labels(result)["heading"])
  }
  for (text in overview_notes(result, level)) say(text)
  invisible(x)
}

# Columns that do not fit the console continue below, with only the rows that they fill.
say_results <- function(table, heading) {
  width <- function(text) max(nchar(valid_text(text), "width"))
  widths <- 2 + apply(rbind(colnames(table), table), 2, width)
  room <- getOption("width") - width(rownames(table))
  writeLines("")
  while (length(widths) > 0) {
    fit <- seq_len(max(sum(cumsum(widths) <= room), 1))
    part <- without_blanks(table[, fit, drop = FALSE], heading)
    print(noquote(part), right = TRUE, print.gap = 2, width = 10000)
    writeLines("")
    table <- table[, -fit, drop = FALSE]
    widths <- widths[-fit]
  }
}

# The lines under the table.
overview_notes <- function(x, level) {
  heads <- column_heads(x)
  fits <- lapply(x$columns, `[[`, "fit")
  has <- function(term) {
    vapply(x$columns, function(column) term %in% rownames(column$table$value), NA)
  }
  everyone <- vapply(x$columns, `[[`, 0, "eligible") == 1
  binary <- is_binary(fit_study(fits[[1]])$treatment)
  cautions <- lapply(x$columns, column_cautions, level)
  of_clusters <- compares_clusters(x) & !all(compares_clusters(x))
  cautions[of_clusters] <- lapply(
    cautions[of_clusters], c, "The first row compares treated with untreated clusters."
  )
  c(
    if (length(heads) > 1) paste(percent(level), "intervals are in brackets.") else
      if (has("spillover")) paste("No spillovers:", null_test_words(fits[[1]])),
    if (in_ratios(x)) {
      "The effects are ratios to the mean with no one treated, so 1 is no effect."
    } else if (any(has("spillover")) && !is_per_unit(x)) {
      paste0("The spillover is a mean over units, ", if (!binary) {
        "for one more unit of treatment at every source."
      } else if (all(can_be_treated(fit_study(fits[[1]])))) {
        "scaled to everyone being treated."
      } else {
        "scaled to all the eligible being treated."
      })
    },
    unique(vapply(fits[has("spillover")], plain_assumption, "")),
    vapply(unique(unlist(cautions)), FUN.VALUE = "", USE.NAMES = FALSE, function(text) {
      whose <- vapply(cautions, function(own) text %in% own, NA)
      paste0(if (!all(whose)) paste0("For ", first_few(heads[whose], most_groups), ": "), text)
    }),
    if (binary && any(has("total")) && all(everyone[has("total")])) {
      "If the response is linear, the total is also the effect of treating everyone."
    }
  )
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
    "Exposure mapping" = first_few(unique(vapply(result$columns, FUN.VALUE = "", function(column) {
      exposure_words(column$fit)
    })), most_groups),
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
