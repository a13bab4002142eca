# The regression's line, set against the cells of spill_response().

# The regression's `slope`, what it predicts for each cell's `mean` and `contrast`, and the
# `p.value` of its fit.
response_line <- function(fit, cells, point) {
  coef <- tryCatch(spillgmm_error = function(error) NULL, quietly(coef_at_estimate(fit)))
  slope <- unname(coef[match(cells$channel, gsub("`", "", names(coef)))] %||% NA_real_)
  if (is.na(slope)) {
    return(list(slope = NA_real_, p.value = NA_real_, contrast = NA_real_, mean = NA_real_))
  }
  own <- replace(coef, is.na(coef), 0)[seq_len(ncol(point$own))]
  fitted <- point$own %*% own + slope * point$exposure
  predicted <- lapply(point$weights, crossprod, fitted)
  left <- as.vector(point$y - fitted)
  level <- stats::weighted.mean(left, cells$frame$weights)
  known <- function(x, value) replace(as.vector(x), is.na(value), NA)
  list(
    slope = slope, p.value = line_p_value(left - level, cells, point),
    contrast = known(predicted$contrast, point$contrast$value),
    mean = known(level + predicted$mean, point$mean$value)
  )
}

# If the line is right, what it has `left` has the same mean in a cell as among all who can reach
# it. The gaps make a quadratic form, less the directions in which fitting the line shrinks them.
line_p_value <- function(left, cells, point) {
  tested <- point$counts$n > 0
  weights <- point$weights$mean[, tested, drop = FALSE]
  terms <- cbind(point$own, point$exposure)
  if (sum(tested) <= 1 + ncol(terms)) return(NA_real_)
  among_all <- reach_shares(point$reaches[, tested], cells$frame)
  gaps <- t(point$placebo(left)$mean[, tested]) - as.vector(crossprod(among_all, left))
  gaps[is.na(gaps)] <- 0
  drawn <- cells$sites$assignments
  whiten <- covariance_root(gaps %*% (t(gaps) * prop.table(assignment_weights(drawn))), TRUE)
  fitted <- qr(whiten %*% crossprod(weights - among_all, terms))
  statistics <- colSums(qr.resid(fitted, whiten %*% gaps)^2)
  # Slopes that vary make some cells noisier than fixed values can show.
  around <- left - as.vector((weights > 0) %*% crossprod(weights, left))
  statistics[1] <- statistics[1] / mean(extra_noise(weights, around))
  share_as_large(statistics, statistics[1], drawn)
}
