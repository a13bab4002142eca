# Errors, warnings, notes and printouts, and the words that they are made of.

# Conditions ---------------------------------------------------------------------------------------

# Messages are pasted and never interpolated, so that a user's text appears as typed.

new_condition <- function(type, kind, message, call) {
  family <- paste0("spillgmm_", type)
  structure(
    list(message = message, call = call),
    class = c(paste0(family, "_", kind), family, type, "condition")
  )
}

abort <- function(kind, ...) {
  stop(new_condition("error", kind, paste0(...), user_call()))
}

warn <- function(kind, ...) {
  warning(new_condition("warning", kind, paste0(...), user_call()))
}

note <- function(kind, ...) {
  message(new_condition("message", kind, paste0(..., "\n"), NULL))
}

# The outermost call into this package is the one that the user wrote.
user_call <- function() {
  for (frame in seq_len(sys.nframe())) {
    if (identical(environment(sys.function(frame)), environment(user_call))) {
      return(sys.call(frame))
    }
  }
}

# Gives a class and a context to an error in the user's own code, or in another package's.
with_context <- function(code, kind, ...) {
  tryCatch(code, error = function(error) {
    if (inherits(error, "spillgmm_error")) stop(error)
    abort(kind, ..., ": ", conditionMessage(error))
  })
}

quietly <- function(code) {
  withCallingHandlers(
    code,
    spillgmm_message = function(condition) invokeRestart("muffleMessage"),
    spillgmm_warning = function(condition) invokeRestart("muffleWarning")
  )
}

# The `value` of some code, and the `notes` and warnings that it gave, which are still shown.
noting <- function(code) {
  notes <- character()
  keep <- function(condition) notes <<- union(notes, trimws(conditionMessage(condition)))
  value <- withCallingHandlers(code, spillgmm_message = keep, spillgmm_warning = keep)
  list(value = value, notes = notes)
}

# The result of `code`, with the notes that it gave added to those from `before`.
with_notes <- function(code, before = NULL) {
  found <- noting(code)
  replace(found$value, "notes", list(union(before, found$notes)))
}

# Lets through only the first of the package's warnings and notes that are alike.
once_each <- function(code, by = conditionMessage) {
  seen <- character()
  once <- function(restart) {
    function(condition) {
      if (by(condition) %in% seen) invokeRestart(restart)
      seen <<- c(seen, by(condition))
    }
  }
  withCallingHandlers(code,
    spillgmm_warning = once("muffleWarning"), spillgmm_message = once("muffleMessage")
  )
}

# lapply() over results that would each give much the same warning.
lapply_quietly <- function(items, fun, ...) {
  once_each(lapply(items, fun, ...), by = function(condition) class(condition)[1])
}

need_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    abort("package", "Install the ", package, " package to ", purpose, ".")
  }
}

`%||%` <- function(x, y) if (is.null(x)) y else x

# Words --------------------------------------------------------------------------------------------

# Numbers and lists, as they read in messages and printouts.

ticked <- function(x) paste0("`", x, "`")

# Code for the user to run. Code that holds backticks of its own gets two, as in Markdown.
as_code <- function(text) {
  if (grepl("`", text, fixed = TRUE, useBytes = TRUE)) paste("``", text, "``") else ticked(text)
}

# An expression as the user would type it.
typed <- function(expression) deparse1(expression, backtick = TRUE)

quoted <- function(x) paste0("\"", as_label(x), "\"")

# A label of the user's. In a knitted document its backticks are masked, so that they open no code.
as_label <- function(x) {
  if (is.null(getOption("spillgmm.divert"))) return(x)
  gsub("`", own_backtick, valid_text(as.character(x)), fixed = TRUE)
}

own_backtick <- "\002"

big <- function(n) {
  mark <- if (identical(getOption("OutDec"), ",")) " " else ","
  format(n, big.mark = mark, scientific = max(n) >= 1e15, trim = TRUE, digits = 3)
}

counted <- function(n, one, many = paste0(one, "s")) paste(big(n), if (n == 1) one else many)

number <- function(x, digits = 3) {
  vapply(x, format, "", digits = digits, scientific = 4, USE.NAMES = FALSE)
}

# Numbers with the same decimals: enough for `digits` in a typical one, and fewer in large ones.
even_digits <- function(x, digits) {
  sizes <- abs(x[is.finite(x) & x != 0])
  size <- if (length(sizes) > 0) stats::median(sizes) else 1
  decimals <- max(digits - 1 - floor(log10(size)), 0)
  text <- if (decimals > 8 || size >= 1e12) formatC(x, digits - 1, format = "e") else
    formatC(round(x, decimals) + 0, decimals, format = "f")
  ifelse(is.na(x), "", trimws(text))
}

