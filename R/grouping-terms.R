# The algebra of a grouping, such as `a / b + c`: a model formula's, with fixest's `a^b` for `a:b`.

grouping_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")

is_operation <- function(expression, operators = grouping_operators) {
  is.call(expression) && is.name(expression[[1]]) && as.character(expression[[1]]) %in% operators
}

# The operands that `operators` join, through any brackets.
split_terms <- function(expression, operators) {
  if (is_call_to(expression, "(")) return(split_terms(expression[[2]], operators))
  if (!is_operation(expression, operators) || length(expression) != 3) return(list(expression))
  c(split_terms(expression[[2]], operators), split_terms(expression[[3]], operators))
}

# Whether an operation has a number where no formula can, as in `100 * a` or `a %in% c(1, 2)`.
is_arithmetic <- function(expression) {
  operands <- as.list(expression)[-1]
  constant <- vapply(operands, function(x) length(all.vars(x)) == 0, NA)
  if (!any(constant) || is_call_to(expression, "(")) return(FALSE)
  if (is_call_to(expression, "^")) return(constant[1] || !is_call_to(operands[[1]], "("))
  intercept <- vapply(operands[constant], function(x) is.numeric(x) && x %in% 0:1, NA)
  !is_operation(expression, c("+", "-")) || !all(intercept)
}

as_formula_algebra <- function(expression) {
  if (!is_operation(expression)) return(expression)
  if (is_arithmetic(expression)) return(call("I", expression))
  if (is_call_to(expression, "^") && !is.numeric(expression[[3]])) expression[[1]] <- quote(`:`)
  as.call(c(expression[[1]], lapply(as.list(expression)[-1], as_formula_algebra)))
}

# A list with the variables of each term, as expressions.
grouping_terms <- function(expression, arg) {
  if (!is_operation(expression)) {
    return(if (!is.numeric(expression)) list(list(expression)) else list())
  }
  terms <- with_context(
    stats::terms(
      as_formula(NULL, as_formula_algebra(expression), baseenv()), allowDotAsName = TRUE
    ),
    "argument", "Cannot read the groups in ", ticked(arg)
  )
  variables <- as.list(attr(terms, "variables"))[-1]
  used <- matrix(attr(terms, "factors") > 0, length(variables))
  written <- split_terms(expression, grouping_operators)
  for (variable in variables[rowSums(used) == 0]) {
    if (sum(vapply(written, identical, NA, variable)) == 1) {
      abort(
        "argument", ticked(arg), " takes ", ticked(deparse1(variable)),
        " out of groups that do not ",
        "hold it. To subtract one column from another, write `I()` around them."
      )
    }
  }
  lapply(seq_len(ncol(used)), function(k) variables[used[, k]])
}

join_terms <- function(terms, operator) Reduce(function(a, b) call(operator, a, b), terms)

# Of some terms, those whose groups are not made finer by another's.
finest_terms <- function(terms) {
  parts <- lapply(terms, function(term) vapply(split_terms(term, ":"), deparse1, ""))
  terms[vapply(parts, FUN.VALUE = NA, function(own) {
    !any(vapply(parts, function(other) all(own %in% other) && length(other) > length(own), NA))
  })]
}

# The ways of clustering that `+` separates. In `100 * a + b` it only builds one code.
cluster_ways <- function(expression) {
  ways <- unique(Filter(Negate(is.numeric), split_terms(expression, "+")))
  coded <- vapply(ways, function(way) is_operation(way) && is_arithmetic(way), NA)
  if (length(ways) < 2 || any(coded)) list(expression) else ways
}
