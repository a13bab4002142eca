#' Effects along a support path
#'
#' See how much an effect depends on the support. Given the result of [spill_support()],
#' [spill_effect()] returns an effect for every support, and [spill_policy()] and [spill_combine()]
#' carry such paths on. `plot()` draws the effects with their intervals, and the support test, with
#' the selected support marked.
#'
#' @param x,object A path.
#' @param parm Names or positions of the terms; all by default.
#' @param level,conf.level The confidence level.
#' @param split A result of [spill_split()] for the same terms, to draw as diamonds.
#' @param row.names Names for the rows.
#' @param optional Not used.
#' @inheritParams spill_estimates
#' @param ... For `plot()`, passed to [graphics::plot()]. The other methods warn of an argument that
#'   they do not use.
#' @return `tidy()` and `as.data.frame()` give a row for each support and term. `coef()`, `vcov()`,
#'   `confint()` and `nobs()` are those at the selected support, whose whole result is `$selected`.
#'   `$items` holds every support's.
#' @seealso [spill_support()], [spill_split()].
#' @examples
#' study <- spill_study(spill_example("transfers"), ~treated,
#'   design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
#'   id = ~village, amount = ~amount, draws = 99, seed = 1
#' )
#' support <- spill_support(spending ~ baseline, study,
#'   exposure_index(c(0, 2, 4, 6), size = ~population),
#'   data = spill_example("households")
#' )
#' path <- spill_policy(spill_effect(support), subset = ~ recipient == 0)
#' path
#' plot(path)
#' @name spill_path
NULL

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_path
#' @export
tidy.spill_path <- function(x, conf.level = 0.95, ..., conf.int = TRUE, uncertainty = NULL,
                            exponentiate = FALSE) {
  level <- read_level("tidy", conf.level, missing(conf.level), ...)
  x <- check_path(x, "x")
  table <- do.call(rbind, Map(function(item, at) {
    rows <- tidy(path_item_as(item, uncertainty), conf.level = level)
    cbind(support = at, rows, selected = at == x$support$selected)
  }, x$items, x$support$table$support))
  shape_table(table, conf.int, exponentiate)
}

#' @rdname spill_path
#' @export
as.data.frame.spill_path <- function(x, row.names = NULL, optional = FALSE, ...) {
  with_row_names(tidy(x, ...), row.names)
}

# nolint end

# A support of one band has no weights to estimate, so its interval is always the fixed one.
path_item_as <- function(item, uncertainty) {
  if (item$uncertainty == "fixed" && identical(uncertainty, "delta") && one_band(item)) return(item)
  read_as(item, uncertainty)
}

one_band <- function(item) {
  inherits(item, "spill_combination") || !is_estimated(fit_of(item)$parameter)
}

#' @export
coef.spill_path <- function(object, ...) coef(object$selected, ...)

#' @export
vcov.spill_path <- function(object, uncertainty = NULL, ...) {
  vcov(path_item_as(object$selected, uncertainty), ...)
}

#' @export
confint.spill_path <- function(object, parm, level = 0.95, uncertainty = NULL, ...) {
  level <- read_level("confint", level, missing(level), ...)
  confint(path_item_as(object$selected, uncertainty), parm, level)
}

#' @export
nobs.spill_path <- function(object, ...) nobs(object$selected, ...)

#' @export
glance.spill_path <- function(x, ...) cbind(support = x$support$selected, glance(x$selected, ...))

#' @rdname spill_path
#' @export
summary.spill_path <- function(object, ...) summary(object$selected, ...)

#' @rdname spill_path
#' @export
print.spill_path <- function(x, level = 0.95, ..., uncertainty = NULL, digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  x <- check_path(x, "x")
  table <- tidy(x, conf.level = level, uncertainty = uncertainty)
  widest <- path_item_as(x$items[[length(x$items)]], uncertainty)
  say(estimates_title(x$selected), ", at each support")
  say(uncertainty_words(widest), " They do not allow for choosing the support.")
  writeLines("")
  table$selected <- ifelse(table$selected, "*", "")
  print(table[c("support", "term", "estimate", "conf.low", "conf.high", "selected")],
    row.names = FALSE, digits = digits
  )
  for (text in reading_words(x$selected)) say(text)
  invisible(x)
}

#' @rdname spill_path
#' @export
plot.spill_path <- function(x, parm, level = 0.95, split = NULL, ...) {
  draw_charts(charts_of(check_path(x, "x"), level, parm, split), ...)
  invisible(x)
}
