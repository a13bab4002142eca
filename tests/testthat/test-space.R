globe <- function(data = toy_data(), lon = 30, lat = 10) {
  data$lon <- lon + data$east / 111
  data$lat <- lat + data$north / 111
  data
}

counts <- function(study, radius = 3) {
  exposures(study, exposure_ring(radius, scale = "sum"))$exposure
}

counts_from <- function(distance, treated, radius = 3) {
  as.vector((distance <= radius) %*% treated - treated)
}

test_that("distances agree with sf, near and far", {
  skip_if_not_installed("sf")
  set.seed(1)
  for (spread in c(0.1, 89)) {
    data <- data.frame(lon = runif(60, -2, 2) * spread, lat = runif(60, -1, 1) * spread, w = 0:1)
    points <- sf::st_as_sf(data, coords = c("lon", "lat"), crs = 4326)
    space <- spill_study(points, ~w, design_complete(), draws = 19)$space
    found <- find_neighbours(space, list(own = 1:60), Inf, most = Inf)
    expected <- unclass(sf::st_distance(points))[cbind(rep(1:60, each = 60), found$source)] / 1000
    expect_same(found$distance, expected, 1e-10)
    expect_false(is.unsorted(found$distance[1:60]))
  }
})

test_that("the spatial index finds what a full search does", {
  data <- toy_data(900)
  data[1:100, c("east", "north")] <- 5
  for (radius in c(0.3, 2, 25)) {
    expect_equal(
      counts(toy_study(data, 19), radius), counts_from(toy_distance(data), data$treated, radius)
    )
  }
})

test_that("longitudes past 180 and across the date line give true distances", {
  data <- globe(lon = 179.9)
  expected <- counts_from(haversine(data$lon, data$lat), data$treated)
  expect_equal(counts(toy_study(data, space = space_lonlat(~lon, ~lat))), expected)
  expect_equal(
    counts(toy_study(data, space = space_lonlat(~ (lon + 180) %% 360 - 180, ~lat))), expected
  )
})

test_that("coordinates of the wrong kind are caught", {
  data <- globe(lon = 120)
  expect_refusal(toy_study(data, space = space_lonlat(~lat, ~lon)), "swapped")
  expect_refusal(toy_study(data, space = space_lonlat(~ east * 1e4, ~ north * 1e4)), "space_xy")
  expect_caution(toy_study(data, space = space_xy(~lon, ~lat)), "look like degrees")
  expect_caution(toy_study(data, space = space_xy(data$lon, data$lat)), "look like degrees")
  expect_caution(toy_study(globe(), space = space_lonlat(~lat, ~lon)), "look swapped")
  data[4, c("lon", "lat")] <- 0
  expect_caution(toy_study(data, space = space_lonlat(~lon, ~lat)), "both 0 in row 4")
  expect_refusal(toy_fit(toy_study(space = NULL)), "needs distances")
})

test_that("sf data give kilometres in any CRS", {
  skip_if_not_installed("sf")
  data <- globe(lon = -74, lat = 40.7)
  expected <- counts(toy_study(data, space = space_lonlat(~lon, ~lat)))
  points <- sf::st_as_sf(data, coords = c("lon", "lat"), crs = 4326)
  for (crs in c(4326, 32618, 2263, 3857)) {
    expect_equal(counts(toy_study(sf::st_transform(points, crs), space = NULL)), expected)
  }
  expect_note(
    shapes <- toy_study(sf::st_buffer(sf::st_transform(points, 32618), 50), space = NULL),
    "centroid"
  )
  expect_equal(counts(shapes), expected)
  units <- sf::st_transform(points[c("id", "y")], 3857)
  expect_same(tests_of(toy_fit(shapes, data = units)), tests_of(toy_fit(shapes)))
  expect_refusal(toy_fit(data = units), "one kind")
  expect_refusal(toy_study(sf::st_set_crs(points, NA), space = NULL), "no CRS")
  sf::st_geometry(points)[[3]] <- sf::st_point()
  expect_refusal(toy_study(points, space = NULL), "empty in row 3")
})

test_that("`units` objects are converted", {
  skip_if_not_installed("units")
  metres <- function(x) units::set_units(1000 * x, "m")
  study <- toy_study(globe(), space = space_lonlat(~lon, ~lat))
  plain <- toy_fit(study, covariance = cov_conley(5))
  converted <- toy_fit(study,
    exposure = exposure_ring(metres(1:5), ~size), moments = moments_bands(metres(c(0, 2.5, 4, 6))),
    covariance = cov_conley(metres(5))
  )
  expect_same(as.data.frame(converted), as.data.frame(plain))
  expect_equal(spill_test(plain, at = metres(2)), spill_test(plain, at = 2))
  expect_equal(
    exposures(study, exposure_gravity(units::set_units(0.001, "1/m"), metres(4))),
    exposures(study, exposure_gravity(1, 4))
  )
  expect_equal(
    exposures(study, exposure_index(metres(0:2)), at = c(0.3, 0.7)),
    exposures(study, exposure_index(0:2), at = c(0.3, 0.7))
  )
  expect_refusal(toy_fit(exposure = exposure_ring(metres(1:5))), "unit is unknown")
  expect_refusal(
    toy_fit(study, exposure = exposure_ring(units::set_units(1:5, "kg"))), "Cannot convert"
  )
})

