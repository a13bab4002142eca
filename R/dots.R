# What a method does with the arguments that reach its `...`.

level_names <- c("level", "conf.level", "conf_level")

# What base R, broom, modelsummary and car pass to every method of a generic, asked for or not.
table_arguments <- c("conf.int", "conf.level", "conf_level", "coef_rename", "stringsAsFactors")
customary_arguments <- list(
  print = c("digits", "quote", "na.print", "print.gap", "right", "max", "width", "useSource"),
  coef = "complete", vcov = "complete", nobs = "use.fallback", as.data.frame = "stringsAsFactors",
  tidy = table_arguments, glance = c(table_arguments, "gof_map", "vcov_type")
)

argument_homes <- list(
  list(
    names = c(
      "cluster", "clusters", "vcov", "vcov.", "se", "se_type", "se.type", "robust", "ssc",
      "covariance"
    ),
    advice = paste(
      "Standard errors are chosen when fitting: give `covariance`, such as `cov_cluster()`, to",
      "`spill_effect()` or `spill_gmm()`, or choose them inside `model`."
    )
  ),
  list(
    names = c(level_names, "alpha"),
    advice = "Give a confidence `level` to `confint()`, `tidy()` or `summary()` of a fit or effect."
  ),
  list(names = "conf.int", advice = "`conf.int` belongs in `tidy()`."),
  list(names = "exponentiate", advice = "`exponentiate` belongs in `tidy()` of an effect."),
  list(
    names = "uncertainty",
    advice = "`uncertainty` belongs in `spill_effect()`, or an effect's `confint()` or `tidy()`."
  ),
  list(names = c("type", "step"), advice = "`type` and `step` belong in `confint()` of a fit."),
  list(names = "parm", advice = "`parm` belongs in `confint()` or `plot()`."),
  list(names = "digits", advice = "`digits` belongs in `print()`."),
  list(
    names = c("weights", "subset", "data"),
    advice = "The data, weights and subset are chosen when fitting: see `update()`."
  )
)

dot_names <- function(...) ...names() %||% character(...length())

# Every method but plot() calls this, or read_level(), with its generic's name and its `...`.
# `.used` names those that the method reads from `...` itself.
warn_unused <- function(.generic, ..., .used = NULL, .signal = warn) {
  names <- dot_names(...)
  unused <- !names %in% c(.used, customary_arguments[[.generic]])
  for (k in which(unused)) {
    # NULL asks for nothing. An argument may name a column, and so not be evaluable here.
    value <- tryCatch(suppressWarnings(...elt(k)), error = identity)
    unused[k] <- !is.null(value) && !(names[k] == "exponentiate" && isFALSE(value))
  }
  if (!any(unused)) return(invisible())
  names <- unique(names[unused])
  advice <- vapply(names, FUN.VALUE = "", function(name) {
    Find(function(home) name %in% home$names, argument_homes)$advice %||%
      "Check the names of the arguments against the help page."
  })
  shown <- ifelse(nzchar(names), ticked(names), "an argument without a name")
  .signal(
    "argument", "This method does not use ", first_few(shown, last = "or"), ". ",
    paste(unique(advice), collapse = " ")
  )
}

levels_among <- function(...) {
  names <- dot_names(...)
  levels <- list()
  for (k in which(names %in% level_names)) {
    level <- forced(...elt(k), names[k])
    if (!is.null(level)) levels[[names[k]]] <- check_level(level, names[k])
  }
  unlist(levels)
}

# The confidence level under any of its names, after warn_unused() on the rest. `.level` is the
# method's own argument, and `.missing` whether it was left at its default.
read_level <- function(.generic, .level, .missing, ..., .signal = warn) {
  warn_unused(.generic, ..., .used = level_names, .signal = .signal)
  others <- levels_among(...)
  if (length(others) == 0) return(.level)
  if (any(c(others, if (!.missing) check_level(.level)) != others[1])) {
    abort(
      "argument", "The confidence level is given twice, and ", ticked(names(others)[1]),
      " disagrees with the other. Give one."
    )
  }
  unname(others[1])
}

# warn_unused() for a result whose level was settled by the function `.maker`.
warn_settled_level <- function(.generic, .settled, .maker, ...) {
  warn_unused(.generic, ..., .used = level_names)
  levels <- levels_among(...)
  other <- names(levels)[abs(as.double(levels) - .settled) > 1e-8]
  if (length(other) > 0) {
    warn(
      "argument", "This method does not use ", ticked(other[1]), ": the result stays at ",
      percent(.settled), ". Give `level` to ", .maker, "."
    )
  }
}

check_digits <- function(digits) check_count(forced(digits, "digits") %||% 3, "digits", 1, 22)

# A table as tidy()'s `conf.int` and `exponentiate` ask for it. As in broom, `std.error` stays on
# the scale of the coefficients.
shape_table <- function(table, intervals, exponentiate = FALSE) {
  limits <- c("conf.low", "conf.high")
  if (!check_flag(intervals, "conf.int")) table <- table[setdiff(names(table), limits)]
  if (check_flag(forced(exponentiate, "exponentiate") %||% FALSE, "exponentiate")) {
    scaled <- intersect(c("estimate", limits), names(table))
    table[scaled] <- exp(table[scaled])
  }
  table
}

with_row_names <- function(table, names) {
  if (is.null(forced(names, "row.names"))) return(table)
  if (length(names) != nrow(table) || anyNA(names) || anyDuplicated(names)) {
    refuse_argument("row.names", counted(nrow(table), "distinct name"))
  }
  row.names(table) <- names
  table
}
