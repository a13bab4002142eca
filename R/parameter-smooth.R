# A grid whose estimate is refined between its values.

#' @export
grid_answer.spill_parameter_smooth <- function(parameter, engine, pass) {
  answer <- NextMethod()
  objective <- search_objective(engine, pass)
  if (is.null(objective$loss_of)) return(answer)
  best <- first_least(objective$loss)
  between <- parameter$values[c(max(best - 1, 1), min(best + 1, nrow(parameter$values))), 1]
  refined <- stats::optimize(interval = between, tol = 1e-4 * diff(between), function(value) {
    pass <- evaluate(engine, as_theta(value, parameter), ranked = FALSE)
    min(objective$loss_of(pass), 1e300, na.rm = TRUE)
  })
  if (refined$objective >= objective$loss[best] * (1 - 1e-10)) return(answer)
  theta <- as_theta(refined$minimum, parameter)
  new_answer(engine$test, parameter, answer$path, theta, results_at(engine, theta), answer$weight)
}

# A refined estimate can be accepted though the grid values around it are not.
#' @export
parameter_set.spill_parameter_smooth <- function(parameter, answer, level) {
  values <- parameter$values[, 1]
  kept <- is_accepted(answer$path$p.value, level)
  estimate <- answer$theta[1]
  before <- findInterval(estimate, values)
  alone <- !estimate %in% values && !any(kept[before + 0:1])
  if (!alone || !is_accepted(answer$result$p.value, level)) return(set_pieces(values, kept))
  set_pieces(append(values, estimate, before), append(kept, TRUE, before))
}
