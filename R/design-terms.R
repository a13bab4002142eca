# The design terms of a Stage 2 formula, under any assignments.
#
# Most are a product of powers of the design variables times a fixed `multiplier`, and the C core
# computes those. Anything else, such as log1p(.exposure), is evaluated in R under every assignment.

# Users write the treatment's own column where they mean `.treatment`.
with_own_treatment <- function(controls, problem) {
  name <- problem$study$treatment_name
  same <- identical(name, problem$study$treatment_variables) && !is.null(problem$units$own) &&
    is.null(problem$study$assignments$amount)
  used <- all.vars(controls)
  if (!same || !name %in% used || ".treatment" %in% used) return(controls)
  # Words cannot be swapped for numbers inside an expression such as `arm == "cash"`.
  plain <- as.name(name)
  terms <- split_terms(controls, c("+", "*", ":"))
  if (sum(all.names(controls) == name) != sum(vapply(terms, identical, NA, plain))) return(controls)
  note("treatment", "Taking ", ticked(name), " in the formula as `.treatment`.")
  do.call(substitute, list(controls, stats::setNames(list(quote(.treatment)), name)))
}

effect_formula <- function(problem, formula) {
  own <- problem$frame$formula
  parts <- split_formula(forced(formula, "formula") %||% own, need_outcome = FALSE)
  parts$controls <- with_own_treatment(parts$controls, problem)
  if (is.null(formula)) {
    parts$controls <- sum_of(c(lapply(design_names(problem), as.name), parts$controls))
  }
  if (is.null(parts$outcome) || identical(parts$outcome, quote(.))) {
    parts$outcome <- own[[2]]
    parts$outcome_env <- environment(own)
  }
  used <- all.vars(parts$controls)
  if (".treatment" %in% used && is.null(problem$units$own)) {
    abort("argument", "`formula` uses `.treatment`, but these units have no source of their own.")
  }
  fixed <- unlist(lapply(c(parts$outcome, parts$effects), all.vars))
  if (!any(used %in% design_names(problem)) || any(fixed %in% c(".treatment", ".exposure"))) {
    refuse_argument("formula", "written with `.exposure` or `.treatment` among its regressors only")
  }
  parts
}

# The design variables' observed values and means, as columns for every row of the units.
design_variables <- function(problem, theta, sites, rows) {
  fields <- design_fields(problem, theta, sites)
  site <- sites$of_unit[match(seq_len(sites$n_unit_rows), rows)]
  lapply(fields, function(field) lapply(summarize_field(field, sites), function(x) x[site]))
}

# The power of each design variable in a formula's variable: `.exposure` or `I(.exposure^2)`.
variable_powers <- function(variable, names) {
  power <- 1
  if (is_call_to(variable, "I") && is_call_to(variable[[2]], "^")) {
    power <- variable[[2]][[3]]
    variable <- variable[[2]][[2]]
  }
  simple <- is.name(variable) && is.numeric(power) && power %in% 1:5
  if (simple) as.integer(power * (names == as.character(variable))) else rep(NA, length(names))
}

# Splits a frame's columns into design terms and controls.
read_design_terms <- function(frame, observed, data) {
  names <- names(observed)
  terms <- attr(frame$model, "terms")
  variables <- as.list(attr(terms, "variables"))[-1]
  moving <- vapply(variables, function(variable) any(all.vars(variable) %in% names), NA)
  uses <- cbind(FALSE, attr(terms, "factors") > 0)[, attr(frame$x, "assign") + 1, drop = FALSE]
  columns <- which(colSums(uses[moving, , drop = FALSE]) > 0)
  if (length(columns) == 0) refuse_argument("formula", "written with a term in `.exposure`")
  powers <- vapply(variables[moving], variable_powers, integer(length(names)), names)
  powers <- matrix(powers, length(names)) %*% uses[moving, columns, drop = FALSE]
  design <- list(labels = colnames(frame$x)[columns], columns = columns, names = names)
  # How each column depends on the exposure, to know which to count as 0 where it is unidentified.
  exposed <- vapply(variables, function(variable) ".exposure" %in% all.vars(variable), NA)
  design$exposed <- colSums(uses[exposed, columns, drop = FALSE]) > 0

  model <- frame$model
  if (!anyNA(powers)) {
    model[moving] <- 1
    design$multiplier <- unname(model_columns(model)[, columns, drop = FALSE])
    design$powers <- matrix(as.integer(powers), length(names))
    return(design)
  }
  model[rowSums(uses[, columns, drop = FALSE]) == 0] <- 0
  inputs <- intersect(setdiff(unlist(lapply(variables[moving], all.vars)), names), names(data))
  formula <- self_contained(stats::formula(terms), c(names, names(data)))
  environment(attr(model, "terms")) <- environment(formula)
  design[c("model", "moving", "inputs")] <- list(
    model, which(moving), data[frame$rows, inputs, drop = FALSE]
  )
  check_row_by_row(design, lapply(observed, `[`, frame$rows))
}

