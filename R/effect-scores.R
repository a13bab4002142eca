# The scores of the user's own regression, from sandwich::estfun() and bread(). They put its errors
# under one of the package's covariances, and let them be stacked with others.

refuse_scores <- function(...) {
  abort(
    "scores", "The delta method, a `covariance` and `spill_combine()` need the scores of `model`, ",
    "but ", ..., ". Fit it with `lm()`, `glm()`, `AER::ivreg()`, `fixest::feols()` or ",
    "`fixest::feglm()`, or use `formula`. To keep the model's own errors, which leave out those ",
    "of the estimated mapping, set `uncertainty = \"fixed\"` and no `covariance`."
  )
}

refuse_placebo <- function(...) {
  abort(
    "scores", "The placebo covariance recomputes the regressors of `model` under each assignment, ",
    "but ", ..., ". Write the design terms in the model's formula, as in `I(100 * .exposure)`, or ",
    "give `spill_effect()` a `covariance` that needs only the scores: `cov_conley()`, ",
    "`cov_network()`, or `cov_cluster()` if spillovers stay inside clusters."
  )
}

# The model's estimating equations, on the rows that have weight:
#   scores  rows x parameters
#   bread   parameters x coefficients, so that the product is each row's part in their errors
#   kept    which of the model's rows those are
#   data    the rows as the model saw them, and the `rows` of `data` that they came from
estimating_equations <- function(fitted, data, design) {
  need_package("sandwich", "take the scores of `model`")
  scores <- or_null(as.matrix(sandwich::estfun(fitted)))
  # For a gam(), only the scores are divided by the dispersion.
  bread <- if (!inherits(fitted, "gam")) or_null(as.matrix(sandwich::bread(fitted)))
  coef <- model_estimates(fitted)$coef
  if (is.null(scores) || is.null(bread) || ncol(scores) != ncol(bread) ||
    ncol(scores) < sum(!is.na(coef))) {
    refuse_scores("`sandwich::estfun()` and `bread()` do not serve this ", quoted(class(fitted)[1]))
  }
  # na.exclude() leaves rows of NA.
  scores <- scores[stats::complete.cases(scores), , drop = FALSE]
  kept <- model_weights(fitted, nrow(scores)) > 0
  # Other parameters, such as thresholds, follow the coefficients.
  on_coef <- matrix(0, ncol(scores), length(coef), dimnames = list(NULL, names(coef)))
  # bread() is scaled by the number of rows, not counting those of weight 0.
  on_coef[, !is.na(coef)] <- t(bread)[, seq_len(sum(!is.na(coef)))] / sum(kept)
  sample <- scored_rows(fitted, data, design, nrow(scores))
  list(
    scores = scores[kept, , drop = FALSE], bread = on_coef, kept = kept,
    data = sample$data[kept, , drop = FALSE], rows = sample$rows[kept]
  )
}

# The `count` rows behind the scores. Unlike model_sample(), this asks for no predictions.
scored_rows <- function(fitted, data, design, count) {
  trace <- function(table) {
    if (NROW(table) != count) return(NULL)
    trace_rows(table, data, design) %||% trace_rows(table, data, paste0(design, "_expected"))
  }
  table <- fitted_table(fitted)
  frame <- if (!inherits(fitted, "fixest")) or_null(stats::model.frame(fitted))
  if (!is.null(table)) {
    used <- if (inherits(fitted, "fixest")) fixest::obs(fitted) else
      if (!is.null(frame)) match(rownames(frame), rownames(table)) else
        stats::complete.cases(table[model_variables(fitted, table)])
    table <- table[used, , drop = FALSE]
    # A function that `model` calls may have fitted another table of the same name.
    shared <- intersect(names(frame), names(table))
    if (length(changed_columns(frame, table, seq_len(nrow(table)), shared)) > 0) table <- NULL
  }
  rows <- trace(table %||% frame)
  if (is.null(rows)) {
    refuse_scores(
      "its rows cannot be traced to the data that it was given (keep the design variables in the ",
      "table that it fits, and pass that as `data`)"
    )
  }
  list(data = table %||% data[rows, , drop = FALSE], rows = rows)
}

