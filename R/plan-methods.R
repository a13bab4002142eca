# How the result of spill_plan() reads.

check_plan <- function(x, arg = "x") check_saved(x, arg, "spill_plan", "`spill_plan()`")

#' @rdname spill_plan
#' @param x,object The plan.
#' @param ... For `plot()`, graphical arguments. The other methods warn of an argument that they do
#'   not use.
#' @export
tidy.spill_plan <- function(x, ...) {
  x <- check_plan(x)
  warn_settled_level("tidy", x$level, "`spill_plan()`", ...)
  own_copy(x$table[c("design", "estimand", "std.error", "mde", "missed", "clusters")])
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @export
as.data.frame.spill_plan <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}
# nolint end

#' @export
summary.spill_plan <- function(object, ...) tidy(object, ...)

#' @export
glance.spill_plan <- function(x, ...) {
  warn_unused("glance", ...)
  x <- check_plan(x)
  data.frame(nobs = nrow(x$data), designs = length(x$designs), x[c("power", "level", "take_up")])
}

estimand_words <- c(
  direct = "the direct effect", spillover = "the spillover", total = "the total effect",
  difference = "the difference in means", reach = "the reach"
)

# One column of a plan's table, as designs x estimands.
by_design <- function(x, column) {
  t(matrix(x$table[[column]], length(estimand_words), dimnames = list(
    names(estimand_words), names(x$designs)
  )))
}

best_design_words <- function(estimand, x) {
  mde <- by_design(x, "mde")[, estimand]
  names(mde) <- names(x$designs)
  subject <- paste("For", estimand_words[[estimand]])
  if (all(is.na(mde))) return(NULL)
  if (!any(is.finite(mde))) return(paste0(subject, ", none of these will do."))
  best <- which.min(mde)
  lost <- mde[-best] / mde[best]
  missed <- by_design(x, "missed")[best, estimand]
  paste0(
    subject, ", ", quoted(names(mde)[best]), " is best",
    if (isTRUE(missed >= 0.05)) {
      paste(", though it misses", percent(round(missed, 2)), "of the spillover")
    },
    ".", if (any(is.finite(lost))) {
      ends <- unique(number(range(lost, finite = TRUE), 2))
      paste0(" The others need ", paste(ends, collapse = " to "), " times as large an effect.")
    }
  )
}

plan_cautions <- function(x) {
  named <- function(chosen) first_few(quoted(names(x$designs)[chosen]), length(chosen))
  few <- by_design(x, "clusters")[, 1] < few_clusters
  c(
    if (any(x$left_out)) {
      paste0(
        "Under ", named(x$left_out), " the analysis leaves the own cluster out of the exposure, ",
        "as in `$exposures`. What the spillover then misses passes for a direct effect."
      )
    },
    if (any(few)) {
      paste0(
        "Under ", named(few), " there are fewer than ", few_clusters, " effective clusters. The ",
        "power can then be far from that planned, so check it with `spill_power()`."
      )
    }
  )
}

#' @rdname spill_plan
#' @param digits The significant digits of the printed table.
#' @export
print.spill_plan <- function(x, ..., digits = 2) {
  warn_settled_level("print", x$level, "`spill_plan()`", ...)
  plan <- check_plan(x)
  unit <- if (is.null(plan$outcome)) "standard deviations" else paste("units of", plan$outcome)
  say_title("Minimum detectable effects, in ", unit, simulated_label(plan))
  writeLines("")
  shown <- mde <- by_design(plan, "mde")
  missed <- by_design(plan, "missed")
  shown[] <- paste0(
    number(mde, check_digits(digits)),
    ifelse((missed >= 0.005) %in% TRUE, paste0(" (", percent(round(missed, 2)), ")"), "")
  )
  say_table(as.data.frame(shown), named = TRUE)
  say_fields(
    c(
      Sample = counted(nrow(plan$data), "source"),
      "Exposure mapping" = paste0(as_mapping(plan$map), ", taken as known"),
      Power = paste(percent(plan$power), "at the", percent(1 - plan$level), "level"),
      "Take-up" = if (plan$take_up < 1) percent(plan$take_up),
      Brackets = if (any(missed >= 0.005, na.rm = TRUE)) {
        "the share of the spillover that an estimate misses"
      }
    ),
    c(
      if (length(plan$designs) > 1) unlist(lapply(names(estimand_words), best_design_words, plan)),
      plan_cautions(plan)
    )
  )
  invisible(x)
}

#' @rdname spill_plan
#' @param design The name of a design, to draw a map of one assignment from it.
#' @export
plot.spill_plan <- function(x, design = NULL, ...) {
  draw_charts(charts_of(check_plan(x), design = design), ...)
  invisible(x)
}

#' @export
charts_of.spill_plan <- function(x, level, design = NULL, ...) {
  if (!is.null(forced(design, "design"))) return(list(assignment_chart(x, design)))
  table <- x$table[is.finite(x$table$mde) & x$table$estimand != "difference", ]
  if (nrow(table) == 0) abort("nothing", "No design in this plan can detect any effect.")
  sizes <- unique(signif(x$table$size, 2))
  estimands <- intersect(names(estimand_words), table$estimand)
  lapply(estimands, function(estimand) {
    rows <- table[table$estimand == estimand, ]
    rows <- rows[order(rows$size), ]
    marks <- Map(c("clusters", "saturation"), c(19, 1), 1:2, f = function(kind, pch, lty) {
      own <- rows[rows$kind == kind | rows$kind == "one by one", ]
      if (kind == "saturation" && !any(own$kind == kind)) return(NULL)
      label <- if (kind == "clusters") "clusters treated whole" else "saturation within clusters"
      list(
        if (nrow(own) > 1) line_mark(log(own$size), own$mde, label, TRUE, lty = lty),
        point_mark(log(own$size), own$mde, label, TRUE, pch = pch)
      )
    })
    new_chart(unlist(unname(marks), recursive = FALSE), "cluster size (log scale)",
      sub("the ", "", estimand_words[[estimand]]),
      paste0("Minimum detectable effect", simulated_label(x)),
      xlim = range(log(x$table$size)), ylim = c(0, max(rows$mde)),
      xticks = stats::setNames(log(sizes), number(sizes))
    )
  })
}

# One assignment from a design, with the outline of each cluster.
assignment_chart <- function(x, design) {
  design <- check_choice(design, "design", names(x$designs))
  if (is.null(x$space)) abort("space", "A map of the design needs a `space` with coordinates.")
  drawn <- x$lotteries[[design]]
  treated <- factor(drawn$treatment != 0, c(FALSE, TRUE), c("untreated", "treated"))
  chart <- places_chart(x$space, treated, paste0("One assignment: ", design, simulated_label(x)))
  at <- drawn_places(x$space)
  members <- split(seq_along(treated), drawn$cluster)
  corners <- unlist(lapply(members[lengths(members) > 1], function(rows) {
    hull <- rows[grDevices::chull(at[rows, ])]
    c(hull, hull[1], NA)
  }))
  outline <- if (length(corners) > 0) {
    list(line_mark(at[corners, 1], at[corners, 2], "cluster", col = "grey70"))
  }
  replace(chart, "marks", list(c(outline, chart$marks)))
}
