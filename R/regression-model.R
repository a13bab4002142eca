# Stage 2 through the user's own regression.

model_regression <- function(regression, model) {
  problem <- regression$fit$problem
  regression$model <- model
  masked <- intersect(names(problem$given), c(names(problem$units$data), names(problem$study$data)))
  if (length(masked) > 0) {
    note("given", "In `model`, ", first_few(ticked(masked)), " is the exposure from `given`.")
  }
  rows <- mappable_rows(problem$units, c(list(problem$map), problem$given))
  regression$rows <- rows[regression$sample$keep[rows] %||% TRUE]
  if (length(regression$rows) < 2) abort("nothing", "`subset` leaves fewer than two units.")
  regression$outcome <- problem$frame$outcome
  structure(regression, class = "spill_model")
}

# A function of one point that gives the data for the user's model.
model_data <- function(regression, sites) {
  problem <- regression$fit$problem
  rows <- regression$rows
  base <- unit_data(problem$units, problem$study, names(problem$study$data))[rows, , drop = FALSE]
  delivered <- if (!is.null(regression$received)) {
    under_assignments(sites, single_assignment(regression$received))
  }
  function(theta) {
    assigned <- design_variables(problem, theta, sites, rows)
    actual <- if (!is.null(delivered)) design_variables(problem, theta, delivered, rows)
    data <- base
    for (name in names(assigned)) {
      data[[name]] <- (actual %||% assigned)[[name]]$observed[rows]
      data[[paste0(name, "_expected")]] <- assigned[[name]]$expected[rows]
      if (!is.null(actual)) data[[paste0(name, "_assigned")]] <- assigned[[name]]$observed[rows]
    }
    data
  }
}

# fixest writes an instrumented term as `fit_term`.
model_labels <- function(names) sub("^fit_(?=[.])", "", names, perl = TRUE)

mentions <- function(labels, name) {
  pattern <- paste0("(?<![[:alnum:]._])\\Q", name, "\\E(?![[:alnum:]._])")
  grepl(pattern, labels, perl = TRUE)
}

# The model's coefficients and their covariance, with NA for those that it dropped.
model_estimates <- function(fitted) {
  what <- "The result of `model` needs `coef()` and `vcov()` methods"
  coef <- with_context(stats::coef(fitted), "user", what)
  vcov <- with_context(as.matrix(stats::vcov(fitted)), "user", what)
  if (!is.numeric(coef) || is.null(names(coef))) abort("user", what, ", with named coefficients.")
  at <- if (is.null(rownames(vcov))) seq_along(coef) else match(names(coef), rownames(vcov))
  list(coef = stats::setNames(coef, model_labels(names(coef))), vcov = vcov[at, at, drop = FALSE])
}

# The model at one point. Away from the estimate, an exposure that barely varies may make it fail,
# and its notes would only repeat those made at the estimate.
run_model <- function(regression, data, first) {
  run <- function() with_context(regression$model(data), "user", "`model` failed")
  if (first) return(run())
  tryCatch(suppressMessages(suppressWarnings(run())), spillgmm_error = function(error) NULL)
}

#' @export
solve_regression.spill_model <- function(regression, theta) {
  data_at <- model_data(regression, regression_sites(regression))
  names <- design_names(regression$fit$problem)
  show <- progress_meter("Refitting `model` along the grid")
  first <- run_model(regression, data_at(theta[1, , drop = FALSE]), TRUE)
  labels <- names(model_estimates(first)$coef)
  # A model that renames the exposure is reported whole.
  if (any(mentions(labels, ".exposure"))) {
    labels <- labels[Reduce(`|`, lapply(names, mentions, labels = labels))]
  } else if (all(labels %in% names(Filter(is.finite, model_estimates(first)$coef)))) {
    note("estimable", "`model` has no coefficient named after `.exposure`, so all are reported.")
  }
  points <- lapply(seq_len(nrow(theta)), function(k) {
    show(k / nrow(theta))
    fitted <- if (k == 1) first else run_model(regression, data_at(theta[k, , drop = FALSE]), FALSE)
    if (is.null(fitted)) return(c(rep(NA_real_, length(labels)), numeric(length(labels)^2)))
    found <- model_estimates(fitted)
    at <- match(labels, names(found$coef))
    vcov <- found$vcov[at, at]
    c(found$coef[at], replace(vcov, is.na(vcov), 0))
  })
  values <- unname(do.call(cbind, points))
  coef <- matrix(values[seq_along(labels), ], length(labels), dimnames = list(labels, NULL))
  if (anyNA(coef[, 1])) {
    warn(
      "estimable", "`model` could not estimate ", first_few(ticked(labels[is.na(coef[, 1])])), "."
    )
  }
  list(
    coef = coef, vcov = values[-seq_along(labels), , drop = FALSE],
    nobs = tryCatch(stats::nobs(first), error = function(error) NULL)
  )
}

