# From a regression along its points to the table of an effect, a policy or a combination.
#
# A "quantity" holds its `value`, quantities x points, and either its `gradient` in the
# coefficients, quantities x terms x points, or its own `variance`. From the user's model it also
# holds its `df`, quantities x points, or its own covariance `stacked` with the map's parameters.

# A quantity's gradient and its coefficients' covariance at one point. If `stacked`, the map's
# parameters join the coefficients.
linear_form <- function(effect, quantity, point, stacked = FALSE) {
  own <- is.null(quantity$gradient)
  gradient <- if (own) matrix(1) else matrix(quantity$gradient[, , point], nrow(quantity$value))
  if (!stacked) {
    vcov <- if (own) quantity$variance[point] else effect$solved$vcov[, point]
    return(list(gradient = gradient, vcov = as_square(vcov)))
  }
  slopes <- central_difference(quantity$value[, -1, drop = FALSE], effect$points$differences)
  list(gradient = cbind(gradient, slopes), vcov = quantity[["stacked"]] %||% effect$solved$stacked)
}

form_vcov <- function(form) sandwich(form$gradient, form$vcov)

# Which rows of a `gradient` move with any of the `flagged` columns.
rests_on <- function(gradient, flagged) {
  rowSums(gradient[, flagged %||% FALSE, drop = FALSE] != 0, na.rm = TRUE) > 0
}

# An effect holds the `fit` or joined arms that it came from, its `regression`, `points` and
# `uncertainty`, and what solve_regression() `solved`. With `by` it may also hold the groups'
# `sets`, and the table of their `equality`.
solved_effect <- function(fit, regression, points, uncertainty) {
  rows <- regression$rows
  weights <- regression$frame$weights %||% regression$sample$weights[rows] %||% rep(1, length(rows))
  if (!identical(list(rows, weights), unname(fit[["frame"]][c("rows", "weights")]))) {
    points$theta <- theta_in_sample(regression$hypothesis, points$theta, rows, or_zero(weights))
  }
  solved <- solve_regression(regression, points$theta)
  regression$outcome <- solved$outcome %||% regression$outcome
  if (!is.null(regression$model)) regression$model <- self_contained(regression$model)
  effect <- list(
    fit = fit, regression = regression, points = points, solved = solved, uncertainty = uncertainty
  )
  scores <- if (is_scored(regression) || is_stacked(effect)) {
    coefficient_scores(regression, effect, 1)
  }
  if (is_scored(regression)) effect$solved <- solved_by_scores(effect, scores)
  if (is_stacked(effect)) {
    stacked <- scores_vcov(regression, influence_scores(effect, scores))
    terms <- seq_len(nrow(solved$coef))
    widening <- diag(nrow(stacked))
    widening[terms, terms] <- effect$solved$widening
    effect$solved$stacked <- sandwich(widening, stacked)
  }
  if (!is.null(solved$carriers)) {
    few <- leverage_caution(
      ticked(rownames(solved$coef)), solved$carriers, solved$too_few,
      "an exposure mapping or a `formula` that gives the term to more units"
    )
    if (any(solved$too_few)) warn("few", few[1])
    effect$solved$caution <- c(solved$caution, few)
  }
  effect
}

effect_table <- function(effect, quantity) {
  value <- quantity$value
  variance <- vapply(seq_len(ncol(value)), FUN.VALUE = numeric(nrow(value)), function(point) {
    diag(form_vcov(linear_form(effect, quantity, point)))
  })
  first <- linear_form(effect, quantity, 1)
  se <- matrix(sqrt(pmax(variance, 0)), nrow(value))
  if (!is.null(quantity$gradient)) se[rests_on(first$gradient, effect$solved$too_few), ] <- NA
  # A quantity that is not a sum of the coefficients brings its own.
  carried <- function(name) {
    by_term <- effect$solved[[name]]
    if (is.null(quantity$gradient)) return(quantity[[name]])
    if (!is.null(by_term)) by_term %*% t(first$gradient)
  }
  lots <- carried("lot_scores")
  influence <- carried("influence")
  table <- new_table(value, se,
    excess = effect$points$excess, p_value = effect$points$p_value, vcov = form_vcov(first),
    delta = if (is_stacked(effect)) form_vcov(linear_form(effect, quantity, 1, TRUE)),
    df = if (!is.null(lots)) {
      lot_df(lots, if (!is.null(quantity$gradient)) effect$solved$lot_degrees, first$gradient)
    } else if (!is.null(influence)) {
      effective_df(influence)
    },
    df_asked = isTRUE(effect$regression$small_sample) || !is.null(lots), model_df = quantity$df
  )
  finished_table(effect$regression, table, quantity)
}

# The table with whatever this kind of regression adds.
finished_table <- function(regression, table, quantity) UseMethod("finished_table")

#' @export
finished_table.spill_regression <- function(regression, table, quantity) table

