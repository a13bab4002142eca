# The design terms of a Stage 2 formula, under any assignments.
#
# Most are a product of powers of the design variables times a fixed `multiplier`, and the C core
# computes those. Anything else, such as log1p(.exposure), is evaluated in R under every assignment.

# Users write the treatment's own column where they mean `.treatment`.
with_own_treatment <- function(controls, hypothesis) {
  study <- hypothesis$study
  name <- study$treatment_name
  same <- identical(name, study$treatment_variables) && has_own(hypothesis) &&
    is.null(study$assignments$amount)
  if (!same || !name %in% all.vars(controls)) return(controls)
  terms <- with_context(
    stats::terms(as_formula(NULL, controls, baseenv()), allowDotAsName = TRUE), "column",
    "Cannot read `formula`"
  )
  plain <- vapply(split_terms(controls, c("+", "*", ":", "/")), identical, NA, as.name(name))
  plain <- sum(all.names(controls) == name) == sum(plain)
  # Labels cannot be swapped for numbers inside an expression such as `arm == "cash"`.
  column <- plain_column(study$data[[name]])
  numbers <- is.numeric(column) && all(column == study$treatment)
  # If it is not interacted with an exposure, it may be meant as a control.
  interacted <- name %in% interacted_names(terms, searched_names(hypothesis))
  meant <- if (interacted) plain || numbers else plain && !".treatment" %in% all.vars(controls)
  if (!meant) return(controls)
  # As a factor, `arm / .exposure` has a slope for each level, the control's too.
  nested <- !numbers && n_own(hypothesis) == 1 &&
    any(attr(terms, "factors")[deparse1(as.name(name), backtick = TRUE), ] == 2)
  own <- if (nested) quote(factor(.treatment)) else quote(.treatment)
  note("treatment", "Taking ", ticked(name), " in the formula as ", ticked(deparse1(own)), ".")
  do.call(substitute, list(controls, stats::setNames(list(own), name)))
}

# The names in those of a formula's `terms` that hold any of the design `variables`.
interacted_names <- function(terms, variables) {
  names <- lapply(as.list(attr(terms, "variables"))[-1], all.vars)
  in_term <- attr(terms, "factors") > 0
  moving <- vapply(names, function(x) any(x %in% variables), NA)
  setdiff(unlist(names[in_term %*% crossprod(in_term, moving) > 0]), variables)
}

# A column is taken as fixed before the randomization, so one that copies own treatment would keep
# its observed values under every other assignment.
warn_copied_treatment <- function(columns, own) {
  status <- cross_codes(lapply(own, as_codes))
  copies <- Filter(x = names(columns), function(name) {
    is.null(dim(columns[[name]])) && identical(as_codes(columns[[name]]), as_codes(status))
  })
  if (length(copies) > 0 && anyDuplicated(status) && max(status) > 1) {
    warn(
      "treatment", first_few(ticked(copies)), " in `formula` follows own treatment, but a column ",
      "is taken as fixed before the randomization. Write it with `.treatment`, as in ",
      "`factor(.treatment):.exposure`."
    )
  }
}

# A large constant in an exposure cancels from a linear term, but in a product or a power it causes
# a loss of precision.
warn_large_level <- function(terms, variables, rows) {
  plain <- colSums(terms$powers %||% (2 * terms$uses)) == 1
  for (x in variables[rowSums(terms$uses[, !plain, drop = FALSE]) > 0]) {
    spread <- stats::sd(x$observed[rows] - x$expected[rows])
    level <- mean(x$expected[rows])
    if (spread > long_rounding * abs(level) && abs(level) > 1000 * spread) {
      warn(
        "level", "An exposure's mean, ", number(level), ", is over 1,000 times its variation ",
        "between assignments, so rounding may spoil its products and powers in `formula`. ",
        "Subtract a constant from it where it is made."
      )
    }
  }
}

# With an own variable for each arm, `.treatment` stands for them all.
with_each_arm <- function(controls, hypothesis) {
  if (n_own(hypothesis) < 2) return(controls)
  each <- call("(", sum_of(lapply(names(maps_of(hypothesis, "own")), as.name)))
  do.call(substitute, list(controls, list(.treatment = each)))
}

