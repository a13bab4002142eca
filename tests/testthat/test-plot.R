spill_policy <- without_advice("spill_policy")

plottable <- function() {
  data <- toy_data(240)
  study <- toy_study(data, 79)
  fit <- toy_fit(study)
  support <- spill_support(y ~ x, study, exposure_index(0:3 * 1.5))
  effect <- spill_effect(fit)
  list(
    study, fit, effect, spill_policy(effect), spill_effect(fit, uncertainty = "fixed"), support,
    support$fits[[3]], spill_effect(support), spill_combine(~ a[2] / a[1], a = effect),
    spill_power(study, exposure_ring(1:5), 3, 1:2, times = 4, seed = 1)
  )
}

test_that("plots draw, and leave par() as they found it", {
  objects <- plottable()
  study <- objects[[1]]
  objects <- c(objects, list(
    toy_study(space = NULL), toy_study(transform(toy_data(), treated = treated * ward)),
    spill_study(spill_example("villages"), ~treated, design_complete(), space_lonlat(~lon, ~lat),
      draws = 19
    ),
    toy_fit(study, moments = moments_scan()), toy_fit(study, method = "twostep"),
    spill_compare(a = objects[[2]], b = objects[[7]]),
    spill_sieve(toy_fit(study, moments = moments_sieve(4))),
    spill_split(objects[[6]], ~ward, times = 2, seed = 1)
  ))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  grDevices::dev.control("enable")
  settings <- function() {
    par(
      no.readonly = TRUE
    )[setdiff(names(par(no.readonly = TRUE)), c("usr", "xaxp", "yaxp", "xlog"))]
  }
  par(mar = c(4, 4, 1, 1), cex = 0.9)
  plot(1)
  before <- settings()
  for (object in objects) {
    expect_identical(expect_invisible(plot(object, main = "A title")), object)
    expect_gt(length(grDevices::recordPlot()[[1]]), 5)
    expect_equal(settings(), before)
  }
  expect_refusal(plot(toy_fit(exposure = exposure_ring(3))), "no path")
})

test_that("autoplot() gives ggplots that build", {
  skip_if_not_installed("ggplot2")
  for (object in plottable()) {
    built <- ggplot2::ggplot_build(ggplot2::autoplot(object))
    expect_gt(nrow(built$data[[length(built$data)]]), 0)
  }
})

test_that("results work in broom and knitr", {
  effect <- spill_effect(toy_fit())
  skip_if_not_installed("broom")
  expect_equal(broom::tidy(effect)$estimate, unname(coef(effect)))
  expect_equal(broom::glance(effect)$nobs, 90)
  skip_if_not_installed("knitr")
  expect_match(knitr::kable(effect)[4], ".exposure", fixed = TRUE)
  expect_length(knitr::kable(toy_fit()), 7)
})
