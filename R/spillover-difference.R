# The comparison that the design randomized: treated minus untreated, whatever spills over.

# Who is compared, by unit in use: the `row` of the assignments that stands for its treatment, or
# NA. If no unit can be treated, that is the row of its cluster, if the cluster was assigned whole.
compared_rows <- function(hypothesis, frame, design) {
  study <- hypothesis$study
  map <- searched_map(hypothesis)
  if ((map$reads$layer %||% 1) > (study$arms$own %||% 1)) return(NULL)
  rows <- study$assignments$row[in_layer(seq_len(nrow(study$data)), map, study)]
  rows[design$variance[rows] == 0] <- NA
  own <- hypothesis$units$own[frame$rows]
  if (all(is.na(rows[own])) && assigned_by_cluster(study)) {
    cell <- cross_codes(list(as.vector(study$design$cluster), study$panel$period %||% 1L))
    moving <- which(!is.na(rows))
    rows <- rows[moving][match(cell, cell[moving])]
  }
  # Those in another arm are on neither side.
  in_any <- rowSums(matrix(whole_study(study)$treatment, nrow(study$data))) != 0
  in_arm <- study$treatment[in_layer(seq_along(rows), map, study)] != 0
  replace(rows, in_any & !in_arm, NA)[own]
}

# Its `table`, as a `ratio` or not, and its randomization `p_value`. NULL where there is no such
# comparison.
design_difference <- function(hypothesis, frame, design, ratio) {
  study <- hypothesis$study
  drawn <- study$assignments
  if (!has_own(hypothesis) || !is.raw(drawn$values) || !is_binary(study$treatment)) return(NULL)
  row <- compared_rows(hypothesis, frame, design)
  own <- hypothesis$units$own[frame$rows]
  treated <- design$centred[row] > 0
  stratum <- cross_codes(list(
    as.vector(study$design$block)[own] %||% rep(1L, length(own)), study$panel$period[own] %||% 1L
  ))
  used <- which(!is.na(row))
  used <- used[stratum[used] %in% intersect(stratum[which(treated)], stratum[which(!treated)])]
  if (length(used) < 2) return(NULL)
  if (length(used) < sum(!is.na(row))) {
    note(
      "difference", "Treated minus untreated leaves out ",
      counted(sum(!is.na(row)) - length(used), "unit"), " in blocks that hold only one of the two."
    )
  }
  of_clusters <- any(design$variance[drawn$row[own[used]]] == 0) && n_layers(study) == 1
  if (of_clusters && anyNA(row)) {
    note(
      "difference", "Treated minus untreated leaves out ", counted(sum(is.na(row)), "unit"),
      " in clusters where no one is eligible."
    )
  }
  frame <- sorted_frame(frame, used)
  row <- row[used]
  treated <- treated[used]
  stratum <- as_codes(stratum[used])
  frame$effects <- c(frame$effects, list(stratum))
  # Each side of a stratum stands for the whole of it.
  weights <- frame$weights / ifelse(treated, design$mean[row], 1 - design$mean[row])
  side <- cross_codes(list(stratum, +treated))
  weights <- weights * (sum_by(frame$weights, stratum)[stratum] / sum_by(weights, side)[side])
  # Under a saturation design, the sources of a cluster share the draw of its saturation.
  cluster <- as_codes(as.vector(study$design$cluster)[own[used]] %||% design$lot[row])
  found <- weighted_difference(replace(frame, "weights", list(weights)), treated, cluster)
  if (is.null(found)) return(NULL)

  # Under the null of no effect at all, these residuals are the same under every assignment.
  controls <- new_controls(frame, fixed_controls(frame, treated))
  residuals <- outcome_residuals(controls, matrix(frame$y), frame$weights) * controls$root
  scores <- site_sums(residuals / design$variance[row], row, length(design$mean))
  test <- largest_z(placebo_z(centred_scores(scores, design), design, drawn), drawn)
  table <- new_table(
    rbind(difference = found$estimate), matrix(found$se), NULL, NULL, matrix(found$se^2), NULL,
    found$df, TRUE
  )
  # The weights put the mean halfway between the sides. That at the treated share is less noisy.
  share <- stats::weighted.mean(treated, frame$weights)
  mean <- stats::weighted.mean(frame$y, weights) + (share - 1 / 2) * found$estimate
  base <- proportional_base(table, mean, share)
  list(
    table = if (ratio) ratio_table(table, base) else
      within_range(table, base, outcome_range(frame$y)),
    p_value = test$p.value, nobs = length(used), of_clusters = of_clusters
  )
}

# The frame's controls, less any that only repeat the treatment.
fixed_controls <- function(frame, treated) {
  frame$x[, !apply(frame$x, 2, function(x) identical(as_codes(x), as_codes(treated))), drop = FALSE]
}

# Least squares on `treated`. Its error is clustered, with each cluster's residual scaled up for its
# leverage (Bell and McCaffrey 2002), which gives Neyman's error in a complete or paired design.
weighted_difference <- function(frame, treated, cluster) {
  controls <- new_controls(frame, fixed_controls(frame, treated))
  swept <- sweep_columns(controls, matrix(+treated), in_turn = TRUE)
  if (swept$kept != 1) return(NULL)
  z <- as.vector(swept$residuals)
  y <- as.vector(remove_controls(controls, matrix(frame$y)))
  estimate <- sum(z * y) / sum(z^2)
  size <- as.vector(sum_by(z^2, cluster))
  basis <- cbind(z, controls$basis)
  leverage <- rowSums(sum_by(z * basis, cluster)^2 / rep(colSums(basis^2), each = length(size)))
  on_effects <- lapply(controls$factors, function(factor) {
    cell <- cross_codes(list(cluster, factor$level))
    first <- first_of(cell)
    mass <- sum_by(frame$weights, factor$level)[factor$level[first]]
    as.vector(sum_by(sum_by(z * controls$root, cell)^2 / mass, cluster[first]))
  })
  left <- pmax(1 - (leverage + do.call(pmax, on_effects)) / pmax(size, tiny), 0.05)
  scores <- as.vector(sum_by(z * (y - estimate * z), cluster))
  n_strata <- max(utils::tail(frame$effects, 1)[[1]])
  list(
    estimate = estimate, se = sqrt(sum(scores^2 / left)) / sum(z^2),
    df = max(min(effective_df(matrix(sqrt(size))), length(size) - n_strata) - 1, 1)
  )
}