test_that("radii in the wrong unit get the distances that do occur", {
  expect_refusal(
    toy_fit(exposure = exposure_ring(1000 * 1:5)), "holds everyone.*distances run from"
  )
  expect_refusal(toy_fit(exposure = exposure_ring(1:5 / 1000)), "holds no one.*distances run from")
  expect_caution(counts(toy_study(), 3000), "holds everyone")
})

test_that("sources at one point are each other's neighbours, and never their own", {
  data <- data.frame(
    id = 1:51, east = c(rep(0, 50), 9), north = 0, treated = rep(0:1, length.out = 51)
  )
  expect_equal(
    counts(toy_study(data, design = design_complete()), 0), c(25 - data$treated[1:50], 0)
  )
})

test_that("pairs exactly on a radius are inside it", {
  steps <- expand.grid(east = 0:11, north = 0:11)
  squared <- round(toy_distance(steps)^2)
  for (offset in c(0, 1e6)) {
    data <- cbind(steps * 0.1 + offset, id = 1:144, treated = 0:1)
    study <- toy_study(data, 19, design_complete())
    for (k in c(1, 3, 5, 7, 10)) {
      expect_equal(counts(study, seq(0.1, 3, 0.1)[k]), counts_from(squared, data$treated, k^2))
    }
  }
})

test_that("tables, matrices and dist objects give the same distances", {
  data <- toy_data()
  distance <- toy_distance(data)
  pairs <- data.frame(a = c(row(distance)), b = c(col(distance)), km = c(distance))
  shuffled <- sample(90)
  named <- structure(distance[shuffled, shuffled], dimnames = list(shuffled, shuffled))
  renamed <- setNames(pairs[pairs$km < 7, 3:1], c("distance", "to", "from"))
  far <- transform(pairs, km = ifelse(km > 7, Inf, km))
  triangle <- dist(data[c("east", "north")])
  expect_match(
    printed(toy_fit(toy_study(data, space = space_distances(pairs, "miles")))),
    "radius \\(miles\\) 3 "
  )
  for (x in list(pairs, renamed, far, as.matrix(pairs), distance, named, triangle)) {
    expect_same(toy_path(data, space = space_distances(x)), toy_path(data))
  }
  expect_note(
    once <- toy_study(data, space = space_distances(pairs[pairs$a < pairs$b, ])), "both ways"
  )
  expect_equal(counts(once), counts(toy_study(data)))
  refuse <- function(x, pattern) {
    expect_refusal(toy_study(data, space = space_distances(x)), pattern)
  }
  refuse(rbind(pairs, c(2, 1, 99)), "two different distances.*rows 2 and 8101")
  refuse(transform(pairs, km = -km), "out of range")
  refuse(transform(pairs, a = a + 1000), "No value")
  refuse(distance[-1, -1], "89 places")
  refuse(replace(distance, 2, NA), "missing entries in row 2")
  refuse(-distance, "negative")
  expect_refusal(spill_study(data, ~treated, design_complete(), space_distances(pairs)), "`id`")
  expect_note(toy_study(data[data$ward != 1, ], space = space_distances(pairs)), "not sources")
})

test_that("a network is read from any form, and cleaned with a count", {
  data <- data.frame(id = c("a", "b", "c", "d"), treated = c(1, 0, 1, 0))
  edges <- data.frame(from = c("a", "b", "b", "c", "a"), to = c("b", "c", "c", "c", "z"))
  read <- function(x, ...) {
    study <- toy_study(data, 19, design_complete(), space_network(x, ...))
    exposures(study, exposure_hops(1, scale = "sum"))$exposure
  }
  expect_note(found <- read(edges), "1 self-loop, 1 repeated edge and 1 edge to unknown ids")
  reach <- function(...) quiet(read(...))
  expect_equal(found, c(0, 2, 0, 0))
  adjacency <- replace(matrix(0, 4, 4), cbind(1:2, 2:3), 1)
  expect_equal(reach(adjacency), c(0, 2, 0, 0))
  expect_equal(reach(adjacency, directed = TRUE), c(0, 1, 0, 0))
  expect_equal(reach(as.matrix(edges[1:2, ])[c(1, 2), ], directed = TRUE), c(0, 1, 0, 0))
  skip_if_not_installed("Matrix")
  expect_equal(reach(Matrix::Matrix(adjacency, sparse = TRUE), directed = TRUE), c(0, 1, 0, 0))
  expect_equal(
    reach(Matrix::Matrix(adjacency + t(adjacency), sparse = TRUE), directed = TRUE), c(0, 2, 0, 0)
  )
  skip_if_not_installed("igraph")
  expect_equal(reach(igraph::graph_from_data_frame(edges[2:1, ]), directed = TRUE), c(0, 1, 0, 0))
  expect_equal(
    reach(igraph::graph_from_data_frame(edges[2:1, ], FALSE), directed = TRUE), c(0, 2, 0, 0)
  )
})

