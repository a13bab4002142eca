#' Compare experimental designs before randomizing
#'
#' For each way to randomize your own sites, gives the standard errors that the package's analysis
#' would report, and the minimum detectable effects.
#'
#' | `estimand` | is |
#' |---|---|
#' | `"direct"` | the direct effect |
#' | `"spillover"` | the mean spillover of treating everyone |
#' | `"total"` | their sum: `spill_policy(effect, 1, 0)` |
#' | `"difference"` | the difference in means between the treated and the untreated |
#' | `"reach"` | the spillover at which half and double the reach are both rejected |
#'
#' The analysis is the default [spill_effect()] after [spill_reach()], with the exposure mapping
#' known, on 8 to 32 assignments from each design. With \eqn{h} the mean half-width of its interval,
#' \eqn{s^2} the estimate's variance plus that of the half-width, \eqn{z} the normal quantile at
#' `power`, and \eqn{m} the share `missed`, the minimum detectable effect (Bloom 1995) is
#' \deqn{\mathrm{MDE} = (h + z s) / (1 - m).}{MDE = (h + z s) / (1 - m).}
#' The difference in means takes its variance over the design, t quantiles on the effective number
#' of clusters, and \eqn{m = 0}. The reach is the roughest figure: it comes from spillovers
#' simulated under 32 assignments, with a grid of 0.25, 0.5, 0.75, 1, 1.5, 2 and 2.5 times the
#' reach. Estimating the mapping widens every interval: [spill_power()] shows by how much.
#'
#' Under cluster randomization, the analysis excludes a unit's own cluster from its exposure if that
#' detects a smaller total effect. Spillovers within clusters then count as direct: the total
#' includes them, and the spillover's estimate misses them. They also add noise, so the spillover's
#' MDE is found with a spillover of that size present.
#'
#' @section Default designs:
#' These keep the study's treated share, blocks and eligibility: individual randomization ("one by
#' one"); three sizes of [spill_clusters()], near a unit's number of neighbours; a saturation design
#' on each, with half of the groups low and half high; and the study's own. Under [exposure_group()]
#' the clusters are its groups.
#'
#' @param formula `baseline ~ controls | fixed effects`. The left side is a measure that you have
#'   now, and that should vary as the outcome will. Without one, as in `~ 1`, the outcome has a
#'   variance of 1 beyond the controls.
#' @param study A study of one arm, without periods. It needs no `treatment`.
#' @param exposure The exposure mapping that you expect, with one value of its parameter.
#' @param designs A named list of [designs], or `NULL` for the defaults. An entry may be
#'   `list(design = , subset = )`, to leave a buffer out of the analysis. A [design_complete()]
#'   without `prob` treats as many sources as the study does, and as many in each block if it has
#'   the study's blocks.
#' @param icc,shared_by Without a baseline: the intracluster correlation within the groups in the
#'   column `shared_by`. If that is a number, the correlation fades to 0 over that distance.
#' @param take_up The share of the treated who comply. Effects are then those of taking the
#'   treatment, so standard errors are divided by this.
#' @param power,level The power, and the confidence level: 0.95 for tests at 5%.
#' @param data,weights,subset As in [spill_reach()]. `data` is the survey's sample, if that is not
#'   the study's own rows.
#' @param seed A seed for the assignments.
#' @return An object of class `spill_plan`. `tidy()` has a row for each `design` and `estimand`,
#'   with its `std.error`, its `mde`, the share of the spillover that it has `missed`, and the
#'   design's effective number of `clusters`. An `mde` is `NA` if there is no estimate, and `Inf` if
#'   no size would do. `$data` and the named list `$designs` go into [spill_study()], and
#'   `$exposures` and `$subsets` into [spill_reach()]. `plot()` draws the MDEs against cluster size
#'   or, given a `design`, a map of one assignment.
#' @references Bloom, H. S. (1995). Minimum detectable effects: a simple way to report the
#'   statistical power of experimental designs. *Evaluation Review* 19(5), 547-556.
#' @seealso `vignette("planning")`, [spill_clusters()], [spill_power()].
#' @examples
#' villages <- spill_example("villages")[1:300, ]
#' sites <- spill_study(villages, NULL, design_complete(prob = 0.4), space_lonlat(~lon, ~lat))
#' plan <- spill_plan(baseline ~ 1, sites, exposure_ring(12), seed = 1, designs = list(
#'   villages = design_complete(), wards = design_complete(cluster = ~ward)
#' ))
#' plan
#' plot(plan, design = "wards")
#' @order 1
#' @export
spill_plan <- function(formula, study, exposure, designs = NULL, icc = 0, shared_by = NULL,
                       take_up = 1, power = 0.8, level = 0.95, data = NULL, weights = NULL,
                       subset = NULL, seed = NULL) {
  study <- check_study(study)
  hypothesis <- planned_hypothesis(study, exposure, data, weights, subset)
  goal <- list(
    level = check_level(level), power = check_number(power, "power", 0.5, 0.99),
    take_up = check_number(take_up, "take_up", 0.001, 1)
  )
  menu <- if (is.null(forced(designs, "designs"))) design_menu(hypothesis) else
    read_menu(designs, study)
  # Every design starts from one seed, so that chance does not tell equal ones apart.
  seed <- with_seed(seed, sample.int(.Machine$integer.max, 1))
  outcome <- with_seed(seed, planned_outcome(formula, hypothesis, icc, shared_by))
  show <- progress_meter("Trying each design")
  tried <- menu$entries[!duplicated(menu$alike)]
  found <- Map(tried, seq_along(tried), f = function(entry, k) {
    show((k - 1) / length(tried))
    failed <- function(error) {
      abort("design", "Cannot plan ", quoted(names(tried)[k]), ". ", conditionMessage(error))
    }
    figures <- function() with_seed(seed, design_figures(entry, menu$data, outcome, goal))
    tryCatch(quietly(figures()), spillgmm_error = failed)
  })
  found <- stats::setNames(found[menu$alike], names(menu$entries))
  new_plan(found, menu, exposure, outcome, goal)
}

