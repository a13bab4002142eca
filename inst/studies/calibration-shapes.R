# exposure_shapes() on the test beds, under truths that it assumes and that it does not. See
# calibration.R.

as_share <- function(weights) weights / pmax(rowSums(weights), .Machine$double.xmin)

# Each truth's weights at distances `d`, for a bed's radius `r` and the default `within`.
shape_truths <- local({
  ring <- function(d, r, ...) d <= r
  decay <- function(d, r, ...) exp(-2 * d / r)
  shares <- function(kernel) function(...) as_share(kernel(...))
  list(
    "ring of shares" = shares(ring), "ring of counts" = ring, "decay of shares" = shares(decay),
    "decay of counts" = decay, "power of shares" = shares(function(d, r, ...) (1 + 2 * d / r)^-4),
    "six nearest" = shares(function(d, ...) t(apply(d, 1, rank, ties.method = "first")) <= 6),
    "straight line" = shares(function(d, r, ...) pmax(1 - d / (1.5 * r), 0)),
    "two rings" = function(d, r, ...) as_share(d <= 0.6 * r) + as_share(d <= 1.8 * r),
    "two rings, one at within" = function(d, r, within) {
      as_share(d <= 0.8 * r) + as_share(d <= within)
    },
    "count over its root" = function(d, r, ...) (d <= r) / sqrt(pmax(rowSums(d <= r), 1))
  )
})

# The slope, as a multiple of its placebo standard error without spillovers.
shape_signals <- c(strong = 7, weak = 3.5, none = 0)

# Each scenario has a `truth`, a `signal`, and perhaps a `twist` of twisted_outcome().
shape_scenarios <- local({
  on_ring <- function(twist, signal) {
    expand.grid(truth = "ring of shares", signal = signal, twist = twist, stringsAsFactors = FALSE)
  }
  rbind(
    expand.grid(
      truth = names(shape_truths), signal = c("strong", "weak"), twist = "",
      stringsAsFactors = FALSE
    ),
    on_ring(c("slope by side", "untreated alone", "concave", "changes sign"), "strong"),
    on_ring(c("outlier", "direct by density", "15% treated"), c("strong", "none")),
    on_ring(c("direct by side", ""), "none")
  )
})

# One truth on a bed: the `weights` of its exposure, and its placebo standard `error`.
plant_shape <- function(truth, bed, within) {
  weights <- shape_truths[[truth]](bed$apart, bed$radius, within)
  weights <- weights / mean(rowSums(weights))
  list(weights = weights, error = placebo_error(bed, weights))
}

true_reaches <- function(weights, distance) {
  nearest <- order(distance)
  arrived <- cumsum(weights[nearest]) / sum(weights)
  distance[nearest][c(which.max(arrived >= 0.5), which.max(arrived >= 0.9))]
}

# A scenario's `outcome`, as a function of the assignment, and its `truth`: the direct effect, the
# derivative of the mean outcome through exposure, their total, and the two reaches.
twisted_outcome <- function(truth, signal, twist, bed) {
  weights <- bed$planted[[truth]]$weights
  slope <- shape_signals[[signal]] * bed$planted[[truth]]$error * bed$multiplier
  east <- bed$places$x > median(bed$places$x)
  base <- bed$places$base
  own <- bed$own
  response <- function(g, treated) g
  derivative <- 1
  switch(twist,
    "slope by side" = slope <- slope * ifelse(east, 1.7, 0.3),
    "untreated alone" = {
      response <- function(g, treated) 2 * g * (1 - treated)
    },
    concave = {
      drawn <- weights %*% replicate(2000, test_bed_assignment(bed))
      derivative <- rowMeans(exp(-3 * drawn)) / mean(exp(-3 * drawn))
      response <- function(g, treated) (1 - exp(-3 * g)) / (3 * mean(exp(-3 * drawn)))
    },
    "changes sign" = weights <- weights - as_share(
      bed$apart > bed$radius & bed$apart <= 2 * bed$radius
    ),
    outlier = base[which.min(bed$places$y)] <- 40,
    "direct by density" = own <- own + as.vector(scale(rowSums(bed$distance <= bed$radius))),
    "direct by side" = own <- own + ifelse(east, 1, -1)
  )
  effects <- slope * derivative * weights
  direct <- mean(own) - (twist == "untreated alone") * sum(effects) / length(own)
  spillover <- sum(effects) / length(own)
  list(
    outcome = function(treated) {
      base + own * treated + slope * response(c(weights %*% treated), treated)
    },
    truth = c(direct, spillover, direct + spillover, if (signal == "none") c(NA, NA) else
      true_reaches(effects, bed$apart))
  )
}

prepare_shapes <- function(bed) {
  treated <- test_bed_assignment(bed)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated)
  members <- as.data.frame(spill_reach(outcome ~ 1, study, exposure_shapes()))
  within <- sqrt(2) * max(members$range)
  bed$planted <- lapply(setNames(nm = names(shape_truths)), plant_shape, bed, within)
  scenarios <- do.call(Map, c(list(twisted_outcome, MoreArgs = list(bed = bed)), shape_scenarios))
  c(bed, list(scenarios = unname(scenarios)))
}

# What one fit and its effect say, against the `truth` of twisted_outcome(). Limits and errors are
# multiples of the true spillover.
shape_figures <- function(fit, truth, effect = spill_effect(fit)) {
  limits <- rbind(confint(effect), confint(spill_policy(effect, 1, 0)), confint(fit))
  covers <- vapply(1:5, function(k) holds(limits[k, ], truth[k]), NA)
  tests <- glance(fit)
  c(
    shows = tests$spillover.p.value <= 0.05, excludes = !holds(limits[2, ], 0),
    setNames(covers, c("direct", "spillover", "total", "reach50", "reach90")),
    not_fading = isTRUE(tests$j.p.value <= 0.05),
    median = c(
      error = abs(coef(effect)[[2]] / truth[2] - 1), low = limits[[2, 1]] / truth[2],
      high = limits[[2, 2]] / truth[2]
    )
  )
}

# The scenarios of one assignment are outcomes of one study, so that they share the work on it.
analyse_shapes <- function(bed) {
  rare <- shape_scenarios$twist == "15% treated"
  found <- lapply(split(seq_along(rare), rare), function(rows) {
    n <- max(bed$places$cluster)
    treated <- if (rare[rows[1]]) sample(seq_len(n) <= 0.15 * n)[bed$places$cluster] + 0 else
      test_bed_assignment(bed)
    outcomes <- data.frame(y = sapply(bed$scenarios[rows], function(x) x$outcome(treated)))
    formula <- as.formula(paste0("cbind(", toString(names(outcomes)), ") ~ control"))
    fits <- spill_reach(formula, test_bed_study(bed, treated, outcomes), exposure_shapes())
    figures <- mapply(function(fit, x) shape_figures(fit, x$truth), fits, bed$scenarios[rows])
    scenario <- sub(", $", "", do.call(paste, c(shape_scenarios[rows, ], sep = ", ")))
    data.frame(scenario, t(figures), row.names = NULL)
  })
  do.call(rbind, unname(found))
}

shape_cells <- test_bed_cells("shapes", prepare_shapes, analyse_shapes, times = 130, batch = 26)
