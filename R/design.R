# Designs ------------------------------------------------------------------------------------------

#' Describe the randomization
#'
#' A design says how treatment was assigned to the *sources*, the rows of the study's data. From it
#' [spill_study()] draws the placebo assignments for randomization inference. Every test rests on
#' it, so match the actual randomization as closely as you can.
#'
#' @section Which to choose:
#' * `design_complete()`: a fixed number of sources, or of clusters, was treated in each block. It
#'   permutes the observed values, which may be doses.
#' * `design_bernoulli()`: each source, or cluster, was assigned independently.
#' * `design_saturation()`: groups were randomized to treated shares, and that share of each was
#'   then treated. Counts are rounded up or down at random.
#' * `design_shocks()`: the treatment is a shock, as in a shift-share study. Each cluster's
#'   deviations from the `mean` are multiplied by one random sign. Prefer it to permuting shocks
#'   that are heteroskedastic or clustered.
#' * `design_custom()`: you have the original script, you rerandomized for balance, or the treatment
#'   is a shock with a distribution of your choosing.
#' * `design_draws()`: you already have the placebo assignments.
#' * A declaration from `randomizr::declare_ra()` can be passed as `design` directly.
#'
#' The built-in designs refuse an observed assignment that they could not have made. Under a
#' saturation design, counts need only be near the stated share: you are warned if a binomial count
#' would stray as far less than once in 1,000 times.
#'
#' @section Samplers and supplied draws:
#' Write an assignment as 0 and 1, or as the data write the treatment, such as "Control" and
#' "Treatment". Names or row names that are the sources' ids are matched to them, unless a sampler
#' only shuffles a named vector. If `draws` has no repeats and holds the observed assignment, as a
#' full list does, that assignment is counted once.
#'
#' Draws are refused if the observed assignment could not be one of them:
#' * over 90% are the same, or they repeat a few assignments that leave it out, as after
#'   `set.seed()`;
#' * they vary inside a `cluster` and the treatment never does, or the reverse;
#' * five or more sources have one treatment in every draw and another in the data, and rare
#'   treatment does not explain it. If those sources share one treatment, this is a warning.
#'
#' @section Arms and periods:
#' | design | with `control` | with `time` |
#' |---|---|---|
#' | complete | permutes the labels | permutes whole histories |
#' | Bernoulli | needs `prob` by arm | the treatment is constant |
#' | saturation | takes `saturation` by arm, or one for all arms | the treatment is constant |
#' | shocks | is refused | a source, or a cluster, has one sign in all periods |
#' | custom, draws | give labels | give a value for each row of the data |
#' | randomizr | its `conditions` are the labels | a unit for each source, an arm for each history |
#'
#' Shares by arm are a named vector, such as `c(cash = 0.3, food = 0.3)`, a table from
#' [prop.table()], or columns, as in `~ cbind(cash = p1, food = p2)`. The control has the rest. You
#' are warned if the draws almost never reach an arm's observed share. With one `saturation` for all
#' arms, each group is taken to have been randomized to one arm if no group mixes them. Otherwise
#' its treated are split among the arms in their overall shares. A note says which.
#'
#' A fit of one arm conditions on the assignment of the others. A sampler, supplied draws, and
#' groups that mix arms do not allow that, unless `draws = "all"`. There the same exposure mapping
#' is fitted to each other arm by least squares and taken as given, with a note.
#'
#' @section Declarations from randomizr:
#' A declaration must follow the rows of the data. Its clusters, and its counts in each block, are
#' checked against the observed assignment. The treated arm, which the study prints, is the one that
#' could have given that assignment. If both could, it is found from a column of the data that holds
#' the arms, then from names such as "control", then from which is over 1,000 times as likely.
#' Failing those, the second arm is taken, with a warning unless the arms are drawn alike.
#'
#' `draws = "all"` enumerates simple, complete, blocked and clustered declarations and permutation
#' matrices, and checks each source's probability against the declaration's.
#'
#' @param cluster The groups that were assigned together. Like every column, it is a one-sided
#'   formula or a name. `~ a + b` means the combinations of `a` and `b`.
#' @param block The strata of the randomization.
#' @param eligible A condition. Other rows keep their observed treatment in every draw. A saturation
#'   is then a share of the eligible.
#' @param prob A number or a column. In `design_complete()`, the share to treat in each block; by
#'   default the observed values are permuted.
#' @param group The groups that were given a saturation.
#' @param saturation Each group's intended treated share, from 0 to 1.
#' @param mean What the shocks vary about: by default their overall mean. A formula such as
#'   `~period` gives the fitted values of a regression on it, in which whole numbers that repeat
#'   count as categories unless wrapped in `I()`. As in [lm()], `offset()` is a known part of the
#'   mean, and `0 +` removes the intercept: `~ 0 + offset(m)` is the column `m` itself. A number is
#'   taken as known.
#' @param draws A matrix with a row for each source and a column for each placebo assignment. All
#'   of its columns are used.
#' @param sampler A function of the data that returns one assignment, a value for each row. It must
#'   not set a seed.
#' @return A design, to pass to [spill_study()]. It is checked against the data there.
#' @seealso [spill_study()], and `vignette("designs")` for worked cases.
#' @examples
#' villages <- spill_example("villages")
#' spill_study(villages, ~treated, design_complete(cluster = ~ward, block = ~district), seed = 1)
#'
#' coin_by_ward <- function(data) rbinom(max(data$ward), 1, 0.4)[data$ward]
#' spill_study(villages, ~treated, design_custom(coin_by_ward, cluster = ~ward), draws = 99)
#' @name designs
#' @order 1
NULL

