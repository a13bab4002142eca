#' Mean outcomes by own treatment and exposure
#'
#' Shows how the outcome changes with exposure, without assuming a straight line. Units are sorted
#' into *cells* by own treatment and a bin of exposure. Each cell's mean potential outcome is
#' estimated by a Hajek mean, which weights a unit by the inverse of its probability of being in
#' that cell (Aronow and Samii 2017). Each cell is then contrasted with the untreated in the lowest
#' bin. `vignette("exhibits")` has the formulas for the means, their variances and the test of
#' linearity.
#'
#' A contrast uses only the units that have a positive probability of being in each of its two
#' cells. `tidy()` counts the rest, and gives the effective sample size. The outcome is first
#' adjusted by regression for any controls in the fit. If the exposure mapping was estimated, the
#' intervals are profile intervals, as in [spill_effect()], over up to 40 of its grid values.
#'
#' @section Means with controls:
#' Each mean is adjusted to the whole sample's mean of the controls. That extrapolates if a control
#' nearly decides who can be in a cell, as eligibility does. So where it would more than double some
#' mean's variance, each is adjusted to the controls of the units that can be in its cell, and the
#' printout says so. If fixed effects explain who is in a cell, the means are not adjusted. The
#' contrasts are the same in each case. Means and their intervals stop at the outcome's least or
#' greatest value if several units share it, as with a vote.
#'
#' @section Is the response linear?:
#' If the regression of [spill_effect()] is right, its residuals have the same mean in each cell as
#' among all the units that can be in that cell. This is tested by randomization inference. If it is
#' rejected, a policy effect that extrapolates the line is in doubt.
#'
#' @section Saturation designs:
#' Under [design_saturation()] the result also has the two-stage table, which does not depend on the
#' exposure mapping: `tidy(x, table = "saturation")`. It has the mean of the treated and of the
#' untreated at each saturation, and these effects of Hudgens and Halloran (2008):
#'
#' | effect | compares |
#' |---|---|
#' | direct | the treated with the untreated, at one saturation |
#' | indirect | the untreated with those at the lowest saturation |
#' | indirect on the treated | the treated with those at the lowest saturation |
#' | total | the treated with the untreated at the lowest saturation |
#' | overall | everyone with everyone at the lowest saturation |
#'
#' Its standard errors come from the variance between groups, which is conservative.
#'
#' @param fit A fit from [spill_reach()] or [spill_gmm()], or their list of fits.
#' @param breaks The edges of the bins, which are open below and closed above. An exposure of
#'   exactly 0 has a bin of its own, which no other straddles, and exposures beyond the edges get
#'   one too. By default the other exposures are cut into thirds or, for the share in a saturation
#'   design's groups, between its saturations.
#' @param ... Not used: anything here is refused.
#' @param reference Which bin's untreated to compare with, counted from the lowest. By default the
#'   lowest that has any.
#' @param channel For a joint mapping, the name of the exposure to bin. The others are controls.
#' @param uncertainty `"profile"`, the default with a grid, or `"fixed"`.
#' @param average In the two-stage table, whether `"groups"` count equally or by their `"units"`.
#' @return An object of class `spill_response`, with [these methods][spill_exhibits]. `tidy()` has a
#'   row for each cell:
#'   * `treatment`, `lower`, `upper`, the number `n` of units in it, and their `mean`;
#'   * its contrast's `estimate`, `std.error`, `p.value`, `conf.low` and `conf.high`;
#'   * `unreachable`, the units that the contrast leaves out, and `n.effective`, the smaller of its
#'     two cells' effective numbers of units;
#'   * the cell's mean `exposure`, and the contrast that the `line` predicts.
#'
#'   For a list of fits, a list of class [spill_results].
#' @references Aronow, P. M. and Samii, C. (2017). Estimating average causal effects under general
#'   interference. *Annals of Applied Statistics* 11(4).
#'
#'   Hudgens, M. G. and Halloran, M. E. (2008). Toward causal inference with interference.
#'   *Journal of the American Statistical Association* 103(482).
#' @seealso [spill_distance()] for the effect by band of distance.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, exposure_ring(6:18, ~population, exclude = ~ward))
#' response <- spill_response(fit, breaks = c(0, 0.3, 0.5, 1), reference = 2)
#' response
#' plot(response)
#' @export
spill_response <- function(fit, breaks = NULL, ..., reference = NULL, channel = NULL,
                           uncertainty = NULL, average = c("groups", "units")) {
  check_no_dots(...)
  fit <- fit_in(forced(fit, "fit"))
  if (inherits(fit, "spill_comparison")) {
    return(new_results(once_each(lapply(fit, spill_response, breaks,
      reference = reference, channel = channel, uncertainty = uncertainty, average = average
    ))))
  }
  fit <- usable_fit(fit)
  average <- check_choice(average, "average", c("groups", "units"))
  has_grid <- inherits(fit$parameter, "spill_parameter_grid") && is_estimated(fit$parameter)
  kinds <- c(if (has_grid) "profile", "fixed")
  uncertainty <- check_choice(
    forced(uncertainty, "uncertainty") %||% kinds[1], "uncertainty", kinds
  )
  with_notes(before = fit_notes(fit), {
    cells <- read_cells(fit, read_channel(channel, fit$hypothesis), breaks, reference)
    new_response(fit, cells, uncertainty, average)
  })
}

