test_that("treatment may be logical or two words, with a note on which is treated", {
  data <- toy_data()
  expect_equal(toy_path(changed(treated = data$treated == 1)), toy_path(data))
  codings <- list(c("Control", "Treatment"), c("no", "YES "), c("control", "cash"), c("0", "1"))
  for (words in codings) {
    text <- words[data$treated + 1]
    expect_note(toy_study(changed(treated = text)), paste0("\"", words[2], "\" as treated"))
    expect_equal(toy_path(changed(treated = factor(text, rev(words)))), toy_path(data))
  }
  expect_refusal(toy_study(changed(treated = c("A", "B")[data$treated + 1])), "not clear")
  arms <- factor(c("control", "cash", "food")[data$ward %% 3 + 1])
  expect_refusal(toy_study(changed(treated = arms)), "`control = \"control\"`")
  expect_caution(toy_study(changed(treated = data$treated + 1)), "1 and 2")
})

test_that("a treatment's labels are heeded", {
  skip_if_not_installed("haven")
  data <- toy_data()
  coded <- function(values, ...) {
    toy_study(replace(data, "treated", list(haven::labelled(values, ...))))
  }
  expect_caution(coded(1 - data$treated, c(Treated = 0, "Pure control" = 1)), "0 is \"Treated\"")
  expect_no_warning(coded(data$treated, c(Control = 0, Cash = 1)))
  expect_note(study <- coded(2 - data$treated, c(Treatment = 1, Control = 2)), "\"Treatment\" as")
  expect_equal(tests_of(toy_fit(study)), tests_of(toy_fit()))
  expect_caution(toy_study(transform(data, control = 1 - treated), treatment = ~control), "name")
})

test_that("advice on arms offers every arm that could be treated, and no control", {
  advice <- function(...) {
    data <- transform(toy_data(), treated = c(...)[ward %% ...length() + 1])
    sub(".*as in ", "", conditionMessage(expect_refusal(toy_study(data))))
  }
  expect_equal(advice("Treatment", "Pure control"), "`~ treated == \"Treatment\"`.")
  expect_match(advice("A", "B"), "\"[AB]\"` or `~ treated == \"[AB]\"")
})

test_that("the arguments that a refusal of arms offers are accepted", {
  offered <- function(code) code_in(tryCatch(code, spillgmm_error = conditionMessage))
  data <- toy_arms()
  data[["the arm"]] <- c(none = "A", cash = "B \"+\"", food = "K")[data$arm]
  controls <- grep("^control", offered(toy_study(data, treatment = "the arm")), value = TRUE)
  expect_length(controls, 3)
  for (code in controls) {
    study <- run_with("toy_study", data, paste("treatment = \"the arm\",", code))$value
    expect_equal(ncol(summary(study)$blocks), 7)
  }
  two <- data[data$arm != "food", ]
  for (code in grep("^~", offered(toy_study(two, treatment = "the arm")), value = TRUE)) {
    expect_s3_class(run_with("toy_study", two, paste("treatment =", code))$value, "spill_study")
  }
  shares <- grep("^c\\(", offered(arms_study(data, design = design_bernoulli(0.5))), value = TRUE)
  design <- design_bernoulli(eval(str2lang(shares)))
  expect_s3_class(arms_study(data, design = design), "spill_study")
})

test_that("a third arm is never pooled, and a matrix control is borrowed whole", {
  data <- toy_data()
  arms <- c("Control", "Placebo", "Treatment")[data$ward %% 3 + 1]
  expect_refusal(toy_study(transform(data, treated = arms)), "which is untreated")
  households <- toy_households(data)
  data$both <- cbind(data$x, data$weight)
  fit <- function(formula) tests_of(ring_fit(toy_study(data), formula = formula, data = households))
  expect_equal(fit(spend ~ both), fit(spend ~ x + weight))
})

test_that("labels tell codes of arms from doses", {
  skip_if_not_installed("haven")
  data <- toy_data()
  coded <- function(values, labels) {
    data$treated <- haven::labelled(values[data$ward %% 3 + 1], setNames(values, labels))
    toy_study(data)
  }
  arms <- list(c("0. Control", "1. Cash", "2. Food"), c("0 None", "1 Cash", "2 Food"))
  for (labels in c(arms, list(paste("Arm", 0:2)))) expect_caution(coded(0:2, labels), "as doses")
  expect_caution(coded(c(0, 10, 20), c("0. Control", "10. Cash", "20. Food")), "as doses")
  expect_silent(coded(c(0, 0.07, 0.14), c("0%", "7%", "14%")))
  expect_silent(coded(0:2, c("None", "1 visit", "2 visits")))
  expect_silent(coded(c(0, 50, 100), c("None", "Low ($50)", "High ($100)")))
})

test_that("a table of shares may be named by any spelling of the treatment", {
  data <- transform(toy_arms(), word = c("control", "cash")[treated + 1])
  draws <- function(prob, ...) {
    assignments(quiet(toy_study(data, design = design_bernoulli(prob), ...)))
  }
  expected <- draws(mean(data$treated))
  expect_identical(draws(prop.table(table(data$word)), treatment = ~word), expected)
  expect_identical(draws(~ prop.table(table(treated))), expected)
  skip_if_not_installed("haven")
  shares <- c(cash = mean(data$arm == "cash"), food = mean(data$arm == "food"))
  codes <- c(none = 0, cash = 1, food = 2)
  data$arm <- haven::labelled(unname(codes[data$arm]), codes)
  arms <- function(prob) draws(prob, treatment = ~arm, control = "none")
  expect_identical(arms(prop.table(table(data$arm))), arms(shares))
})
