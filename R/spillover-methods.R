#' Read the result of spillover()
#'
#' `tidy()` has a row for each term that [spillover()] lists. With `by`, several arms or several
#' outcomes it gains the column `by`, `arm` or `outcome`, and the printout has a column for each.
#' `summary()` adds the settings and the method. `split()` gives a result for each column, as a
#' named list, which `modelsummary::modelsummary()` sets side by side. In R Markdown a result knits
#' as one captioned table. See [spill_tables] and [spill_report].
#'
#' `plot()` draws the spillover that comes from within each distance, with its pointwise confidence
#' band. The band flares with distance. If you know that nothing travels past some distance, read
#' your answer there. With no evidence of spillovers, it draws the band alone.
#'
#' Report the interval, which is not symmetric. `std.error` is the distance to its farther 95% limit
#' over 1.96, and a `p.value` is the level at which the interval first excludes 0. Only `difference`
#' has an ordinary standard error, and a randomization p-value. With `ratio = TRUE` the estimates,
#' errors and limits are those of the ratios, and the figure has a log axis.
#'
#' @param x,object The result of [spillover()].
#' @param table `"distance"` gives the spillover from within each `distance`, and `"shapes"` the
#'   spillover of treating everyone under each shape of [exposure_shapes()], were it assumed.
#' @param f,drop Not used.
#' @inheritParams spill_estimates
#' @return `coef()` and `confint()` have the rows of `tidy()`. `glance()` has a row for each column
#'   of the printout, with its counts and p-values. `spillover.p.value` tests the null of no
#'   spillovers, and `j.p.value` the exposure mapping.
#' @examples
#' study <- spill_study(spill_example("fading"), ~treated, design_complete(),
#'   space_lonlat(~lon, ~lat),
#'   seed = 1
#' )
#' result <- spillover(income ~ baseline, study)
#' tidy(result)
#' tidy(result, table = "distance")
#' summary(result)
#' @name spillover_methods
NULL

# What tells the columns apart: a data frame with a row for each, and any of `outcome`, `arm` and
# `by`.
column_keys <- function(x) {
  fits <- lapply(x$columns, `[[`, "fit")
  arm <- vapply(fits, FUN.VALUE = "", function(fit) {
    paste(fit_study(fit)$arms$labels[fit_arm(fit) + 1], collapse = " or ")
  })
  keys <- data.frame(outcome = vapply(fits, function(fit) fit$frame$outcome, ""), arm = arm)
  keys <- Filter(function(key) any(key != key[1]), keys)
  if (!is.null(x$by)) {
    values <- lapply(x$columns, `[[`, "by")
    known <- Find(Negate(is.null), values) %||% NA
    keys$by <- do.call(c, lapply(values, `%||%`, known[NA_integer_]))
  }
  keys
}

# Each column's heading; "" if there is one.
column_heads <- function(x) {
  keys <- column_keys(x)
  keys$by <- if (!is.null(x$by)) vapply(x$columns, `[[`, "", "group")
  if (ncol(keys) == 0) "" else do.call(paste, c(unname(keys), sep = ", "))
}

# The tables that `rows(column)` gives, stacked, with the keys after the first of their columns.
stack_columns <- function(x, rows, after = 1) {
  keys <- column_keys(x)
  tables <- lapply(x$columns, rows)
  table <- do.call(rbind, tables)
  if (is.null(table)) return(NULL)
  keys <- keys[rep(seq_along(tables), vapply(tables, NROW, 0L)), , drop = FALSE]
  leading <- seq_along(table) <= after
  own_copy(`rownames<-`(cbind(table[leading], keys, table[!leading]), NULL))
}

