# The lottery that all built-in designs reduce to. Sources sit in rows, rows in groups, and groups
# in blocks. The groups' values are permuted within blocks. A value is the share of the group's
# rows to treat or, under `doses`, the treatment itself.

# `row`, `group` and `stratum` are codes by source, and `value` is by source too.
new_lottery <- function(row, group, stratum, value, ..., doses = FALSE) {
  sorted <- order(stratum, group, row)
  renumber <- function(codes) match(codes, unique(codes[sorted]))
  row <- renumber(row)
  group <- renumber(group)
  structure(
    list(
      row = row, value = as.double(value[first_of(group)]), doses = doses,
      group_start = run_starts(group[first_of(row)]),
      block_start = run_starts(renumber(stratum)[first_of(group)]), ...
    ),
    class = "spill_lottery"
  )
}

#' @export
draw_assignments.spill_lottery <- function(design, count, data, observed) {
  n_rows <- max(design$row)
  check_assignment_memory(n_rows, count, !design$doses)
  args <- core_args(
    count = count, n_rows = n_rows, block_start = design$block_start,
    group_start = design$group_start, share = design$value, values = design$value
  )
  values <- if (design$doses) {
    .Call(ffi_sample_permutations, args)$values
  } else {
    .Call(ffi_sample_shares, args)
  }
  with_observed(list(values = values, count = count, row = design$row), observed)
}
