# Stage 2 through the user's own regression.

# Beyond the fields of new_regression(), it has the user's `model`; `recenter`, which is "own" or
# not; and the `covariance` for its scores, bound, or NULL to keep the model's own errors.
# `fit_outcome` has the `label` of the outcome in the fit's `formula`, and its `values` by unit.
model_regression <- function(shared, model, formula, recenter, covariance) {
  hypothesis <- shared$hypothesis
  if (!is.null(covariance)) {
    covariance <- bind_covariance(check_covariance(covariance), hypothesis$units, hypothesis$study)
  }
  if (by_lot(covariance)) {
    abort("argument", "`lots = TRUE` needs `formula`. With `model`, use plain `cov_placebo()`.")
  }
  masked <- intersect(names(hypothesis$variables), column_names(hypothesis))
  masked <- setdiff(masked, c(".treatment", ".exposure"))
  if (length(masked) > 0) {
    note("given", "In `model`, ", first_few(ticked(masked)), " is the exposure of that name.")
  }
  rows <- mappable_rows(hypothesis)
  per <- shared$sample[["per"]]
  rows <- setdiff(rows[shared$sample$keep[rows] %||% TRUE], which(per$values == 0))
  if (length(rows) < 2) abort("nothing", "`subset` leaves fewer than two units.")
  parts <- split_formula(formula)
  data <- timed_unit_data(hypothesis$units, hypothesis$study, all.vars(parts$outcome))
  outcome <- read_outcome(parts, data, per)
  new_regression("model", shared, rows, outcome$label,
    model = model, recenter = recenter, covariance = covariance,
    fit_outcome = outcome[c("label", "values")]
  )
}

# Whether the regression is the user's, with errors from its scores.
is_scored <- function(regression) {
  inherits(regression, "spill_regression_model") && !is.null(regression$covariance)
}

# A model that keeps its own errors still needs a covariance to be correlated with other estimates.
scores_covariance <- function(regression) regression$covariance %||% cov_placebo()

# The sites of every row that the model is given. Those that it drops need have no cluster.
model_sites <- function(regression) regression_sites(replace(regression, "covariance", list(NULL)))

#' @export
regression_within.spill_regression_model <- function(regression, keep) {
  regression$rows <- regression$rows[keep[regression$rows]]
  regression
}

