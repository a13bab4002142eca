# The rules that a policy compares, from the user's arguments.

# A rule as assignments, with a `label`.
read_rule <- function(rule, arg, regression, draws) {
  study <- fit_study(regression$fit)
  amount <- study$assignments$amount
  if (identical(forced(rule, arg), "observed")) {
    drawn <- if (is.null(regression$received)) single_assignment(study$treatment, amount) else
      single_assignment(regression$received)
    return(c(drawn, label = "the observed assignment"))
  }
  if (inherits(rule, c("spill_design", "ra_declaration"))) {
    design <- check_design(rule, arg)
    # Without `prob`, a complete design permutes what was observed.
    permutes <- inherits(design, "spill_design_complete") && is.null(design$prob)
    arms <- if (n_layers(study) > 1) study$arms
    if (length(arms$held) > 0) refuse_held_arms(arms$held, arms, arg)
    observed <- if (permutes) arms$observed %||% study$treatment
    design$standing <- study$treatment
    design$study_arm <- study$design$treated_label
    check_limit(draws, "max_draws", "draws", "Use fewer `draws`")
    bound <- bind_study_design(design, study$data, observed, NULL, study$panel, arms)
    drawn <- draw_assignments(bound, draws + 1, study$data, NULL)
    label <- describe_design_rule(design)
    return(
      c(drawn, list(amount = amount, weight = c(0, rep(1, drawn$count - 1)), label = label))
    )
  }
  by_arm <- if (!is.null(study$arms)) read_arm_rule(rule, arg, study)
  if (!is.null(by_arm)) return(c(single_assignment(by_arm$values, amount), label = by_arm$label))
  spec <- column_spec(rule, arg, optional = FALSE)
  values <- read_numbers(spec, study$data)
  c(single_assignment(values, amount), label = describe_rule(values, spec, study))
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
