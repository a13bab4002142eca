spill_policy <- without_advice("spill_policy")

saved_results <- function() {
  saved <- quiet(suppressWarnings(saved_objects()))
  firsts <- list(saved$choices$ring, saved$study, saved$fits$ring, saved$fits$reach)
  overview <- quiet(spillover(y ~ x, toy_study()))
  c(
    firsts, list(spill_test(saved$fits$reach, "none"), overview, summary(overview)), saved$results,
    saved$summaries[1:5]
  )
}

test_that("every method warns once of an argument that it does not use", {
  skip_on_cran()
  generics <- list(
    print = print, summary = summary, coef = coef, vcov = vcov, confint = confint, nobs = nobs,
    tidy = tidy, glance = glance, as.data.frame = as.data.frame
  )
  if (requireNamespace("ggplot2", quietly = TRUE)) generics$autoplot <- ggplot2::autoplot
  objects <- saved_results()
  pattern <- paste0("^(", paste(names(generics), collapse = "|"), ")[.]")
  methods <- setdiff(ls(asNamespace("spillgmm"), pattern = pattern), "confint.spill_fit")
  expect_gt(length(methods), 50)
  for (method in methods) {
    generic <- sub("[.](summary[.])?spill.*", "", method)
    object <- Find(function(x) inherits(x, sub(pattern, "", method)), objects)
    warnings <- capture_warnings(capture.output(generics[[generic]](object, cluster = ward)))
    expect_match(warnings, "`cluster`.*cov_cluster", info = method)
    expect_length(warnings, 1)
    expect_length(capture_warnings(capture.output(generics[[generic]](object))), 0)
  }
})

test_that("a level under 0.5 is refused by everything that takes one", {
  skip_on_cran()
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  space <- asNamespace("spillgmm")
  objects <- saved_results()
  methods <- getNamespaceInfo(space, "S3methods")
  tried <- 0
  for (k in which(methods[, 1] %in% c("print", "plot", "summary", "confint", "tidy", "autoplot"))) {
    method <- space[[paste(methods[k, 1:2], collapse = ".")]]
    arg <- intersect(names(formals(method)), c("level", "conf.level"))
    if (length(arg) == 0 || methods[k, 1] == "autoplot" && !requireNamespace("ggplot2")) next
    object <- Find(function(x) inherits(x, methods[[k, 2]]), objects)
    call <- function() do.call(method, stats::setNames(list(object, 0.05), c("", arg)))
    expect_refusal(capture.output(call()), "at least 0.5.*give 0.95", info = toString(methods[k, ]))
    tried <- tried + 1
  }
  expect_gt(tried, 30)
  ring <- exposure_ring(3)
  expect_refusal(confidence_set(toy_fit(), 0.1), "give 0.9\\.")
  expect_refusal(spill_plan(~1, toy_study(), ring, level = 0.05), "at least 0.5")
  expect_refusal(spill_power(toy_fit(), times = 2, level = 0.05), "at least 0.5")
  expect_refusal(example_support(level = 0.05), "at least 0.5")
  expect_refusal(spill_split(example_support(), ~sublocation, level = 0.1), "at least 0.5")
})

test_that("a confidence level is read under any of its names", {
  fit <- toy_fit()
  effect <- plain_effect(fit, uncertainty = "fixed")
  limits <- coef(effect) + outer(sqrt(diag(vcov(effect))), qnorm(c(0.1, 0.9)))
  columns <- c("conf.low", "conf.high")
  expect_same(confint(effect, conf.level = 0.8), limits)
  expect_same(as.matrix(tidy(effect, level = 0.8)[columns]), limits)
  expect_same(as.matrix(as.data.frame(effect, conf_level = 0.8)[columns]), limits)
  expect_same(as.matrix(summary(effect, conf.level = 0.8)$table[columns]), limits)
  expect_equal(confint(fit, conf.level = 0.5), confint(fit, level = 0.5))
  expect_output(print(fit, conf.level = 0.8), "80% confidence set")
  expect_refusal(confint(effect, level = 0.9, conf.level = 0.8), "given twice")
  expect_refusal(tidy(effect, level = 90), "`level`")
})

