#' Select the support of an index
#'
#' Chooses how many bands of distance an index needs. The index is fitted at every *support*, or
#' outer edge, with the same design functions, and each is tested against the widest. With \eqn{S_k}
#' the minimized GMM criterion on the first \eqn{k} of \eqn{K} bands, the statistic is
#' \deqn{D_k = S_k - S_K,}{D_k = S_k - S_K,}
#' referred to chi-square on \eqn{K - k} degrees of freedom. The smallest support that is not
#' rejected is selected.
#'
#' For comparison, it reports the support whose regression on the bands has the lowest BIC. There
#' the sample size is the number of sources (rows that are assigned treatment) that have units.
#'
#' Intervals at the selected support ignore the selection. Look at every support with
#' [spill_effect()], and check with [spill_split()].
#'
#' With `cbind(y1, y2) ~ ...`, each outcome selects its own support. [spill_effect()],
#' [spill_policy()] and [spill_split()] take the whole list, and [spill_results] says how to make
#' one table or figure of it.
#'
#' @inheritParams spill_gmm
#' @param exposure An [exposure_index()]. Its `support` is the widest that is tried.
#' @param ... Other arguments of [spill_gmm()]. For `plot()`, arguments to [graphics::plot()].
#' @param level A support is rejected if its p-value is at most one less this.
#' @param x,object The result.
#' @param table `"selected"` keeps only the selected support's row.
#' @param row.names,optional Not used.
#' @return A list of class `spill_support`: `selected`, the support; `fit`, the fit there; `fits`,
#'   all of them; `bic`, the support that BIC selects. As a data frame it has `support`,
#'   `statistic`, `df` and `p.value`; `tidy()` adds the BIC and each fit's J test. For several
#'   outcomes or arms, a list of class [spill_results] with one for each.
#' @inherit spillgmm-package references
#' @seealso [exposure_index()], [spill_path], [spill_split()].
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
#' @order 1
#' @export
spill_support <- function(formula, study, exposure, ..., level = 0.95) {
  call <- saved_call(match.call(), quote(spillgmm::spill_support))
  check_class(exposure, "exposure", "spill_exposure_index", "`exposure_index()`")
  study <- need_treatment(check_study(study))
  check_level(level)
  given <- as.call(list(quote(read_gmm), study = NULL, exposure = exposure, ...))
  arguments <- as.list(match.call(read_gmm, given))[-1]
  for_outcomes_and_arms(formula, exposure, study, new_results, function(one, formulas) {
    read <- noting(read_gmm(study, one, ...))
    columns <- column_names(read$value$hypothesis)
    kept <- kept_arguments(replace(arguments, "exposure", list(one)), columns)
    lapply(formulas, function(own) {
      written <- if (identical(own, formula)) call$formula else as.call(as.list(own))
      new_support(read$value, own, level, `$<-`(call, "formula", written), kept, read$notes)
    })
  })
}

# One outcome's result. The `call`, its `arguments` and the `notes` so far are kept with each fit.
new_support <- function(setup, formula, level, call, arguments, notes) {
  read <- noting({
    frame <- outcome_frame(setup$hypothesis, formula)
    new_engine(setup$hypothesis, setup$tests$parameter, list(frame))
  })
  engine <- read$value
  found <- once_each(fit_supports(engine, level))
  fits <- lapply(found$fits, function(fit) {
    arguments$exposure$support <- fit$parameter$support
    own_call <- support_call(call, fit$parameter$support)
    with_origin(fit, formula, own_call, arguments, union(notes, read$notes))
  })
  chosen <- fits[[found$chosen]]
  warn_exposed_attrition(chosen$hypothesis, chosen$theta, chosen$frame)
  bic <- bands_bic(engine)
  table <- found$table
  new_saved(class = "spill_support", list(
    selected = table$support[found$chosen], fit = chosen, fits = fits, table = table,
    bic = table$support[which.min(bic)], bic_values = bic, level = level, call = call
  ))
}

# The same hypothesis, with weights on the first `n_bands` of its index.
with_support <- function(hypothesis, n_bands) {
  variables <- hypothesis$variables
  old <- hypothesis$parameter
  variables$.exposure$map$parameter <- weights_parameter(old$breaks, n_bands, old$distance_unit)
  with_variables(hypothesis, variables)
}

