# The J test, with its distribution found by rerunning the lottery and the search.
#
# A ring's criterion is rough, so a search lowers it by more than the one degree of freedom that the
# chi-square allows for. Simulating the search takes that in.

# The polynomial in own treatment and the exposures at the estimate, and the mean exposure.
response_terms <- function(hypothesis, test, rows, theta) {
  sites <- test_sites(hypothesis, list(test), rows)
  found <- lapply(variable_fields(hypothesis, theta, sites), summarize_field, sites)
  observed <- do.call(cbind, lapply(found, `[[`, "observed"))
  powers <- adjustment_powers(test$projection, length(found), n_own(hypothesis))
  list(
    terms = evaluate_powers(powers, observed)[sites$of_unit, , drop = FALSE],
    expected = do.call(cbind, lapply(found[searched_names(hypothesis)], function(x) {
      x$expected[sites$of_unit]
    }))
  )
}

# The outcome as a fixed part plus `slopes` times the terms.
fitted_response <- function(hypothesis, test, frame, theta) {
  found <- response_terms(hypothesis, test, frame$rows, theta)
  controls <- new_controls(frame, cbind(frame$x, found$expected))
  kept <- sweep_columns(controls, found$terms, in_turn = TRUE)$kept == 1
  slopes <- numeric(length(kept))
  slopes[kept] <- qr.coef(
    qr(remove_controls(controls, found$terms[, kept, drop = FALSE]), tol = 0),
    remove_controls(controls, matrix(frame$y))
  )
  list(slopes = slopes, fixed = frame$y - as.vector(found$terms %*% slopes))
}

j_under_new_lottery <- function(shared) {
  hypothesis <- shared$hypothesis
  frame <- shared$frame
  hypothesis$study <- rerun_lottery(hypothesis$study)
  terms <- response_terms(hypothesis, shared$test, frame$rows, shared$theta)$terms
  frame$y <- shared$fixed + as.vector(terms %*% shared$slopes)
  engine <- new_engine(hypothesis, shared$test, list(frame))
  j_test(search_parameter(hypothesis$parameter, engine)[[1]])$p.value
}

simulate_j <- function(fit, times, seed) {
  test <- map_test(fit)
  if (is.na(test$p.value)) return(test)
  shared <- c(fit[c("hypothesis", "frame")], fit$answers$map[c("test", "theta")])
  shared <- c(shared, do.call(fitted_response, shared))
  runs <- repeat_task(j_under_new_lottery, shared, times, seed, "Rerunning the search")
  simulated <- unlist(runs$results)
  as_small <- !is.na(simulated) & simulated <= test$p.value * (1 + 1e-9)
  list(
    statistic = test$statistic, df = test$df, p.chisq = test$p.value,
    p.value = (1 + sum(as_small)) / (1 + length(simulated)), simulated = simulated,
    failures = runs$failures
  )
}
