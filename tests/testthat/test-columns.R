changed <- function(..., data = toy_data()) {
  data[names(list(...))] <- list(...)
  data
}

test_that("tibbles, data tables and labelled columns read as the plain data frame", {
  data <- toy_data()
  skip_if_not_installed("tibble")
  expect_equal(toy_path(tibble::as_tibble(data)), toy_path(data))
  grouped <- structure(tibble::as_tibble(data),
    class = c("grouped_df", "tbl_df", "tbl", "data.frame")
  )
  expect_equal(toy_path(grouped), toy_path(data))
  skip_if_not_installed("data.table")
  expect_equal(toy_path(data.table::as.data.table(data)), toy_path(data))
  skip_if_not_installed("haven")
  labelled <- data
  labelled[] <- lapply(data, function(x) {
    structure(haven::labelled(as.double(x), c(one = 1), label = "a label"), format.stata = "%9.0g")
  })
  expect_equal(toy_path(labelled), toy_path(data))
  file <- tempfile(fileext = ".dta")
  haven::write_dta(labelled, file)
  results <- function(data) {
    tidy(spill_effect(toy_fit(toy_study(data), y ~ x | zone, weights = ~weight)))
  }
  expect_equal(results(haven::read_dta(file)), results(data))
})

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

test_that("numbers read as text are refused in every role", {
  data <- toy_data()
  commas <- function(x) sub(".", ",", format(x), fixed = TRUE)
  expect_refusal(toy_path(changed(east = factor(data$east))), "`x` \\(east\\).*a factor")
  expect_refusal(
    toy_path(changed(size = replace(data$size, 8, "1 200"))), "size.*row 8 holds \"1 200\""
  )
  expect_refusal(toy_path(changed(y = commas(data$y))), "\\(y\\) must hold numbers")
  expect_refusal(toy_path(changed(x = commas(data$x))), "\\(x\\) must hold numbers.*factor\\(\\)")
  expect_refusal(toy_path(changed(treated = commas(data$ward / 7))), "must hold numbers")
  expect_refusal(toy_fit(weights = ~ commas(weight)), "`weights`")
  expect_refusal(toy_study(amount = ~ as.Date("2020-01-01")), "class Date")
})

test_that("ids match across integers, doubles and text", {
  data <- toy_data()
  households <- toy_households(data)
  expected <- tests_of(toy_fit(toy_study(data), spend ~ 1, data = households))
  forms <- list(
    list(function(k) as.integer(k * 1e5), function(k) as.character(k * 1e5)),
    list(function(k) sprintf("%.0f", 1e12 + k), function(k) 1e12 + k),
    list(function(k) sprintf("%04d", k), identity),
    list(function(k) as.character(k * 1e5), function(k) factor(sprintf("%d ", k * 100000L)))
  )
  for (form in forms) {
    study <- toy_study(changed(id = form[[1]](data$id)))
    units <- changed(id = form[[2]](households$id), data = households)
    expect_equal(tests_of(toy_fit(study, spend ~ 1, data = units)), expected)
  }
  expect_refusal(toy_study(changed(id = replace(data$id, 9, 2))), "repeats \"2\" in rows 2 and 9")
  stray <- changed(id = replace(households$id, 5, 777), data = households)
  expect_refusal(toy_fit(formula = spend ~ 1, data = stray), "\"777\" in row 5")
  expect_refusal(toy_fit(formula = spend ~ 1, data = households[-1]), "`id` column")
  expect_refusal(toy_fit(location = space_xy(~east, ~north)), "Give both")
})

test_that("block names survive encodings, spaces and locales", {
  data <- toy_data()
  names <- c("S\u00e3o Tom\u00e9", "\u00c9vora North")[data$zone]
  latin1 <- iconv(names, "UTF-8", "latin1")
  unmarked <- latin1
  Encoding(unmarked) <- "unknown"
  expected <- assignments(toy_study(data))
  mismarked <- latin1
  Encoding(mismarked) <- "UTF-8"
  for (other in list(latin1, mismarked, unmarked)) {
    mixed <- changed(zone = replace(names, 1:45, other[1:45]))
    expect_equal(assignments(toy_study(mixed)), expected)
  }
  before <- Sys.getlocale("LC_CTYPE")
  Sys.setlocale("LC_CTYPE", "C")
  in_c <- try(assignments(toy_study(mixed)))
  Sys.setlocale("LC_CTYPE", before)
  expect_equal(in_c, expected)
  expect_caution(toy_study(changed(zone = c("North", "north ")[data$zone])), "look like one")
  expect_equal(
    assignments(toy_study(data, design = design_complete(~ zone + ward, "zone"))), expected
  )
})

