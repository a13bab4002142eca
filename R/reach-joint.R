# spill_reach() for a joint map.

joint_setup <- function(hypothesis, rivals, refine) {
  maps <- maps_of(hypothesis, "searched")
  if (!all(vapply(maps, function(map) suits_reach(map$parameter), NA))) {
    refuse_argument("exposure", "made of maps with one parameter or none. Else use `spill_gmm()`")
  }
  if (length(rivals) > 0) {
    abort("argument", "A joint map takes no `rivals`. Fit one channel to use them.")
  }
  tests <- list(parameter = joint_test(maps), map = bands_test(hypothesis))
  check_level_draws(hypothesis$study, tests$parameter, 0.95)
  new_setup("joint", hypothesis, tests, refine = refine)
}

#' @export
fit_frames.spill_setup_joint <- function(setup, frames) {
  hypothesis <- setup$hypothesis
  parameter <- hypothesis$parameter
  sites <- test_sites(hypothesis, setup$tests, frames[[1]]$rows)
  engine <- new_engine(hypothesis, setup$tests$parameter, frames, sites)
  alone <- lapply(stats::setNames(nm = searched_names(hypothesis)), function(name) {
    test_spillovers(channel_engine(engine, name, list()))
  })
  for (name in names(alone)) {
    unmoved <- is.na(alone[[name]][[1]]$result$p.value)
    if (unmoved && is_estimated(parameter$parts[[name]])) refuse_unexposed(hypothesis, name)
  }
  results <- results_at(engine, parameter$values)
  bands <- new_engine(hypothesis, setup$tests$map, frames, sites)
  lapply(seq_along(frames), function(k) {
    own <- outcome_engine(engine, k)
    spillovers <- any_spillovers(lapply(alone, `[[`, k))
    warn_outlier(own, spillovers$result$p.value)
    path <- results[seq(k, nrow(results), by = length(frames)), ]
    answer <- ratio_answer(own$test, parameter, `rownames<-`(path, NULL))
    if (setup$refine) answer <- refine_region(answer, own)
    note_untested(answer$path)
    answers <- list(
      spillovers = spillovers, parameter = answer,
      map = answer_among(outcome_engine(bands, k), answer, answer$theta)
    )
    new_fit(hypothesis, frames[[k]], answers, max(sites$cluster), "spill_reach")
  })
}

# From each channel's answer to whether it shows.
any_spillovers <- function(answers) {
  results <- lapply(answers, `[[`, "result")
  result <- data.frame(
    statistic = max(vapply(results, `[[`, 0, "statistic")),
    p.value = bonferroni(lapply(results, `[[`, "p.value"))
  )
  largest <- Reduce(pmax, Filter(length, lapply(answers, `[[`, "by_assignment")))
  new_answer(answers[[1]]$test, NULL, result, NULL, result, by_assignment = largest)
}

# As refine_answer(), for each channel whose own set is small.
refine_region <- function(answer, engine) {
  maps <- maps_of(engine$hypothesis, "searched")
  coarse <- names(Filter(function(map) can_refine(engine$hypothesis, map), maps))
  for (round in seq_len(most_refinements)) {
    grids <- answer$parameter$parts
    for (name in coarse) {
      values <- grids[[name]]$values
      grids[[name]]$values <- as_grid(c(values, finer_values(answer, name)), colnames(values))
    }
    count <- prod(vapply(grids, function(grid) nrow(grid$values), 0))
    if (count == nrow(answer$path) || count > get_limit("max_grid")) break
    engine$test <- joint_test(maps, grids)
    parameter <- product_parameter(grids)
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
