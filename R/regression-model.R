# Stage 2 through the user's own regression.

# Its own fields are the user's `model`, and `recenter`, which is "own" or not.
model_regression <- function(shared, model, recenter) {
  hypothesis <- shared$fit$hypothesis
  masked <- intersect(names(hypothesis$variables), column_names(hypothesis))
  masked <- setdiff(masked, c(".treatment", ".exposure"))
  if (length(masked) > 0) {
    note("given", "In `model`, ", first_few(ticked(masked)), " is the exposure of that name.")
  }
  rows <- mappable_rows(hypothesis)
  rows <- rows[shared$sample$keep[rows] %||% TRUE]
  if (length(rows) < 2) abort("nothing", "`subset` leaves fewer than two units.")
  new_regression(
    "model", shared, rows, shared$fit$frame$outcome, model = model, recenter = recenter
  )
}

#' @export
regression_within.spill_regression_model <- function(regression, keep) {
  regression$rows <- regression$rows[keep[regression$rows]]
  regression
}

# A function of one point that gives the data for the user's model.
model_data <- function(regression, sites) {
  hypothesis <- regression$fit$hypothesis
  rows <- regression$rows
  study <- hypothesis$study
  base <- unit_data(hypothesis$units, study, names(study$data))[rows, , drop = FALSE]
  delivered <- delivered_sites(regression, sites)
  function(theta) {
    assigned <- design_variables(hypothesis, theta, sites, rows)
    if (identical(regression$recenter, "own") && has_own(hypothesis)) {
      assigned <- given_own(assigned, variable_fields(hypothesis, theta, sites), sites, rows)
    }
    actual <- if (!is.null(delivered)) design_variables(hypothesis, theta, delivered, rows)
    data <- base
    for (name in names(assigned)) {
      data[[name]] <- (actual %||% assigned)[[name]]$observed[rows]
      data[[paste0(name, "_expected")]] <- assigned[[name]]$expected[rows]
      if (!is.null(actual)) data[[paste0(name, "_assigned")]] <- assigned[[name]]$observed[rows]
    }
    data
  }
}

# The design variables, with each exposure's `expected` value taken given own treatment.
given_own <- function(variables, fields, sites, rows) {
  site <- sites$of_unit[match(seq_len(sites$n_unit_rows), rows)]
  n_own <- sum(vapply(fields, `[[`, "", "kind") == "own")
  if (n_own > 1) return(given_own_arm(variables, fields, n_own, sites, site))
  own <- variables[[1]]
  for (k in seq_along(fields)[-1]) {
    products <- summarize_terms(sites, cbind(c(2L, 0L), 1L), fields[1], fields[[k]])
    products <- products$expected[site, ]
    variance <- products[, 1] - own$expected^2
    slope <- (products[, 2] - own$expected * variables[[k]]$expected) / variance
    slope[!(variance > least_variance * products[, 1])] <- 0
    variables[[k]]$expected <- variables[[k]]$expected + slope * (own$observed - own$expected)
  }
  variables
}

# The same with several own arms: the mean among the assignments that give the unit its arm.
given_own_arm <- function(variables, fields, n_own, sites, site) {
  arms <- seq_len(n_own)
  observed <- do.call(cbind, lapply(variables[arms], function(own) own$observed != 0))
  observed <- cbind(observed, rowSums(observed) == 0)
  by_arm <- function(power, field) {
    powers <- rbind(cbind(-diag(1L, n_own), 0L), power)
    storage.mode(powers) <- "integer"
    means <- summarize_terms(sites, powers, fields[arms], field)$expected[site, , drop = FALSE]
    means[, n_own + 1] <- means[, n_own + 1] - rowSums(means[, arms, drop = FALSE])
    rowSums(means * observed)
  }
  for (k in seq_along(fields)[-arms]) {
    variables[[k]]$expected <- by_arm(1L, fields[[k]]) / by_arm(0L, fields[[k]])
  }
  variables
}

# The columns of the model's data that depend on the assignment.
design_columns <- function(regression) {
  names <- names(regression$fit$hypothesis$variables)
  c(names, if (!is.null(regression$received)) paste0(names, "_assigned"))
}

# fixest writes an instrumented term as `fit_term`.
model_labels <- function(names) sub("^fit_(?=[.])", "", names, perl = TRUE)

mentions <- function(labels, name) {
  pattern <- paste0("(?<![[:alnum:]._])\\Q", name, "\\E(?![[:alnum:]._])")
  grepl(pattern, labels, perl = TRUE)
}

mentions_any <- function(labels, names) Reduce(`|`, lapply(names, mentions, labels = labels))