# The scores, from new_scores(), of a model's reported coefficients at one point. A `policy` adds a
# first column: it has a `gradient` in all the coefficients, and each row's `direct` part, if any.
model_scores <- function(regression, fitted, data, theta, labels, policy = NULL) {
  equations <- estimating_equations(fitted, data, design_columns(regression))
  at <- match(labels, colnames(equations$bread))
  bread <- cbind(
    if (!is.null(policy)) equations$bread %*% policy$gradient, equations$bread[, at, drop = FALSE]
  )
  bread[is.na(bread)] <- 0
  # Clusters count only if the model uses them.
  used <- sort(unique(equations$rows))
  sites <- regression_sites(replace(regression, "rows", list(regression$rows[used])))
  equations$site <- sites$of_unit[match(equations$rows, used)]
  if (by_randomization(scores_covariance(regression))) {
    computed <- computed_columns(regression, fitted, data, equations)
    if (length(computed) > 0) {
      refuse_placebo("it computes ", first_few(ticked(computed)), " from the assignment")
    }
    reported <- which(names(stats::na.omit(model_estimates(fitted)$coef)) %in% labels)
    values <- placebo_scores(regression, fitted, equations, theta, sites, bread, reported)
    return(new_scores(values, sites))
  }
  values <- equations$scores %*% bread
  if (!is.null(policy$direct)) values[, 1] <- values[, 1] + policy$direct
  new_scores(site_sums(values, equations$site, sites$n), sites)
}

# Under the placebo assignments --------------------------------------------------------------------

# A row's scores are its generalized residual times a linear function of its instruments, which are
# its regressors unless it has others. As in the package's own regression, the residual is fixed,
# and the instruments are recomputed under each assignment and centred.

# A function of rows like those of `table` that gives the model's instruments.
model_instruments <- function(fitted, table) {
  if (inherits(fitted, "fixest")) {
    type <- if (isTRUE(fitted$is_iv)) c("iv.inst", "iv.exo") else "rhs"
    return(function(data) {
      do.call(cbind, lapply(type, function(one) stats::model.matrix(fitted, data, type = one)))
    })
  }
  terms <- (if (inherits(fitted, "ivreg")) fitted$terms$instruments) %||% stats::terms(fitted)
  observed <- stats::model.frame(stats::delete.response(terms), table)
  terms <- stats::terms(observed)
  levels <- stats::.getXlevels(terms, observed)
  function(data) {
    stats::model.matrix(terms, stats::model.frame(terms, data, na.action = NULL, xlev = levels))
  }
}

# Iterative fits, and the absorbing of effects, stop early, so scores factor only this closely.
score_tolerance <- 1e-3

# Factors the scores as `residual` times `instruments` times `slopes`, and flags the parameters for
# which that `holds`. It does not for a scale or a threshold.
factor_scores <- function(fitted, equations, instruments) {
  scores <- equations$scores
  if (inherits(fitted, "fixest")) {
    weights <- fitted[["irls_weights"]] %||% fitted[["weights"]]
    residual <- (weights %||% 1) * (fitted[["working_residuals"]] %||% fitted$residuals)
    if (!is.null(fitted$fixef_id)) instruments <- without_absorbed(fitted, instruments, weights)
  } else {
    x <- stats::model.matrix(fitted, component = "projected")[equations$kept, , drop = FALSE]
    shared <- intersect(colnames(x), colnames(scores))
    x <- x[, shared, drop = FALSE]
    residual <- rowSums(scores[, shared, drop = FALSE] * x) / pmax(rowSums(x^2), tiny)
  }
  products <- residual * instruments
  slopes <- or_zero(qr.coef(qr(products), scores))
  holds <- colSums((scores - products %*% slopes)^2) <= score_tolerance^2 * colSums(scores^2)
  list(residual = residual, products = products, slopes = t(t(slopes) * holds), holds = holds)
}

# The residuals of `x` on the effects that a fixest model absorbs.
without_absorbed <- function(fitted, x, weights) {
  fixest::demean(x, fitted$fixef_id,
    weights = weights, tol = long_rounding, nthreads = 1, notes = FALSE
  )
}

# A function that gives the model's rows with the variables moved by `change`, sites x variables.
# An `_expected` exposure moves too if it is conditional on own treatment.
moved_rows <- function(regression, equations, basic, sites) {
  hypothesis <- regression$hypothesis
  names <- names(hypothesis$variables)
  columns <- paste0(names, if (!is.null(regression$received)) "_assigned")
  own <- which(are_own(hypothesis))
  given <- if (identical(regression$recenter, "own") && length(own) > 0) {
    setdiff(which(!tied_exposures(basic, hypothesis, sites)[, 1]), own)
  }
  slopes <- lapply(given, function(k) solve_within(basic, own, basic$covariance[[k]][own])$coef)
  columns <- c(columns, paste0(names, "_expected")[given])
  function(change) {
    change <- split(change, col(change))
    change <- c(change, lapply(slopes, sum_products, change))
    table <- equations$data
    for (k in which(columns %in% names(table))) {
      table[[columns[k]]] <- table[[columns[k]]] + change[[k]][equations$site]
    }
    table
  }
}

