# An expression sees a column as the user has it.

slopes_of <- function(sources, formula, ..., study = quiet(toy_study(sources))) {
  fit <- toy_fit(study, formula, exposure_ring(3), ...)
  coef(quiet(spill_effect(fit, recenter = FALSE)))
}

with_ring <- function(data = toy_data()) {
  data$g <- as.vector(oracle_exposure(toy_distance(data) <= 3, data$treated, 1, diag(nrow(data))))
  data
}

test_that("value labels reach an expression, and missing codes never do", {
  skip_if_not_installed("haven")
  data <- with_ring()
  plain <- transform(data, y = replace(y, 1:2, NA))
  data$area <- haven::labelled(data$id %% 3, c(town = 0, hill = 1, lake = 2))
  data$y <- haven::labelled_spss(replace(data$y, 1:2, c(-99, 999)), NULL, -99, c(900, 1000))
  data$x <- haven::labelled(data$x, c(none = 0))
  expect_same(
    slopes_of(data, y / 10 ~ poly(x, 2), subset = ~ haven::as_factor(area) != "town"),
    coef(lm(y / 10 ~ treated + g + poly(x, 2), plain, id %% 3 != 0))[2:3]
  )
})

test_that("blank text is blank to an expression, and missing as a control", {
  data <- with_ring()
  data$note <- c("", "a", "b")[data$id %% 3 + 1]
  expect_equal(nobs(toy_fit(toy_study(data), subset = ~ note == "")), 30)
  expect_equal(nobs(toy_fit(toy_study(data), y ~ nzchar(note))), 90)
  expect_equal(nobs(toy_fit(toy_study(data), y ~ note)), 60)
})

test_that("a factor keeps its contrasts and its explicit NA level", {
  data <- with_ring()
  data$kind <- addNA(factor(c("p", "q", NA)[data$id %% 3 + 1]))
  contrasts(data$kind) <- contr.sum(3)
  fit <- toy_fit(toy_study(data), y ~ kind | addNA(kind), exposure_ring(3))
  expect_equal(nobs(fit), 90)
  effect <- function(formula, ...) coef(spill_effect(fit, formula, recenter = FALSE, ...))
  expect_same(effect(~ .exposure * kind), coef(lm(y ~ g * kind, data))[c(2, 5, 6)])
  expect_same(
    effect(~ .exposure * C(kind, helmert))[1], coef(lm(y ~ g * C(kind, helmert), data))[2]
  )
  expect_caution(effect(~ .exposure * kind, subset = ~ id %% 3 > 0), "contrasts are dropped")
  expect_refusal(effect(~ .exposure + C(knd, contr.sum)), "Did you mean `kind`")
})

test_that("a panel's lag is a lag, and a false one is refused", {
  data <- with_ring()
  long <- data.frame(id = data$id, wave = rep(1:2, each = 90), v = rnorm(180), out = rnorm(180))
  expect_refusal(slopes_of(data, out ~ stats::lag(v), data = long), "moves no values")
  skip_if_not_installed("plm")
  expect_same(
    slopes_of(data, out ~ plm::lag(v), data = plm::pdata.frame(long, c("id", "wave"))),
    coef(lm(long$out[91:180] ~ treated + g + long$v[1:90], data))[2:3]
  )
})

test_that("columns with units convert, and still compare with plain numbers", {
  skip_if_not_installed("units")
  data <- with_ring()
  expected <- coef(lm(y ~ treated + g + I(size > 150), data))[2:3]
  data$size <- units::set_units(data$size, "m", mode = "standard")
  expect_same(slopes_of(data, y ~ I(size > 150)), expected)
  expect_same(slopes_of(data, y ~ I(as.double(units::set_units(size, km)) > 0.15)), expected)
})

test_that("geometry can be used in an expression, and sp and terra objects are read", {
  skip_if_not_installed("sf")
  data <- transform(toy_data(), lon = east / 100, lat = north / 100)
  expected <- slopes_of(
    formula = y ~ lon + lat, study = toy_study(data, space = space_lonlat(~lon, ~lat))
  )
  points <- sf::st_as_sf(data, coords = c("lon", "lat"), crs = 4326)
  read <- function(x) {
    slopes_of(formula = y ~ sf::st_coordinates(geometry), study = toy_study(x, space = NULL))
  }
  expect_equal(read(points), expected)
  skip_if_not_installed("sp")
  expect_equal(read(sf::as_Spatial(points)), expected)
  skip_on_cran()
  skip_if_not_installed("terra")
  expect_equal(read(terra::vect(points)), expected)
})

test_that("saved haven and bit64 columns read the same without those packages loaded", {
  skip_on_cran()
  skip_if_not_installed("haven")
  skip_if_not_installed("bit64")
  data <- with_ring()
  expected <- coef(lm(y ~ treated + g + size, data[-(1:3), ]))[2:3]
  data$y <- haven::labelled_spss(replace(data$y, 1:2, -99), na_values = -99)
  data$size <- bit64::as.integer64(replace(data$size, 3, NA))
  file <- normalizePath(tempfile(fileext = ".rds"), "/", mustWork = FALSE)
  saveRDS(data, file)
  output <- run_rscript(c(
    paste0("data <- readRDS('", file, "')"),
    "study <- spill_study(data, ~treated, design_complete(), space_xy(~east, ~north), draws = 39)",
    "fit <- suppressMessages(spill_gmm(y ~ size, study, exposure_ring(3)))",
    "cat(coef(spill_effect(fit, recenter = FALSE)))"
  ))
  expect_same(scan(text = output, quiet = TRUE), expected, 1e-6)
})
