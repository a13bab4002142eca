#' Mean outcomes by own treatment and exposure
#'
#' See how the outcome changes with exposure, without assuming a straight line. Units are sorted
#' into *cells* by their own treatment and a bin of their exposure. Each cell's mean weights a unit
#' by one over its chance of landing there, so that it stands for all the units that could have (a
#' Hajek mean). Each cell is then contrasted with the untreated in the lowest bin.
#'
#' With \eqn{Y_i} the outcome and \eqn{\pi_{ic}} the share of assignments that put unit \eqn{i} in
#' cell \eqn{c}, the mean over the units observed there is
#' \deqn{\mu_c = \frac{\sum_i Y_i / \pi_{ic}}{\sum_i 1 / \pi_{ic}}.}{mu_c = sum_i (Y_i / pi_ic) /
#'   sum_i (1 / pi_ic).}
#'
#' A contrast uses only the units that the lottery can put in both of its cells. `tidy()` counts the
#' rest, and gives the effective number of units behind it. With controls in the fit, their fitted
#' part is first taken from the outcome. A fit with a grid carries its map's uncertainty by the
#' profile, over up to 40 of its values.
#'
#' If the reference cell is thin, every contrast is imprecise. The printout then also shows the
#' contrasts with a well-filled cell.
#'
#' @section Means with controls:
#' Each mean is moved to the whole sample's mean of the controls. That extrapolates if a control
#' nearly decides who can land in a cell, as eligibility does. So where it would more than double
#' some mean's variance, each is moved only to the controls of the units that can reach its cell,
#' and the printout says so. If fixed effects explain who is in a cell, the means are not adjusted.
#' The contrasts are the same in each case. Means and their intervals stop at the outcome's least or
#' greatest value if several units share it, as with a vote.
#'
#' @section Standard errors:
#' The residuals are held fixed and the contrast is recomputed under every assignment. Its variance
#' there is raised if the cells' own residuals are larger than the rest, and to the variance summed
#' by cluster if that is larger still. It cannot be negative. Intervals take t quantiles on the
#' effective number of clusters.
#'
#' @section Does a line fit?:
#' The line is that of [spill_effect()]. What it leaves of the outcome should have the same mean in
#' each cell as among all the units that can reach that cell. A quadratic form in the gaps is ranked
#' among the assignments. If it is rejected, a policy effect that extrapolates the line is in doubt.
#'
#' @section Saturation designs:
#' Under [design_saturation()] the result also has the two-stage table, which does not depend on the
#' map: `tidy(x, table = "saturation")`. It has the mean of the treated and of the untreated at each
#' saturation, and these effects of Hudgens and Halloran (2008):
#'
#' | effect | compares |
#' |---|---|
#' | direct | the treated with the untreated, at one saturation |
#' | indirect | the untreated with those at the lowest saturation |
#' | indirect on the treated | the treated with those at the lowest saturation |
#' | total | the treated with the untreated at the lowest saturation |
#' | overall | everyone with everyone at the lowest saturation |
#'
#' Its standard errors come from the spread between groups, which is conservative.
#'
#' @param fit A fit from [spill_reach()] or [spill_gmm()], or their list of fits.
#' @param breaks The edges of the bins, which are open below and closed above. An exposure of
#'   exactly 0 has a bin of its own, which no other straddles, and exposures beyond the edges get
#'   one too. By default the other exposures are cut into thirds or, for the share in a saturation
#'   design's groups, between its saturations.
#' @param ... Not used: anything here is refused.
#' @param reference Which bin's untreated to compare with, counted from the lowest. By default the
#'   lowest that has any.
#' @param channel For a joint map, the name of the exposure to bin. The others serve as controls.
#' @param uncertainty `"profile"`, the default with a grid, or `"fixed"`.
#' @param average In the two-stage table, whether `"groups"` count equally or by their `"units"`.
#' @return An object of class `spill_response`; see [spill_exhibits] for its methods. `tidy()` has a
#'   row for each cell:
#'   * `treatment`, `lower`, `upper`, the number `n` of units in it, and their `mean`;
#'   * its contrast's `estimate`, `std.error`, `p.value`, `conf.low` and `conf.high`;
#'   * `unreachable`, the units that the contrast leaves out, and `n.effective`, the smaller of its
#'     two cells' effective numbers of units;
#'   * the cell's mean `exposure`, and the contrast that the `line` predicts.
#'
#'   For a list of fits, a list of class [spill_results].
#' @references Aronow, P. M. and Samii, C. (2017). Estimating average causal effects under general
#'   interference.
#'
#'   Hudgens, M. G. and Halloran, M. E. (2008). Toward causal inference with interference.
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
  if (inherits(forced(fit, "fit"), "spill_comparison")) {
    return(new_results(once_each(lapply(fit, spill_response, breaks,
      reference = reference, channel = channel, uncertainty = uncertainty, average = average
    ))))
  }
  fit <- check_fit(fit)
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
# and the words of its printout.
new_response <- function(fit, cells, uncertainty, average) {
  points <- thinned_points(fit, uncertainty, most_response_points)
  found <- cell_tables(cells, points)
  first <- found$first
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
  show <- progress_meter("Weighting the cells along the grid")
  first <- hajek_point(cells, points$theta[1, , drop = FALSE], detailed = TRUE)
  cells$local <- first$local
  found <- c(list(first), lapply(seq_len(nrow(points$theta))[-1], function(k) {
    show(k / nrow(points$theta))
    hajek_point(cells, points$theta[k, , drop = FALSE], detailed = FALSE)
  }))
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

# A thin reference cell widens every contrast. If a fuller cell's mean is over twice as precise,
# this gives that `reference`, the `table` of contrasts with it, and their `counts`. An untreated
# cell comes first, and `bin` is then its place among those.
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
      ": no unit seen in one of its two cells can reach the other."
    ),
    if (any(few)) paste0(
      "Most units cannot reach both cells of the contrast for ", name(few),
      ", so it speaks only for the rest."
    ),
    if (any(uneven)) paste0(
      "The contrast for ", name(uneven), " rests on fewer than 10 effective units in one cell."
    ),
    if (any(lost | few | uneven)) "Wider `breaks`, or another `reference`, may help."
  )
}
