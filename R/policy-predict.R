# The mean outcome that a user's model predicts, and the rows on which it was fitted.

# Kinds of model -----------------------------------------------------------------------------------

# The classes whose predictions() are a mean outcome. A subclass may estimate something else, as
# rlm() does, so any other class must pass check_mean_outcome().
mean_models <- c(
  "lm", "glm", "negbin", "nls", "fixest", "lm_robust", "iv_robust", "ivreg", "gls", "lme",
  "lmerMod", "tobit", "gam"
)

is_linear_model <- function(fitted) {
  if (inherits(fitted, "fixest")) {
    return(fitted$method_type == "feols" || identical(fitted$family, "gaussian"))
  }
  linear <- c("lm", "lm_robust", "iv_robust", "ivreg", "gls", "lme", "lmerMod")
  inherits(fitted, linear) && !inherits(fitted, c("glm", "gnls", "nlme", "glmmPQL"))
}

refuse_mean <- function(...) {
  abort(
    "user", "A policy effect is a change in the mean outcome, but ", ..., ". Fit the mean, as ",
    "`lm()` and `glm()` do, or report the coefficients from `spill_effect()`."
  )
}

# Refuses the models known to be wrong, whose fitted values could pass for means in a small sample.
check_model_kind <- function(fitted) {
  is <- function(...) inherits(fitted, c(...))
  if (is("tobit")) {
    if (!identical(fitted$dist, "gaussian") || length(c(fitted$scale, tobit_limits(fitted))) != 3) {
      refuse_mean("a tobit gives it only with normal errors, one scale and fixed censoring limits")
    }
  } else if (is("survreg", "coxph")) {
    refuse_mean(
      "`model` predicts a hazard, or a latent value of a censored outcome (for one that piles up ",
      "at a limit, use `AER::tobit()`)"
    )
  } else if (is("merMod", "lme") && !is_linear_model(fitted)) {
    refuse_mean("in a nonlinear mixed model that mean depends on the random effects")
  } else if (is("rq", "nlrq", "polr", "clm", "multinom")) {
    refuse_mean("`model` predicts quantiles or categories")
  } else if (is("ivreg") && any(fitted$offset != 0)) {
    refuse_mean("the predictions of `ivreg()` drop its offset (subtract it from the outcome)")
  } else if (is("hurdle") && length(fitted$theta) > 0) {
    refuse_mean("in a negative binomial hurdle that mean depends on theta, which `vcov()` omits")
  }
}

tobit_limits <- function(fitted) {
  call <- stats::getCall(fitted)
  limits <- call("c", call[["left"]] %||% 0, call[["right"]] %||% Inf)
  or_null(eval(limits, environment(stats::terms(fitted))))
}

# The mean of a normal variable about `latent`, once it is censored at the limits.
tobit_mean <- function(fitted, latent) {
  beyond <- function(gap) {
    z <- gap / fitted$scale
    ifelse(z == -Inf, 0, gap * stats::pnorm(z) + fitted$scale * stats::dnorm(z))
  }
  limits <- tobit_limits(fitted)
  latent + beyond(limits[1] - latent) - beyond(latent - limits[2])
}

# The mean outcome of each row of `data`. Random effects have mean 0, and are left out.
predictions <- function(fitted, data, type = "response") {
  # fixest's predict() forgets the instrumented terms when the formula has no others.
  if (isTRUE(field_of(fitted, "is_iv")) && length(all.vars(fitted$fml[[3]])) == 0) {
    fitted$fml[[3]] <- call("+", fitted$fml[[3]], fitted$fml_all$iv[[2]])
  }
  # nlme's looks for a formula that was passed by name in the workspace.
  if (inherits(fitted, "lme")) fitted$call$fixed <- stats::formula(fitted)
  if (inherits(fitted, "gls")) fitted$call$model <- stats::formula(fitted)
  predicted <- function() {
    if (inherits(fitted, "lme")) return(stats::predict(fitted, data, level = 0))
    if (inherits(fitted, "tobit")) return(tobit_mean(fitted, stats::predict(fitted, data)))
    # Those of mgcv and lme4 drop an `offset` argument.
    offset <- if (inherits(fitted, c("gam", "merMod"))) stats::getCall(fitted)[["offset"]]
    offset <- eval(offset, data, attr(fitted, "model_env")) %||% 0
    if (inherits(fitted, "merMod")) return(stats::predict(fitted, data, re.form = NA) + offset)
    if (identical(offset, 0)) return(stats::predict(fitted, newdata = data, type = type))
    stats::family(fitted)$linkinv(stats::predict(fitted, data, type = "link") + offset)
  }
  as.double(with_context(
    suppressWarnings(predicted()),
    "user", "A policy effect needs a `predict()` method for the result of `model` that gives a ",
    "mean outcome with `type = \"response\"`"
  ))
}

