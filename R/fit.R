# Fits: how they are built, what they answer, and lists of them for several outcomes or arms.

# A fit is a hypothesis about one outcome, and the answers that its tests gave.
#   hypothesis  see new_hypothesis()
#   frame       the outcome's data
#   answers     by question; see engine-test.R
#   parameter   as the search left it
#   theta       the estimate, as one row
#   n_clusters  among the units in use
# A fit that the user asked for also holds its `formula`, `call` and `arguments`, for update(), and
# the `notes` that were given as it was made.
new_fit <- function(hypothesis, frame, answers, n_clusters, variety = NULL) {
  if (!all_inherit(answers, "spill_answer")) core_failure("corrupt", "answers")
  new_saved(class = c(variety, "spill_fit"), list(
    hypothesis = hypothesis, frame = frame, answers = answers,
    parameter = answers$parameter$parameter, theta = answers$parameter$theta,
    n_clusters = n_clusters
  ))
}

# The fit as the user gets it: with what update() needs, and no reference to their environments.
with_origin <- function(fit, formula, call, arguments = NULL, notes = character()) {
  fit$hypothesis$variables <- without_environments(fit$hypothesis$variables)
  fit$hypothesis$alongside <- without_environments(fit$hypothesis$alongside)
  fit$answers <- without_environments(fit$answers)
  fit$formula <- self_contained(formula, column_names(fit$hypothesis))
  fit$call <- call
  fit$arguments <- arguments
  fit$notes <- notes
  fit
}

# The fit behind a result of spillover(), which other functions take in its place.
fit_in <- function(x) if (inherits(x, "spillover")) check_overview(x, "fit")$fit else x

check_overview <- function(x, arg = "x") check_saved(x, arg, "spillover", "`spillover()`")

check_fit <- function(fit, arg = "fit") {
  overview <- inherits(forced(fit, arg), "spillover")
  fit <- fit_in(fit)
  if (inherits(fit, "spill_comparison")) {
    if (overview) refuse_argument(arg, "of one outcome and arm, such as `split(result)[[1]]`")
    first <- as_code(paste0("[[", typed(names(fit)[1]), "]]"))
    refuse_argument(arg, "one fit. Pick one by name, as with ", first, " after the list")
  }
  check_saved(fit, arg, "spill_fit", "`spill_reach()` or `spill_gmm()`")
}

# A fit that further steps can start from. One from an engine that is gone is refitted.
usable_fit <- function(fit, arg = "fit") on_current_engine(check_fit(fit, arg))

on_current_engine <- function(fit) UseMethod("on_current_engine", fit$parameter)

#' @export
on_current_engine.default <- function(fit) fit

# Fitting ------------------------------------------------------------------------------------------

# A setup is what the user asked for, bound to the data and ready for any outcome.
#   hypothesis  see new_hypothesis()
#   tests       by question
# `...` holds what else this `kind` of estimator needs.
new_setup <- function(kind, hypothesis, tests, ...) {
  new_structure("setup", list(hypothesis = hypothesis, tests = tests, ...), variety = kind, c(
    hypothesis = inherits(hypothesis, "spill_hypothesis"), tests = all_inherit(tests, "spill_test")
  ))
}

# A fit for each of `frames`, which share their rows and controls.
fit_frames <- function(setup, frames) UseMethod("fit_frames")

# The fit, or comparison of fits, that a user's `call` returns. `env` is its environment, and
# `read_setup(exposure)` reads its arguments.
fit_call <- function(formula, study, exposure, call, env, read_setup) {
  exposure <- check_exposure(exposure)
  for_outcomes_and_arms(formula, exposure, study, new_comparison, function(one, formulas) {
    read <- noting(read_setup(one))
    columns <- column_names(read$value$hypothesis)
    arguments <- saved_arguments(call, env, columns)
    if (!identical(one, exposure)) arguments$exposure <- kept_arguments(list(x = one), columns)$x
    fit_formulas(read$value, formulas, list(call = call, arguments = arguments, notes = read$notes))
  })
}

# As fit_frames(), once any maps alongside have been fitted to each outcome.
fit_outcomes <- function(setup, frames) {
  if (length(setup$hypothesis$alongside) == 0) return(fit_frames(setup, frames))
  lapply(frames, function(frame) {
    setup$hypothesis <- fit_alongside(setup$hypothesis, frame)
    fit_frames(setup, list(frame))[[1]]
  })
}

