#' Describe an experiment
#'
#' Records the treatment, the design that randomized it, and where the units are. The *placebo
#' assignments*, which are redraws from the design for randomization inference, are drawn here once.
#' Every later fit of the study shares them, and so involves no randomness.
#'
#' A *source* is a row that was assigned treatment. Keep every source in `data`, whether or not it
#' has an outcome: it still exposes its neighbours.
#'
#' @section Several arms:
#' With `control`, the treatment is a column of labels, and every exposure mapping takes an `arm`.
#' To fit one arm, the other arms' sources are kept as assigned, and the rest are re-randomized
#' between that arm and the control. That is valid whatever the other arms' effects are. See
#' [exposure_joint()] to compare arms, and [designs] for how each design takes them.
#'
#' Terms are named after their arms, as in `.exposure_cash`. Signs are spelled out if only they tell
#' two arms apart, as in `.exposure_plus_10_pct`.
#'
#' @section Periods:
#' With `time`, `data` has a row for every source in every period, with `NA` for an outcome that
#' was not measured. What is assigned is a source's whole history over time. An exposure counts the
#' other sources in the unit's period, less its `lag`, and a unit's cluster spans its periods. A
#' source's place, cluster and block must not change; its `amount` and `size` may.
#'
#' A lag needs the order of the periods. Numbers, dates and other classes of time have their own. A
#' factor has that of its levels, unless they are merely sorted, as `factor()` and Stata's `encode`
#' leave them, or are years or dates: it is then read as text. Text has an order if it counts
#' (`"wave 10"`, `"t+1"`), is a date that sorts only one way (`"11.2021"`, `"Nov 2021"`), or names
#' surveys in English (`"baseline"`, `"endline"`). Months and two-digit years need to follow on
#' (`"Dec-19"`, `"Jan-20"`; `"99"`, `"00"`). A lag refuses other text, and warns of an order that is
#' in doubt. An ordered factor with its levels given settles it.
#'
#' In a formula, `subset` or `weights`, `lag(x, n)` is the source's own value `n` of the study's
#' periods before, and `NA` if there is none. `lead()`, data.table's `shift()`, fixest's `l()`,
#' `f()` and `d()`, and collapse's `L()`, `D()` and `G()` go by source and period too, under any
#' alias. A column of finer `data` can be lagged if it has one value for each source, or place, in a
#' period. Otherwise the functions of dplyr, data.table and collapse shift the rows as they stand,
#' with a warning unless the term checks the unit, as in `ifelse(lag(home) == home, lag(x), NA)`.
#'
#' @param data A data frame, or an object of sf, sp or terra, with one row for each source. The
#'   study keeps a copy, so later changes to it do not reach the study.
#' @param treatment The assigned treatment, as a one-sided formula or a column's name: 0 and 1, a
#'   logical, two words such as "Control" and "Treatment", a numeric dose, or with `control` the
#'   labels of arms. `NULL` before the randomization, for [spill_plan()]. Here `~ a + b` and
#'   `~ a * b` are arithmetic; the arms of a factorial are `~ paste(a, b)`, with a `control`.
#' @param design How treatment was assigned. See [designs].
#' @param space Where the sources are. See [spaces]. `NULL` takes the geometry of `sf` data.
#'   For places and a network, give both, as in `list(space_lonlat(~lon, ~lat),
#'   space_network(edges))`: [exposure_hops()] and [cov_network()] then use the network.
#' @param id A column that identifies sources. It is needed to link finer units, such as
#'   households, and to read tables of distances or links. `~ district + village` means their
#'   combinations.
#' @param amount What each source gets if it is treated. It multiplies the treatment, and is needed
#'   for untreated sources too.
#' @param draws The number of placebo assignments, or `"all"` to list every assignment that the
#'   design can make, weighted by its probability. See [spillgmm-package] for the limit.
#' @param seed A seed for the draws, which leaves your random stream as it was. Without it,
#'   [set.seed()] governs.
#' @param control The level of `treatment` that is untreated. Every other level is an arm.
#' @param time A column of periods, for a panel, or several, as in `~ year + month`. It needs an
#'   `id`.
#' @return An object of class `spill_study`. Check it with [summary()][summary.spill_study] and
#'   `plot()`, then pass it to [spill_reach()].
#' @seealso [designs], [spaces], and [spill_reach()] for the next step.
#' @examples
#' villages <- spill_example("villages")
#' study <- spill_study(villages,
#'   treatment = ~treated,
#'   design = design_complete(cluster = ~ward, block = ~district),
#'   space = space_lonlat(lon = ~lon, lat = ~lat), seed = 1
#' )
#' study
#'
#' spill_study(spill_example("arms"), ~arm, design_complete(cluster = ~ward, block = ~district),
#'   space_lonlat(~lon, ~lat),
#'   control = "none", seed = 1
#' )
#' spill_study(spill_example("rollout"), ~treated, design_complete(cluster = ~ward),
#'   space_lonlat(~lon, ~lat),
#'   id = ~village, time = ~wave, seed = 1
#' )
#' @export
spill_study <- function(data, treatment, design, space = NULL, id = NULL, amount = NULL,
                        draws = 999, seed = NULL, control = NULL, time = NULL) {
  with_notes(
    read_study(as_frame(data), treatment, design, space, id, amount, draws, seed, control, time)
  )
}

