#' The efficiency gain from more moments
#'
#' For a fit with [moments_sieve()], gives the Wald variance under each nested set of moments, or
#' *dictionary*:
#' \deqn{\mathrm{Var}(\hat\theta) = (G' \Omega^{+} G)^{-1},}{Var(theta) = 1 / (G' Omega^+ G),}
#' where \eqn{G} is the moments' Jacobian and \eqn{\Omega^+} the pseudo-inverse of their covariance,
#' both at the estimate. It also gives \eqn{\Omega^+ G}, the optimal combination of the moments in
#' the largest, with a column for each free parameter. Where the curve levels off, more moments add
#' little. A dictionary with too few moments to identify the parameters has infinite variances.
#'
#' Noise in \eqn{G} makes every added moment look useful, so the curve always falls. For a ring, use
#' a `step` of several grid values, and take intervals from [confidence_set()]. An index's variances
#' are those before `vcov()` widens them. Its weights sum to one, so its heaviest band is not free.
#'
#' @param fit A fit made with [moments_sieve()], with one continuous parameter or several.
#' @param step The half-width of the central difference; one grid step by default.
#' @param x The result.
#' @param ... For `plot()`, passed to [graphics::plot()].
#' @return A list of class `spill_sieve`. The data frame `variance` has the `size`, `df`, `variance`
#'   and `std.error` of each dictionary, and `vcov` has its whole matrix. `combination` has each
#'   moment's band (`lower`, `upper`), `transform` (1 is the outcome itself; k is a cosine of its
#'   ranks with k half-waves) and `weight`. With several parameters, both data frames have rows for
#'   each `term`. With several exposures, `combination` names each moment's `exposure`, and for one
#'   without distance it has the grid value, `at`.
#' @inherit spillgmm-package references
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' ring <- exposure_ring(1:20, ~population, exclude = ~ward)
#' sieve <- spill_sieve(spill_gmm(income ~ baseline, study, ring, moments = moments_sieve(16)))
#' sieve
#' plot(sieve)
#' @order 1
#' @export
spill_sieve <- function(fit, step = NULL) {
  fit <- check_fit(fit)
  if (!has_sieve(fit)) {
    refuse_argument("fit", "made with `moments_sieve()` and a continuous parameter to estimate")
  }
  dictionary <- fit_test(fit, "map")$dictionary
  linear <- linearize_fit(fit, step)
  directions <- `rownames<-`(linear$points$directions, colnames(fit$theta))
  free <- rownames(directions)[max.col(t(directions), "first")]
  directions <- directions[rowSums(directions != 0) > 0, , drop = FALSE]
  terms <- rownames(directions)
  whitening <- lapply(dictionary$sizes, function(size) {
    first <- seq_len(size)
    hac_directions(linear$covariance[first, first], linear$floor[first])$into
  })
  vcov <- lapply(stats::setNames(whitening, dictionary$sizes), function(into) {
    slopes <- crossprod(into, linear$jacobian[seq_len(nrow(into)), , drop = FALSE])
    inverse <- invert_information(crossprod(slopes))
    values <- if (is.null(inverse)) diag(Inf, length(terms)) else sandwich(directions, inverse)
    matrix(values, length(terms), dimnames = list(terms, terms))
  })
  variance <- unlist(lapply(vcov, diag), use.names = FALSE)
  each <- function(x) rep(x, each = length(terms))
  moments <- describe_moments(dictionary, fit$hypothesis)
  tables <- list(
    variance = data.frame(
      size = each(dictionary$sizes), term = terms, df = each(vapply(whitening, ncol, 0L)),
      variance = variance, std.error = sqrt(variance)
    ),
    combination = data.frame(
      term = rep(free, each = nrow(moments)), moments, row.names = NULL,
      weight = as.vector(tcrossprod(whitening[[length(whitening)]]) %*% linear$jacobian)
    )
  )
  if (ncol(fit$theta) == 1) tables <- lapply(tables, function(table) table[names(table) != "term"])
  labels <- if (inherits(fit$parameter, "spill_parameter_weights")) {
    paste("weight on", with_unit(terms, fit$parameter[["distance_unit"]]))
  } else {
    vapply(terms, parameter_label, "", parameter = fit$parameter, USE.NAMES = FALSE)
  }
  new_saved(c(tables, list(vcov = vcov, title = outcome_title(fit), parameter = labels)),
    class = "spill_sieve"
  )
}

has_sieve <- function(fit) {
  !is.null(fit_test(fit, "map")$dictionary$sizes) && fit$parameter$n_free > 0
}

# A row for each moment, with the columns that tell this dictionary's moments apart.
describe_moments <- function(dictionary, hypothesis) {
  table <- do.call(rbind, lapply(dictionary$functions, function(own) {
    parameter <- hypothesis$variables[[own$variable]]$map$parameter
    at <- vapply(seq_len(own$count), FUN.VALUE = "", function(k) {
      if (length(own[["theta"]]) == 0) NA_character_ else
        describe_theta(own$theta[k, , drop = FALSE], parameter)
    })
    data.frame(exposure = own$variable, lower = own$lower %||% NA, upper = own$upper %||% NA, at)
  }))
  shown <- c(is_joint(hypothesis), colSums(!is.na(table[-1])) > 0)
  cbind(table[dictionary$psi_of, shown, drop = FALSE], transform = dictionary$weight_of)
}

#' @rdname spill_sieve
#' @param digits The significant digits of printed tables.
#' @export
print.spill_sieve <- function(x, ..., digits = 3) {
  warn_unused("print", ...)
  digits <- check_digits(digits)
  what <- if (length(x$parameter) == 1) x$parameter else "parameters"
  say_title("Variance of the ", what, " by dictionary size, for ", x$title)
  say_table(x$variance, digits)
  say("The optimal combination of the moments is in `$combination`.")
  invisible(x)
}

#' @export
tidy.spill_sieve <- function(x, ...) {
  warn_unused("tidy", ...)
  own_copy(x$variance)
}

#' @rdname spill_sieve
#' @export
plot.spill_sieve <- function(x, ...) {
  draw_charts(charts_of(x), ...)
  invisible(x)
}

#' @export
charts_of.spill_sieve <- function(x, level, ...) {
  size <- unique(x$variance$size)
  errors <- matrix(x$variance$std.error, length(x$parameter))
  errors[is.infinite(errors)] <- NA
  lapply(seq_along(x$parameter), function(k) {
    marks <- list(
      zero_mark(), line_mark(size, errors[k, ], main = TRUE),
      point_mark(size, errors[k, ], main = TRUE)
    )
    ylab <- paste("SE of", x$parameter[k])
    new_chart(marks, "moments in the dictionary", ylab, x$title, xticks = size)
  })
}
