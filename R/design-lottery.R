# The lottery that all built-in designs reduce to. Sources sit in rows, rows in groups, and groups
# in blocks. The groups' values are permuted within blocks. A value is the share of the group's
# rows to treat or, under `doses`, the treatment itself.

run_starts <- function(codes) c(0L, cumsum(tabulate(codes)))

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

check_enumeration <- function(count) {
  check_limit(
    min(count, 1e12), "max_draws", "or more assignments to list",
    "Give `draws` a number, such as 999"
  )
}

# The distinct orderings of `values`, one to a column.
orderings <- function(values) {
  check_enumeration(round(exp(lfactorial(length(values)) - sum(lfactorial(table(values))))))
  others <- values[values != values[1]]
  if (length(others) == 0) return(matrix(values))
  rest <- orderings(others)
  places <- utils::combn(length(values), length(others), simplify = FALSE)
  do.call(cbind, lapply(places, function(at) {
    filled <- matrix(values[1], length(values), ncol(rest))
    filled[at, ] <- rest
    filled
  }))
}

# A law is a list of `values`, one outcome to a column, and `prob`.
uniform_law <- function(values) list(values = values, prob = rep(1 / ncol(values), ncol(values)))

mix_laws <- function(laws, prob) {
  list(
    values = do.call(cbind, lapply(laws, `[[`, "values")),
    prob = unlist(Map(function(law, p) law$prob * p, laws, prob))
  )
}

# Joins `n` independent laws, made one by one so that a huge product is refused early.
join_laws <- function(n, make) {
  laws <- vector("list", n)
  total <- 1
  for (k in seq_len(n)) {
    laws[[k]] <- make(k)
    total <- total * length(laws[[k]]$prob)
    check_enumeration(total)
  }
  n_rows <- sum(vapply(laws, function(law) nrow(law$values), 0))
  check_memory(24 * total * n_rows, "its assignments", "Give `draws` a number")
  picks <- expand.grid(lapply(laws, function(law) seq_along(law$prob)))
  list(
    values = do.call(rbind, Map(function(law, at) law$values[, at, drop = FALSE], laws, picks)),
    prob = Reduce(`*`, Map(function(law, at) law$prob[at], laws, picks))
  )
}

share_law <- function(share, size) {
  expected <- round(share * size, 9)
  counts <- unique(c(floor(expected), ceiling(expected)))
  laws <- lapply(counts, function(k) uniform_law(orderings(rep(c(0, 1), c(size - k, k)))))
  mix_laws(laws, 1 - abs(counts - expected))
}

block_law <- function(design, block) {
  groups <- seq(design$block_start[block] + 1, design$block_start[block + 1])
  arranged <- orderings(design$value[groups])
  if (design$doses) return(uniform_law(arranged))
  sizes <- design$group_start[groups + 1] - design$group_start[groups]
  laws <- vector("list", ncol(arranged))
  for (k in seq_along(laws)) {
    laws[[k]] <- join_laws(length(groups), function(g) share_law(arranged[g, k], sizes[g]))
    check_enumeration(length(laws) * length(laws[[k]]$prob))
  }
  law <- mix_laws(laws, 1 / length(laws))
  # Rounding lets different shares give the same assignment.
  outcome <- cross_codes(lapply(seq_len(nrow(law$values)), function(i) as_codes(law$values[i, ])))
  list(
    values = law$values[, first_of(outcome), drop = FALSE],
    prob = as.vector(rowsum(law$prob, outcome))
  )
}

#' @export
list_assignments.spill_lottery <- function(design) {
  law <- join_laws(length(design$block_start) - 1, function(block) block_law(design, block))
  check_memory(
    24 * length(law$prob) * length(design$row), "its assignments", "Give `draws` a number"
  )
  law$values <- law$values[design$row, , drop = FALSE]
  law
}

# The whole support as a set of assignments, with the observed one first and counted once.
enumerate_assignments <- function(design, observed) {
  law <- list_assignments(design)
  first <- if (is.null(observed)) 1 else match(0, colSums(law$values != observed))
  if (is.na(first)) {
    refuse_assignment("it is not among those that `draws = \"all\"` lists. Give `draws` a number.")
  }
  sorted <- c(first, seq_along(law$prob)[-first])
  fetch <- function(columns) law$values[, sorted[columns], drop = FALSE]
  set <- collect_assignments(fetch, length(sorted), nrow(law$values), design$cluster)
  if (diff(range(law$prob)) > 1e-12 * max(law$prob)) set$weight <- law$prob[sorted] / mean(law$prob)
  set
}