test_that("a saved file gives the clean result, or an error that names the cause", {
  data <- toy_data()
  file <- tempfile(fileext = ".csv")
  write.csv(data[c(1:90, NA), ], file, row.names = FALSE, na = "")
  expect_same(toy_path(read.csv(file)), toy_path(data))
  write.csv2(data, file, row.names = FALSE)
  expect_same(toy_path(read.csv2(file)), toy_path(data))
  expect_refusal(toy_path(read.csv(file, sep = ";")), "must hold numbers.*decimal commas")
  write.table(data, file, sep = "\t", row.names = FALSE)
  expect_refusal(toy_path(read.csv(file)), "not a column of the data")
})

test_that("a unit with a gap is dropped with a count, and stays a source", {
  data <- toy_data()
  gaps <- changed(
    y = replace(data$y, 1, NA), x = replace(data$x, 2, NA), weight = replace(data$weight, 3, NA)
  )
  ring <- exposure_ring(1:5, ~size)
  expect_note(fit <- spill_gmm(y ~ x, toy_study(gaps), ring, weights = ~weight), "Dropped 3 units")
  expect_equal(
    tests_of(fit),
    tests_of(spill_gmm(y ~ x, toy_study(data), ring, weights = ~weight, subset = ~ id > 3))
  )
  expect_equal(nobs(fit), 87)
  expect_false(anyNA(exposures(fit)))
  expect_note(spill_gmm(y ~ x, toy_study(data), ring, weights = ~ id > 2), "2 units of weight 0")
  expect_note(
    spill_gmm(y ~ x, toy_study(data), ring, subset = ~ ifelse(id > 2, TRUE, NA)), "missing for 2"
  )
})

test_that("wholly empty rows are dropped, and later rows keep their numbers", {
  data <- toy_data()
  padded <- data[c(1:4, NA, 5:90, NA), ]
  expect_note(study <- toy_study(padded), "2 wholly empty rows")
  expect_equal(toy_path(padded), toy_path(data))
  expect_equal(which(is.na(exposures(study, exposure_ring(3))$exposure)), c(5, 92))
  padded$east[10] <- NA
  expect_refusal(toy_study(padded), "row 10")
  expect_refusal(toy_study(data[0, ]), "no rows")
})

test_that("a gap in what describes a source names its rows", {
  data <- toy_data()
  for (name in c("treated", "zone", "ward", "size", "north", "id")) {
    data_with_gaps <- data
    data_with_gaps[c(3, 11), name] <- NA
    expect_refusal(toy_path(data_with_gaps), paste0(name, "\\) is missing in rows 3 and 11"))
  }
  expect_refusal(toy_study(changed(zone = replace(letters[data$zone], 6, " "))), "missing in row 6")
  expect_refusal(toy_fit(covariance = cov_cluster(~ replace(ward, 4, NA))), "missing in row 4")
  expect_refusal(toy_path(changed(y = replace(data$y, 2, Inf))), "infinite in row 2")
  expect_refusal(toy_fit(formula = y ~ log(id - 1)), "infinite in row 1")
  expect_refusal(toy_path(changed(size = data$size * 1e40)), "Rescale")
})

test_that("controls are fitted as lm() fits them", {
  data <- toy_data(300)
  data$kind <- factor(letters[data$id %% 3 + 1], letters[1:5])
  data$many <- factor(data$id %% 40)
  data$twice <- 2 * data$x
  toy <- toy_parts(data)
  variables <- list(toy$w, toy$under(toy$distance <= 3))
  cases <- list(
    c(y ~ x + twice + kind * log(size) + poly(east, 2), ~ x + kind * log(size) + poly(east, 2)),
    c(y ~ x + many + factor(zone > 0), ~ x + many),
    c(y ~ x | many + ward + kind^zone, ~ x + many + factor(ward) + kind:factor(zone))
  )
  for (case in cases) {
    scores <- oracle_scores(data$y, variables, toy$psi, model.matrix(case[[2]], data), data$weight)
    fit <- toy_fit(toy$study, case[[1]], exposure_ring(3, ~size), weights = ~weight)
    expect_same(tests_of(fit), oracle_test(scores, data$ward))
  }
})

test_that("2,000 fixed effects equal demeaning by hand", {
  data <- toy_data(200)
  households <- toy_households(data, 30)
  households$cell <- sample(rep(1:2000, 3))
  fit <- toy_fit(toy_study(data), spend ~ age | cell, exposure_ring(3), data = households)
  within <- function(x) x - ave(x, households$cell)
  g <- exposures(fit)
  columns <- sapply(
    list(data$treated[households$id], g$exposure, g$expected, households$age), within
  )
  expect_same(
    coef(
      spill_effect(fit,
        recenter = FALSE, formula = ~ .treatment + .exposure + age + g$expected | cell
      )
    ),
    lm.fit(columns, within(households$spend))$coefficients[1:2]
  )
  expect_same(
    tests_of(
      toy_fit(toy_study(data), spend ~ age + factor(cell), exposure_ring(3), data = households)
    ),
    tests_of(fit)
  )
})

