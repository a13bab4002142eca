#' The effect by band of distance
#'
#' Shows how the spillover fades, without assuming a shape or a reach. The outcome is regressed on
#' own treatment and the exposure in every band, controlling for the expectation of each under the
#' design (Borusyak and Hull 2023). `vignette("exhibits")` has the regression. It stays informative
#' when the confidence set of [spill_reach()] is wide.
#'
#' @section What a coefficient means:
#' | `measure` | the effect, in units of the outcome, of |
#' |---|---|
#' | `"sum"` | one more treated source in the band, or one more unit of `size` |
#' | `"share"` | treating all of the band's sources and not none |
#' | `"nearest"` | having the nearest treated source in the band, and not beyond the last |
#'
#' Sources are the rows that are assigned treatment.
#'
#' Bands are open below and closed above, except that a first band from 0 includes 0. A band in
#' which no unit's exposure varies under the design keeps its row, with `NA` and a note. Under
#' `"nearest"`, if every unit has a treated source in some band, the farthest such band is the
#' reference.
#'
#' @section Pointwise and simultaneous intervals:
#' `conf.low` and `conf.high` cover one band's effect. `joint.low` and `joint.high` are a
#' simultaneous (sup-t) confidence band, so use them to say where the spillover ends. Both take the
#' t quantiles of [spill_effect()], and `std.error` is the pointwise interval's half-width over
#' 1.96.
#'
#' @inheritParams spill_gmm
#' @inheritParams exposure_maps
#' @inheritParams spill_reach
#' @param breaks The edges of the bands: distances, or hops on a network. By default, about five
#'   round ones, out to where the median unit's ring holds a third of the sources or, in a large
#'   study, 200 sources or 20 clusters. Under `"nearest"` they stop where a fifth of the units
#'   should have no treated source.
#' @param measure What to count in each band.
#' @param ... Not used: anything here is refused.
#' @param recenter,covariance As in [spill_effect()]. Here `"own"` recentres each band's exposure on
#'   own treatment, but not on the other bands.
#' @param exclude A column of groups, whose sources do not expose a unit in the same group. `NULL`
#'   leaves out the unit's own cluster if clusters were assigned whole, and `FALSE` keeps it. The
#'   spillover from sources that share the unit's treatment is part of the direct effect.
#' @param by `~.treatment`, or a column fixed before the experiment, for bands in each group, as in
#'   [spill_effect()]. The simultaneous band then covers every group, and `glance()` has
#'   `by.p.value`, which tests that the groups' effects are equal in every band.
#' @param cumulative Whether each row is the mean effect of treating every source from the first
#'   break out to `upper`, and not none. Under `"nearest"` it starts at 0.
#' @return An object of class `spill_distance`, with [these methods][spill_exhibits]. `tidy()` has a
#'   row for each band: `lower`, `upper`, `estimate`, `std.error`, `p.value`, both intervals, and
#'   the number of `units` whose exposure there varies under the design. For several outcomes or
#'   arms, a list of class [spill_results].
#' @inherit exposure_weights references
#' @seealso [spill_response()] for the effect by level of exposure.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' bands <- spill_distance(income ~ baseline, study, seq(0, 24, 4))
#' bands
#' plot(bands)
#' plot(spill_distance(income ~ baseline, study, cumulative = TRUE))
#' @export
spill_distance <- function(formula, study, breaks = NULL, measure = c("sum", "share", "nearest"),
                           size = NULL, exclude = NULL, ..., data = NULL, location = NULL,
                           given = NULL, weights = NULL, subset = NULL, arm = NULL, lag = 0,
                           recenter = NULL, covariance = NULL, by = NULL, cumulative = FALSE,
                           per = NULL) {
  check_no_dots(...)
  by <- column_spec(by, "by")
  cumulative <- check_flag(cumulative, "cumulative")
  study <- need_treatment(check_study(study))
  measure <- check_choice(measure, "measure", c("sum", "share", "nearest"))
  if (!is.null(forced(breaks, "breaks")) && length(check_breaks(breaks)) > most_bands + 1) {
    abort(
      "limit", "`breaks` makes ", length(breaks) - 1, " bands, and the limit is ", most_bands, "."
    )
  }
  if (measure == "nearest" && is.null(study$arms) && all(study$treatment != 0)) {
    refuse_argument("measure", "\"sum\" or \"share\" here, since every source gets some dose")
  }
  keeps_cluster <- isFALSE(forced(exclude, "exclude"))
  exposure <- band_exposure(
    size, if (measure == "share") "share" else "sum", if (!keeps_cluster) exclude, arm, lag
  )
  fit_bands <- function(formula, exposure) {
    hypothesis <- read_hypothesis(study, exposure, data, location, given, weights, subset, per,
      spread = function(maps, units, study) {
        map <- if (is.null(exclude)) without_own_cluster(maps[[1]], units, study) else maps[[1]]
        distance_maps(map, breaks %||% distance_breaks(map, units, study, measure), measure, study)
      }
    )
    regression <- band_regression(
      hypothesis, formula, measure, check_recenter(recenter) %||% "own", covariance, by
    )
    new_distance(regression, measure, as.double(breaks[1] %||% 0) > 0, cumulative)
  }
  for_outcomes_and_arms(formula, exposure, study, new_results, function(exposure, formulas) {
    lapply(formulas, function(formula) with_notes(fit_bands(formula, exposure), study$notes))
  })
}

