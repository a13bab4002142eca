#' Robustness checks
#'
#' Runs the checks that a referee asks for, and says which change the conclusion. Every estimate is
#' the `spillover` of [spillover()], so all exposure mappings are on one scale. For a built-in
#' mapping, that is the mean spillover of treating everyone who is eligible. It is in the outcome's
#' units, even with `ratio = TRUE`.
#'
#' | `check` | is |
#' |---|---|
#' | the fit | the default [spill_effect()] |
#' | mapping fixed | the estimated exposure mapping, taken as known |
#' | half, or double, the reach | that mapping with its distances rescaled; for shapes, `within` |
#' | count, not share; or the reverse | the mapping refitted in its other `scale` |
#' | unknown shapes | [exposure_shapes()], with the same `size` and `exclude`, in the same space |
#' | no spatial adjustment | shapes refitted without using the neighbours' residuals |
#' | no controls | the regression without controls or fixed effects |
#' | clustered errors | [cov_cluster()] on the design's clusters, or else by unit of randomization |
#' | Conley errors | [cov_conley()], or [cov_network()] for hops, out to twice the reach |
#' | leave out a cluster, or a block | the estimate without each in turn, with the mapping fixed |
#' | outcome's ranks | the test of no spillovers on ranks, which is robust to outliers |
#' | exact test | `spill_test(fit, "none", exact = TRUE)` |
#' | attrition | the test that having an outcome depends on neither own treatment nor exposure |
#' | placebo | balance: the test of no spillovers on each baseline column, and jointly |
#' | detectable spillover | the minimum detectable effect at 80% power, for a known mapping |
#'
#' Each check changes one thing, and none takes back units that the fit dropped. Clustered and
#' Conley errors are model-based, not design-based, and after [exposure_shapes()] they also do
#' without the spatial adjustment. A group that is left out still exposes its neighbours. A placebo
#' outcome leaves the controls for its own test. The joint test, and the test of a category's
#' dummies, are randomization tests of the largest statistic.
#'
#' The row `"attrition"` is there if any unit was dropped for a missing outcome, control or weight.
#' Being dropped is the outcome of two randomization tests: one of own treatment, and the fit's own
#' test of no spillovers. Bonferroni's rule joins them. It cannot see attrition that changes who is
#' lost, but not how many.
#'
#' A check *changes the conclusion* if it differs from the fit on whether the null of no spillovers
#' is rejected, or on which side of 0 the interval lies, or if the joint placebo test or the test of
#' attrition rejects. Fixing the mapping overstates the evidence. So that row has no say, and half
#' or double the reach must differ from it as well as from the fit. Leaving out a group, and
#' model-based errors after [exposure_shapes()], can overturn a finding but cannot make one. A check
#' that cannot be run says why in its `note`. To use more cores, see [spill_power()].
#'
#' @param fit A result of [spillover()], [spill_reach()] or [spill_gmm()], with a slope in the
#'   exposure. Several outcomes, arms or groups are each checked by themselves.
#' @param placebo Columns measured before the experiment, as `~ a + b` or their names. They may
#'   be numbers, or categories with at most 20 values.
#' @param ... For `spill_check()`, nothing. For `plot()`, graphical arguments.
#' @param seed A seed for the exact test's draws.
#' @return An object of class `spill_check`. `tidy()` and `as.data.frame()` have a row for each
#'   `check`, with its `estimate`, `conf.low`, `conf.high`, `std.error` and `p.value`; the
#'   `spillover.p.value` of its own test of no spillovers; `n.effective`, the effective number of
#'   sources (rows that are assigned treatment) behind it; whether it `changes` the conclusion; and
#'   a `note`. With several outcomes, arms or groups they gain the column `outcome`, `arm` or `by`.
#'   A test has only its p-value. Where groups are left out, the limits are the range of the
#'   estimates, and the estimate is the one that moved most. `glance()` counts the checks, `plot()`
#'   draws the estimates, and `knitr::kable()` and `modelsummary()` make a table.
#' @seealso [spill_test()], [spill_effect()].
#' @examples
#' study <- spill_study(spill_example("fading"), ~treated, design_complete(),
#'   space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' checks <- spill_check(spillover(income ~ baseline, study), placebo = ~baseline)
#' checks
#' plot(checks)
#' @order 1
#' @export
spill_check <- function(fit, placebo = NULL, ..., seed = 1) {
  check_no_dots(...)
  several <- several_fits(forced(fit, "fit"))
  fits <- lapply(several$fits %||% list(fit), usable_fit)
  placebos <- lapply(fits, placebo_outcomes, placebo = placebo)
  parts <- Map(checks_of_fit, fits, placebos, with_seed(seed, seed), is.null(several))
  if (is.null(several)) return(parts[[1]])
  new_saved(c(list(parts = unname(parts)), several[c("keys", "heads")]), "spill_check")
}

