#' @rdname spill_sieve
#' @param digits The significant digits of printed tables.
#' @export
print.spill_sieve <- function(x, ..., digits = 3) {
  warn_unused("print", ...)
  digits <- check_digits(digits)
  say("Variance of the ", x$parameter, " by dictionary size, for ", x$title)
  print(x$variance, row.names = FALSE, digits = digits)
  say("The optimal combination of the moments is in `$combination`.")
  invisible(x)
}

#' @export
tidy.spill_sieve <- function(x, ...) {
  warn_unused("tidy", ...)
  own_copy(x$variance)
}

#' @rdname spill_sieve
#' @export
plot.spill_sieve <- function(x, ...) {
  draw_charts(charts_of(x), ...)
  invisible(x)
}

#' @export
charts_of.spill_sieve <- function(x, level, ...) {
  size <- x$variance$size
  error <- x$variance$std.error
  marks <- list(
    zero_mark(), line_mark(size, error, main = TRUE), point_mark(size, error, main = TRUE)
  )
  ylab <- paste("SE of", x$parameter)
  list(new_chart(marks, "moments in the dictionary", ylab, x$title, xticks = size))
}
