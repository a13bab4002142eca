# Each kind of design ------------------------------------------------------------------------------

# Each kind of design, when what it assigns is a code: one of several arms, or a history over time.

# A bound design that draws the rows of `histories$values`; see distinct_histories().
bind_histories <- function(design, data, histories, arms, ids) UseMethod("bind_histories")

# The arms that a design names, for a study without `treatment`.
planned_arms <- function(design, data) {
  if (inherits(design, "spill_design_randomizr")) return(declared_arms(design$declaration))
  if (is.character(design[["draws"]])) return(sort(unique(c(design$draws)), method = "radix"))
  spec <- design[["prob"]] %||% design[["saturation"]]
  values <- if (!is.null(spec)) column_values(spec, data)
  if (length(dim(values)) < 2) names(values) else colnames(values)
}

# Shares that are named by arm, as rows x (the control and the arms); otherwise NULL.
read_shares <- function(spec, data, arms) {
  x <- if (!is.null(arms) && !is.null(spec)) column_values(spec, data)
  if (length(dim(x)) < 2) {
    by_arm <- length(x) <= length(arms$labels) || length(x) < nrow(data)
    x <- if (by_arm && length(x) > 0) t(c(x))
  }
  if (is.null(colnames(x))) return(NULL)
  # A table of a factor also counts the levels that no row has.
  unused <- is.na(quietly(match_ids(colnames(x), arms$labels))) & colSums(x != 0) %in% 0
  x <- x[, !unused, drop = FALSE]
  # A table of a labelled column is named by its codes, where the arms are named by its labels.
  named <- !anyNA(quietly(match_ids(colnames(x), arms$labels)))
  codes <- (if (!named) codes_by_column(colnames(x), arms$observed, data)) %||%
    arm_codes(colnames(x), arms, spec_title(spec), NULL)
  absent <- setdiff(seq_along(arms$labels[-1]), codes)
  if (length(absent) > 0 || anyDuplicated(codes)) {
    refuse_argument(spec$arg, "one share for each of ", first_few(quoted(arms$labels[-1]), 10))
  }
  shares <- matrix(0, nrow(data), length(arms$labels), dimnames = list(NULL, arms$labels))
  for (k in seq_along(codes)) {
    shares[, codes[k] + 1] <- read_numbers(list(values = x[, k], arg = spec$arg), data, 0, 1)
  }
  if (!0 %in% codes) shares[, 1] <- pmax(1 - rowSums(shares), 0)
  refuse_rows(
    abs(rowSums(shares) - 1) > typed_rounding, spec, data, "does not sum to 1 over the arms",
    "Give exact shares, such as 1 / 3, or leave the control's out."
  )
  shares / rowSums(shares)
}

need_shares <- function(spec, data, arms) {
  equal <- sapply(arms$labels[-1], function(label) call("/", 1, as.double(length(arms$labels))))
  read_shares(spec, data, arms) %||% refuse_argument(
    spec$arg, "named by arm, as in ", as_code(typed(as.call(c(quote(c), equal)))),
    ", or a formula that joins a column for each with `cbind()`"
  )
}

# With one arm beside the control, the design is an ordinary one.
with_one_arm <- function(design, data, arms) {
  for (arg in intersect(c("prob", "saturation"), names(design))) {
    shares <- read_shares(design[[arg]], data, arms)
    if (!is.null(shares)) design[[arg]] <- list(values = shares[, 2], arg = arg)
  }
  with_arm_codes(design, arms, 0)
}

# The user's own assignments hold labels, and the design needs codes that start at `first`.
with_arm_codes <- function(design, arms, first) {
  if (is_users_design(design)) design$arm_codes <- list(arms = arms, first = first)
  design
}

#' @export
bind_histories.spill_design <- function(design, data, histories, arms, ids) {
  bind_design(with_arm_codes(design, arms, 1), data, histories$code, ids)
}

