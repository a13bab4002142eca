# The likelihood ratio of one value of a map against other exposures, its partners.

# `spillovers` is the p-value of no spillovers. If that is plausible, so is every value.
ratio_statistic <- function(spillovers = 0) {
  new_statistic(c("ratio", "reach"), "likelihood ratio",
    symbol = "LR", spillovers = max(spillovers, 0, na.rm = TRUE)
  )
}

#' @export
compute_statistic.spill_statistic_ratio <- function(statistic, engine, theta, ranked, on_progress) {
  size <- as.double(engine$sites$n) * engine$sites$assignments$count
  single <- check_flag(getOption("spillgmm.single", size >= 5e5), "spillgmm.single")
  pass <- ratio_pass(engine, theta, single, on_progress)
  doubtful <- colSums(matrix(pass$doubtful, length(engine$frames))) > 0
  if (!any(doubtful)) return(pass)
  again <- ratio_pass(engine, theta[doubtful, , drop = FALSE], FALSE)
  Map(replace, pass, list(rep(doubtful, each = length(engine$frames))), again)
}

# A pass with the rows that src/ratio.h describes, and `exact` as in moment_pass().
ratio_pass <- function(engine, theta, single, on_progress = NULL) {
  sites <- engine$sites
  held <- held_at(engine, theta)
  plan <- moment_plan(engine$test$dictionary, engine$hypothesis, theta, sites)
  exposure <- tested_field(engine, plan$theta)
  g <- summarize_columns(exposure, plan$column, sites)
  powers <- base_powers(held)
  base <- adjust_outcomes(held, sites, g, powers)
  full <- adjust_outcomes(held, sites, g, cbind(powers, exposure_powers(engine, held)))
  mass <- site_mass(engine)
  pass <- .Call(ffi_ratio, core_args(
    assignments = sites$assignments, n_sites = sites$n, cluster = sites$cluster, held = held$fields,
    exposure = exposure, column = plan$column, psi = plan$psi,
    projection = projection_plan(engine$test$projection, length(held$fields) + 1, held$n_own),
    weights = rbind(without_rounding(full$weights, mass), without_rounding(base$weights, mass)),
    n_weights = 2, mass = mass, single = single, on_progress = on_progress
  ))
  lapply(c(pass, list(exact = full$exact == 1)), matrix, nrow = 1)
}

#' @export
pass_results.spill_statistic_ratio <- function(engine, pass) {
  p_ratio <- pass_results.spill_statistic(engine, pass)$p.value
  statistic <- ifelse(pass$df == 0, 0, pass$statistic)
  list2DF(list(
    t = as.vector(pass$t), statistic = replace(as.vector(statistic), is.na(p_ratio), NA),
    p.ratio = p_ratio, p.value = pmax(p_ratio, engine$test$statistic$spillovers)
  ))
}

#' @export
path_curve.spill_statistic_ratio <- function(statistic, path) {
  list(y = path$p.value, label = "p-value", is_p_value = TRUE)
}

# The estimate has the least statistic in the 95% set, or on the whole grid if the set holds no
# tested value. With nothing to choose by, it is the value whose exposure shows most.
ratio_answer <- function(test, parameter, path) {
  loss <- ifelse(is_accepted(path$p.value, 0.95), path$statistic, NA)
  if (all(is.na(loss))) loss <- path$statistic
  if (all(is.na(loss))) loss <- -abs(path[["t"]] %||% numeric(nrow(path)))
  best <- first_least(loss)
  new_answer(test, parameter, path, parameter$values[best, , drop = FALSE], path[best, ])
}