# The coefficients to report: those of the design variables, and of what `model` makes of them, such
# as `.treatmentTRUE`. A model that renames the exposure is reported whole.
reported_labels <- function(coef, hypothesis) {
  labels <- names(coef)
  variables <- names(hypothesis$variables)
  searched <- searched_names(hypothesis)
  if (!any(mentions_any(labels, searched))) {
    if (all(is.finite(coef))) {
      note(
        "estimable", "`model` has no coefficient named after ",
        first_few(ticked(searched), 5, "or"),
        ", so all are reported."
      )
    }
    return(labels)
  }
  made <- grepl(
    "(?<![[:alnum:]._])[.](treatment|exposure)(?![[:alnum:]_]*_expected)", labels, perl = TRUE
  )
  labels[made | mentions_any(labels, variables)]
}

# The model's coefficients and their covariance, with NA for those that it dropped, and its own
# `names` for them.
model_estimates <- function(fitted) {
  what <- "The result of `model` needs `coef()` and `vcov()` methods"
  coef <- with_context(stats::coef(fitted), "user", what)
  vcov <- with_context(as.matrix(stats::vcov(fitted)), "user", what)
  if (!is.numeric(coef) || is.null(names(coef))) abort("user", what, ", with named coefficients.")
  at <- if (is.null(rownames(vcov))) seq_along(coef) else match(names(coef), rownames(vcov))
  list(
    coef = stats::setNames(coef, model_labels(names(coef))), vcov = vcov[at, at, drop = FALSE],
    names = names(coef)
  )
}

# The model at one point. Away from the estimate, an exposure that barely varies may make it fail,
# and its notes would only repeat those made at the estimate.
run_model <- function(regression, data, first) {
  # A model that uses data.table may write into its data.
  on_copy <- function(data) call_model(regression$model, own_copy(data))
  run <- function() with_context(run_on_columns(on_copy, data), "user", "`model` failed")
  if (first) return(run())
  tryCatch(suppressMessages(suppressWarnings(run())), spillgmm_error = function(error) NULL)
}

#' @export
solve_regression.spill_regression_model <- function(regression, theta) {
  data_at <- model_data(regression, regression_sites(regression))
  show <- progress_meter("Refitting `model` along the grid")
  data <- data_at(theta[1, , drop = FALSE])
  first <- run_model(regression, data, TRUE)
  labels <- reported_labels(model_estimates(first)$coef, regression$fit$hypothesis)
  n <- length(labels)
  points <- lapply(seq_len(nrow(theta)), function(k) {
    show(k / nrow(theta))
    fitted <- if (k == 1) first else run_model(regression, data_at(theta[k, , drop = FALSE]), FALSE)
    if (is.null(fitted)) return(c(rep(NA_real_, n), rep(Inf, n), numeric(n^2)))
    found <- model_estimates(fitted)
    at <- match(labels, names(found$coef))
    vcov <- found$vcov[at, at]
    c(found$coef[at], model_df(fitted, found, at), replace(vcov, is.na(vcov), 0))
  })
  values <- unname(do.call(cbind, points))
  coef <- matrix(values[seq_len(n), ], n, dimnames = list(labels, NULL))
  if (anyNA(coef[, 1])) {
    warn(
      "estimable", "`model` could not estimate ", first_few(ticked(labels[is.na(coef[, 1])])), "."
    )
  }
  list(
    coef = coef, vcov = values[-seq_len(2 * n), , drop = FALSE],
    df = values[n + seq_len(n), , drop = FALSE], caution = model_cautions(regression, first, data),
    outcome = model_outcome(first, data, design_columns(regression)), nobs = model_count(first)
  )
}

model_count <- function(fitted) {
  residuals <- field_of(fitted, "residuals")
  or_null(stats::nobs(fitted)) %||% if (!is.null(residuals)) NROW(residuals)
}

model_cautions <- function(regression, fitted, data) {
  design <- design_columns(regression)
  recoded <- recoded_columns(fitted, data, design, design)
  text <- c(names(model_estimates(fitted)$coef), deparse(body(regression$model)))
  uses <- function(suffix) any(grepl(suffix, text, fixed = TRUE))
  c(
    if (length(recoded) > 0) {
      paste0("`model` recodes ", first_few(ticked(recoded)), ", so the estimates are on its scale.")
    },
    if (!uses("_expected")) "`model` has no `_expected` term, so it is not recentred.",
    if (!is.null(regression$received) && !uses("_assigned")) {
      "`model` does not instrument by the `_assigned` terms, so it may be confounded."
    }
  )
}