percent <- function(x) paste0(number(100 * x), "%")

# Smaller p-values print as a bound.
least_printed_p <- 1e-4

# Whether a p-value is the least that its draws allow, their `floor`. It then prints as a bound.
at_floor <- function(p, floor) !is.na(p) & p <= floor * (1 + tie_tolerance)

rounded_up <- function(p, digits) {
  step <- 10^(floor(log10(p)) - digits + 1)
  number(ceiling(p / step - material_share) * step, digits)
}

p_equals <- function(p, floor = 0) {
  if (p < least_printed_p) return("p < 0.0001")
  if (at_floor(p, floor)) return(paste("p <=", rounded_up(p, 2)))
  # 0.0504 must not read as 0.05.
  paste("p =", number(p, if (signif(p, 2) %in% c(0.01, 0.05, 0.1)) 3 else 2))
}

# A table's column of p-values: their `text`, or "<=" and the value rounded up where `bound`.
p_column <- function(p, bound, digits, text = number(p, digits)) {
  bound <- which(bound & p > 0)
  replace(text, bound, paste0("<=", rounded_up(p[bound], digits)))
}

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

with_article <- function(label) paste(if (grepl("^[aeiou]", label)) "an" else "a", label)

simulated_label <- function(study) if (isTRUE(study$simulated)) " (simulated data)" else ""

axis_label <- function(name, unit) if (is.null(unit)) name else paste0(name, " (", unit, ")")

distance_label <- function(name, space) axis_label(name, space$unit %||% "units of the space")

# Printouts ----------------------------------------------------------------------------------------

# A printout is made of these parts, so that a knitted document can have the same ones.

# Hands a part to the document that is being knitted. FALSE if there is none.
diverted <- function(...) {
  divert <- getOption("spillgmm.divert")
  if (!is.null(divert)) divert(...)
  !is.null(divert)
}

code_spans <- "`` .*? ``|`[^`]*`"

valid_text <- function(text) {
  replace(text, !validEnc(text), iconv(text[!validEnc(text)], "UTF-8", "UTF-8", sub = "byte"))
}

# A paragraph, whose `role` may also be "title", "heading" or "item". Lines are not
# broken inside code, which is to be copied, or inside "p = 0.05".
say <- function(..., indent = 0, role = "text") {
  text <- valid_text(paste0(...))
  if (diverted(role, text)) return(invisible())
  unused <- function(mark) !any(grepl(mark, text, fixed = TRUE))
  glue <- Find(unused, c("@", "#", "^", ";")) %||% " "
  whole <- gregexpr(paste0(code_spans, "|\\bp [<=]+ "), text, perl = TRUE)
  regmatches(text, whole) <- lapply(regmatches(text, whole), chartr, old = " ", new = glue)
  width <- min(getOption("width"), 90)
  writeLines(chartr(glue, " ", strwrap(text, width = width, indent = indent, exdent = indent)))
}

say_title <- function(...) say(..., role = "title")

say_heading <- function(..., role = "heading") {
  writeLines("")
  say(..., role = role)
}

# A data frame, with its row names if it is `named`. `level` is that of its intervals.
say_table <- function(table, digits = NULL, level = NULL, named = FALSE) {
  if (diverted("table", table, digits, level, named)) return(invisible())
  print(table, row.names = named, digits = digits)
}

# A table of text whose rows have these `labels`, which need not differ.
say_rows <- function(labels, table) {
  writeLines("")
  if (diverted("table", cbind(" " = trimws(labels), table), NULL, NULL, FALSE)) return(invisible())
  text <- noquote(`rownames<-`(as.matrix(table), labels))
  print(text, right = TRUE, print.gap = if (ncol(text) > 3) 1 else 2)
}

# What follows the numbers: the settings, as `fields` with names, and then any `cautions`.
say_fields <- function(fields, cautions = NULL) {
  writeLines("")
  for (text in c(paste0(names(fields), ": ", fields, recycle0 = TRUE), cautions)) say(text)
}

# What was dropped, matched or assumed on the way to a result.
say_notes <- function(notes) {
  if (length(notes) == 0) return()
  say_heading("Notes:")
  for (text in notes) say(text, indent = 2, role = "item")
}