# The `fits` of a result that has several outcomes, arms or groups, with the `keys` that tell them
# apart and their `heads`. NULL for one fit.
several_fits <- function(x) UseMethod("several_fits")

#' @export
several_fits.default <- function(x) NULL

# Unless it stands `alone`, a fit with no slope still has its attrition tested.
checks_of_fit <- function(fit, placebos, seed, alone) {
  effect <- quietly(spill_effect(fit))
  first <- (if (alone) identity else or_unmade)({
    need_slope(effect)
    effect$shares <- source_shares(effect)
    estimate_row(effect, spillover_test(fit)$p.value)
  })
  shared <- list(fit = fit, effect = effect, placebos = placebos, seed = seed)
  checks <- check_names_for(fit, length(placebos) > 0)
  if (first$kind == "none") checks <- checks[checks == "attrition"]
  found <- run_tasks(run_check, shared, rep(1, length(checks)), "Checking", unname(checks))
  rows <- Map(names(checks), found, f = function(name, rows) {
    if (inherits(rows, "failure")) rows <- unmade_row(paste("Unexpected error:", unclass(rows)))
    if (inherits(rows, "spill_row")) stats::setNames(list(rows), name) else rows
  })
  rows <- c(list("the fit" = first), do.call(c, unname(rows)))
  if (is_mixture_fit(fit)) rows <- Filter(function(row) !isTRUE(row[["moot"]]), rows)
  map <- c(with_article(map_label(fit$hypothesis)), grid_estimate(fit))
  new_saved(class = "spill_check", list(
    rows = rows, outcome = fit$frame$outcome, map = paste(map, collapse = " with "),
    arm = describe_map_arm(searched_map(fit$hypothesis), fit_study(fit)), nobs = nobs(effect),
    floor = spillover_floor(fit), simulated = fit_study(fit)$simulated
  ))
}

is_mixture_fit <- function(fit) !is.null(fit_reduction(fit))

# The estimate in words, if it is a point on a grid. A mixture has only its end.
grid_estimate <- function(fit) {
  parameter <- fit$parameter
  if (is_mixture_fit(fit)) {
    within <- number(searched_map(fit$hypothesis)$reach)
    return(paste("`within` =", with_unit(within, parameter$unit)))
  }
  if (inherits(parameter, "spill_parameter_grid") && any(are_reported(parameter))) {
    describe_theta(fit$theta, parameter)
  }
}

# The key of each check in run_check(), by the name of its row.
check_names_for <- function(fit, has_placebos) {
  is_count <- identical(searched_map(fit$hypothesis)$scale, "sum")
  # Rescaling a mixture does not fix it.
  fixes <- any(lengths(stretched_maps(fit, 2)) > 0) && !is_sampled(fit$parameter)
  c(
    "mapping fixed" = if (fixes && is_estimated(fit$parameter)) "fixed",
    "half the reach" = "half", "double the reach" = "double",
    stats::setNames("scale", if (is_count) "share, not count" else "count, not share"),
    "unknown shapes" = if (length(searched_map(fit$hypothesis)$details[["shapes"]]) <= 1) "shapes",
    "no spatial adjustment" = if (is_mixture_fit(fit)) "unadjusted",
    "no controls" = "controls", "clustered errors" = "clustered", "Conley errors" = "conley",
    "leave out a cluster" = "cluster",
    "leave out a block" = if (!is.null(fit_study(fit)$design$block)) "block",
    "outcome's ranks" = "ranks", "exact test" = "exact",
    attrition = if (!all(wanted_rows(fit$hypothesis) %in% fit$frame$rows)) "attrition",
    placebo = if (has_placebos) "placebo", "detectable spillover" = "detectable"
  )
}