most_bands <- 30

# Bands have no parameter, so there is one point.
no_theta <- matrix(0, 1, 0)

# About five round bands, out to the widest of default_radii(). Under "nearest" they stop where a
# fifth of the units should still have no treated source, since each band is compared with those.
distance_breaks <- function(map, units, study, measure) {
  count <- fair_count(units, study)
  if (measure == "nearest") {
    per_lot <- n_sources(study) / n_lots(study$assignments)
    count <- min(count, ceiling(per_lot * log(0.2) / log1p(-min(mean(study$row_mean), 0.99))))
  }
  breaks <- if (study$space$kind == "network") 0:(if (measure == "nearest") 2 else 3) else
    round_breaks(default_radii(units, study, map$exclude, count))
  edges <- with_unit(first_few(number(breaks), 20), study$space$unit)
  note("exposure", "No `breaks` were given. Using ", edges, ".")
  breaks
}

# The first band must reach a tenth of the units.
round_breaks <- function(radii) {
  edges <- pretty(c(0, max(radii)), 5)
  edges[edges == 0 | edges >= attr(radii, "nearest")]
}

# A map for each band. Under "nearest" they are cumulative: each counts the sources from 0 out to
# one edge.
distance_maps <- function(map, breaks, measure, study) {
  breaks <- as.double(in_space_units(breaks, study$space, "breaks"))
  if (measure != "nearest") return(band_maps(map, breaks[-length(breaks)], breaks[-1]))
  band_maps(map, 0, breaks[breaks > 0])
}

# Under "nearest" each term says whether any source out to that edge is treated.
band_regression <- function(hypothesis, formula, measure, recenter, covariance, by) {
  hypothesis <- with_bands_alongside(hypothesis)
  frame <- outcome_frame(hypothesis, formula)
  warn_exposed_attrition(hypothesis, no_theta, frame)
  build <- if (is.null(by)) linear_regression else function(...) regression_by(by, ...)
  regression <- build(
    read_regression(hypothesis), effect_formula(hypothesis, formula), no_theta, frame$rows,
    recenter, covariance
  )
  if (measure == "nearest") {
    is_band <- are_bands(hypothesis)
    regression$terms$powers[is_band, ] <- -regression$terms$powers[is_band, ]
  }
  regression
}

# Other arms that cannot be frozen get the same bands, so no map has to be fitted to them.
with_bands_alongside <- function(hypothesis) {
  if (length(hypothesis$alongside) == 0) return(hypothesis)
  variables <- hypothesis$variables
  bands <- maps_of(hypothesis, "searched")
  others <- do.call(c, lapply(hypothesis$alongside, function(other) {
    lapply(bands, function(band) new_variable("given", replace(band, "reads", list(other$reads))))
  }))
  kept <- variables[!names(variables) %in% c(names(hypothesis$alongside), names(bands))]
  with_variables(hypothesis, c(kept, others, variables[names(bands)]))
}

