# The estimation sample: the outcome, controls and fixed effects of the units in use.

# The formula --------------------------------------------------------------------------------------

# The parts of `outcome ~ controls | fixed effects`.

has_bar <- function(expression) {
  is_call_to(expression, "|") || is_call_to(expression, c("+", "-", "*", ":", "(")) &&
    any(vapply(as.list(expression)[-1], has_bar, NA))
}

split_right_side <- function(right) {
  parts <- if (is_call_to(right, "|")) as.list(right)[-1] else list(right)
  if (any(vapply(parts, has_bar, NA))) {
    refuse_argument("formula", "written with one `|` at most, before the fixed effects")
  }
  list(controls = parts[[1]], groups = if (length(parts) > 1) parts[[2]])
}

# An expression for each set of fixed effects.
effect_terms <- function(groups) {
  if (is.null(groups)) return(NULL)
  terms <- grouping_terms(groups, "formula")
  if (any(vapply(unlist(terms), is_call_to, NA, "["))) {
    refuse_argument("formula", "without varying slopes. Put `factor(a):x` among the controls")
  }
  lapply(terms, join_terms, ":")
}

split_formula <- function(formula, need_outcome = TRUE) {
  if (!inherits(forced(formula, "formula"), "formula") || (need_outcome && length(formula) != 3)) {
    refuse_argument("formula", "like `outcome ~ controls | fixed effects`")
  }
  if (sum(all.names(formula) == "~") > 1) {
    abort(
      "argument", "`formula` cannot hold instruments. The assignment is the instrument: give ",
      "what was delivered as `received` in `spill_effect()`, or fit your own `model` there."
    )
  }
  right <- formula[[length(formula)]]
  if ("." %in% all.names(right)) refuse_argument("formula", "written out, without `.`")
  if ("offset" %in% all.names(right)) {
    refuse_argument(
      "formula", "written without `offset()`. For a rate, give its denominator as `per` in ",
      "`spillover()`, `spill_reach()` or `spill_distance()`, as in `per = ~person_years`"
    )
  }
  outcome <- if (length(formula) == 3) formula[[2]]
  sides <- split_right_side(right)
  list(
    outcome = outcome, controls = sides$controls, effects = effect_terms(sides$groups),
    env = environment(formula)
  )
}

# One formula for each outcome in `cbind(y1, y2) ~ ...`, by name; NULL if there is only one.
formulas_by_outcome <- function(formula) {
  outcome <- split_formula(formula)$outcome
  if (!is_call_to(outcome, "cbind")) return(NULL)
  outcomes <- as.list(outcome)[-1]
  labels <- vapply(outcomes, deparse1, "", USE.NAMES = FALSE)
  if (!is.null(names(outcomes))) labels <- ifelse(nzchar(names(outcomes)), names(outcomes), labels)
  formulas <- lapply(outcomes, as_formula, formula[[3]], environment(formula))
  check_names(stats::setNames(formulas, labels), "outcome", "cbind(a = y1, b = y2)")
}

sum_of <- function(terms) join_terms(terms, "+")

join_formula <- function(parts) {
  right <- parts$controls
  if (length(parts$effects) > 0) right <- call("|", right, sum_of(parts$effects))
  as_formula(parts$outcome, right, parts$env)
}

# Frames -------------------------------------------------------------------------------------------

# One outcome's data, by unit in use.
#   outcome  its label
#   rows     [n] which rows of the units are in use
#   y        [n] its values
#   weights  [n] positive
#   x        n x controls, with the intercept
#   effects  a list of [n] codes, one for each set of fixed effects
new_frame <- function(outcome, rows, y, weights, x, effects) {
  n <- length(rows)
  fields <- list(outcome = outcome, rows = rows, y = y, weights = weights, x = x, effects = effects)
  new_structure("frame", fields, c(
    y = length(y) == n, weights = length(weights) == n && all(weights > 0), x = NROW(x) == n,
    effects = all(lengths(effects) == n)
  ))
}

# The part of a frame among the rows of the units that `keep` selects.
frame_within <- function(frame, keep) {
  at <- keep[frame$rows]
  new_frame(
    frame$outcome, frame$rows[at], frame$y[at], frame$weights[at], frame$x[at, , drop = FALSE],
    lapply(frame$effects, function(codes) as_codes(codes[at]))
  )
}