# A fit for each formula. `origin` holds the `call`, its `arguments`, and the `notes` so far.
fit_formulas <- function(setup, formulas, origin) {
  once_each({
    read <- lapply(formulas, function(formula) noting(outcome_frame(setup$hypothesis, formula)))
    fits <- frames <- lapply(read, `[[`, "value")
    for (members in split(seq_along(frames), identity_codes(lapply(frames, `[[`, "rows")))) {
      found <- noting(fit_outcomes(setup, frames[members]))
      fits[members] <- Map(found$value, members, f = function(fit, k) {
        call <- origin$call
        if (length(frames) > 1) call$formula <- as.call(as.list(formulas[[k]]))
        rough <- rough_theta(fit$parameter, fit$theta)
        attrition <- noting(warn_exposed_attrition(fit$hypothesis, rough, fit$frame))
        notes <- unique(c(origin$notes, read[[k]]$notes, found$notes, attrition$notes))
        with_origin(fit, formulas[[k]], call, origin$arguments, notes)
      })
    }
    fits
  })
}

# Each outcome's fit from spill_reach(), for one map or a joint one. `bands` is the engine that
# tests the map at the estimates in `answers`, and `spillovers` is from test_each_group().
reach_fits <- function(bands, spillovers, answers) {
  thetas <- lapply(answers, `[[`, "theta")
  maps <- by_identity(thetas, function(k) {
    answers_among(outcome_engine(bands, k), rep(list(bands$test), length(k)), answers[k], thetas[k])
  })
  lapply(seq_along(answers), function(k) {
    note_untested(answers[[k]]$path)
    own <- outcome_engine(bands, k)
    found <- c(spillovers[[k]], list(parameter = answers[[k]], map = maps[[k]]))
    new_fit(own$hypothesis, own$frames[[1]], found, max(own$sites$cluster), "spill_reach")
  })
}

# Each outcome's answer with the searched variables left out.
test_spillovers <- function(engine) {
  pass <- evaluate(engine, NULL)
  results <- pass_results(engine, pass)
  lapply(seq_len(nrow(results)), function(k) {
    new_answer(engine$test, NULL, results[k, ], NULL, results[k, ],
      by_assignment = pass[["by_assignment"]][, k]
    )
  })
}

# For each outcome, those answers by question: among all the units, and then among the untreated
# and the treated, unless `by_treatment` is FALSE.
test_each_group <- function(engine, by_treatment) {
  groups <- if (by_treatment) own_statuses(engine$hypothesis, engine$frames[[1]]$rows)
  groups <- Filter(function(chosen) sum(chosen) > 1, groups)
  partial <- !vapply(groups, all, NA)
  engine$subgroups <- unname(groups[partial])
  answers <- matrix(test_spillovers(engine), length(engine$frames))
  sample <- c(spillovers = 1, 1 + cumsum(partial) * partial)
  lapply(seq_along(engine$frames), function(k) stats::setNames(answers[k, sample], names(sample)))
}

# Flags for the `untreated` and the `treated` among some rows of the units. Those in a frozen arm
# are neither. NULL if the units have no treatment of their own.
own_statuses <- function(hypothesis, rows) {
  if (!has_own(hypothesis)) return(NULL)
  gets_any <- function(study) or_zero(any_treatment(study)[hypothesis$units$own[rows]]) != 0
  list(untreated = !gets_any(whole_study(hypothesis$study)), treated = gets_any(hypothesis$study))
}

note_untested <- function(path) {
  untested <- sum(is.na(path$p.value))
  if (untested > 0 && nrow(path) > 1) {
    note(
      "untested", counted(untested, "grid value"), " cannot be tested, since the exposure there ",
      "explains all that it is tested against. Such values stay in the confidence set."
    )
  }
}

# Reading a fit ------------------------------------------------------------------------------------

fit_study <- function(fit) fit$hypothesis$study

fit_arm <- function(fit) searched_map(fit$hypothesis)$reads$arm

# These three also serve the joined arms of new_joined_arms(), which hold no answers of their own.
fit_test <- function(fit, question) fit[["test"]] %||% fit$answers[[question]]$test

