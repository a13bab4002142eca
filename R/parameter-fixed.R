# A grid of one row. It is its own estimate, tested or not, and Stage 2 takes it as known.

#' @export
grid_answer.spill_parameter_fixed <- function(parameter, engine, pass) {
  result <- pass_results(engine, pass)
  new_answer(engine$test, parameter, result, parameter$values, result)
}

#' @export
effect_uncertainty.spill_parameter_fixed <- function(parameter, asked) "fixed"
