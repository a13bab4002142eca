# `by` in Stage 2: the groups, and design terms that give each group its own slopes.

most_groups <- 12

# The groups that `spec` makes:
#   label   the column, as the user wrote it
#   values  [groups] in order
#   code    [rows of the units] each one's group, or NA
#   own     [groups] the own variable that marks the group, or 0 if the assignment does not move it
read_by <- function(spec, hypothesis) {
  study <- whole_study(hypothesis$study)
  units <- hypothesis$units
  variables <- spec_variables(spec)
  if (identical(spec$label, ".treatment")) return(by_own_treatment(hypothesis))
  if (any(variables %in% c(".treatment", ".exposure", names(hypothesis$variables)))) refuse_by()
  x <- read_for_units(read_labels, spec, units, study, missing = TRUE)
  if (follows_treatment(x, hypothesis)) {
    note("treatment", "Taking ", spec_title(spec), " as `.treatment`.")
    return(by_own_treatment(hypothesis))
  }
  if (any(variables %in% study$treatment_variables) && has_own(hypothesis)) refuse_by()
  note_left_out(x, spec_title(spec))
  # Numbers that print alike, as 0.3 and 0.1 + 0.2 do, are one group.
  if (is.double(x) && !is.object(x)) x <- x[match(as_key(x), as_key(x))]
  values <- sort(unique(x), method = "radix")
  words <- NULL
  if (is.null(spec$expression) || length(unlist(grouping_terms(spec$expression, "by"))) == 1) {
    levels <- levels(read_for_units(read_column, spec, units, study))
    values <- values[order(match(values, levels))]
    words <- read_for_units(value_words, spec, units, study)[match(values, x)]
  }
  list(
    label = spec$label %||% "group", values = words %||% values, code = match(x, values),
    own = integer(length(values))
  )
}

refuse_by <- function() {
  refuse_argument("by", "`~.treatment`, or a column that was fixed before the randomization")
}

# Each unit's own arm, as its code, or its own treatment.
own_status <- function(hypothesis) {
  study <- whole_study(hypothesis$study)
  or_zero((study$arms$observed %||% study$treatment)[hypothesis$units$own])
}

follows_treatment <- function(x, hypothesis) {
  if (!has_own(hypothesis)) return(FALSE)
  status <- as_codes(own_status(hypothesis)[!is.na(x)])
  anyDuplicated(status) && max(status) > 1 && identical(as_codes(x[!is.na(x)]), status)
}

# The untreated come first. A frozen arm is a group that no assignment changes.
by_own_treatment <- function(hypothesis) {
  study <- hypothesis$study
  if (!has_own(hypothesis)) {
    abort("argument", "`by` is `.treatment`, but these units have no source of their own.")
  }
  if (!is_binary(study$treatment)) {
    abort(
      "argument", "`by = ~.treatment` needs a treatment of 0 and 1, or arms. For a dose, give ",
      "`spill_effect()` a `formula` such as `~ .treatment * .exposure`."
    )
  }
  status <- own_status(hypothesis)
  by <- list(label = ".treatment", values = 0:1, code = status + 1, own = 0:1)
  if (n_arms(study) == 1) return(by)
  moved <- study$arms$layers[seq_len(n_own(hypothesis))]
  sets <- c(list(0), moved, as.list(study$arms$frozen))
  replace(by, c("values", "code", "own"), list(
    vapply(sets, function(set) paste(study$arms$labels[set + 1], collapse = " or "), ""),
    rep(seq_along(sets), lengths(sets))[match(status, unlist(sets))],
    c(0L, seq_along(moved), integer(length(study$arms$frozen)))
  ))
}

# The terms on which groups are compared: those in the exposure or, if there are none, all that are
# split by group.
compared_terms <- function(terms) if (any(terms$exposed)) terms$exposed else !is.na(terms$by$group)

by_treatment <- function(by) identical(by$label, ".treatment")

# What the label of a direct effect must add: what else it holds and, unless that is said elsewhere,
# where it is taken.
direct_qualifier <- function(effect, where = TRUE) {
  clustered <- !is.null(effect$regression$hypothesis$study$design$cluster)
  paste0(
    if (!holds_cluster(effect)) "" else
      if (clustered) " + within-cluster spillover" else " + accompanying spillover",
    if (where && by_treatment(by_of(effect$regression))) ", at exposure 0"
  )
}

