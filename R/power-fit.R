# What spill_power() takes from a fit: its setup, its outcome, and the sizes worth planting.

# `given` flags, by name, the arguments that the user gave as well.
check_power_fit <- function(fit, test, given) {
  fit <- check_fit(fit, "study")
  if (!is.null(test)) given["test"] <- test != test_of_fit(fit)
  if (any(given)) {
    abort(
      "argument", "A fit brings its own map, outcome and tests, so `spill_power()` cannot use ",
      first_few(ticked(names(given)[given]), last = "or"), ". Change the fit with `update()`, or ",
      "give the study in its place. Give `at`, `effect` and `times` by name."
    )
  }
  fit
}

test_of_fit <- function(fit) if (inherits(fit, "spill_reach")) "reach" else "gmm"

# The tests of spill_reach() change as it refines its grid, so they are read afresh.
setup_of_fit <- function(fit) {
  hypothesis <- fit$hypothesis
  if (test_of_fit(fit) == "gmm") {
    questions <- stats::setNames(nm = c("spillovers", "parameter", "map"))
    return(new_setup("gmm", hypothesis, lapply(questions, fit_test, fit = fit)))
  }
  arguments <- fit$arguments[names(fit$arguments) != "formula"]
  arguments$study <- whole_study(fit_study(fit))
  arguments$data <- kept_units(hypothesis$units, arguments[["location"]])
  quietly(do.call(read_reach, arguments, quote = TRUE))
}

# The regression of spill_effect(), with its defaults but for the plain covariance.
default_regression <- function(fit) {
  shared <- read_regression(fit, NULL, NULL, NULL, NULL, NULL)
  linear_regression(shared, NULL, effect_defaults(fit)$recenter, cov_placebo())
}

# A slope for each of the hypothesis's variables, in their order.
coef_at_estimate <- function(fit) {
  regression <- default_regression(fit)
  solver <- new_solver(regression)
  point <- solve_points(solver, fit$theta, solver_plan(solver, fit$theta))[[1]]
  stats::setNames(point$coef, regression$terms$labels)
}

# The fit's frame, less the estimated effects of own treatment and of every exposure.
net_frame <- function(fit) {
  frame <- fit$frame
  sites <- hypothesis_sites(fit$hypothesis, frame$rows)
  variables <- design_variables(fit$hypothesis, fit$theta, sites, frame$rows)
  observed <- do.call(cbind, lapply(variables, function(x) x$observed[frame$rows]))
  slopes <- quietly(coef_at_estimate(fit))[seq_along(variables)]
  frame$y <- frame$y - as.vector(observed %*% replace(slopes, is.na(slopes), 0))
  frame
}

# Sizes around the one that a test of the slope at `theta` would find 80% of the time, were the map
# known. They reach farther above it, since a search over maps costs power.
sizes_to_plant <- function(fit, frame, theta, level) {
  regression <- quietly(default_regression(fit))
  regression$frame$y <- frame$y[match(regression$rows, frame$rows)]
  solved <- tryCatch(
    quietly(solve_regression(regression, theta)), spillgmm_error_estimable = function(error) NULL
  )
  searched <- match(searched_names(fit$hypothesis), names(fit$hypothesis$variables))
  variance <- if (!is.null(solved)) diag(as_square(solved$vcov[, 1]))[searched]
  variance <- variance[which(variance > 0)]
  if (length(variance) == 0) {
    abort(
      "estimable", "The slope of this exposure has no standard error, so there is no detectable ",
      "size to start from. Give `effect`, or another `at`."
    )
  }
  detectable <- sum(stats::qnorm(c((1 + level) / 2, 0.8))) * sqrt(min(variance))
  signif(c(0.5, 1, 1.5, 2) * detectable / stats::sd(frame$y), 2)
}
