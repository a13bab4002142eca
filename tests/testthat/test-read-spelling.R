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

test_that("text that prints alike is one label", {
  data <- toy_data()
  expected <- assignments(toy_study(data))
  twins <- list(
    c("cr\u00e9dit", "cre\u0301dit"), c("Vi\u1ec7t", "Vie\u0302\u0323t"), c("a b", "a\u00a0b"),
    c("\u0439", "\u0438\u0306"), c("\ud55c", "\u1112\u1161\u11ab"), c("\u30ac", "\u30ab\u3099"),
    c("north", "nor\u200bth"), c("north", "\ufeffnorth "), c("north", "nor\u00adth"),
    c("Murang'a", "Murang\u2019a"), c("north-east", "north\u2013east")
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
  expect_note(found <- match_ids(c("v2", "V1", "7"), c("V01", "V02", "07")), "\"v2\" to be \"V02\"")
  expect_equal(found, c(2, 1, 3))
  expect_caution(found <- match_ids(c("12", "11"), c("011", "12", "13")), "kept apart")
  expect_equal(found, c(2, NA))
  expect_caution(found <- match_ids(c("011", "12"), c("11", "12")), "kept apart")
  expect_equal(found, c(NA, 2))
  expect_equal(match_ids(c("1.05", "11 1"), c("1.5", "1 11")), c(NA_integer_, NA))
  expect_equal(expect_silent(match_ids(c("aB", "Ab"), c("Ab", "aB"))), 2:1)
  expect_caution(found <- match_ids("ab", c("Ab", "aB")), "could be \"Ab\" or \"aB\"")
  expect_equal(found, NA_integer_)
  expect_caution(found <- match_ids(c("ab", "AB"), "ab"), "each taken to be")
  expect_equal(found, c(1, 1))

  data <- transform(toy_data(), id = sprintf("V%03d", id))
  homes <- data.frame(id = paste0("v", 90:1))
  ring <- function(...) quiet(exposures(toy_study(data), exposure_ring(3), ...))$exposure
  expect_same(ring(data = homes), rev(toy_rings(data, 3)[[1]] %*% data$treated))
  expect_caution(toy_study(within(data, id[2] <- "v1")), "\"V001\" and \"v1\"")
})

test_that("a condition that tells look-alike text apart earns a warning", {
  data <- transform(toy_data(), arm = c("control", "cash")[treated + 1])
  stray <- which(data$treated == 0)[1]
  data$arm[stray] <- "control "
  study <- function(treatment) toy_study(data, design = design_complete(), treatment = treatment)
  expect_caution(study(~ arm != "control"), paste("in row", stray))
  expect_caution(study(~ !arm %in% "control"), paste("in row", stray))
  for (right in c(~ arm == "cash", ~ trimws(arm) != "control")) {
    expect_equal(expect_silent(study(right))$treatment, data$treated)
  }
})