# The fields of a study:
#   data                 see read_table(); a row for each source, in each period
#   treatment            [rows, in each layer] as observed, or NULL
#   arms, panel          see new_arms() and new_panel(), or NULL
#   treatment_name       how the user wrote it, and the `treatment_variables` that it uses
#   id, ids              the user's column, and [sources] its values; or NULL
#   design, space        see bind_design() and bind_space()
#   network              a second space, for hops; or NULL
#   assignments          see design.R, with each lottery row's `row_mean` over them
#   enumerated           whether those are all that the design can make
#   simulated            whether the data are
#   amount_name          how the user wrote `amount`, or NULL
#   written              the design's `cluster` and `eligible` as code, for advice; may be absent
#   asked                the design before it was bound, but not draws or a declaration; or NULL
#   notes                what was said as it was read
#   whole                see study_view()
read_study <- function(data, treatment, design, space, id, amount, draws, seed, control, time) {
  table <- read_table(data)
  treatment <- column_spec(treatment, "treatment")
  id <- column_spec(id, "id")
  enumerated <- identical(forced(draws, "draws"), "all")
  if (!enumerated) draws <- check_count(draws, "draws")
  panel <- read_panel(column_spec(time, "time"), id, table)
  table <- with_timeline(table, panel)
  design <- check_design(design)
  check_crossed_treatment(treatment, table, panel$period, conditioning_columns(design))
  arms <- read_arms(treatment, control, table, planned_arms(design, table))
  observed <- if (!is.null(treatment)) as.double(
    arms$observed %||% read_treatment(treatment, table)
  )
  if (length(unique(observed)) == 1) {
    abort(
      "nothing", spec_title(treatment), " is ", arms$labels %||% observed[1], " in every row, so ",
      "there is nothing to learn. Include the untreated sources as well as the treated."
    )
  }
  if (is.null(arms) && !is.null(observed)) warn_start_times(observed, treatment, panel)
  ids <- panel$ids %||% if (!is.null(id)) read_ids(id, table)
  amount <- column_spec(amount, "amount")
  amounts <- read_numbers(amount, table)
  spaces <- read_source_spaces(space, data, table, ids, panel)
  if (is_users_design(design)) {
    design$spellings <- treatment_spellings(treatment, table, observed, arms)
  }
  written <- lapply(unclass(design)[c("cluster", "eligible")], spec_formula, table)
  asked <- if (!inherits(design, c("spill_design_draws", "spill_design_randomizr"))) design
  design <- bind_study_design(design, table, observed, ids, panel, arms)

  if (!enumerated) check_limit(design$n_draws %||% draws, "max_draws", "draws", "Use fewer `draws`")
  with_seed(seed, {
    drawn <- if (enumerated) enumerate_assignments(design, observed) else
      draw_assignments(design, draws + 1, table, observed)
    if (length(arms$layers) > 1) arms$seed <- sample.int(.Machine$integer.max, 1)
  })
  drawn$amount <- rep(amounts, max(length(arms$layers), 1))
  if (!is.null(arms)) arms$observed <- as.vector(unpack_arms(drawn, nrow(table), 1))
  # The study holds supplied draws as its assignments, and needs no second copy.
  design$draws <- NULL
  if (inherits(design, "spill_sliced")) design$inner$draws <- NULL
  design <- without_environments(design)
  id <- without_environments(id, names(table))
  study <- new_saved(class = "spill_study", list(
    data = table, treatment = in_layers(observed, arms$layers), arms = arms, panel = panel,
    treatment_name = treatment$label,
    treatment_variables = intersect(spec_variables(treatment), names(table)), id = id, ids = ids,
    design = design, space = spaces$space, network = spaces$network, enumerated = enumerated,
    amount_name = amount$label, written = Filter(length, written),
    asked = without_environments(asked, names(table)), simulated = isTRUE(attr(data, "simulated"))
  ))
  study <- with_assignments(study, drawn, check = TRUE)
  if (is.null(arms)) warn_one_arm(treatment, study, !never_changes(study))
  study
}

