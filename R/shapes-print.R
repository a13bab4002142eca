# The printout of a fit of exposure_shapes().

#' @export
print.spill_shapes <- function(x, level = 0.95, ..., digits = 3) {
  level <- read_level("print", level, missing(level), ...)
  fit <- check_fit(x, "x")
  check_fit_level(fit, level)
  say_answers(fit, NULL, list(
    "Are there spillovers?" = shown_verdict(fit, level),
    "How far do they reach?" = arrival_verdict(fit, level),
    "What is assumed?" = assumption_verdict(fit, level)
  ))
  bands <- fit_reduction(fit)$bands
  if (!is_accepted(bands$p.value %||% 1, level)) say_table(bands$table, check_digits(digits))
  invisible(x)
}

arrival_verdict <- function(fit, level) {
  unit <- fit$parameter$unit
  within <- with_unit(number(searched_map(fit$hypothesis)$reach), unit)
  if (!shows_spillovers(fit, level)) {
    return(paste0(
      cannot_say(fit, level), " If no spillovers at all is plausible, so is every reach up to ",
      within, "."
    ))
  }
  best <- with_unit(number(coef(fit)), unit)
  limits <- confint(fit, level = level)
  spans <- with_unit(paste(number(limits[, 1]), "to", number(limits[, 2])), unit)
  paste0(
    "Half of the spillover arrives within ", best[1], " (", percent(level), " interval ", spans[1],
    "), and 90% within ", best[2], " (", spans[2], ")."
  )
}

assumption_verdict <- function(fit, level) {
  within <- with_unit(number(searched_map(fit$hypothesis)$reach), fit$parameter$unit)
  bands <- map_test(fit)$p.value
  rivals <- rival_p_value(fit)
  c(
    paste0("The spillover has one sign, fades with distance, and ends by ", within, "."),
    if (!is_accepted(bands, level)) {
      paste0(
        "The data reject that (", p_equals(bands, map_floor(fit)), "): it does not fade, or goes ",
        "farther. Compare the slopes by band, and see `spill_distance()`."
      )
    },
    if (!is_accepted(rivals, level)) {
      paste0("The alternatives in `rivals` fit better (", p_equals(rivals, map_floor(fit)), ").")
    }
  )
}
