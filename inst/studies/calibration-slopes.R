# Named mappings on the test beds: the width of intervals, one huge outcome, slopes that rest on a
# few units, and slopes by own treatment. See calibration.R.

# With the ring known, each default interval and its error, with no spillover and with a strong one.
# A fit weights the places' slopes by the variance of their exposure.
analyse_errors <- function(bed) {
  treated <- test_bed_assignment(bed)
  none <- bed$places$base + bed$own * treated
  slopes <- 7 * bed$error * bed$multiplier
  strong <- none + slopes * as.vector(bed$weights %*% treated)
  study <- test_bed_study(bed, treated, none, strong)
  ring <- exposure_ring(bed$radius, exclude = ~cluster)
  rows <- tidy(spill_effect(spill_gmm(cbind(none, strong) ~ control, study, ring)))
  variance <- colSums(rowsum(t(bed$weights), bed$places$cluster)^2)
  truth <- c(mean(bed$own), 0, mean(bed$own), weighted.mean(slopes, variance))
  data.frame(
    scenario = paste0(c("direct", "spillover"), rep(c(", none", ", strong"), each = 2)),
    covers = rows$conf.low <= truth & truth <= rows$conf.high, slope = rows$estimate,
    error = rows$std.error
  )
}

# The same after spill_gmm() has estimated the radius, in a reference scenario.
analyse_gmm_errors <- function(scenario) {
  study <- study_of(observe(scenario), calibration_draws)
  bands <- moments_bands(scenario$bands)
  effect <- spill_effect(spill_gmm(outcome ~ 1, study, ring_of(scenario$grid), moments = bands))
  rows <- rbind(tidy(effect)[2, ], tidy(spill_policy(effect, 1)))
  data.frame(
    scenario = c("spillover", "everyone"),
    covers = rows$conf.low <= scenario$truth & scenario$truth <= rows$conf.high,
    slope = rows$estimate, error = rows$std.error, row.names = NULL
  )
}

spatial_cell <- function(design) {
  prepare <- function() prepare_rings(design, "spatial")
  list(prepare = prepare, analyse = analyse_gmm_errors, times = 500)
}

# Nothing spills over, and the outcome is 40 standard deviations higher in the place with the most
# neighbours, in that with the fewest, or throughout the cluster of the first place.
analyse_outlier <- function(bed) {
  treated <- test_bed_assignment(bed)
  neighbours <- rowSums(bed$apart <= bed$radius)
  place <- seq_along(treated)
  huge <- cbind(
    crowded = place == which.max(neighbours), remote = place == which.min(neighbours),
    whole = bed$places$cluster == bed$places$cluster[1]
  )
  study <- test_bed_study(bed, treated, bed$places$base + bed$own * treated + 40 * huge)
  ring <- exposure_ring(bed$radius * 1:8 / 4, exclude = ~cluster)
  shows <- vapply(colnames(huge), spillovers_show, NA, study = study, ring = ring)
  data.frame(scenario = colnames(huge), shows)
}

exposed_counts <- c(2, 4, 8, 16)

# The least radii at which that many places have a neighbour.
prepare_few <- function(bed) {
  c(bed, list(radii = sort(apply(bed$apart, 1, min))[exposed_counts] * (1 + 1e-6)))
}

# Nothing spills over. Whether the slope's interval excludes 0, and whether it is NA: at each
# radius, and by the profile over all four.
analyse_few <- function(bed) {
  treated <- test_bed_assignment(bed)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated)
  fit <- function(radii) {
    ring <- exposure_ring(radii, exclude = ~cluster)
    spill_reach(outcome ~ control, study, ring, rivals = list(), refine = FALSE)
  }
  slope <- function(fit) confint(spill_effect(fit), ".exposure")
  excludes <- function(limits) isTRUE(limits[1] > 0 || limits[2] < 0)
  figures <- lapply(setNames(bed$radii, exposed_counts), function(radius) {
    limits <- slope(fit(radius))
    c(excludes = excludes(limits), refused = anyNA(limits))
  })
  figures <- do.call(rbind, figures)
  names <- outer(exposed_counts, colnames(figures), function(count, name) paste0(name, "_", count))
  data.frame(t(setNames(c(figures), names)), profile = excludes(slope(fit(bed$radii))))
}

# The ring holds the unit's own cluster, so a clustered design ties the exposure to own treatment,
# and the direct effect rises with that cluster's share of the ring. The slope is 1 on the untreated
# and 3 on the treated, times each place's multiplier. A fit weights those by the variance of the
# place's exposure given its treatment.
prepare_status <- function(bed) {
  near <- bed$distance <= bed$radius & !diag(nrow(bed$distance))
  bed$weights <- near / pmax(rowSums(near), 1)
  bed$own <- bed$own + 3 * rowSums(bed$weights * is.infinite(bed$apart))
  drawn <- replicate(4000, test_bed_assignment(bed))
  exposure <- bed$weights %*% drawn
  bed$truth <- c(1, 3) * vapply(0:1, FUN.VALUE = 0, function(status) {
    variance <- apply(replace(exposure, drawn != status, NA), 1, var, na.rm = TRUE)
    weighted.mean(bed$multiplier, variance)
  })
  bed
}

analyse_status <- function(bed) {
  treated <- test_bed_assignment(bed)
  spillover <- (1 + 2 * treated) * bed$multiplier * as.vector(bed$weights %*% treated)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated + spillover)
  fit <- spill_reach(outcome ~ control, study, exposure_ring(bed$radius), rivals = list())
  crossed <- spill_effect(fit, ~ .treatment * .exposure + control)
  nested <- confint(spill_effect(fit, ~ .treatment + factor(.treatment):.exposure + control))
  written <- confint(spill_effect(
    fit, ~ .treatment + I((1 - .treatment) * .exposure) + I(.treatment * .exposure) + control
  ))
  alone <- function(formula) confint(spill_effect(fit, formula))[2, ]
  limits <- list(
    untreated = list(
      crossed = confint(crossed, ".exposure"), nested = nested[2, ], written = written[2, ],
      alone = alone(~ .treatment + I((1 - .treatment) * .exposure) + control)
    ),
    treated = list(
      crossed = confint(spill_combine(~ b[2] + b[3], b = crossed)), nested = nested[3, ],
      written = written[3, ], alone = alone(~ .treatment + .treatment:.exposure + control)
    )
  )
  data.frame(t(unlist(Map(function(each, truth) lapply(each, holds, truth), limits, bed$truth))))
}

slope_cells <- c(
  "errors clustered spatial" = list(spatial_cell("clustered")),
  "errors individual spatial" = list(spatial_cell("individual")),
  test_bed_cells("errors", function(bed) with_ring(bed), analyse_errors, 500),
  test_bed_cells("outlier", identity, analyse_outlier, 200),
  test_bed_cells("few", prepare_few, analyse_few, 200),
  test_bed_cells("status", prepare_status, analyse_status, 200)
)
