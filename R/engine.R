# Stage 1: a test of a hypothesis, with its outcomes, made ready to evaluate.

# Engines ------------------------------------------------------------------------------------------

# An engine is a hypothesis, a test and some outcomes, with what is worth computing once. It is
# never saved.
#   hypothesis, test, sites
#   frames  outcomes with the same rows and controls, which share the projections
#   held    see hold_variables(), for own treatment and the given variables
#   runs    see with_runs(); usually NULL
new_engine <- function(hypothesis, test, frames, sites = NULL) {
  engine <- new_structure("engine", list(hypothesis = hypothesis, test = test, frames = frames), c(
    hypothesis = inherits(hypothesis, "spill_hypothesis"), test = inherits(test, "spill_test"),
    frames = all_inherit(frames, "spill_frame")
  ))
  engine$sites <- sites %||% test_sites(hypothesis, list(test), frames[[1]]$rows)
  if (!is.null(frames[[1]][["run"]])) return(with_runs(engine, run_engines(engine)))
  fields <- held_fields(hypothesis, NULL, engine$sites)
  engine$held <- hold_variables(fields, test, frames, engine$sites)
  engine
}

# Sites that serve all of `tests`, with their neighbours already found.
test_sites <- function(hypothesis, tests, rows, cluster = tests[[1]]$covariance$cluster) {
  dictionaries <- lapply(tests, `[[`, "dictionary")
  sites <- hypothesis_sites(hypothesis, rows, keys_of(dictionaries), cluster)
  reach <- max(vapply(c(maps_of(hypothesis), dictionaries), `[[`, 0, "reach"))
  space <- hypothesis$study$space
  if (reach > 0 && !is.null(space)) site_space(sites, with_slack(reach, space))
  sites
}

# The held variables, which are the same at every point of a pass, and the outcomes adjusted for
# them. The expectations of the fields numbered `searched` join the controls.
#   fields    those of the held variables
#   observed  sites x fields, and their means in `expected`
#   n_own     how many of the first are own treatment
#   uneven    [n_own] see uneven_own_mean()
#   controls  see new_controls(); NULL without `adjust`
#   outcomes  units x (transforms within outcomes), as residuals on the controls
hold_variables <- function(fields, test, frames, sites, searched = integer()) {
  fields <- lapply(fields, without_level)
  summaries <- lapply(fields, summarize_field, sites)
  gather <- function(parts, name) matrix(as.double(unlist(lapply(parts, `[[`, name))), sites$n)
  own <- Filter(function(field) field$kind == "own", fields)
  held <- list(
    fields = fields, observed = gather(summaries, "observed"),
    expected = gather(summaries, "expected"), controls = NULL,
    n_own = length(own), uneven = vapply(own, uneven_own_mean, NA, sites)
  )
  held$outcomes <- do.call(cbind, lapply(frames, function(frame) {
    transform_outcome(test$dictionary, frame$y)
  }))
  if (test$adjust) {
    terms <- held_controls(test, held, searched)
    columns <- cbind(frames[[1]]$x, terms[sites$of_unit, , drop = FALSE])
    held$controls <- new_controls(frames[[1]], columns)
    held$outcomes <- unexplained_outcomes(held$controls, held$outcomes, frames)
  }
  new_structure("held", held)
}

# What the held variables add to the controls, as sites x columns.
held_controls <- function(test, held, searched) UseMethod("held_controls", test$statistic)

#' @export
held_controls.spill_statistic <- function(test, held, searched) {
  powers <- adjustment_powers(test$projection, length(held$fields), held$n_own)
  means <- c(if (!isFALSE(test$statistic[["own_mean"]])) which(held$uneven), searched)
  cbind(evaluate_powers(powers, held$observed), held$expected[, means, drop = FALSE])
}

# Whether expected own treatment varies materially between sites: by a tenth of its variance over
# assignments, and by far more than simulation noise. Own treatment is then confounded unless its
# expectation is a control.
uneven_own_mean <- function(own, sites) {
  moments <- summarize_terms(sites, t(1:2), list(own))$expected
  within <- mean(moments[, 2] - moments[, 1]^2)
  between <- mean((moments[, 1] - mean(moments[, 1]))^2)
  noise <- if (sites$study$enumerated) 0 else 4 / sites$assignments$count
  between > within * (0.1 + noise) && between > short_rounding * mean(moments[, 2])
}

