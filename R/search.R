# From the criterion to an estimate. A search returns the `path` of tests over the grid, the
# estimate `theta` as a matrix of one row, and the `test` there.

as_theta <- function(values, map) {
  matrix(values, ncol = ncol(map$grid), dimnames = list(NULL, colnames(map$grid)))
}

#' @export
estimate_map.default <- function(map, engine) {
  pass <- evaluate(engine, map$grid)
  lapply(seq_len(engine$n_sets), function(set) {
    search_grid(engine_for_set(engine, set), set_columns(pass, engine, set))
  })
}

# Values that differ by rounding alone are ties, and the first wins.
first_least <- function(loss) {
  least <- min(loss, na.rm = TRUE)
  which(loss <= least + 1e-10 * abs(least))[1]
}

weighted_squares <- function(pass, weight) colSums(pass$moments * (weight %*% pass$moments))

# What a method minimizes, as a function of a pass, and the weight that it holds fixed.
choose_objective <- function(engine, pass) {
  untested <- function(pass) pass$df == 0 & !pass$exact
  if (engine$method == "cue") return(list(loss = function(pass) -pass_tests(pass, engine)$log_p))
  pilot <- first_least(replace(colSums(pass$moments^2), untested(pass), NA))
  weight <- moment_spread(engine$covariance, pass_point(pass, pilot))$weight
  list(weight = weight, loss = function(pass) {
    replace(weighted_squares(pass, weight), untested(pass), NA)
  })
}

search_grid <- function(engine, pass) {
  map <- engine$map
  path <- pass_tests(pass, engine)
  if (is_fixed(map)) return(list(path = path, theta = map$grid, test = path))
  if (all(path$df == 0)) refuse_untestable(engine)
  if (!is.null(engine$moments$rank)) {
    tied <- path$p.value >= max(path$p.value, na.rm = TRUE) - 1e-12
    best <- first_least(ifelse(tied, path$statistic, NA))
    return(list(path = path, theta = map$grid[best, , drop = FALSE], test = path[best, ]))
  }
  objective <- choose_objective(engine, pass)
  loss <- objective$loss(pass)
  best <- first_least(loss)
  if (engine$method == "twostep") path$criterion <- loss
  found <- list(
    path = path, theta = map$grid[best, , drop = FALSE], test = path[best, ],
    weight = objective$weight
  )
  if (map$smooth) refine(found, engine, objective$loss, best, loss[best]) else found
}

refine <- function(found, engine, loss, best, to_beat) {
  map <- engine$map
  between <- map$grid[c(max(best - 1, 1), min(best + 1, nrow(map$grid))), 1]
  refined <- stats::optimize(interval = between, tol = 1e-4 * diff(between), function(value) {
    min(loss(evaluate(engine, as_theta(value, map), rank = FALSE)), 1e300, na.rm = TRUE)
  })
  if (refined$objective < to_beat * (1 - 1e-10)) {
    found$theta <- as_theta(refined$minimum, map)
    found$test <- pass_tests(evaluate(engine, found$theta), engine)
  }
  found
}

refuse_untestable <- function(engine) {
  space <- engine$study$space
  abort(
    "nothing", "No value on the grid can be tested: the moments hold nothing that the exposure ",
    "does not explain, so there is nothing to learn. Check the grid, the bands in `moments`, the ",
    "`projection` and the `covariance`. ",
    if (!is.null(engine$map$exclude)) "Does `exclude` leave anyone a neighbour? ",
    if (!is.null(space)) describe_distances(space, engine$units)
  )
}