# Reads a design's columns and checks it against the observed assignment, which may be NULL.
# The result has a `label`, optional `cluster` and `block` codes, and the two methods below.
# Any `remarks` are sentences for the study's printout.
bind_design <- function(design, data, observed, ids = NULL) UseMethod("bind_design")

# `count` assignments. The first is `observed`, or one more draw if that is NULL.
draw_assignments <- function(design, count, data, observed) UseMethod("draw_assignments")

# Every assignment: `values`, sources x assignments, and their probabilities `prob`.
list_assignments <- function(design) UseMethod("list_assignments")

#' @export
list_assignments.default <- function(design) {
  abort(
    "design", "`draws = \"all\"` needs a design whose assignments can be listed. Give a number."
  )
}

refuse_assignment <- function(...) {
  abort("design", "This `design` could not have made this assignment: ", ...)
}

repeated_names_remedy <-
  "Check the columns. If names repeat across regions, combine them, as in `~ region + name`."

# Refuses a value that differs among the members of a group, and otherwise gives each group's.
group_values <- function(x, groups, data, what, group_arg, rows = seq_along(x),
                         remedy = repeated_names_remedy) {
  if (is.null(x) || is.null(groups)) return(NULL)
  codes <- as_codes(groups[rows])
  values <- x[rows][first_of(codes)]
  mixed <- unique(groups[rows][x[rows] != values[codes]])
  if (length(mixed) > 0) {
    refuse_assignment(
      what, " varies inside ", ticked(group_arg), " ", name_groups(groups, mixed), " (",
      name_rows(rows[groups[rows] == mixed[1]], data), "). ", remedy
    )
  }
  values
}

check_binary <- function(observed, data) {
  if (!is_binary(observed)) {
    refuse_assignment(
      "`treatment` is neither 0 nor 1 in ", name_rows(which(observed != 0 & observed != 1), data),
      ". Give the dose as `amount`, or use `design_custom()`."
    )
  }
}

check_possible <- function(observed, prob, arg, data, certain = TRUE) {
  check_binary(observed, data)
  impossible <- which(observed == 1 & prob == 0 | certain & observed == 0 & prob == 1)
  if (length(impossible) > 0) {
    refuse_assignment(
      "`treatment` is ", observed[impossible[1]], " where ", ticked(arg), " is ",
      prob[impossible[1]], ", in ", name_rows(impossible, data), ". Check both columns."
    )
  }
}

# In a study without `control`, a table of two shares as `prob` stands for the treated one's.
with_treated_share <- function(design, data, observed) {
  spec <- design[["prob"]]
  shares <- if (is.call(spec$expression)) quietly(column_values(spec, data)) else spec$values
  if (length(names(shares)) != 2 || !holds_numbers(shares)) return(design)
  meanings <- word_meanings(tolower(trim(names(shares))))
  if (anyNA(meanings)) meanings <- codes_by_column(names(shares), observed, data)
  if (setequal(meanings, 0:1) && isTRUE(abs(sum(shares) - 1) < typed_rounding)) {
    design$prob <- list(values = shares[[which(meanings == 1)]], arg = "prob")
  }
  design
}

# The `code` that each of `names` stands for, if a column of `data` holds just those names and
# determines the code of every row; otherwise NULL.
codes_by_column <- function(names, code, data) {
  found <- lapply(if (length(code) == nrow(data)) simple_columns(data), function(x) {
    place <- match(trim(as_key(x)), trim(as_key(names)))
    code_of <- code[match(seq_along(names), place)]
    if (!anyNA(c(place, code_of)) && all(code_of[place] == code)) code_of
  })
  found <- unique(Filter(length, found))
  if (length(found) == 1) found[[1]]
}

# Assignments --------------------------------------------------------------------------------------

# Assignments are stored in a list that the C core reads:
#   values  a column for each lottery row: bits if the treatment is binary, else doubles
#   count   the number of assignments, the observed one first
#   row     each source's lottery row; the sources of a cluster can share one
#   amount  multiplies each source's treatment, or NULL
#   weight  each assignment's probability, or NULL if all are alike
#   slices  how many adjacent lottery rows each lot, or unit of randomization, has: one for each
#           period within each layer. NULL for one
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
# that binary ones are never all stored as doubles.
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

# The same equally likely assignments, with the first and the k-th changing places.
swap_assignments <- function(drawn, k) {
  values <- drawn$values
  if (is.raw(values)) {
    byte <- (k - 1) %/% 8 + 1
    differ <- xor(values[1, ], rawShift(values[byte, ], -((k - 1) %% 8))) & as.raw(1)
    values[1, ] <- xor(values[1, ], differ)
    values[byte, ] <- xor(values[byte, ], rawShift(differ, (k - 1) %% 8))
  } else {
    values[c(1, k), ] <- values[c(k, 1), ]
  }
  replace(drawn, "values", list(values))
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
