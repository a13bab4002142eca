#' Check a selected support by splitting the sample
#'
#' Check that an effect does not owe its size to the support having been chosen on the same data.
#' Whole groups are assigned to two halves at random. One half selects the support and its weights,
#' and the other estimates the effects with those held fixed. The result is the median estimate and
#' the median limits over many such splits. All sources keep exposing both halves, so the halves are
#' not quite independent, and this is a sensitivity check.
#'
#' Medians of 95% limits make a 90% interval, so each split's interval is at `(1 + level) / 2`.
#'
#' @inheritSection spill_power Running on more cores
#' @param support A result of [spill_support()].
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
#' @inherit spillgmm-package references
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
    effect <- effect_at(regression, new_points(half$theta), "fixed")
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
  split$estimates <- do.call(rbind, Map(function(rows, k) {
    if (!is.null(rows)) cbind(split = k, rows)
  }, runs$results, done))
  split
}

check_split <- function(x, arg) check_saved(x, arg, "spill_split", "`spill_split()`")

#' @export
leading_item.spill_split <- function(x) check_split(x, "effect")$path$selected

#' @export
map_items.spill_split <- function(x, fun, ...) {
  x <- check_split(x, "effect")
  x$path <- map_items(x$path, fun, ...)
  with_estimates(x, function(effect) fun(effect, ...))
}
