# The rules that a policy compares, and whether the design supports them.

# Rules --------------------------------------------------------------------------------------------

# A rule as assignments, with a `label`.
read_rule <- function(rule, arg, regression, draws) {
  study <- regression$hypothesis$study
  amount <- study$assignments$amount
  if (identical(forced(rule, arg), "observed")) {
    drawn <- delivered_assignment(regression) %||% single_assignment(study$treatment, amount)
    return(c(drawn, label = "the observed assignment"))
  }
  if (inherits(rule, c("spill_design", "ra_declaration"))) {
    design <- check_design(rule, arg)
    # Without `prob`, a complete design permutes what was observed.
    permutes <- inherits(design, "spill_design_complete") && is.null(design$prob)
    arms <- if (n_layers(study) > 1) study$arms
    if (length(arms$frozen) > 0) refuse_frozen_arms(arms$frozen, arms, arg)
    observed <- if (permutes) arms$observed %||% study$treatment
    design$standing <- study$treatment
    design$study_arm <- study$design$treated_label
    check_limit(draws, "max_draws", "draws", "Use fewer `draws`")
    bound <- bind_study_design(design, study$data, observed, NULL, study$panel, arms)
    drawn <- draw_assignments(bound, draws + 1, study$data, NULL)
    label <- describe_design_rule(design)
    return(c(drawn, list(amount = amount, weight = c(0, rep(1, drawn$count - 1)), label = label)))
  }
  by_arm <- if (!is.null(study$arms)) read_arm_rule(rule, arg, study)
  if (!is.null(by_arm)) return(c(single_assignment(by_arm$values, amount), label = by_arm$label))
  spec <- column_spec(rule, arg, optional = FALSE)
  values <- read_numbers(spec, study$data)
  c(single_assignment(values, amount), label = describe_rule(values, spec, study))
}

# An arm or a column of that name wins.
is_marginal <- function(rule, study) {
  identical(rule, "marginal") && !rule %in% c(study$arms$labels, names(study$data))
}

describe_design_rule <- function(design) {
  name <- Find(function(name) !is.null(design[[name]]), c("prob", "saturation"))
  if (is.null(name)) return(design$label)
  spec <- design[[name]]
  values <- spec[["values"]]
  arms <- if (length(values) <= most_arms) names(values)
  values <- if (is.numeric(values)) {
    first_few(if (is.null(arms)) number(unique(values)) else paste(number(values), "for", arms), 4)
  }
  paste0(design$label, " (", name, " = ", spec[["label"]] %||% values, ")")
}

describe_rule <- function(values, spec, study) {
  if (any(values != values[1])) return(describe_column_rule(spec))
  if (!is_binary(study$treatment)) return(paste("a dose of", number(values[1]), "for every source"))
  switch(as.character(values[1]),
    "0" = "treating no one",
    "1" = "treating everyone",
    paste("giving everyone", number(values[1]))
  )
}

refuse_frozen_arms <- function(frozen, arms, arg) {
  abort(
    "arm", ticked(arg), " moves ", describe_arms(frozen, arms), ", which this fit keeps as ",
    "assigned. To compare arms, give `spill_effect()` the fits of them all, or fit ",
    "`exposure_joint()`."
  )
}

# A rule's `values` in the study's layers, with its `label`; or NULL as in read_arm_column().
read_arm_rule <- function(rule, arg, study) {
  arms <- study$arms
  if (is.factor(rule)) rule <- as.character(rule)
  is_column <- is.character(rule) && length(rule) == 1 && !trim(rule) %in% arms$labels &&
    rule %in% names(study$data)
  spec <- if (is.character(rule) && !is_column) list(values = rule, arg = arg) else
    column_spec(rule, arg, optional = FALSE)
  codes <- read_arm_column(spec, study)
  if (is.null(codes)) return(NULL)
  if (any(codes %in% arms$frozen)) refuse_frozen_arms(intersect(arms$frozen, codes), arms, arg)
  label <- if (any(codes != codes[1])) describe_column_rule(spec) else
    if (codes[1] == 0) "treating no one" else
      paste("giving everyone", describe_arms(codes[1], arms))
  list(values = in_layers(codes, arms$layers), label = label)
}

describe_column_rule <- function(spec) {
  if (is.null(spec$label)) "the given assignment" else paste("the rule", as_code(spec$label))
}

# Extrapolation ------------------------------------------------------------------------------------

# Whether the design can give each unit the exposure that a policy would.

# A sample of this size tells the share well enough for a warning.
most_checked_units <- 500