# The row, or named rows, of the check `shared$job`.
run_check <- function(shared) {
  fit <- shared$fit
  effect <- shared$effect
  or_unmade(switch(shared$job,
    fixed = replace(stretched_row(fit, 1), "role", "reference"),
    half = stretched_row(fit, 1 / 2),
    double = stretched_row(fit, 2),
    scale = refitted_row(fit, changed_maps(fit, other_scale)),
    shapes = shapes_row(fit),
    unadjusted = unadjusted_row(fit, effect),
    controls = uncontrolled_row(fit),
    clustered = model_based_row(fit, cov_cluster(unit_clusters(fit))),
    conley = model_based_row(fit, overlap_covariance(fit)),
    cluster = left_out_row(effect, source_clusters(fit_study(fit)), "cluster"),
    block = left_out_row(effect, fit_study(fit)$design$block, "block"),
    ranks = ranks_row(fit, effect),
    attrition = attrition_row(fit),
    exact = exact_row(exact_test(fit, shared$seed), effect),
    placebo = placebo_rows(shared$placebos, fit, effect),
    detectable = detectable_row(fit)
  ))
}

# One row of the table. Its `kind` says which of the other fields it has.
#   "estimate"  a `table` of the mean spillover and its `uncertainty`; the `p_value` of no
#               spillovers if it has a fit of its own; and its `role` if it fixes the mapping:
#               the "reference" at the estimate, or "rescaled". That of "doubt" can only
#               overturn a finding
#   "range"     the `value` that moved most, and the `limits` of them all
#   "test"      a `p_value`. One "placebo" has no say. "placebos" must not reject: it is their
#               joint test, or that of attrition
#   "size"      the standard error, as its `value`
#   "none"      only the `note` on why, and whether it is `moot`: there was nothing to check
new_check_row <- function(kind, ..., n_effective = NA_real_, note = "") {
  new_structure("row", list(kind = kind, ..., n_effective = n_effective, note = note))
}

unmade_row <- function(reason, moot = FALSE) new_check_row("none", moot = moot, note = reason)

or_unmade <- function(row) {
  tryCatch(row, spillgmm_error = function(error) {
    unmade_row(conditionMessage(error), inherits(error, "spillgmm_error_moot"))
  })
}

cannot_check <- function(...) abort("check", ...)

nothing_to_check <- function(...) abort("moot", ...)

# Without a slope the sum over terms is an exact 0, which must not pass for an estimate.
need_slope <- function(effect) {
  if (all(is.na(effect$solved$coef[!own_terms(effect$regression), 1]))) {
    cannot_check(
      "The design does not move this exposure apart from own treatment and the controls, so it ",
      "has no slope to check."
    )
  }
}

estimate_row <- function(effect, p_value = NA_real_, note = NULL) {
  need_slope(effect)
  table <- effect_table(effect, mean_spillover(effect))
  lacking <- if (is.na(table$se[1])) "no interval, since too few units carry the slope"
  new_check_row("estimate",
    table = table, uncertainty = effect$uncertainty, p_value = p_value,
    n_effective = effective_sources(effect), note = paste(c(note, lacking), collapse = "; ")
  )
}

# The map ------------------------------------------------------------------------------------------

# Each searched map's `change(map, theta)`, given its estimate.
changed_maps <- function(fit, change) {
  hypothesis <- fit$hypothesis
  Map(change, maps_of(hypothesis, "searched"), split_theta(hypothesis, fit$theta))
}

