# The parts of `outcome ~ controls | fixed effects`.

has_bar <- function(expression) {
  is.call(expression) && deparse1(expression[[1]]) %in% c("|", "+", "-", "*", ":", "(") &&
    (is_call_to(expression, "|") || any(vapply(as.list(expression)[-1], has_bar, NA)))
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
      "argument",
      "`formula` cannot hold instruments. The lottery is the instrument: give what was ",
      "delivered as `received` in `spill_effect()`, or fit your own `model` there."
    )
  }
  right <- formula[[length(formula)]]
  if (any(c(".", "offset") %in% all.names(right))) {
    refuse_argument("formula", "written out, without `.` or `offset()`")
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
