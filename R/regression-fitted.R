# What the user's fitted model really used: its outcome, its rows, its columns and its degrees of
# freedom. `model` may do anything to the `data` that it is given, so these are read from the fit.

or_null <- function(code) {
  tryCatch(suppressMessages(suppressWarnings(code)), error = function(error) NULL)
}

field_of <- function(fitted, name) if (is.list(fitted)) fitted[[name]]

predictions <- function(fitted, ..., type = "response") {
  # fixest's predict() forgets the instrumented terms when the formula has no others.
  if (isTRUE(field_of(fitted, "is_iv")) && length(all.vars(fitted$fml[[3]])) == 0) {
    fitted$fml[[3]] <- call("+", fitted$fml[[3]], fitted$fml_all$iv[[2]])
  }
  as.double(with_context(
    suppressWarnings(stats::predict(fitted, ..., type = type)),
    "user", "A policy effect needs a `predict()` method for the result of `model` that gives a ",
    "mean outcome with `type = \"response\"`"
  ))
}

# fixest nests the formula of its instruments around the outcome's.
model_response <- function(fitted) {
  formula <- unclass(or_null(stats::formula(fitted)))
  if (length(formula) != 3 || !is.call(formula)) return(NULL)
  while (is_call_to(formula, "~")) formula <- formula[[2]]
  formula
}

model_variables <- function(fitted, data) {
  offset <- or_null(stats::getCall(fitted))[["offset"]]
  intersect(c(or_null(all.vars(stats::formula(fitted))), all.vars(offset)), names(data))
}

# Calls `model`, and keeps the frame of that call on the result, for fitted_table().
call_model <- function(model, data) {
  frame <- NULL
  # The argument is forced while `model` is running, so its frame is then on the stack.
  supply <- function() {
    at <- Position(function(k) identical(sys.function(k), model), seq_len(sys.nframe()))
    if (!is.na(at)) frame <<- sys.frame(at)
    data
  }
  fitted <- model(supply())
  if (is.list(fitted)) attr(fitted, "model_frame") <- frame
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
  frame <- attr(fitted, "model_frame")
  home <- field_of(fitted, "call_env") %||% or_null(environment(stats::formula(fitted))) %||%
    or_null(environment(stats::terms(fitted)))
  # A formula written outside `model` would lead to the user's other tables.
  for (env in c(if (!encloses(home, frame)) home, frame)) {
    table <- or_null(eval(stats::getCall(fitted)[["data"]], env))
    if (is.data.frame(table) && any(startsWith(names(table), "."))) return(as.data.frame(table))
  }
}

same_values <- function(x, y) {
  if (is.numeric(x) != is.numeric(y)) return(FALSE)
  if (!is.numeric(x)) return(identical(as.character(x), as.character(y)))
  x <- as.double(unclass(x))
  y <- as.double(unclass(y))
  identical(is.na(x), is.na(y)) && all(x == y | abs(x - y) <= 1e-10 * abs(y), na.rm = TRUE)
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
  # Merges, tibbles and data.tables lose the row names, so the most varied intact columns stand in.
  intact <- Filter(x = setdiff(intersect(names(data), names(table)), design), function(name) {
    is.atomic(data[[name]]) && is.null(dim(data[[name]])) && all(table[[name]] %in% data[[name]])
  })
  variety <- vapply(data[intact], function(x) length(unique(x)), 0L)
  columns <- c(design, utils::head(intact[order(-variety)], 3))
  key <- function(x) do.call(paste, lapply(columns, function(name) match(x[[name]], data[[name]])))
  by_value <- match(key(table), key(data))
  if (agree(by_value, design)) by_value
}

# The fitted values, with the real regressors where fixest holds those of the first stage.
own_predictions <- function(fitted) {
  values <- or_null(stats::predict(fitted, type = "response")) %||%
    field_of(fitted, "fitted.values")
  second_stage <- field_of(fitted, "iv_residuals")
  if (!is.null(second_stage)) values <- values + second_stage - fitted$residuals
  if (is.numeric(values)) drop(values)[!is.na(values)]
}

# The rows of `table` on which predictions give back the model's `own`, or NULL.
reproducing_rows <- function(fitted, table, own) {
  complete <- or_null(which(stats::complete.cases(table[model_variables(fitted, table)])))
  guesses <- list(
    if (inherits(fitted, "fixest")) or_null(fixest::obs(fitted)),
    match(names(own), rownames(table)), complete
  )
  count <- if (is.null(own)) or_null(stats::nobs(fitted)) %||% length(complete) else length(own)
  Find(x = guesses, function(rows) {
    if (length(rows) != count || anyNA(rows)) return(FALSE)
    found <- or_null(predictions(fitted, newdata = table[rows, , drop = FALSE]))
    if (length(found) != count) return(FALSE)
    is.null(own) || isTRUE(mean(abs(found - own)) <= 1e-4 * stats::sd(own) + 1e-10 * max(abs(own)))
  })
}

# The model's sample, or NULL if it cannot be traced to `data` with the `design` columns intact.
#   data  its rows, as the model saw them
#   rows  where they are in `data`
model_sample <- function(fitted, data, design) {
  own <- own_predictions(fitted)
  for (table in list(fitted_table(fitted), data)) {
    used <- if (!is.null(table)) reproducing_rows(fitted, table, own)
    if (is.null(used)) next
    # A weight of zero is one more way to take a subset.
    weights <- if (!inherits(fitted, "fixest")) or_null(stats::na.omit(stats::weights(fitted)))
    if (length(weights) == length(used)) used <- used[weights != 0]
    table <- table[used, , drop = FALSE]
    rows <- trace_rows(table, data, design)
    if (!is.null(rows)) return(list(data = table, rows = rows))
  }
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

model_outcome <- function(fitted, data, design) {
  response <- model_response(fitted)
  if (is.null(response)) return("the outcome of `model`")
  recoded <- recoded_columns(fitted, data, design, all.vars(response))
  paste0(deparse1(response), if (length(recoded) > 0) " (as `model` recodes it)")
}

# The degrees of freedom behind the model's own confint(), for the coefficients `at`. Packages keep
# them under many names and rules, but all show them in the width of an interval. Inf stands for
# normal quantiles, which also serve where confint() would profile a likelihood.
model_df <- function(fitted, found, at) {
  df <- rep(Inf, length(at))
  if (inherits(fitted, c("glm", "nls", "polr"))) return(df)
  limits <- or_null(as.matrix(stats::confint(fitted, level = 0.95)))
  if (!is.numeric(limits) || ncol(limits) != 2) return(df)
  limits <- limits[match(found$names[at], rownames(limits)), , drop = FALSE]
  half <- (limits[, 2] - limits[, 1]) / 2
  critical <- unname(half / sqrt(diag(found$vcov)[at]))
  symmetric <- abs(rowMeans(limits) - found$coef[at]) <= 1e-6 * half
  from_t <- which(symmetric & critical > stats::qnorm(0.975) + 1e-9 & critical < 1e6)
  df[from_t] <- vapply(critical[from_t], FUN.VALUE = 0, function(value) {
    gap <- function(log_df) stats::pt(-value, exp(log_df)) - 0.025
    exp(stats::uniroot(gap, c(-3, 30), tol = 1e-12)$root)
  })
  df
}