stretched_maps <- function(fit, factor) {
  changed_maps(fit, function(map, theta) stretched_map(map, theta, factor))
}

# The row of the fit with these `maps` in place of the searched ones.
refitted_row <- function(fit, maps) {
  hypothesis <- fit$hypothesis
  changed <- lapply(maps, new_variable, role = "searched")
  hypothesis <- with_variables(hypothesis, replace(hypothesis$variables, names(maps), changed))
  other <- fit_frames(setup_like(fit, hypothesis), list(fit$frame))[[1]]
  other[c("formula", "arguments")] <- fit[c("formula", "arguments")]
  estimate_row(spill_effect(other), spillover_test(other)$p.value, grid_estimate(other))
}

stretched_row <- function(fit, factor) {
  changed <- stretched_maps(fit, factor)
  if (factor != 1 && all(lengths(changed) == 0)) {
    nothing_to_check("This exposure mapping has no reach to rescale.")
  }
  maps <- Map(`%||%`, changed, changed_maps(fit, fixed_map))
  row <- refitted_row(fit, maps)
  theta <- maps[[1]]$parameter$values
  if (is_line(fit$parameter) && any(theta != fit$theta)) {
    rejected <- !is_accepted(test_at(fit, theta)$p.value, 0.95)
    if (rejected) row$note <- paste0(row$note, "; the fit rejects this reach at 5%")
  }
  replace(row, "role", "rescaled")
}

other_scale <- function(map, theta) {
  if (is_dense(map)) nothing_to_check("A custom exposure mapping has no `scale`.")
  if (length(map$details[["scales"]]) > 1) nothing_to_check("The fit already allows for both.")
  map$scale <- setdiff(scale_names, map$scale)
  if (is.null(map$details[["scales"]])) return(map)
  map$details$scales <- map$scale
  stretched_map(map, theta, 1)
}

shapes_row <- function(fit) {
  map <- searched_map(fit$hypothesis)
  if (is_joint(fit$hypothesis)) nothing_to_check("A joint exposure mapping has no single shape.")
  if (is.null(map_reach(map, fit$theta))) nothing_to_check("This exposure does not go by distance.")
  if (!is.null(map$details[["network"]])) fit$hypothesis <- on_network(fit$hypothesis)
  exposure <- exposure_shapes(exclude = if (is.null(map$exclude)) FALSE)
  for (name in c("size", "exclude", "within")) {
    exposure[name] <- list(fit$arguments[["exposure"]][[name]])
  }
  shapes <- bind_exposure(exposure, fit$hypothesis$units, fit_study(fit))
  shapes["reads"] <- list(map$reads)
  refitted_row(fit, stats::setNames(list(shapes), searched_names(fit$hypothesis)))
}

# The hypothesis with the study's network as its only space, where shapes then count hops.
on_network <- function(hypothesis) {
  by_distance <- function(map) map$reach > 0 && is.null(map$details[["network"]])
  if (any(vapply(maps_of(hypothesis), by_distance, NA))) {
    cannot_check("Shapes cannot count hops beside a `given` mapping that goes by distance.")
  }
  study <- hypothesis$study
  hypothesis$study <- study_view(study, list(space = study$network))
  hypothesis$units[c("coordinates", "space", "node")] <- list(NULL)
  hypothesis
}

# The regression -----------------------------------------------------------------------------------

unadjusted_row <- function(fit, effect) {
  weight <- sum(fit_reduction(fit)$rho)
  if (weight == 0) return(estimate_row(effect, spillover_test(fit)$p.value, "the fit made none"))
  other <- refitted_shapes(fit, smooths = FALSE)
  estimate_row(spill_effect(other), spillover_test(other)$p.value,
    note = paste("the fit gives the neighbours' residuals a weight of", number(weight, 2))
  )
}