# The `fits` at each support up to the engine's own, the `table` of their tests, and the row
# `chosen`.
fit_supports <- function(engine, level) {
  if (takes_one_step(engine$test)) {
    refuse_argument("method", "\"cue\" or \"twostep\": a support's test needs efficient weights")
  }
  guard_sieve(engine$test$dictionary, engine$sites)
  spillovers <- test_spillovers(engine)[[1]]
  widest <- engine$hypothesis$parameter
  n_bands <- ncol(widest$values)
  show <- progress_meter("Fitting supports")
  fits <- vector("list", n_bands)
  hint <- NULL
  for (m in seq_len(n_bands)) {
    engine$hypothesis <- with_support(engine$hypothesis, m)
    # Only the selected fit's weights are shown, so only it need warn about them.
    answer <- quietly(search_weights(engine, hint))
    hint <- answer$theta
    answers <- list(parameter = answer, map = answer, spillovers = spillovers)
    fits[[m]] <- new_fit(engine$hypothesis, engine$frames[[1]], answers, max(engine$sites$cluster))
    show((m / n_bands)^2)
  }
  minima <- vapply(fits, function(fit) fit$answers$map$result$statistic, 0)
  table <- data.frame(
    support = widest$breaks[seq_len(n_bands) + 1],
    statistic = pmax(minima - minima[n_bands], 0), df = n_bands - seq_len(n_bands)
  )
  table$p.value <- ifelse(
    table$df == 0, 1, stats::pchisq(table$statistic, table$df, lower.tail = FALSE)
  )
  chosen <- which(is_accepted(table$p.value, level))[1]
  warn_about_weights(fits[[chosen]]$theta)
  list(fits = fits, table = table, chosen = chosen)
}

# The call that would fit one support alone, for update().
support_call <- function(call, support) {
  call[[1]] <- quote(spillgmm::spill_gmm)
  call$level <- NULL
  call$exposure <- bquote(utils::modifyList(.(call$exposure), list(support = .(support))))
  call
}

# At each support, the BIC of the regression on the bands inside it.
bands_bic <- function(engine) {
  sites <- engine$sites
  frame <- engine$frames[[1]]
  bands <- summarize_bands(engine)$observed
  n <- length(unique(sites$own %||% seq_len(sites$n)))
  vapply(seq_len(ncol(bands)), FUN.VALUE = 0, function(m) {
    terms <- cbind(engine$held$observed, bands[, seq_len(m)])[sites$of_unit, , drop = FALSE]
    controls <- new_controls(frame, cbind(frame$x, terms))
    variance <- sum(remove_controls(controls, matrix(frame$y))^2) / sum(frame$weights)
    n * log(variance) + controls$n_coefficients * log(n)
  })
}

check_support <- function(x, arg) check_saved(x, arg, "spill_support", "`spill_support()`")

#' @export
leading_item.spill_support <- function(x) check_support(x, "fit")$fit

#' @export
apply_items.spill_support <- function(x, fun, ...) {
  support <- check_support(x, "fit")
  new_path(support, lapply_quietly(support$fits, fun, ...))
}

# Results along the supports -----------------------------------------------------------------------

# A path holds a `support`, an effect, policy or combination in `items` for each of its fits, and
# the `selected` one.
new_path <- function(support, items) {
  selected <- items[[match(support$selected, support$table$support)]]
  new_saved(list(support = support, items = items, selected = selected), "spill_path")
}

check_path <- function(x, arg) check_saved(x, arg, "spill_path", "`spill_effect()`")

#' @export
leading_item.spill_path <- function(x) check_path(x, "effect")$selected

#' @export
apply_items.spill_path <- function(x, fun, ...) {
  path <- check_path(x, "effect")
  new_path(path$support, lapply_quietly(path$items, fun, ...))
}

# Sample splitting ---------------------------------------------------------------------------------