#' @export
bind_histories.spill_design_complete <- function(design, data, histories, arms, ids) {
  if (is.null(design$prob) && !is.null(histories$code)) {
    if (all(histories$code == histories$code[1])) {
      abort("nothing", "Every source has the same treatment history, so there is nothing to learn.")
    }
    return(bind_design(design, data, histories$code, ids))
  }
  spec <- design$prob %||% abort("design", "`design_complete()` needs `prob`, each arm's share.")
  shares <- need_shares(spec, data, arms)
  cluster <- read_groups(design$cluster, data)
  block <- read_groups(design$block, data)
  eligible <- read_flags(design$eligible, data) %||% rep(TRUE, nrow(data))
  dealt_in_blocks(design$label, data, histories$code, shares, cluster, block, eligible)
}

# Fixed counts in each block. Rows that are not `eligible` keep their code.
dealt_in_blocks <- function(label, data, code, shares, cluster, block, eligible = TRUE) {
  n <- nrow(data)
  eligible <- rep_len(eligible, n)
  kept <- code %||% rep(1, n)
  stratum <- as_codes(ifelse(eligible, block %||% 1L, -kept))
  row <- as_codes(ifelse(eligible, cluster %||% seq_len(n), -kept))
  shares[!eligible, ] <- diag(ncol(shares))[kept[!eligible], ]
  group_values(block, cluster, data, "`block`", "cluster")
  check_group_shares(shares, block %||% one_block(n), data, "`prob`", "block", which(eligible))
  if (!is.null(code)) {
    check_codes(code, shares, cluster, data, which(eligible))
    leader <- first_of(row)
    expected <- shares * tabulate(stratum[leader])[stratum]
    counts <- rowsum(diag(ncol(shares))[code[leader], , drop = FALSE], stratum[leader])[stratum, ]
    for (k in seq_len(ncol(shares))) check_treated_counts(counts[, k], expected[, k], data)
    if (all(abs(counts - expected) < typed_rounding)) {
      return(new_lottery(row, row, stratum, code,
        doses = TRUE, label = label, cluster = cluster, block = block
      ))
    }
  }
  new_dealing(row, stratum, stratum, shares, label = label, cluster = cluster, block = block)
}

check_group_shares <- function(shares, groups, data, ...) {
  for (k in seq_len(ncol(shares))) group_values(round(shares[, k], 12), groups, data, ...)
}

check_codes <- function(code, shares, cluster, data, rows = seq_along(code)) {
  group_values(code, cluster, data, "`treatment`", "cluster", rows)
  impossible <- which(shares[cbind(seq_along(code), code)] == 0)
  if (length(impossible) > 0) {
    refuse_assignment(
      "it gives no chance to the arm of ", name_rows(impossible, data), ". Check its shares."
    )
  }
}

dealt_by_coins <- function(label, data, code, shares, cluster) {
  check_group_shares(shares, cluster, data, "`prob`", "cluster")
  if (!is.null(code)) check_codes(code, shares, cluster, data)
  row <- cluster %||% seq_len(nrow(data))
  new_dealing(row, row, row, shares, label = label, cluster = cluster, check_share = TRUE)
}

#' @export
bind_histories.spill_design_bernoulli <- function(design, data, histories, arms, ids) {
  shares <- need_shares(design$prob, data, arms)
  dealt_by_coins(design$label, data, histories$code, shares, read_groups(design$cluster, data))
}

