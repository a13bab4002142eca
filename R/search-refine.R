# A truth between grid points often leaves the set empty, or with one wrong value. So a small set
# gets finer values around it.

enough_values <- 5
most_refinements <- 3

# Whether values between those of the grid can give other exposures, at a known cost.
can_refine <- function(hypothesis, map = searched_map(hypothesis)) {
  whole <- map$parameter$whole ||
    inherits(map, "spill_map_ring") && identical(hypothesis$study$space$kind, "network")
  is_line(map$parameter) && !whole && !is_dense(map)
}

# The values to add in the gaps on both sides of each accepted one, or else of the estimate. Fifths
# and halves keep a round grid round.
finer_values <- function(answer, column = 1) {
  grid <- answer$parameter$values[, column]
  values <- sort(unique(grid))
  kept <- which(values %in% grid[is_accepted(answer$path$p.value, 0.95)])
  if (length(kept) >= min(enough_values, length(values))) return(numeric())
  around <- union(kept, match(answer$theta[1, column], values))
  gaps <- intersect(c(around - 1, around), seq_len(length(values) - 1))
  parts <- if (length(gaps) <= 3) 5 else 2
  added <- values[gaps] + outer(diff(values)[gaps], seq_len(parts - 1) / parts)
  setdiff(signif(added, 12), signif(values, 12))
}

# `engine` has the one outcome that gave `answer`. New values change the partners of the old, so
# every value is tested again, though those far from the set wait until the grid is settled.
refine_answer <- function(answer, engine) {
  for (round in seq_len(most_refinements)) {
    added <- finer_values(answer)
    if (length(added) == 0) break
    parameter <- answer$parameter
    before <- parameter$values[, 1]
    parameter$values <- as_grid(c(before, added), colnames(parameter$values))
    engine$test$dictionary <- partner_dictionary(parameter)
    retested <- function(path, rows) {
      if (any(rows)) path[rows, ] <- results_at(engine, parameter$values[rows, , drop = FALSE])
      ratio_answer(engine$test, parameter, `rownames<-`(path, NULL))
    }
    new <- !parameter$values %in% before
    near <- new | c(new[-1], FALSE) | c(FALSE, new[-length(new)])
    answer <- retested(answer$path[match(parameter$values, before), ], near)
    if (round == most_refinements || length(finer_values(answer)) == 0) {
      answer <- retested(answer$path, !near)
    }
  }
  answer
}

# An answer of spill_gmm() whose J test rejects may only have missed the truth. This is the best
# value between those beside its estimate, if J accepts that, and otherwise NULL.
answer_between <- function(answer, engine) {
  rejected <- function(answer) !is_accepted(j_test(answer)$p.value, 0.95)
  coarse <- can_refine(engine$hypothesis) &&
    !inherits(answer$parameter, c("spill_parameter_smooth", "spill_parameter_joint"))
  if (!coarse || !rejected(answer)) return(NULL)
  for (round in seq_len(most_refinements)) {
    parameter <- answer$parameter
    beside <- pmin(pmax(grid_row(parameter, answer$theta) + -1:1, 1), nrow(parameter$values))
    finer <- stats::approx(parameter$values[beside], n = 17)$y
    parameter$values <- as_grid(signif(finer, 12), colnames(parameter$values))
    answer <- search_parameter(parameter, engine)[[1]]
    if (!rejected(answer)) return(answer)
  }
}
