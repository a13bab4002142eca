# Exposure to the other sources in a unit's group.

#' @rdname exposure_maps
#' @export
exposure_group <- function(group, size = NULL, scale = c("share", "sum"), exclude = NULL,
                           arm = NULL, lag = 0) {
  new_exposure("group", "group map", size, scale, exclude, arm, lag,
    group = column_spec(group, "group", optional = FALSE)
  )
}

#' @export
bind_exposure.spill_exposure_group <- function(exposure, units, study) {
  group <- check_group_pairs(read_shared_groups(exposure$group, units, study), study)
  map <- summing_map(exposure, units, study, no_parameter(),
    keys = list(group$unit), details = group
  )
  map$columns$group <- exposure$group$label
  map
}

check_group_pairs <- function(group, study) {
  pairs <- sum(as.double(tabulate(group$source)[group$unit]), na.rm = TRUE) /
    ncol(rows_by_period(study))
  check_limit(pairs, "max_pairs", "pairs of neighbours", "Use smaller groups")
  group
}

# Groups are passed to the C core as a table of distances. It has a row for each group and period,
# at distance 0 from its members, and an empty row for units whose group has no sources.
#' @export
exposure_field.spill_map_group <- function(map, theta, sites) {
  rows <- rows_by_period(sites$study)
  n_groups <- max(map$details$source)
  members <- map$details$source[rows] + n_groups * (col(rows) - 1L)
  empty_row <- n_groups * ncol(rows) + 1L
  group <- as.vector(map$details$unit[sites$row])
  period <- read_periods(map, sites)
  space <- c(
    list(
      kind = "table",
      at = ifelse(group > 0 & period > 0, group + n_groups * (period - 1L), empty_row)
    ),
    pair_rows(members, row(rows), empty_row, numeric(length(members)))
  )
  kernel_field(map, sites, upper = numeric(nrow(theta)), space = space)
}
