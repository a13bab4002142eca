# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_compare
#' @param conf.int Whether to keep the limits.
#' @param digits The significant digits of printed tables.
#' @export
tidy.spill_comparison <- function(x, conf.level = 0.95, ..., conf.int = TRUE) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  tests <- c("j.p.value", "rival.p.value", "spillover.p.value", "spillover.p.adjusted", "nobs")
  rows <- Map(function(fit, name, summary) {
    terms <- tidy(fit, conf.level = level)[c("term", "estimate", "conf.low", "conf.high")]
    data.frame(
      fit = name, outcome = fit$frame$outcome, map = map_label(fit$hypothesis),
      terms[seq_len(max(1, nrow(terms))), ],
      summary[intersect(tests, names(summary))],
      row.names = NULL
    )
  }, lapply(x, check_fit), names(x), glances(x))
  shape_table(do.call(rbind, unname(rows)), conf.int)
}

#' @rdname spill_compare
#' @export
as.data.frame.spill_comparison <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

#' @export
summary.spill_comparison <- function(object, ...) tidy(object, ...)

#' @export
coef.spill_comparison <- function(object, ...) {
  warn_unused("coef", ...)
  lapply(object, coef)
}

#' @export
vcov.spill_comparison <- function(object, ...) once_each(lapply(object, vcov, ...))

#' @export
confint.spill_comparison <- function(object, parm, level = 0.95, ..., type = NULL, step = NULL) {
  level <- read_level("confint", level, missing(level), ...)
  limits <- lapply(object, confint, level = level, type = type, step = step)
  if (missing(parm)) return(limits)
  # The fits may have different parameters, so each gives those of `parm` that it has.
  held <- lapply(limits, function(x) if (is.numeric(parm)) seq_len(nrow(x)) else rownames(x))
  if (!all(parm %in% unlist(held))) {
    refuse_argument("parm", "among ", first_few(quoted(unique(unlist(lapply(limits, rownames))))))
  }
  Map(function(x, own) x[intersect(parm, own), , drop = FALSE], limits, held)
}

#' @export
nobs.spill_comparison <- function(object, ...) {
  warn_unused("nobs", ...)
  vapply(object, nobs, 0L)
}

#' @export
glance.spill_comparison <- function(x, ...) {
  warn_unused("glance", ...)
  data.frame(fit = names(x), do.call(rbind, unname(glances(x))))
}

#' @rdname spill_compare
#' @export
print.spill_comparison <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  say(counted(length(x), "fit"), " side by side", simulated_label(fit_study(check_fit(x[[1]]))))
  table <- with_bounds(tidy(x, conf.level = level), x, digits)
  print(table[!names(table) %in% c("outcome", "map", "nobs")], row.names = FALSE, digits = digits)
  say(
    "The limits are those of the ", percent(level), " confidence set, which may have gaps. ",
    "A small j.p.value", if (!is.null(table$rival.p.value)) " or rival.p.value",
    " rejects the map; a large spillover.p.value means that no spillovers show.",
    if (!is.null(
      table$spillover.p.adjusted
    )) " spillover.p.adjusted allows for testing every outcome."
  )
  invisible(x)
}

#' @rdname spill_compare
#' @export
plot.spill_comparison <- function(x, level = 0.95, ...) {
  draw_charts(charts_of(x, level), ...)
  invisible(x)
}

# The table of some `fits`, with its p-values as they are printed.
with_bounds <- function(table, fits, digits) {
  fits <- lapply(fits, check_fit)[table$fit]
  map <- vapply(fits, map_floor, 0)
  none <- at_floor(table$spillover.p.value, vapply(fits, spillover_floor, 0))
  bounds <- list(
    j.p.value = at_floor(table$j.p.value, map), rival.p.value = at_floor(table$rival.p.value, map),
    spillover.p.value = none, spillover.p.adjusted = none
  )
  for (name in intersect(names(bounds), names(table))) {
    table[[name]] <- p_column(table[[name]], bounds[[name]], digits)
  }
  table
}

# Each fit's glance(), with NA for a test that only others have.
glances <- function(fits) {
  rows <- lapply(fits, glance)
  adjusted <- adjusted_p_values(lapply(fits, check_fit))
  for (k in seq_along(adjusted)) rows[[k]]$spillover.p.adjusted <- adjusted[k]
  columns <- unique(unlist(lapply(rows, names)))
  lapply(rows, function(row) replace(row, setdiff(columns, names(row)), NA_real_))
}
