# Warnings for an effect that a safer option, or another map, would change materially.

# `defaults` names the arguments that the user left alone.
advise_effect <- function(effect, defaults) {
  regression <- effect$regression
  if (!inherits(regression, "spill_regression_linear")) return()
  hypothesis <- regression$fit$hypothesis
  instead <- function(name, value) {
    regression[[name]] <- value
    tryCatch(
      quietly(solve_regression(regression, effect$points$theta[1, , drop = FALSE])),
      spillgmm_error = function(error) NULL
    )
  }
  if ("recenter" %in% defaults && isTRUE(regression$recenter) && length(hypothesis$variables) > 1) {
    advise_recenter(effect$solved, instead("recenter", "own"))
  }
  if ("covariance" %in% defaults && !by_lot(regression$covariance) && knows_lots(hypothesis)) {
    advise_lots(effect$solved, instead("covariance", replace(regression$covariance, "lots", TRUE)))
  }
}

advise_recenter <- function(solved, own) {
  if (is.null(own)) return()
  if (!is.null(own$unidentified)) {
    return(warn(
      "recenter",
      "Under this design the exposure is determined by own treatment, so an own effect ",
      "that varies passes for a spillover. With `recenter = \"own\"` the slope is NA."
    ))
  }
  coef <- solved$coef[, 1]
  moved <- which(abs(own$coef[, 1] - coef) > 0.5 * sqrt(diag(as_square(solved$vcov[, 1]))))
  if (length(moved) > 0) {
    warn(
      "recenter",
      "This design ties the exposure to own treatment. `recenter = \"own\"` allows for ",
      "that, and moves ", first_few(paste(
        ticked(rownames(solved$coef)[moved]), "from", number(coef[moved]), "to",
        number(own$coef[moved, 1])
      )), ". Prefer it."
    )
  }
}

advise_lots <- function(solved, by_lot) {
  wider <- which((by_lot$lot_scale %||% 1) > 1.25)
  if (length(wider) > 0) {
    warn(
      "covariance", "Effects seem to vary between places. `covariance = cov_placebo(lots = TRUE)` ",
      "allows for that, and widens the standard error of ", first_few(paste(
        ticked(rownames(solved$coef)[wider]), "by", percent(signif(by_lot$lot_scale[wider] - 1, 2))
      )), ". Prefer it."
    )
  }
}

# The usual mark of collinearity: a variance inflation factor of 10.
most_explained <- 0.9

# Warns if the exposures all but determine own treatment, and returns the warning's text.
warn_collinear <- function(solver, theta) {
  regression <- solver$regression
  hypothesis <- regression$fit$hypothesis
  is_own <- are_own(hypothesis)
  used <- rowSums(regression$terms$uses %||% matrix(TRUE, length(is_own))) > 0
  if (!any(used & is_own) || !any(used & !is_own)) return(NULL)
  variables <- design_variables(hypothesis, theta, solver$sites, regression$rows)[used]
  recentred <- remove_controls(solver$controls, do.call(cbind, lapply(variables, function(x) {
    (x$observed - x$expected)[regression$rows]
  })))
  own <- recentred[, is_own[used], drop = FALSE]
  left <- qr.resid(qr(recentred[, !is_own[used], drop = FALSE]), own)
  explained <- max(1 - colSums(left^2) / colSums(own^2), 0, na.rm = TRUE)
  if (explained <= most_explained) return(NULL)
  text <- paste0(
    "Own treatment and the exposure are nearly collinear (R-squared = ",
    number(explained, 1 - floor(log10(max(1 - explained, 1e-6)))), "), so their effects cannot be ",
    "told apart, and either estimate may be far off. That happens when every unit gives the ",
    "others much the same weights, or when the exposure is mostly the unit's own cluster. Use ",
    "more local weights, or `exclude` that cluster."
  )
  warn("collinear", text)
  text
}
