# Shocks that keep their size and take a random sign, as in a shift-share study.

#' @rdname designs
#' @export
design_shocks <- function(mean = NULL, cluster = NULL) {
  mean <- column_spec(mean, "mean")
  if (!is.null(mean$values)) check_numbers(mean$values, "mean")
  new_choice("design", "shocks", "shocks of random sign",
    mean = mean, cluster = column_spec(cluster, "cluster")
  )
}

# It gains the `observed` shocks, their `mirror` images about their means, and for each row the code
# of the `sign` that it takes.
#' @export
bind_design.spill_design_shocks <- function(design, data, observed, ids = NULL) {
  if (is.null(observed) || is_binary(observed)) {
    abort(
      "design", "`design_shocks()` needs the observed shocks as the study's `treatment`. For a ",
      "treatment of 0 and 1, use `design_complete()` or `design_bernoulli()`."
    )
  }
  means <- shock_means(design$mean, observed, data)
  gaps <- observed - means$values
  gaps[abs(gaps) <= long_rounding * max(abs(observed))] <- 0
  design$cluster <- read_groups(design$cluster, data)
  sign <- as.vector(design$cluster %||% design[["source"]] %||% seq_along(observed))
  n_signs <- length(unique(sign[gaps != 0]))
  if (n_signs %in% 1:5) {
    warn(
      "design", "With ", counted(n_signs, "cluster"), " of shocks there are only ", 2^n_signs,
      " assignments, too few for any test to reject at 5%. Check `cluster`."
    )
  }
  replace(design, c("observed", "mirror", "sign", "remarks"), list(
    observed, observed - 2 * gaps, sign, paste0("Each keeps its distance from ", means$words, ".")
  ))
}

#' @export
bind_histories.spill_design_shocks <- function(design, data, histories, arms, ids) {
  abort("design", "`design_shocks()` takes numbers, not arms. Leave out `control`.")
}

# The mean of each shock, as `values` and in `words`. A formula gives the fitted values of a
# regression. Whole numbers that repeat, such as periods, count in it as categories.
shock_means <- function(spec, observed, data) {
  if (is.null(spec)) return(list(values = mean(observed), words = "the mean of all"))
  if (!is.null(spec$values)) return(list(values = read_numbers(spec, data), words = "its `mean`"))
  check_columns_exist(spec$name, data, NULL, "mean")
  if (has_bar(spec$expression)) refuse_argument("mean", "written with `+`, and without `|`")
  frame <- control_frame(spec$expression %||% as.name(spec$name), data, spec$env %||% baseenv())
  for (name in names(frame)) {
    x <- frame[[name]]
    refuse_missing(if (is.matrix(x)) rowSums(x) else x, list(arg = "mean", label = name), data)
    repeats <- name %in% names(data) && is.numeric(x) && length(unique(x)) <= length(x) / 2
    if (repeats && all(x == round(x))) frame[[name]] <- factor(x)
    if (is.numeric(frame[[name]])) check_magnitude(x, list(arg = "mean", label = name), data)
  }
  residuals <- with_context(
    shock_residuals(observed, frame_rows(frame, TRUE)), "column", "Cannot evaluate `mean`"
  )
  list(values = observed - residuals, words = paste("its mean given", as_code(spec$label)))
}

# The residuals that lm() would give on a model `frame`. Terms made only of factors are absorbed.
shock_residuals <- function(y, frame) {
  terms <- attr(frame, "terms")
  y <- y - as.vector(stats::model.offset(frame) %||% 0)
  labels <- attr(terms, "term.labels")
  parts <- lapply(seq_along(labels), function(k) frame[attr(terms, "factors")[, k] > 0])
  absorbed <- vapply(parts, function(part) all(vapply(part, is.factor, NA)), NA)
  width <- function(part) prod(vapply(part, function(x) max(nlevels(x), NCOL(x)), 0))
  check_memory(
    32 * length(y) * sum(vapply(parts[!absorbed], width, 0)), "the slopes in `mean`",
    "Give it fewer slopes, or the means themselves as numbers"
  )
  intercept <- attr(terms, "intercept") == 1
  x <- stats::model.matrix(stats::reformulate(c(paste(+intercept), labels[!absorbed])), frame)
  if (!intercept && !any(absorbed)) return(qr.resid(qr(x), y))
  effects <- lapply(parts[absorbed], function(part) as_codes(cross_codes(lapply(part, as_codes))))
  whole <- new_frame("shock", seq_along(y), y, rep(1, length(y)), x, effects)
  as.vector(remove_controls(new_controls(whole, cbind(1, x)), matrix(y)))
}

# The shocks under these `signs`, clusters x assignments, of which 1 keeps the observed one.
signed_shocks <- function(design, signs) {
  ifelse(signs[design$sign, , drop = FALSE] == 1, design$observed, design$mirror)
}

# Each cluster takes each sign in half of the assignments, so that a shock's mean over them is its
# stated one, however large it is. The assignments are still exchangeable, so the tests stay valid.
#' @export
draw_assignments.spill_design_shocks <- function(design, count, data, observed) {
  check_assignment_memory(nrow(data), count, FALSE)
  signs <- t(replicate(max(design$sign), sample(rep_len(sample(0:1), count))))
  if (!is.null(observed)) signs <- signs == signs[, 1]
  fetch <- function(columns) signed_shocks(design, signs[, columns, drop = FALSE])
  collect_assignments(fetch, count, nrow(data), design$cluster)
}

#' @export
list_assignments.spill_design_shocks <- function(design) {
  signs <- join_distributions(max(design$sign), function(k) equally_likely(t(1:0)))
  bytes <- 24 * length(signs$prob) * length(design$sign)
  check_memory(bytes, "its assignments", "Give `draws` a number")
  equally_likely(signed_shocks(design, signs$values))
}

# For each lot, the code of the sign that it takes; NULL under any other design.
lot_signs <- function(study) {
  sign <- (study$design[["inner"]] %||% study$design)[["sign"]]
  if (!is.null(sign)) as_codes(sign[first_of(source_lots(study$assignments))])
}

# Permuting gives every source the same spread of shocks. That misstates the variance if the sizes
# of the observed ones go with the sources' total `weights` in the exposure.
warn_unequal_shocks <- function(weights, study) {
  if (is.null(study$treatment) || is_binary(study$treatment)) return()
  moving <- !never_changes(study)
  block <- interaction(study$design$block %||% 1, study$panel$period %||% 1)
  block <- rep_len(block, length(moving))[moving]
  # Ranks within blocks, since a lottery within blocks already allows for what differs between them.
  centred <- function(x) x - stats::ave(x, block)
  ranks <- function(x) centred(stats::ave(x, block, FUN = function(x) rank(x) / length(x)))
  weights <- weights[study$panel$source %||% TRUE] * abs(study$assignments$amount %||% 1)
  both <- cbind(ranks(abs(centred(study$treatment[moving]))), ranks(weights[moving]))
  moments <- crossprod(both)
  rho <- moments[1, 2] / sqrt(prod(diag(moments)))
  if (isTRUE(abs(rho) > max(0.2, 3.29 / sqrt(sum(moving))))) {
    warn(
      "shocks", "Sources with more weight have ", if (rho > 0) "larger" else "smaller",
      " shocks (rank correlation ", number(rho, 2), "), which permuting them ignores, so the ",
      "standard errors may be far too ", if (rho > 0) "small" else "large",
      ". `design_shocks()` keeps each shock's size."
    )
  }
}
