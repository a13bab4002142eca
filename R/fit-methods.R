#' Read a fit
#'
#' `print()` answers the three questions in words. `summary()` adds the settings and the path.
#' `plot()` draws the criterion along the grid, with the estimate and the confidence set; for an
#' index it draws each weight against distance. `update()` refits with changed arguments.
#'
#' @param x,object A fit from [spill_gmm()].
#' @param level,conf.level The confidence level. Tests are read at one less it.
#' @param conf.int Whether to add the hull of the confidence set or, for an index, Wald limits.
#' @param row.names,optional Not used.
#' @param ... For `plot()`, passed to [graphics::plot()]. For `update()`, the arguments to change.
#' @return
#' * `coef()`: the named estimate.
#' * `as.data.frame()`: the path, a row for each grid value, with `theta` (or a column for each
#'   parameter), `statistic`, `df`, the randomization `p.value` and the chi-square `p.chisq`. Under
#'   `method = "twostep"` it also has the `criterion` that was minimized. An index has one row.
#' * `tidy()`: a row for each parameter. `glance()`: one row, with the J test and the test of no
#'   spillovers.
#' * `nobs()`: the number of units used.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_gmm(income ~ baseline, study, exposure_ring(1:20, ~population, exclude = ~ward))
#' summary(fit)
#' tidy(fit)
#' glance(update(fit, . ~ . + log(population)))
#' @name spill_fit
NULL

#' @rdname spill_fit
#' @export
coef.spill_fit <- function(object, ...) {
  stats::setNames(as.vector(object$theta), colnames(object$theta) %||% character())
}

#' @rdname spill_fit
#' @export
nobs.spill_fit <- function(object, ...) length(object$problem$frame$rows)

# nolint start: object_name_linter. The generics fix these arguments' names.

#' @rdname spill_fit
#' @export
as.data.frame.spill_fit <- function(x, row.names = NULL, optional = FALSE, ...) {
  map <- check_fit(x, "x")$problem$map
  theta <- if (isTRUE(map$is_index)) x$theta else map$grid
  values <- if (ncol(theta) > 1) as.data.frame(theta) else data.frame(theta = c(theta, NA)[
    seq_len(nrow(theta))
  ])
  path <- cbind(values, x$path[names(x$path) != "log_p"])
  rownames(path) <- NULL
  path
}

#' @rdname spill_fit
#' @export
tidy.spill_fit <- function(x, conf.int = TRUE, conf.level = 0.95, ...) {
  estimate <- coef(check_fit(x, "x"))
  table <- data.frame(term = names(estimate), estimate = unname(estimate))
  wald <- isTRUE(x$problem$map$is_index)
  table$std.error <- if (wald) unname(sqrt(diag(vcov(x)))) else rep(NA_real_, nrow(table))
  if (check_flag(conf.int, "conf.int")) {
    limits <- unname(confint(x, level = conf.level))
    if (is_fixed(x$problem$map)) limits[] <- NA
    table$conf.low <- limits[, 1]
    table$conf.high <- limits[, 2]
  }
  table
}

# nolint end

#' @rdname spill_fit
#' @export
glance.spill_fit <- function(x, ...) {
  j <- j_test(check_fit(x, "x"))
  data.frame(
    nobs = nobs(x), clusters = x$n_clusters, draws = x$problem$study$assignments$count - 1,
    j.statistic = j$statistic, j.df = j$df, j.p.value = j$p.value,
    spillover.p.value = x$no_spillovers$p.value
  )
}

#' @rdname spill_fit
#' @export
summary.spill_fit <- function(object, level = 0.95, ...) {
  check_no_dots(...)
  structure(class = "summary.spill_fit", list(
    fit = check_fit(object, "object"), level = check_level(level), path = as.data.frame(object),
    sieve = if (has_sieve(object$problem)) spill_sieve(object)
  ))
}

#' @export
print.summary.spill_fit <- function(x, ...) {
  print(x$fit, level = x$level)
  problem <- x$fit$problem
  moments <- problem$moments
  writeLines("")
  say(
    "Moments: ", length(moments$psi_of), ", from ", moments$label,
    if (!is.null(moments$breaks)) {
      paste(" out to", with_unit(number(max(moments$breaks)), problem$study$space$unit))
    },
    ". Projection: ", problem$projection$label, ". Weight: ", problem$covariance$label,
    if (problem$method == "twostep") ", in two steps", ". Outcome: ",
    if (problem$adjust) "adjusted." else "raw."
  )
  if (nrow(x$path) > 1) {
    shown <- unique(round(seq(1, nrow(x$path), length.out = min(15, nrow(x$path)))))
    writeLines("")
    say("The path, at ", length(shown), " of ", counted(nrow(x$path), "grid value"), ":")
    print(x$path[shown, ], row.names = FALSE, digits = 3)
  }
  if (!is.null(x$sieve)) {
    writeLines("")
    print(x$sieve)
  }
  invisible(x)
}
