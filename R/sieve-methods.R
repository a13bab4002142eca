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
  table <- x$variance
  open_plot(table$size, c(0, table$std.error), list(
    xlab = "moments in the dictionary", ylab = paste("SE of", x$parameter),
    main = x$title, log = "x", xaxt = "n"
  ), ...)
  graphics::axis(1, table$size)
  graphics::lines(table$size, table$std.error, type = "o", pch = 19)
  invisible(x)
}