# A function of one point that gives the data for the user's model.
model_data <- function(regression, sites) {
  hypothesis <- regression$hypothesis
  rows <- regression$rows
  study <- hypothesis$study
  base <- unit_data(hypothesis$units, study, names(study$data))[rows, , drop = FALSE]
  base$.outcome <- base[[".outcome"]] %||% regression[["fit_outcome"]]$values[rows]
  delivered <- delivered_sites(regression, sites)
  function(theta) {
    assigned <- design_variables(hypothesis, theta, sites, rows)
    if (identical(regression$recenter, "own") && has_own(hypothesis)) {
      assigned <- given_own(assigned, hypothesis, theta, sites, rows)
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

# The columns of the model's data that depend on the assignment.
design_columns <- function(regression) {
  names <- names(regression$hypothesis$variables)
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
        first_few(ticked(searched), 5, "or"), ", so all are reported."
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
# `names` for them. A mixed model's are its fixed effects.
model_estimates <- function(fitted) {
  what <- "The result of `model` needs `coef()` and `vcov()` methods"
  mixed <- inherits(fitted, c("merMod", "lme"))
  coef <- with_context(
    if (mixed) nlme::fixef(fitted, add.dropped = TRUE) else stats::coef(fitted), "user", what
  )
  vcov <- with_context(as.matrix(stats::vcov(fitted)), "user", what)
  if (!is.numeric(coef) || is.null(names(coef))) {
    abort("user", what, ", with one vector of named coefficients. Fit one equation at a time.")
  }
  if (inherits(fitted, "tobit")) coef["Log(scale)"] <- log(fitted$scale[1])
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
  if (first) run() else or_null(run())
}

#' @export
solve_regression.spill_regression_model <- function(regression, theta) {
  data_at <- model_data(regression, model_sites(regression))
  show <- progress_meter("Refitting `model` along the grid")
  data <- data_at(theta[1, , drop = FALSE])
  first <- run_model(regression, data, TRUE)
  labels <- reported_labels(model_estimates(first)$coef, regression$hypothesis)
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
    outcome = model_outcome(first, data, regression), nobs = model_count(first)
  )
}

model_count <- function(fitted) {
  # Its nobs() counts events.
  if (inherits(fitted, "coxph")) return(fitted$n)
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

# The fitted model ---------------------------------------------------------------------------------

# What the user's fitted model really used: its outcome, its rows, its columns and its degrees of
# freedom. `model` may do anything to the `data` that it is given, so these are read from the fit.

or_null <- function(code) {
  tryCatch(suppressMessages(suppressWarnings(code)), error = function(error) NULL)
}

field_of <- function(fitted, name) if (is.list(fitted)) fitted[[name]]

# fixest nests the formula of its instruments around the outcome's, and tobit() wraps it in Surv().
model_response <- function(fitted) {
  if (inherits(fitted, "tobit")) return(stats::getCall(fitted)$formula[[2]])
  formula <- unclass(or_null(stats::formula(fitted)))
  if (length(formula) != 3 || !is.call(formula)) return(NULL)
  while (is_call_to(formula, "~")) formula <- formula[[2]]
  formula
}

model_variables <- function(fitted, data) {
  offset <- or_null(stats::getCall(fitted))[["offset"]]
  intersect(c(or_null(all.vars(stats::formula(fitted))), all.vars(offset)), names(data))
}

# Calls `model`, and keeps the environment of that call on the result, for fitted_table().
call_model <- function(model, data) {
  model_env <- NULL
  # The argument is forced while `model` is running, so its call is then on the stack.
  supply <- function() {
    at <- Position(function(k) identical(sys.function(k), model), seq_len(sys.nframe()))
    if (!is.na(at)) model_env <<- sys.frame(at)
    data
  }
  fitted <- model(supply())
  if (is.list(fitted) || isS4(fitted)) attr(fitted, "model_env") <- model_env
  fitted
}

encloses <- function(outer, env) {
  while (is.environment(env) && !identical(env, emptyenv())) {
    env <- parent.env(env)
    if (identical(env, outer)) return(TRUE)
  }
  FALSE
}

# The table on which the model was fitted, after whatever `model` did to it; or NULL.
fitted_table <- function(fitted) {
  model_env <- attr(fitted, "model_env")
  home <- field_of(fitted, "call_env") %||% or_null(environment(stats::formula(fitted))) %||%
    or_null(environment(stats::terms(fitted)))
  # A formula written outside `model` would lead to the user's other tables.
  for (env in c(if (!encloses(home, model_env)) home, model_env)) {
    table <- or_null(eval(stats::getCall(fitted)[["data"]], env))
    if (is.data.frame(table) && any(startsWith(names(table), "."))) return(as.data.frame(table))
  }
}

same_values <- function(x, y) {
  if (is.numeric(x) != is.numeric(y)) return(FALSE)
  if (!is.numeric(x)) return(identical(as.character(x), as.character(y)))
  x <- as.double(unclass(x))
  y <- as.double(unclass(y))
  identical(is.na(x), is.na(y)) && all(x == y | abs(x - y) <= long_rounding * abs(y), na.rm = TRUE)
}

# Those of `columns` that `table` added, or holds with other values than these `rows` of `data`.
changed_columns <- function(table, data, rows, columns) {
  Filter(x = columns, function(name) {
    !name %in% names(data) || !same_values(table[[name]], take_rows(data[[name]], rows))
  })
}

# The row of `data` that each row of `table` came from, or NULL if the `design` columns disagree.
trace_rows <- function(table, data, design) {
  design <- intersect(design, intersect(names(table), names(data)))
  agree <- function(rows, columns) {
    !anyNA(rows) && length(changed_columns(table, data, rows, columns)) == 0
  }
  if (length(design) == 0) return(NULL)
  by_name <- match(rownames(table), rownames(data))
  if (agree(by_name, design)) return(by_name)
  # Merges, tibbles and data.tables lose the row names, so rows are matched on the unchanged columns
  # with the most distinct values.
  intact <- Filter(x = setdiff(intersect(names(data), names(table)), design), function(name) {
    is.atomic(data[[name]]) && is.null(dim(data[[name]])) && all(table[[name]] %in% data[[name]])
  })
  variety <- vapply(data[intact], function(x) length(unique(x)), 0L)
  columns <- c(design, utils::head(intact[order(-variety)], 3))
  key <- function(x) do.call(paste, lapply(columns, function(name) match(x[[name]], data[[name]])))
  by_value <- match(key(table), key(data))
  if (agree(by_value, design)) by_value
}

# Those of `columns` that `model` rewrote before fitting, as far as can be told.
recoded_columns <- function(fitted, data, design, columns) {
  table <- fitted_table(fitted)
  if (is.null(table)) return(character())
  columns <- intersect(columns, intersect(names(table), names(data)))
  rows <- trace_rows(table, data, design) %||% trace_rows(table, data, paste0(design, "_expected"))
  if (!is.null(rows)) return(changed_columns(table, data, rows, columns))
  Filter(function(name) !all(table[[name]] %in% data[[name]]), columns)
}

# The columns that `model` computes from the assignment, which would stay as observed under another.
# Rerunning it with the assignment shuffled tells such columns from controls that it merely recodes.
computed_columns <- function(regression, fitted, data, sample) {
  design <- design_columns(regression)
  terms <- setdiff(model_variables(fitted, sample$data), all.vars(model_response(fitted)))
  computed <- changed_columns(sample$data, data, sample$rows, terms)
  if (length(computed) == 0) return(computed)
  moved <- intersect(c(design, regression$hypothesis$study$treatment_variables), names(data))
  data[moved] <- data[order(sin(seq_len(nrow(data))^2)), moved, drop = FALSE]
  shuffled <- fitted_table(run_model(regression, data, FALSE))
  rows <- if (!is.null(shuffled)) trace_rows(shuffled, data, design)
  both <- which(sample$rows %in% rows)
  if (length(both) > 0) {
    at <- match(sample$rows[both], rows)
    computed <- changed_columns(sample$data[both, , drop = FALSE], shuffled, at, computed)
  }
  computed
}

model_outcome <- function(fitted, data, regression) {
  response <- model_response(fitted)
  if (is.null(response)) return("the outcome of `model`")
  recoded <- recoded_columns(fitted, data, design_columns(regression), all.vars(response))
  label <- deparse1(response)
  own <- gregexpr("(?<![[:alnum:]._])[.]outcome(?![[:alnum:]._])", label, perl = TRUE)
  regmatches(label, own) <- regression[["fit_outcome"]]$label %||% ".outcome"
  paste0(label, if (length(recoded) > 0) " (as `model` recodes it)")
}

# The degrees of freedom behind the model's own confint(), for the coefficients `at`. Packages keep
# them under many names and rules, but all show them in the width of an interval. Inf stands for
# normal quantiles, which also serve where confint() would profile a likelihood.
model_df <- function(fitted, found, at) {
  df <- rep(Inf, length(at))
  if (inherits(fitted, "lme")) return(unname(fitted$fixDF$X[at]))
  if (inherits(fitted, c("glm", "nls", "polr", "merMod"))) return(df)
  limits <- or_null(as.matrix(stats::confint(fitted, level = 0.95)))
  if (!is.numeric(limits) || ncol(limits) != 2) return(df)
  limits <- limits[match(found$names[at], rownames(limits)), , drop = FALSE]
  half <- (limits[, 2] - limits[, 1]) / 2
  critical <- unname(half / sqrt(diag(found$vcov)[at]))
  symmetric <- abs(rowMeans(limits) - found$coef[at]) <= material_share * half
  from_t <- which(symmetric & critical > stats::qnorm(0.975) + tie_tolerance & critical < 1e6)
  df[from_t] <- vapply(critical[from_t], FUN.VALUE = 0, function(value) {
    gap <- function(log_df) stats::pt(-value, exp(log_df)) - 0.025
    exp(stats::uniroot(gap, c(-3, 30), tol = short_rounding)$root)
  })
  df
}
