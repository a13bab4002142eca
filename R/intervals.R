# From quantities at many values of the map to one interval.
#
# A "table" has a column for each point, the estimate first: `value` and `se` by quantity, and by
# point the `excess` of its criterion and its `p_value`. `vcov` is the covariance at the estimate
# with the map fixed, and `delta` the one from the stacked sandwich. With `df`, profile and union
# intervals take t quantiles, and the others do too if `df_asked`.

# A quantity's gradient and its coefficients' covariance at one point. Under "delta" the map's
# parameters join the coefficients.
linear_form <- function(effect, quantity, point, stacked = FALSE) {
  if (is.null(quantity$gradient)) {
    return(list(gradient = matrix(1), vcov = matrix(quantity$variance[point])))
  }
  gradient <- matrix(quantity$gradient[, , point], nrow(quantity$value))
  if (!stacked) return(list(gradient = gradient, vcov = as_square(effect$solved$vcov[, point])))
  slopes <- central_difference(quantity$value[, -1, drop = FALSE], effect$points$differences)
  list(gradient = cbind(gradient, slopes), vcov = effect$solved$stacked)
}

form_vcov <- function(form) sandwich(form$gradient, form$vcov)

effect_table <- function(effect, quantity) {
  value <- quantity$value
  variance <- vapply(seq_len(ncol(value)), FUN.VALUE = numeric(nrow(value)), function(point) {
    diag(form_vcov(linear_form(effect, quantity, point)))
  })
  first <- linear_form(effect, quantity, 1)
  influence <- effect$solved$influence
  list(
    value = value, se = matrix(sqrt(pmax(variance, 0)), nrow(value)),
    excess = effect$points$excess, p_value = effect$points$p_value, vcov = form_vcov(first),
    delta = if (effect$uncertainty == "delta") form_vcov(linear_form(effect, quantity, 1, TRUE)),
    df = if (!is.null(influence)) effective_df(influence %*% t(first$gradient)),
    df_asked = isTRUE(effect$regression$small_sample)
  )
}

# Satterthwaite's degrees of freedom for a variance that is a sum over clusters with these shares.
effective_df <- function(influence) {
  pmax(colSums(influence^2)^2 / pmax(colSums(influence^4), 1e-300), 2)
}

table_df <- function(table, uncertainty) {
  used <- uncertainty %in% c("profile", "union") || isTRUE(table$df_asked)
  rep_len((if (used) table[["df"]]) %||% Inf, nrow(table$value))
}

new_estimates <- function(class, effect, quantity, fields, table = effect_table(effect, quantity)) {
  fields$uncertainty <- fields$uncertainty %||% effect$uncertainty
  x <- new_saved(c(fields, list(quantity = quantity, table = table)), c(class, "spill_estimates"))
  explain_gaps(x)
}

# No NA goes out without its reason.
explain_gaps <- function(x) {
  table <- x$table
  names <- rownames(table$value)
  known <- !is.na(table$value[, 1])
  no_variance <- known & table$se[, 1] == 0 & inherits(x, "spill_effect")
  if (any(no_variance)) {
    warn(
      "covariance", "The covariance gives ", first_few(ticked(names[no_variance])), " no ",
      "variance, so its standard error is NA. Choose another `covariance`, or check the outcome."
    )
    x$table$se[no_variance, ] <- NA
  }
  if (x$uncertainty == "delta" && anyNA(diag(table$delta)[known])) {
    warn(
      "estimable", "A term cannot be estimated one `step` from the estimate, so it has no interval."
    )
  }
  if (!x$uncertainty %in% c("profile", "union")) return(x)
  plausible <- plausible_points(table, x$uncertainty, 0.95)
  skipped <- is.na(table$value[known, plausible, drop = FALSE])
  if (any(skipped)) {
    note(
      "estimable", first_few(ticked(names[known][rowSums(skipped) > 0])), " cannot be estimated ",
      "at ", counted(sum(colSums(skipped) > 0), "plausible value"), " of the map, ",
      "left out of its interval."
    )
  }
  if (!any(plausible)) warn("empty", empty_union)
  x
}