# As linear_regression(), with a slope for each group that `spec` makes.
regression_by <- function(spec, shared, parts, theta, known, ...) {
  hypothesis <- shared$hypothesis
  by <- read_by(spec, hypothesis)
  shared$sample$keep <- !is.na(by$code) & shared$sample$keep %||% TRUE
  own <- names(maps_of(hypothesis, "own"))
  if (by_treatment(by) && !any(own %in% all.vars(parts$controls))) {
    parts$controls <- sum_of(c(lapply(own, as.name), parts$controls))
  }
  regression <- linear_regression(shared, parts, theta, known[!is.na(by$code[known])], ...)
  code <- by$code[regression$rows]
  by <- groups_in_use(by, code)
  members <- outer(code, by$used, `==`) + 0
  fixed <- by$own == 0 & (!by_treatment(by) | seq_along(by$own) > 1)
  regression$frame$x <- cbind(regression$frame$x, members[, fixed, drop = FALSE])
  regression$terms <- split_by_group(regression$terms, by, members, hypothesis)
  if (is_general(regression$terms)) {
    sites <- hypothesis_sites(hypothesis, regression$rows)
    variables <- design_variables(hypothesis, theta, sites, regression$rows)
    observed <- lapply(variables, function(x) x$observed[regression$rows])
    regression$terms$parts <- general_parts(regression$terms, observed, are_own(hypothesis))
  }
  regression
}

# `by`, with just the groups that are `used` by the regression's units, which have this `code`.
groups_in_use <- function(by, code) {
  used <- sort(unique(code))
  if (length(used) < 2 || by_treatment(by) && !all(c(1, which(by$own > 0)) %in% used)) {
    abort(
      "nothing", "`by` needs ",
      if (by_treatment(by)) "both untreated and treated units" else "two groups or more",
      " among those in the regression. Check `by` and `subset`."
    )
  }
  if (length(used) > most_groups) {
    abort(
      "limit", "`by` makes ", big(length(used)), " groups, and the limit is ", most_groups,
      ". Group a measurement first, as with `cut()`."
    )
  }
  c(replace(by, c("values", "own"), list(by$values[used], by$own[used])), list(used = used))
}

# The design terms, once for each group. They gain the groups' `members`, units x groups, and `by`:
#   label, values  see read_by()
#   term           [terms] the label that each had before
#   group          [terms] the group whose slope it gives; NA if all share it
#   own            [terms] the own variable whose being nonzero multiplies it, or 0
#   applies        groups x terms: among whom it is not 0
#   contrast       terms x terms, which turns the coefficients into the groups' slopes
# A group that own treatment marks has the slope of the untreated plus an interaction, so the model
# is that of `~ .treatment * .exposure`, and a policy moves units between the groups.
split_by_group <- function(terms, by, members, hypothesis) {
  is_own <- are_own(hypothesis)
  shared <- by_treatment(by) & colSums(terms$uses[is_own, , drop = FALSE]) > 0
  if (any(terms$uses[!is_own, shared])) {
    refuse_argument("formula", "without interactions of `.treatment`, since `by` makes them")
  }
  if (all(shared)) {
    abort(
      "argument", "`by = ~.treatment` gives each group its own slope on the exposure, but ",
      "`formula` has no term in ", first_few(ticked(searched_names(hypothesis))), ". Add one, or ",
      "leave out `by`."
    )
  }
  groups <- seq_along(by$values)
  from <- rep(seq_along(shared), ifelse(shared, 1, length(groups)))
  group <- unlist(lapply(shared, function(all) if (all) NA else groups), use.names = FALSE)
  own <- or_zero(by$own[group])
  base <- ifelse(own > 0, match(from, from), seq_along(from))
  moving <- replace(groups, by$own > 0, 1)
  applies <- outer(moving, moving[group], function(a, b) is.na(b) | a == b)
  contrast <- diag(length(from))
  contrast[cbind(seq_along(from), base)] <- 1
  marked <- cbind(own, seq_along(own))[own > 0, , drop = FALSE]
  terms$by <- list(
    label = by$label, values = by$values, term = terms$labels[from], group = group, own = own,
    applies = applies, contrast = contrast
  )
  terms$members <- members
  terms$labels <- group_labels(terms$by$term, by$values[group])
  terms$exposed <- terms$exposed[from]
  terms$uses <- replace(terms$uses[, from, drop = FALSE], marked, TRUE)
  if (is_general(terms)) return(terms)
  # With an `amount`, own treatment is a dose, and its indicator marks the group.
  power <- if (is.null(hypothesis$study$assignments$amount)) 1L else -1L
  terms$powers <- replace(terms$powers[, from, drop = FALSE], marked, power)
  terms$multiplier <- terms$multiplier[, from, drop = FALSE] * (members %*% applies)
  terms
}