read_channel <- function(channel, hypothesis) {
  names <- searched_names(hypothesis)
  if (is.null(forced(channel, "channel")) && length(names) == 1) return(names)
  check_choice(channel, "channel", names)
}

most_response_points <- 40

# The fields of the result:
#   cells          a row for each, with what tidy() gives apart from the intervals
#   table, means   see new_table(), for the contrasts and for the means
#   local          whether the means take local_adjustment()
#   bounds         see outcome_bounds()
#   beside         see beside_reference(), or NULL
#   line           its `slope`, and the `p.value` of its fit
#   saturation     see saturation_table(), or NULL
# The rest are for its printout.
new_response <- function(fit, cells, uncertainty, average) {
  points <- thinned_points(fit, uncertainty, most_response_points)
  found <- cell_tables(cells, points)
  first <- found$first
  found$contrast <- within_width(found$contrast, outcome_range(cells$frame$y))
  line <- response_line(fit, cells, first)
  study <- fit_study(fit)
  response <- new_saved(class = c("spill_response", "spill_exhibit"), list(
    cells = cbind(cells$rows[c("treatment", "lower", "upper")], first$counts, line = line$contrast),
    table = found$contrast, means = found$mean, uncertainty = uncertainty, local = first$local,
    bounds = outcome_bounds(cells$frame$y), beside = beside_reference(cells, points, first),
    reference = cells$reference, line = line[c("slope", "p.value", "mean")],
    saturation = saturation_table(cells, average), average = average, outcome = fit$frame$outcome,
    nobs = length(cells$frame$rows), adjusted = cells$adjusts, simulated = study$simulated,
    map = paste0(
      describe_map(fit$hypothesis$variables[[cells$channel]]$map, study),
      if (ncol(fit$theta) > 0) ",", estimate_phrase(fit$parameter, fit$theta)
    ),
    caution = noise_caution(fit)
  ))
  for (text in thin_cells(response)) note("cells", text)
  response
}

# The tables of the `mean` and the `contrast` along the points, and hajek_point() at the `first`.
cell_tables <- function(cells, points) {
  found <- hajek_points(cells, points$theta)
  first <- found[[1]]
  table_of <- function(part) {
    along <- function(name) do.call(cbind, lapply(found, function(point) point[[part]][[name]]))
    value <- `rownames<-`(along("value"), cell_labels(cells$rows))
    new_table(
      value, along("se"), points$excess, points$p_value, first[[part]]$vcov, NULL, first[[part]]$df,
      TRUE
    )
  }
  list(mean = table_of("mean"), contrast = table_of("contrast"), first = first)
}

# A small reference cell widens every contrast's interval. If a larger cell's mean is over twice as
# precise, this gives that `reference`, the `table` of contrasts with it, and their `counts`. An
# untreated cell is preferred, and `bin` is then its position among those.
beside_reference <- function(cells, points, first) {
  size <- 1 / colSums(first$weights$mean^2)
  se <- first$mean$se
  own <- cells$reference
  better <- which(size > size[own] & (2 * se < se[own] | size > 4 * size[own] & size[own] < 10))
  if (length(better) == 0 || size[own] >= 100) return(NULL)
  untreated <- which(cells$rows$treatment %in% cells$own$control)
  if (any(better %in% untreated)) better <- intersect(better, untreated)
  cells$reference <- better[which.max(size[better])]
  found <- cell_tables(cells, points)
  list(
    reference = cells$reference, bin = match(cells$reference, untreated), table = found$contrast,
    counts = found$first$counts
  )
}

