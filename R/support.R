#' How far must an index reach?
#'
#' Fits an index at every support, and tests each against the widest. The statistic is the rise in
#' the minimized criterion, read as chi-square on the number of bands dropped. Every support uses
#' the same design functions. The smallest support that is not rejected is selected.
#'
#' Beside it stands the rule that it replaces: the support whose regression on the bands has the
#' lowest BIC, with N the number of sources that have units.
#'
#' Intervals at the selected support do not allow for the selection. Look along the whole path, with
#' [spill_effect()], and check with [spill_split()].
#'
#' @inheritParams spill_gmm
#' @param exposure An [exposure_index()]. Its `support` is the widest that is tried.
#' @param ... Other arguments of [spill_gmm()]. For `plot()`, arguments to [graphics::plot()].
#' @param level A support is rejected if its p-value is at most one less this.
#' @param x,object The result.
#' @param row.names,optional Not used.
#' @return A list of class `spill_support`: `selected`, the support; `fit`, the fit there; `fits`,
#'   all of them; `bic`, the support that BIC selects. As a data frame it has `support`,
#'   `statistic`, `df` and `p.value`; `tidy()` adds the BIC and each fit's J test.
#' @examples
#' study <- spill_study(spill_example("transfers"), ~treated,
#'   design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
#'   id = ~village, amount = ~amount, draws = 99, seed = 1
#' )
#' support <- spill_support(spending ~ baseline, study,
#'   exposure_index(c(0, 2, 4, 6), size = ~population),
#'   data = spill_example("households")
#' )
#' support
#' plot(spill_effect(support))
#' @export
spill_support <- function(formula, study, exposure, ..., level = 0.95) {
  call <- saved_call(match.call(), quote(spillgmm::spill_support))
  check_class(exposure, "exposure", "spill_exposure_index", "`exposure_index()`")
  if (!is.null(formulas_by_outcome(formula))) refuse_argument("formula", "for one outcome")
  problem <- new_problem(need_treatment(check_study(study)), exposure, ...)
  problem$frame <- outcome_frame(problem, formula)
  once_each(fit_supports(problem, check_level(level), call))
}

fit_supports <- function(problem, level, call) {
  engine <- new_engine(problem)
  check_moments_fit(engine)
  no_spillovers <- pass_tests(evaluate(engine, NULL), engine)
  n_bands <- ncol(problem$map$grid)
  show <- progress_meter("Fitting supports")
  fits <- vector("list", n_bands)
  hint <- NULL
  for (m in seq_len(n_bands)) {
    engine$map <- problem$map <- with_support(problem$map, m)
    # Only the selected fit's weights are shown, so only it need warn about them.
    search <- quietly(search_index(engine, hint))
    hint <- search$theta
    fits[[m]] <- new_fit(
      problem, search, no_spillovers, engine$sites, support_call(call, problem$map)
    )
    show((m / n_bands)^2)
  }
  minima <- vapply(fits, function(fit) fit$test$statistic, 0)
  table <- data.frame(
    support = problem$map$breaks[seq_len(n_bands) + 1],
    statistic = pmax(minima - minima[n_bands], 0), df = n_bands - seq_len(n_bands)
  )
  table$p.value <- ifelse(
    table$df == 0, 1, stats::pchisq(table$statistic, table$df, lower.tail = FALSE)
  )
  chosen <- which(is_accepted(table$p.value, level))[1]
  warn_about_weights(fits[[chosen]]$theta)
  bic <- ring_bic(engine)
  new_saved(class = "spill_support", list(
    selected = table$support[chosen], fit = fits[[chosen]], fits = fits, table = table,
    bic = table$support[which.min(bic)], bic_values = bic, level = level, call = call
  ))
}

# The call that would fit one support alone, for update().
support_call <- function(call, map) {
  call[[1]] <- quote(spillgmm::spill_gmm)
  call$level <- NULL
  call$exposure <- bquote(utils::modifyList(.(call$exposure), list(support = .(map$support))))
  call
}