# The parts of the user's formula or, without one, of the fit's `own` with the variables added.
effect_formula <- function(hypothesis, own, formula = NULL) {
  parts <- split_formula(forced(formula, "formula") %||% own, need_outcome = FALSE)
  parts$controls <- with_each_arm(with_own_treatment(parts$controls, hypothesis), hypothesis)
  if (is.null(formula)) {
    parts$controls <- sum_of(c(lapply(names(hypothesis$variables), as.name), parts$controls))
  }
  if (is.null(parts$outcome) || identical(parts$outcome, quote(.))) {
    parts$outcome <- own[[2]]
    parts$outcome_env <- environment(own)
  }
  used <- all.vars(parts$controls)
  if (".treatment" %in% used && !has_own(hypothesis)) {
    abort("argument", "`formula` uses `.treatment`, but these units have no source of their own.")
  }
  if (".exposure" %in% setdiff(used, names(hypothesis$variables))) {
    refuse_argument(
      "formula", "written with ", first_few(ticked(searched_names(hypothesis))), ", not `.exposure`"
    )
  }
  fixed <- unlist(lapply(c(parts$outcome, parts$effects), all.vars))
  if (!any(used %in% names(hypothesis$variables)) ||
        any(fixed %in% c(".treatment", ".exposure"))) {
    refuse_argument("formula", "written with `.exposure` or `.treatment` among its regressors only")
  }
  parts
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

# The design terms of a regression. Either `powers` and `multiplier` are set, or the last three.
#   labels      [terms] as in coef()
#   exposed     [terms] whether each depends on a searched variable
#   uses        variables x terms flags; NULL if saved in format 1
#   powers      variables x terms
#   multiplier  units x terms
#   model       the model frame, by unit
#   moving      which of its columns depend on the assignment
#   inputs      the data that those columns also use, by unit
# General terms may gain their `parts`: see general_parts(). For `by`, see split_by_group().
new_design_terms <- function(labels, exposed, uses = NULL, powers = NULL, multiplier = NULL,
                             model = NULL, moving = NULL, inputs = NULL) {
  fields <- list(
    labels = labels, exposed = exposed, uses = uses, powers = powers, multiplier = multiplier,
    model = model, moving = moving, inputs = inputs
  )
  new_structure("terms", fields, c(
    exposed = length(exposed) == length(labels), powers = is.null(powers) != is.null(model),
    multiplier = is.null(powers) || identical(ncol(multiplier), ncol(powers))
  ))
}

is_general <- function(terms) is.null(terms$powers)

# Which `columns` of a frame made from `model` are design terms, and those `terms`. `observed` holds
# the variables, and `searched` names some of them.
read_design_terms <- function(frame, model, observed, searched, data) {
  names <- names(observed)
  terms <- attr(model, "terms")
  variables <- as.list(attr(terms, "variables"))[-1]
  mention <- function(some) vapply(variables, function(x) any(all.vars(x) %in% some), NA)
  moving <- mention(names)
  uses <- cbind(FALSE, attr(terms, "factors") > 0)[, attr(frame$x, "assign") + 1, drop = FALSE]
  columns <- which(colSums(uses[moving, , drop = FALSE]) > 0)
  if (length(columns) == 0) refuse_argument("formula", "written with a term in `.exposure`")
  powers <- vapply(variables[moving], variable_powers, integer(length(names)), names)
  powers <- matrix(powers, length(names)) %*% uses[moving, columns, drop = FALSE]
  labels <- colnames(frame$x)[columns]
  depends <- do.call(rbind, lapply(names, function(name) {
    colSums(uses[mention(name), columns, drop = FALSE]) > 0
  }))
  exposed <- colSums(depends[names %in% searched, , drop = FALSE]) > 0
  if (!anyNA(powers)) {
    model[moving] <- 1
    return(list(columns = columns, terms = new_design_terms(labels, exposed, depends,
      powers = matrix(as.integer(powers), length(names)),
      multiplier = unname(model_columns(model)[, columns, drop = FALSE])
    )))
  }
  model[rowSums(uses[, columns, drop = FALSE]) == 0] <- 0
  inputs <- intersect(setdiff(unlist(lapply(variables[moving], all.vars)), names), names(data))
  formula <- self_contained(stats::formula(terms), c(names, names(data)))
  environment(attr(model, "terms")) <- environment(formula)
  general <- new_design_terms(labels, exposed, depends,
    model = model, moving = which(moving), inputs = data[frame$rows, inputs, drop = FALSE]
  )
  list(columns = columns, terms = check_row_by_row(general, lapply(observed, `[`, frame$rows)))
}

moving_variable <- function(general, position, data) {
  terms <- attr(general$model, "terms")
  run <- function(data) eval(attr(terms, "predvars")[[position + 1]], data, environment(terms))
  value <- with_context(
    run_on_columns(run, data), "column", "Cannot evaluate `formula` under the draws"
  )
  observed <- general$model[[position]]
  if (!is.factor(observed)) return(bare_column(value))
  structure(factor(value, levels(observed)), contrasts = attr(observed, "contrasts"))
}

# Under the draws, rows are stacked. A term that looks at other rows would then change its meaning.
check_row_by_row <- function(general, observed) {
  ranked <- order(observed[[length(observed)]], decreasing = TRUE)
  rows <- ranked[c(1, seq_len(length(ranked) %/% 3))]
  data <- lapply(c(observed, general$inputs), take_rows, rows)
  for (position in general$moving) {
    again <- suppressWarnings(moving_variable(general, position, data))
    before <- take_rows(general$model[[position]], rows)
    if (any(before != 1) && !isTRUE(all.equal(as.vector(again), as.vector(before)))) {
      abort(
        "column", ticked(names(general$model)[position]), " in `formula` must depend on its own ",
        "row alone. Write a summary such as a mean as a number, and put any other vector in the ",
        "data."
      )
    }
  }
  general
}

# General terms for these `rows` of the regression, were the design variables to have `values`.
general_columns <- function(general, rows, values) {
  data <- c(values, lapply(general$inputs, take_rows, rows))
  model <- lapply(general$model, take_rows, rows)
  model[general$moving] <- lapply(general$moving, moving_variable, general = general, data = data)
  columns <- model_columns(structure(model,
    class = "data.frame", row.names = .set_row_names(length(rows)),
    terms = attr(general$model, "terms")
  ))
  by <- general[["by"]]
  columns <- unname(columns[, match(by$term %||% general$labels, colnames(columns)), drop = FALSE])
  if (is.null(by)) return(columns)
  marks <- do.call(cbind, c(list(rep(1, length(rows))), values[seq_len(max(by$own))])) != 0
  columns * unname(marks)[, by$own + 1] * general$members[rows, , drop = FALSE] %*% by$applies
}

# General terms at one point, as a dense layer for each. Every unit is a site of its own.
general_layers <- function(general, fields, sites) {
  count <- sites$assignments$count
  check_dense_memory(
    sites, length(fields) + 2 * length(general$labels), "the terms of `formula` under every draw"
  )
  values <- lapply(fields, function(field) field_values(field, sites)[[1]])
  unit_of_site <- order(sites$of_unit)
  columns <- do.call(rbind, lapply(batches(sites$n, 800 * count, Inf), function(chosen) {
    rows <- rep(unit_of_site[chosen], each = count)
    general_columns(general, rows, lapply(values, function(x) as.vector(x[, chosen])))
  }))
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
  hypothesis <- regression$hypothesis
  terms <- regression$terms
  if (!is_general(terms)) return(variable_plan(hypothesis, theta, sites, terms$powers))
  layers <- general_layers(terms, variable_fields(hypothesis, theta, sites), sites)
  list(
    held = lapply(layers, function(layer) dense_field(list(layer))),
    powers = diag(1L, length(layers))
  )
}

variable_plan <- function(hypothesis, theta, sites, powers) {
  list(
    held = held_fields(hypothesis, theta, sites),
    exposure = searched_field(hypothesis, theta, sites), powers = powers
  )
}

term_batches <- function(regression, theta, sites) {
  hypothesis <- regression$hypothesis
  terms <- regression$terms
  bytes <- point_bytes(hypothesis, sites, 0) + 300 * length(regression$rows) * length(terms$labels)
  theta_batches(hypothesis, theta, bytes, most = if (is_general(terms)) 1 else 512)
}

term_sites <- function(regression) {
  units <- regression$hypothesis$units
  regression_sites(regression, if (is_general(regression$terms)) list(seq_len(nrow(units$data))))
}

# Splits columns that run over `n` terms within points into a matrix for each term, and back.
split_by_term <- function(x, n, terms = seq_len(n)) {
  lapply(terms, function(k) x[, seq.int(k, ncol(x), n), drop = FALSE])
}

join_by_term <- function(parts) matrix(do.call(rbind, parts), nrow(parts[[1]]))

# The terms' `observed` values and `expected` ones, units x (terms within points). They are net
# of anything that is `brought`: see own_slopes().
term_values <- function(regression, plan, sites, brought = NULL) {
  basic <- plan[["basic"]]
  by_site <- if (is.null(basic)) summarize_terms(sites, plan$powers, plan$held, plan$exposure) else
    lapply(basic[c("observed", "expected")], function(x) join_by_term(x[basic$of_term]))
  if (!is.null(plan$level)) by_site <- lapply(by_site, `+`, plan$level)
  by_site <- net_of_own(by_site, brought, sites)
  multiplier <- as.vector(regression$terms$multiplier %||% 1)
  lapply(by_site, function(x) x[sites$of_unit, , drop = FALSE] * multiplier)
}

# The terms' `values` by site, from summarize_terms(), less what own_slopes() has `brought`.
net_of_own <- function(values, brought, sites) {
  for (k in seq_along(brought$own)) {
    own <- summarize_field(brought$own[[k]], sites)[names(values)]
    values <- Map(values, own, f = function(x, w) {
      net <- x - brought$slopes[[k]] * as.vector(w)
      # A term that own treatment explains in full must be 0, and not rounding error.
      net * (abs(net) > half_precision * abs(x))
    })
  }
  values
}

regression_sites <- function(regression, keys = list()) {
  received <- regression[["received_exposure"]]
  if (!is.null(received)) keys <- c(keys, list(as_codes(received)))
  hypothesis_sites(regression$hypothesis, regression$rows, keys, regression$covariance$cluster)
}

# Main effects and interactions --------------------------------------------------------------------

# Splits each design term into its main effects and its interaction, however the formula spells it.
# `I((1 - .treatment) * .exposure)` beside `I(.treatment * .exposure)` holds the same functions as
# `.treatment * .exposure`, and so must get the same instruments and covariance.

# The sets of variables that a part may depend on: each alone, the own arms together, and then all.
variable_sets <- function(is_own) {
  c(as.list(seq_along(is_own)), list(which(is_own), seq_along(is_own)))
}

# A terms x terms matrix for each of variable_sets(). Column j gives term j's part as a sum of the
# terms, so the matrices add up to the identity. Here each term goes whole to the first set that
# holds its variables, which is right for a product of powers.
whole_parts <- function(uses, is_own) {
  sets <- variable_sets(is_own)
  home <- apply(uses, 2, function(used) Position(function(set) all(which(used) %in% set), sets))
  lapply(seq_along(sets), function(k) diag(as.double(home == k), length(home)))
}

# whole_parts() for general terms, found numerically. `under(set)` gives the terms' values with
# every variable outside `set` at its origin. A term's part in a set is the projection of those
# values on the combinations of terms that depend on that set alone.
probed_parts <- function(under, uses, is_own) {
  parts <- whole_parts(uses, is_own)
  sets <- variable_sets(is_own)
  values <- lapply(c(sets, list(integer())), under)
  finite <- is.finite(rowSums(do.call(cbind, values)))
  if (!any(finite)) return(parts)
  values <- lapply(values, function(x) (x - values[[length(values)]])[finite, , drop = FALSE])
  whole <- values[[length(sets)]]
  size <- sqrt(colSums(whole^2))
  size[size == 0] <- 1
  scaled <- function(x) x / rep(size, each = nrow(x))
  mixed <- colSums(uses) > 1
  for (k in seq_along(sets)) {
    pure <- null_space(scaled(whole - values[[k]]))
    part <- pure %*% least_norm_solution(scaled(whole) %*% pure, scaled(values[[k]]))
    if (k == length(sets)) part <- diag(length(size))
    inner <- Filter(function(j) all(sets[[j]] %in% sets[[k]]), seq_len(k - 1))
    ratio <- outer(size, size, `/`)
    part <- part - Reduce(`+`, parts[inner], 0) * ratio
    parts[[k]][, mixed] <- (replace(part, abs(part) < tie_tolerance, 0) / ratio)[, mixed]
  }
  parts
}

null_space <- function(x) {
  found <- svd(x, nu = 0, nv = ncol(x))
  found$v[, c(found$d, numeric(ncol(x)))[seq_len(ncol(x))] < tie_tolerance, drop = FALSE]
}

least_norm_solution <- function(x, y) {
  if (ncol(x) == 0) return(matrix(0, 0, ncol(y)))
  found <- svd(x)
  found$v %*% (ifelse(found$d > tie_tolerance, 1 / found$d, 0) * crossprod(found$u, y))
}

# The parts of terms that only R can evaluate, or NULL if none has several variables. Every unit is
# tried with several own treatments, so that no interaction is missed for want of data.
general_parts <- function(general, observed, is_own) {
  if (all(colSums(general$uses) == 1)) return(NULL)
  n <- length(observed[[1]])
  donors <- if (any(is_own)) first_of(cross_codes(lapply(observed[is_own], as_codes))) else 1
  donors <- donors[evenly_spaced(length(donors), most_arms)]
  rows <- rep(seq_len(n), length(donors))
  probe <- Map(function(x, own) x[if (own) rep(donors, each = n) else rows], observed, is_own)
  under <- function(set, origin) {
    values <- replace(lapply(origin, rep, length(rows)), set, probe[set])
    suppressWarnings(general_columns(general, rows, values))
  }
  origin <- lapply(observed, function(x) 0)
  defined <- tryCatch(all(is.finite(under(NULL, origin))), spillgmm_error = function(error) FALSE)
  if (!defined) origin <- lapply(observed, function(x) x[which.min(abs(x))])
  probed_parts(function(set) under(set, origin), general$uses, is_own)
}

# The matrix that turns the terms' coefficients into those of their parts.
part_contrasts <- function(parts) {
  all <- do.call(cbind, parts)
  found <- qr(all)
  solve(all[, found$pivot[seq_len(nrow(all))], drop = FALSE], tol = 0)
}
