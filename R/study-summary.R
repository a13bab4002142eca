#' Check a study before fitting
#'
#' `summary()` shows what the study understood: counts by block and cluster, the treatment
#' probabilities that the design implies, and how far apart the sources are. A wrong block, cluster
#' or unit of distance is easier to see here than in a fit. `plot()` maps the assignment; without
#' coordinates it shows the treated share of each cluster or block.
#'
#' @param object,x A study from [spill_study()].
#' @param radius Distances at which to count the sources that have no neighbour.
#' @param ... For `plot()`, passed to [graphics::plot()]. The other methods warn of an argument that
#'   they do not use.
#' @return `summary()` returns a list with `blocks`, `cluster_sizes`, `probability` (each source's
#'   mean treatment over the assignments), `nearest` (its distance to the nearest other source),
#'   `isolated`, and the `notes` on what was dropped, matched or assumed. `plot()` and `print()`
#'   return `x` invisibly; `nobs()` counts the sources.
#' @seealso [spill_study()], [assignments()].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   seed = 1
#' )
#' summary(study, radius = c(2, 5))
#' plot(study)
#' @export
summary.spill_study <- function(object, radius = NULL, ...) {
  warn_unused("summary", ...)
  study <- check_study(object, "object")
  cluster <- study$design$cluster
  once <- rows_by_period(study)[, 1]
  nearest <- if (!is.null(study$space)) nearest_distances(study$space, new_places(seq_along(once)))
  if (!is.null(radius)) {
    radius <- check_numbers(radius, "radius", 0)
    radius <- in_space_units(radius, need_space(study, "`radius`"), "radius")
  }
  isolated <- if (!is.null(nearest)) data.frame(radius = c(radius, Inf), sources = c(
    vapply(radius, function(r) sum(nearest > with_slack(r, study$space)), 0L),
    sum(is.infinite(nearest))
  ))
  structure(class = "summary.spill_study", list(
    header = study_lines(study), blocks = block_table(study),
    cluster_sizes = if (!is.null(cluster)) tabulate(cluster[once]),
    probability = mean_treatment(study), nearest = nearest, isolated = isolated,
    dosed = !is.raw(study$assignments$values),
    fixed = count_fixed(study), unit = study$space$unit, notes = study$notes
  ))
}

# By row, in any arm: the treatment, and its mean over assignments.
any_treatment <- function(study) {
  if (!is.null(study$treatment)) rowSums(matrix(study$treatment, nrow(study$data)))
}

mean_treatment <- function(study) {
  rowSums(matrix(study$row_mean[study$assignments$row], nrow(study$data)))
}

count_fixed <- function(study) {
  moving <- rowSums(matrix(!never_changes(study), nrow(study$data)))
  sum(rowSums(matrix(moving[rows_by_period(study)], n_sources(study))) == 0)
}

# In a panel, `treated` and `expected` count a source once for each period.
block_table <- function(study) {
  n <- nrow(study$data)
  block <- study$design$block %||% structure(rep(1L, n), labels = "all")
  cluster <- study$design$cluster
  table <- data.frame(
    block = as_key(attr(block, "labels")), sources = tabulate(block[rows_by_period(study)[, 1]])
  )
  if (!is.null(cluster)) table$clusters <- tabulate(block[first_of(cluster)], nrow(table))
  if (!is.null(study$treatment)) {
    table$treated <- tabulate(block[any_treatment(study) != 0], nrow(table))
  }
  table$expected <- as.vector(rowsum(mean_treatment(study), block))
  if (n_arms(study) == 1 || is.null(study$treatment)) return(table)
  cbind(
    table, rowsum(matrix(study$treatment, n, dimnames = list(NULL, study$arms$labels[-1])), block)
  )
}

