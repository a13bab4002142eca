# Policy effects from the user's own regression, through its predictions.

# The assignments of a rule over which a model's predictions are averaged.
most_predicted_draws <- 50

first_assignments <- function(drawn, most) {
  if (drawn$count <= most) return(drawn)
  fetch <- function(columns) unpack_assignments(drawn, columns)
  kept <- collect_assignments(fetch, most + 1, length(drawn$row))
  c(kept, list(amount = drawn$amount, weight = drawn$weight[seq_len(most + 1)]))
}

# `data` once for each of the rule's assignments, with the design variables that it gives.
data_under_rule <- function(regression, data, theta, sites, chosen) {
  fields <- variable_fields(regression$fit$hypothesis, theta, sites)
  count <- sites$assignments$count
  stacked <- data[rep(chosen, each = count), , drop = FALSE]
  for (name in names(fields)) {
    values <- as.vector(field_values(fields[[name]], sites)[[1]][, sites$of_unit[chosen]])
    stacked[intersect(paste0(name, c("", "_assigned")), names(data))] <- list(values)
  }
  stacked
}

predictions <- function(fitted, ...) {
  as.double(with_context(
    suppressWarnings(stats::predict(fitted, ..., type = "response")),
    "user", "A policy effect needs a `predict()` method for the result of `model`"
  ))
}

mean_prediction <- function(fitted, data, weights) {
  stats::weighted.mean(predictions(fitted, newdata = data), weights, na.rm = TRUE)
}

# Predictions must come from the new data, row by row, and be the model's own on the old data.
check_predictions <- function(fitted, data) {
  all <- predictions(fitted, newdata = data)
  rows <- order(data$.exposure, decreasing = TRUE)[seq_len(max(2, nrow(data) %/% 3))]
  own <- tryCatch(stats::na.omit(predictions(fitted)), spillgmm_error = function(error) NULL)
  faithful <- isTRUE(all.equal(predictions(fitted, newdata = data[rows, ]), all[rows])) &&
    (length(own) != length(all) || anyNA(all) || isTRUE(all.equal(all, as.vector(own), 1e-6)))
  if (!faithful) {
    abort(
      "user", "`predict()` on the result of `model` does not follow new data row by row. Write ",
      "the terms in the model's formula, without `$` or summaries such as `mean()`."
    )
  }
}

# A variable that the model was given but dropped would count for nothing.
check_model_terms <- function(regression, fitted, datasets, data) {
  coef <- model_estimates(fitted)$coef
  variables <- model_variables(fitted, data)
  warn_held_treatment(regression, variables)
  for (name in intersect(names(regression$fit$hypothesis$variables), variables)) {
    moved <- abs(mean(datasets[[1]][[name]]) - mean(datasets[[2]][[name]])) > 0
    own <- mentions(names(coef), name)
    if (moved && (!any(own) || anyNA(coef[own]))) refuse_moved(name)
  }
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
policy_quantity.spill_regression_model <- function(regression, effect, rules, chosen) {
  sites <- regression_sites(regression)
  data_at <- model_data(regression, sites)
  ruled <- lapply(
    rules, function(drawn) under_assignments(sites, first_assignments(drawn, most_predicted_draws))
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
      drawn <- under$assignments
      unit_weights <- regression$sample$weights[regression$rows[used]] %||% rep(1, length(used))
      outer(drawn$weight %||% rep(1, drawn$count), replace(unit_weights, is.na(unit_weights), 0))
    })
    if (k == 1) {
      check_predictions(fitted, data)
      check_model_terms(regression, fitted, datasets, data)
    }
    found <- model_policy_point(fitted, datasets, lapply(weights, as.vector), labels)
    c(found$value, sandwich(t(found$gradient), found$vcov))
  })
  list(value = points[1, , drop = FALSE], variance = points[2, , drop = FALSE])
}

model_variables <- function(fitted, data) {
  intersect(tryCatch(all.vars(stats::formula(fitted)), error = function(error) NULL), names(data))
}