# By row of the units, each perhaps NULL: the `weights`, the flags of those to `keep`, and `per`,
# which has a denominator's `label` and `values`. The weights are the user's times those values.
read_sample <- function(weights, subset, units, study, per = NULL) {
  sizes <- function(spec) read_for_units(read_numbers, spec, units, study, low = 0, missing = TRUE)
  weights <- column_spec(weights, "weights")
  subset <- column_spec(subset, "subset")
  per <- column_spec(per, "per")
  keep <- read_for_units(read_flags, subset, units, study, missing = TRUE)
  note_left_out(keep, "`subset`")
  sample <- list(weights = sizes(weights), keep = if (!is.null(keep)) keep %in% TRUE)
  if (is.null(per)) return(sample)
  with_denominator(sample, list(label = per$label %||% "unit of `per`", values = sizes(per)))
}

with_denominator <- function(sample, per) {
  replace(sample, c("weights", "per"), list(per$values * sample$weights %||% 1, per))
}

# An outcome's `label`, and its `values` by row of the `data`. With `per` they are the rate's.
read_outcome <- function(parts, data, per) {
  spec <- expression_spec(parts$outcome, parts$outcome_env %||% parts$env, "formula")
  y <- read_numbers(spec, data, missing = TRUE)
  if (is.null(per)) return(list(label = spec$label, values = y))
  empty <- per$values %in% 0
  list(
    label = paste(spec$label, "per", per$label), values = replace(y / per$values, empty, NA),
    empty = empty, stray = empty & or_zero(y) != 0
  )
}

# The floor and ceiling of an outcome. Shares have both, and counts and amounts that reach 0 have a
# floor. Any other outcome may be positive only because of the treatment.
outcome_range <- function(y) {
  y <- y[!is.na(y)]
  if (all(y >= 0 & y <= 1)) return(c(0, 1))
  c(if (min(y) == 0 || min(y) > 0 && all(y == round(y))) 0 else -Inf, Inf)
}

note_left_out <- function(x, what) {
  count <- sum(is.na(x))
  if (count > 0) note("dropped", what, " is missing for ", counted(count, "unit"), ", left out.")
}

# Numbers that arrived as text would enter as one dummy per value.
check_control_text <- function(x, spec, data) {
  values <- unique(as.character(x[!is.na(x)]))
  numeric <- looks_numeric(values)
  measured <- any(numeric & grepl("[^0-9]", trim(values))) ||
    length(values) > if (is.factor(x)) max(20, length(x) / 2) else 20
  if (length(values) > 2 && mean(numeric) >= 0.75 && measured) {
    refuse_text(x, spec, data, " If the values are categories, write `factor()` around it.")
  }
}

control_frame <- function(controls, data, env) {
  run <- function(data) {
    stats::model.frame(as_formula(NULL, controls, env), data, na.action = stats::na.pass)
  }
  frame <- evaluate_columns(run, controls, data, env, "formula", "`formula`")
  if (nrow(frame) != nrow(data)) {
    abort("column", "`formula` must give one value for each of the ", nrow(data), " rows.")
  }
  for (name in names(frame)) {
    refuse_false_lag(frame[[name]], controls, "`formula`")
    x <- frame[[name]] <- bare_column(frame[[name]])
    if (!is.character(x) && !is.factor(x)) next
    spec <- list(arg = "formula", label = name)
    if (name %in% names(data)) check_control_text(x, spec, data)
    warn_lookalikes(as.character(unique(x)), spec)
  }
  frame
}

frame_rows <- function(frame, rows) {
  kept <- frame[rows, , drop = FALSE]
  for (name in names(kept)) {
    x <- kept[[name]]
    if (is.character(x)) x <- factor(x, sort(unique(x), method = "radix"))
    if (is.factor(x)) kept[[name]] <- used_levels(x, name)
  }
  kept
}

# A factor without its unused levels, and with its contrasts wherever they still apply.
used_levels <- function(x, name) {
  used <- droplevels(x)
  if (nlevels(used) < 2) return(rep(1, length(x)))
  if (nlevels(used) == nlevels(x)) return(x)
  contrasts <- attr(x, "contrasts")
  if (is.character(contrasts)) attr(used, "contrasts") <- contrasts
  if (is.matrix(contrasts)) {
    warn(
      "contrasts", "Some levels of ", ticked(name), " have no units, so its contrasts are ",
      "dropped. Use `droplevels()` before you set them."
    )
  }
  used
}

