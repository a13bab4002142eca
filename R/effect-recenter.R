# Recentring on own treatment, by regressions over the assignments within each site. These run for
# all sites and points at once: each scalar is a matrix of sites x points, and lists of those stand
# for vectors and matrices.

# The "basic" terms are the variables, and then each other design term without its multiplier.
#   plan         as from term_plan(), for them
#   n_variables  how many are variables
#   of_term      [design terms] each one's basic term
#   any_dose     the basic term that marks a dose above 0, for `.treatment == 0`; or NULL
#   observed     [basic] the value under the observed assignment, and its mean in `expected`
#   centred      [basic] their difference
#   square       [basic] the mean square, against which a variance is judged: see judged_square()
#   covariance   [basic][basic] of each pair
# `general` says that the terms of `plan` are its fields, and not products of powers.
basic_terms <- function(hypothesis, plan, theta, sites, general = FALSE) {
  n_variables <- length(hypothesis$variables)
  any_dose <- NULL
  if (general) {
    of_term <- n_variables + seq_along(plan$held)
    plan$held <- c(variable_fields(hypothesis, theta, sites), plan$held)
    plan$powers <- diag(1L, length(plan$held))
    if (has_own(hypothesis) && !is_binary(hypothesis$study$treatment)) {
      plan$powers <- cbind(plan$powers, -plan$powers[, 1])
      any_dose <- ncol(plan$powers)
    }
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
  observed <- split_by_term(found$observed, ncol(powers), each)
  new_structure("basic", list(
    plan = plan, n_variables = n_variables, of_term = of_term, any_dose = any_dose,
    observed = observed, expected = means[each], centred = Map(`-`, observed, means[each]),
    square = lapply(each, function(a) judged_square(product(a, a))),
    covariance = lapply(each, function(a) {
      lapply(each, function(b) product(a, b) - means[[a]] * means[[b]])
    })
  ))
}

# A site whose term is lost in the rounding of the largest site's, as far out in a kernel's tail,
# counts as one where it does not vary. Its own scale would make it look like any other.
judged_square <- function(square) {
  least <- pmax(rounding_variance * apply(square, 2, max), least_norm^2)
  pmax(square, rep(least, each = nrow(square)))
}

# The powers of a product of terms. The indicator 1{x != 0}, coded -1, times itself is itself, and
# times a power of x is that power.
multiply_powers <- function(a, b) ifelse(pmax(a, b) > 0, pmax(a, 0L) + pmax(b, 0L), pmin(a, b))

sum_products <- function(a, b) Reduce(`+`, Map(`*`, a, b))

# Solves the normal equations of a regression on the basic terms `among`, whose covariances with the
# response are `target`. Returns `coef` on all the basic terms: 0 for one that is not `among` them,
# not `usable`, or collinear with earlier ones. `exact` says where every equation holds.
solve_within <- function(basic, among, target, usable = NULL) {
  system <- Map(function(a, right) c(basic$covariance[[a]][among], list(right)), among, target)
  n <- length(among)
  kept <- list()
  for (k in seq_len(n)) {
    pivot <- system[[k]][[k]]
    kept[[k]] <- pivot > least_variance * basic$square[[among[k]]] & (usable[[among[k]]] %||% TRUE)
    row <- lapply(system[[k]], `*`, replace(1 / pivot, !kept[[k]], 0))
    for (i in setdiff(seq_len(n), k)) {
      system[[i]] <- Map(function(x, y) x - system[[i]][[k]] * y, system[[i]], row)
    }
    system[[k]] <- if (isTRUE(all(kept[[k]]))) row else
      Map(function(new, old) new + old * !kept[[k]], row, system[[k]])
  }
  coef <- lapply(basic$square, `*`, 0)
  exact <- coef[[1]] == 0
  for (k in seq_len(n)) {
    coef[[among[k]]] <- system[[k]][[n + 1]] * kept[[k]]
    size <- abs(target[[k]]) + sqrt(basic$square[[among[k]]])
    exact <- exact & (kept[[k]] | abs(system[[k]][[n + 1]]) <= material_share * size)
  }
  list(coef = coef, exact = exact)
}

# Basic term `k` alone, as coefficients on them all.
unit_vector <- function(basic, k) {
  lapply(seq_along(basic$square), function(a) 0 * basic$square[[a]] + (a == k))
}

# The residual of the sum of basic terms with these `weights` on the terms `among`, as coefficients
# on them all. It is 0 where the fit is perfect.
residual_within <- function(basic, weights, among, usable = NULL) {
  used <- which(weights != 0)
  target <- lapply(basic$covariance, function(row) sum_products(row[used], weights[used]))
  residual <- Map(`-`, weights, solve_within(basic, among, target[among], usable)$coef)
  square <- sum_products(basic$square[used], weights[used]^2)
  lapply(residual, `*`, sum_products(residual, target) > least_variance * square)
}

# Each design term's instrument under `recenter = "own"`, as `coef` on the basic terms:
# - A main effect's is its residual on the other variables, except on other bands of distance.
# - An interaction's is its residual on all of them, except on an exposure that the unit's main
#   effects do not span. Partialling that out would remove the slope that the interaction estimates.
# A variable whose residual is 0 at every site is `lost` at that point, and is not partialled out of
# the ones before it. Nor is one that is `tied` there partialled out of own treatment.
own_instruments <- function(basic, terms, hypothesis, sites, tied) {
  variables <- seq_len(basic$n_variables)
  is_own <- are_own(hypothesis)
  is_band <- are_bands(hypothesis)
  others <- function(v) variables[variables != v & !(is_band & is_band[v])]
  usable <- rep(list(TRUE), length(basic$square))
  for (v in rev(variables)[-length(variables)]) {
    residual <- residual_within(basic, +(seq_along(usable) == v), others(v), usable)
    usable[[v]] <- rep(colSums(residual[[v]]) > 0, each = nrow(basic$square[[v]]))
  }
  parts <- terms[["parts"]] %||% whole_parts(terms$uses, is_own)
  used <- rowSums(terms$uses) > 0
  no_main <- used & vapply(parts[variables], function(x) all(x == 0), NA)
  cleared_of <- c(
    lapply(variables, others), list(which(!(no_main & is_own)), c(variables, basic$any_dose))
  )
  where <- rep(list(usable), length(parts))
  for (k in c(which(is_own), length(variables) + 1)) {
    for (v in which(rowSums(tied) > 0)) {
      where[[k]][[v]] <- usable[[v]] & rep(!tied[v, ], each = sites$n)
    }
  }
  if (any(parts[[length(parts)]] != 0)) {
    exposures <- which(used & !is_own)
    spanned <- Map(is_spanned, exposures, parts[exposures], MoreArgs = list(basic, terms, sites))
    where[[length(parts)]][exposures] <- Map(`&`, usable[exposures], spanned)
    where[[length(parts)]][basic$any_dose] <- list(!Reduce(`&`, spanned, TRUE))
  }
  on_basic <- outer(seq_along(usable), basic$of_term, `==`)
  coef <- lapply(seq_along(basic$of_term), function(j) {
    has <- which(vapply(parts, function(part) any(part[, j] != 0), NA))
    Reduce(function(a, b) Map(`+`, a, b), lapply(has, function(k) {
      residual_within(basic, as.vector(on_basic %*% parts[[k]][, j]), cleared_of[[k]], where[[k]])
    }))
  })
  moves <- function(v) {
    any(basic$covariance[[v]][[v]][, 1] > least_variance * basic$square[[v]][, 1])
  }
  lost <- vapply(variables, function(v) isFALSE(usable[[v]][1]) && moves(v), NA)
  list(coef = coef, lost = lost)
}

# Own treatment may determine a unit's exposure, as when all the eligible in a village are treated
# together. Such a unit cannot tell its direct effect from that spillover. If they are most of the
# units that have both, the few others should not speak for them. The exposure is then "tied", and
# the spillover that comes with own treatment counts in the direct effect. Gives variables x points.
tied_exposures <- function(basic, hypothesis, sites) {
  is_own <- are_own(hypothesis)
  tied <- matrix(FALSE, length(is_own), ncol(basic$square[[1]]))
  if (!any(is_own)) return(tied)
  varies <- function(v, given = integer()) {
    residual_within(basic, +(seq_along(basic$square) == v), given)[[v]] != 0
  }
  randomized <- Reduce(`|`, lapply(which(is_own), varies)) * tabulate(sites$of_unit, sites$n)
  for (v in which(!is_own)) {
    free <- colSums(randomized * varies(v, which(is_own)))
    tied[v, ] <- free < colSums(randomized * varies(v)) / 2
  }
  tied
}

# What own treatment brings with it in the design terms of `tied` exposures: the `own` variables'
# fields, and for each of them the terms' `slopes` on it, sites x (terms within points).
own_slopes <- function(basic, terms, hypothesis, sites, tied) {
  if (!any(tied)) return(NULL)
  own <- which(are_own(hypothesis))
  by_term <- lapply(seq_along(basic$of_term), function(j) {
    slopes <- solve_within(basic, own, basic$covariance[[basic$of_term[j]]][own])$coef[own]
    lapply(slopes, `*`, rep(colSums(tied & terms$uses[, j]) > 0, each = sites$n))
  })
  list(
    own = held_fields(hypothesis, NULL, sites)[own],
    slopes = lapply(seq_along(own), function(k) join_by_term(lapply(by_term, `[[`, k)))
  )
}

# Whether, at each site and point, variable `v` is in the span of the terms in its `main` effects.
is_spanned <- function(v, main, basic, terms, sites) {
  applies <- rep(list(FALSE), length(basic$square))
  for (j in which(rowSums(main != 0) > 0)) {
    k <- basic$of_term[j]
    units <- (terms$multiplier[, j] %||% rep(1, length(sites$of_unit))) != 0
    applies[[k]] <- applies[[k]] | as.vector(sum_by(+units, sites$of_unit)) > 0
  }
  residual <- residual_within(basic, +(seq_along(applies) == v), unique(basic$of_term), applies)
  Reduce(`&`, lapply(residual, `==`, 0))
}

# The `variables` of design_variables(), with each exposure's `expected` value given own treatment.
# That of a tied one would be the exposure itself for most, and would take over the direct effect.
given_own <- function(variables, hypothesis, theta, sites, rows) {
  plan <- variable_plan(hypothesis, theta, sites, diag(1L, length(variables)))
  basic <- basic_terms(hypothesis, plan, theta, sites)
  own <- which(are_own(hypothesis))
  site <- sites$of_unit[match(seq_len(sites$n_unit_rows), rows)]
  for (k in setdiff(which(!tied_exposures(basic, hypothesis, sites)[, 1]), own)) {
    slopes <- solve_within(basic, own, basic$covariance[[k]][own])$coef
    variables[[k]]$expected <- variables[[k]]$expected + sum_products(slopes, basic$centred)[site]
  }
  variables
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
