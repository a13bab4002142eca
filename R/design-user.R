# Designs whose assignments come from the user.

#' @rdname designs
#' @export
design_draws <- function(draws, cluster = NULL) {
  if (is.data.frame(forced(draws, "draws")) || isS4(draws)) draws <- as.matrix(draws)
  if (!is.matrix(draws) || !(holds_numbers(draws) || is.character(draws)) || length(draws) == 0) {
    refuse_argument("draws", "a matrix with a row for each source and a column per draw")
  }
  new_choice("design", "draws", "supplied draws",
    draws = draws, cluster = column_spec(cluster, "cluster")
  )
}

#' @rdname designs
#' @export
design_custom <- function(sampler, cluster = NULL) {
  new_choice("design", "custom", "a custom sampler",
    sampler = check_function(sampler, "sampler"), cluster = column_spec(cluster, "cluster")
  )
}

design_randomizr <- function(declaration) {
  need_package("randomizr", "draw from its declarations")
  new_choice("design", "randomizr", "a randomizr declaration", declaration = declaration)
}

# `rows` are the user's numbers for the rows of `values`.
check_draw_values <- function(values, what, rows) {
  bad <- which(!is.finite(values) | abs(values) > largest_magnitude, arr.ind = TRUE)
  if (length(bad) > 0) {
    abort(
      "design", what, " has missing or infinite values in ", name_rows(rows[unique(bad[, 1])]),
      ". Every source needs a treatment in every draw."
    )
  }
  values
}

# `draw(columns)` gives placebo draws, numbered from 1. Without an observed assignment, the first
# place is taken by draw 0.
collect_draws <- function(draw, count, design, data, observed) {
  fetch <- function(columns) {
    if (columns[1] > 1 || is.null(observed)) return(draw(columns - 1))
    cbind(observed, draw(columns[-1] - 1))
  }
  collect_assignments(fetch, count, nrow(data), design$cluster)
}

#' @export
bind_design.spill_design_draws <- function(design, data, observed, ids = NULL) {
  if (is.character(design$draws)) {
    refuse_argument("draws", "a numeric matrix, unless `spill_study()` has a `control`")
  }
  rows <- rows_by_name(design$draws, data, ids)
  draws <- if (is.null(rows)) align_rows(design$draws, data) else
    unname(design$draws[rows, , drop = FALSE])
  if (nrow(draws) != nrow(data)) {
    abort(
      "design", "`draws` has ", nrow(draws), " rows, but there are ", nrow(data), " sources. ",
      if (ncol(draws) == nrow(data)) "Transpose it with `t()`.",
      if (ncol(draws) != nrow(data)) "It needs a row for each source, in the order of `data`."
    )
  }
  design$draws <- check_draw_values(draws, "`draws`", rows %||% attr(data, "input_rows"))
  doses <- which(colSums(draws != 0 & draws != 1) > 0)
  if (length(doses) > 0 && !is.null(observed) && is_binary(observed)) {
    abort(
      "design", "`treatment` is 0 or 1, but `draws` holds other values in column ",
      first_few(doses), ". Remove any column of ids, and give doses as `amount`."
    )
  }
  design$n_draws <- ncol(draws)
  bind_design.spill_design_custom(design, data)
}

# Each source's row of `draws`, or NULL to go by position. Without `ids`, the row names are sought
# in the data.
rows_by_name <- function(draws, data, ids) {
  names <- rownames(draws)
  if (is.null(names) || !nrow(draws) %in% c(nrow(data), attr(data, "n_input"))) return(NULL)
  are_ids <- !is.null(ids) && all(seq_along(ids) %in% match_names(names, ids))
  keys <- if (are_ids) list("`id`" = ids) else possible_keys(data)
  found <- infer_nodes(names, data, "draws", keys)
  if (!is.null(found)) match(seq_len(nrow(data)), found)
}

#' @export
draw_assignments.spill_design_draws <- function(design, count, data, observed) {
  draw <- function(columns) design$draws[, pmax(columns, 1), drop = FALSE]
  collect_draws(draw, design$n_draws + 1, design, data, observed)
}

#' @export
list_assignments.spill_design_draws <- function(design) equally_likely(design$draws)

#' @export
bind_design.spill_design_custom <- function(design, data, observed, ids = NULL) {
  design$cluster <- read_groups(design$cluster, data)
  replace(design, "check_share", TRUE)
}

#' @export
draw_assignments.spill_design_custom <- function(design, count, data, observed) {
  # A sampler that uses data.table may write into its data.
  lent <- own_copy(data)
  one <- function(column) {
    values <- with_context(run_on_columns(design$sampler, lent), "user", "`sampler` failed")
    coding <- design[["arm_codes"]]
    if (!is.null(coding) && is.atomic(values) && length(values) == nrow(data)) {
      where <- function(at) name_rows(at, data)
      values <- label_codes(values, coding$arms, "`sampler`'s result", where) + coding$first
    }
    if (!holds_numbers(values) || length(values) != nrow(data)) {
      abort("design", "`sampler` must return a treatment for each of the ", nrow(data), " rows.")
    }
    as.double(values)
  }
  draw <- function(columns) {
    values <- matrix(vapply(columns, one, numeric(nrow(data))), nrow(data))
    check_draw_values(values, "`sampler`'s result", attr(data, "input_rows"))
  }
  collect_draws(draw, count, design, data, observed)
}
