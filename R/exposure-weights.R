#' Exposure by shares, flows or similarities
#'
#' Use your own weights of units on sources, for shift-share designs, commuting flows and weighted
#' networks. Neither the units nor the sources need a place, and only the pairs with a weight above
#' 0 are stored.
#'
#' With \eqn{x_{ij}} the weight of source \eqn{j} for unit \eqn{i}, \eqn{W_j} its treatment and
#' \eqn{p} the `power`, the exposure is
#' \deqn{g_i = \sum_j x_{ij}^p W_j.}{g_i = sum_j x_ij^p W_j.}
#'
#' As in every map, a unit's own source does not count: it is own treatment. Weights have no
#' distances, so the map is tested against itself at other powers, and against any `rivals`.
#'
#' @section How rows are matched:
#' In a table, the columns `unit`, `source` and `weight` are found by name, or else taken in that
#' order. Sources are matched to the study's `id`, and so are units that are the sources. Other
#' units are matched by the column of `data` with the same name as the table's. Failing that, the
#' column that identifies them is sought, with a note; then row numbers; then their own source's id.
#'
#' A matrix is matched in the same way by its row and column names, and `names(dimnames(x))` may
#' name the units' column, as `xtabs()` does. Without names, it follows the rows of `data` and of
#' the study. Weights that change over time need a matrix with a row for each row of the data.
#'
#' @param x A units x sources matrix, dense or sparse, or a table of unit, source and weight.
#'   Weights cannot be negative.
#' @param power The power of the weights. Several values are a grid to search.
#' @param scale `"share"` divides by the sum of the unit's weights, each to that power.
#' @inheritParams exposure_maps
#' @return An exposure map, to pass to [spill_reach()], [spill_gmm()] or [exposures()].
#' @references Borusyak, K. and Hull, P. (2023). Nonrandom exposure to exogenous shocks.
#'   *Econometrica* 91(6), 2155-2185.
#' @seealso [exposure_maps] for maps over distance.
#' @examples
#' industries <- spill_example("industries")
#' shocks <- design_custom(function(data) rnorm(nrow(data), data$expected))
#' study <- spill_study(industries, ~shock, shocks, id = ~industry, draws = 199, seed = 1)
#' fit <- spill_reach(growth ~ 1, study, exposure_weights(spill_example("employment")),
#'   data = spill_example("regions")
#' )
#' spill_effect(fit)
#' @export
exposure_weights <- function(x, power = 1, scale = c("sum", "share"), arm = NULL, lag = 0) {
  sparse <- isS4(forced(x, "x")) && inherits(x, "Matrix")
  if (!sparse && !is.data.frame(x) && !(is.matrix(x) && holds_numbers(x))) {
    refuse_argument("x", "a units x sources matrix, or a table of unit, source and weight")
  }
  new_exposure("weights", "weighted map",
    scale = check_choice(scale, "scale", c("sum", "share")), arm = arm, lag = lag, x = x,
    grid = check_grid(power, "power", low = 0)
  )
}

# The C core takes the pairs as a table of distances, each the inverse of its weight.
#' @export
bind_exposure.spill_exposure_weights <- function(exposure, units, study) {
  pairs <- read_unit_pairs(exposure$x, units, study, "weight", function(x) x > 1e-300)
  if (!is.null(pairs$unknown)) {
    abort(
      "space", "`x` gives weight to ids that are not sources, in ", pairs$unknown, ". Add them to ",
      "the study, as not `eligible` if they were never treated, or remove those weights."
    )
  }
  if (length(pairs$value) == 0) abort("nothing", "`x` has no weight above 0.")
  largest <- max(pairs$value)^max(exposure$grid)
  if (exposure$scale == "sum" && (largest > 1e30 || largest < 1e-30)) {
    abort("column", "`x` to its `power` is of size ", number(largest), ". Rescale it to near 1.")
  }
  note_own_weights(pairs, places_of(units)$own, n_sources(study))
  parameter <- grid_parameter(as_grid(exposure$grid, "power"),
    smooth = TRUE, question = "Which power of the weights fits?"
  )
  table <- pair_rows(pairs$from, pairs$to, pairs$n_nodes, 1 / pairs$value)
  summing_map(exposure, units, study, parameter,
    keys = list(pairs$node), details = list(node = pairs$node, table = table)
  )
}

note_own_weights <- function(pairs, own, n) {
  count <- sum(pair_keys(pairs$from, pairs$to, n) %in% pair_keys(pairs$node, own, n))
  if (count > 0) {
    note(
      "dropped", "Not counting ", counted(count, "weight"),
      " on a unit's own source, which is its ",
      "own treatment."
    )
  }
}

#' @export
exposure_field.spill_map_weights <- function(map, theta, sites) {
  space <- c(list(kind = "table", at = map$details$node[sites$row]), map$details$table)
  kernel_field(map, sites, upper = Inf, shape = "inverse", rate = theta[, 1], space = space)
}