uncontrolled_row <- function(fit) {
  parts <- split_formula(fit$formula)
  if (length(c(all.vars(parts$controls), parts$effects)) == 0) nothing_to_check("The fit has none.")
  terms <- sum_of(lapply(names(fit$hypothesis$variables), as.name))
  fit$hypothesis$sample <- fitted_sample(fit)
  estimate_row(spill_effect(fit, as_formula(NULL, terms, parts$env)))
}

# The fit's sample, without the units that it dropped.
fitted_sample <- function(fit) {
  keep <- seq_len(nrow(fit$hypothesis$units$data)) %in% fit$frame$rows
  replace(fit$hypothesis$sample, "keep", list(keep))
}

model_based_row <- function(fit, covariance) {
  effect <- spill_effect(fit, covariance = covariance)
  row <- estimate_row(effect, note = paste0(
    effect$regression$covariance$label, if (is_mixture_fit(fit)) ", with no spatial adjustment",
    ", not design-based"
  ))
  if (is_mixture_fit(fit)) replace(row, "role", "doubt") else row
}

unit_clusters <- function(fit) as.vector(design_clusters(fit$hypothesis$units, fit_study(fit)))

# Two units share a neighbour if they are within twice the reach.
overlap_covariance <- function(fit) {
  maps <- maps_of(fit$hypothesis, "searched")
  reaches <- unlist(Map(map_reach, maps, split_theta(fit$hypothesis, fit$theta)))
  if (!any(reaches > 0)) nothing_to_check("This exposure mapping has no reach for a cutoff.")
  in_hops <- all_inherit(maps[names(reaches)], "spill_map_hops")
  (if (in_hops) cov_network else cov_conley)(2 * max(reaches))
}

detectable_row <- function(fit) {
  effect <- spill_effect(fit, covariance = cov_placebo(), uncertainty = "fixed")
  row <- estimate_row(effect)
  if (!isTRUE(row$table$se[1] > 0)) cannot_check("The slope has no standard error.")
  new_check_row("size",
    value = row$table$se[1], n_effective = row$n_effective,
    note = "with 80% power, for a known exposure mapping"
  )
}

# The data -----------------------------------------------------------------------------------------

# `groups` are codes by source.
left_out_row <- function(effect, groups, noun) {
  hypothesis <- effect$regression$hypothesis
  codes <- design_clusters(hypothesis$units, hypothesis$study, groups)
  group <- codes[effect$regression$rows]
  if (noun == "block" && !has_own(hypothesis)) nothing_to_check("These units belong to no block.")
  # A mixture's estimate is moved as far as that of the regression on its one exposure.
  estimates <- vapply(list(effect, one_exposure(effect)), function(x) mean_spillover(x)$value[1], 0)
  values <- spillovers_without(effect, as_codes(group)) - diff(estimates)
  if (all(is.na(values))) cannot_check("No estimate is left without any one ", noun, ".")
  most <- which.max(abs(values - estimates[1]))
  code <- unique(group)[most]
  chosen <- group == code
  name <- if (code <= length(attr(groups, "labels"))) paste(noun, name_groups(groups, code)) else
    name_rows(effect$regression$rows[chosen], hypothesis$units$data)
  new_check_row("range",
    value = values[most], limits = range(values, na.rm = TRUE),
    n_effective = effective_sources(effect, effect$regression$rows[!chosen]), note = paste0(
      "the range over ", counted(length(values), noun), "; ", name, " moves it most",
      if (anyNA(values)) paste("; no estimate is left without", big(sum(is.na(values))), "of them")
    )
  )
}

test_row <- function(p_value, effect, rows, kind = "test", note = "") {
  if (is.na(p_value)) cannot_check("The exposure of these units does not vary under the design.")
  new_check_row(kind, p_value = p_value, n_effective = effective_sources(effect, rows), note = note)
}

exact_row <- function(test, effect) {
  if (is.na(test$p.value)) cannot_check("There is no test: ", test$reason)
  note <- paste("on", counted(length(test$rows), "focal unit"), "alone, so with less power")
  if (splits_clusters(fit_study(effect$fit))) {
    note <- paste0(note, "; it sees only spillovers between clusters, and none within them")
  }
  test_row(test$p.value, effect, test$rows, note = note)
}