# A factor with many levels and no interactions is absorbed, which spans the same as its dummies.
# One that is made from the variables `kept` stays.
absorb_factors <- function(frame, kept) {
  used <- attr(attr(frame, "terms"), "factors")
  variables <- attr(attr(frame, "terms"), "variables")[-1]
  effects <- list()
  for (k in seq_along(frame)) {
    alone <- length(used) > 0 && sum(used[, used[k, ] > 0] > 0) == 1
    if (alone && nlevels(frame[[k]]) > 10 && !any(all.vars(variables[[k]]) %in% kept)) {
      effects <- c(effects, list(as.integer(frame[[k]])))
      frame[[k]] <- numeric(nrow(frame))
    }
  }
  list(frame = frame, effects = effects)
}

model_columns <- function(frame) {
  terms <- attr(frame, "terms")
  attr(terms, "intercept") <- 1L
  x <- with_context(stats::model.matrix(terms, frame), "column", "Cannot evaluate `formula`")
  `colnames<-`(x, without_lag_ticks(colnames(x)))
}

rows_in_use <- function(complete, sample, outcome) {
  wanted <- sample$keep %||% rep(TRUE, length(complete))
  empty <- wanted & outcome$empty %||% FALSE
  if (any(empty)) {
    stray <- sum(outcome$stray[empty])
    note(
      "dropped", "`per` is 0 for ", counted(sum(empty), "unit"), ", so there is no rate",
      if (stray > 0) paste0(", though the outcome is not 0 for ", big(stray), " of them"),
      ". Every source still exposes its neighbours."
    )
  }
  wanted <- wanted & !empty
  weights <- sample$weights %||% 1
  missing <- wanted & (!complete | is.na(weights))
  weightless <- wanted & !missing & weights == 0
  if (any(missing)) {
    note(
      "dropped", "Dropped ", counted(sum(missing), "unit"), " with a missing ",
      ticked(outcome$label), ", control or weight. Every source still exposes its neighbours."
    )
  }
  if (any(weightless)) {
    note("dropped", "Dropped ", counted(sum(weightless), "unit"), " of weight 0.")
  }
  rows <- which(wanted & !missing & !weightless)
  if (length(rows) < 2) {
    abort(
      "nothing", "Fewer than two units have ", ticked(outcome$label), ", every control and a ",
      "weight, and are in `subset`, so there is nothing to learn."
    )
  }
  rows
}

# The controls, and a column for each frozen arm that marks the units in that arm.
with_frozen_arms <- function(x, own, arms) {
  if (length(arms$frozen) == 0 || is.null(own)) return(x)
  marks <- outer(or_zero(arms$observed[own]), arms$frozen, `==`)
  structure(cbind(x, marks), assign = c(attr(x, "assign"), 0 * arms$frozen))
}

# Returns the `frame`, the `model` frame behind its controls, the columns that stand for their
# `lags`, and the rows with a `missing` outcome.
# `extra` holds columns that the formula may use. Among the controls they mask the data's own.
read_formula <- function(parts, units, study, sample, extra = list()) {
  variables <- unlist(lapply(c(parts$outcome, parts$controls, parts$effects), all.vars))
  data <- timed_unit_data(units, study, variables)
  added <- setdiff(names(extra), names(data))
  data[added] <- extra[added]
  outcome <- read_outcome(parts, data, sample[["per"]])
  y <- outcome$values
  lagged <- evaluate_columns(
    function(data) with_lags(parts$controls, data, parts$env, names(extra)),
    parts$controls, replace(data, names(extra), extra), parts$env, "formula", "`formula`"
  )
  frame <- control_frame(lagged$expression, lagged$data, parts$env)
  effects <- lapply(finest_terms(parts$effects), function(term) {
    read_groups(expression_spec(term, parts$env, "formula"), data, missing = TRUE)
  })
  complete <- Reduce(`&`, lapply(c(list(y), frame, effects), stats::complete.cases))
  rows <- rows_in_use(complete, sample, outcome)
  report_faults(units[["faults"]], units$data, rows)
  if (all(y[rows] == y[rows[1]])) {
    abort(
      "nothing", "The outcome ", ticked(outcome$label), " is constant: there is nothing to learn."
    )
  }
  for (name in names(Filter(is.numeric, frame))) {
    size <- replace(rowSums(abs(as.matrix(frame[[name]]))), -rows, NA)
    if (!name %in% names(extra)) check_magnitude(size, list(arg = "formula", label = name), data)
  }
  absorbed <- absorb_factors(frame_rows(frame, rows), names(extra))
  lags <- lagged$data[setdiff(names(lagged$data), names(data))]
  missing <- which(is.na(y) & !outcome$empty %||% FALSE)
  list(model = absorbed$frame, lags = lags, missing = missing, frame = new_frame(
    outcome$label, rows, y[rows], sample$weights[rows] %||% rep(1, length(rows)),
    with_frozen_arms(model_columns(absorbed$frame), units$own[rows], study$arms),
    c(lapply(effects, function(codes) as_codes(codes[rows])), absorbed$effects)
  ))
}