group_labels <- function(terms, values) {
  ifelse(is.na(values), terms, paste0(terms, "[", as_key(values), "]"))
}

by_label <- function(by) if (by_treatment(by)) "own treatment" else as_code(by$label)

# "the untreated", or "region = north", for each group.
group_words <- function(by) {
  if (by_treatment(by) && is.numeric(by$values)) return(c("the untreated", "the treated"))
  as_label(paste(if (by_treatment(by)) "own arm" else by$label, "=", as_key(by$values)))
}

# Each group's slopes along the points, as a quantity of effect_table(). Those of the exposure
# are multiplied by any `scale`, groups x points.
group_slopes <- function(terms, coef, scale = NULL) {
  by <- terms$by
  scaled <- terms$exposed
  # If an interaction is lost, its main effect may stand for either group.
  tangled <- rests_on(by$contrast, colSums(by$contrast[is.na(coef[, 1]), , drop = FALSE]) > 0)
  factor <- array(1, dim(coef))
  if (!is.null(scale)) factor[scaled, ] <- scale[by$group[scaled], ]
  value <- by$contrast %*% replace(coef, is.na(coef), 0) * factor
  value[by$contrast %*% is.na(coef) > 0 | tangled] <- NA
  list(
    value = `dimnames<-`(value, dimnames(coef)),
    gradient = vapply(seq_len(ncol(coef)), function(k) by$contrast * factor[, k], by$contrast)
  )
}

# A table whose p-value of 0 tests that a `quantity` is the same in all groups. Its rows belong to
# these `terms`; those of NA are not compared. At each point Wald's statistic is put on the scale of
# one t, so that it can be profiled like any other.
equality_table <- function(effect, quantity, terms, df) {
  t <- vapply(seq_len(ncol(quantity$value)), FUN.VALUE = 0, function(point) {
    form <- linear_form(effect, quantity, point, stacked = is_stacked(effect) && point == 1)
    value <- quantity$value[, point]
    too_few <- rests_on(linear_form(effect, quantity, 1)$gradient, effect$solved$too_few)
    rows <- which(!is.na(value) & !is.na(terms) & !too_few)
    picks <- diag(length(rows))
    gaps <- picks - picks[match(terms[rows], terms[rows]), ]
    gaps <- gaps[duplicated(terms[rows]), , drop = FALSE]
    if (nrow(gaps) == 0) return(NA_real_)
    gap <- gaps %*% value[rows]
    wald <- sum(gap * scaled_inverse(sandwich(gaps, form_vcov(form)[rows, rows])) %*% gap)
    log_p <- stats::pf(wald / nrow(gaps), nrow(gaps), df, lower.tail = FALSE, log.p = TRUE)
    -stats::qt(log_p - log(2), df, log.p = TRUE)
  })
  points <- effect$points
  new_table(t(t), t(0 * t + 1), points$excess, points$p_value, diag(1), diag(1), df, TRUE)
}

# The p-value of equal slopes, for a result with `by`.
equality_p_value <- function(x) zero_p_value(x$equality, x$uncertainty, 1)

# "p = 0.3", for a result with `by`; otherwise NULL.
equality_test_words <- function(x) {
  if (is.null(x[["equality"]])) return(NULL)
  p_value <- equality_p_value(x)
  if (is.na(p_value)) "no test" else p_equals(p_value)
}
