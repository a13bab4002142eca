#' Exposure by shares, flows or similarities
#'
#' An exposure mapping from your own weights of units on sources (the rows that are assigned
#' treatment), for shift-share designs, commuting flows and weighted networks. It needs no
#' locations, and stores only the positive weights.
#'
#' With \eqn{x_{ij}}{x_ij} the weight of source \eqn{j} for unit \eqn{i}, \eqn{W_j} its treatment
#' and \eqn{p} the `power`, the exposure is
#' \deqn{g_i = \sum_j x_{ij}^p W_j.}{g_i = sum_j x_ij^p W_j.}
#'
#' The sum omits the unit's own source, which gives the direct effect. [spill_effect()] recentres
#' the exposure, as in Borusyak and Hull (2023). Weights have no distances, so the mapping is tested
#' against other powers, and any alternatives in `rivals`.
#'
#' @section Forms of the weights:
#' | `x` | is read as |
#' |---|---|
#' | a matrix, a `dist`, or any class of the Matrix package | the entries of `as.matrix(x)` |
#' | a long table | a row for each pair, with its weight; just `from` and `to` give weights of 1 |
#' | a wide table | a column for each source, perhaps beside the units' ids |
#' | an igraph | its `weight` attribute, or else 1; parallel edges add up |
#' | spdep's `listw` or `nb` | its weights, or else 1 |
#'
#' Graphs and lists of neighbours are among the sources, and each unit takes the weights of its own.
#' A directed edge exposes `from` to `to`. Weights cannot be negative, missing or infinite, except
#' on a unit's own source, so `1 / distance` may keep its diagonal.
#'
#' @section How rows are matched:
#' In a long table, the columns `unit`, `source` and `weight` are found by name, or by the names in
#' [spaces], or else taken in that order. Sources are matched to the study's `id`, and so are units
#' that are the sources. Other units are matched by the column of `data` with the same name as the
#' table's. Failing that, the column that identifies them is sought, with a note; then row numbers;
#' then their own source's id. A unit that `x` does not name has an exposure of 0, with a note.
#'
#' A matrix or wide table is matched in the same way by its row and column names, and
#' `names(dimnames(x))` may name the units' column, as `xtabs()` does. Without names, it follows the
#' rows of `data` and of the study. Weights that change over time need a matrix with a row for each
#' row of the data.
#'
#' @param x The weights of units on sources, in any of the forms below.
#' @param directed For weights among the sources. `TRUE` reads each pair in the direction given, and
#'   `FALSE` reads it both ways. The default is as `TRUE`, but warns of a triangular matrix, and
#'   of a long table with hardly a pair in both directions.
#'   An undirected igraph is always read both ways.
#' @param power The power of the weights. Several values are a grid to search.
#' @param scale `"share"` divides by the sum of the unit's weights, each to that power.
#' @inheritParams exposure_maps
#' @return An exposure mapping, to pass to [spill_reach()], [spill_gmm()] or [exposures()].
#' @references Borusyak, K. and Hull, P. (2023). Nonrandom exposure to exogenous shocks.
#'   *Econometrica* 91(6), 2155-2185.
#' @seealso [exposure_maps] for mappings over distance.
#' @examples
#' industries <- spill_example("industries")
#' shocks <- design_custom(function(data) rnorm(nrow(data), data$expected))
#' study <- spill_study(industries, ~shock, shocks, id = ~industry, draws = 199, seed = 1)
#' fit <- spill_reach(growth ~ 1, study, exposure_weights(spill_example("employment")),
#'   data = spill_example("regions")
#' )
#' spill_effect(fit)
#' @export
exposure_weights <- function(x, power = 1, scale = c("sum", "share"), arm = NULL, lag = 0,
                             directed = NULL) {
  known <- inherits(forced(x, "x"), c("data.frame", "dist")) || is_graph(x) || is_s4_matrix(x)
  if (!known && !(is.matrix(x) && holds_numbers(x))) {
    refuse_argument(
      "x", "a units x sources matrix, a table of unit, source and weight, an igraph, or spdep's ",
      "neighbours"
    )
  }
  new_exposure("weights", "weighted map",
    scale = check_choice(scale, "scale", c("sum", "share")), arm = arm, lag = lag, x = x,
    grid = check_grid(power, "power", low = 0),
    directed = if (!is.null(forced(directed, "directed"))) check_flag(directed, "directed")
  )
}

# The C core takes the pairs as a table of distances, each the inverse of its weight.
#' @export
bind_exposure.spill_exposure_weights <- function(exposure, units, study) {
  x <- exposure$x
  if (is.data.frame(x) && length(x) == 2 && !is.null(named_ends(names(x)))) {
    note("space", "`x` has no column of weights. Giving each pair a weight of 1.")
    x <- data.frame(x, weight = rep(1, nrow(x)))
  }
  pairs <- read_unit_pairs(x, units, study, "weight", isFALSE(exposure$directed))
  if (!is.null(pairs$unknown)) {
    abort(
      "space", "`x` gives weight to ids that are not sources, in ", pairs$unknown, ". Add them to ",
      "the study, as not `eligible` if they were never treated, or remove those weights."
    )
  }
  if (length(pairs$value) == 0) abort("nothing", "`x` has no weight above 0.")
  largest <- max(pairs$value)^max(exposure$grid)
  if (exposure$scale == "sum" && (largest > largest_magnitude || largest < 1 / largest_magnitude)) {
    abort("column", "`x` to its `power` is of size ", number(largest), ". Rescale it to near 1.")
  }
  if (is.null(exposure$directed)) warn_one_way_weights(pairs)
  note_own_weights(pairs, places_of(units)$own, n_sources(study))
  if (isTRUE((study$design[["inner"]] %||% study$design)[["doses"]])) {
    warn_unequal_shocks(as.vector(site_sums(pairs$value, pairs$to, n_sources(study))), study)
  }
  parameter <- grid_parameter(as_grid(exposure$grid, "power"),
    smooth = TRUE
  )
  table <- pair_rows(pairs$from, pairs$to, pairs$n_nodes, 1 / pairs$value)
  summing_map(exposure, units, study, parameter,
    keys = list(pairs$node), details = list(node = pairs$node, table = table)
  )
}

# An undirected graph is written out with each edge once, or as one triangle of a matrix. A few
# edges may be repeated in reverse, but with the same weight.
warn_one_way_weights <- function(pairs) {
  from <- pairs$home[pairs$from]
  apart <- which(from != pairs$to)
  back <- pairs$value[apart][reverse_pairs(from[apart], pairs$to[apart])]
  few <- sum(!is.na(back)) < min(length(apart) / 2, max(3, length(apart) / 20))
  if (few && all(abs(back - pairs$value[apart]) <= tie_tolerance * back, na.rm = TRUE)) {
    warn(
      "space", "`x` has ", counted(sum(is.na(back)), "pair"), " in one direction only, and few or ",
      "none in both, so exposure runs one way. If they are mutual, use `directed = FALSE`. If ",
      "not, use `directed = TRUE`."
    )
  }
}

note_own_weights <- function(pairs, own, n) {
  count <- sum(pair_keys(pairs$from, pairs$to, n) %in% pair_keys(pairs$node, own, n))
  if (count > 0) {
    note(
      "dropped", "Not counting ", counted(count, "weight"), " on a unit's own source, which ",
      "gives the direct effect."
    )
  }
}

#' @export
exposure_field.spill_map_weights <- function(map, theta, sites) {
  space <- c(list(kind = "table", at = map$details$node[sites$row]), map$details$table)
  kernel_field(map, sites, upper = Inf, shape = "inverse", rate = theta[, 1], space = space)
}