grid_p_values <- function(fit) fit[["p_value"]] %||% fit$answers$parameter$path$p.value

fitted_by_reach <- function(fit) fit[["by_reach"]] %||% inherits(fit, "spill_reach")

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
  is_accepted(grid_p_values(fit), level)
}

# The user's `at`, as a row of the fit's theta.
fit_theta <- function(fit, at) {
  theta <- read_theta(at, fit$parameter, fit_study(fit)$space)
  theta_in_sample(fit$hypothesis, theta, fit$frame$rows, fit$frame$weights)
}

# The row of results at one point, on the grid or off it.
test_at <- function(fit, theta) {
  row <- grid_row(fit$parameter, theta)
  if (is.na(row)) tests_at(fit, theta) else fit$answers$parameter$path[row, ]
}

# A row of results for each row of `theta`, from the test that estimated the parameter.
tests_at <- function(fit, theta) UseMethod("tests_at", fit$parameter)

#' @export
tests_at.spill_parameter <- function(fit, theta) results_at(fit_engine(fit, "parameter"), theta)

spillover_test <- function(fit) fit$answers$spillovers$result

# The p-values of no spillovers among the `untreated` and the `treated`, each as tested alone.
group_p_values <- function(fit) {
  vapply(c("untreated", "treated"), function(x) fit$answers[[x]]$result$p.value %||% NA_real_, 0)
}

# Those of the three tests of no spillovers that could be made, and are not one and the same.
distinct_null_tests <- function(fit) {
  answers <- fit$answers[intersect(c("spillovers", "untreated", "treated"), names(fit$answers))]
  answers <- Filter(function(answer) !is.na(answer$result$p.value), answers)
  answers[!duplicated(lapply(answers, `[[`, "by_assignment"))]
}

# group_p_values(), for the groups that were tested apart from the whole.
subgroup_p_values <- function(fit) {
  group_p_values(fit)[setdiff(names(distinct_null_tests(fit)), "spillovers")]
}

# "p <= 0.001 (among the untreated 0.002, the treated 0.004)".
null_test_words <- function(fit) {
  p_value <- spillover_test(fit)$p.value
  if (is.na(p_value)) return("no test, since own treatment fixes the exposure")
  groups <- subgroup_p_values(fit)
  shown <- vapply(groups, function(p) sub("^p (= )?", "", p_equals(p, spillover_floor(fit))), "")
  paste0(
    p_equals(p_value, spillover_floor(fit)),
    if (length(groups) > 0) paste0(" (among ", toString(paste("the", names(groups), shown)), ")")
  )
}

# The p-value that all these `answers` have no spillovers: the rank of their largest statistic, or
# Bonferroni's if the statistics were not kept.
largest_p_value <- function(answers, study) {
  if (length(answers) == 0) return(NA_real_)
  p_values <- vapply(answers, function(answer) answer$result$p.value, 0)
  statistics <- lapply(answers, `[[`, "by_assignment")
  if (length(answers) == 1 || any(lengths(statistics) == 0)) {
    return(min(length(answers) * p_values, 1))
  }
  largest <- Reduce(pmax, statistics)
  max(randomization_p_value(largest, largest[1], study$assignments$weight), min(p_values))
}

# The `statistic`, `df` and `p.value` of the test of the map against the moments left over.
map_test <- function(fit) UseMethod("map_test")

#' @export
map_test.spill_fit <- function(fit) j_test(fit$answers$map)

# The p-value against the map's rivals; NA if it has none.
rival_p_value <- function(fit) fit$answers$rivals$result$p.value %||% NA_real_

rank_floor <- function(fit, question) {
  if (by_randomization(fit_test(fit, question)$covariance)) draws_floor(fit_study(fit)) else 0
}

# A Bonferroni correction over channels or arms multiplies the floor by their number.
spillover_floor <- function(fit) {
  shares <- if (inherits(fit, "spill_reach")) length(searched_names(fit$hypothesis)) else 1
  shares * rank_floor(fit, "spillovers")
}

parameter_floor <- function(fit) {
  grids <- fit_test(fit, "parameter")$statistic[["grids"]]
  shares <- if (inherits(fit, "spill_joined")) length(fit$rejected) else
    sum(vapply(grids, is_estimated, NA) | !is_estimated(fit$parameter))
  max(shares, 1) * max(length(fit[["groups"]]), 1) * rank_floor(fit, "parameter")
}

