# How a regression's design terms vary within each site, over assignments. Every number here is a
# matrix of sites x points, and lists of those stand for vectors and matrices.

# The "basic" terms are the variables, and then each other design term without its multiplier.
#   plan         as from term_plan(), for them
#   n_variables  how many are variables
#   of_term      [design terms] each one's basic term
#   centred      [basic] the observed value less the mean
#   square       [basic] the mean square
#   covariance   [basic][basic] of each pair
basic_terms <- function(regression, plan, theta, sites) {
  hypothesis <- regression$fit$hypothesis
  n_variables <- length(hypothesis$variables)
  if (is.null(regression$terms$powers)) {
    of_term <- n_variables + seq_along(plan$held)
    plan$held <- c(variable_fields(hypothesis, theta, sites), plan$held)
    plan$powers <- diag(1L, length(plan$held))
  } else {
    all <- cbind(diag(1L, n_variables), plan$powers)
    codes <- as_codes(apply(all, 2, paste, collapse = " "))
    of_term <- codes[-seq_len(n_variables)]
    plan$powers <- all[, first_of(codes), drop = FALSE]
  }
  n <- ncol(plan$powers)
  pairs <- which(upper.tri(diag(n), diag = TRUE), arr.ind = TRUE)
  powers <- cbind(plan$powers, multiply_powers(
    plan$powers[, pairs[, 1], drop = FALSE], plan$powers[, pairs[, 2], drop = FALSE]
  ))
  found <- summarize_terms(sites, powers, plan$held, plan$exposure)
  means <- split_by_term(found$expected, ncol(powers))
  product <- function(a, b) means[[n + which(pairs[, 1] == min(a, b) & pairs[, 2] == max(a, b))]]
  each <- seq_len(n)
  new_structure("basic", list(
    plan = plan, n_variables = n_variables, of_term = of_term,
    centred = Map(`-`, split_by_term(found$observed, ncol(powers))[each], means[each]),
    square = lapply(each, function(a) product(a, a)),
    covariance = lapply(each, function(a) {
      lapply(each, function(b) product(a, b) - means[[a]] * means[[b]])
    })
  ))
}

# The indicator that a variable is not 0 changes nothing beside itself or a power of that variable.
multiply_powers <- function(a, b) ifelse(pmax(a, b) > 0, pmax(a, 0L) + pmax(b, 0L), pmin(a, b))

# Splits columns that run over `n` terms within points into a matrix for each term, and back.
split_by_term <- function(x, n) {
  lapply(seq_len(n), function(k) x[, seq(k, ncol(x), by = n), drop = FALSE])
}

join_by_term <- function(parts) matrix(do.call(rbind, parts), nrow(parts[[1]]))

sum_products <- function(a, b) Reduce(`+`, Map(`*`, a, b))

# A variance below this share of the mean square is rounding.
least_variance <- 1e-11

# The coefficients on every basic term, 0 but `among` some, of something whose covariances with
# those are `target`. A term gets 0 where the earlier ones explain it, or where it is not `usable`.
# They are `exact` where the covariances could be matched.
solve_within <- function(basic, among, target, usable = NULL) {
  system <- Map(function(a, right) c(basic$covariance[[a]][among], list(right)), among, target)
  n <- length(among)
  kept <- list()
  for (k in seq_len(n)) {
    pivot <- system[[k]][[k]]
    kept[[k]] <- pivot > least_variance * basic$square[[among[k]]] & (usable[[among[k]]] %||% TRUE)
    row <- lapply(system[[k]], `*`, ifelse(kept[[k]], 1 / pivot, 0))
    for (i in setdiff(seq_len(n), k)) {
      system[[i]] <- Map(function(x, y) x - system[[i]][[k]] * y, system[[i]], row)
    }
    system[[k]] <- Map(function(new, old) new + old * !kept[[k]], row, system[[k]])
  }
  coef <- lapply(basic$square, `*`, 0)
  exact <- coef[[1]] == 0
  for (k in seq_len(n)) {
    coef[[among[k]]] <- system[[k]][[n + 1]] * kept[[k]]
    size <- abs(target[[k]]) + sqrt(basic$square[[among[k]]])
    exact <- exact & (kept[[k]] | abs(system[[k]][[n + 1]]) <= 1e-6 * size)
  }
  list(coef = coef, exact = exact)
}

# Basic term `k` alone, as coefficients on them all.
unit_vector <- function(basic, k) {
  lapply(seq_along(basic$square), function(a) 0 * basic$square[[a]] + (a == k))
}

# What the basic terms `among` leave of term `k`, as coefficients; all 0 where nothing is left.
left_within <- function(basic, k, among, usable = NULL) {
  fitted <- solve_within(basic, among, basic$covariance[[k]][among], usable)$coef
  left <- Map(`-`, unit_vector(basic, k), fitted)
  varies <- sum_products(left, basic$covariance[[k]]) > least_variance * basic$square[[k]]
  lapply(left, `*`, varies)
}

# Each design term's instrument under `recenter = "own"`, as `coef` on the basic terms. A term in
# one variable is cleared of the other variables, and one in several of them all. `uses` is
# variables x design terms. A variable of which nothing is left anywhere is `lost` at that point,
# and the ones before it are not cleared of it. Variables flagged as `alike` are not cleared of each
# other.
own_instruments <- function(basic, uses, alike) {
  variables <- seq_len(basic$n_variables)
  others <- function(v) variables[variables != v & !(alike & alike[v])]
  usable <- vector("list", length(basic$square))
  for (v in rev(variables)[-length(variables)]) {
    alive <- colSums(left_within(basic, v, others(v), usable)[[v]]) > 0
    usable[[v]] <- rep(alive, each = nrow(basic$square[[v]]))
  }
  coef <- lapply(seq_along(basic$of_term), function(j) {
    among <- if (sum(uses[, j]) == 1) others(which(uses[, j])) else variables
    left_within(basic, basic$of_term[j], among, usable)
  })
  moves <- function(v) {
    any(basic$covariance[[v]][[v]][, 1] > least_variance * basic$square[[v]][, 1])
  }
  lost <- vapply(variables, function(v) isFALSE(usable[[v]][1]) && moves(v), NA)
  list(coef = coef, lost = lost)
}

# "Loadings" are scores, as [quantities][basic] coefficients on the centred basic terms. This is
# their pass, with a moment for each quantity.
loading_pass <- function(basic, loadings, sites, statistic = "observed", keep = "nothing") {
  plan <- basic$plan
  n <- length(loadings)
  n_points <- ncol(basic$square[[1]])
  mixing <- do.call(rbind, lapply(unlist(loadings, recursive = FALSE), as.vector))
  run_pass(sites,
    held = plan$held, exposure = plan$exposure, column = seq_len(n_points),
    psi = list(kind = "terms", powers = plan$powers, mixing = mixing),
    projection = list(kind = "poly", powers = matrix(0L, nrow(plan$powers), 1)),
    psi_of = seq_len(n), weight_of = rep(1L, n), n_weights = 1,
    weights = rep(1, sites$n * n_points), statistic = statistic, keep = keep
  )
}