planned_hypothesis <- function(study, exposure, data, weights, subset) {
  if (n_arms(study) > 1 || !is.null(study$panel)) {
    refuse_argument(
      "study", "of one arm and one period. Plan one arm against the control, with a row for each ",
      "source"
    )
  }
  exposure <- single_exposure(exposure, "exposure")
  hypothesis <- read_hypothesis(study, exposure, data, weights = weights, subset = subset)
  if (is_estimated(hypothesis$parameter) || is_joint(hypothesis)) {
    refuse_argument("exposure", "the one mapping that you expect, such as `exposure_ring(2)`")
  }
  hypothesis
}

# The fields of a plan:
#   table      what tidy() returns, with each design's `kind` and the mean `size` of its clusters
#   designs, exposures, subsets, data  see ?spill_plan
#   left_out   [designs] whether the analysis leaves out the own cluster
#   lotteries  for each design, the `treatment` of one lottery and its `cluster`, by source
#   space      the study's, if it has coordinates
new_plan <- function(found, menu, exposure, outcome, goal) {
  study <- whole_study(outcome$hypothesis$study)
  map <- searched_map(outcome$hypothesis)
  theta <- map$parameter$values
  words <- c(describe_map(map, study), if (ncol(theta) > 0) describe_theta(theta, map$parameter))
  data <- menu$data
  exposures <- rep(list(without_environments(exposure, names(data))), length(found))
  names(exposures) <- names(found)
  left_out <- vapply(found, `[[`, NA, "left_out")
  for (k in which(left_out)) {
    written <- spec_formula(menu$entries[[k]]$design$cluster, data)
    if (is.null(written)) {
      data <- with_column(data, "cluster", found[[k]]$cluster)
      written <- call("~", as.name(names(data)[ncol(data)]))
    }
    exposures[[k]]$exclude <- column_spec(eval(written, baseenv()), "exclude")
  }
  tables <- Map(function(name, x) cbind(design = name, x$table), names(found), found)
  kept <- function(part) without_environments(lapply(menu$entries, `[[`, part), names(data))
  new_saved(class = "spill_plan", c(goal, list(
    table = `rownames<-`(do.call(rbind, unname(tables)), NULL), designs = kept("design"),
    exposures = exposures, subsets = kept("subset"), data = planned_data(data, study),
    left_out = left_out, lotteries = lapply(found, `[`, c("treatment", "cluster")),
    space = if (has_coordinates(study$space)) study$space, outcome = outcome$label,
    map = paste(words, collapse = ", with "), simulated = study$simulated
  )))
}