# The J test's p-value is a function of a randomization p-value, so its floor is that function of
# the other's floor.
map_floor <- function(fit) {
  floor <- rank_floor(fit, "map")
  if (inherits(fit, "spill_reach") || floor == 0) return(floor)
  answer <- fit$answers$map
  answer$result$p.value <- floor
  max(j_test(answer)$p.value, 0, na.rm = TRUE)
}

# Whether the confidence set is too wide for the estimate to summarize it: some parameter's
# values in it differ by more than half of the one nearest to 0.
has_wide_set <- function(fit, level = 0.95) {
  parameter <- fit$parameter
  if (!inherits(parameter, "spill_parameter_grid") || is_sampled(parameter)) return(FALSE)
  kept <- parameter$values[is_accepted(grid_p_values(fit), level), , drop = FALSE]
  kept <- kept[, are_reported(parameter), drop = FALSE]
  length(kept) > 0 && any(apply(kept, 2, function(x) diff(range(x)) > min(abs(x)) / 2))
}

# Whether each test rejects the map: its `rivals`, the `bands`, and an empty `set`.
map_rejections <- function(fit, level) {
  c(
    rivals = !is_accepted(rival_p_value(fit), level),
    bands = !is_accepted(map_test(fit)$p.value, level), set = !any(in_set(fit, level))
  )
}

shows_spillovers <- function(fit, level) !is_accepted(spillover_test(fit)$p.value, level)

outcome_title <- function(fit, text = fit$frame$outcome) {
  paste0(as_label(text), simulated_label(fit_study(fit)))
}

# What was said as the study was read and the fit made.
fit_notes <- function(fit) union(fit_study(fit)$notes, fit$notes)

# Lists of results ---------------------------------------------------------------------------------

# A named list of fits.
new_comparison <- function(fits) {
  structure(fits, class = c("spill_comparison", "list"), format_version = format_version)
}

# A named list of other results of one kind, for several outcomes or arms.
new_results <- function(items) {
  structure(items, class = c("spill_results", "list"), format_version = format_version)
}

# One result or, for several outcomes or arms, `gather` of a list of them named "outcome: arm".
# `make(exposure, formulas)` gives one arm's results for all the outcomes, which can share its work.
for_outcomes_and_arms <- function(formula, exposure, study, gather, make) {
  formulas <- formulas_by_outcome(formula)
  by_arm <- exposures_by_arm(exposure, study)
  found <- once_each(lapply(by_arm %||% list(exposure), make, formulas %||% list(formula)))
  if (is.null(formulas) && is.null(by_arm)) return(found[[1]][[1]])
  names <- if (is.null(formulas) || is.null(by_arm)) names(c(formulas, by_arm)) else
    paste0(rep(names(formulas), each = length(by_arm)), ": ", names(by_arm))
  gather(stats::setNames(do.call(c, do.call(Map, c(list(list), unname(found)))), names))
}

# Numbers the fits' outcomes. A label cannot tell them apart: in a loop, all may be `get(name)`.
outcome_codes <- function(fits) {
  first_alike <- function(fit) Position(function(other) same_outcome(fit, other), fits)
  as_codes(vapply(fits, first_alike, 0L, USE.NAMES = FALSE))
}

# Whether two fits have one outcome. If their samples differ, the labels must agree as well as the
# values, since the units that they share may be few or none.
same_outcome <- function(a, b) {
  rows_of <- function(fit) {
    units <- fit$hypothesis$units
    list(nrow(units$data), units$own, whole_study(fit_study(fit))$treatment)
  }
  if (identical(a$frame[c("rows", "y")], b$frame[c("rows", "y")])) return(TRUE)
  if (!identical(a$frame$outcome, b$frame$outcome)) return(FALSE)
  if (identical(rows_of(a), rows_of(b))) {
    return(all(a$frame$y == b$frame$y[match(a$frame$rows, b$frame$rows)], na.rm = TRUE))
  }
  # Other tables cannot be matched by row, but one may be the other sorted or cut.
  values <- unique(c(a$frame$y, b$frame$y))
  excess <- tabulate(match(a$frame$y, values), length(values)) -
    tabulate(match(b$frame$y, values), length(values))
  all(excess >= 0) || all(excess <= 0)
}
