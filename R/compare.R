#' Set fits side by side
#'
#' Compares maps for one outcome, or outcomes under one map. Criteria from different moments are
#' not on one scale, so compare the J tests and the sets, and do not pick the lowest curve.
#'
#' @param ... Named fits from [spill_gmm()], or one list of them. For `plot()`, arguments to
#'   [graphics::plot()].
#' @param x A comparison.
#' @param level,conf.level The confidence level.
#' @param row.names,optional Not used.
#' @return A list of the fits, of class `spill_comparison`. `as.data.frame()` and `tidy()` give a
#'   row for each fit and parameter, and `plot()` a panel for each.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fits <- spill_compare(
#'   share = spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward)),
#'   count = spill_gmm(income ~ baseline, study, exposure_ring(1:20, scale = "sum"))
#' )
#' fits
#' plot(fits)
#' @export
spill_compare <- function(...) {
  fits <- forced(list(...), "...")
  if (length(fits) == 1 && is.list(fits[[1]]) && !inherits(fits[[1]], "spill_fit")) {
    fits <- unclass(fits[[1]])
  } else {
    typed <- vapply(as.list(substitute(list(...)))[-1], function(x) {
      if (is.name(x)) as.character(x) else ""
    }, "")
    names(fits) <- ifelse(nzchar(names(fits) %||% character(length(fits))), names(fits), typed)
  }
  check_names(fits, "fit", "spill_compare(ring = a, gravity = b)")
  new_comparison(Map(check_fit, fits, names(fits)))
}

new_comparison <- function(fits) {
  structure(fits, class = c("spill_comparison", "list"), format_version = format_version)
}

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_compare
#' @export
tidy.spill_comparison <- function(x, conf.level = 0.95, ...) {
  rows <- Map(function(fit, name) {
    terms <- tidy(fit, conf.level = conf.level)[c("term", "estimate", "conf.low", "conf.high")]
    data.frame(
      fit = name, outcome = fit$problem$frame$outcome, map = fit$problem$map$label,
      terms[seq_len(max(1, nrow(terms))), ],
      glance(fit)[c("j.p.value", "spillover.p.value", "nobs")],
      row.names = NULL
    )
  }, x, names(x))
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
  say(counted(length(x), "fit"), " side by side", simulated_label(x[[1]]$problem$study))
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
  maps <- lapply(x, function(fit) fit$problem$map)
  shown <- which(!vapply(maps, is_fixed, NA))
  if (length(shown) == 0) {
    abort("argument", "These maps are all fixed, so there is no path to plot.")
  }
  panels <- lapply(maps[shown], function(map) if (isTRUE(map$is_index)) "" else colnames(map$grid))
  with_panels(sum(lengths(panels)), for (k in seq_along(shown)) {
    fit <- x[[shown[k]]]
    title <- plot_title(fit$problem, names(x)[shown[k]])
    for (name in panels[[k]]) {
      if (nzchar(name)) plot_criterion(fit, name, level, ..., title = title) else
        plot_weights(fit, level, ..., title = title)
    }
  })
  invisible(x)
}