# The columns that a design takes as given, so that they are no part of the lottery.
conditioning_columns <- function(design) {
  unlist(lapply(c("block", "eligible", "prob"), function(arg) spec_variables(design[[arg]])))
}

with_assignments <- function(study, drawn, check = FALSE) {
  means <- assignment_means(drawn)
  study$assignments <- drawn
  study$row_mean <- as.vector(means$by_row)
  if (check) check_draws(study, as.vector(means$by_assignment))
  study
}

any_treatment <- function(study) {
  if (!is.null(study$treatment)) rowSums(matrix(study$treatment, nrow(study$data)))
}

mean_treatment <- function(study) {
  rowSums(matrix(study$row_mean[study$assignments$row], nrow(study$data)))
}

never_changes <- function(study) {
  first <- as.vector(unpack_assignments(study$assignments, 1))
  abs(first - study$row_mean[study$assignments$row]) <= short_rounding * max(abs(first))
}

# The least randomization p-value that the study's draws allow: its "floor". With every assignment
# enumerated, a p-value is exact, and has none.
draws_floor <- function(study) if (study$enumerated) 0 else 1 / study$assignments$count

check_draws <- function(study, shares) {
  if (all(never_changes(study) | (study$assignments$amount %||% 1) == 0)) {
    abort(
      "nothing", "Every draw gives each source the same treatment, so there is nothing to learn. ",
      "Check `design` and `amount`: does some block hold both treated and untreated?"
    )
  }
  if (is.null(study$treatment) || !isTRUE(study$design$check_share) || length(shares) < 20) return()
  n <- n_arms(study)
  if (n == 1) return(warn_unlikely_share(study, shares, "The mean of `treatment`", 1))
  drawn <- study$assignments
  by_arm <- lapply(asplit(matrix(drawn$row, ncol = n), 2), function(rows) {
    layer <- list(values = drawn$values, count = drawn$count, row = as.vector(rows))
    as.vector(assignment_means(layer)$by_assignment)
  })
  shares <- c(by_arm, list(1 - Reduce(`+`, by_arm)))
  what <- paste("The share in", quoted(study$arms$labels[c(seq_len(n) + 1, 1)]))
  Position(function(k) warn_unlikely_share(study, shares[[k]], what[k], n + 1), seq_along(shares))
}

# Whether the first of `shares` is far from the rest, allowing for `n_checks` such comparisons.
warn_unlikely_share <- function(study, shares, what, n_checks) {
  drawn <- shares[-1]
  weight <- assignment_weights(study$assignments)[-1]
  gaps <- abs(shares - stats::weighted.mean(drawn, weight)) / max(abs(study$treatment))
  far <- -stats::qnorm(stats::pnorm(-3) / n_checks) * sqrt(stats::weighted.mean(gaps[-1]^2, weight))
  unlikely <- randomization_p_value(gaps[-1], gaps[1], weight) <= 0.002 && gaps[1] > far
  if (unlikely) {
    warn(
      "design", what, " is ", number(shares[1]), ", which the draws almost never reach: theirs ",
      "run from ", number(min(drawn)), " to ", number(max(drawn)), ". Check `design`."
    )
  }
  unlikely
}

