#' Check a selected support by splitting the sample
#'
#' Assigns whole groups to two halves at random. One half selects the support and its weights, and
#' the other estimates the effects with those held fixed. The result is the median estimate and the
#' median limits over many such splits. All sources keep exposing both halves, so the halves are not
#' quite independent, and this is a sensitivity check.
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
#' @export
spill_split <- function(support, by, times = 100, level = 0.9, seed = NULL, ...) {
  widest <- utils::tail(check_support(support, "support")$fits, 1)[[1]]$problem
  by <- column_spec(by, "by", optional = FALSE)
  group <- read_unit_groups(by, widest$units, widest$study)
  used <- site_layout(widest$study, widest$units, widest$frame$rows, list(group))$row
  if (length(unique(group[used])) < 4) refuse_argument("by", "a column with at least four groups")
  check_level(level)
  path <- spill_effect(support, ...)
  shared <- list(
    problem = widest, level = support$level, group = as.vector(group), used = unique(group[used])
  )
  runs <- repeat_task(select_on_half, shared, times, seed, "Splitting")
  split <- new_saved(class = "spill_split", list(
    path = path, group = as.vector(group), halves = runs$results, level = level,
    failures = runs$failures
  ))
  with_estimates(split, identity)
}

frame_within <- function(frame, keep) {
  at <- keep[frame$rows]
  frame[c("rows", "y", "weights")] <- lapply(frame[c("rows", "y", "weights")], `[`, at)
  frame$x <- frame$x[at, , drop = FALSE]
  frame$effects <- lapply(frame$effects, function(codes) as_codes(codes[at]))
  frame
}

select_on_half <- function(shared) {
  groups <- shared$used[sample.int(length(shared$used), length(shared$used) %/% 2)]
  problem <- shared$problem
  problem$frame <- frame_within(problem$frame, shared$group %in% groups)
  selected <- fit_supports(problem, shared$level, quote(spill_support()))
  list(groups = groups, support = selected$selected, theta = selected$fit$theta)
}

regression_within <- function(regression, keep) {
  at <- keep[regression$rows]
  regression$rows <- regression$rows[at]
  if (inherits(regression, "spill_model")) return(regression)
  regression$frame <- frame_within(regression$frame, keep)
  for (part in intersect(c("multiplier", "model", "inputs"), names(regression$design))) {
    regression$design[[part]] <- regression$design[[part]][at, , drop = FALSE]
  }
  regression
}

# Estimates on the other half of every split, and applies `finish` to each effect.
with_estimates <- function(split, finish) {
  path <- split$path
  estimate_half <- function(half) {
    item <- path$items[[match(half$support, path$support$table$support)]]
    regression <- regression_within(effect_of(item)$regression, !split$group %in% half$groups)
    regression$fit$theta <- half$theta
    found <- tidy(finish(new_effect(regression, "fixed")), conf.level = (1 + split$level) / 2)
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
selected_item.spill_split <- function(x) check_split(x, "effect")$path$selected

#' @export
map_items.spill_split <- function(x, fun, ...) {
  x$path <- map_items(x$path, fun, ...)
  with_estimates(x, function(effect) fun(effect, ...))
}

#' @rdname spill_split
#' @export
tidy.spill_split <- function(x, ...) {
  rows <- check_split(x, "x")$estimates
  terms <- unique(rows$term)
  medians <- lapply(rows[c("estimate", "conf.low", "conf.high")], function(values) {
    vapply(terms, function(term) stats::median(values[rows$term == term], na.rm = TRUE), 0)
  })
  splits <- vapply(terms, function(term) sum(!is.na(rows$conf.low[rows$term == term])), 0L)
  data.frame(term = terms, medians, splits = splits, row.names = NULL)
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_split
#' @export
as.data.frame.spill_split <- function(x, row.names = NULL, optional = FALSE, ...) tidy(x)
# nolint end

#' @export
summary.spill_split <- function(object, ...) tidy(object)

#' @export
nobs.spill_split <- function(object, ...) nobs(object$path)

#' @export
glance.spill_split <- function(x, ...) {
  data.frame(nobs = nobs(x), splits = length(x$halves), failed = nrow(x$failures), level = x$level)
}

#' @export
coef.spill_split <- function(object, ...) {
  table <- tidy(object)
  stats::setNames(table$estimate, table$term)
}

#' @export
confint.spill_split <- function(object, parm, level = object$level, ...) {
  if (!isTRUE(all.equal(level, object$level))) {
    refuse_argument("level", object$level, ", as it was set in `spill_split()`")
  }
  table <- tidy(object)
  interval_matrix(table$conf.low, table$conf.high, table$term, level, parm)
}

#' @rdname spill_split
#' @export
print.spill_split <- function(x, ...) {
  table <- tidy(x)
  chosen <- table(unlist(lapply(x$halves, `[[`, "support")))
  unit <- x$path$support$fit$problem$study$space$unit
  say(estimates_title(x$path$selected))
  say(
    "Medians over ", counted(length(x$halves), "split"), ", with ", percent(x$level),
    " intervals. ",
    "Supports selected: ", first_few(paste0(with_unit(names(chosen), unit), " (", chosen, ")"), 20),
    "."
  )
  writeLines("")
  print(table, row.names = FALSE, digits = 3)
  say_failures(x$failures)
  invisible(x)
}

#' @rdname spill_split
#' @export
plot.spill_split <- function(x, ...) {
  plot(check_split(x, "x")$path, split = x, ...)
  invisible(x)
}