# `fields` are those of this `class`, and include its `uncertainty`. Any NA in the result is
# explained by a warning or a note.
new_estimates <- function(class, fields, table, quantity = NULL) {
  no_variance <- !is.na(table$value[, 1]) & table$se[, 1] %in% 0 & class == "spill_effect"
  if (any(no_variance)) {
    warn(
      "covariance", "The covariance gives ", first_few(ticked(rownames(table$value)[no_variance])),
      " no variance, so its standard error is NA. Choose another `covariance`, or check the ",
      "outcome."
    )
    table$se[no_variance, ] <- NA
  }
  explain_interval(table, fields$uncertainty)
  new_saved(c(fields, list(quantity = quantity, table = table)), c(class, "spill_estimates"))
}

check_estimates <- function(x, arg) check_saved(x, arg, "spill_estimates", "`spill_effect()`")

effect_of <- function(x) {
  x <- check_estimates(x, "x")
  if (inherits(x, "spill_policy")) x$effect else x
}

# With `by`, what the groups' sets say together takes the place of the pooled set.
fit_of <- function(x) {
  effect <- effect_of(x)
  fit <- effect$fit
  if (is.null(by_of(effect$regression))) return(fit)
  sets <- effect[["sets"]]
  structure(replace(fit, names(sets), sets), class = c("spill_grouped", class(fit)))
}

# What the reader of an effect, a policy or a combination should know.
cautions <- function(x) {
  if (inherits(x, "spill_combination")) return(x$caution)
  fit <- fit_of(x)
  solved <- effect_of(x)$solved
  strength <- solved$first_stage
  interval <- interval_cautions(x$table, x$uncertainty)
  # The covariance by lot already allows for few clusters.
  if (!is.null(solved$lot_scores)) interval <- intersect(interval, empty_union)
  c(
    intersect(interval, empty_union),
    fit_cautions(fit, x), solved$caution, x$quantity$caution, setdiff(interval, empty_union),
    range_caution(x$table),
    if (inherits(x, "spill_policy") && omits_own(x$effect)) {
      "Own treatment is not in the regression, so this is the spillover alone."
    },
    if (any(!(strength >= 10))) {
      paste0("An instrument is weak (F = ", number(min(strength), 2), ").")
    }
  )
}

range_caution <- function(table) {
  estimate <- table$value[, 1]
  bounds <- table[["bounds"]] * (1 + half_precision)
  beyond <- if (is_ratio(table)) estimate %in% c(0, Inf) else
    if (length(bounds) > 0) estimate < bounds[, 1] | estimate > bounds[, 2]
  if (any(beyond, na.rm = TRUE)) {
    "An estimate implies a mean outside the outcome's range: it is noise, or linearity fails."
  }
}

omits_own <- function(effect) {
  has_own(fit_of(effect)$hypothesis) &&
    !any(grepl(".treatment", rownames(effect$table$value), fixed = TRUE))
}

# Whether the direct effect includes the spillover inside the cluster.
holds_cluster <- function(effect) {
  hypothesis <- effect$regression$hypothesis
  study <- hypothesis$study
  whole <- assigned_by_cluster(study) &&
    anyDuplicated(study$design$cluster[rows_by_period(study)[, 1]])
  excludes <- !is.null(searched_map(hypothesis)$columns$exclude)
  whole && excludes || isTRUE(effect$solved[["tied_at_estimate"]])
}

# The `j.p.value` and `spillover.p.value` of a fit, or of joined arms.
fit_p_values <- function(fit) {
  fit[["p_values"]] %||%
    list(j.p.value = map_test(fit)$p.value, spillover.p.value = spillover_test(fit)$p.value)
}

# What Stage 1 found that bears on `x`, an effect or a policy from this fit.
fit_cautions <- function(fit, x) UseMethod("fit_cautions")

#' @export
fit_cautions.spill_fit <- function(fit, x) {
  c(if (!is_accepted(map_test(fit)$p.value, 0.95)) rejected_mapping, noise_caution(fit))
}

rejected_mapping <- "The data reject this exposure mapping."

noise_caution <- function(fit) {
  p_value <- fit_p_values(fit)$spillover.p.value
  if (is.na(p_value) || !is_accepted(p_value, 0.95)) return(NULL)
  paste0(
    "No spillovers: ",
    if (inherits(fit, "spill_joined")) p_equals(p_value) else null_test_words(fit),
    if (is_estimated(fit$parameter) && !is_sampled(fit$parameter)) {
      ", so the estimated mapping may be noise"
    }, "."
  )
}

#' @export
fit_cautions.spill_reach <- function(fit, x) {
  c(if (any(map_rejections(fit, 0.95))) rejected_mapping, noise_caution(fit), disagreement(fit, x))
}

# Why a spillover's interval seems to say the opposite of the test of no spillovers, if it does. A
# policy that includes the direct effect answers another question.
disagreement <- function(fit, x) {
  rows <- if (inherits(x, "spill_policy")) !has_own(fit$hypothesis) || omits_own(x$effect) else
    mentions_any(rownames(x$table$value), searched_names(fit$hypothesis))
  limits <- interval_limits(x$table, x$uncertainty, 0.95)[rows, , drop = FALSE]
  limits <- limits - is_ratio(x$table)
  excludes <- stats::na.omit(limits[, 1] > 0 | limits[, 2] < 0)
  shows <- shows_spillovers(fit, 0.95)
  if (length(excludes) == 0 || any(excludes) == shows) return(NULL)
  if (shows) "The fit detects spillovers, but their size is uncertain." else
    "That test is exact, and the interval approximate."
}
