#' Reports with R Markdown
#'
#' Start a referee's appendix from the package's template, or put any result in a document of your
#' own. Both knit to HTML, PDF and Word.
#'
#' @section The template:
#' ```r
#' rmarkdown::draft("report.Rmd", "report", "spillgmm")
#' rmarkdown::render("report.Rmd", "all")
#' ```
#' In RStudio, it is "Spillover report" under File, New File, R Markdown, From Template. It has the
#' design, the table and figure of [spillover()], the effect by distance, robustness checks and a
#' methods paragraph. It runs as it stands on simulated data. For your own, change the chunk
#' `experiment`.
#'
#' @section Results in a document:
#' A study, a result or a `summary()` that stands alone in a chunk is knitted as text and tables.
#' They say what the printout says, with each pair of limits in one column. Your own labels, such as
#' the names of outcomes, arms and blocks, are never read as Markdown, HTML or LaTeX.
#'
#' The result of [spillover()] is one captioned table, with a column for each outcome, arm or group.
#' The chunk option `tab.cap` replaces its caption.
#'
#' Inside a sentence, an effect, a policy or a fit becomes its estimates with their intervals, such
#' as "1.48 (95% interval 1.31 to 2.87)".
#'
#' For the console's printout instead, call `print()` on the result, or set the chunk option
#' `render = knitr::normal_print`. Documents that do not go through pandoc always get that.
#'
#' @param x A study, a result, or its summary.
#' @param ... Passed to `print()`, as in `knitr::knit_print(effect, level = 0.9, digits = 2)`.
#' @param options,inline Given by knitr.
#' @return Markdown, which knitr puts in the document as it is.
#' @seealso [spill_tables] for several results side by side, and [autoplot] for ggplots.
#' @examplesIf requireNamespace("rmarkdown", quietly = TRUE)
#' report <- rmarkdown::draft(tempfile(fileext = ".Rmd"), "report", "spillgmm", edit = FALSE)
#' writeLines(readLines(report, 12))
#' unlink(report)
#' @name spill_report
NULL

#' @rdname spill_report
#' @exportS3Method knitr::knit_print
knit_print.spill_fit <- function(x, ..., options = NULL, inline = FALSE) {
  if (inline) return(inline_words(x, ...))
  if (is.null(knitr::pandoc_to())) return(invisible(print(x, ...)))
  lines <- markdown_lines(print(x, ...))
  # MathJax would read a label such as \(a\) in the browser, whatever pandoc made of it.
  if (knitr::is_html_output(excludes = c("markdown", "gfm"))) {
    lines <- c("<div class=\"spillgmm tex2jax_ignore mathjax_ignore\">", lines, "", "</div>")
  }
  knitr::asis_output(paste(c("", "", lines, "", ""), collapse = "\n"))
}

# A result inside a sentence: each estimate with its interval, named if there are several.
inline_words <- function(x, level = 0.95, digits = 3, ...) {
  kinds <- c("spill_fit", "spill_estimates", "spill_exhibit", "spill_results", "spillover")
  rows <- if (inherits(x, kinds)) table_terms(x, conf.level = level)
  if (is.null(rows$conf.low) || nrow(rows) == 0) {
    abort(
      "argument", "This result has no estimate to put in a sentence. Give it a chunk of its own, ",
      "or pick a number from `tidy()` or `glance()`."
    )
  }
  cells <- estimate_cells(rows, digits)
  text <- paste0(cells$estimate, " (", percent(level), " interval ", cells$limits, ")")
  if (nrow(rows) > 1) {
    text <- paste0(trimws(paste(rows$label, rows[["qualifier"]])), ": ", text, collapse = "; ")
  }
  if (is.null(knitr::pandoc_to())) text else literal(text)
}

knit_registrations <- function() {
  summarized <- paste0("spill_", c("study", "fit", "estimates", "exhibit"))
  others <- paste0("spill_", c(
    "comparison", "results", "path", "split", "support", "power", "sieve", "check", "plan"
  ))
  summarized <- c(summarized, "spillover")
  classes <- c(setdiff(summarized, "spill_fit"), paste0("summary.", summarized), others)
  sprintf("S3method(knitr::knit_print, %s, knit_print.spill_fit)", classes)
}