# The assignments of a rule over which a model's predictions are averaged.
most_predicted_draws <- 50

# `data` once for each of the rule's assignments, with the design variables that it gives.
data_under_rule <- function(regression, data, theta, sites, chosen) {
  problem <- regression$fit$problem
  fields <- c(
    fixed_fields(problem$given, sites), list(.exposure = exposure_field(problem$map, theta, sites))
  )
  count <- sites$assignments$count
  stacked <- data[rep(chosen, each = count), , drop = FALSE]
  for (name in names(fields)) {
    stacked[[name]] <- as.vector(field_values(fields[[name]], sites)[[1]][, sites$of_unit[chosen]])
  }
  stacked
}

mean_prediction <- function(fitted, data, weights) {
  predicted <- with_context(
    suppressWarnings(stats::predict(fitted, newdata = data, type = "response")),
    "user", "A policy effect needs a `predict()` method for the result of `model`"
  )
  stats::weighted.mean(as.double(predicted), weights, na.rm = TRUE)
}

# The change in the mean prediction at one point, and its delta-method variance.
model_policy_point <- function(fitted, datasets, weights, labels) {
  change <- function(fitted) {
    means <- Map(mean_prediction, list(fitted), datasets, weights)
    means[[1]] - means[[2]]
  }
  found <- model_estimates(fitted)
  if (!is.list(fitted) || length(fitted$coefficients) != length(found$coef)) {
    abort("user", "A policy effect needs `model` to return a fit with `$coefficients`.")
  }
  errors <- sqrt(pmax(diag(found$vcov), 0))
  # In a linear model only the design terms' coefficients can move the change.
  linear <- is.null(fitted$family) && all(labels %in% names(found$coef))
  moving <- which(errors > 0 & !is.na(found$coef) & (!linear | names(found$coef) %in% labels))
  gradient <- vapply(moving, FUN.VALUE = 0, function(k) {
    shifted <- function(by) {
      fitted$coefficients[k] <- fitted$coefficients[k] + by
      change(fitted)
    }
    (shifted(1e-3 * errors[k]) - shifted(-1e-3 * errors[k])) / (2e-3 * errors[k])
  })
  list(value = change(fitted), gradient = gradient, vcov = found$vcov[moving, moving, drop = FALSE])
}

#' @export
policy_quantity.spill_model <- function(regression, effect, rules, chosen) {
  sites <- regression_sites(regression)
  data_at <- model_data(regression, sites)
  ruled <- lapply(
    rules, function(set) under_assignments(sites, first_assignments(set, most_predicted_draws))
  )
  theta <- effect$points$theta
  labels <- rownames(effect$solved$coef)
  show <- progress_meter("Predicting along the grid")
  points <- vapply(seq_len(nrow(theta)), FUN.VALUE = numeric(2), function(k) {
    show(k / nrow(theta))
    point <- theta[k, , drop = FALSE]
    data <- data_at(point)
    fitted <- run_model(regression, data, FALSE)
    if (is.null(fitted)) return(c(NA, NA))
    # The change is averaged over the units that the model could use.
    used <- chosen[stats::complete.cases(data[chosen, model_variables(fitted, data), drop = FALSE])]
    datasets <- lapply(ruled, function(under) data_under_rule(regression, data, point, under, used))
    weights <- lapply(ruled, function(under) {
      set <- under$assignments
      unit_weights <- regression$sample$weights[regression$rows[used]] %||% rep(1, length(used))
      outer(set$weight %||% rep(1, set$count), replace(unit_weights, is.na(unit_weights), 0))
    })
    found <- model_policy_point(fitted, datasets, lapply(weights, as.vector), labels)
    c(found$value, sandwich(t(found$gradient), found$vcov))
  })
  list(value = points[1, , drop = FALSE], variance = points[2, , drop = FALSE])
}

model_variables <- function(fitted, data) {
  intersect(tryCatch(all.vars(stats::formula(fitted)), error = function(error) NULL), names(data))
}
