# What one design would give: the package's analysis, run on some of its lotteries.

planned_draws <- 999

most_planned_lotteries <- 32

least_planned_lotteries <- 8

# Standard errors vary between lotteries where clusters are few, so those designs get more.
lotteries_for <- function(study) {
  wanted <- ceiling(2000 / max(source_clusters(study)))
  min(max(wanted, least_planned_lotteries), most_planned_lotteries)
}

# For one entry of a menu:
#   table               a row for each estimand
#   left_out            whether the analysis leaves out the own cluster
#   treatment, cluster  [sources] in one lottery
design_figures <- function(entry, data, outcome, goal) {
  truth <- outcome$hypothesis
  study <- truth$study <- under_design(truth$study, data, entry$design, goal$level)
  keep <- read_sample(NULL, entry[["subset"]], truth$units, study)$keep
  if (!is.null(keep)) truth$sample$keep <- keep & truth$sample$keep %||% TRUE
  map <- searched_map(truth)
  apart <- if (is.null(map$exclude) && !is_dense(map) && !anyNA(truth$units$own)) {
    without_own_cluster(map, truth$units, study)
  }
  maps <- unique(c(list(map), if (!is.null(apart)) list(apart)))
  # Fresh lotteries follow the choice, so that it does not pick up a lucky run.
  total <- function(map) {
    planned_effects(map, truth, outcome, goal, least_planned_lotteries)$table$mde[3]
  }
  best <- if (length(maps) > 1) order(vapply(maps, total, 0))[1] else 1
  analysis <- planned_effects(maps[[best]], truth, outcome, goal, lotteries_for(study), TRUE)
  regression <- analysis$regression
  table <- rbind(analysis$table, planned_difference(regression, truth, outcome, goal))
  reach <- planned_reach(regression, truth, outcome, goal, table$mde[2])
  table <- rbind(table, data.frame(std.error = NA, mde = reach, missed = NA))
  table[c("std.error", "mde")] <- table[c("std.error", "mde")] / goal$take_up
  cluster <- as.vector(source_clusters(study))
  moving <- !never_changes(study)
  list(
    table = data.frame(
      estimand = c("direct", "spillover", "total", "difference", "reach"), table,
      clusters = planned_clusters(regression), size = sum(moving) / length(unique(cluster[moving])),
      kind = if (assigned_by_cluster(study)) "clusters" else
        if (is.null(study$design$cluster)) "one by one" else "saturation"
    ),
    left_out = best > 1, treatment = study$treatment, cluster = cluster
  )
}

# The study as if this `design` had been run on the `data`.
under_design <- function(study, data, design, level) {
  count <- 1 + max(planned_draws, ceiling(5 / (1 - level)))
  check_limit(count, "max_draws", "draws", "Use a lower `level`")
  # Doses and shocks are drawn from those that were observed.
  observed <- if (!is_binary(study$treatment)) study$treatment
  design$standing <- study$treatment
  bound <- bind_study_design(design, data, observed, study$ids, NULL, NULL)
  drawn <- draw_assignments(bound, count, data, NULL)
  # Supplied draws come whole, with their first repeated in place of an observed one.
  if (!is.null(bound$n_draws)) drawn <- pick_assignments(drawn, 2:min(drawn$count, count))
  drawn$amount <- study$assignments$amount
  study[c("data", "design", "enumerated")] <- list(data, bound, FALSE)
  study$treatment <- as.vector(unpack_assignments(drawn, 1))
  study <- with_assignments(study, drawn)
  check_draws(replace(study, "treatment", NULL), NULL)
  study
}

# `analyse(hypothesis, sites, ...)` on `n` lotteries, each with placebo draws of its own. Shared
# ones would share their noise, which no number of lotteries could average out. Supplied draws are
# all there are, so they take turns as the observed one.
over_lotteries <- function(hypothesis, sites, n, analyse, ...) {
  study <- hypothesis$study
  lapply(seq_len(n), function(k) {
    hypothesis$study <- rerun_lottery(study, first = (k - 1) %% study$assignments$count + 1)
    sites$study <- hypothesis$study
    analyse(hypothesis, under_assignments(sites, sites$study$assignments), ...)
  })
}

# The hypothesis with at most `count` assignments, which is enough for one lottery of many.
with_few_draws <- function(hypothesis, count) {
  drawn <- hypothesis$study$assignments
  few <- seq_len(min(drawn$count, ceiling(count - tie_tolerance)))
  hypothesis$study <- with_assignments(hypothesis$study, pick_assignments(drawn, few))
  hypothesis
}

# Each unit's value of the fixed exposure under the first of the sites' assignments.
observed_exposure <- function(hypothesis, sites) {
  field <- searched_field(hypothesis, hypothesis$parameter$values, sites)
  summarize_field(field, sites)$observed[sites$of_unit]
}

# The baseline of a `frame`, or a new draw of the outcome.
planned_values <- function(outcome, frame) {
  if (!is.null(outcome$label)) return(frame$y)
  common <- if (outcome$icc > 0) outcome$common$draw()[frame$rows] else 0
  sqrt(1 - outcome$icc) * stats::rnorm(length(frame$rows)) + sqrt(outcome$icc) * common
}

