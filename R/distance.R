#' The effect by band of distance
#'
#' Shows how the spillover fades, without assuming a shape or a reach. One regression holds own
#' treatment and the exposure in every band, and controls for each one's mean over the assignments.
#' It stays informative when [spill_reach()] cannot pin the radius down.
#'
#' With \eqn{Y_i} the outcome, \eqn{W_i} own treatment and \eqn{G_{ik}} the `measure` in band
#' \eqn{k},
#' \deqn{Y_i = \tau W_i + \sum_k \beta_k G_{ik} + x_i'\gamma + u_i,}{Y_i = tau W_i +
#'   sum_k beta_k G_ik + x_i'gamma + u_i,}
#' where \eqn{x_i} holds the controls and those means. The result is the \eqn{\beta_k}.
#'
#' @section What a coefficient means:
#' | `measure` | the effect, in units of the outcome, of |
#' |---|---|
#' | `"sum"` | one more treated source in the band, or one more unit of `size` |
#' | `"share"` | treating all of the band's sources and not none |
#' | `"nearest"` | having the nearest treated source in the band, and not beyond the last |
#'
#' Bands are open below and closed above, except that a first band from 0 includes 0. A band in
#' which the lottery moves no one's exposure keeps its row, with `NA` and a note. Under `"nearest"`,
#' if every unit has a treated source in some band, the farthest such band is the one to compare
#' with.
#'
#' @section Two kinds of interval:
#' `conf.low` and `conf.high` cover one band's effect. `joint.low` and `joint.high` cover those of
#' all bands at once, so use them to say where the spillover ends. Their critical value comes from
#' the largest t over the bands, under each assignment. Both take the t quantiles of
#' [spill_effect()], and `std.error` is the interval's half-width over 1.96.
#'
#' @inheritParams spill_gmm
#' @inheritParams exposure_maps
#' @param breaks The edges of the bands: distances, or hops on a network.
#' @param measure What to count in each band.
#' @param ... Not used: anything here is refused.
#' @param recenter,covariance As in [spill_effect()]. Here `"own"` clears each band of own
#'   treatment, but not of the other bands. A warning names it where it would matter.
#' @return An object of class `spill_distance`; see [spill_exhibits] for its methods. `tidy()` has a
#'   row for each band: `lower`, `upper`, `estimate`, `std.error`, `p.value`, both intervals, and
#'   the number of `units` whose exposure there the lottery moves. For several outcomes or arms, a
#'   list of class [spill_results].
#' @inherit exposure_weights references
#' @seealso [spill_response()] for the effect by level of exposure.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' bands <- spill_distance(income ~ baseline, study, seq(0, 24, 4), exclude = ~ward)
#' bands
#' plot(bands)
#' @export
spill_distance <- function(formula, study, breaks, measure = c("sum", "share", "nearest"),
                           size = NULL, exclude = NULL, ..., data = NULL, location = NULL,
                           given = NULL, weights = NULL, subset = NULL, arm = NULL, lag = 0,
                           recenter = TRUE, covariance = cov_placebo(lots = TRUE)) {
  check_no_dots(...)
  study <- need_treatment(check_study(study))
  measure <- check_choice(measure, "measure", c("sum", "share", "nearest"))
  if (length(check_breaks(breaks)) > most_bands + 1) {
    abort(
      "limit", "`breaks` makes ", length(breaks) - 1, " bands, and the limit is ", most_bands, "."
    )
  }
  if (measure == "nearest" && is.null(study$arms) && all(study$treatment != 0)) {
    refuse_argument("measure", "\"sum\" or \"share\" here, since every source gets some dose")
  }
  left_alone <- if (missing(recenter)) "recenter"
  exposure <- band_exposure(size, if (measure == "share") "share" else "sum", exclude, arm, lag)
  fit_bands <- function(formula, exposure) {
    hypothesis <- read_hypothesis(study, exposure, data, location, given, weights, subset,
      spread = function(maps, study) distance_maps(maps[[1]], breaks, measure, study)
    )
    regression <- band_regression(
      hypothesis, formula, measure, check_recenter(recenter) %||% TRUE, covariance
    )
    new_distance(regression, measure, as.double(breaks[1]) > 0, left_alone)
  }
  for_outcomes_and_arms(formula, exposure, study, new_results, function(exposure, formulas) {
    lapply(formulas, function(formula) with_notes(fit_bands(formula, exposure), study$notes))
  })
}

most_bands <- 30

# Bands have no parameter, so there is one point.
no_theta <- matrix(0, 1, 0)

# A map for each band. Under "nearest" they are cumulative: each counts the sources from 0 out to
# one edge.
distance_maps <- function(map, breaks, measure, study) {
  breaks <- as.double(in_space_units(breaks, study$space, "breaks"))
  if (measure != "nearest") return(band_maps(map, breaks[-length(breaks)], breaks[-1]))
  band_maps(map, 0, breaks[breaks > 0])
}