test_that("sf data are read in the axis order that is set", {
  skip_if_not_installed("sf")
  data <- globe(lon = 9, lat = 55)
  expected <- counts_from(haversine(data$lon, data$lat), data$treated)
  points <- sf::st_as_sf(data, coords = c("lon", "lat"), crs = 4326)
  projected <- sf::st_transform(points, 32632)
  discs <- sf::st_buffer(projected, 20)
  stored <- list(projected, discs, sf::st_transform(discs, "OGC:CRS84"))
  sf::st_axis_order(TRUE)
  on.exit(sf::st_axis_order(FALSE))
  for (x in c(stored, list(sf::st_transform(projected, 3035)))) {
    expect_equal(counts(quiet(toy_study(x, space = NULL))), expected)
  }
  expect_caution(study <- toy_study(sf::st_transform(discs, 4326), space = NULL), "is latitude")
  expect_equal(counts(study), expected)
  expect_true(sf::st_axis_order())
})

test_that("invalid polygons, heights and measures are read", {
  skip_if_not_installed("sf")
  data <- globe()
  place <- function(x) quiet(toy_study(x, space = NULL))$space$coordinates
  shapes <- function(east, north, ..., dim = "XY") {
    shape <- function(lon, lat) {
      sf::st_polygon(list(cbind(lon + east / 1000, lat + north / 1000, ...)), dim)
    }
    sf::st_sf(data, geometry = sf::st_sfc(Map(shape, data$lon, data$lat), crs = 4326))
  }
  bow_tie <- shapes(c(-1, 1, 1, -1, -1), c(-1, 1, -1, 1, -1))
  inputs <- list(
    bow_tie, sf::st_transform(bow_tie, 32636),
    shapes(c(-1, 1, 1, 1, -1, -1), c(-1, -1, 1, 1, 1, -1)),
    shapes(c(-1, 1, 1, -1, -1), c(-1, -1, 1, 1, -1), 7, dim = "XYM"),
    sf::st_as_sf(data, coords = c("lon", "lat", "x"), crs = 4326, dim = "XYM"),
    sf::st_as_sf(data, coords = c("lon", "lat", "x", "size"), crs = 4326, dim = "XYZM")
  )
  for (x in inputs) expect_same(place(x), cbind(data$lon, data$lat), 1e-7)
})

test_that("row numbers on a matrix are not taken for ids in silence", {
  data <- toy_data()
  distances <- space_distances(as.matrix(dist(data[c("east", "north")])))
  expect_caution(toy_study(transform(data, id = 90:1), space = distances), "ids or row numbers")
  expect_same(toy_path(transform(data, id = id + 10), space = distances), toy_path(data))
})

test_that("the neighbours kept between calls change no result, in any order of calls", {
  study <- toy_study()
  steps <- list(
    function() as.data.frame(spill_reach(y ~ x, study, exposure_ring(1:3))),
    function() as.data.frame(spill_reach(y ~ x, study, exposure_gravity(1:3, cutoff = 9))),
    function() tidy(spill_distance(y ~ x, study, 0:2, recenter = TRUE)),
    function() tidy(spill_response(spill_reach(y ~ x, study, exposure_ring(2:5), subset = ~ x > 0)))
  )
  afresh <- quiet(lapply(steps, function(step) {
    process$tables <- NULL
    step()
  }))
  for (order in list(1:4, 4:1, c(2, 1, 3, 4))) {
    expect_identical(quiet(lapply(steps[order], do.call, list())), afresh[order])
  }
  expect_gt(length(process$tables), 0)
})

test_that("the kept neighbours follow an edit, stay within their bound, and are never saved", {
  study <- toy_study()
  ring <- function(study) exposures(study, exposure_ring(3))
  size <- length(serialize(study, NULL))
  before <- ring(study)
  expect_identical(length(serialize(study, NULL)), size)
  edited <- study
  edited$space$coordinates <- 2 * study$space$coordinates
  expect_identical(unname(ring(edited)[[1]]), unname(exposures(study, exposure_ring(1.5))[[1]]))
  expect_identical(ring(unserialize(serialize(study, NULL))), before)
  kept <- function() sum(vapply(process$tables, `[[`, 0, "bytes"))
  with_options(spillgmm.memory = 0.002, {
    for (n in 60:70) ring(toy_study(toy_data(n), 19))
  })
  expect_true(kept() > 0 && kept() <= 2e6 / 16)
})
