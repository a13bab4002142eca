# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_compare
#' @export
tidy.spill_comparison <- function(x, conf.level = 0.95, ...) {
  rows <- Map(function(fit, name) {
    terms <- tidy(fit, conf.level = conf.level)[c("term", "estimate", "conf.low", "conf.high")]
    data.frame(
      fit = name, outcome = fit$frame$outcome, map = searched_map(fit$hypothesis)$label,
      terms[seq_len(max(1, nrow(terms))), ],
      glance(fit)[c("j.p.value", "spillover.p.value", "nobs")],
      row.names = NULL
    )
  }, lapply(x, check_fit), names(x))
  do.call(rbind, unname(rows))
}

#' @rdname spill_compare
#' @export
as.data.frame.spill_comparison <- function(x, row.names = NULL, optional = FALSE, ...) tidy(x)

# nolint end

#' @export
summary.spill_comparison <- function(object, ...) tidy(object, ...)

#' @export
coef.spill_comparison <- function(object, ...) lapply(object, coef)

#' @export
confint.spill_comparison <- function(object, parm, level = 0.95, ...) {
  lapply(object, confint, level = level, ...)
}

#' @export
nobs.spill_comparison <- function(object, ...) vapply(object, nobs, 0L)

#' @export
glance.spill_comparison <- function(x, ...) {
  data.frame(fit = names(x), do.call(rbind, unname(lapply(x, glance))))
}

#' @rdname spill_compare
#' @export
print.spill_comparison <- function(x, level = 0.95, ...) {
  say(counted(length(x), "fit"), " side by side", simulated_label(fit_study(check_fit(x[[1]]))))
  table <- tidy(x, conf.level = level)
  print(table[!names(table) %in% c("outcome", "map", "nobs")], row.names = FALSE, digits = 3)
  say(
    "The limits are those of the ", percent(level), " confidence set, which may have gaps. ",
    "A small j.p.value rejects the map; a large spillover.p.value means that no spillovers show."
  )
  invisible(x)
}

#' @rdname spill_compare
#' @export
plot.spill_comparison <- function(x, level = 0.95, ...) {
  fits <- Filter(function(fit) is_estimated(fit$parameter), lapply(x, check_fit))
  if (length(fits) == 0) abort("argument", "These maps are all fixed, so there is no path to plot.")
  views <- lapply(fits, function(fit) parameter_views(fit$parameter, fit, level))
  with_panels(sum(lengths(views)), for (name in names(fits)) {
    for (view in views[[name]]) draw_view(view, outcome_title(fits[[name]], name), ...)
  })
  invisible(x)
}