ring_bic <- function(engine) {
  sites <- engine$sites
  frame <- engine$frame
  n_bands <- ncol(engine$map$grid)
  bands <- summarize_field(dense_field(annuli(engine$map, sites)[seq_len(n_bands)]), sites)$observed
  n <- length(unique(sites$own %||% seq_len(sites$n)))
  vapply(seq_len(n_bands), FUN.VALUE = 0, function(m) {
    design <- cbind(engine$fixed_observed, bands[, seq_len(m)])[sites$of_unit, , drop = FALSE]
    controls <- new_controls(frame, cbind(frame$x, design))
    variance <- sum(remove_controls(controls, matrix(frame$y))^2) / sum(frame$weights)
    n * log(variance) + controls$rank * log(n)
  })
}

check_support <- function(x, arg) check_saved(x, arg, "spill_support", "`spill_support()`")

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_support
#' @export
as.data.frame.spill_support <- function(x, row.names = NULL, optional = FALSE, ...) x$table
# nolint end

#' @rdname spill_support
#' @export
tidy.spill_support <- function(x, ...) {
  cbind(x$table,
    bic = x$bic_values, j.p.value = vapply(x$fits, function(fit) j_test(fit)$p.value, 0)
  )
}

#' @export
glance.spill_support <- function(x, ...) cbind(selected = x$selected, bic = x$bic, glance(x$fit))

#' @export
coef.spill_support <- function(object, ...) coef(object$fit)

#' @export
vcov.spill_support <- function(object, ...) vcov(object$fit, ...)

#' @export
confint.spill_support <- function(object, parm, level = 0.95, ...) confint(object$fit, parm, level)

#' @export
nobs.spill_support <- function(object, ...) nobs(object$fit)

#' @rdname spill_support
#' @export
summary.spill_support <- function(object, ...) tidy(object)

#' @rdname spill_support
#' @export
print.spill_support <- function(x, ...) {
  problem <- check_support(x, "x")$fit$problem
  distance <- function(value) with_unit(number(value), problem$study$space$unit)
  say("Support of the index for ", plot_title(problem))
  writeLines("")
  if (!shows_spillovers(x$fit, x$level)) say(spillover_verdict(x$fit, x$level))
  say(
    "The smallest support that is not rejected at ", percent(1 - x$level), " is ",
    distance(x$selected), ". BIC would choose ", distance(x$bic), ".",
    if (x$selected == max(x$table$support)) " The test chose the widest tried, so try wider ones."
  )
  say("Does the index fit there? ", fit_verdict(x$fit, x$level))
  writeLines("")
  print(tidy(x), row.names = FALSE, digits = 3)
  invisible(x)
}

#' @rdname spill_support
#' @export
plot.spill_support <- function(x, ...) {
  plot_support_test(check_support(x, "x"), plot_title(x$fit$problem), ...)
  invisible(x)
}

open_support_plot <- function(support, y, defaults, ...) {
  at <- support$table$support
  half <- max(half_step(at), at[1] / 4 * (length(at) == 1))
  xlab <- distance_label("support", support$fit$problem$study$space)
  open_plot(
    range(at) + c(-half, half), y, c(defaults, xlab = xlab, xaxt = "n"), ...
  )
  graphics::axis(1, at)
  shade_pieces(support$selected, support$selected, half)
  half
}

plot_support_test <- function(support, title, ...) {
  table <- support$table
  open_support_plot(support, c(0, 1), list(ylab = "p-value", main = title), ...)
  graphics::abline(h = 1 - support$level, lty = 2)
  graphics::lines(table$support, table$p.value, type = "o", pch = 19)
  top_legend(
    legend = c(paste(percent(1 - support$level), "level"), "selected support"), lty = c(2, NA),
    pch = c(NA, 15), pt.cex = 2, col = c("black", set_shade)
  )
}