# The outcome's floor and ceiling: an extreme that several units share, as 0 and 1 are for a vote.
outcome_bounds <- function(y) {
  ifelse(c(sum(y == min(y)), sum(y == max(y))) > 1, range(y), c(-Inf, Inf))
}

# Sentences on the cells that are empty, that few can reach, or whose weights are very uneven.
thin_cells <- function(x) {
  cells <- x$cells
  labels <- cell_labels(cells)
  others <- seq_along(labels) != x$reference
  lost <- others & cells$n > 0 & is.na(x$table$value[, 1])
  few <- others & !is.na(x$table$value[, 1]) & cells$unreachable > x$nobs / 2
  uneven <- others & !is.na(x$table$value[, 1]) & cells$n.effective < 10
  name <- function(which) first_few(quoted(labels[which]), 6)
  c(
    if (any(cells$n == 0)) paste0("No unit is in ", name(cells$n == 0), "."),
    if (any(lost)) paste0(
      "There is no contrast for ", name(lost),
      ": no unit seen in one of its two cells could have been in the other."
    ),
    if (any(few)) paste0(
      "Most units have no chance of one of the two cells in the contrast for ", name(few),
      ", so it speaks only for the rest."
    ),
    if (any(uneven)) paste0(
      "The contrast for ", name(uneven), " rests on fewer than 10 effective units in one cell."
    ),
    if (any(lost | few | uneven)) "Wider `breaks`, or another `reference`, may help."
  )
}

# The line -----------------------------------------------------------------------------------------

# The `slope` of spill_effect()'s regression, what it predicts for each cell's `mean` and
# `contrast`, and the `p.value` of its fit.
response_line <- function(fit, cells, point) {
  coef <- tryCatch(spillgmm_error = function(error) NULL, quietly(coef_at_estimate(fit)))
  slope <- unname(coef[match(cells$channel, gsub("`", "", names(coef)))] %||% NA_real_)
  if (is.na(slope)) {
    return(list(slope = NA_real_, p.value = NA_real_, contrast = NA_real_, mean = NA_real_))
  }
  own <- replace(coef, is.na(coef), 0)[seq_len(ncol(point$own))]
  fitted <- point$own %*% own + slope * point$exposure
  predicted <- lapply(point$weights, crossprod, fitted)
  residuals <- as.vector(point$y - fitted)
  intercept <- stats::weighted.mean(residuals, cells$frame$weights)
  known <- function(x, value) replace(as.vector(x), is.na(value), NA)
  list(
    slope = slope, p.value = line_p_value(residuals - intercept, cells, point),
    contrast = known(predicted$contrast, point$contrast$value),
    mean = known(intercept + predicted$mean, point$mean$value)
  )
}

# If the line is right, its `residuals` have the same mean in a cell as among all who can reach it.
# The statistic is a quadratic form in the gaps, with the directions of the line's fitted
# coefficients projected out.
line_p_value <- function(residuals, cells, point) {
  tested <- point$counts$n > 0
  weights <- point$weights$mean[, tested, drop = FALSE]
  terms <- cbind(point$own, point$exposure)
  if (sum(tested) <= 1 + ncol(terms)) return(NA_real_)
  among_all <- reach_shares(point$reaches[, tested], cells$frame)
  gaps <- t(point$placebo(residuals)$mean[, tested]) - as.vector(crossprod(among_all, residuals))
  gaps[is.na(gaps)] <- 0
  drawn <- cells$sites$assignments
  whiten <- covariance_root(gaps %*% (t(gaps) * prop.table(assignment_weights(drawn))), TRUE)
  fitted <- qr(whiten %*% crossprod(weights - among_all, terms))
  statistics <- colSums(qr.resid(fitted, whiten %*% gaps)^2)
  # Heterogeneous slopes make some cells noisier than reassigning fixed residuals would show.
  around <- residuals - as.vector((weights > 0) %*% crossprod(weights, residuals))
  statistics[1] <- statistics[1] / mean(extra_noise(weights, around))
  randomization_p_value(statistics, statistics[1], drawn$weight)
}

