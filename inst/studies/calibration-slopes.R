# Slopes that rest on a few units, and slopes by own treatment, on the test beds. See calibration.R.

exposed_counts <- c(2, 4, 8, 16)

# The least radii at which that many places have a neighbour.
prepare_few <- function(bed) {
  c(bed, list(radii = sort(apply(bed$apart, 1, min))[exposed_counts] * (1 + 1e-6)))
}

# Nothing spills over. Whether the slope's interval excludes 0, and whether it is NA: by default,
# with the defaults of spill_gmm(), and by the profile over all four radii.
analyse_few <- function(bed) {
  treated <- test_bed_assignment(bed)
  study <- test_bed_study(bed, treated, outcome = bed$places$base + bed$own * treated)
  fit <- function(radii) {
    ring <- exposure_ring(radii, exclude = ~cluster)
    spill_reach(outcome ~ control, study, ring, rivals = list(), refine = FALSE)
  }
  slope <- function(fit, ...) confint(spill_effect(fit, ...), ".exposure")
  excludes <- function(limits) isTRUE(limits[1] > 0 || limits[2] < 0)
  figures <- lapply(setNames(bed$radii, exposed_counts), function(radius) {
    fixed <- fit(radius)
    default <- slope(fixed)
    plain <- slope(fixed, recenter = TRUE, covariance = cov_placebo())
    c(excludes = excludes(default), gmm = excludes(plain), refused = anyNA(default))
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
  test_bed_cells("few", prepare_few, analyse_few, 200),
  test_bed_cells("status", prepare_status, analyse_status, 200)
)