empty_union <- paste(
  "The map's confidence set is empty, so the union interval is NA.",
  "The data reject every value on the grid."
)

plausible_points <- function(table, uncertainty, level) {
  if (uncertainty == "union") is_accepted(table$p_value, level) else
    table$excess < stats::qchisq(level, 1)
}

own_se <- function(table, uncertainty) {
  if (uncertainty != "delta") return(table$se[, 1])
  replace(sqrt(pmax(diag(table$delta), 0)), is.na(table$se[, 1]), NA)
}

# The lower and upper limits, a row for each quantity.
interval_limits <- function(table, uncertainty, level) {
  estimate <- table$value[, 1]
  critical <- stats::qt((1 + level) / 2, table_df(table, uncertainty))
  if (uncertainty %in% c("fixed", "delta")) {
    return(estimate + outer(critical * own_se(table, uncertainty), c(-1, 1)))
  }
  kept <- plausible_points(table, uncertainty, level)
  shrink <- 1
  if (uncertainty == "profile") shrink <- sqrt(1 - table$excess[kept] / stats::qchisq(level, 1))
  t(vapply(seq_along(estimate), FUN.VALUE = numeric(2), function(k) {
    margin <- critical[k] * shrink * table$se[k, kept]
    ends <- stats::na.omit(c(table$value[k, kept] - margin, table$value[k, kept] + margin))
    if (length(ends) == 0 || is.na(estimate[k])) return(c(NA_real_, NA_real_))
    # The scan and the two-step estimate need not be where the profile is lowest.
    range(ends, if (uncertainty == "profile") estimate[k])
  }))
}

# The level at which the interval first excludes 0. It holds 0 while one point's own interval does,
# or while it holds points of both signs.
zero_p_value <- function(table, uncertainty, k) {
  df <- table_df(table, uncertainty)[k]
  tail <- function(t) 2 * stats::pt(-abs(t), df)
  if (uncertainty %in% c("fixed", "delta")) {
    return(tail(table$value[k, 1] / own_se(table, uncertainty)[k]))
  }
  if (anyNA(interval_limits(table, uncertainty, 0.95)[k, ])) return(NA_real_)
  known <- !is.na(table$value[k, ] + table$se[k, ])
  value <- table$value[k, known]
  t <- ifelse(value == 0, 0, value / table$se[k, known])
  if (uncertainty == "union") {
    reach <- table$p_value[known]
    alone <- max(pmin(reach, tail(t)))
  } else {
    excess <- table$excess[known]
    reach <- replace(stats::pchisq(excess, 1, lower.tail = FALSE), 1, 1)
    alone <- profile_p_value(excess, t, df)
  }
  max(alone, min(max(reach[value > 0], 0), max(reach[value < 0], 0)))
}

profile_p_value <- function(excess, t, df) {
  if (is.infinite(df)) return(stats::pchisq(min(excess + t^2), 1, lower.tail = FALSE))
  room <- function(log_p) {
    half <- log_p - log(2)
    1 - min(excess / stats::qnorm(half, log.p = TRUE)^2 + (t / stats::qt(half, df, log.p = TRUE))^2)
  }
  ends <- c(-200, -1e-8)
  if (room(ends[1]) <= 0) return(0)
  if (room(ends[2]) >= 0) 1 else exp(stats::uniroot(room, ends, tol = 1e-10)$root)
}

reported_se <- function(table, uncertainty) {
  normal <- all(is.infinite(table_df(table, uncertainty)))
  if (uncertainty %in% c("fixed", "delta") && normal) return(own_se(table, uncertainty))
  limits <- interval_limits(table, uncertainty, 0.95)
  estimate <- table$value[, 1]
  pmax(estimate - limits[, 1], limits[, 2] - estimate) / stats::qnorm(0.975)
}
