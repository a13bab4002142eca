# Splits each design term into its main effects and its interaction, however the formula spells it.
# `I((1 - .treatment) * .exposure)` beside `I(.treatment * .exposure)` holds the same functions as
# `.treatment * .exposure`, and so must get the same instruments and covariance.

# The sets of variables that a part may depend on: each alone, the own arms together, and then all.
variable_sets <- function(is_own) {
  c(as.list(seq_along(is_own)), list(which(is_own), seq_along(is_own)))
}

# A terms x terms matrix for each of variable_sets(). Column j gives term j's part as a sum of the
# terms, so the matrices add up to the identity. Here each term goes whole to the first set that
# holds its variables, which is right for a product of powers.
whole_parts <- function(uses, is_own) {
  sets <- variable_sets(is_own)
  home <- apply(uses, 2, function(used) Position(function(set) all(which(used) %in% set), sets))
  lapply(seq_along(sets), function(k) diag(as.double(home == k), length(home)))
}

# The same from the terms' values. `under(set)` gives those with every other variable at its origin.
# A term's part in one set is as much of that as the formula has terms for.
probed_parts <- function(under, uses, is_own) {
  parts <- whole_parts(uses, is_own)
  sets <- variable_sets(is_own)
  values <- lapply(c(sets, list(integer())), under)
  finite <- is.finite(rowSums(do.call(cbind, values)))
  if (!any(finite)) return(parts)
  values <- lapply(values, function(x) (x - values[[length(values)]])[finite, , drop = FALSE])
  whole <- values[[length(sets)]]
  size <- sqrt(colSums(whole^2))
  size[size == 0] <- 1
  scaled <- function(x) x / rep(size, each = nrow(x))
  mixed <- colSums(uses) > 1
  for (k in seq_along(sets)) {
    pure <- null_space(scaled(whole - values[[k]]))
    part <- pure %*% least_norm_solution(scaled(whole) %*% pure, scaled(values[[k]]))
    if (k == length(sets)) part <- diag(length(size))
    inner <- Filter(function(j) all(sets[[j]] %in% sets[[k]]), seq_len(k - 1))
    ratio <- outer(size, size, `/`)
    part <- part - Reduce(`+`, parts[inner], 0) * ratio
    parts[[k]][, mixed] <- (replace(part, abs(part) < probe_tolerance, 0) / ratio)[, mixed]
  }
  parts
}

# Columns of length 1 that cancel to within this are one function.
probe_tolerance <- 1e-9

null_space <- function(x) {
  found <- svd(x, nu = 0, nv = ncol(x))
  found$v[, c(found$d, numeric(ncol(x)))[seq_len(ncol(x))] < probe_tolerance, drop = FALSE]
}

least_norm_solution <- function(x, y) {
  if (ncol(x) == 0) return(matrix(0, 0, ncol(y)))
  found <- svd(x)
  found$v %*% (ifelse(found$d > probe_tolerance, 1 / found$d, 0) * crossprod(found$u, y))
}

# The parts of terms that only R can evaluate, or NULL if none has several variables. Every unit is
# tried with several own treatments, so that no interaction hides in an empty cell.
general_parts <- function(general, observed, is_own) {
  if (all(colSums(general$uses) == 1)) return(NULL)
  n <- length(observed[[1]])
  donors <- if (any(is_own)) first_of(cross_codes(lapply(observed[is_own], as_codes))) else 1
  donors <- donors[evenly_spaced(length(donors), most_arms)]
  rows <- rep(seq_len(n), length(donors))
  probe <- Map(function(x, own) x[if (own) rep(donors, each = n) else rows], observed, is_own)
  under <- function(set, origin) {
    values <- replace(lapply(origin, rep, length(rows)), set, probe[set])
    suppressWarnings(general_columns(general, rows, values))
  }
  origin <- lapply(observed, function(x) 0)
  defined <- tryCatch(all(is.finite(under(NULL, origin))), spillgmm_error = function(error) FALSE)
  if (!defined) origin <- lapply(observed, function(x) x[which.min(abs(x))])
  probed_parts(function(set) under(set, origin), general$uses, is_own)
}

# The matrix that turns the terms' coefficients into those of their parts.
part_contrasts <- function(parts) {
  all <- do.call(cbind, parts)
  found <- qr(all)
  solve(all[, found$pivot[seq_len(nrow(all))], drop = FALSE], tol = 0)
}
