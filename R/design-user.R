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

is_users_design <- function(design) inherits(design, c("spill_design_custom", "spill_design_draws"))

design_randomizr <- function(declaration) {
  need_package("randomizr", "draw from its declarations")
  new_choice("design", "randomizr", "a randomizr declaration", declaration = declaration)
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

# Reading draws ------------------------------------------------------------------------------------

# Beyond what the user gave, these designs may hold:
#   spellings  see treatment_spellings()
#   arm_codes  the `arms`, and the code of the `first` of them; see with_arm_codes()
#   binary     whether the observed treatment is 0 or 1
#   ids        the study's, by which a sampler may name its result

# A matrix of draws as numbers, read as the treatment was. `rows` are the user's numbers for its
# rows, and `what` names it.
read_draws <- function(values, design, what, rows) {
  where <- function(at) name_rows(rows[unique((at - 1) %% nrow(values) + 1)])
  x <- if (is.character(values)) clean_text(as.vector(values)) else as.vector(values)
  bad <- which(if (is.character(x)) is.na(x) else !is.finite(x) | abs(x) > largest_magnitude)
  if (length(bad) > 0) {
    abort(
      "design", what, " has missing or infinite values in ", where(bad),
      ". Every source needs a treatment in every draw."
    )
  }
  coding <- design[["arm_codes"]]
  spellings <- design[["spellings"]]
  marks <- holds_numbers(x) && is_binary(x)
  codes <- if (!marks && !is.null(spellings)) {
    by_distinct(x, function(x) spellings$code[quietly(match_ids(as_key(x), spellings$text))])
  }
  if (is.null(codes) || anyNA(codes)) {
    codes <- if (!is.null(coding)) label_codes(x, coding$arms, what, where) else
      if (is.character(x)) by_distinct(x, function(x) word_meanings(tolower(trim(x)))) else x
  }
  unread <- which(is.na(codes) | isTRUE(design[["binary"]]) & codes != 0 & codes != 1)
  if (length(unread) > 0) {
    abort(
      "design", what, " holds ", first_few(quoted(as_key(unique(x[unread])))),
      if (what == "`draws`") {
        paste(" in column", first_few(unique((unread - 1) %/% nrow(values) + 1)))
      },
      ". Write it as `treatment` is written, or with 1 for treated and 0 for untreated. ",
      "Remove any column of ids, and give doses as `amount`."
    )
  }
  matrix(as.double(codes) + coding$first %||% 0, nrow(values))
}

# Each source's place among the `names` of some draws, or NULL to go by position. Without `ids`, the
# names are sought in the data.
rows_by_name <- function(names, data, ids, arg) {
  if (!length(names) %in% c(nrow(data), attr(data, "n_input"))) return(NULL)
  are_ids <- !is.null(ids) && all(seq_along(ids) %in% match_names(names, ids))
  keys <- if (are_ids) list("`id`" = ids) else possible_keys(data)
  found <- infer_nodes(names, data, arg, keys)
  if (!is.null(found)) match(seq_len(nrow(data)), found)
}

# Checking draws -----------------------------------------------------------------------------------

# A number for each column, which two columns share only if they are equal.
fingerprints <- function(values) colSums(as.matrix(values) * sin(seq_len(NROW(values))))

# What the checks need of the draws so far, with these `values` added.
#   first   [sources] the first draw
#   others  [sources] how many draws differ from it
#   split   [sources] whether any draw sets it apart from the first of its cluster
#   prints  [draws] see fingerprints()
tally_draws <- function(tally, values, cluster) {
  first <- tally$first %||% values[, 1]
  list(
    first = first, others = rowSums(values != first) + tally$others %||% 0,
    split = splits_cluster(values, cluster) | tally$split %||% FALSE,
    prints = c(tally$prints, fingerprints(values))
  )
}

splits_cluster <- function(values, cluster) {
  if (is.null(cluster)) return(FALSE)
  rowSums(values != values[first_of(cluster)[cluster], , drop = FALSE]) > 0
}

row_order_remedy <- "Check the order of the rows, which `merge()` and `split()` change."

# The observed assignment must pass for one more draw, or its rank among them means nothing.
check_tally <- function(tally, observed, cluster, data, what) {
  if (is.null(observed)) return()
  check_draw_clusters(tally, observed, cluster, data, what)
  check_draw_variety(tally, observed, data, what)
}

check_draw_clusters <- function(tally, observed, cluster, data, what) {
  # A design may treat part of a cluster, but then the real assignment and the draws both do.
  split <- splits_cluster(as.matrix(observed), cluster)
  if (any(split) == any(tally$split)) return()
  rows <- which(cluster == cluster[match(TRUE, split | tally$split)])
  sides <- if (any(split)) c("`treatment`", what) else c(what, "`treatment`")
  refuse_assignment(
    sides[1], " varies inside `cluster`, as in ", name_rows(rows, data), ", and ", sides[2],
    " never does. ", if (any(split)) "Check `cluster`, and who is eligible." else row_order_remedy
  )
}

seed_remedy <-
  "Take any `set.seed()` out of the code that draws, and give `spill_study()` a `seed`."

check_draw_variety <- function(tally, observed, data, what) {
  n <- length(tally$prints)
  times <- tabulate(as_codes(tally$prints))
  distinct <- length(times)
  # The chance that `n` draws all miss one of `distinct + 1` equally likely assignments.
  unseen <- !fingerprints(observed) %in% tally$prints && (distinct / (distinct + 1))^n < 1e-6
  if (n > 1 && max(times) > 0.9 * n || unseen) {
    abort(
      "design", what, " has only ", counted(distinct, "distinct assignment"), " in ", big(n),
      " draws, so no test would be valid. ", seed_remedy
    )
  }
  # Under rare treatment, every draw is alone in treating some sources.
  alone <- which(tally$others == 0 & observed != tally$first)
  alone_in_draws <- sum(tally$others == 1 & observed == tally$first)
  if (n >= 19 && length(alone) > max(4, alone_in_draws)) {
    both_ways <- length(unique(observed[alone])) > 1
    (if (both_ways) abort else warn)(
      "design", what, " is the same in all ", big(n), " draws in ", name_rows(alone, data),
      ", where `treatment` is otherwise. ", row_order_remedy, " ", seed_remedy
    )
  }
}

# Supplied draws -----------------------------------------------------------------------------------

#' @export
bind_design.spill_design_draws <- function(design, data, observed, ids = NULL) {
  rows <- rows_by_name(rownames(design$draws), data, ids, "draws")
  draws <- if (is.null(rows)) align_rows(design$draws, data) else design$draws[rows, , drop = FALSE]
  if (nrow(draws) != nrow(data)) {
    abort(
      "design", "`draws` has ", nrow(draws), " rows, but there are ", nrow(data), " sources. ",
      if (ncol(draws) == nrow(data)) "Transpose it with `t()`.",
      if (ncol(draws) != nrow(data)) "It needs a row for each source, in the order of `data`."
    )
  }
  design <- bind_design.spill_design_custom(design, data, observed)
  design$draws <- read_draws(draws, design, "`draws`", rows %||% attr(data, "input_rows"))
  tally <- tally_draws(NULL, design$draws, design$cluster)
  check_tally(tally, observed, design$cluster, data, "`draws`")
  replace(design, "n_draws", ncol(draws))
}

#' @export
draw_assignments.spill_design_draws <- function(design, count, data, observed) {
  used <- seq_len(design$n_draws)
  # Draws that never repeat are a list of assignments, in which the observed one has one place.
  prints <- fingerprints(design$draws)
  own <- if (!is.null(observed) && !anyDuplicated(prints)) which(prints == fingerprints(observed))
  if (length(own) == 1 && length(used) > 1) {
    note("design", "Column ", own, " of `draws` is the observed assignment, and is counted once.")
    used <- used[-own]
  }
  draw <- function(columns) design$draws[, used[pmax(columns, 1)], drop = FALSE]
  collect_draws(draw, length(used) + 1, design, data, observed)
}

#' @export
list_assignments.spill_design_draws <- function(design) equally_likely(design$draws)

# Samplers -----------------------------------------------------------------------------------------

#' @export
bind_design.spill_design_custom <- function(design, data, observed, ids = NULL) {
  design$cluster <- read_groups(design$cluster, data)
  design$binary <- !is.null(observed) && is_binary(observed)
  design$ids <- ids
  replace(design, "check_share", TRUE)
}

# A function that runs the sampler once, and gives a plain vector with any names that it had.
sampler_runs <- function(sampler, data) {
  # A sampler that uses data.table may write into its data.
  lent <- own_copy(data)
  start <- globalenv()$.Random.seed
  last <- NULL
  function(column) {
    result <- with_context(run_on_columns(sampler, lent), "user", "`sampler` failed")
    values <- if (is.factor(result)) as.character(result) else bare_column(result)
    if (!(holds_numbers(values) || is.character(values)) || length(values) != nrow(data)) {
      abort("design", "`sampler` must return a treatment for each of the ", nrow(data), " rows.")
    }
    now <- list(values = values, stream = globalenv()$.Random.seed)
    if (identical(now, last) && !is.null(start) && !identical(now$stream, start)) {
      abort("design", "`sampler` sets its own seed, so its draws are the same. ", seed_remedy)
    }
    last <<- now
    stats::setNames(as.vector(values), if (is.matrix(result)) rownames(result) else names(result))
  }
}

# Whether the names of some results only show where each value came from, as after `sample(x)`.
are_shuffled_names <- function(results) {
  first <- results[[1]]
  length(unique(lapply(results, names))) > 1 &&
    all(vapply(results, function(x) identical(x[names(first)], first), NA))
}

# A function that puts a named result in the order of the data.
name_matcher <- function(data, ids) {
  wanted <- unmatched <- NULL
  function(values) {
    if (is.null(names(values)) || identical(names(values), unmatched)) return(values)
    rows <- match(wanted, names(values))
    if (is.null(wanted) || anyNA(rows)) rows <- rows_by_name(names(values), data, ids, "sampler")
    if (is.null(rows)) unmatched <<- names(values) else wanted <<- names(values)[rows]
    values[rows %||% TRUE]
  }
}

#' @export
draw_assignments.spill_design_custom <- function(design, count, data, observed) {
  what <- "`sampler`'s result"
  run <- sampler_runs(design$sampler, data)
  in_order <- tally <- NULL
  draw <- function(columns) {
    results <- lapply(columns, run)
    in_order <<- in_order %||%
      if (are_shuffled_names(results)) identity else name_matcher(data, design[["ids"]])
    values <- matrix(unlist(lapply(results, in_order), use.names = FALSE), nrow(data))
    values <- read_draws(values, design, what, attr(data, "input_rows"))
    if (!is.null(observed)) tally <<- tally_draws(tally, values, design$cluster)
    values
  }
  # What is said of the names differs from draw to draw only in the names that it quotes.
  drawn <- once_each(
    collect_draws(draw, count, design, data, observed),
    by = function(condition) substr(conditionMessage(condition), 1, 20)
  )
  check_tally(tally, observed, design$cluster, data, what)
  drawn
}