# Without a baseline, the variance of each column of `weights` times the outcome in these `rows`.
modelled_variance <- function(outcome, weights, rows) {
  common <- if (outcome$icc > 0) colSums(rbind(outcome$common$load(weights, rows))^2) else 0
  (1 - outcome$icc) * colSums(weights^2) + outcome$icc * common
}

missed_share <- function(found, outcome) pmin(pmax(round(1 - found / outcome$reached, 8), 0), 1)

with_searched_map <- function(hypothesis, map) {
  variable <- new_variable("searched", map)
  with_variables(hypothesis, replace(hypothesis$variables, ".exposure", list(variable)))
}

# The effects --------------------------------------------------------------------------------------

# The `regression` that takes this `map`, and its `table` for the direct effect, the spillover and
# their total, from `n` lotteries. `truth` is the hypothesis that is expected to hold. Unless told
# to `plant` a spillover, it leaves out the noise of one.
planned_effects <- function(map, truth, outcome, goal, n, plant = FALSE) {
  hypothesis <- with_few_draws(with_searched_map(truth, map), 200)
  theta <- hypothesis$parameter$values
  regression <- linear_regression(
    read_regression(hypothesis), effect_formula(hypothesis, outcome$formula), theta, NULL
  )
  solver <- new_solver(regression)
  frame <- regression$frame
  change <- colSums(frame$weights * everyone_changes(solver, theta)) / sum(frame$weights)
  own <- own_terms(regression)
  gradient <- rbind(change * own, change * !own, change)
  errors <- function(drawn, sites, planted) {
    solver$regression$hypothesis <- drawn
    solver$sites <- sites
    exposure <- observed_exposure(truth, sites)
    y <- planned_values(outcome, frame) + planted * exposure / outcome$reached
    solver$y <- as.vector(remove_controls(solver$controls, matrix(y)))
    found <- lottery_errors(solver, theta, gradient, goal$level)
    cbind(found$errors,
      caught = as.vector(crossprod(found$weights, exposure)),
      modelled = modelled_variance(outcome, found$weights, frame$rows)
    )
  }
  means_with <- function(planted) {
    lottery_means(over_lotteries(hypothesis, solver$sites, n, errors, planted), goal$power)
  }
  means <- means_with(0)
  # A simulated outcome is noisier by chance in some draws than its model, which this takes out.
  scale <- if (is.null(outcome$label)) sqrt(means$modelled / means$placebo) else 1
  missed <- missed_share(means$caught, outcome) * c(0, 1, 1)
  detectable <- function(means) {
    scale * (means$half + stats::qnorm(goal$power) * means$spread) / (1 - missed)
  }
  mde <- detectable(means)
  # The part of a spillover that the map leaves out is noise, which grows with the spillover.
  if (plant && is.finite(mde[2]) && missed[2] > 0) mde[2] <- detectable(means_with(mde[2]))[2]
  list(regression = regression, table = data.frame(std.error = scale * means$reported, mde, missed))
}

# The means over `runs` of lottery_errors(), NA for a quantity that too few of them estimate. An
# effect is missed if the estimate falls short or the interval comes out long, so the `spread` has
# both variances.
lottery_means <- function(runs, least_share) {
  runs <- simplify2array(runs)
  made <- !is.na(runs[, "half", ])
  mean_of <- function(x) {
    unname(ifelse(rowMeans(made) < least_share, NA, rowSums(replace(x, !made, 0)) / rowSums(made)))
  }
  means <- as.data.frame(apply(runs, 2, mean_of))
  cbind(means, spread = sqrt(mean_of(runs[, "error", ]^2 + (runs[, "half", ] - means$half)^2)))
}

# For the quantities with this `gradient` in one lottery: the units' `weights` in each, and as their
# `errors` the `half`-width of the interval, the standard `error` behind it and the `reported` one,
# and the plain `placebo` variance. They are NA if there is no interval.
lottery_errors <- function(solver, theta, gradient, level) {
  plan <- solver_plan(solver, theta)
  point <- solve_points(solver, theta, plan)[[1]]
  covariance <- point_covariances(solver, theta, plan, list(point))[[1]]
  effect <- list(regression = solver$regression, points = new_points(theta), solved = c(
    list(vcov = matrix(covariance$vcov)), covariance[c("lot_scores", "lot_degrees", "too_few")]
  ))
  table <- effect_table(effect, list(
    value = matrix(0, nrow(gradient)), gradient = array(gradient, c(dim(gradient), 1))
  ))
  table$se[rests_on(gradient, is.na(point$coef)) | rowSums(gradient != 0) == 0] <- NA
  list(
    weights = solver$controls$root * point$instruments %*% t(gradient %*% point$bread),
    errors = cbind(
      half = interval_limits(table, "fixed", level)[, 2], reported = reported_se(table, "fixed"),
      error = table$se[, 1], placebo = diag(sandwich(gradient, covariance$placebo))
    )
  )
}

