# The joint distribution of several effects and policies, along their fits' grids.
#
# Each regression's errors are a root of its own covariance times standardized errors. A quantity's
# "loadings" are its weights on those, for all regressions side by side.

# The correlation of the regressions' standardized errors. Each keeps its own covariance, and only
# how they move together is taken from the stacked scores.
joint_correlation <- function(effects, widths) {
  if (length(effects) == 1) return(diag(widths))
  parts <- lapply(effects, function(effect) influence_scores(effect$regression, is_stacked(effect)))
  first <- effects[[1]]$regression
  meat <- joint_meat(first$covariance, unlist(parts, recursive = FALSE), fit_study(first$fit))
  standardize <- matrix(0, nrow(meat), nrow(meat))
  blocks <- split(seq_len(nrow(meat)), rep(seq_along(widths), widths))
  for (at in blocks) standardize[at, at] <- covariance_root(meat[at, at, drop = FALSE], TRUE)
  correlation <- sandwich(standardize, meat)
  for (at in blocks) correlation[at, at] <- diag(length(at))
  correlation
}

most_combinations <- 5000

# Rows of point numbers, a column for each fit: the estimates; the points plausible at 95%; and all
# points, for other levels.
point_combinations <- function(effects, uncertainty) {
  first <- matrix(1L, 1, length(effects))
  if (!along_grid(uncertainty)) return(first)
  cross <- function(keep, most) {
    points <- lapply(effects, function(effect) {
      if (along_grid(effect$uncertainty)) which(keep(effect$points)) else 1L
    })
    if (prod(lengths(points)) > most) {
      each <- max(2, floor(most^(1 / sum(lengths(points) > 1))))
      points <- lapply(
        points, function(at) at[unique(round(seq(1, length(at), length.out = each)))]
      )
    }
    as.matrix(expand.grid(points))
  }
  unique(unname(rbind(
    first, cross(function(points) plausible_points(points, uncertainty, 0.95), most_combinations),
    cross(function(points) !is.na(points$excess), most_combinations / 2)
  )))
}

# Loadings on one regression's standardized errors. `map_known` leaves out the map's own error.
own_loadings <- function(x, point, map_known = FALSE) {
  effect <- effect_of(x)
  form <- linear_form(effect, x$quantity, point, stacked = is_stacked(effect))
  form <- lapply(form, function(part) replace(part, is.na(part), 0))
  if (map_known && is_stacked(effect)) {
    form$gradient[, -seq_len(nrow(effect$solved$coef))] <- 0
  }
  form$gradient %*% covariance_root(form$vcov)
}

value_at <- function(x, point) {
  value <- x$quantity$value
  stats::setNames(value[, point], if (inherits(x, "spill_effect")) rownames(value))
}

# `at(row)` gives the inputs' values, loadings and any `model_df` at one of `n` combinations of
# points. `no_interval` flags the values that have none.
joint_inputs <- function(inputs, uncertainty) {
  effects <- lapply(inputs, effect_of)
  regression <- identity_codes(lapply(effects, `[[`, "regression"))
  fit <- identity_codes(lapply(effects, fit_of))
  combinations <- point_combinations(effects[first_of(fit)], uncertainty)[, fit, drop = FALSE]
  widths <- vapply(inputs[first_of(regression)], function(x) ncol(own_loadings(x, 1)), 0L)
  loadings <- function(k, ...) {
    own <- own_loadings(inputs[[k]], ...)
    rows <- matrix(0, nrow(own), sum(widths))
    rows[, rep(seq_along(widths), widths) == regression[k]] <- own
    rows
  }
  each <- seq_along(inputs)
  by_point <- lapply(each, function(k) lapply(seq_len(max(combinations[, k])), loadings, k = k))
  along <- function(name, if_fixed) {
    lapply(each, function(k) (effects[[k]]$points[[name]] %||% if_fixed)[combinations[, k]])
  }
  list(
    n = nrow(combinations), correlation = joint_correlation(effects[first_of(regression)], widths),
    excess = Reduce(pmax, along("excess", 0)), p_value = Reduce(pmin, along("p_value", 1)),
    no_interval = unlist(lapply(inputs, function(x) is.na(x$table$se[, 1]))),
    fixed_loadings = do.call(rbind, lapply(each, loadings, point = 1, map_known = TRUE)),
    at = function(row) {
      points <- combinations[row, ]
      list(
        values = Map(value_at, inputs, points),
        loadings = do.call(rbind, Map(`[[`, by_point, points)),
        model_df = unlist(Map(function(x, point) x$table$model_df[, point], inputs, points))
      )
    }
  )
}
