villages <- function() transform(toy_data(), lon = 34 + east / 100, lat = -9 + north / 100)

degrees <- space_lonlat(~lon, ~lat)

homes_of <- function(data) {
  homes <- toy_households(data)
  homes[c("lon", "lat")] <- data[homes$id, c("lon", "lat")] + rnorm(2 * nrow(homes), 0, 0.002)
  homes
}

as_points <- function(data, ...) {
  sf::st_as_sf(data, coords = c("lon", "lat"), crs = 4326, na.fail = FALSE, ...)
}

fit_homes <- function(homes, location = degrees, formula = spend ~ 1, ...) {
  toy_reach(toy_study(villages(), space = degrees), formula, exposure_ring(3),
    data = homes, location = location, ...
  )
}

test_that("every route gets the same checks", {
  for (package in c("sf", "sp", "terra")) skip_if_not_installed(package)
  routes <- list(
    function(data) toy_study(data, space = degrees),
    function(data) toy_study(as_points(data), space = NULL),
    function(data) toy_study(sf::as_Spatial(as_points(data)), space = NULL),
    function(data) toy_study(terra::vect(data, c("lon", "lat"), "EPSG:4326"), space = NULL),
    function(data) fit_homes(data, formula = y ~ 1),
    function(data) fit_homes(as_points(data), NULL, y ~ 1)
  )
  data <- villages()
  at <- function(lon = data$lon[2:3], lat = data$lat[2:3]) {
    data[2:3, c("lon", "lat")] <- cbind(lon, lat)
    data
  }
  for (route in routes) {
    expect_no_warning(quiet(route(data)))
    expect_caution(route(at(c(0, 0), 0)), "both 0 in rows 2 and 3")
    expect_caution(route(at(lon = -99)), "is -99 in rows 2 and 3.*code")
    expect_caution(route(at(lat = -data$lat[2:3])), "rows 2 and 3.*minus sign")
    expect_caution(route(at(data$lat[2:3], data$lon[2:3])), "rows 2 and 3.*swapped")
    expect_refusal(suppressWarnings(route(at(c(-99, -99), -99))), "rows 2 and 3.*-99 a code")
  }
  projected <- sf::st_transform(as_points(data), 32736)
  sf::st_geometry(projected)[[4]] <- sf::st_point(c(0, 0))
  expect_caution(toy_study(projected, space = NULL), "both 0 in row 4")
  data[c("east", "north")] <- sf::st_coordinates(projected)
  expect_caution(toy_study(data), "both 0 in row 4")
})

test_that("names show a swap, wherever the word stands in them", {
  data <- villages()
  for (names in list(c("gps.Longitude", "gps.Latitude"), c("hhlng", "hhlat"), c("X", "Y"))) {
    data[names] <- data[c("lon", "lat")]
    expect_caution(toy_study(data, space = space_lonlat(names[2], names[1])), "look swapped")
    expect_no_warning(toy_study(data, space = space_lonlat(names[1], names[2])))
  }
  data[c("latlon1", "latlon2")] <- data[c("lon", "lat")]
  expect_no_warning(toy_study(data, space = space_lonlat(~latlon1, ~latlon2)))
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(data, coords = c("lat", "lon"), crs = 4326, remove = FALSE)
  expect_caution(toy_study(points, space = NULL), "look swapped")
})

test_that("wide maps and lattices earn no warning", {
  data <- villages()
  world <- transform(data, lon = runif(90, -180, 180), lat = runif(90, -60, 60))
  lattice <- transform(data, lon = 5 * (id %% 10), lat = 5 + 5 * (id %/% 10))
  outpost <- transform(data, lon = lon + 6 * (id < 5))
  for (map in list(world, lattice, outpost)) expect_no_warning(toy_study(map, space = degrees))
})

test_that("a unit needs a place only if it is used", {
  homes <- homes_of(villages())
  slopes <- function(fit) coef(suppressWarnings(spill_effect(fit, recenter = FALSE)))
  rest <- homes[-(1:9), ]
  rest$e <- exposures(fit_homes(rest))$exposure
  wanted <- coef(lm(spend ~ villages()$treated[id] + e, rest))[2:3]
  homes[1:9, c("lon", "lat")] <- c(NA, -99, 0)
  expect_refusal(fit_homes(homes), "missing in rows 1, 4 and 7")
  study <- toy_study(villages(), space = degrees)
  expect_refusal(spill_distance(spend ~ 1, study, 0:1, data = homes, location = degrees), "1, 4")
  expect_same(slopes(expect_no_warning(fit_homes(homes, subset = 1:270 > 9))), wanted)
  homes$spend[1:9] <- NA
  fit <- expect_no_warning(fit_homes(homes))
  expect_same(slopes(fit), wanted)
  expect_true(all(is.na(exposures(fit)$exposure[c(1, 2, 4, 5)])))
  expect_refusal(update(fit, age ~ 1), "missing in rows 1, 4 and 7")
  skip_if_not_installed("sf")
  fit <- suppressWarnings(fit_homes(as_points(homes), NULL))
  expect_same(slopes(fit), wanted)
  expect_refusal(update(fit, age ~ 1), "rows 1, 4 and 7")
})

test_that("units that are all misplaced, or have no source, are caught", {
  homes <- homes_of(villages())
  expect_advice(fit_homes(transform(homes, lat = -lat)), "space", "far from its own source")
  homes$lat[5] <- -homes$lat[5]
  expect_caution(fit_homes(homes[names(homes) != "id"]), "row 5.*minus sign")
})
