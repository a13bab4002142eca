# An engine is a hypothesis, a test and some outcomes, with what is worth computing once. It is
# never saved.

# Sites that serve all of `tests`, with their neighbours already found.
test_sites <- function(hypothesis, tests, rows, cluster = tests[[1]]$covariance$cluster) {
  dictionaries <- lapply(tests, `[[`, "dictionary")
  sites <- hypothesis_sites(hypothesis, rows, keys_of(dictionaries), cluster)
  reach <- max(vapply(c(maps_of(hypothesis), dictionaries), `[[`, 0, "reach"))
  if (reach > 0 && !is.null(hypothesis$study$space)) site_space(
    sites, with_slack(reach, hypothesis$study$space)
  )
  sites
}

#   hypothesis, test, sites
#   frames  outcomes with the same rows and controls, which share the projections
#   held    see hold_variables(), for own treatment and the given variables
new_engine <- function(hypothesis, test, frames, sites = NULL) {
  engine <- new_structure("engine", list(hypothesis = hypothesis, test = test, frames = frames), c(
    hypothesis = inherits(hypothesis, "spill_hypothesis"), test = inherits(test, "spill_test"),
    frames = all_inherit(frames, "spill_frame")
  ))
  engine$sites <- sites %||% test_sites(hypothesis, list(test), frames[[1]]$rows)
  fields <- held_fields(hypothesis, NULL, engine$sites)
  engine$held <- hold_variables(fields, test, frames, engine$sites)
  engine
}

# What is the same at every point of a pass. The means of the fields in `searched` join the
# controls.
#   fields    those of the held variables
#   observed  sites x fields, and their means in `expected`
#   n_own     how many of the first are own treatment
#   uneven    [n_own] see uneven_own_mean()
#   controls  see new_controls(); NULL without `adjust`
#   outcomes  units x (transforms within outcomes), less what the controls explain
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

# Whether the mean of own treatment varies materially between sites: by a tenth of its variance over
# assignments, and by far more than the draws' own noise. Own treatment would then stand in for
# whatever goes with that mean.
uneven_own_mean <- function(own, sites) {
  moments <- summarize_terms(sites, t(1:2), list(own))$expected
  within <- mean(moments[, 2] - moments[, 1]^2)
  between <- mean((moments[, 1] - mean(moments[, 1]))^2)
  noise <- if (sites$study$enumerated) 0 else 4 / sites$assignments$count
  between > within * (0.1 + noise) && between > 1e-12 * mean(moments[, 2])
}

# The outcomes' residuals, exactly 0 where only rounding is left.
unexplained_outcomes <- function(controls, outcomes, frames) {
  residuals <- remove_controls(controls, outcomes)
  explained <- vapply(seq_len(ncol(residuals)), function(k) {
    is_explained(residuals[, k], outcomes[, k], frames[[1]]$weights)
  }, NA)
  exhausted <- which(colSums(matrix(!explained, ncol = length(frames))) == 0)
  if (length(exhausted) > 0) {
    abort(
      "nothing", "The controls, fixed effects and own treatment explain ",
      ticked(frames[[exhausted[1]]]$outcome), " exactly, so there is nothing to learn."
    )
  }
  residuals[, explained] <- 0
  residuals
}

# The same for one batch of points, in which any other searched variables are held too.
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

# The engine of its k-th outcome alone.
outcome_engine <- function(engine, k) {
  columns <- (k - 1) * n_transforms(engine) + seq_len(n_transforms(engine))
  engine$held$outcomes <- engine$held$outcomes[, columns, drop = FALSE]
  engine$frames <- engine$frames[k]
  engine
}

# The k-th outcome's part of a pass.
outcome_pass <- function(pass, engine, k) {
  pass_columns(pass, seq(k, length(pass$df), by = length(engine$frames)))
}
