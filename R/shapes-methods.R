# The table by shape: what a fit of exposure_shapes(), or its effects, would be if one member were
# right by itself.

# One member must stand for the truth here, so the grid is finer than a mixture needs.
with_finer_members <- function(map) {
  radii <- map$details$radii
  between <- if (!map$parameter$in_hops) sqrt(radii[-1] * utils::head(radii, -1))
  finer <- sort(c(radii, between))
  members <- lapply(map$details$shapes, function(shape) {
    member_grid(shape, map$details$scales, if (shape == "ring") finer else radii, stride = 1)
  })
  with_members(map, do.call(rbind, members), finer)
}

# The reduction on some of its members, which are all those of another map.
reduction_among <- function(reduction, at) {
  known <- seq_along(reduction$known$on_y)
  columns <- c(known, length(known) + at)
  reduction$known$on_g <- reduction$known$on_g[, at, drop = FALSE]
  reduction$covariances <- lapply(
    reduction$covariances, function(x) x[columns, columns, drop = FALSE]
  )
  replace(reduction, c("members", "mean", "m", "h"), list(
    seq_along(at), reduction$mean[at], reduction$m[at], reduction$h[at, at, drop = FALSE]
  ))
}

# A row for each shape and scale of the `fit`, on this `frame`, with the rows that `read()` makes of
# the fit and the reduction that assume it.
by_family <- function(fit, read = function(alone, reduction) data.frame(row.names = 1),
                      frame = fit$frame) {
  if (!inherits(fit, "spill_shapes")) {
    abort(
      "argument", "`table = \"shapes\"` needs one fit of `exposure_shapes()`, or an effect or a ",
      "policy of one. With several arms, take each arm's fit alone."
    )
  }
  fit <- usable_fit(fit)
  map <- with_finer_members(searched_map(fit$hypothesis))
  finer <- quietly(refitted_shapes(fit, map, frame))
  reduction <- fit_reduction(finer)
  theta <- measured_members(map, reduction)
  against_all <- member_tests(reduction)$p.value
  families <- split(seq_len(nrow(theta)), 2 * theta[, "shape"] + theta[, "scale"])
  do.call(rbind, lapply(unname(families), function(at) {
    own <- with_members(map, theta[at, 1:3, drop = FALSE], map$details$radii)
    own$parameter$values[, 4:6] <- theta[at, 4:6]
    path <- member_tests(reduction, at)
    best <- which.min(path$statistic)
    answer <- new_answer(
      finer$answers$parameter$test, own$parameter, path,
      own$parameter$values[best, , drop = FALSE], path[best, ]
    )
    alone <- replace(finer, c("hypothesis", "parameter", "theta"), list(
      with_searched(finer$hypothesis, own), own$parameter, answer$theta
    ))
    alone$answers$parameter <- answer
    cbind(member_table(alone$theta),
      p.value = max(against_all[at]), quietly(read(alone, reduction_among(reduction, at))),
      row.names = NULL
    )
  }))
}

# The rows of an effect's terms in the exposure, or of a policy, were each family assumed.
effects_by_family <- function(x, level, rows_of = function(x) tidy(x, conf.level = level)) {
  if (inherits(x, "spill_combination")) refuse_argument("x", "an effect or a policy, for `table`")
  effect <- usable_effect(effect_of(x))
  mixed <- inherits(effect$regression, "spill_regression_mixture")
  frame <- if (mixed) effect$regression$frame else effect$fit$frame
  by_family(effect$fit, frame = frame, function(alone, reduction) {
    regression <- replace(effect$regression, "hypothesis", list(alone$hypothesis))
    uncertainty <- choose_uncertainty(alone, x$uncertainty)
    found <- if (!mixed) new_effect(alone, regression, uncertainty) else effect_at(
      alone, mixture_regression(regression, reduction, mixes = FALSE),
      effect_points(alone, uncertainty, NULL), uncertainty
    )
    if (inherits(x, "spill_policy")) found <- new_policy(found, x$request, advises = FALSE)
    rows <- rows_of(found)
    exposed <- rows$term == "policy" | mentions(rows$term, ".exposure")
    columns <- c("term", "estimate", "std.error", "conf.low", "conf.high")
    rows[exposed | !any(exposed), intersect(append(columns, "by", 1), names(rows))]
  })
}
