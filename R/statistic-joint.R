# The test of a joint map in spill_reach(): each channel's own, with the others given.

# `maps` are the searched ones, with the grids on which their spillovers are sought. Each value's
# partners come from the `grids`, which refinement may have added to.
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
  variables <- c(known, given, list(.exposure = hypothesis$variables[[name]]))
  new_hypothesis(hypothesis$study, hypothesis$units, hypothesis$sample, variables)
}

# Fields that were kept for other hypotheses would only pile up.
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
  held <- column_codes(t(cbind(0, do.call(cbind, others))))
  groups <- split(seq_len(nrow(theta)), held)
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

# The least of some p-values times their number; NA where all are.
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

#' @export
path_curve.spill_statistic_joint <- function(statistic, path) {
  path_curve.spill_statistic_ratio(statistic, path)
}