check_study <- function(study, arg = "study") {
  study <- check_saved(study, arg, "spill_study", "`spill_study()`")
  n <- if (is.data.frame(study$data)) nrow(study$data) else -1
  fits <- function(x, count = n) is.null(x) || (is.numeric(x) && NROW(x) == count && !anyNA(x))
  part <- function(name) if (is.list(study[[name]])) study[[name]] else list()
  in_layers <- n * max(length(part("arms")$layers), 1)
  drawn <- part("assignments")
  space <- part("space")
  intact <- c(
    data = n > 0,
    assignments = all(
      is.integer(drawn$row), fits(drawn$row, in_layers), is.numeric(drawn$count),
      identical(ncol(drawn$values), length(study$row_mean))
    ),
    design = length(part("design")) > 0 && fits(study$design$cluster),
    panel = is.null(study$panel) || all(lengths(part("panel")[c("source", "period", "rows")]) == n),
    space = is.null(study$space) || all(
      is.character(space$kind), fits(space$coordinates, NROW(part("panel")$rows %||% study$data)),
      is.numeric(space$slack %||% 0)
    ),
    treatment = fits(study$treatment, in_layers)
  )
  if (!all(intact)) core_failure("corrupt", names(intact)[!intact][1])
  first <- unpack_assignments(drawn, 1)
  if (any(first != study$treatment)) core_failure("corrupt", "treatment")
  study
}

need_treatment <- function(study) {
  if (is.null(study$treatment)) {
    abort("design", "This `study` has no `treatment`, so it serves only to plan.")
  }
  study
}

#' The placebo assignments of a study
#'
#' The redraws from the design that every randomization test uses. Check that they look like your
#' design, or run a test of your own on them.
#'
#' @param study A study from [spill_study()].
#' @return A matrix with a row for each source and a column for each placebo draw. The observed
#'   assignment is not among them, and `amount` has not multiplied them. In a panel the rows are
#'   those of the data. With several arms it holds their labels.
#' @seealso [spill_study()], [designs].
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated, design_complete(cluster = ~ward),
#'   draws = 99, seed = 1
#' )
#' assignments(study)[1:5, 1:8]
#' @export
assignments <- function(study) {
  study <- check_study(study)
  drawn <- study$assignments
  placebos <- seq_len(drawn$count)[-1]
  if (n_arms(study) == 1) return(unpack_assignments(drawn, placebos))
  codes <- unpack_arms(drawn, nrow(study$data), placebos)
  array(study$arms$labels[codes + 1], dim(codes))
}

check_design <- function(design, arg = "design") {
  if (inherits(forced(design, arg), "ra_declaration")) return(design_randomizr(design))
  check_saved(design, arg, "spill_design", "a `design_*()` function or `randomizr::declare_ra()`")
}

# Binds any design. `observed` is by row: the treatment, the arms' codes, or NULL.
bind_study_design <- function(design, data, observed, ids, panel, arms) {
  several <- length(arms$labels) > 2
  if (is.null(arms)) design <- with_treated_share(design, data, observed)
  if (!is.null(arms) && !several) design <- with_one_arm(design, data, arms)
  if (!several) arms <- NULL
  if (is.null(panel) && is.null(arms)) return(bind_design(design, data, observed, ids))
  if (!is.null(design$standing) && !is.null(design[["eligible"]])) {
    abort("design", "With periods or arms, a rule cannot use `eligible`. Give it as a column.")
  }
  design$standing <- NULL
  if (draws_by_row(design, data, panel)) {
    return(bind_by_row(design, data, observed, ids, panel, arms))
  }
  if (!is.null(panel)) design <- columns_by_source(design, data, panel, arms)
  table <- source_table(data, panel)
  histories <- distinct_histories(observed, panel, arms)
  if (ncol(histories$values) > 1) check_histories(design, observed, panel, data)
  if (is.null(arms) && ncol(histories$values) == 1) {
    code <- if (!is.null(observed)) histories$values[histories$code]
    return(new_sliced(bind_design(design, table, code, ids), panel, FALSE, NULL, code, NULL))
  }
  inner <- bind_histories(design, table, histories, arms, ids)
  new_sliced(inner, panel, FALSE, histories$values, histories$code, arms$layers)
}

# Views --------------------------------------------------------------------------------------------