# The sources as the user would hand them to spill_study().
planned_data <- function(data, study) {
  data <- list2DF(lapply(data, own_copy))
  if (any(vapply(data, inherits, NA, "sfc"))) data <- sf::st_as_sf(data)
  if (study$simulated) attr(data, "simulated") <- TRUE
  data
}

# The outcome --------------------------------------------------------------------------------------

# What stands in for the outcome.
#   hypothesis, formula  with a placeholder for the outcome if there is no baseline
#   label                the baseline's, or NULL
#   reached              the mean exposure when everyone is treated
#   icc, common          without a baseline, the share of the variance that is common, and its
#                        structure: see common_part()
planned_outcome <- function(formula, hypothesis, icc, shared_by) {
  parts <- split_formula(formula, need_outcome = FALSE)
  if (is_call_to(parts$outcome, "cbind")) refuse_argument("formula", "of one baseline measure")
  icc <- check_number(icc, "icc", 0, 1)
  simulated <- is.null(parts$outcome)
  if (!simulated && (icc > 0 || !is.null(forced(shared_by, "shared_by")))) {
    abort("argument", "A baseline has its own correlation, so leave out `icc` and `shared_by`.")
  }
  if (icc > 0 && is.null(forced(shared_by, "shared_by"))) {
    refuse_argument("shared_by", "the groups, or the distance, over which `icc` is shared")
  }
  if (simulated) {
    parts$outcome <- quote(.outcome)
    hypothesis$units$data$.outcome <- stats::rnorm(nrow(hypothesis$units$data))
  }
  frame <- read_formula(parts, hypothesis$units, hypothesis$study, hypothesis$sample)$frame
  sites <- hypothesis_sites(hypothesis, frame$rows)
  under <- vapply(everyone_rules(hypothesis), FUN.VALUE = 0, function(drawn) {
    exposure <- observed_exposure(hypothesis, under_assignments(sites, drawn))
    stats::weighted.mean(exposure, frame$weights)
  })
  if (under[1] == under[2]) {
    abort("nothing", "Under this `exposure` no unit has a neighbour, so there is nothing to plan.")
  }
  list(
    hypothesis = hypothesis, formula = join_formula(parts), label = if (!simulated) frame$outcome,
    reached = under[1] - under[2], icc = icc,
    common = if (icc > 0) common_part(shared_by, hypothesis, frame$rows)
  )
}

# The common part of the outcome is L times independent normal shocks, and has variance 1. This
# gives `draw()`, one such part by row of the units, and `load(a, rows)`, which is L' times the
# columns of `a`, given for some of those `rows`.
common_part <- function(shared_by, hypothesis, used) {
  units <- hypothesis$units
  study <- hypothesis$study
  if (holds_numbers(shared_by) && length(shared_by) == 1) {
    return(fading_part(check_number(shared_by, "shared_by", 0, open = TRUE), hypothesis, used))
  }
  spec <- column_spec(shared_by, "shared_by")
  group <- read_for_units(read_groups, spec, units, study, missing = TRUE)
  refuse_missing(replace(group, -used, 0L), spec, units$data)
  list(
    draw = function() stats::rnorm(max(group, na.rm = TRUE))[group],
    load = function(a, rows) rowsum(a, group[rows])
  )
}

# Each source has a shock, and a place sums those within half the `distance`. Two places then share
# less as they lie farther apart, and nothing beyond that distance.
fading_part <- function(distance, hypothesis, used) {
  study <- hypothesis$study
  space <- need_space(study, "A distance as `shared_by`")
  radius <- in_space_units(distance, space, "shared_by") / 2
  sites <- site_layout(study, hypothesis$units, used)
  if (space$kind == "network") radius <- ceiling(radius)
  found <- find_neighbours(space, places_of(sites), with_slack(radius, space), most = Inf)
  # A place with no source that near has a shock of its own.
  alone <- which(found$count == 0)
  site <- c(rep(seq_len(sites$n), found$count), alone)
  shock <- c(found$source, n_sources(study) + seq_along(alone))
  scale <- 1 / sqrt(tabulate(site))
  site_of <- sites$of_unit[match(seq_len(sites$n_unit_rows), used)]
  list(
    draw = function() (scale * rowsum(stats::rnorm(max(shock))[shock], site))[site_of],
    load = function(a, rows) {
      by_site <- scale * site_sums(a, site_of[rows], sites$n)
      apply(by_site, 2, function(column) rowsum(column[site], shock))
    }
  )
}