#' @evalNamespace knit_registrations()
NULL

# The parts that a `printout` says, as Markdown. Whatever else it prints is kept verbatim.
markdown_lines <- function(printout) {
  mark <- "\001"
  before <- options(spillgmm.divert = function(role, ...) {
    lines <- switch(role,
      table = markdown_table(...),
      results = markdown_results(...),
      markdown_paragraph(role, ...)
    )
    gap <- if (role != "item") ""
    writeLines(paste0(mark, c(gap, lines, gap)))
  })
  on.exit(options(before))
  lines <- utils::capture.output(invisible(printout))
  ifelse(startsWith(lines, mark), substring(lines, 2), sub("^(.)", "    \\1", lines))
}

# Text that pandoc cannot take for markup, in ASCII so that no locale can spoil it. Backslashes
# would not do, since R Markdown reads \( and \[ as mathematics.
literal <- function(text) {
  text <- gsub("[\t\r\n ]+", " ", enc2utf8(valid_text(text)))
  text <- gsub(own_backtick, "`", text, fixed = TRUE)
  vapply(text, FUN.VALUE = "", USE.NAMES = FALSE, function(one) {
    codes <- utf8ToInt(one)
    characters <- intToUtf8(codes, multiple = TRUE)
    plain <- characters %in% c(letters, LETTERS, 0:9, " ", ",")
    paste(ifelse(plain, characters, paste0("&#", codes, ";")), collapse = "")
  })
}

# pdflatex knows these signs only as commands.
markdown_sign <- function(name) {
  if (!knitr::is_latex_output()) return(paste0("&", name, ";"))
  paste0("`$", c(le = "\\le", minus = "-")[[name]], "$`{=latex}")
}

# Only code, and the sign of a p-value's bound, are more than text.
markdown_paragraph <- function(role, text) {
  bound <- "(?<=\\bp |the treated |the untreated )<=(?= )"
  found <- gregexpr(paste0(code_spans, "|", bound), text, perl = TRUE)
  pieces <- regmatches(text, found, invert = NA)[[1]]
  special <- seq_along(pieces) %% 2 == 0
  pieces[!special] <- literal(pieces[!special])
  pieces[special] <- vapply(pieces[special], FUN.VALUE = "", function(piece) {
    if (piece == "<=") markdown_sign("le") else markdown_code(piece)
  })
  text <- trimws(paste(pieces, collapse = ""))
  switch(role,
    title = paste0("**", text, "**"),
    heading = paste0("*", text, "*"),
    item = paste("-", text),
    text
  )
}

# A label may hold backticks of its own, so the fence is longer than any run of them.
markdown_code <- function(span) {
  code <- gsub("\\s+", " ", sub("(?s)^`` (.*) ``$|^`(.*)`$", "\\1\\2", span, perl = TRUE))
  if (!nzchar(trimws(code))) return(literal(span))
  code <- gsub(own_backtick, "`", code, fixed = TRUE)
  fence <- strrep("`", 1 + max(attr(gregexpr("`+", code)[[1]], "match.length"), 0))
  paste(fence, code, fence)
}

# Tables -------------------------------------------------------------------------------------------

column_words <- c(
  std.error = "std. error", p.value = "p-value", p.chisq = "p, chi-square", p.ratio = "p, ratio",
  p.none = "p, no spillovers", spillover.p.value = "p, no spillovers",
  spillover.p.adjusted = "p, adjusted", j.p.value = "p, moments",
  rival.p.value = "p, alternatives", n.effective = "effective n"
)