# Instruments are taken as linear in the variables if they are so under this many assignments.
linearity_draws <- 5

# How the `observed` instruments respond to the assignment. `gap_at()` gives their change for one in
# the variables, or NULL.
#   under   a function that gives their change under assignment b
#   moves   [instruments] whether each changes at all
#   slopes  [variables] rows x instruments, if they are linear in the variables; or NULL
instrument_response <- function(gap_at, observed, hypothesis, theta, sites, site) {
  variables_under <- function(b) {
    under <- under_assignments(sites, pick_assignments(sites$assignments, b))
    fields <- variable_fields(hypothesis, theta, under)
    do.call(cbind, lapply(fields, function(field) summarize_field(field, under)$observed))
  }
  finite_gap <- function(change) {
    gap_at(change) %||% refuse_placebo("under one of them they are missing or infinite")
  }
  start <- variables_under(1)
  tried <- seq(2, min(sites$assignments$count, 1 + linearity_draws))
  changes <- lapply(tried, function(b) variables_under(b) - start)
  gaps <- lapply(changes, finite_gap)
  size <- pmax(apply(abs(rbind(start, changes[[1]])), 2, max), least_norm)
  slopes <- lapply(seq_along(size), function(v) gap_at(size[v] * (col(start) == v)) / size[v])
  on_line <- function(gap, change) {
    line <- sum_products(slopes, lapply(seq_along(size), function(v) change[site, v]))
    all(colSums(abs(gap - line)) <= half_precision * colSums(abs(gap) + abs(observed)))
  }
  list(
    under = function(b) finite_gap(variables_under(b) - start),
    moves = Reduce(`|`, lapply(c(gaps, Filter(length, slopes)), function(x) colSums(x != 0) > 0)),
    slopes = if (all(lengths(slopes) > 0) && all(mapply(on_line, gaps, changes))) slopes
  )
}

# The scores times `bread`, with a row for each assignment within each cluster. `reported` are the
# parameters whose scores must move with the assignment.
placebo_scores <- function(regression, fitted, equations, theta, sites, bread, reported) {
  hypothesis <- regression$hypothesis
  instruments <- or_null(model_instruments(fitted, equations$data))
  observed <- or_null(instruments(equations$data))
  factors <- or_null(factor_scores(fitted, equations, observed))
  if (is.null(factors) || !all(factors$holds[reported])) {
    refuse_placebo("its scores are not a residual times the regressors of its formula")
  }
  powers <- diag(1L, length(hypothesis$variables))
  basic <- basic_terms(hypothesis, variable_plan(hypothesis, theta, sites, powers), theta, sites)
  rows_at <- moved_rows(regression, equations, basic, sites)
  gap_at <- function(change) {
    gap <- or_null(instruments(rows_at(change))[, colnames(observed), drop = FALSE] - observed)
    if (length(gap) > 0 && all(is.finite(gap))) gap
  }
  response <- instrument_response(gap_at, observed, hypothesis, theta, sites, equations$site)
  scores <- equations$scores[, reported, drop = FALSE]
  moving <- factors$products %*% (response$moves * factors$slopes[, reported, drop = FALSE])
  still <- colSums(moving^2) <= score_tolerance^2 * colSums(scores^2)
  if (any(still)) {
    refuse_placebo(
      "the assignment does not move ", first_few(ticked(colnames(scores)[still])),
      if (!is.null(regression$received)) " (instrument by the `_assigned` terms)"
    )
  }
  loading <- factors$slopes %*% bread
  by_site <- function(gap) site_sums(factors$residual * gap %*% loading, equations$site, sites$n)
  if (!is.null(response$slopes)) {
    by_variable <- lapply(response$slopes, by_site)
    loadings <- lapply(seq_len(ncol(bread)), function(k) {
      lapply(by_variable, function(x) x[, k, drop = FALSE])
    })
    return(loading_pass(basic, loadings, sites, keep = "clusters")$scores)
  }
  count <- sites$assignments$count
  show <- progress_meter("Recomputing the terms of `model`")
  sums <- do.call(rbind, lapply(seq_len(count), function(b) {
    show(b / count)
    as.vector(sum_by(by_site(response$under(b)), sites$cluster))
  }))
  means <- colSums(sums * prop.table(assignment_weights(sites$assignments)))
  matrix(sums - rep(means, each = count), ncol = ncol(bread))
}