# What predictions() must give on the model's own rows.
fitted_means <- function(fitted) {
  values <- or_null(if (inherits(fitted, "merMod")) {
    stats::predict(fitted, re.form = NA)
  } else if (inherits(fitted, "lme")) {
    fitted$fitted[, "fixed"]
  } else {
    stats::fitted(fitted) %||% stats::predict(fitted, type = "response")
  })
  if (inherits(fitted, "tobit")) values <- tobit_mean(fitted, values)
  # With instruments, fixest's are made from the first stage's regressors.
  second_stage <- field_of(fitted, "iv_residuals")
  if (!is.null(second_stage)) values <- values + second_stage - fitted$residuals
  if (is.numeric(values)) drop(values)[!is.na(values)]
}

refuse_coefficients <- function() {
  abort(
    "user", "The standard error of a policy effect needs `model` to keep all of `coef()` in its ",
    "`$coefficients`, and to predict from them."
  )
}

# The model with other values of model_estimates()'s `coef`.
with_coefficients <- function(fitted, coef) {
  if (inherits(fitted, "merMod")) {
    fitted@beta <- unname(coef[!is.na(coef)])
  } else if (inherits(fitted, "nls")) {
    # Its parameters live in an environment, which a plain copy would share.
    fitted$m <- unserialize(serialize(fitted$m, NULL))
    fitted$m$setPars(coef)
    # With "plinear", that solves for the linear coefficients again.
    linear <- startsWith(names(coef), ".lin")
    if (any(linear)) assign("lin", unname(coef[linear]), environment(fitted$m$setPars))
  } else if (inherits(fitted, "tobit")) {
    fitted$coefficients[] <- coef[-length(coef)]
    fitted$scale <- exp(coef[[length(coef)]])
  } else {
    # They may be in a list, or ahead of other parameters such as random effects.
    kept <- field_of(fitted, "coefficients")
    if (is.null(kept)) refuse_coefficients()
    values <- replace(unlist(kept), seq_along(coef), coef)
    fitted$coefficients <- if (is.list(kept)) utils::relist(values, kept) else values
  }
  if (!same_values(or_null(model_estimates(fitted)$coef), coef)) refuse_coefficients()
  fitted
}

# The model's rows ---------------------------------------------------------------------------------

refuse_predictions <- function(reason = NULL) {
  abort(
    "user", "`predict()` on the result of `model` does not give its fitted values row by row",
    reason, ". Leave the design variables as they are in the data, and write the terms and any ",
    "offset in the model's formula, as in `I(100 * .exposure)`, without `$` or summaries such as ",
    "`mean()`. If that is so already, its `predict()` drops a term: use `lm()`, `glm()` or fixest."
  )
}

# Iterative fits stop early, so their fitted values match predict() only to this share of a spread.
fitted_tolerance <- 1e-4