# One column's rows. Its p-values take a search, so they are NA unless it `tests`.
column_rows <- function(column, level, tests = TRUE) {
  rows_of <- function(table, uncertainty) {
    limits <- unname(interval_limits(table, uncertainty, level))
    p_value <- function(k) if (tests) zero_p_value(table, uncertainty, k) else NA_real_
    data.frame(
      term = rownames(table$value), estimate = unname(table$value[, 1]),
      std.error = if (tests) unname(reported_se(table, uncertainty)) else NA_real_,
      p.value = vapply(seq_len(nrow(limits)), p_value, 0), conf.low = limits[, 1],
      conf.high = limits[, 2]
    )
  }
  rows <- rows_of(column$table, column$effect$uncertainty)
  difference <- column$difference
  if (!is.null(difference)) {
    first <- replace(rows_of(difference$table, "fixed"), "p.value", difference$p_value)
    # A trial reports this error itself, and not its interval rescaled.
    if (!is_ratio(difference$table)) first$std.error <- difference$table$se[[1]]
    rows <- rbind(first, rows)
  }
  reaches <- reach_rows(column, level)
  rbind(rows, if (!is.null(reaches)) cbind(reaches, std.error = NA, p.value = NA)[names(rows)])
}

# The spillover under each shape.
family_rows <- function(column, level) {
  if (!is_ratio(column$table)) return(effects_by_family(column$effect, level))
  effects_by_family(column$effect, level, function(effect) {
    terms <- rownames(column$table$value)
    table <- column_table(effect, mean_spillover(effect), TRUE, "direct" %in% terms)
    rows <- cbind(term = ".exposure", inference_columns(table, effect$uncertainty, level))
    rows[rownames(table$value) == "spillover", ]
  })
}

overview_rows <- function(x, level, tests = TRUE) {
  stack_columns(x, function(column) column_rows(column, check_level(level), tests))
}

# A name for each of those rows.
row_names_of <- function(rows) {
  keys <- lapply(rows[intersect(c("outcome", "arm", "by"), names(rows))], function(key) {
    ifelse(is.na(key), "all", as_key(key))
  })
  if (length(keys) == 0) rows$term else
    paste0(rows$term, "[", do.call(paste, c(unname(keys), sep = ", ")), "]")
}

#' @rdname spillover_methods
#' @export
coef.spillover <- function(object, ...) {
  warn_unused("coef", ...)
  rows <- overview_rows(check_overview(object, "object"), 0.95, tests = FALSE)
  stats::setNames(rows$estimate, row_names_of(rows))
}

#' @rdname spillover_methods
#' @export
confint.spillover <- function(object, parm, level = 0.95, ...) {
  level <- read_level("confint", level, missing(level), ...)
  rows <- overview_rows(check_overview(object, "object"), level, tests = FALSE)
  interval_matrix(rows$conf.low, rows$conf.high, row_names_of(rows), level, parm)
}

#' @rdname spillover_methods
#' @export
nobs.spillover <- function(object, ...) {
  warn_unused("nobs", ...)
  nobs(check_overview(object, "object")$fit)
}

#' @rdname spillover_methods
#' @export
split.spillover <- function(x, f, drop = FALSE, ...) {
  warn_unused("split", ...)
  if (!missing(f)) refuse_argument("f", "left out, since a result splits into its columns")
  x <- check_overview(x)
  heads <- column_heads(x)
  pieces <- lapply(x$columns, function(column) {
    replace(x, c("fit", "columns"), list(column$fit, list(column)))
  })
  stats::setNames(pieces, ifelse(nzchar(heads), heads, x$columns[[1]]$fit$frame$outcome))
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spillover_methods
#' @export
tidy.spillover <- function(x, conf.int = TRUE, conf.level = 0.95, ..., table = NULL) {
  level <- check_level(read_level("tidy", conf.level, missing(conf.level), ...))
  x <- check_overview(x)
  if (is.null(forced(table, "table"))) return(shape_table(overview_rows(x, level), conf.int))
  rows <- if (check_choice(table, "table", c("distance", "shapes")) == "distance") {
    stack_columns(x, function(column) distance_rows(column, level))
  } else {
    stack_columns(x, function(column) family_rows(column, level), after = 0)
  }
  if (is.null(rows)) {
    abort("argument", "`table = \"distance\"` needs a spillover that goes by distance.")
  }
  shape_table(rows, conf.int)
}

#' @rdname spillover_methods
#' @export
as.data.frame.spillover <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

#' @rdname spillover_methods
#' @export
glance.spillover <- function(x, ...) {
  warn_unused("glance", ...)
  stack_columns(check_overview(x), after = 0, function(column) {
    row <- glance(column$fit)
    row[!names(row) %in% c("j.statistic", "j.df", "rival.p.value")]
  })
}