# Whether some cluster holds several lots, as under saturation. The exact test holds it whole.
splits_clusters <- function(study) {
  rows <- rows_by_period(study)[, 1]
  cluster <- as.vector(source_clusters(study))[rows]
  lot <- study$assignments$row[rows]
  any(lot != lot[match(cluster, cluster)])
}

# The fit's own test of no spillovers, on other `frames`, which share their rows and controls.
null_answers <- function(fit, frames) UseMethod("null_answers")

#' @export
null_answers.spill_fit <- function(fit, frames) {
  if (fitted_by_reach(fit)) return(reach_null_answers(fit$hypothesis, frames))
  test_spillovers(new_engine(fit$hypothesis, fit_test(fit, "spillovers"), frames))
}

ranks_row <- function(fit, effect) {
  answer <- null_answers(fit, list(replace(fit$frame, "y", list(rank(fit$frame$y)))))[[1]]
  test_row(answer$result$p.value, effect, fit$frame$rows)
}

# Exposure is tested over the whole mapping. Its estimate would be arbitrary if nothing spills over
# on the outcome, and attrition may have a reach of its own.
attrition_row <- function(fit) {
  hypothesis <- fit$hypothesis
  rows <- wanted_rows(hypothesis)
  lost <- !rows %in% fit$frame$rows
  own <- hypothesis$units$own[rows]
  treated <- any_treatment(hypothesis$study)[own]
  arms <- with_frozen_arms(matrix(0, length(rows), 0), own, hypothesis$study$arms)
  frame <- new_frame("being dropped", rows, as.double(lost), rep(1, length(rows)), arms, list())
  p_values <- c(
    # A group that was chosen by own treatment has no one to compare with.
    "own treatment" = if (any(are_own(hypothesis)) && length(unique(treated)) > 1) {
      attrition_test(hypothesis, fit$theta, fit$frame, "own")$p_value
    },
    # Own treatment may leave nothing to explain.
    exposure = tryCatch(null_answers(fit, list(frame))[[1]]$result$p.value,
      spillgmm_error_nothing = function(error) NULL
    )
  )
  p_values <- p_values[!is.na(p_values)]
  if (length(p_values) == 0) {
    cannot_check("The design varies neither the treatment nor the exposure of the dropped units.")
  }
  splits <- if (names(which.min(p_values)) == "exposure") exposure_splits(fit, rows) else
    list(own_statuses(hypothesis, rows))
  shares <- lapply(splits, function(sides) {
    vapply(Filter(any, sides), function(side) round(100 * mean(lost[side])), 0)
  })
  shares <- unlist(shares[which.max(vapply(shares, function(x) sum(abs(diff(x))), 0))])
  floor <- draws_floor(hypothesis$study)
  new_check_row("placebos",
    p_value = min(length(p_values) * p_values, 1), floor = length(p_values) * floor, note = paste0(
      counted(sum(lost), "unit"), " dropped",
      if (length(shares) == 2) paste0(", ", first_few(paste0(shares, "% of the ", names(shares)))),
      "; ", first_few(paste(vapply(p_values, p_equals, "", floor), "for", names(p_values)))
    )
  )
}

# At a few values of the mapping, which of these `rows` are less exposed than they are on average
# under the design, and which more.
exposure_splits <- function(fit, rows) {
  if (is_joint(fit$hypothesis)) return(list())
  sites <- hypothesis_sites(fit$hypothesis, rows)
  theta <- rough_theta(fit$parameter, fit$theta)
  lapply(seq_len(nrow(theta)), function(k) {
    field <- searched_field(fit$hypothesis, theta[k, , drop = FALSE], sites)
    values <- summarize_field(field, sites)
    gap <- as.vector(values$observed - values$expected)[sites$of_unit]
    list("less exposed" = gap < 0, "more exposed" = gap > 0)
  })
}