# The rows of `table` whose predictions reproduce the model's `own` fitted values, or NULL.
reproducing_rows <- function(fitted, table, own) {
  guesses <- list(
    if (inherits(fitted, "fixest")) or_null(fixest::obs(fitted)),
    match(names(own) %||% rownames(field_of(fitted, "y")), rownames(table)),
    or_null(which(stats::complete.cases(table[model_variables(fitted, table)])))
  )
  Find(x = guesses, function(rows) {
    if (length(rows) != length(own) || anyNA(rows)) return(FALSE)
    found <- or_null(predictions(fitted, table[rows, , drop = FALSE]))
    length(found) == length(own) && isTRUE(
      mean(abs(found - own)) <= fitted_tolerance * stats::sd(own) + long_rounding * max(abs(own))
    )
  })
}

# The weights that the user gave to the model's `count` rows.
model_weights <- function(fitted, count) {
  # Elsewhere weights() may find the working weights of an iterative fit.
  given <- inherits(fitted, "glm") || !is.null(or_null(stats::getCall(fitted))[["weights"]])
  weights <- if (given) as.vector(or_null(stats::na.omit(stats::weights(fitted))))
  if (length(weights) != count) return(rep(1, count))
  # glm() multiplies them by the trials in cbind(successes, failures).
  response <- if (inherits(fitted, "glm")) or_null(stats::model.frame(fitted)[[1]])
  if (NCOL(response) == 2) ifelse(weights == 0, 0, weights / rowSums(response)) else weights
}

# The model's sample, which must be traced to `data` with the `design` columns intact.
#   data     its rows, as the model saw them
#   rows     where they are in `data`
#   weights  [rows] all positive, since a weight of zero is one more way to take a subset
model_sample <- function(fitted, data, design) {
  own <- fitted_means(fitted)
  for (table in list(fitted_table(fitted), data)) {
    used <- if (!is.null(table) && !is.null(own)) reproducing_rows(fitted, table, own)
    if (is.null(used)) next
    weights <- model_weights(fitted, length(used))
    table <- table[used[weights > 0], , drop = FALSE]
    rows <- trace_rows(table, data, design)
    if (!is.null(rows)) return(list(data = table, rows = rows, weights = weights[weights > 0]))
  }
  # A model that cannot predict at all has its own reason.
  predictions(fitted, fitted_table(fitted) %||% data)
  recoded <- recoded_columns(fitted, data, design, design)
  refuse_predictions(if (length(recoded) > 0) paste(": it recodes", first_few(ticked(recoded))))
}

# Each prediction must come from its own row of the new data.
check_predictions <- function(fitted, table) {
  all <- predictions(fitted, table)
  rows <- order(table$.exposure %||% all, decreasing = TRUE)[seq_len(max(2, nrow(table) %/% 3))]
  if (!isTRUE(all.equal(predictions(fitted, table[rows, ]), all[rows]))) refuse_predictions()
}

# Residuals about a mean sum to zero and are uncorrelated with it. A model is refused if they miss
# either by three standard errors, and by over a fiftieth of their spread.
check_mean_outcome <- function(fitted, sample) {
  response <- model_response(fitted)
  # mgcv's own families include hazards and robust locations.
  known <- class(fitted)[1] %in% mean_models &&
    !inherits(field_of(fitted, "family"), "extended.family")
  if (known && length(all.vars(response)) > 0) return(invisible())
  outcome <- or_null(eval(response, sample$data, attr(fitted, "model_env")))
  if (inherits(fitted, "glm") && NCOL(outcome) == 2) outcome <- outcome[, 1] / rowSums(outcome)
  if (is.factor(outcome) && nlevels(outcome) == 2) outcome <- as.integer(outcome) - 1
  if (!(is.numeric(outcome) || is.logical(outcome)) || length(outcome) != nrow(sample$data)) {
    refuse_mean("the formula of `model` has no numeric outcome to check its fitted values against")
  }
  means <- predictions(fitted, sample$data)
  scores <- sample$weights * (as.double(outcome) - means) * cbind(1, means - mean(means))
  limit <- max(3, sqrt(length(means)) / 50)
  if (any(abs(colSums(scores)) > limit * sqrt(colSums(scores^2)), na.rm = TRUE)) {
    refuse_mean(
      "the fitted values of `model` are not the means of ", ticked(deparse1(response)),
      ": its residuals are off centre, or move with them"
    )
  }
}