describe_treatment <- function(study) {
  treatment <- study$treatment
  if (is.null(treatment)) return("not yet assigned")
  rows <- if (length(study$panel$times) > 1) " source-periods"
  if (!is.null(study$arms)) {
    counts <- paste(
      big(tabulate(study$arms$observed + 1, length(study$arms$labels))), "in",
      quoted(study$arms$labels)
    )
    return(
      paste0(
        first_few(counts[-1], 10), "; ", counts[1], ", the control",
        if (!is.null(rows)) " (source-periods)"
      )
    )
  }
  if (is.raw(study$assignments$values)) {
    return(paste0(big(sum(treatment != 0)), rows, " treated (", percent(mean(treatment != 0)), ")"))
  }
  paste(
    "doses from", number(min(treatment)), "to", number(max(treatment)),
    "(effects are per unit of dose)"
  )
}

study_lines <- function(study) {
  design <- study$design
  drawn <- study$assignments
  periods <- if (!is.null(study$panel)) paste(" over", counted(length(study$panel$times), "period"))
  count <- function(codes, noun) if (!is.null(codes)) counted(max(codes), noun)
  c(
    paste0("A study of ", counted(n_sources(study), "source"), periods, simulated_label(study)),
    paste0(
      "Treatment: ", describe_treatment(study), if (!is.null(drawn$amount)) ", times `amount`"
    ),
    paste0("Design: ", paste(
      c(design$label, count(design$cluster, "cluster"), count(design$block, "block")),
      collapse = ", "
    )),
    paste0("Space: ", study$space$label %||% "none", if (!is.null(study$space$unit)) {
      paste(", in", study$space$unit)
    }, if (!is.null(study$network)) paste("; and", study$network$label)),
    paste0("Draws: ", describe_draws(study)),
    strwrap(c(design$remarks, study$space$remarks, study$network$remarks), 80)
  )
}

describe_draws <- function(study) {
  count <- study$assignments$count
  if (study$enumerated) paste("all", counted(count, "assignment")) else
    counted(count - 1, "placebo assignment")
}

#' @rdname summary.spill_study
#' @export
print.spill_study <- function(x, ...) {
  warn_unused("print", ...)
  writeLines(study_lines(check_study(x, "x")))
  invisible(x)
}

#' @rdname summary.spill_study
#' @export
nobs.spill_study <- function(object, ...) {
  warn_unused("nobs", ...)
  n_sources(object)
}

spread_of <- function(x, unit = NULL) {
  values <- with_unit(number(stats::quantile(x, c(0, 0.5, 1), names = FALSE)), unit)
  paste0("from ", values[1], " to ", values[3], ", median ", values[2])
}

#' @export
print.summary.spill_study <- function(x, ..., digits = 3) {
  warn_unused("print", ...)
  digits <- check_digits(digits)
  writeLines(c(x$header, "", "By block (`expected` is the mean total treatment over the draws):"))
  print(utils::head(x$blocks, 15), row.names = FALSE, digits = digits)
  if (nrow(x$blocks) > 15) say("and ", counted(nrow(x$blocks) - 15, "more block"), ", in `$blocks`")
  writeLines("")
  if (!is.null(x$cluster_sizes)) say("Sources per cluster: ", spread_of(x$cluster_sizes), ".")
  mean_is <- if (isTRUE(x[["dosed"]])) "Mean dose" else "Treatment probability"
  say(mean_is, ", by the draws: ", spread_of(x$probability), ".")
  say("Sources whose treatment never changes: ", big(x$fixed), ".")
  found <- x$nearest[is.finite(x$nearest)]
  if (length(found) > 0) {
    say("Distance to the nearest neighbour: ", spread_of(found, x$unit), ".")
    if (any(found == 0)) {
      say("Sources that share their place with another: ", big(sum(found == 0)), ".")
    }
  }
  for (k in seq_len(NROW(x$isolated))) {
    radius <- x$isolated$radius[k]
    within <- paste("within", with_unit(number(radius), x$unit))
    if (is.infinite(radius)) within <- "at all"
    say("Sources with no neighbour ", within, ": ", big(x$isolated$sources[k]), ".")
  }
  say_notes(x$notes)
  invisible(x)
}