# The two-stage table ------------------------------------------------------------------------------

# Hudgens and Halloran's means and effects, from each group's means. A row has its `term`, its
# `saturation`, the one that it is `against`, its number of `groups`, `estimate`, `se` and `df`.
saturation_table <- function(cells, average) {
  study <- cells$hypothesis$study
  drawn <- drawn_saturations(study)
  if (is.null(drawn) || n_own(cells$hypothesis) != 1) return(NULL)
  groups <- group_means(cells, drawn, average)
  levels <- sort(unique(groups$saturation))
  if (!length(levels) %in% 1:10) return(NULL)
  chances <- prop.table(
    table(drawn$block, factor(drawn$saturation, union(levels, drawn$saturation))), 1
  )
  chance <- function(level) chances[groups$block, match(level, levels)]
  part <- function(column, level, other = level) {
    used <- groups$saturation == level & chance(other) > 0 & !is.na(groups[[column]])
    mean_of_groups(groups[[column]][used], (groups$weight / chance(level))[used])
  }
  row <- function(term, level, a, b = NULL) {
    parts <- rbind(a, b)
    data.frame(
      term = term, saturation = level, against = if (is.null(b)) NA else levels[1],
      groups = sum(parts[, "groups"]),
      estimate = sum(parts[, "mean"] * c(1, -1)[seq_len(nrow(parts))]),
      se = sqrt(sum(parts[, "variance"])),
      df = sum(parts[, "variance"])^2 / sum(parts[, "variance"]^2 / (parts[, "groups"] - 1))
    )
  }
  single <- c("mean, untreated" = "untreated", "mean, treated" = "treated", direct = "direct")
  paired <- list(
    indirect = "untreated", "indirect on the treated" = "treated",
    total = c("treated", "untreated"), overall = "everyone"
  )
  at_level <- function(level, term) row(term, level, part(single[[term]], level))
  against_lowest <- function(level, term) {
    columns <- rep_len(paired[[term]], 2)
    row(term, level, part(columns[1], level, levels[1]), part(columns[2], levels[1], level))
  }
  rows <- c(
    lapply(names(single), function(term) lapply(levels, at_level, term)),
    lapply(names(paired), function(term) lapply(levels[-1], against_lowest, term))
  )
  do.call(rbind, unlist(rows, recursive = FALSE))
}

# A row for each group with units, with the means of its `treated`, its `untreated` and `everyone`.
# The outcome is adjusted for any controls, in a regression with saturation by own treatment.
group_means <- function(cells, drawn, average) {
  study <- cells$hypothesis$study
  frame <- cells$frame
  own <- cells$hypothesis$units$own[frame$rows]
  group <- drawn$group[own]
  treated <- study$treatment[own] != 0
  stratum <- as_codes(paste(drawn$saturation[group], treated))
  none <- matrix(0, length(own), 1, dimnames = list(NULL, cells$channel))
  member <- outer(stratum, seq_len(max(stratum)), `==`)
  regressors <- cell_regressors(cells, member, list(observed = none, expected = none))
  y <- adjusted_outcome(frame, regressors)$y
  total <- function(x) tapply(x * frame$weights, group, sum)
  mean_among <- function(among) as.vector(total(y * among) / total(among))
  at <- sort(unique(group))
  groups <- data.frame(
    block = drawn$block[at], saturation = drawn$saturation[at],
    weight = if (average == "units") as.vector(total(1)) else 1, treated = mean_among(treated),
    untreated = mean_among(!treated), everyone = mean_among(TRUE)
  )
  groups$direct <- groups$treated - groups$untreated
  groups[!is.na(groups$saturation), ]
}

mean_of_groups <- function(x, weight) {
  n <- length(x)
  share <- weight / sum(weight)
  mean <- if (n > 0) sum(share * x) else NA
  c(
    groups = n, mean = mean, variance = if (n > 1) sum((share * (x - mean))^2) * n / (n - 1) else NA
  )
}