test_that("arguments with one meaning are honoured", {
  fit <- toy_fit(exposure = exposure_ring(3, ~size))
  effect <- spill_effect(fit)
  ratios <- tidy(effect, exponentiate = TRUE)
  expect_same(as.matrix(ratios[c(2, 6, 7)]), exp(cbind(coef(effect), confint(effect))))
  expect_equal(ratios[3:5], tidy(effect)[3:5])
  expect_output(print(effect, digits = 8), substr(format(coef(effect)[2], digits = 12), 1, 7))
  expect_equal(rownames(as.data.frame(effect, row.names = c("a", "b"))), c("a", "b"))
  both <- spill_compare(near = fit, far = toy_fit(exposure = exposure_gravity(c(0.5, 1))))
  expect_equal(vapply(confint(both, "radius"), nrow, 0L), c(near = 1L, far = 0L))
  expect_false("conf.low" %in% names(tidy(both, conf.int = FALSE)))
  expect_caution(confint(effect, exponentiate = TRUE), "belongs in `tidy\\(\\)`")
  expect_caution(summary(fit, levl = 0.9), "`levl`")
  expect_caution(nobs(effect, 3), "without a name")
  expect_caution(confint(toy_fit(), step = 2), "wald")
})

test_that("a path takes another uncertainty, and a split keeps its level", {
  support <- quiet(example_support())
  path <- spill_effect(support)
  known <- spill_effect(support, uncertainty = "fixed")
  expect_equal(tidy(path, uncertainty = "fixed"), tidy(known))
  expect_equal(tidy(path, uncertainty = "delta"), tidy(path))
  expect_equal(confint(path, uncertainty = "fixed"), confint(known))
  expect_equal(vcov(path, uncertainty = "fixed"), vcov(known))
  expect_equal(capture.output(print(path, uncertainty = "fixed")), capture.output(known))
  split <- spill_split(support, ~sublocation, times = 2, seed = 1)
  expect_caution(tidy(split, conf.level = 0.95), "stays at 90%.*spill_split")
  expect_caution(limits <- confint(split, level = 0.5), "spill_split")
  expect_equal(limits, confint(split))
  expect_silent(tidy(split, conf.level = 0.9))
})

test_that("what other packages pass as a matter of course is taken in silence", {
  fit <- toy_fit()
  effect <- spill_effect(fit)
  for (x in list(fit, effect, spill_policy(effect))) {
    expect_silent({
      tidy(x, conf.int = TRUE, conf.level = 0.9, vcov = NULL, coef_rename = FALSE)
      tidy(x, conf.int = FALSE, conf.level = NULL, exponentiate = FALSE)
      glance(x, conf.int = TRUE, conf.level = 0.95)
      vcov(x, complete = FALSE)
      coef(x, complete = FALSE)
      nobs(x, use.fallback = TRUE)
      data.frame(x, stringsAsFactors = FALSE)
      capture.output(print(list(x), digits = 4, quote = FALSE, right = TRUE))
    })
  }
})

test_that("bad arguments are refused by name", {
  study <- toy_study()
  expect_refusal(spill_study(1, ~treated, design_complete()), "`data`")
  expect_refusal(spill_study(toy_data(), ~treated), "`design`")
  expect_refusal(toy_study(draws = 10.5), "`draws`")
  expect_refusal(spill_gmm(~x, study, exposure_ring(1)), "`formula`")
  expect_refusal(spill_gmm(y ~ ., study, exposure_ring(1)), "`formula`")
  expect_refusal(spill_gmm(y ~ x, study, 1:5), "`exposure`")
  expect_refusal(toy_fit(study, method = "gmm"), "`method`")
  expect_refusal(toy_fit(study, adjust = NA), "`adjust`")
  expect_refusal(toy_fit(study, given = list(a = exposure_ring(1:2))), "fixed mappings")
  expect_refusal(toy_fit(study, given = exposure_ring(1)), "a name")
  expect_refusal(toy_fit(study, moments = moments_bands(outcome = function(y) NA)), "finite number")
  expect_refusal(exposure_ring(c(1, NA)), "`radius`")
  expect_refusal(moments_bands(c(2, 1)), "increasing")
  expect_refusal(confint(toy_fit(study), levl = 0.9), "`levl`")
  expect_refusal(spill_example("towns"), "`name`")
})

test_that("jobs past a limit are refused, with what to reduce", {
  data <- toy_data()
  expect_refusal(toy_study(data, "all", design_complete()), "assignments to list")
  expect_refusal(toy_study(data, "all", design_bernoulli(0.4)), "assignments to list")
  expect_refusal(toy_study(data, 1e6), "fewer `draws`")
  expect_refusal(exposure_ring(1:20000), "coarser grid")
  expect_refusal(toy_fit(moments = moments_bands(0:300)), "fewer bands")
  expect_refusal(with_options(toy_study(data), spillgmm.max_units = 50), "rows in `data`")
  expect_refusal(with_options(toy_fit(), spillgmm.max_pairs = 100), "largest radius")
  expect_refusal(
    with_options(toy_study(data, 9999), spillgmm.memory = 1e-5), "for its assignments"
  )
  expect_refusal(with_options(toy_fit(), spillgmm.memory = 1e-4), "spillgmm.memory")
  expect_refusal(with_options(toy_fit(), spillgmm.threads = 0), "spillgmm.threads")
})