#' @export
bind_histories.spill_design_saturation <- function(design, data, histories, arms, ids) {
  if (!is.null(design[["eligible"]])) {
    abort("design", "With arms, `design_saturation()` takes no `eligible`. Use `design_custom()`.")
  }
  code <- histories$code
  group <- read_groups(design$group, data)
  block <- read_groups(design$block, data)
  spec <- design$saturation
  shares <- if (is.null(code)) need_shares(spec, data, arms) else
    read_shares(spec, data, arms) %||% split_saturation(read_numbers(spec, data, 0, 1), code, group)
  check_group_shares(shares, group, data, "`saturation`", "group")
  group_values(block, group, data, "`block`", "group")
  if (!is.null(code)) {
    check_codes(code, cbind(1, shares[, -1]), NULL, data)
    for (k in seq_len(ncol(shares))[-1]) {
      warn_unlikely_counts(
        as.vector(rowsum(0 + (code == k), group)), shares[first_of(group), k], group
      )
    }
  }
  new_dealing(seq_len(nrow(data)), group, block %||% rep(1L, nrow(data)), shares,
    label = design$label, cluster = group, block = block
  )
}

# One saturation for all arms. If no group mixes them, each group drew its arm along with it.
split_saturation <- function(saturation, code, group) {
  counts <- unclass(table(group, factor(code, seq_len(max(code))[-1])))
  overall <- prop.table(colSums(counts))
  mix <- matrix(overall, nrow(counts), ncol(counts), byrow = TRUE)
  if (all(rowSums(counts > 0) <= 1)) {
    mix[rowSums(counts) > 0, ] <- (counts > 0)[rowSums(counts) > 0, ]
    note("design", "Taking each group to have been randomized to one arm, and to its `saturation`.")
  } else {
    note(
      "design", "Taking each group's treated to be split among the arms as they are overall. If ",
      "not, give each arm's share, as in `saturation = ~ cbind(a = share_a, b = share_b)`."
    )
  }
  cbind(1 - saturation, saturation * mix[group, , drop = FALSE])
}

#' @export
bind_histories.spill_design_randomizr <- function(design, data, histories, arms, ids) {
  design <- read_declaration(design)
  declaration <- design$declaration
  prob <- declaration$probabilities_matrix
  if (NROW(prob) != nrow(data)) {
    abort(
      "design", "The randomizr declaration must have one unit for each of the ", nrow(data),
      " sources."
    )
  }
  code_of <- declared_codes(declared_arms(declaration), prob, histories, arms, data)
  shares <- prob %*% diag(nrow(histories$values))[code_of, , drop = FALSE]
  kind <- declared_kind(design)
  label <- design$label
  if (kind == "coins") return(dealt_by_coins(label, data, histories$code, shares, design$cluster))
  if (kind == "counts") {
    return(dealt_in_blocks(label, data, histories$code, shares, design$cluster, design$block))
  }
  if (kind != "matrix") {
    abort("design", "This kind of declaration cannot be read with arms. Use `design_custom()`.")
  }
  listed <- declaration$permutation_matrix
  codes <- code_of[match(as.character(listed), declared_arms(declaration))]
  bound <- bind_design(design_draws(array(codes, dim(listed))), data, histories$code)
  replace(bound, "label", label)
}

# The code that each of a declaration's arms stands for: by its name, by a column that holds those
# names, or in any order if they are drawn alike.
declared_codes <- function(names, prob, histories, arms, data) {
  by_name <- match_ids(names, arms$labels)
  if (ncol(histories$values) == 1 && !anyNA(by_name)) return(by_name)
  by_column <- codes_by_column(names, histories$code, data)
  if (!is.null(by_column)) return(by_column)
  if (length(names) == nrow(histories$values) && all(abs(prob - prob[, 1]) < short_rounding)) {
    return(seq_along(names))
  }
  abort(
    "design", "Cannot match the declaration's arms, ", first_few(quoted(names), 10), ", to the ",
    "treatment. Declare them as `conditions`, or keep each source's draw in a column of `data`."
  )
}

# Dealing ------------------------------------------------------------------------------------------

# A lottery over several codes. Sources sit in lots, the units of randomization, lots in groups, and
# groups in blocks. The groups' shares are permuted within blocks, and then each group's lots are
# assigned to the codes in those shares.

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

# Systematic sampling: a group's lots are shuffled, spaced evenly from 0 to 1 after a random start,
# and cut at the cumulative shares. So each count is its expected value rounded up or down.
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