test_that("a constant outcome or treatment has nothing to teach", {
  expect_refusal(toy_path(changed(y = 3)), "nothing to learn")
  expect_refusal(toy_path(changed(treated = 1)), "nothing to learn")
  expect_refusal(toy_fit(formula = y ~ 1 | id), "nothing to learn")
  expect_refusal(toy_fit(subset = ~ id < 0), "nothing to learn")
  expect_refusal(toy_fit(moments = moments_bands(c(100, 200))), "nothing to learn")
})

test_that("errors name the user's call, and show names as typed", {
  data <- toy_data()
  odd <- "{stop('no')} \"100%s\""
  error <- expect_refusal(spill_study(data, odd, design_complete()), odd, fixed = TRUE)
  expect_equal(conditionCall(error), quote(spill_study(data, odd, design_complete())))
  data[[odd]] <- data$y
  fit <- toy_fit(toy_study(data), as.formula(call("~", as.name(odd), 1)))
  expect_match(printed(fit), odd, fixed = TRUE)
  expect_match(printed(spill_effect(fit)), odd, fixed = TRUE)
  one_ward <- changed(zone = ifelse(data$id == 1, odd, "b"), ward = odd)
  expect_refusal(suppressWarnings(toy_study(one_ward)), odd, fixed = TRUE)
  expect_refusal(toy_study(treatment = ~traeted), "Did you mean `treated`")
  expect_refusal(toy_fit(formula = y ~ absent), "`formula` names `absent`")
  expect_refusal(design_complete(cluster = ward), "`~column`")
  expect_refusal(toy_study(cbind(data, east = 1)), "twice")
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
  expect_refusal(toy_fit(study, given = list(a = exposure_ring(1:2))), "fixed maps")
  expect_refusal(toy_fit(study, given = exposure_ring(1)), "a name")
  expect_refusal(toy_fit(study, moments = moments_bands(outcome = function(y) NA)), "finite number")
  expect_refusal(exposure_ring(c(1, NA)), "`radius`")
  expect_refusal(moments_bands(c(2, 1)), "increasing")
  expect_refusal(confint(toy_fit(study), levl = 0.9), "`levl`")
  expect_refusal(spill_example("towns"), "`name`")
})

test_that("text that prints alike is one label", {
  data <- toy_data()
  expected <- assignments(toy_study(data))
  twins <- list(
    c("cr\u00e9dit", "cre\u0301dit"), c("Vi\u1ec7t", "Vie\u0302\u0323t"), c("a b", "a\u00a0b"),
    c("\u0439", "\u0438\u0306"), c("\ud55c", "\u1112\u1161\u11ab"), c("\u30ac", "\u30ab\u3099"),
    c("north", "nor\u200bth"), c("north", "\ufeffnorth "), c("north", "nor\u00adth")
  )
  for (twin in twins) {
    spelled <- transform(data, zone = ifelse(zone == 1, twin[1 + id %% 2], "south"))
    expect_note(study <- toy_study(spelled), "Taking those as the same")
    expect_equal(assignments(study), expected)
    expect_equal(match_ids(c(twin[2], NA, "\u200b"), c(NA, "south", twin[1])), c(3, NA, NA))
  }
  expect_silent(toy_study(transform(data, zone = c("cr\u00e9dit", "cr\u00e8dit")[zone])))
})

test_that("ids match but for case and leading zeros, unless that leaves a doubt", {
  expect_equal(expect_silent(match_ids(c("v2", "V001", "007"), c("V1", "V02", "7"))), c(2, 1, 3))
  expect_equal(match_ids(c("1.05", "11 1"), c("1.5", "1 11")), c(NA_integer_, NA))
  expect_equal(expect_silent(match_ids(c("aB", "Ab"), c("Ab", "aB"))), 2:1)
  expect_caution(found <- match_ids("ab", c("Ab", "aB")), "could be \"Ab\" or \"aB\"")
  expect_equal(found, NA_integer_)
  expect_caution(found <- match_ids(c("ab", "AB"), "ab"), "each taken to be")
  expect_equal(found, c(1, 1))

  data <- transform(toy_data(), id = sprintf("V%03d", id))
  homes <- data.frame(id = paste0("v", 90:1))
  ring <- function(...) exposures(toy_study(data), exposure_ring(3), ...)$exposure
  expect_same(ring(data = homes), rev(toy_rings(data, 3)[[1]] %*% data$treated))
  expect_caution(toy_study(within(data, id[2] <- "v1")), "\"V001\" and \"v1\"")
})
