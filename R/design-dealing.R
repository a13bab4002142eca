# A lottery over several codes. Sources sit in lots, lots in groups, and groups in blocks. The
# groups' shares are permuted within blocks, and then dealt among each group's lots.

#   row      [sources] each one's lot
#   group    [lots], and `stratum` [groups]
#   shares   groups x codes, each row summing to 1
# The arguments are all by source.
new_dealing <- function(row, group, stratum, shares, ...) {
  group <- as_codes(group)
  leader <- first_of(group)
  structure(class = "spill_dealing", list(
    row = as.vector(row), group = group[first_of(row)], stratum = as_codes(stratum[leader]),
    shares = unname(shares[leader, , drop = FALSE]), ...
  ))
}

# Lots are lined up at random, at even steps from a random start, and cut where the shares end. So
# each count is its expected value rounded up or down.
#' @export
draw_assignments.spill_dealing <- function(design, count, data, observed) {
  group <- design$group
  size <- tabulate(group)
  n_codes <- ncol(design$shares)
  ends <- (design$shares %*% upper.tri(diag(n_codes), diag = TRUE))[, -n_codes, drop = FALSE]
  by_block <- order(design$stratum)
  steps <- sequence(size)
  one <- function(draw) {
    from <- rank <- integer()
    from[by_block] <- order(design$stratum, stats::runif(length(size)))
    rank[order(group, stats::runif(length(group)))] <- steps
    position <- (rank - stats::runif(length(size))[group]) / size[group]
    1 + rowSums(position > ends[from[group], , drop = FALSE])
  }
  check_assignment_memory(length(group), count, FALSE)
  values <- t(matrix(vapply(seq_len(count), one, numeric(length(group))), ncol = count))
  with_observed(list(values = values, count = count, row = design$row), observed)
}

are_coins <- function(design) max(design$stratum) == length(design$group)

#' @export
list_assignments.spill_dealing <- function(design) {
  if (!are_coins(design)) return(list_assignments.default(design))
  listed <- join_distributions(length(design$group), function(lot) {
    shares <- design$shares[design$group[lot], ]
    list(values = t(which(shares > 0)), prob = shares[shares > 0])
  })
  listed$values <- listed$values[design$row, , drop = FALSE]
  listed
}
