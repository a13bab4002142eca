# Numbers and lists, as they read in messages and printouts.

ticked <- function(x) paste0("`", x, "`")

quoted <- function(x) paste0("\"", x, "\"")

big <- function(n) {
  mark <- if (identical(getOption("OutDec"), ",")) " " else ","
  format(n, big.mark = mark, scientific = max(n) >= 1e15, trim = TRUE, digits = 3)
}

counted <- function(n, one, many = paste0(one, "s")) paste(big(n), if (n == 1) one else many)

number <- function(x, digits = 3) {
  vapply(x, format, "", digits = digits, scientific = 4, USE.NAMES = FALSE)
}

percent <- function(x) paste0(number(100 * x), "%")

p_equals <- function(p) if (p < 0.0001) "p < 0.0001" else paste("p =", number(p, 2))

first_few <- function(x, most = 5, last = "and") {
  if (length(x) > most) x <- c(x[seq_len(most)], paste(big(length(x) - most), "more"))
  if (length(x) <= 1) return(paste(x, collapse = ""))
  paste(paste(x[-length(x)], collapse = ", "), last, x[length(x)])
}

# `which` indexes `data`, whose rows are named as they were numbered in the user's table.
name_rows <- function(which, data = NULL) {
  rows <- (attr(data, "input_rows") %||% seq_len(max(which)))[which]
  paste(if (length(rows) == 1) "row" else "rows", first_few(rows))
}

capitalized <- function(text) paste0(toupper(substr(text, 1, 1)), substring(text, 2))

with_unit <- function(text, unit) if (is.null(unit)) text else paste(text, unit)

say <- function(..., indent = 0) {
  width <- min(getOption("width"), 90)
  writeLines(strwrap(paste0(...), width = width, indent = indent, exdent = indent))
}

with_article <- function(label) paste(if (grepl("^[aeiou]", label)) "an" else "a", label)

simulated_label <- function(study) if (isTRUE(study$simulated)) " (simulated data)" else ""

axis_label <- function(name, unit) if (is.null(unit)) name else paste0(name, " (", unit, ")")

distance_label <- function(name, space) axis_label(name, space$unit %||% "units of the space")

# What was dropped, matched or assumed on the way to a result.
say_notes <- function(notes) {
  if (length(notes) == 0) return()
  writeLines(c("", "Notes:"))
  for (text in notes) say(text, indent = 2)
}