# Controls -----------------------------------------------------------------------------------------

# Weighted regressions on the controls. Residuals carry the square root of the weights.

# `columns` are partialled out along with the frame's fixed effects, or with an intercept.
#   root            [units] square roots of the weights
#   factors         the fixed effects, largest first: each unit's `level`, and `n_levels`
#   basis           units x columns kept, orthogonal to each other and to the factors
#   n_coefficients  how many they take in all
new_controls <- function(frame, columns) {
  effects <- if (length(frame$effects) > 0) frame$effects else list(rep(1L, length(frame$rows)))
  n_levels <- vapply(effects, max, 0)
  factors <- Map(function(level, n) list(level = level, n_levels = n), effects, n_levels)
  controls <- list(
    root = sqrt(frame$weights), factors = factors[order(-n_levels)], basis = numeric()
  )
  swept <- sweep_columns(controls, columns, in_turn = TRUE)
  controls$basis <- swept$residuals[, swept$kept == 1, drop = FALSE]
  controls$n_coefficients <- sum(n_levels) - length(n_levels) + 1 + ncol(controls$basis)
  new_structure("controls", controls)
}

# The columns' `residuals`. With `in_turn`, each is also swept of the earlier ones, and flagged as
# `kept` unless they explain it.
sweep_columns <- function(controls, columns, in_turn) {
  storage.mode(columns) <- "double"
  .Call(ffi_remove_controls, core_args(controls = controls, columns = columns, in_turn = in_turn))
}

remove_controls <- function(controls, columns) sweep_columns(controls, columns, FALSE)$residuals

# Whether residuals are all that rounding left of the outcome.
is_explained <- function(residuals, y, weights) {
  centred <- y - stats::weighted.mean(y, weights)
  sum(residuals^2) <= sum(weights * (exact_fit * centred^2 + rounding_variance^2 * y^2))
}

# Sums rows of `x` within groups coded 1, 2, ..., all of which occur.
sum_by <- function(x, codes) {
  x <- as.matrix(x)
  if (max(codes) == length(codes)) x[order(codes), , drop = FALSE] else
    site_sums(x, codes, max(codes))
}

# Attrition ----------------------------------------------------------------------------------------

# Every test takes the units with an outcome as fixed before the lottery.

# Warns if the `sources` of the units without an outcome are treated more or less often than all but
# one draw in 1,000. The draws are too few to show that alone, so a normal approximation must agree.
warn_attrition <- function(sources, study, outcome) {
  sources <- sources[!is.na(sources)]
  if (length(sources) == 0) return()
  for (layer in seq_len(study$arms$own %||% 1)) {
    arm <- if (n_arms(study) > 1) describe_arms(study$arms$layers[[layer]], study$arms)
    what <- if (is.null(arm)) "mean treatment" else paste("share in", arm)
    warn_rare_mean(sources + nrow(study$data) * (layer - 1L), study, outcome, what)
  }
}

warn_rare_mean <- function(sources, study, outcome, what) {
  drawn <- study$assignments
  drawn$row <- drawn$row[sources]
  drawn$amount <- NULL
  shares <- as.vector(assignment_means(drawn)$by_assignment)
  weight <- prop.table(assignment_weights(drawn))
  gap <- abs(shares - sum(weight * shares)) / max(abs(shares), tiny)
  rare <- if (study$enumerated) randomization_p_value(gap, gap[1], weight) < 0.001 else
    randomization_p_value(gap[-1], gap[1]) < max(1, drawn$count / 1000) / (drawn$count - 1) &&
      gap[1] > 3.29 * sqrt(sum(weight * gap^2))
  if (rare) {
    warn(
      "attrition", "The ", what, " of the ", counted(length(sources), "unit"), " without ",
      ticked(outcome), " is ", number(shares[1]), ", where the design gives about ",
      number(sum(weight[-1] * shares[-1]) / sum(weight[-1]), 2),
      ". That happens less than once in ",
      "1,000. If treatment decides who is measured, the results may be biased. If those rows were ",
      "not really drawn, keep them as assigned with `eligible` in the design. That matters even ",
      "if `subset` leaves them out, since they still expose their neighbours."
    )
  }
}
