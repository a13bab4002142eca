# A parameter that is searched over the rows of its `values`.

#' @export
search_parameter.spill_parameter_grid <- function(parameter, engine) {
  pass <- evaluate(engine, parameter$values)
  lapply(seq_along(engine$frames), function(k) {
    grid_answer(parameter, outcome_engine(engine, k), outcome_pass(pass, engine, k))
  })
}

# One outcome's answer, from its pass over the grid.
grid_answer <- function(parameter, engine, pass) UseMethod("grid_answer")

#' @export
grid_answer.spill_parameter_grid <- function(parameter, engine, pass) {
  path <- pass_results(engine, pass)
  if (all(path$df == 0)) refuse_untestable(engine$hypothesis)
  objective <- search_objective(engine, pass)
  path[names(objective$columns)] <- objective$columns
  best <- first_least(objective$loss)
  theta <- parameter$values[best, , drop = FALSE]
  new_answer(engine$test, parameter, path, theta, path[best, ], objective$weight)
}

refuse_untestable <- function(hypothesis) {
  space <- hypothesis$study$space
  abort(
    "nothing", "No value on the grid can be tested: the moments hold nothing that the exposure ",
    "does not explain, so there is nothing to learn. Check the grid, the bands in `moments`, the ",
    "`projection` and the `covariance`. ",
    if (!is.null(searched_map(hypothesis)$exclude)) "Does `exclude` leave anyone a neighbour? ",
    if (!is.null(space)) describe_distances(space, places_of(hypothesis$units))
  )
}

# The path as users see it, with the values in front.
path_table <- function(answer) {
  theta <- answer$parameter$values
  values <- if (ncol(theta) > 1) as.data.frame(theta, optional = TRUE) else
    data.frame(theta = c(theta, NA)[seq_len(nrow(theta))])
  own_copy(`rownames<-`(cbind(values, answer$path[names(answer$path) != "log_p"]), NULL))
}

#' @export
parameter_set.spill_parameter_grid <- function(parameter, answer, level) {
  kept <- is_accepted(answer$path$p.value, level)
  if (ncol(parameter$values) > 1) return(path_table(answer)[kept, , drop = FALSE])
  if (ncol(parameter$values) == 0) return(data.frame(lower = numeric(), upper = numeric()))
  set_pieces(parameter$values[, 1], kept)
}

# The values of one parameter that are accepted along with some values of the others.
own_set <- function(answer, name, level) {
  grid <- answer$parameter$values[, name]
  values <- sort(unique(grid))
  set_pieces(values, values %in% grid[is_accepted(answer$path$p.value, level)])
}

# The unbroken runs of increasing `values` that are `kept`.
set_pieces <- function(values, kept) {
  runs <- rle(kept)
  last <- cumsum(runs$lengths)[runs$values]
  data.frame(
    lower = unname(values[last - runs$lengths[runs$values] + 1]), upper = unname(values[last])
  )
}

#' @export
default_interval.spill_parameter_grid <- function(parameter) "inversion"

#' @export
difference_points.spill_parameter_grid <- function(parameter, theta, step) {
  whole <- vapply(colnames(theta), function(name) part_of(parameter, name)$whole, NA)
  free <- which(apply(parameter$values, 2, function(values) any(values != values[1])) & !whole)
  upper <- lower <- theta[rep(1, length(free)), , drop = FALSE]
  for (k in seq_along(free)) {
    values <- sort(unique(parameter$values[, free[k]]))
    at <- theta[1, free[k]]
    half <- step[min(k, length(step))] %||% grid_step(values, at)
    # A custom function need not be defined outside its grid.
    limits <- if (is.finite(parameter$domain[1])) parameter$domain else range(values)
    upper[k, free[k]] <- min(at + half, limits[2])
    lower[k, free[k]] <- max(at - half, limits[1])
  }
  list(
    theta = rbind(upper, lower), width = rowSums(upper - lower),
    directions = diag(ncol(theta))[, free, drop = FALSE]
  )
}

grid_step <- function(values, at) {
  nearest <- which.min(abs(values - at))
  min(diff(values)[intersect(nearest - 1:0, seq_len(length(values) - 1))])
}

#' @export
effect_uncertainty.spill_parameter_grid <- function(parameter, asked) asked %||% "profile"
