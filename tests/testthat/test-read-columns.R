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