#' Check a selected support by sample splitting
#'
#' Checks that an effect does not owe its size to selecting the support on the same data. Whole
#' groups are split at random into two halves. One selects the support and its weights, and the
#' other estimates the effects with those fixed. The result is the median estimate and the median
#' limits over the splits (Chernozhukov et al. 2025), each of whose intervals is at `(1 + level) /
#' 2`.
#'
#' Every source, or row that is assigned treatment, still exposes both halves, so they are not quite
#' independent, and this is a sensitivity check. To use more cores, see [spill_power()].
#'
#' @param support A result of [spill_support()]. Several outcomes give a [spill_results].
#' @param by The groups to keep whole: a column of the units or of their sources.
#' @param times The number of splits.
#' @param level The level of the median interval.
#' @param seed A seed for the splits, which leaves your random stream as it was.
#' @param ... Arguments of [spill_effect()], other than `uncertainty`. For `plot()`, see
#'   [spill_path].
#' @param x The result.
#' @param row.names,optional Not used.
#' @return A list of class `spill_split`, with each split's `estimates` and any `failures`. `tidy()`
#'   gives the medians, and `plot()` draws them on the support path. Pass it to [spill_policy()] for
#'   the medians of a policy effect.
#' @references Chernozhukov, V., Demirer, M., Duflo, E. and Fernandez-Val, I. (2025). Generic
#'   machine learning inference on heterogeneous treatment effects in randomized experiments, with
#'   an application to immunization in India. *Econometrica* 93(4), 1121-1164.
#'
#'   Park (2026). A Design-Based Approach to Testing and Inference in (Quasi-)Experiments with
#'   Spillovers. arXiv:2607.08640.
#' @seealso [spill_support()], [spill_path].
#' @examples
#' study <- spill_study(spill_example("transfers"), ~treated,
#'   design_saturation(~sublocation, ~saturation), space_lonlat(~lon, ~lat),
#'   id = ~village, amount = ~amount, draws = 99, seed = 1
#' )
#' support <- spill_support(spending ~ baseline, study,
#'   exposure_index(c(0, 2, 4), size = ~population),
#'   data = spill_example("households")
#' )
#' spill_split(support, by = ~sublocation, times = 3, seed = 1)
#' @order 1
#' @export
spill_split <- function(support, by, times = 100, level = 0.9, seed = NULL, ...) {
  if (inherits(forced(support, "support"), "spill_results")) {
    return(new_results(once_each(lapply(support, spill_split, by, times, level, seed, ...))))
  }
  support <- check_support(support, "support")
  widest <- support$fits[[length(support$fits)]]
  hypothesis <- widest$hypothesis
  by <- column_spec(by, "by", optional = FALSE)
  group <- read_unit_groups(by, hypothesis$units, hypothesis$study)
  used <- site_layout(hypothesis$study, hypothesis$units, widest$frame$rows, list(group))$row
  if (length(unique(group[used])) < 4) refuse_argument("by", "a column with at least four groups")
  check_level(level)
  path <- spill_effect(support, ...)
  shared <- list(
    hypothesis = hypothesis, test = fit_test(widest, "parameter"), frame = widest$frame,
    level = support$level, group = as.vector(group), used = unique(group[used])
  )
  runs <- repeat_task(select_on_half, shared, times, seed, "Splitting")
  split <- new_saved(class = "spill_split", list(
    path = path, group = as.vector(group), halves = runs$results, level = level,
    failures = runs$failures
  ))
  with_estimates(split, identity)
}

select_on_half <- function(shared) {
  groups <- shared$used[sample.int(length(shared$used), length(shared$used) %/% 2)]
  frame <- frame_within(shared$frame, shared$group %in% groups)
  found <- fit_supports(new_engine(shared$hypothesis, shared$test, list(frame)), shared$level)
  fit <- found$fits[[found$chosen]]
  list(groups = groups, support = fit$parameter$support, theta = fit$theta)
}

# Estimates on the other half of every split, and applies `finish` to each effect.
with_estimates <- function(split, finish) {
  path <- split$path
  estimate_half <- function(half) {
    item <- path$items[[match(half$support, path$support$table$support)]]
    regression <- regression_within(effect_of(item)$regression, !split$group %in% half$groups)
    effect <- effect_at(fit_of(item), regression, new_points(half$theta), "fixed")
    found <- tidy(finish(effect), conf.level = (1 + split$level) / 2)
    cbind(support = half$support, found[c("term", "estimate", "conf.low", "conf.high")])
  }
  done <- which(lengths(split$halves) > 0)
  show <- progress_meter("Estimating on the other halves")
  runs <- report_failures(lapply(done, function(k) {
    show(k / length(split$halves))
    run_repetition(NULL, estimate_half, split$halves[[k]], list())
  }))
  runs$failures$repetition <- done[runs$failures$repetition]
  split$failures <- unique(rbind(split$failures, runs$failures))
  split$estimates <- stack_runs(runs$results, "split", done)
  split
}

check_split <- function(x, arg) check_saved(x, arg, "spill_split", "`spill_split()`")

#' @export
leading_item.spill_split <- function(x) check_split(x, "effect")$path$selected

#' @export
apply_items.spill_split <- function(x, fun, ...) {
  x <- check_split(x, "effect")
  x$path <- apply_items(x$path, fun, ...)
  with_estimates(x, function(effect) fun(effect, ...))
}
