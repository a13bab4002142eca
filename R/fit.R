# A fit: a hypothesis about one outcome, and the answers that its tests gave.

#   hypothesis  see new_hypothesis()
#   frame       the outcome's data
#   answers     by question; see test.R
#   parameter   as the search left it
#   theta       the estimate, as one row
#   n_clusters  among the units in use
# A fit that the user asked for also holds its `formula`, `call` and `arguments`, for update(), and
# the `notes` that were given as it was made.
new_fit <- function(hypothesis, frame, answers, n_clusters) {
  if (!all_inherit(answers, "spill_answer")) core_failure("corrupt", "answers")
  new_saved(class = "spill_fit", list(
    hypothesis = hypothesis, frame = frame, answers = answers,
    parameter = answers$parameter$parameter, theta = answers$parameter$theta,
    n_clusters = n_clusters
  ))
}

# The fit as the user gets it: with what update() needs, and no hold on their environments.
with_origin <- function(fit, formula, call, arguments = NULL, notes = character()) {
  fit$hypothesis$variables <- without_environments(fit$hypothesis$variables)
  fit$answers <- without_environments(fit$answers)
  fit$formula <- self_contained(formula, column_names(fit$hypothesis))
  fit$call <- call
  fit$arguments <- arguments
  fit$notes <- notes
  fit
}

check_fit <- function(fit, arg = "fit") {
  if (inherits(forced(fit, arg), "spill_comparison")) {
    refuse_argument(arg, "one fit. Pick one by name, as in `fits[[\"", names(fit)[1], "\"]]`")
  }
  check_saved(fit, arg, "spill_fit", "`spill_gmm()`")
}

# A fit for each of `frames`, which share their rows and controls. A test that serves two questions
# is run once.
fit_frames <- function(hypothesis, tests, frames) {
  sites <- test_sites(hypothesis, tests, frames[[1]]$rows)
  distinct <- identity_codes(tests)
  engines <- lapply(tests[first_of(distinct)], function(test) {
    new_engine(hypothesis, test, frames, sites)
  })
  engines <- stats::setNames(engines[distinct], names(tests))
  guard_sieve(tests$parameter$dictionary, sites)
  answers <- list(parameter = search_parameter(hypothesis$parameter, engines$parameter))
  answers$map <- if (identical(tests$map, tests$parameter)) answers$parameter else
    search_parameter(hypothesis$parameter, engines$map)
  answers$spillovers <- test_spillovers(engines$spillovers)
  lapply(seq_along(frames), function(k) {
    note_untested(answers$parameter[[k]]$path)
    new_fit(hypothesis, frames[[k]], lapply(answers, `[[`, k), max(sites$cluster))
  })
}

# A fit for each formula. `fit_together(frames)` fits outcomes that have the same rows. `origin`
# holds the `call`, its `arguments`, and the `notes` so far.
fit_formulas <- function(hypothesis, formulas, origin, fit_together) {
  once_each({
    read <- lapply(formulas, function(formula) noting(outcome_frame(hypothesis, formula)))
    fits <- frames <- lapply(read, `[[`, "value")
    for (members in split(seq_along(frames), identity_codes(lapply(frames, `[[`, "rows")))) {
      found <- noting(fit_together(frames[members]))
      fits[members] <- Map(found$value, members, f = function(fit, k) {
        call <- origin$call
        if (length(frames) > 1) call$formula <- as.call(as.list(formulas[[k]]))
        notes <- unique(c(origin$notes, read[[k]]$notes, found$notes))
        with_origin(fit, formulas[[k]], call, origin$arguments, notes)
      })
    }
    fits
  })
}

# Each outcome's answer with the searched variables left out.
test_spillovers <- function(engine) {
  results <- results_at(engine, NULL)
  lapply(seq_len(nrow(results)), function(k) {
    new_answer(engine$test, NULL, results[k, ], NULL, results[k, ])
  })
}

note_untested <- function(path) {
  untested <- sum(is.na(path$p.value))
  if (untested > 0 && nrow(path) > 1) {
    note(
      "untested", counted(untested, "grid value"), " cannot be tested, since the exposure there ",
      "explains all the moments. Such values stay in the confidence set."
    )
  }
}

fit_study <- function(fit) fit$hypothesis$study

fit_test <- function(fit, question) fit$answers[[question]]$test

# An engine for the test that answered one question.
fit_engine <- function(fit, question, cluster = test$covariance$cluster) {
  test <- fit_test(fit, question)
  sites <- test_sites(fit$hypothesis, list(test), fit$frame$rows, cluster)
  new_engine(fit$hypothesis, test, list(fit$frame), sites)
}

check_fit_level <- function(fit, level) {
  check_level_draws(fit_study(fit), fit_test(fit, "parameter"), level)
}

# Which rows of the parameter's values are in the confidence set.
in_set <- function(fit, level) {
  check_fit_level(fit, level)
  is_accepted(fit$answers$parameter$path$p.value, level)
}

# The row of results at one point, on the grid or off it.
test_at <- function(fit, theta) {
  row <- grid_row(fit$parameter, theta)
  if (is.na(row)) results_at(fit_engine(fit, "parameter"), theta) else
    fit$answers$parameter$path[row, ]
}

spillover_test <- function(fit) fit$answers$spillovers$result

map_test <- function(fit) j_test(fit$answers$map)

shows_spillovers <- function(fit, level) !is_accepted(spillover_test(fit)$p.value, level)

outcome_title <- function(fit, text = fit$frame$outcome) {
  paste0(text, simulated_label(fit_study(fit)))
}

# What was said as the study was read and the fit made.
fit_notes <- function(fit) union(fit_study(fit)$notes, fit$notes)