# The fields of the result:
#   bands     a row for each, within groups: `lower`, `upper` and `units`
#   table     see new_table(), for the bands' effects
#   own       the same for own treatment, or NULL
#   largest   see largest_t()
#   carriers  [bands] the few units, in words, on which an estimate rests; NULL if saved in format 2
#   by        the groups' `label` and `values`, and each band's `term` and `group`; or NULL
#   equality  see equality_table(); or NULL
# The rest are for its printout.
new_distance <- function(regression, measure, has_inner, cumulative) {
  hypothesis <- regression$hypothesis
  map <- searched_map(hypothesis)
  solved <- solve_bands(regression)
  effect <- list(regression = regression, points = new_points(no_theta), solved = solved)
  slopes <- reported_terms(effect)
  bands <- band_rows(regression, cumulative)
  known <- !is.na(slopes$value[bands$slope, 1])
  n_beyond <- if (measure == "nearest") sum(tapply(bands$zero[known], bands$group[known], min))
  sums <- band_sums(regression, bands, measure, cumulative)
  # Under "nearest", an inner band that the user left out still needs its term.
  shown <- bands$band > (measure == "nearest" && has_inner)
  needs <- if (cumulative) sums != 0 else diag(nrow(bands)) == 1
  columns <- diag(nrow(slopes$value))[bands$slope, , drop = FALSE]
  bands <- bands[shown, ]
  quantity <- sum_of_slopes(slopes, (sums %*% columns)[shown, ], (needs %*% columns)[shown, ])
  by <- by_of(regression)
  if (cumulative) bands$lower <- if (measure == "nearest") 0 else bands$lower[1]
  rownames(quantity$value) <- band_labels(bands, by)
  # Only under "nearest" is a band's effect a difference of two means.
  range <- outcome_range(regression$frame$y)
  table <- within_width(known_table(effect, quantity), range, measure == "nearest")
  own <- diag(nrow(slopes$value))[own_rows(regression), , drop = FALSE]
  study <- hypothesis$study
  gradient <- matrix(quantity$gradient, nrow(bands))[!is.na(quantity$value), , drop = FALSE]
  distance <- new_saved(class = c("spill_distance", "spill_exhibit"), list(
    bands = `rownames<-`(bands[c("lower", "upper", "units")], NULL), table = table,
    uncertainty = "fixed", largest = largest_t(regression, gradient),
    own = if (nrow(own) > 0) known_table(effect, sum_of_slopes(slopes, own, own)),
    by = if (!is.null(by)) {
      c(by[c("label", "values")], list(term = band_labels(bands), group = bands$group))
    },
    equality = if (!is.null(by)) {
      equality_table(effect, quantity, bands$band, min(table_df(table, "fixed")))
    },
    qualifier = direct_qualifier(effect),
    measure = measure, cumulative = cumulative, outcome = regression$outcome,
    nobs = length(regression$rows), size = map$columns$size, exclude = map$columns$exclude,
    unit = study$space$unit, arm = describe_map_arm(map, study), lag = map$reads$lag,
    dosed = !is_binary(study$treatment) || !is.null(study$assignments$amount),
    carriers = solved$carriers[bands$slope], n_beyond = n_beyond,
    covariance = regression$covariance$label, simulated = study$simulated
  ))
  for (text in band_cautions(distance)) note("estimable", text)
  distance
}

band_labels <- function(bands, by = NULL) {
  terms <- paste0(number(bands$lower, 6), "-", number(bands$upper, 6))
  if (is.null(by)) terms else group_labels(terms, by$values[bands$group])
}

own_rows <- function(regression) {
  terms <- by_of(regression)$term %||% regression$terms$labels
  which(terms %in% names(maps_of(regression$hypothesis, "own")))
}

# A row for each `band` within each `group`, with its edges, its row among the `slope`s, and the
# numbers of `units` whose exposure there the lottery moves, and of those whose exposure is `zero`.
band_rows <- function(regression, cumulative) {
  maps <- maps_of(regression$hypothesis, "searched")
  by <- by_of(regression)
  band <- match(by$term %||% regression$terms$labels, names(maps))
  group <- by$group %||% rep(1L, length(band))
  slope <- order(group, band, na.last = NA)
  upper <- vapply(maps, function(map) map$details$upper, 0, USE.NAMES = FALSE)
  lower <- c(maps[[1]]$details$lower, upper[-length(upper)])
  rows <- data.frame(slope = slope, band = band[slope], group = group[slope])
  found <- band_values(regression, rows)
  members <- group_members(regression)[, rows$group, drop = FALSE]
  moved <- abs(found$observed - found$expected) > long_rounding * abs(found$expected)
  if (cumulative) moved <- moved %*% t(within_bands(rows)) > 0
  cbind(rows,
    lower = lower[rows$band], upper = upper[rows$band],
    units = colSums(moved * members), zero = colSums((found$observed == 0) * members)
  )
}

group_members <- function(regression) {
  regression$terms[["members"]] %||% matrix(1, length(regression$rows))
}

# Whether the band of each column is in the group of each row, and no farther out.
within_bands <- function(rows) {
  outer(rows$group, rows$group, `==`) & outer(rows$band, rows$band, `>=`)
}

# The `observed` and `expected` exposure in the band of each of these `rows`, whatever the group, as
# units x rows. `drawn` are other assignments than the study's.
band_values <- function(regression, rows, drawn = NULL) {
  sites <- term_sites(regression)
  if (!is.null(drawn)) sites <- under_assignments(sites, drawn)
  powers <- regression$terms$powers[, rows$slope, drop = FALSE] * are_bands(regression$hypothesis)
  plan <- variable_plan(regression$hypothesis, no_theta, sites, powers)
  found <- summarize_terms(sites, powers, plan$held, plan$exposure)
  lapply(found, function(x) x[sites$of_unit, , drop = FALSE])
}

