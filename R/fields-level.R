# A custom map may have any level, as a logarithm has. The projections hold a constant, so a level
# cannot matter, but it would: beside a large one a square passes for collinear and a float loses
# the variation, and "the exposure is nonzero" would change its meaning. So it is taken out first.
#
# Such a field has `untreated(k)`: each site's value in column k when no one is treated, or NULL.

# The field, measured from each column's `zero` as far as that is near. Each site's `shift` is taken
# from its values, and summarize_field() adds back its `level`, so that the sites share one origin.
without_level <- function(field, zero = unexposed_value) {
  if (is.null(field[["untreated"]])) return(field)
  ranges <- lapply(field$layers, attr, "range")
  zeros <- vapply(seq_along(ranges), zero, 0, field = field)
  shift <- do.call(rbind, Map(nearby_origins, ranges, zeros))
  common <- unlist(Map(function(x, zero) nearby_origins(matrix(range(x)), zero), ranges, zeros))
  c(field, list(shift = shift, level = t(shift - common)))
}

# The same for a plan from term_plan(), whose `level` is sites x (terms within points). The
# intercept absorbs a variable's origin only if its terms are all the plain variable, so any other
# variable stays as it is. See new_design_terms() for `terms`.
plan_without_levels <- function(plan, terms, n_points) {
  if (is.null(terms$powers)) return(plan)
  fields <- c(plan$held, list(plan$exposure))
  plain <- colSums(abs(terms$powers)) == 1 & colSums(terms$multiplier != 1) == 0
  free <- rowSums(terms$powers[, !plain, drop = FALSE] != 0) == 0
  fields[free] <- lapply(fields[free], without_level, zero = function(k, field) -Inf)
  levels <- lapply(fields, `[[`, "level")
  if (all(lengths(levels) == 0)) return(plan)
  n_sites <- nrow(Find(length, levels))
  by_term <- lapply(apply(terms$powers, 2, which.max), function(v) {
    matrix(levels[[v]] %||% 0, n_sites, n_points)
  })
  plan$held[] <- fields[-length(fields)]
  plan$exposure <- fields[[length(fields)]]
  plan$level <- matrix(do.call(rbind, by_term), n_sites)
  plan
}

# The value in column k that stands for no exposure, or -Inf if there is none. It is the one that
# most sites have when no one is treated. Failing that, or if treatment only lowers the exposure, it
# is a floor that a tenth of them reach. A floor of 0 spares the user's function a second call.
unexposed_value <- function(k, field) {
  ranges <- attr(field$layers[[k]], "range")
  lowest <- min(ranges)
  has_floor <- mean(ranges[1, ] == lowest) > 0.1
  if (has_floor && lowest == 0) return(0)
  untreated <- field$untreated(k) %||% NA_real_
  usual <- stats::median(untreated)
  shared <- isTRUE(mean(untreated == usual) > 0.5)
  if (shared && (!has_floor || usual < max(ranges))) usual else if (has_floor) lowest else -Inf
}

# For each column of `ranges`, the point nearest to `zero` that is within four widths of it. A range
# that is mere rounding must stay so, and takes the widest one's width.
nearby_origins <- function(ranges, zero) {
  width <- ranges[2, ] - ranges[1, ]
  varies <- width > 1e-12 * pmax(abs(ranges[1, ]), abs(ranges[2, ]))
  width[!varies] <- if (any(varies)) max(width[varies]) else max(abs(ranges))
  pmin(pmax(zero, ranges[1, ] - 4 * width), ranges[2, ] + 4 * width)
}
