spill_policy <- without_advice("spill_policy")

test_that("saved objects hold no pointers and nothing else of the caller's", {
  make <- function() {
    ballast <- rnorm(1e6)
    shift <- 2
    toy <- toy_parts()[c("data", "distance", "self")]
    study <- toy_study(toy$data, design = design_custom(function(data) sample(data$treated)))
    map <- exposure_custom(
      function(w, theta) oracle_exposure(toy$distance <= theta, w, 1, toy$self), 1:3
    )
    fit <- do.call(spill_gmm, list(y ~ I(x + shift), study, map, weights = ~weight))
    list(
      study,
      spill_gmm(y ~ I(x + shift), study, map,
        moments = moments_bands(outcome = function(y) y + shift)
      ),
      spill_policy(spill_effect(fit, model = function(data) lm(y ~ .exposure, data)),
        subset = ~ x > 0
      ),
      spill_effect(fit, ~ log(.exposure + shift)), spill_combine(~ a * shift, a = spill_effect(fit))
    )
  }
  for (object in make()) {
    expect_equal(object$format_version, format_version)
    bytes <- serialize(object, NULL,
      refhook = function(x) if (typeof(x) == "externalptr") stop("a pointer")
    )
    expect_lt(length(bytes), 4e6)
  }
})

test_that("every method works in a new R process", {
  skip_on_cran()
  shift <- 2
  fit <- toy_fit(formula = y ~ I(x + shift))
  file <- normalizePath(tempfile(fileext = ".rds"), "/", mustWork = FALSE)
  saveRDS(fit, file)
  output <- run_rscript(c(
    paste0("fit <- readRDS('", file, "')"),
    "pdf(NULL); plot(fit); invisible(capture.output(summary(fit)))",
    "cat(spill_test(fit, at = 2.2)$p.value, coef(spill_policy(spill_effect(fit))))"
  ))
  expect_same(
    scan(text = output, quiet = TRUE),
    c(spill_test(fit, at = 2.2)$p.value, coef(spill_policy(spill_effect(fit)))), 1e-6
  )
})

test_that("objects saved in format 1 open whole", {
  saved <- readRDS(test_path("fixtures", "simulated-format-1.rds"))
  objects <- saved$objects
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (name in names(objects)) {
    expect_gt(nchar(printed(objects[[name]])), 50)
    expect_no_error(plot(objects[[name]]))
    if (name != "study") {
      expect_same(tidy(objects[[name]])[names(saved$tables[[name]])], saved$tables[[name]], 1e-6)
    }
  }
  fit <- objects$fit
  expect_same(
    tests_of(spill_gmm(y ~ x, objects$study, exposure_ring(1:5, ~size))), tests_of(fit), 1e-6
  )
  expect_same(spill_test(fit, at = 3 + 1e-9)$statistic, spill_test(fit, at = 3)$statistic, 1e-6)
  expect_same(confint(plain_effect(fit)), confint(objects$effect), 1e-6)
  expect_same(confint(spill_policy(objects$effect)), confint(objects$policy), 1e-6)
  expect_same(confint(plain_effect(objects$support)), confint(objects$path), 1e-6)
  expect_true(is.finite(coef(spill_policy(objects$split))))
})

test_that("every kind of saved object prints, plots, keeps its numbers and feeds the next step", {
  skip_on_cran()
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  files <- list.files(test_path("fixtures"), "^simulated-kinds-", full.names = TRUE)
  expect_gt(length(files), 0)
  # A radius's limits are worked out afresh, by the present rules, as are new fits and effects.
  lasting <- function(x) {
    if (is.data.frame(x) && all(is.na(x$std.error))) x[c("conf.low", "conf.high")] <- NULL
    if (is.data.frame(x) || !is.list(x)) return(x)
    lapply(x, lasting)
  }
  stored <- function(steps) lasting(c(steps[c("results", "wald")], lapply(steps$fits, head, 4)))
  for (file in files) {
    fixture <- readRDS(file)
    saved <- fixture$saved
    for (x in c(saved$choices, list(saved$study), saved$fits, saved$results, saved$summaries)) {
      expect_gt(nchar(printed(x)), 20)
    }
    plotted <- saved$fits[!names(saved$fits) %in% c("fixed", "group")]
    for (x in c(list(saved$study), plotted, saved$results)) expect_no_error(plot(x))
    expect_same(stored(suppressWarnings(quiet(next_steps(saved)))), stored(fixture$numbers), 1e-5)
  }
})

test_that("objects from earlier releases take the newer steps", {
  skip_on_cran()
  fresh <- quiet(fits_from(saved_choices()))$ring
  steps <- function(fit, effect) {
    list(
      tidy(quiet(spill_effect(fit, by = ~.treatment))), tidy(spill_check(fit)),
      tidy(quiet(spill_policy(effect, "marginal")))
    )
  }
  for (version in 1:2) {
    saved <- readRDS(test_path("fixtures", paste0("simulated-kinds-", version, ".rds")))$saved
    expect_equal(steps(saved$fits$ring, saved$results$effect), steps(fresh, plain_effect(fresh)))
    plan <- spill_plan(x ~ 1, saved$study, exposure_group(~ward), seed = 1)
    expect_equal(tail(names(plan$designs), 1), "the study's own")
  }
  expect_identical(glance(saved$fits$reach)$untreated.p.value, NA_real_)
})

test_that("shapes of format 3 keep their numbers, and a further step refits them with a note", {
  fixture <- readRDS(test_path("fixtures", "simulated-kinds-3.rds"))
  old <- fixture$saved$results[c("shapes", "of_shapes")]
  for (name in names(old)) {
    stored <- fixture$numbers$results[[name]]
    expect_same(expect_no_message(tidy(old[[name]]))[names(stored)], stored, 1e-6)
  }
  fresh <- toy_reach(fixture$saved$study, exposure = exposure_shapes(5, c("ring", "power")))
  steps <- list(
    function(fit, effect) tidy(spill_effect(fit)),
    function(fit, effect) tidy(fit, table = "shapes"),
    function(fit, effect) spill_test(fit, "none")$p.value,
    function(fit, effect) tidy(spill_policy(effect, 1)),
    function(fit, effect) tidy(update(effect, subset = ~ id > 5))
  )
  for (step in steps) {
    expect_note(found <- step(old$shapes, old$of_shapes), "refitted")
    expect_equal(found, step(fresh, spill_effect(fresh)))
  }
})

test_that("an object from a newer release is refused", {
  fit <- toy_fit()
  fit$format_version <- 99L
  expect_refusal(confidence_set(fit), "newer spillgmm")
})