# The arguments are those of say_table().
markdown_table <- function(table, digits, level, named) {
  if (is.character(table[["term"]])) {
    ours <- grepl("[.](treatment|exposure)", table$term)
    table$term[ours] <- term_words(table$term[ours])
  }
  table <- rounded_alike(table, digits)
  columns <- lapply(format(table, digits = digits, justify = "none"), trimws)
  columns <- c(if (named) list(rownames(table)), with_intervals(columns, level))
  heads <- names(columns)
  heads <- ifelse(heads %in% names(column_words), column_words[heads], heads)
  figures <- vapply(columns, function(cells) all(grepl(figure_pattern, cells)), NA)
  figures[1] <- figures[1] && !named && !is.character(table[[1]])
  rules <- strrep("-", ceiling(100 * column_shares(columns, heads)))
  cells <- Map(columns, figures, f = function(cells, figure) {
    if (figure) markdown_figures(cells) else literal(cells)
  })
  rules <- ifelse(figures, paste0(rules, ":"), paste0(":", rules))
  paste0("|", do.call(paste, c(unname(Map(c, literal(heads), rules, cells)), sep = "|")), "|")
}

# The results_table() of spillover(), under its `caption` or the chunk's own.
markdown_results <- function(table, caption) {
  labels <- rownames(table)
  rownames(table) <- NULL
  lines <- markdown_table(data.frame(" " = labels, table, check.names = FALSE), NULL, NULL, FALSE)
  indented <- 2 + which(startsWith(labels, " "))
  lines[indented] <- sub("|", "|&#160;&#160;&#160;", lines[indented], fixed = TRUE)
  own <- paste0(literal(caption[1]), ". ", literal(caption[2]), ".")
  c(paste("Table:", knitr::opts_current$get("tab.cap") %||% own), "", lines)
}

# Each column's share of the page, which pandoc reads from the length of its rule. On a crowded page
# cells wrap between words, and the room that is left keeps numbers from breaking.
column_shares <- function(columns, heads) {
  longest <- function(text) max(nchar(unlist(text), "bytes"), 0)
  words <- mapply(function(cells, head) longest(strsplit(c(cells, head), " ")), columns, heads)
  rest <- pmax(vapply(columns, longest, 0) - words, 0)
  # In characters, with 3 for each column's padding. Word's type is the largest.
  page <- if (knitr::pandoc_to("docx")) 65 else 95
  widths <- 3 + words + rest * min(max(page - sum(3 + words), 0) / max(sum(rest), 1), 1)
  widths / sum(widths)
}

# Estimates, errors and limits get the same decimals: enough for `digits` in each row's largest
# figure, and for one fewer in the width of its interval.
rounded_alike <- function(table, digits) {
  if (!is.numeric(table[["conf.low"]])) return(table)
  alike <- grepl("^(estimate|std[.]error|(conf|joint|fixed)[.](low|high))$", names(table))
  figures <- as.matrix(table[alike])
  sizes <- c(apply(abs(figures), 1, max, 0, na.rm = TRUE), 10 * (table$conf.high - table$conf.low))
  least <- min(sizes[which(sizes > 0)], 10^digits)
  decimals <- min(max(digits - 1 - floor(log10(least)), 0), 20)
  text <- format(round(figures, decimals), digits = 15, nsmall = decimals, scientific = 4)
  replace(table, alike, as.data.frame(text))
}

# A cell of numbers, with any bounds, brackets and shares.
figure_pattern <- "^([-+<=0-9.,e%() ]|\\[|\\]|NA|NaN|Inf|of|to)*$"

markdown_figures <- function(cells) {
  cells <- literal(sub("<1e-04", "<0.0001", cells, fixed = TRUE))
  cells <- gsub(literal("<="), markdown_sign("le"), cells, fixed = TRUE)
  minus <- gregexpr("(^|(?<= )|(?<=&#91;))&#45;", cells, perl = TRUE)
  regmatches(cells, minus) <- markdown_sign("minus")
  cells
}

# Each pair of limits as one column.
with_intervals <- function(columns, level) {
  heads <- c(
    conf = if (is.null(level)) "limits" else paste(percent(level), "interval"),
    joint = "joint limits", fixed = "fixed limits"
  )
  for (kind in names(heads)) {
    at <- match(paste0(kind, c(".low", ".high")), names(columns))
    if (anyNA(at)) next
    low <- columns[[at[1]]]
    columns[[at[1]]] <- ifelse(nzchar(low), paste0("[", low, ", ", columns[[at[2]]], "]"), "")
    names(columns)[at[1]] <- heads[[kind]]
    columns[[at[2]]] <- NULL
  }
  columns
}