# For each rule, the share of the `chosen` units whose exposure under it lies outside what the
# design gives that unit, and whether any lies `beyond` the range `seen` over all units.
unsupported <- function(name, effect, rules, chosen) {
  regression <- effect$regression
  hypothesis <- regression$hypothesis
  map <- hypothesis$variables[[name]]$map
  theta <- split_theta(hypothesis, effect$points$theta[1, , drop = FALSE])[[name]]
  rows <- regression$rows
  counts <- tabulate(chosen, length(rows))
  if (length(rows) > most_checked_units) {
    rows <- rows[chosen[evenly_spaced(length(chosen), most_checked_units)]]
    counts <- rep(1, length(rows))
  }
  most <- max(hypothesis$study$assignments$count, vapply(rules, `[[`, 0, "count"))
  runs <- lapply(batches(length(rows), 64 * most, if (is_dense(map)) Inf else 2e4), function(run) {
    sites <- site_layout(hypothesis$study, hypothesis$units, rows[run], map$keys)
    under <- function(sites, ...) field_values(exposure_field(map, theta, sites), sites, ...)[[1]]
    seen <- under(sites, as_range = TRUE)
    slack <- half_precision * max(abs(seen))
    units <- as.vector(sum_by(counts[run], sites$of_unit))
    vapply(rules, FUN.VALUE = numeric(5), function(drawn) {
      asked <- t(under(under_assignments(sites, drawn)))
      outside <- asked < seen[1, ] - slack | asked > seen[2, ] + slack
      ends <- asked[units > 0, ]
      share <- units %*% outside %*% prop.table(assignment_weights(drawn))
      c(share, min(ends, Inf), max(ends, -Inf), range(seen))
    })
  })
  lapply(stats::setNames(seq_along(rules), names(rules)), function(k) {
    found <- vapply(runs, function(run) run[, k], numeric(5))
    seen <- range(found[4:5, ])
    beyond <- max(seen[1] - found[2, ], found[3, ] - seen[2]) > half_precision * diff(seen)
    list(
      share = sum(found[1, ]) / sum(counts), beyond = beyond && rules[[k]]$count == 1, seen = seen
    )
  })
}

# What unsupported() finds for the rules that go too far, in the first exposure where any does.
extrapolated <- function(effect, rules, chosen, most = 0.1) {
  rules <- Filter(function(rule) !is_observed_rule(rule) && is.null(rule[["span"]]), rules)
  if (length(rules) == 0) return(NULL)
  Find(length, lapply(searched_names(effect$regression$hypothesis), function(name) {
    Filter(function(x) x$share > most || x$beyond, unsupported(name, effect, rules, chosen))
  }))
}

warn_extrapolation <- function(effect, rules, chosen) {
  far <- extrapolated(effect, rules, chosen)
  if (is.null(far)) return()
  shares <- percent(signif(vapply(far, `[[`, 0, "share"), 2))
  beyond <- Find(function(x) x$beyond, far)
  rule <- ticked(names(far))
  warn(
    "extrapolation", "Under ", rule[1], ", ", shares[1], " of the units have an exposure outside ",
    "the range that the design gives them",
    if (length(far) > 1) paste(", as do", shares[2], "under", rule[2]),
    if (!is.null(beyond)) {
      ends <- number(beyond$seen)
      paste(". Over all units, the design's exposures run only from", ends[1], "to", ends[2])
    },
    ". The effect extrapolates the regression, and is wrong if the response is nonlinear. ",
    supported_contrast(effect, chosen)
  )
}

# Suggests a contrast that does not extrapolate. Its rules are drawn and checked before it is named.
supported_contrast <- function(effect, chosen) {
  regression <- effect$regression
  study <- regression$hypothesis$study
  if (is_marginal("marginal", study) && is.null(marginal_obstacle(regression$hypothesis))) {
    return(paste(
      "The design supports `policy = \"marginal\"`, the effect of treating a few more sources,",
      "which is on the same scale."
    ))
  }
  is_supported <- function(calls) {
    rules <- lapply(calls, function(call) {
      with_seed(1, read_rule(eval(call, topenv()), "policy", regression, draws = 199))
    })
    # The margin is for the user's run, which has other draws.
    is.null(extrapolated(effect, rules, chosen, most = 0.08))
  }
  binary <- is_binary(study$treatment)
  calls <- tryCatch(
    quietly(Find(is_supported, if (binary) nearby_contrasts(study) else nearby_doses(study))),
    spillgmm_error = function(error) NULL
  )
  if (is.null(calls)) {
    if (!binary) return("The design supports rules near the doses that it gave.")
    return(paste(
      "Stay nearer the design: set the observed assignment against a column in which a few more",
      "of the randomized sources are treated."
    ))
  }
  arguments <- c(calls, if (has_unit_slopes(regression) && !is_stacked(effect)) c(slopes = "unit"))
  code <- paste(names(arguments), "=", vapply(arguments, typed, ""), collapse = ", ")
  paste0("The design supports a contrast such as ", as_code(code), ".")
}

