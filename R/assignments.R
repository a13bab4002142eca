# Assignments are held in a list that the C core reads:
#   values  a column for each lottery row: bits if the treatment is binary, else doubles
#   count   the number of assignments, the observed one first
#   row     each source's lottery row; the sources of a cluster can share one
#   amount  multiplies each source's treatment, or NULL
#   weight  each assignment's probability, or NULL if all are alike
#   slices  how many rows each lot has, side by side: periods within layers; NULL for one
# With several arms there is a layer of 0 and 1 for each, and `row` and `amount` run through the
# study's rows once for each layer.

n_slices <- function(drawn) drawn$slices %||% 1L

n_lots <- function(drawn) ncol(drawn$values) %/% n_slices(drawn)

source_lots <- function(drawn) (drawn$row - 1L) %/% n_slices(drawn) + 1L

unpack_assignments <- function(drawn, chosen = seq_len(drawn$count)) {
  check_memory(8 * length(drawn$row) * length(chosen), "a matrix of the draws", "Use fewer draws")
  .Call(ffi_unpack, core_args(assignments = drawn, chosen = as.integer(chosen)))$values
}

check_assignment_memory <- function(n_rows, count, binary) {
  bytes <- as.double(n_rows) * count * if (binary) 1 / 8 else 8
  check_memory(2 * bytes, "its assignments", "Use fewer `draws`")
}

# Gathers assignments from `fetch(columns)`, which returns sources x columns, a few at a time so
# that binary ones are never all held as doubles.
collect_assignments <- function(fetch, count, n_sources, cluster = NULL) {
  check_assignment_memory(n_sources, count, TRUE)
  size <- 16 * max(1, floor(2.5e5 / n_sources))
  runs <- unname(split(seq_len(count), ceiling(seq_len(count) / size)))
  leader <- if (!is.null(cluster)) first_of(cluster)
  pieces <- vector("list", length(runs))
  for (k in seq_along(runs)) {
    piece <- fetch(runs[[k]])
    storage.mode(piece) <- "double"
    if (!is.null(leader) && any(piece != piece[leader[cluster], ])) leader <- NULL
    binary <- is_binary(piece)
    check_assignment_memory(n_sources, count, binary)
    pieces[[k]] <- if (!binary) t(piece) else .Call(
      ffi_pack, core_args(values = piece, count = ncol(piece))
    )
  }
  if (!all(vapply(pieces, is.raw, NA))) {
    pieces <- Map(function(piece, run) {
      t(unpack_assignments(list(values = piece, count = length(run), row = seq_len(n_sources))))
    }, pieces, runs)
  }
  values <- unname(do.call(rbind, pieces))
  if (is.null(leader)) return(list(values = values, count = count, row = seq_len(n_sources)))
  list(values = values[, leader, drop = FALSE], count = count, row = as.vector(cluster))
}

# Some assignments by lottery row, as rows x `chosen`.
unpack_rows <- function(drawn, chosen = seq_len(drawn$count)) {
  rows <- list(values = drawn$values, count = drawn$count, row = seq_len(ncol(drawn$values)))
  unpack_assignments(rows, chosen)
}

# The `chosen` assignments alone, in that order.
pick_assignments <- function(drawn, chosen) {
  fetch <- function(columns) unpack_rows(drawn, chosen[columns])
  drawn$values <- collect_assignments(fetch, length(chosen), ncol(drawn$values))$values
  drawn$count <- length(chosen)
  drawn$weight <- drawn$weight[chosen]
  drawn
}

# Writes the observed assignment over the first one.
with_observed <- function(drawn, observed) {
  if (is.null(observed)) return(drawn)
  by_row <- observed[first_of(drawn$row)]
  if (is.raw(drawn$values)) by_row <- drawn$values[1, ] & as.raw(254) | as.raw(by_row)
  drawn$values[1, ] <- by_row
  drawn
}

assignment_means <- function(drawn) .Call(ffi_assignment_means, core_args(assignments = drawn))

assignment_weights <- function(drawn) drawn$weight %||% rep(1, drawn$count)

single_assignment <- function(values, amount = NULL) {
  list(values = matrix(as.double(values), 1), count = 1, row = seq_along(values), amount = amount)
}

# Two assignments that give the same observed and mean value as all of them, for any exposure
# that is linear in the treatment.
observed_and_mean <- function(study) {
  drawn <- study$assignments
  first <- unpack_assignments(drawn, 1)[first_of(drawn$row)]
  list(
    values = rbind(first, study$row_mean), count = 2, row = drawn$row, amount = drawn$amount,
    weight = c(0, 1)
  )
}
