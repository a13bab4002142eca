# spill_reach() for a joint map.

# The fit ------------------------------------------------------------------------------------------

joint_setup <- function(hypothesis, rivals, refine, by_treatment) {
  maps <- maps_of(hypothesis, "searched")
  if (!all(vapply(maps, function(map) suits_reach(map$parameter), NA))) {
    refuse_argument(
      "exposure", "made of mappings with one parameter or none. For others, use `spill_gmm()`"
    )
  }
  if (length(rivals) > 0) {
    abort("argument", "A joint mapping takes no `rivals`. Fit one channel to use them.")
  }
  tests <- list(parameter = joint_test(maps), map = bands_test(hypothesis))
  check_level_draws(hypothesis$study, tests$parameter, 0.95)
  new_setup("joint", hypothesis, tests, refine = refine, by_treatment = by_treatment)
}

#' @export
fit_frames.spill_setup_joint <- function(setup, frames) {
  hypothesis <- setup$hypothesis
  parameter <- hypothesis$parameter
  sites <- test_sites(hypothesis, setup$tests, frames[[1]]$rows)
  engine <- new_engine(hypothesis, setup$tests$parameter, frames, sites)
  alone <- lapply(stats::setNames(nm = searched_names(hypothesis)), function(name) {
    test_each_group(channel_engine(engine, name, list()), setup$by_treatment)
  })
  grids <- setup$tests$parameter$statistic$grids
  for (name in names(alone)) {
    unmoved <- is.na(alone[[name]][[1]]$spillovers$result$p.value)
    if (unmoved && is_estimated(grids[[name]])) refuse_unexposed(hypothesis, name)
  }
  results <- results_at(engine, parameter$values)
  spillovers <- lapply(seq_along(frames), function(k) {
    do.call(Map, c(list(any_spillovers), lapply(unname(alone), `[[`, k)))
  })
  answers <- lapply(seq_along(frames), function(k) {
    own <- outcome_engine(engine, k)
    path <- results[seq(k, nrow(results), by = length(frames)), ]
    answer <- ratio_answer(own$test, parameter, `rownames<-`(path, NULL))
    if (setup$refine) refine_region(answer, own) else answer
  })
  reach_fits(new_engine(hypothesis, setup$tests$map, frames, sites), spillovers, answers)
}

# Each frame's answer to the test of no spillovers alone, for one map or a joint one.
reach_null_answers <- function(hypothesis, frames) {
  sites <- test_sites(hypothesis, list(), frames[[1]]$rows, NULL)
  engine <- list(hypothesis = hypothesis, frames = frames, sites = sites)
  alone <- lapply(searched_names(hypothesis), function(name) {
    test_spillovers(channel_engine(engine, name, list()))
  })
  do.call(Map, c(list(any_spillovers), alone))
}

# The test of no spillovers through any channel, by Bonferroni from each channel's answer.
any_spillovers <- function(...) {
  answers <- list(...)
  results <- lapply(answers, `[[`, "result")
  result <- data.frame(
    statistic = max(vapply(results, `[[`, 0, "statistic")),
    p.value = bonferroni(lapply(results, `[[`, "p.value"))
  )
  largest <- Reduce(pmax, Filter(length, lapply(answers, `[[`, "by_assignment")))
  new_answer(answers[[1]]$test, NULL, result, NULL, result, by_assignment = largest)
}

# As refine_answers(), for each channel whose own set is small.
refine_region <- function(answer, engine) {
  maps <- maps_of(engine$hypothesis, "searched")
  for (round in seq_len(most_refinements)) {
    parameter <- finer_parameter(answer, engine$hypothesis)
    if (is.null(parameter)) break
    engine$test <- joint_test(maps, stats::setNames(parameter$parts[owners_of(maps)], names(maps)))
    answer <- ratio_answer(engine$test, parameter, results_at(engine, parameter$values))
  }
  answer
}

# By name, the p-value of each channel's having no spillovers: the largest over the region and the
# estimate, since the other channels' values are not known.
channel_p_values <- function(fit, level) {
  path <- fit$answers$parameter$path
  rows <- union(which(in_set(fit, level)), grid_row(fit$parameter, fit$theta))
  names <- searched_names(fit$hypothesis)
  vapply(names, function(name) max(path[[paste0("p.none.", name)]][rows]), 0)
}