moving_variable <- function(design, position, data) {
  terms <- attr(design$model, "terms")
  value <- with_context(
    eval(attr(terms, "predvars")[[position + 1]], data, environment(terms)),
    "column", "Cannot evaluate `formula` under the draws"
  )
  observed <- design$model[[position]]
  if (is.factor(observed)) factor(value, levels(observed)) else value
}

# Under the draws, rows are stacked. A term that looks at other rows would then change its meaning.
check_row_by_row <- function(design, observed) {
  ranked <- order(observed$.exposure, decreasing = TRUE)
  rows <- ranked[c(1, seq_len(length(ranked) %/% 3))]
  data <- lapply(c(observed, design$inputs), take_rows, rows)
  for (position in design$moving) {
    again <- suppressWarnings(moving_variable(design, position, data))
    before <- take_rows(design$model[[position]], rows)
    if (any(before != 1) && !isTRUE(all.equal(as.vector(again), as.vector(before)))) {
      abort(
        "column", ticked(names(design$model)[position]),
        " in `formula` must depend on its own row ",
        "alone. Write a summary such as a mean as a number, and put any other vector in the data."
      )
    }
  }
  design
}

# General terms at one point, as a dense layer for each. Every unit is a site of its own.
general_layers <- function(design, fields, sites) {
  count <- sites$assignments$count
  check_dense_memory(
    sites, length(fields) + 2 * length(design$labels), "the terms of `formula` under every draw"
  )
  values <- lapply(fields, function(field) field_values(field, sites)[[1]])
  terms <- attr(design$model, "terms")
  unit_of_site <- order(sites$of_unit)
  pieces <- lapply(batches(sites$n, 800 * count, Inf), function(chosen) {
    rows <- rep(unit_of_site[chosen], each = count)
    inputs <- lapply(design$inputs, take_rows, rows)
    data <- c(lapply(values, function(x) as.vector(x[, chosen])), inputs)
    model <- lapply(design$model, take_rows, rows)
    model[design$moving] <- lapply(design$moving, moving_variable, design = design, data = data)
    model <- structure(model,
      class = "data.frame", row.names = .set_row_names(length(rows)), terms = terms
    )
    columns <- model_columns(model)
    columns[, match(design$labels, colnames(columns)), drop = FALSE]
  })
  columns <- unname(do.call(rbind, pieces))
  if (!all(is.finite(columns))) {
    abort(
      "column", "A design term in `formula` is missing or infinite under some assignment. ",
      "Exposures can be 0, so prefer `log1p()` to `log()`."
    )
  }
  lapply(seq_len(ncol(columns)), function(k) matrix(columns[, k], count))
}

# The terms at the rows of `theta`, as the C core takes them. General terms take one row at a time.
term_plan <- function(regression, theta, sites) {
  problem <- regression$fit$problem
  design <- regression$design
  if (is.null(sites$values$fixed)) assign("fixed", fixed_fields(problem$given, sites), sites$values)
  exposure <- exposure_field(problem$map, theta, sites)
  if (!is.null(design$powers)) {
    return(list(fixed = sites$values$fixed, exposure = exposure, powers = design$powers))
  }
  layers <- general_layers(design, c(sites$values$fixed, list(.exposure = exposure)), sites)
  list(
    fixed = lapply(layers, function(layer) dense_field(list(layer))),
    powers = diag(1L, length(layers))
  )
}

term_batches <- function(regression, n_points, sites) {
  design <- regression$design
  bytes <- candidate_bytes(regression$fit$problem$map, sites, 0) +
    100 * length(regression$rows) * length(design$labels)
  batches(n_points, bytes, most = if (is.null(design$powers)) 1 else 512)
}

term_sites <- function(regression) {
  general <- is.null(regression$design$powers)
  regression_sites(regression, if (general) list(seq_len(nrow(regression$fit$problem$units$data))))
}

# The terms' `observed` values and `expected` ones, units x (terms within points).
term_values <- function(regression, plan, sites) {
  by_site <- summarize_terms(sites, plan$powers, plan$fixed, plan$exposure)
  multiplier <- as.vector(regression$design$multiplier %||% 1)
  lapply(by_site, function(x) x[sites$of_unit, , drop = FALSE] * multiplier)
}
