# The J test, with its law found by rerunning the lottery and the search.
#
# A ring's criterion is rough, so a search lowers it by more than the one degree of freedom that the
# chi-square allows for. Simulating the search takes that in.

# The polynomial in own treatment and the exposures at the estimate, and the mean exposure.
response_terms <- function(problem, theta) {
  sites <- problem_sites(problem)
  fields <- design_fields(problem, theta, sites)
  found <- lapply(fields, summarize_field, sites)
  observed <- do.call(cbind, lapply(found, `[[`, "observed"))
  powers <- adjustment_powers(problem$projection, length(fields), !is.null(sites$own))
  list(
    terms = evaluate_powers(powers, observed)[sites$of_unit, , drop = FALSE],
    expected = found[[length(found)]]$expected[sites$of_unit]
  )
}

# The outcome as a fixed part plus `slopes` times the terms.
fitted_response <- function(problem, theta) {
  frame <- problem$frame
  found <- response_terms(problem, theta)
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
  problem <- shared$problem
  problem$study <- rerun_lottery(problem$study)
  terms <- response_terms(problem, shared$theta)$terms
  problem$frame$y <- shared$fixed + as.vector(terms %*% shared$slopes)
  search <- estimate_map(problem$map, new_engine(problem))[[1]]
  j_test(c(search, list(problem = problem)))$p.value
}

simulate_j <- function(fit, times, seed) {
  test <- j_test(fit)
  if (is.na(test$p.value)) return(test)
  problem <- quadratic_engine(fit$problem)
  theta <- (fit$beside %||% fit)$theta
  shared <- c(list(problem = problem, theta = theta), fitted_response(problem, theta))
  runs <- repeat_task(j_under_new_lottery, shared, times, seed, "Rerunning the search")
  simulated <- unlist(runs$results)
  as_small <- !is.na(simulated) & simulated <= test$p.value * (1 + 1e-9)
  list(
    statistic = test$statistic, df = test$df, p.chisq = test$p.value,
    p.value = (1 + sum(as_small)) / (1 + length(simulated)), simulated = simulated,
    failures = runs$failures
  )
}