# The outcomes' residuals on the controls, set to exactly 0 where the fit is perfect.
outcome_residuals <- function(controls, outcomes, weights) {
  residuals <- remove_controls(controls, outcomes)
  explained <- vapply(seq_len(ncol(residuals)), function(k) {
    is_explained(residuals[, k], outcomes[, k], weights)
  }, NA)
  residuals[, explained] <- 0
  residuals
}

# The same, unless nothing is left of one of the `frames`.
unexplained_outcomes <- function(controls, outcomes, frames) {
  residuals <- outcome_residuals(controls, outcomes, frames[[1]]$weights)
  exhausted <- which(colSums(matrix(residuals != 0, ncol = length(frames))) == 0)
  if (length(exhausted) > 0) {
    abort(
      "nothing", "The controls, fixed effects and own treatment explain ",
      ticked(frames[[exhausted[1]]]$outcome), " exactly, so there is nothing to learn."
    )
  }
  residuals
}

# hold_variables() for one batch of points, in which all searched variables but the last are held.
held_at <- function(engine, theta) {
  fields <- held_fields(engine$hypothesis, theta, engine$sites)
  searched <- setdiff(seq_along(fields), seq_along(engine$held$fields))
  if (length(searched) == 0) return(engine$held)
  hold_variables(fields, engine$test, engine$frames, engine$sites, searched)
}

# The last searched variable's field, as the tests take it.
tested_field <- function(engine, theta) {
  without_level(searched_field(engine$hypothesis, theta, engine$sites))
}

n_transforms <- function(engine) ncol(engine$held$outcomes) / length(engine$frames)

# The engine of some of its outcomes alone, numbered `k` in order.
outcome_engine <- function(engine, k) {
  if (!is.null(engine[["runs"]])) return(some_runs(engine, k))
  columns <- c(outer(seq_len(n_transforms(engine)), (k - 1) * n_transforms(engine), `+`))
  engine$held$outcomes <- engine$held$outcomes[, columns, drop = FALSE]
  engine$frames <- engine$frames[k]
  engine
}

# The k-th outcome's part of a pass.
outcome_pass <- function(pass, engine, k) {
  pass_columns(pass, seq(k, length(pass$df), by = length(engine$frames)))
}

# Simulated runs -----------------------------------------------------------------------------------

# The assignments are exchangeable, so a simulation may take any of them as observed, and the rest
# as its placebo draws. Such runs share every projection, and go through a pass together. A frame
# then has a `run`: the `number` of its assignment, and the `study` with that one in front.

as_run <- function(frames, number, study) {
  lapply(frames, `[[<-`, "run", list(number = as.integer(number), study = study))
}

# An engine for each run's frames, which must stand together.
run_engines <- function(engine) {
  codes <- as_codes(run_numbers(engine))
  lapply(unname(split(engine$frames, codes)), function(frames) {
    study <- frames[[1]]$run$study
    sites <- under_assignments(replace(engine$sites, "study", list(study)), study$assignments)
    hypothesis <- replace(engine$hypothesis, "study", list(study))
    new_engine(hypothesis, engine$test, lapply(frames, `[[<-`, "run", NULL), sites)
  })
}

run_numbers <- function(engine) unlist(lapply(engine$frames, function(x) x[["run"]]$number))

# The engine whose outcomes are those of these `runs`. A single one needs no such wrapping.
with_runs <- function(engine, runs) {
  if (length(runs) == 1) return(runs[[1]])
  engine$runs <- runs
  engine$held <- runs[[1]]$held
  engine$held$outcomes <- do.call(cbind, lapply(runs, function(run) run$held$outcomes))
  engine
}

# Its runs, under its present test; or else the engine itself.
runs_of <- function(engine) {
  lapply(engine[["runs"]] %||% list(engine), replace, "test", engine["test"])
}

some_runs <- function(engine, k) {
  codes <- as_codes(run_numbers(engine))
  within <- split(k - match(codes, codes)[k] + 1, codes[k])
  runs <- Map(outcome_engine, runs_of(engine)[unique(codes[k])], within)
  with_runs(replace(engine, "frames", list(engine$frames[k])), runs)
}

# `find(run)` gives some arrays that end in outcomes within `n_points` points. This joins each along
# the outcomes of all the runs. An engine without runs is its own, with the variables `held`.
across_runs <- function(engine, held, n_points, find) {
  if (is.null(engine[["runs"]])) return(find(replace(engine, "held", list(held))))
  join <- function(...) do.call(rbind, lapply(list(...), matrix, ncol = n_points))
  do.call(Map, c(list(join), lapply(runs_of(engine), find)))
}
