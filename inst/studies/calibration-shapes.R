# exposure_shapes() beside the default ring, on the test beds. See calibration.R.

as_share <- function(weights) weights / pmax(rowSums(weights), .Machine$double.xmin)

# Each truth's weight at distances `d`, for a bed's radius `r`. A truth is a share unless its name
# says "counts". One that is "cut" stops at `within`, which makes it a member.
shape_truths <- local({
  ring <- function(d, r) d <= r
  decay <- function(d, r) exp(-2 * d / r)
  power <- function(d, r) (1 + 2 * d / r)^-4
  list(
    "ring of shares" = ring, "ring of counts" = ring, "cut decay of shares" = decay,
    "cut decay of counts" = decay, "cut power of shares" = power, "decay of shares" = decay,
    "decay of counts" = decay, "power of shares" = power,
    "six nearest" = function(d, r) t(apply(d, 1, rank, ties.method = "first")) <= 6,
    "straight line" = function(d, r) pmax(1 - d / (1.5 * r), 0),
    "two rings" = function(d, r) as_share(d <= 0.6 * r) + as_share(d <= 1.8 * r)
  )
})

# The slope, as a multiple of its placebo standard error without spillovers.
shape_signals <- c(strong = 7, weak = 3.5, none = 0)

prepare_shapes <- function(bed, truth, signal) {
  treated <- test_bed_assignment(bed)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated)
  default <- suppressWarnings(suppressMessages(spill_reach(outcome ~ 1, study, refine = FALSE)))
  within <- max(as.data.frame(default)$theta)
  weights <- shape_truths[[truth]](bed$apart, bed$radius)
  if (startsWith(truth, "cut")) weights <- weights * (bed$apart <= within)
  if (!endsWith(truth, "counts")) weights <- as_share(weights)
  bed$weights <- weights / mean(rowSums(weights))
  placebo <- replicate(1000, {
    treated <- test_bed_assignment(bed)
    exposure <- bed$weights %*% treated
    x <- cbind(exposure, 1, treated, rowSums(bed$weights), bed$places$control)
    lm.fit(x, bed$places$base + bed$own * treated)$coefficients[1]
  })
  bed$slope <- shape_signals[[signal]] * sd(placebo)
  bed$truth <- mean(bed$own) + bed$slope * mean(bed$multiplier * rowSums(bed$weights))
  nearest <- order(bed$apart)
  arrived <- cumsum(bed$weights[nearest]) / sum(bed$weights)
  bed$reach <- bed$apart[nearest][c(which.max(arrived >= 0.5), which.max(arrived >= 0.9))]
  bed
}

analyse_shapes <- function(bed) {
  treated <- test_bed_assignment(bed)
  spillover <- bed$slope * bed$multiplier * as.vector(bed$weights %*% treated)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated + spillover)
  figures <- function(fit) {
    policy <- spill_policy(spill_effect(fit), policy = 1, baseline = 0)
    limits <- confint(policy)
    c(
      shows = glance(fit)$spillover.p.value <= 0.05, covers = holds(limits, bed$truth),
      estimate = coef(policy)[[1]] / bed$truth, length = diff(limits[1, ])[[1]] / bed$truth
    )
  }
  fit <- spill_reach(outcome ~ control, study, exposure_shapes())
  reach <- confint(fit)
  data.frame(
    t(c(shapes = figures(fit), ring = figures(spill_reach(outcome ~ control, study)))),
    reach50 = holds(reach[1, ], bed$reach[1]), reach90 = holds(reach[2, ], bed$reach[2])
  )
}

shape_scenarios <- rbind(
  expand.grid(truth = names(shape_truths), signal = c("strong", "weak"), stringsAsFactors = FALSE),
  data.frame(truth = "ring of shares", signal = "none")
)

cells_of_shape <- function(truth, signal) {
  prepare <- function(bed) prepare_shapes(bed, truth, signal)
  test_bed_cells(paste0("shapes ", truth, ", ", signal, ","), prepare, analyse_shapes, 75)
}

shape_cells <- do.call(c, unname(do.call(Map, c(cells_of_shape, shape_scenarios))))
