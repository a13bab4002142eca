# The exact test of no spillovers. The focal units keep their treatment and the rest are redrawn.
# Under the null the focal outcomes are then the same in every draw, whatever the direct effects
# are, so any statistic of those outcomes alone has its rank by chance.

# The test's `statistic` and `p.value`, with the `reason` if there is none, and the `rows` of the
# units that it used.
exact_test <- function(fit, seed) {
  hypothesis <- fit$hypothesis
  if (length(maps_of(hypothesis, "given")) > 0) {
    abort(
      "design", "The exact test cannot condition on ",
      if (length(hypothesis$alongside) > 0) "the other arms under this design" else
        "the exposures in `given`",
      ", which other sources move. Use the ordinary test."
    )
  }
  study <- hypothesis$study
  focal <- with_seed(1, focal_sources(hypothesis))
  hypothesis$study <- with_seed(seed, with_sources_held(study, focal))
  # A unit with no source of its own has nothing to hold.
  keep <- !seq_len(nrow(hypothesis$units$data)) %in% which(!focal[hypothesis$units$own])
  rows <- fit$frame$rows[keep[fit$frame$rows]]
  result <- if (length(rows) > 1) tryCatch(
    reach_null_answers(hypothesis, list(frame_within(fit$frame, keep)))[[1]]$result,
    spillgmm_error_nothing = function(error) NULL
  )
  c(as.list(result %||% list(statistic = NA_real_, p.value = NA_real_)), list(
    rows = rows, floor = length(searched_names(hypothesis)) * draws_floor(hypothesis$study),
    reason = if (is.null(result)) "too few units are focal." else
      "given their own clusters' treatment, the focal units' exposure does not vary."
  ))
}

# The study, with draws in which the rows that are `held` keep their treatment.
with_sources_held <- function(study, held) {
  drawn <- study$assignments
  if (all(never_changes(study)[held])) return(study)
  if (study$enumerated) {
    values <- unpack_rows(drawn)[unique(drawn$row[held]), , drop = FALSE]
    agreeing <- which(colSums(values != values[, 1]) == 0)
    return(with_assignments(study, pick_assignments(drawn, agreeing)))
  }
  design <- hold_sources(study$design, study$treatment, held)
  if (is.null(design)) {
    abort(
      "design", "The exact test redraws the assignment given the focal sources' treatment, which ",
      study$design$label, " cannot do. Use a built-in design, or `draws = \"all\"`."
    )
  }
  redrawn <- draw_assignments(design, drawn$count, study$data, study$treatment)
  with_assignments(study, c(redrawn, list(amount = drawn$amount)))
}

# Choosing the focal units -------------------------------------------------------------------------

# Flags for the rows of the study that are held: whole clusters, in every period. The choice reads
# the map and where the units are, and never an assignment or an outcome.
focal_sources <- function(hypothesis) {
  study <- hypothesis$study
  cluster <- as_codes(as.vector(source_clusters(study)))
  by_cluster <- function(flags) tabulate(rep_len(cluster, length(flags))[flags], max(cluster)) > 0
  # A cluster without units can serve only as a neighbour, and one that never moves only as focal.
  has_units <- by_cluster(seq_along(cluster) %in% hypothesis$units$own)
  moves <- by_cluster(!never_changes(study))
  open <- which(has_units & moves)
  focal <- replace(!moves, open[sample.int(length(open), length(open) %/% 2)], TRUE)
  if (length(open) > 1 && all(vapply(maps_of(hypothesis), has_weights, NA))) {
    focal <- with_free_neighbours(focal, open, cluster, moves, hypothesis)
  }
  focal[cluster]
}

most_focal_rounds <- 30

# The test learns only from the weight that focal units give to clusters that are redrawn. This
# raises that total by local search: in each round, some of the `open` clusters that would gain by
# changing sides do so. Fewer change in later rounds, so that neighbours stop undoing each other.
with_free_neighbours <- function(focal, open, cluster, moves, hypothesis) {
  sites <- hypothesis_sites(hypothesis, mappable_rows(hypothesis), list(), NULL)
  fields <- lapply(maps_of(hypothesis, "searched"), function(map) {
    map$exclude <- map$exclude %||% shared_codes(cluster, hypothesis$units)
    rows <- null_test_rows(map$parameter)
    rows <- rows[evenly_spaced(length(rows), 4)]
    exposure_field(map, map$parameter$values[rows, , drop = FALSE], sites)
  })
  n_rows <- length(sites$assignments$row)
  marking <- function(flags) {
    under_assignments(sites, single_assignment(rep_len(flags[cluster], n_rows)))
  }
  own <- cluster[sites$own]
  mass <- tabulate(sites$of_unit, sites$n)
  # Each value of each map counts alike.
  scales <- lapply(fields, function(field) {
    1 / pmax(colSums(mass * summarize_field(field, marking(moves))$observed), tiny)
  })
  for (round in seq_len(most_focal_rounds)) {
    redrawn <- marking(!focal)
    gain <- Reduce(`+`, Map(fields, scales, f = function(field, scale) {
      gets <- mass * summarize_field(field, redrawn)$observed %*% scale
      gives <- lot_weights(field, outer(mass * !focal[own] %in% FALSE, scale), redrawn)
      site_sums(gets[!is.na(own)], own[!is.na(own)], length(focal)) -
        site_sums(rowSums(gives), rep_len(cluster, n_rows), length(focal))
    }))
    wanting <- open[ifelse(focal[open], -gain[open], gain[open]) > long_rounding * max(abs(gain))]
    if (length(wanting) == 0) break
    changing <- wanting[sample.int(length(wanting), ceiling(length(wanting) / (2 + round / 5)))]
    focal[changing] <- !focal[changing]
  }
  focal
}