# The test -----------------------------------------------------------------------------------------

# Each channel is tested with the others given. `maps` are the searched ones, with the grids for the
# test of no spillovers. Each value's partners come from `grids`, which refinement may have
# enlarged.
joint_test <- function(maps, grids = lapply(maps, `[[`, "parameter")) {
  values <- new_design_functions("values", names(maps)[1], 1)
  statistic <- new_statistic(c("joint", "reach"), "likelihood ratio", symbol = "LR", grids = grids)
  reach_test(new_dictionary("each channel's other values", list(values)), statistic)
}

# The hypothesis that searches one channel, with the `others` given: a named list of their values.
channel_hypothesis <- function(hypothesis, name, others) {
  maps <- maps_of(hypothesis, "searched")
  given <- Map(
    function(map, theta) new_variable("given", fixed_map(map, theta)), maps[names(others)], others
  )
  known <- hypothesis$variables[!names(hypothesis$variables) %in% names(maps)]
  with_variables(hypothesis, c(known, given, list(.exposure = hypothesis$variables[[name]])))
}

# The sites get an empty cache, or the fields of every such hypothesis would pile up in it.
channel_engine <- function(engine, name, others) {
  hypothesis <- channel_hypothesis(engine$hypothesis, name, others)
  test <- reach_test(spillover_dictionary(hypothesis$parameter), spillover_statistic())
  sites <- under_assignments(engine$sites, engine$sites$assignments)
  new_engine(hypothesis, test, engine$frames, sites)
}

# One channel's results at each row of `theta`, with the p-value of its `spillovers`.
channel_results <- function(engine, name, theta, show) {
  parts <- split_theta(engine$hypothesis, theta)
  others <- parts[names(parts) != name]
  groups <- split(seq_len(nrow(theta)), column_codes(t(cbind(0, do.call(cbind, others)))))
  grid <- engine$test$statistic$grids[[name]]
  test <- reach_test(partner_dictionary(grid), ratio_statistic())
  n_outcomes <- length(engine$frames)
  found <- lapply(seq_along(groups), function(k) {
    show(k / length(groups))
    rows <- groups[[k]]
    own <- channel_engine(engine, name, lapply(others, function(x) x[rows[1], ]))
    spillovers <- results_at(own, NULL)$p.value
    at <- as_theta(parts[[name]][rows, ], grid)
    results <- if (is_estimated(grid)) results_at(replace(own, "test", list(test)), at) else
      data.frame(statistic = NA_real_, p.ratio = rep(NA_real_, length(rows) * n_outcomes))
    cbind(results[c("statistic", "p.ratio")], spillovers = spillovers)
  })
  do.call(rbind, found)[order(rep(unlist(groups), each = n_outcomes)), ]
}

# Bonferroni's p-value, elementwise over a list of vectors; NA where all are.
bonferroni <- function(p_values) {
  pmin(length(p_values) * do.call(pmin, c(unname(p_values), na.rm = TRUE)), 1)
}

# Beside the usual columns, each channel's own p-value, and that of its having no spillovers.
#' @export
results_at.spill_statistic_joint <- function(engine, theta) {
  grids <- engine$test$statistic$grids
  show <- progress_meter("Testing each channel")
  found <- Map(names(grids), seq_along(grids), f = function(name, k) {
    channel_results(engine, name, theta, function(done) show((k - 1 + done) / length(grids)))
  })
  column <- function(name) lapply(found, `[[`, name)
  own <- Map(
    function(ratio, none) pmax(ratio, replace(none, is.na(none), 0)), column("p.ratio"),
    column("spillovers")
  )
  searched <- vapply(grids, is_estimated, NA) | !is_estimated(engine$hypothesis$parameter)
  p_ratio <- bonferroni(column("p.ratio")[searched])
  statistic <- rowSums(do.call(cbind, column("statistic")), na.rm = TRUE)
  list2DF(c(
    list(
      statistic = replace(statistic, is.na(p_ratio), NA), p.ratio = p_ratio,
      p.value = bonferroni(own[searched])
    ),
    stats::setNames(own, paste0("p.value.", names(own))),
    stats::setNames(column("spillovers"), paste0("p.none.", names(own)))
  ))
}
