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

# The view for maps that read these `sets` of arms. The sources of any other arm are held where they
# are, unless `hold` is FALSE. It is NULL if the design does not say how to hold them.
arm_view <- function(study, sets, hold = TRUE) {
  arms <- study$arms
  if (n_arms(study) == 1) return(study)
  sets <- unique(unname(sets))
  used <- sort(unique(unlist(sets)))
  own <- if (length(sets) == 1) sets else as.list(used)
  arms$layers <- unique(c(own, sets))
  arms$own <- length(own)
  arms$held <- setdiff(seq_len(n_arms(study)), if (hold) used else seq_len(n_arms(study)))
  design <- replace(study$design, "layers", list(arms$layers))
  drawn <- study$assignments
  if (length(arms$held) == 0 || study$enumerated) {
    if (length(arms$held) > 0) {
      drawn <- pick_assignments(drawn, agreeing_assignments(study, arms$held))
    }
    drawn <- pool_layers(drawn, n_arms(study), arms$layers)
  } else {
    code <- design$code %||% (arms$observed[rows_by_period(study)[, 1]] + 1)
    free <- rowSums(array(design$paths %in% arms$held, dim(design$paths))) == 0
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
      "nothing", "With the other arms held, no draw moves ", describe_arms(used, arms), ", so ",
      "there is nothing to learn. Does some block hold both that arm and the control?"
    )
  }
  view
}

# The lottery rows of each of `n` layers, as periods x layers x lots.
rows_by_layer <- function(drawn, n) {
  array(seq_len(ncol(drawn$values)), c(n_slices(drawn) / n, n, n_lots(drawn)))
}

# The assignments that put the `held` arms where the first does.
agreeing_assignments <- function(study, held) {
  drawn <- study$assignments
  values <- unpack_rows(drawn)[rows_by_layer(drawn, n_arms(study))[, held, ], , drop = FALSE]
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