# The effective number of the design's clusters among the regression's units.
planned_clusters <- function(regression) {
  cluster <- carrier_codes(regression)$cluster
  effective_counts(matrix(regression$frame$weights), list(cluster))[[1]]
}

# The difference in means --------------------------------------------------------------------------

planned_difference <- function(regression, truth, outcome, goal) {
  frame <- regression$frame
  sites <- hypothesis_sites(truth, frame$rows)
  theta <- truth$parameter$values
  none <- data.frame(std.error = NA_real_, mde = NA_real_, missed = NA_real_)
  if (!has_own(truth) || !is_binary(truth$study$treatment)) return(none)
  check_dense_memory(sites, 5, "the plan")
  fields <- variable_fields(truth, theta, sites)
  # These are assignments x sites.
  treated <- field_values(fields$.treatment, sites)[[1]] != 0
  mass <- site_mass(sites, frame$weights)
  totals <- cbind(treated %*% mass, (!treated) %*% mass)
  made <- totals[, 1] > 0 & totals[, 2] > 0
  if (mean(made) < goal$power) return(none)
  weights <- (treated * rowSums(1 / totals) - 1 / totals[, 2])[made, , drop = FALSE]
  caught <- mean((weights * field_values(fields$.exposure, sites)[[1]][made, ]) %*% mass)
  variance <- if (!is.null(outcome$label)) {
    stats::var(as.vector(weights %*% site_mass(sites, frame$weights * frame$y)))
  } else {
    # This varies little between assignments, so a few will do.
    by_unit <- frame$weights * t(utils::head(weights, 200))[sites$of_unit, , drop = FALSE]
    mean(modelled_variance(outcome, by_unit, frame$rows))
  }
  df <- max(planned_clusters(regression) - 2, 1)
  critical <- stats::qt(c((1 + goal$level) / 2, goal$power), df)
  data.frame(
    std.error = sqrt(variance), mde = sum(critical) * sqrt(variance),
    missed = missed_share(caught, outcome)
  )
}

# The reach ----------------------------------------------------------------------------------------

# Spillovers to plant, as multiples of the least that would be detected.
planted_multiples <- 1.6^(0:4)

# The grid of the analysis, as multiples of the reach.
planned_reaches <- c(0.25, 0.5, 0.75, 1.5, 2, 2.5)

# The spillover at which half and double the reach are both rejected with the goal's power; NA if
# the map has no reach to search over.
planned_reach <- function(regression, truth, outcome, goal, detectable) {
  map <- searched_map(regression$hypothesis)
  theta <- map$parameter$values
  stretched <- function(factors) {
    Filter(length, lapply(factors, stretched_map, map = map, theta = theta))
  }
  values_of <- function(maps) setdiff(unlist(lapply(maps, function(x) x$parameter$values)), theta)
  wrong <- if (ncol(theta) == 1) values_of(stretched(c(0.5, 2)))
  if (length(wrong) == 0 || !is.finite(detectable)) return(NA_real_)
  grid <- stretched(planned_reaches)
  map$parameter <- grid_parameter(as_grid(c(theta, values_of(grid)), colnames(theta)))
  map$reach <- max(vapply(grid, `[[`, 0, "reach"))
  hypothesis <- with_searched_map(truth, map)
  ratio <- reach_test(partner_dictionary(map$parameter), ratio_statistic())
  none <- reach_test(spillover_dictionary(map$parameter), spillover_statistic())
  frame <- regression$frame
  sizes <- detectable * planted_multiples
  sites <- test_sites(hypothesis, list(ratio), frame$rows)
  # No value is rejected unless spillovers show. That test is slow, so its critical value is found
  # once, and the exposure's t at the tested values stands in for its statistic.
  placebos <- test_spillovers(new_engine(hypothesis, none, list(frame), sites))[[1]]$by_assignment
  critical <- stats::quantile(placebos, goal$level, names = FALSE)
  hypothesis <- with_few_draws(hypothesis, 5 / (1 - goal$level))
  rejects <- function(drawn, sites) {
    y <- planned_values(outcome, frame)
    exposure <- observed_exposure(truth, sites) / outcome$reached
    frames <- lapply(sizes, function(size) replace(frame, "y", list(y + size * exposure)))
    tested <- as_theta(c(theta, wrong), map$parameter)
    found <- results_at(new_engine(drawn, ratio, frames, sites), tested)
    found <- lapply(found, matrix, length(sizes))
    rowSums(abs(found$t) > critical, na.rm = TRUE) > 0 &
      rowSums(is_accepted(found$p.value[, -1, drop = FALSE], goal$level)) == 0
  }
  rejected <- over_lotteries(hypothesis, sites, most_planned_lotteries, rejects)
  crossing(sizes, stats::isoreg(rowMeans(simplify2array(rejected)))$yf, goal$power)
}

# The size at which a rising `power` reaches the `wanted` one, interpolated in logs.
crossing <- function(sizes, power, wanted) {
  above <- match(TRUE, power >= wanted)
  if (is.na(above)) return(Inf)
  if (above == 1) return(sizes[1])
  pair <- above - 1:0
  exp(stats::approx(power[pair], log(sizes[pair]), wanted)$y)
}