# Placebos -----------------------------------------------------------------------------------------

most_placebo_levels <- 20

# For each column in `placebo`, by its label, the specs of the outcomes to test: itself, or a
# category's dummies.
placebo_outcomes <- function(placebo, fit) {
  if (is.null(forced(placebo, "placebo"))) return(list())
  written <- inherits(placebo, "formula") && length(placebo) == 2
  units <- fit$hypothesis$units
  if (!written) {
    if (!is.character(placebo) || length(placebo) == 0 || anyNA(placebo) || !all(nzchar(placebo))) {
      refuse_argument("placebo", "a one-sided formula such as `~ a + b`, or names of columns")
    }
    check_columns_exist(placebo, unit_data(units, fit_study(fit), placebo), NULL, "placebo")
  }
  columns <- unique(if (written) split_terms(placebo[[2]], "+") else lapply(placebo, as.name))
  specs <- lapply(columns, expression_spec, environment(if (written) placebo else fit$formula),
    arg = "placebo"
  )
  names(specs) <- vapply(specs, `[[`, "", "label")
  lapply(specs, function(spec) {
    data <- timed_unit_data(units, fit_study(fit), spec_variables(spec))
    x <- read_column(spec, data)
    if (!is.character(x) && !is.factor(x)) {
      read_numbers(spec, data, missing = TRUE)
      return(list(spec))
    }
    if (is.name(spec$expression)) check_control_text(x, spec, data)
    levels <- sort(unique(as.character(x[fit$frame$rows])), method = "radix")
    if (length(levels) > most_placebo_levels) {
      abort(
        "column", spec_title(spec), " has ", length(levels), " categories, and a placebo takes ",
        "at most ", most_placebo_levels, ". Merge some of them."
      )
    }
    # The second of two dummies would repeat the first.
    lapply(if (length(levels) > 2) levels else levels[1], function(level) {
      replace(spec, "expression", list(call("==", spec$expression, level)))
    })
  })
}

# The frame of a placebo outcome among the fit's units. Its controls leave that column out.
placebo_frame <- function(spec, fit) {
  parts <- split_formula(fit$formula)
  labels <- attr(stats::terms(as_formula(NULL, parts$controls, baseenv())), "term.labels")
  apart <- function(term) !any(all.vars(term) %in% spec_variables(spec))
  parts <- list(
    outcome = spec$expression, outcome_env = spec$env, env = parts$env,
    controls = sum_of(Filter(apart, lapply(labels, str2lang))) %||% 1,
    effects = Filter(apart, parts$effects)
  )
  # A covariate is no numerator, so `per` only weights it.
  sample <- replace(fitted_sample(fit), "per", NULL)
  read_formula(parts, fit$hypothesis$units, fit_study(fit), sample)$frame
}

placebo_rows <- function(placebos, fit, effect) {
  largest_row <- function(tests, kind) {
    answers <- Filter(function(x) !is.na(x$result$p.value), lapply(tests, `[[`, "answer"))
    rows <- unique(unlist(lapply(tests, `[[`, "rows")))
    note <- if (length(rows) < nobs(effect)) paste("known for", counted(length(rows), "unit"))
    test_row(largest_p_value(answers, fit_study(fit)), effect, rows, kind, note %||% "")
  }
  rows <- lapply(placebos, function(specs) {
    or_unmade({
      frames <- lapply(specs, placebo_frame, fit)
      tests <- lapply(null_answers(fit, frames), function(answer) {
        list(answer = answer, rows = frames[[1]]$rows)
      })
      structure(largest_row(tests, "placebo"), tests = tests)
    })
  })
  tests <- do.call(c, lapply(unname(rows), attr, "tests"))
  rows <- stats::setNames(lapply(rows, `attr<-`, "tests", NULL), paste("placebo:", names(rows)))
  c(rows, if (length(tests) > 0) list("placebo, joint" = largest_row(tests, "placebos")))
}