# Under "nearest" each term says whether any source out to that edge is treated.
band_regression <- function(hypothesis, formula, measure, recenter, covariance) {
  hypothesis <- with_bands_alongside(hypothesis)
  known <- outcome_frame(hypothesis, formula)$rows
  regression <- linear_regression(
    read_regression(hypothesis), effect_formula(hypothesis, formula), no_theta, known, recenter,
    covariance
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
#   bands     a row for each: `lower`, `upper` and `units`
#   table     see new_table(), for the bands' effects
#   own       the same for own treatment, or NULL
#   largest   see largest_t()
#   carriers  [bands] the few units, in words, on which an estimate rests; NULL if saved in format 2
# The rest are for its printout.
new_distance <- function(regression, measure, has_inner, left_alone) {
  hypothesis <- regression$hypothesis
  maps <- maps_of(hypothesis, "searched")
  solved <- solve_bands(regression)
  effect <- list(regression = regression, points = new_points(no_theta), solved = solved)
  names <- rownames(solved$coef)
  picks <- diag(length(names))
  terms <- match(names(maps), names)
  upper <- vapply(maps, function(map) map$details$upper, 0, USE.NAMES = FALSE)
  counts <- term_counts(regression)
  bands <- data.frame(
    lower = c(maps[[1]]$details$lower, upper[-length(upper)]), upper = upper,
    units = counts$moved[terms]
  )
  # A nearest treated source in one band turns on that band's cumulative indicator and every later
  # one, so its effect is the sum of their coefficients.
  sums <- if (measure == "nearest") upper.tri(diag(nrow(bands)), diag = TRUE) else diag(nrow(bands))
  gradient <- sums %*% picks[terms, , drop = FALSE]
  shown <- seq_len(nrow(bands)) > (measure == "nearest" && has_inner)
  known <- !is.na(solved$coef[terms, 1])
  labels <- paste0(number(bands$lower, 6), "-", number(bands$upper, 6))
  table <- term_table(effect, gradient[shown, , drop = FALSE], terms[shown], labels[shown])
  own <- match(names(maps_of(hypothesis, "own")), names)
  advise_bands(effect, left_alone, table)
  study <- hypothesis$study
  distance <- new_saved(class = c("spill_distance", "spill_exhibit"), list(
    bands = `rownames<-`(bands[shown, ], NULL), table = table, uncertainty = "fixed",
    own = if (length(own) > 0) term_table(effect, picks[own, , drop = FALSE], own, names[own]),
    largest = largest_t(regression, gradient[shown & known, , drop = FALSE]),
    measure = measure, outcome = regression$outcome, nobs = length(regression$rows),
    size = maps[[1]]$columns$size, exclude = maps[[1]]$columns$exclude, unit = study$space$unit,
    arm = describe_map_arm(maps[[1]], study), lag = maps[[1]]$reads$lag,
    dosed = !is_binary(study$treatment) || !is.null(study$assignments$amount),
    carriers = solved$carriers[terms[shown]],
    n_beyond = if (measure == "nearest") counts$zero[max(terms[known])],
    covariance = regression$covariance$label, simulated = study$simulated
  ))
  for (text in band_cautions(distance)) note("estimable", text)
  distance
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
  if (is.null(solved) || all(is.na(solved$coef[searched_names(hypothesis), 1]))) {
    abort(
      "nothing", "In no band does the lottery move the exposure, beyond what the controls and own ",
      "treatment explain. Check `breaks` and `exclude`. ",
      describe_distances(hypothesis$study$space, places_of(hypothesis$units))
    )
  }
  solved
}

advise_bands <- function(effect, left_alone, table) {
  terms <- match(searched_names(effect$regression$hypothesis), rownames(effect$solved$coef))
  rownames(effect$solved$coef)[utils::tail(terms, nrow(table$value))] <- rownames(table$value)
  advise_effect(effect, left_alone)
}

# A table for the linear combinations `gradient` of the coefficients. Row k is NA if the coefficient
# `terms[k]` is.
term_table <- function(effect, gradient, terms, labels) {
  coef <- effect$solved$coef[, 1]
  value <- replace(gradient %*% replace(coef, is.na(coef), 0), is.na(coef[terms]), NA)
  rownames(value) <- labels
  table <- effect_table(
    effect, list(value = value, gradient = array(gradient, c(dim(gradient), 1)))
  )
  table$se[is.na(value)] <- NA
  table
}

# For each term, the number of units whose value has `moved` from its expectation, and the number
# whose value is `zero`.
term_counts <- function(regression) {
  sites <- term_sites(regression)
  found <- term_values(regression, term_plan(regression, no_theta, sites), sites)
  list(
    moved = colSums(abs(found$observed - found$expected) > long_rounding * abs(found$expected)),
    zero = colSums(found$observed == 0)
  )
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

band_cautions <- function(x) {
  lost <- is.na(x$table$value[, 1])
  empty <- lost & x$bands$units == 0
  without <- function(which, reason) {
    bands <- with_unit(first_few(rownames(x$table$value)[which], 10), x$unit)
    if (any(which)) paste0("There is no estimate for ", bands, ": ", reason, ".")
  }
  last <- with_unit(number(max(x$bands$upper[!lost], 0)), x$unit)
  c(
    without(empty, "the lottery moves no unit's exposure there"),
    without(lost & !empty, "the other terms and the controls explain it"),
    if (!is.null(x$carriers)) {
      labels <- with_unit(rownames(x$table$value), x$unit)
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
