# Every assignment that a design can make, for `draws = "all"`.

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

# A distribution is a list of `values`, one outcome to a column, and `prob`.
equally_likely <- function(values) list(values = values, prob = rep(1 / ncol(values), ncol(values)))

mix_distributions <- function(parts, prob) {
  list(
    values = do.call(cbind, lapply(parts, `[[`, "values")),
    prob = unlist(Map(function(listed, p) listed$prob * p, parts, prob))
  )
}

# Joins `n` independent distributions, made one by one so that a huge product is refused early.
join_distributions <- function(n, make) {
  parts <- vector("list", n)
  total <- 1
  for (k in seq_len(n)) {
    parts[[k]] <- make(k)
    total <- total * length(parts[[k]]$prob)
    check_enumeration(total)
  }
  n_rows <- sum(vapply(parts, function(listed) nrow(listed$values), 0))
  check_memory(24 * total * n_rows, "its assignments", "Give `draws` a number")
  picks <- expand.grid(lapply(parts, function(listed) seq_along(listed$prob)))
  list(
    values = do.call(rbind, Map(function(part, at) part$values[, at, drop = FALSE], parts, picks)),
    prob = Reduce(`*`, Map(function(part, at) part$prob[at], parts, picks))
  )
}

share_distribution <- function(share, size) {
  expected <- round(share * size, 9)
  counts <- unique(c(floor(expected), ceiling(expected)))
  parts <- lapply(counts, function(k) equally_likely(orderings(rep(c(0, 1), c(size - k, k)))))
  mix_distributions(parts, 1 - abs(counts - expected))
}

# Equal columns get the same code.
column_codes <- function(values) {
  cross_codes(lapply(seq_len(nrow(values)), function(i) as_codes(values[i, ])))
}

block_distribution <- function(design, block) {
  groups <- seq(design$block_start[block] + 1, design$block_start[block + 1])
  arranged <- orderings(design$value[groups])
  if (design$doses) return(equally_likely(arranged))
  sizes <- design$group_start[groups + 1] - design$group_start[groups]
  parts <- vector("list", ncol(arranged))
  for (k in seq_along(parts)) {
    parts[[k]] <- join_distributions(
      length(groups), function(g) share_distribution(arranged[g, k], sizes[g])
    )
    check_enumeration(length(parts) * length(parts[[k]]$prob))
  }
  listed <- mix_distributions(parts, 1 / length(parts))
  # Rounding lets different shares give the same assignment.
  outcome <- column_codes(listed$values)
  list(
    values = listed$values[, first_of(outcome), drop = FALSE],
    prob = as.vector(rowsum(listed$prob, outcome))
  )
}

#' @export
list_assignments.spill_lottery <- function(design) {
  listed <- join_distributions(
    length(design$block_start) - 1, function(block) block_distribution(design, block)
  )
  check_memory(
    24 * length(listed$prob) * length(design$row), "its assignments", "Give `draws` a number"
  )
  listed$values <- listed$values[design$row, , drop = FALSE]
  listed
}

# The whole support as assignments, with the observed one first and counted once.
enumerate_assignments <- function(design, observed) UseMethod("enumerate_assignments")

#' @export
enumerate_assignments.default <- function(design, observed) {
  listed <- list_assignments(design)
  first <- if (is.null(observed)) 1 else match(0, colSums(listed$values != observed))
  if (is.na(first)) {
    refuse_assignment("it is not among those that `draws = \"all\"` lists. Give `draws` a number.")
  }
  sorted <- c(first, seq_along(listed$prob)[-first])
  fetch <- function(columns) listed$values[, sorted[columns], drop = FALSE]
  drawn <- collect_assignments(fetch, length(sorted), nrow(listed$values), design$cluster)
  if (diff(range(listed$prob)) > 1e-12 * max(listed$prob)) {
    drawn$weight <- listed$prob[sorted] / mean(listed$prob)
  }
  drawn
}
