#' @rdname exposure_maps
#' @export
exposure_group <- function(group, size = NULL, scale = c("share", "sum"), exclude = NULL) {
  new_exposure("group", "group map", size, scale, exclude,
    group = column_spec(group, "group", optional = FALSE)
  )
}

#' @export
bind_exposure.spill_exposure_group <- function(exposure, units, study) {
  group <- check_group_pairs(read_shared_groups(exposure$group, units, study))
  summing_map(exposure, units, study, no_parameter(), keys = list(group$unit), details = group)
}

check_group_pairs <- function(group) {
  pairs <- sum(as.double(tabulate(group$source)[group$unit]), na.rm = TRUE)
  check_limit(pairs, "max_pairs", "pairs of neighbours", "Use smaller groups")
  group
}

# A table with a row for each group, at distance 0 from its members, and an empty row for units
# whose group has no sources.
#' @export
exposure_field.spill_map_group <- function(map, theta, sites) {
  members <- map$details$source
  empty_row <- max(members) + 1L
  at <- as.vector(map$details$unit[sites$row])
  space <- c(
    list(kind = "table", at = replace(at, at == 0, empty_row)),
    pair_rows(members, seq_along(members), empty_row, numeric(length(members)))
  )
  kernel_field(map, sites, upper = numeric(nrow(theta)), space = space)
}