# Pairs of rules: a little more of the dose for everyone, against what was observed.
nearby_doses <- function(study) {
  name <- study$treatment_name
  if (!identical(name, study$treatment_variables)) return(NULL)
  lapply(signif(stats::sd(study$treatment) / c(10, 100), 1), function(step) {
    list(policy = call("~", call("+", as.name(name), step)), baseline = "observed")
  })
}

# Pairs of calls for designs that treat more than the study's and less, in its first arm, each pair
# nearer than the last. NULL if the treatment changes over time, or no column says how the sources
# were assigned.
nearby_contrasts <- function(study) {
  n_rows <- nrow(study$data)
  if (n_slices(study$assignments) > n_layers(study) || length(study$arms$frozen) > 0) return(NULL)
  drawn <- rowSums(matrix(!never_changes(study), n_rows)) > 0
  written <- study[["written"]]
  columns <- list()
  if (assigned_by_cluster(study)) {
    cluster <- written$cluster %||% grouping_formula(study$design$cluster, study$data)
    columns["cluster"] <- list(cluster)
  }
  # Coin flips for all would also treat the sources that the design never treats.
  partial <- mean(!drawn) > 0.05
  if (partial) {
    columns["eligible"] <- list(written$eligible %||% condition_formula(drawn, study$data))
  }
  if (any(lengths(columns) == 0)) return(NULL)
  shares <- colMeans(matrix(study$row_mean[study$assignments$row], n_rows)[drawn, , drop = FALSE])
  if (n_layers(study) > 1) {
    if (!identical(study$arms$layers, as.list(seq_len(n_arms(study))))) return(NULL)
    names(shares) <- study$arms$labels[-1]
  }
  steps <- min(0.1, shares[1] / 4, (1 - sum(shares)) / 4) / c(1, 2, 4)
  lapply(steps, function(step) {
    lapply(c(policy = step, baseline = -step), function(change) {
      prob <- round(replace(shares, 1, shares[1] + change), max(2, 1 - floor(log10(2 * step))))
      # Complete randomization varies the exposure less than coin flips do.
      coins <- !partial && step == steps[1]
      design <- if (coins) list(quote(design_bernoulli), prob) else
        list(quote(design_complete), prob = prob)
      as.call(c(design, columns))
    })
  })
}

# `~column`, or `~ a + b`, whose groups are these `codes`; NULL if the data hold none. Labels are
# tried before measurements, which can tell the groups apart by accident.
grouping_formula <- function(codes, data) {
  columns <- Filter(Negate(anyNA), simple_columns(data))
  measured <- vapply(columns, function(x) is.double(x) && any(x != round(x)), NA)
  columns <- lapply(columns[order(measured)], as_codes)
  coarser <- Filter(function(x) all(x == x[first_of(codes)][codes]), columns)
  # Combining columns is slow, so few are paired.
  pairs <- if (length(coarser) > 1) {
    utils::combn(utils::head(names(coarser), 12), 2, simplify = FALSE)
  }
  found <- Find(
    function(names) max(cross_codes(coarser[names])) == max(codes), c(names(coarser), pairs)
  )
  if (!is.null(found)) call("~", join_terms(lapply(found, as.name), "+"))
}

# A formula such as `~ column == 1` that holds in just the `flagged` rows; NULL if there is none.
condition_formula <- function(flagged, data) {
  columns <- Filter(Negate(anyNA), simple_columns(data))
  for (name in names(columns)) {
    x <- if (holds_numbers(columns[[name]])) columns[[name]] else as.character(columns[[name]])
    if (is.numeric(x)) x <- as.double(x)
    values <- list("==" = x[flagged][1], "!=" = x[!flagged][1])
    if (is.numeric(x)) values[c(">=", "<=")] <- range(x[flagged])
    for (operator in names(values)) {
      # The condition is printed with 15 digits, and must hold as printed.
      value <- values[[operator]]
      if (is.numeric(value)) value <- as.double(sprintf("%.15g", value))
      if (all(match.fun(operator)(x, value) == flagged)) {
        return(call("~", call(operator, as.name(name), value)))
      }
    }
  }
}

# A product of powers interpolates a dose between 0 and 1. A term such as `.treatment == 0` cannot.
warn_partial_dose <- function(regression, rules) {
  terms <- regression$terms
  doses <- Filter(function(rule) rule$count == 1 && !is_binary(rule$values), rules)
  by_status <- is_general(terms) && any(terms$uses[are_own(regression$hypothesis), ])
  if (length(doses) > 0 && by_status && is_binary(regression$hypothesis$study$treatment) &&
        is.null(regression$received)) {
    warn(
      "dose", ticked(names(doses)[1]), " gives sources a dose other than 0 or 1, which the study ",
      "never did and `formula` may misread. To treat a share of them, give `design_bernoulli()` ",
      "that share."
    )
  }
}