# A study as one hypothesis sees it: with the layers that its maps read, and its units' distances.

# The study with some `changes`. What they replace is kept in `whole`.
study_view <- function(study, changes) {
  fresh <- setdiff(names(changes), names(study$whole))
  study$whole <- c(study$whole, stats::setNames(unclass(study)[fresh], fresh))
  replace(study, names(changes), changes)
}

# The study as the user made it, but for the fields in `but`.
whole_study <- function(study, but = NULL) {
  restored <- setdiff(names(study$whole), but)
  study[restored] <- study$whole[restored]
  kept <- study$whole[intersect(names(study$whole), but)]
  study$whole <- if (length(kept) > 0) kept
  study
}

# The view for maps that read these `sets` of arms. The sources of any other arm are frozen, unless
# `freeze` is FALSE. It is NULL if the design cannot be drawn with them frozen.
arm_view <- function(study, sets, freeze = TRUE) {
  arms <- study$arms
  if (n_arms(study) == 1) return(study)
  sets <- unique(unname(sets))
  used <- sort(unique(unlist(sets)))
  own <- if (length(sets) == 1) sets else as.list(used)
  arms$layers <- unique(c(own, sets))
  arms$own <- length(own)
  arms$frozen <- if (freeze) setdiff(seq_len(n_arms(study)), used) else integer()
  design <- replace(study$design, "layers", list(arms$layers))
  drawn <- study$assignments
  if (length(arms$frozen) == 0 || study$enumerated) {
    if (length(arms$frozen) > 0) {
      drawn <- pick_assignments(drawn, agreeing_assignments(study, arms$frozen))
    }
    drawn <- pool_layers(drawn, n_arms(study), arms$layers)
  } else {
    code <- design$code %||% (arms$observed[rows_by_period(study)[, 1]] + 1)
    free <- rowSums(array(design$histories %in% arms$frozen, dim(design$histories))) == 0
    inner <- if (!design$by_row) condition_design(design$inner, code, free)
    if (is.null(inner)) return(NULL)
    design[c("inner", "code")] <- list(inner, code)
    drawn <- with_seed(arms$seed, draw_assignments(design, drawn$count, study$data, code))
  }
  drawn$amount <- rep(study$assignments$amount[seq_len(nrow(study$data))], length(arms$layers))
  view <- study_view(study, list(
    arms = arms, design = design, assignments = drawn,
    row_mean = as.vector(assignment_means(drawn)$by_row),
    treatment = if (!is.null(study$treatment)) in_layers(arms$observed, arms$layers)
  ))
  if (all(never_changes(view))) {
    abort(
      "nothing", "With the other arms kept as assigned, no draw moves ", describe_arms(used, arms),
      ", so there is nothing to learn. Does some block hold both that arm and the control?"
    )
  }
  view
}

# The lottery rows of each of `n` layers, as periods x layers x lots.
rows_by_layer <- function(drawn, n) {
  array(seq_len(ncol(drawn$values)), c(n_slices(drawn) / n, n, n_lots(drawn)))
}

# The assignments that put the `frozen` arms where the first does.
agreeing_assignments <- function(study, frozen) {
  drawn <- study$assignments
  values <- unpack_rows(drawn)[rows_by_layer(drawn, n_arms(study))[, frozen, ], , drop = FALSE]
  which(colSums(values != values[, 1]) == 0)
}

# From a layer for each of `n` arms to one for each of these sets of them.
pool_layers <- function(drawn, n, layers) {
  rows <- rows_by_layer(drawn, n)
  n_periods <- dim(rows)[1]
  pooled <- lapply(layers, function(set) {
    marks <- Reduce(`|`, lapply(set, function(arm) drawn$values[, rows[, arm, ], drop = FALSE]))
    matrix(marks, ncol = n_lots(drawn))
  })
  first <- drawn$row[seq_len(length(drawn$row) / n)] - 1L
  first <- first %/% n_slices(drawn) * n_periods * length(layers) + first %% n_slices(drawn)
  drawn$row <- first + rep(n_periods * (seq_along(layers) - 1L), each = length(first)) + 1L
  drawn$values <- matrix(do.call(rbind, pooled), nrow(drawn$values))
  drawn$slices <- n_periods * length(layers)
  drawn
}