# Each row's effect as a sum of the bands' slopes, rows x rows.
band_sums <- function(regression, bands, measure, cumulative) {
  within <- within_bands(bands)
  # A nearest treated source in one band turns on that band's indicator and every later one.
  if (!cumulative) return(if (measure == "nearest") t(within) + 0 else diag(nrow(bands)))
  study <- regression$hypothesis$study
  everyone <- single_assignment(rep(1, length(study$treatment)), study$assignments$amount)
  weights <- (group_members(regression) * regression$frame$weights)[, bands$group, drop = FALSE]
  means <- colSums(band_values(regression, bands, everyone)$observed * weights) / colSums(weights)
  sums <- t(t(within) * means)
  if (measure == "nearest") sums + (t(within) & !within) * means else sums
}

# The quantity whose rows are these `sums` of the `slopes`. One is NA if a slope that it `needs` is.
sum_of_slopes <- function(slopes, sums, needs) {
  n <- nrow(slopes$value)
  sums <- matrix(sums, ncol = n)
  lost <- is.na(slopes$value)
  value <- sums %*% replace(slopes$value, lost, 0)
  value[matrix(needs, ncol = n) %*% lost > 0] <- NA
  rownames(value) <- rownames(slopes$value)[max.col(sums, "first")]
  list(value = value, gradient = array(sums %*% matrix(slopes$gradient, n), c(dim(sums), 1)))
}

known_table <- function(effect, quantity) {
  table <- effect_table(effect, quantity)
  table$se[is.na(table$value)] <- NA
  table
}

# The regression's messages on a term with no estimate are replaced, since they would say `.band3`.
solve_bands <- function(regression) {
  solved <- withCallingHandlers(
    tryCatch(
      solve_regression(regression, no_theta),
      spillgmm_error_estimable = function(error) NULL
    ),
    spillgmm_warning_estimable = function(condition) invokeRestart("muffleWarning")
  )
  hypothesis <- regression$hypothesis
  if (is.null(solved) || all(is.na(solved$coef[regression$terms$exposed, 1]))) {
    abort(
      "nothing", "In no band does the exposure vary under the design, beyond what the controls ",
      "and own treatment explain. Check `breaks` and `exclude`. ",
      describe_distances(hypothesis$study$space, places_of(hypothesis$units))
    )
  }
  solved
}

# For the simultaneous confidence band: each placebo assignment's largest absolute `t` over the
# combinations `gradient`, and its `weight`. Each is scaled by its root mean square over
# assignments.
largest_t <- function(regression, gradient) {
  regression$covariance <- cov_placebo()
  solver <- new_solver(regression)
  solver$sites$cluster[] <- 1L
  plan <- solver_plan(solver, no_theta)
  points <- solve_points(solver, no_theta, plan)
  scores <- regression_meat(regression$covariance, solver, plan, points, scores = TRUE)
  errors <- (scores %*% t(gradient %*% points[[1]]$bread))[-1, , drop = FALSE]
  weight <- prop.table(assignment_weights(solver$sites$assignments)[-1])
  list(t = largest_scaled(errors, weight), weight = weight)
}

# Some `rows` of the result, in words.
band_words <- function(x, rows) {
  by <- x[["by"]]
  listed <- function(terms) with_unit(first_few(terms, 10), x$unit)
  if (is.null(by)) return(listed(rownames(x$table$value)[rows]))
  terms <- split(by$term[rows], by$group[rows])
  words <- group_words(by)[as.integer(names(terms))]
  paste(vapply(terms, listed, ""), "for", words, collapse = "; ")
}

band_cautions <- function(x) {
  lost <- is.na(x$table$value[, 1])
  empty <- lost & x$bands$units == 0
  without <- function(which, reason) {
    if (any(which)) paste0("There is no estimate for ", band_words(x, which), ": ", reason, ".")
  }
  last <- with_unit(number(max(x$bands$upper[!lost], 0)), x$unit)
  c(
    without(empty, "no unit's exposure there varies under the design"),
    without(lost & !empty, paste(
      "the other terms and the controls explain",
      if (isTRUE(x[["cumulative"]])) "some band in it, or one never varies" else "it"
    )),
    if (!is.null(x$carriers)) {
      labels <- vapply(seq_along(lost), band_words, "", x = x)
      leverage_caution(labels, x$carriers, is.na(x$table$se[, 1]) & !lost, "wider bands")
    },
    if (isTRUE(x$n_beyond < 20) || x$measure == "nearest" && lost[length(lost)]) {
      paste0(
        "Each band is compared with the ", counted(x$n_beyond, "unit"), " with no treated source ",
        "within ", last, ".", if (x$n_beyond < 20) " That is few, so end `breaks` sooner."
      )
    }
  )
}

# Each row's largest absolute entry, with every column scaled to a weighted mean square of 1.
largest_scaled <- function(x, weight) {
  x[is.na(x)] <- 0
  spread <- sqrt(colSums(x^2 * weight) / sum(weight))
  apply(cbind(0, abs(x) / rep(pmax(spread, tiny), each = nrow(x))), 1, max)
}
