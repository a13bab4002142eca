# The search for a parameter over the rows of its `values`, and the confidence set that it gives.

# Grids --------------------------------------------------------------------------------------------

#' @export
search_parameter.spill_parameter_grid <- function(parameter, engine) {
  pass <- evaluate(engine, parameter$values)
  lapply(seq_along(engine$frames), function(k) {
    own <- outcome_engine(engine, k)
    own_pass <- outcome_pass(pass, engine, k)
    answer <- grid_answer(parameter, own, own_pass)
    if (is_estimated(parameter) && j_rejects(answer)) {
      quietly(answer_on_finer_grid(answer, own, own_pass)) %||% answer
    } else {
      answer
    }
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
  answer <- new_answer(engine$test, parameter, path, theta, path[best, ], objective$weight)
  if (!any(are_smooth(parameter)) || is.null(objective$loss_of)) return(answer)
  refined <- profile_smooth(parameter, engine, objective)
  if (refined$loss >= objective$loss[best] - long_rounding * abs(objective$loss[best])) {
    return(answer)
  }
  result <- results_at(engine, refined$theta)
  result[names(objective$columns)] <- refined$loss
  new_answer(engine$test, parameter, path, refined$theta, result, objective$weight)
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
path_table <- function(answer) UseMethod("path_table", answer$parameter)

#' @export
path_table.spill_parameter <- function(answer) {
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
own_set <- function(answer, name, level) UseMethod("own_set", answer$parameter)

#' @export
own_set.spill_parameter <- function(answer, name, level) {
  grid <- answer$parameter$values[, name]
  values <- sort(unique(grid))
  set_pieces(values, values %in% grid[is_accepted(answer$path$p.value, level)])
}

# Whether the one before or the one after is `marked`.
is_beside <- function(marked) c(marked[-1], FALSE) | c(FALSE, utils::head(marked, -1))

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
  free <- which(are_varying(parameter$values) & !whole)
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

# One value ----------------------------------------------------------------------------------------

# A grid of one row. It is its own estimate, tested or not, and Stage 2 takes it as known.

#' @export
grid_answer.spill_parameter_fixed <- function(parameter, engine, pass) {
  result <- pass_results(engine, pass)
  new_answer(engine$test, parameter, result, parameter$values, result)
}

#' @export
effect_uncertainty.spill_parameter_fixed <- function(parameter, asked) "fixed"

# Smooth grids -------------------------------------------------------------------------------------

# A parameter whose estimate is refined between its values, alone or as a part of a joint one.

# The share of the gap between grid values to which an estimate is found: far below its error.
smooth_tolerance <- 1e-4

# Which columns are such parameters.
are_smooth <- function(parameter) {
  vapply(colnames(parameter$values), FUN.VALUE = NA, function(name) {
    inherits(part_of(parameter, name), "spill_parameter_smooth")
  })
}

# The `theta` with the least `loss`. The smooth columns are minimized at every combination of the
# others, since the best combination on the grid need not be the best off it.
profile_smooth <- function(parameter, engine, objective) {
  values <- parameter$values
  smooth <- are_smooth(parameter)
  grids <- lapply(which(smooth), function(k) sort(unique(values[, k])))
  tested <- which(!is.na(objective$loss))
  others <- column_codes(t(cbind(0, values[tested, !smooth, drop = FALSE])))
  found <- lapply(split(tested, as_codes(others)), function(rows) {
    start <- rows[first_least(objective$loss[rows])]
    at <- function(x) replace(values[start, , drop = FALSE], smooth, x)
    loss <- function(x) {
      value <- objective$loss_of(evaluate(engine, at(x), ranked = FALSE))
      if (is.finite(value)) value else max(objective$loss[tested])
    }
    if (sum(smooth) == 1) {
      grid <- grids[[1]]
      beside <- grid[pmin(pmax(match(values[start, smooth], grid) + c(-1, 1), 1), length(grid))]
      least <- stats::optimize(loss, beside, tol = smooth_tolerance * diff(beside))
      return(list(theta = at(least$minimum), loss = least$objective))
    }
    # Along a valley, the least value may lie several grid steps away.
    least <- stats::optim(values[start, smooth], loss,
      method = "L-BFGS-B", lower = vapply(grids, min, 0), upper = vapply(grids, max, 0),
      control = list(
        parscale = mapply(grid_step, grids, values[start, smooth]),
        fnscale = max(objective$loss[start], tiny)
      )
    )
    list(theta = at(least$par), loss = least$value)
  })
  found[[first_least(vapply(found, `[[`, 0, "loss"))]]
}

# The answer with its estimate among the values, if that lies between them and is accepted.
with_estimate <- function(answer, level) {
  parameter <- answer$parameter
  off_grid <- any(are_smooth(parameter)) && is.na(grid_row(parameter, answer$theta))
  if (!off_grid || !is_accepted(answer$result$p.value, level)) return(answer)
  values <- rbind(parameter$values, answer$theta)
  sorted <- do.call(order, unname(asplit(values, 2)))
  answer$parameter$values <- values[sorted, , drop = FALSE]
  answer$path[nrow(values), names(answer$result)] <- answer$result
  answer$path <- answer$path[sorted, ]
  answer
}

# Refinement ---------------------------------------------------------------------------------------

# A truth between grid points often leaves the set empty, or with one wrong value. So a small set
# gets finer values around it.

enough_values <- 5

most_refinements <- 3

# Whether to refine a map's grid. Values between whole hops add nothing, and a custom map's cost is
# unknown.
can_refine <- function(hypothesis, map = searched_map(hypothesis)) {
  whole <- map$parameter$whole ||
    inherits(map, "spill_map_ring") && identical(hypothesis$study$space$kind, "network")
  is_line(map$parameter) && !whole && !is_dense(map)
}

# The values to add around each accepted one, or else around the estimate.
finer_values <- function(answer, column = 1) {
  grid <- answer$parameter$values[, column]
  values <- sort(unique(grid))
  kept <- which(values %in% grid[is_accepted(answer$path$p.value, 0.95)])
  if (length(kept) >= min(enough_values, length(values))) return(numeric())
  values_around(values, union(kept, match(answer$theta[1, column], values)))
}

# New values in the gaps on both sides of `values[around]`. Fifths and halves keep a round grid
# round.
values_around <- function(values, around) {
  gaps <- intersect(c(around - 1, around), seq_len(length(values) - 1))
  parts <- if (length(gaps) <= 3) 5 else 2
  added <- values[gaps] + outer(diff(values)[gaps], seq_len(parts - 1) / parts)
  setdiff(signif(added, 12), signif(values, 12))
}

# One round for the `answers` of the engine's outcomes, which have one grid and the same values
# `added`. New values change the partners of the old, so every value is tested again, though those
# far from the set wait until the grid is final. Those whose p-value is at most `settled` are not.
refine_answers <- function(answers, engine, added, is_last, settled) {
  parameter <- answers[[1]]$parameter
  before <- parameter$values[, 1]
  parameter$values <- as_grid(c(before, added), colnames(parameter$values))
  dictionary <- list(partner_dictionary(parameter))
  retested <- function(k, rows) {
    tests <- lapply(answers[k], function(answer) replace(answer$test, "dictionary", dictionary))
    thetas <- lapply(rows, function(chosen) parameter$values[chosen, , drop = FALSE])
    found <- results_by_outcome(outcome_engine(engine, k), tests, thetas)
    Map(answers[k], tests, rows, found, f = function(answer, test, rows, results) {
      path <- answer$path[match(parameter$values, answer$parameter$values), ]
      path[rows, ] <- results
      ratio_answer(test, parameter, `rownames<-`(path, NULL))
    })
  }
  new <- !parameter$values %in% before
  near <- new | is_beside(new)
  answers <- retested(seq_along(answers), rep(list(near), length(answers)))
  far <- lapply(answers, function(answer) !near & is_accepted(answer$path$p.value, 1 - settled))
  final <- which((is_last | lengths(lapply(answers, finer_values)) == 0) & vapply(far, any, NA))
  if (length(final) > 0) answers[final] <- retested(final, far[final])
  answers
}

# The answers of the engine's outcomes under their own `tests`, from their `pass` over the
# parameter's values.
reach_answers <- function(parameter, engine, tests, pass, setup) {
  answers <- lapply(seq_along(tests), function(k) {
    own <- replace(outcome_engine(engine, k), "test", tests[k])
    ratio_answer(own$test, parameter, pass_results(own, outcome_pass(pass, engine, k)))
  })
  for (round in seq_len(setup$refine * most_refinements)) {
    added <- lapply(answers, finer_values)
    grids <- Map(function(answer, added) list(answer$parameter$values, added), answers, added)
    answers <- by_identity(grids, function(k) {
      if (length(added[[k[1]]]) == 0) return(answers[k])
      refine_answers(answers[k], outcome_engine(engine, k), added[[k[1]]],
        is_last = round == most_refinements, settled = setup[["settled"]] %||% 0
      )
    })
  }
  answers
}

# The answer's parameter, with `finer(answer, column)` added to the grid of each searched map that
# can be refined; NULL if that adds nothing, or too much.
finer_parameter <- function(answer, hypothesis, finer = finer_values) {
  maps <- maps_of(hypothesis, "searched")
  grids <- answer$parameter[["parts"]] %||% stats::setNames(list(answer$parameter), names(maps)[1])
  for (name in names(Filter(function(map) can_refine(hypothesis, map), maps))) {
    values <- grids[[name]]$values
    added <- finer(answer, if (length(grids) > 1) name else 1)
    grids[[name]]$values <- as_grid(c(values, added), colnames(values))
  }
  count <- prod(vapply(grids, function(grid) nrow(grid$values), 0))
  if (count > nrow(answer$path) && count <= get_limit("max_grid")) product_parameter(grids)
}

# The J test of spill_gmm() may reject only because the grid steps over the truth. So the grid is
# refined around the estimate until J passes, and then around a small set. This is the last answer
# that passed, or NULL. `pass` is the one over the answer's grid.
answer_on_finer_grid <- function(answer, engine, pass) {
  finer <- function(answer, column) {
    if (are_smooth(answer$parameter)[[column]]) return(numeric())
    if (!j_rejects(answer)) return(finer_values(answer, column))
    values <- sort(unique(answer$parameter$values[, column]))
    values_around(values, match(answer$theta[1, column], values))
  }
  passed <- NULL
  for (round in seq_len(most_refinements)) {
    parameter <- finer_parameter(answer, engine$hypothesis, finer)
    if (is.null(parameter)) break
    before <- seq_len(nrow(answer$path))
    codes <- column_codes(t(rbind(answer$parameter$values, parameter$values)))
    column <- match(codes[-before], codes[before])
    added <- parameter$values[is.na(column), , drop = FALSE]
    column[is.na(column)] <- length(before) + seq_len(nrow(added))
    pass <- pass_columns(join_passes(list(pass, evaluate(engine, added))), column)
    answer <- grid_answer(parameter, engine, pass)
    if (!j_rejects(answer)) passed <- answer
  }
  passed
}

# Other arms ---------------------------------------------------------------------------------------

# Fits the maps of the arms that the design cannot freeze. Returns the hypothesis with each at its
# least-squares grid value, found by coordinate descent over those and the searched maps. Every
# exposure's expectation is a control.
fit_alongside <- function(hypothesis, frame) {
  maps <- c(hypothesis$alongside, maps_of(hypothesis, "searched"))
  sites <- hypothesis_sites(hypothesis, frame$rows)
  columns <- function(map, rows = TRUE) {
    theta <- map$parameter$values[rows, , drop = FALSE]
    found <- summarize_field(without_level(exposure_field(map, theta, sites)), sites)
    cbind(found$observed, found$expected)[sites$of_unit, , drop = FALSE]
  }
  known <- lapply(maps_of(hypothesis)[setdiff(names(hypothesis$variables), names(maps))], columns)
  best <- stats::setNames(vector("list", length(maps)), names(maps))
  for (name in rep(names(maps), 3)) {
    others <- Filter(length, best[names(best) != name])
    given <- c(known, Map(columns, maps[names(others)], others))
    controls <- new_controls(frame, do.call(cbind, c(list(frame$x), given)))
    y <- remove_controls(controls, matrix(frame$y))
    runs <- batches(nrow(maps[[name]]$parameter$values), 100 * length(y), 64)
    best[[name]] <- which.max(unlist(lapply(runs, function(rows) {
      squares_explained(y, remove_controls(controls, columns(maps[[name]], rows)))
    })))
  }
  for (name in names(hypothesis$alongside)) {
    map <- maps[[name]]
    theta <- map$parameter$values[best[[name]], , drop = FALSE]
    theta <- measured_theta(map, theta, sites, frame$weights)
    hypothesis$variables[[name]]$map <- fixed_map(map, theta)
  }
  hypothesis
}

# The sum of squares of `y` that each exposure explains, given its expectation. `x` holds the
# exposures and then their expectations.
squares_explained <- function(y, x) {
  n <- ncol(x) / 2
  vapply(seq_len(n), FUN.VALUE = 0, function(k) {
    net <- qr.resid(qr(x[, n + k]), x[, k])
    if (sum(net^2) > rounding_variance * max(colSums(x^2))) sum(net * y)^2 / sum(net^2) else 0
  })
}
