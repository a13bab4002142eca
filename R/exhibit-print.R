# The effects by distance and by exposure, in words.

# What one band's coefficient is the effect of.
measure_words <- function(x) {
  source <- paste0(if (x$dosed) "unit of treatment" else "treated source", x$arm)
  switch(x$measure,
    sum = if (is.null(x$size)) paste("one more", source) else
      paste0("one more treated unit of ", ticked(x$size), x$arm),
    share = paste0(
      if (x$dosed) "one more unit of mean treatment" else "treating all sources", x$arm
    ),
    nearest = paste0("the nearest treated source", x$arm, " lying")
  )
}

#' @rdname spill_exhibits
#' @export
print.spill_distance <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  table <- tidy(x, conf.level = level)
  say("Effect on ", x$outcome, simulated_label(x), " of ", measure_words(x), " in each band")
  say(
    counted(x$nobs, "unit"), if (!is.null(x$unit)) paste("; distances in", x$unit),
    if (!is.null(x$exclude)) paste("; sources outside the unit's own", x$exclude),
    if (x$lag > 0) paste0("; ", counted(x$lag, "period"), " earlier"), "; ", x$covariance, "."
  )
  writeLines("")
  print(table[!names(table) %in% c("term", "p.value")], row.names = FALSE, digits = digits)
  shown <- which(table$joint.low > 0 | table$joint.high < 0)
  say(
    "The joint limits hold for all bands at once, with ", percent(level),
    " confidence. They exclude ",
    "0 in ",
    if (length(shown) == 0) "no band" else with_unit(first_few(table$term[shown], 10), x$unit), "."
  )
  own <- if (!is.null(x$own)) inference_columns(x$own, "fixed", level)
  for (k in which(!is.na(own$estimate))) {
    say(
      "The effect of ", if (nrow(own) == 1) "own treatment" else ticked(rownames(x$own$value)[k]),
      " is ",
      number(own$estimate[k], digits), " (", number(own$conf.low[k], digits), " to ",
      number(own$conf.high[k], digits), ")."
    )
  }
  for (text in band_cautions(x)) say(text)
  invisible(x)
}

line_verdict <- function(x, level) {
  line <- x$line
  if (is.na(line$slope)) return("The regression gives no slope, so there is no line to test.")
  subject <- paste0("The regression's line, of slope ", number(line$slope), ", ")
  if (is.na(line$p.value)) return(paste0(subject, "cannot be tested on so few cells."))
  if (is_accepted(line$p.value, level)) {
    return(paste0(subject, "is not rejected (", p_equals(line$p.value), ")."))
  }
  paste0(
    subject, "does not fit these cells (", p_equals(line$p.value), "). Do not extrapolate it. Try ",
    "other terms in `spill_effect()`, such as `I(.exposure^2)`",
    if (!anyNA(tidy(x)$treatment)) " or `.treatment:.exposure`", "."
  )
}

print_cells <- function(table, columns, digits) {
  columns <- c(columns, "estimate", "conf.low", "conf.high", "unreachable", "n.effective")
  table$n.effective <- round(table$n.effective)
  print(cbind(cell = table$term, table[columns])[table$n > 0, ], row.names = FALSE, digits = digits)
}

print_beside <- function(x, labels, level, digits) {
  beside <- x$beside
  writeLines("")
  say(
    "The reference cell has only ", counted(x$cells$n[x$reference], "unit"),
    ", which widens every interval. Against ", quoted(labels[beside$reference]), ", which has ",
    big(x$cells$n[beside$reference]),
    if (!is.na(beside$bin)) paste0(" (`reference = ", beside$bin, "`)"), ":"
  )
  contrasts <- inference_columns(beside$table, x$uncertainty, level)
  print_cells(cbind(term = labels, beside$counts, contrasts), NULL, digits)
}

#' @rdname spill_exhibits
#' @export
print.spill_response <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  digits <- check_digits(digits)
  table <- tidy(x, conf.level = level)
  own <- if (!anyNA(table$treatment)) "own treatment and "
  say("Mean ", x$outcome, simulated_label(x), " by ", own, "exposure")
  say(
    counted(x$nobs, "unit"), "; ", x$map, if (x$adjusted) "; adjusted for the controls",
    ". Each estimate ",
    "is a contrast with ", quoted(table$term[x$reference]), ". ",
    describe_uncertainty(x$uncertainty), "."
  )
  writeLines("")
  print_cells(table, c("n", "mean"), digits)
  local <- if (isTRUE(x[["local"]])) {
    paste(
      "The controls nearly decide which cells some units can reach, so each mean stands only for",
      "those that can reach its own. Compare cells by their contrasts."
    )
  }
  say(paste(c(local, line_verdict(x, level), thin_cells(x), x$caution), collapse = " "))
  if (!is.null(x[["beside"]])) print_beside(x, table$term, level, digits)
  if (!is.null(x$saturation)) {
    writeLines("")
    say("By saturation, with ", x$average, " counting equally:")
    rows <- tidy(x, conf.level = level, table = "saturation")
    print(rows[!names(rows) %in% c("groups", "p.value")], row.names = FALSE, digits = digits)
  }
  invisible(x)
}

#' @rdname spill_exhibits
#' @export
summary.spill_exhibit <- function(object, level = 0.95, ...) {
  level <- check_level(read_level("summary", level, missing(level), ...))
  structure(
    list(exhibit = check_exhibit(object, "object"), level = level), class = "summary.spill_exhibit"
  )
}

#' @export
print.summary.spill_exhibit <- function(x, ..., digits = 3) {
  warn_settled_level("print", x$level, "`summary()`", ...)
  print(x$exhibit, level = x$level, digits = digits)
  say_notes(x$exhibit$notes)
  invisible(x)
}
