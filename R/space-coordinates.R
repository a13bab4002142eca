# Spaces in which each source has coordinates.

# Longitude and latitude, or x and y ---------------------------------------------------------------

#' @rdname spaces
#' @export
space_lonlat <- function(lon, lat) {
  new_choice("space", "lonlat", "longitude and latitude",
    lon = column_spec(lon, "lon", optional = FALSE), lat = column_spec(lat, "lat", optional = FALSE)
  )
}

#' @rdname spaces
#' @export
space_xy <- function(x, y, unit = NULL) {
  new_choice("space", "xy", "coordinates on a plane",
    unit = check_unit(unit),
    x = column_spec(x, "x", optional = FALSE), y = column_spec(y, "y", optional = FALSE)
  )
}

# In km: the rounding in a distance between two points on a sphere of the Earth's size.
sphere_slack <- 1e-11

on_sphere <- function(lon, lat) {
  list(
    kind = "sphere", label = "longitude and latitude", unit = "km", slack = sphere_slack,
    coordinates = cbind(lon, lat, deparse.level = 0)
  )
}

#' @export
bind_space.spill_space_lonlat <- function(space, data, ids) {
  lon <- read_numbers(space$lon, data, missing = TRUE)
  lat <- read_numbers(space$lat, data, missing = TRUE)
  if (!all(abs(lat) > 90, na.rm = TRUE)) warn_swapped(space$lon$label, space$lat$label)
  with_faults(on_sphere(lon, lat), paste(spec_title(space$lon), "or", spec_title(space$lat)))
}

# Degrees show in the columns' names, or as a small patch far from the origin.
looks_like_degrees <- function(x, y, labels) {
  if (length(x) == 0 || any(off_globe(x, y))) return(FALSE)
  spread <- max(diff(range(x)), diff(range(y)))
  offset <- max(abs(mean(x)), abs(mean(y)))
  any(grepl("(^|[^a-z])(lon|lng|lat)|longitude|latitude", tolower(labels))) ||
    (spread < 10 && offset > 3 * spread && any(x != round(x)))
}

#' @export
bind_space.spill_space_xy <- function(space, data, ids) {
  x <- read_numbers(space$x, data, missing = TRUE)
  y <- read_numbers(space$y, data, missing = TRUE)
  unit <- unit_of(read_column(space$x, data))
  if (!identical(unit, unit_of(read_column(space$y, data)))) {
    abort("space", "`x` and `y` have different units. Convert one of them.")
  }
  unit <- unit %||% space$unit
  known <- !is.na(x + y)
  if (is.null(unit) && looks_like_degrees(x[known], y[known], c(space$x$label, space$y$label))) {
    warn(
      "space", spec_title(space$x), " and ", spec_title(space$y), " look like degrees, which are ",
      "not a unit of distance. If they are, use `space_lonlat()`."
    )
  }
  plane <- list(
    kind = "plane", label = space$label, unit = unit,
    slack = 4 * .Machine$double.eps * max(abs(x[known]), abs(y[known]), 0),
    coordinates = cbind(x, y, deparse.level = 0)
  )
  with_faults(plane, paste(spec_title(space$x), "or", spec_title(space$y)))
}

# Geometry -----------------------------------------------------------------------------------------

# The geometry of sf data, as longitude and latitude.

read_geometry <- function(original, data) {
  need_package("sf", "read sf data")
  geometry <- sf::st_geometry(original)[attr(data, "input_rows")]
  if (is.na(sf::st_crs(geometry))) {
    abort("space", "`data` has no CRS, so its distances have no unit. Set one with `sf::st_crs()`.")
  }
  context <- "Cannot turn the geometry of `data` into longitude and latitude"
  geometry <- with_context(without_measures(geometry), "space", context)
  known <- which(!sf::st_is_empty(geometry))
  geometry <- geometry[known]
  points <- given <- matrix(NA_real_, nrow(data), 2)
  if (length(known) > 0) {
    numbering <- structure(list(), input_rows = attr(data, "input_rows")[known])
    points[known, ] <- with_context(geometry_degrees(geometry, numbering), "space", context)[, 1:2]
  }
  # A code for a missing place is written in the data's own CRS.
  projected <- inherits(geometry, "sfc_POINT") && isFALSE(sf::st_is_longlat(geometry))
  if (projected) given[known, ] <- sf::st_coordinates(geometry)[, 1:2]
  # The columns that the points were made from may still be there.
  copy_of <- function(k) Find(function(name) identical(data[[name]], points[, k]), names(data))
  warn_swapped(copy_of(1), copy_of(2))
  with_faults(on_sphere(points[, 1], points[, 2]), "The geometry of `data`", if (projected) given,
    absent = "is empty", not_degrees = "Check the CRS."
  )
}

# GEOS refuses M coordinates. Points keep a lone Z, which a geocentric CRS needs.
without_measures <- function(geometry) {
  kinds <- unique(vapply(geometry, function(shape) class(shape)[1], ""))
  usable <- identical(kinds, "XY") || identical(kinds, "XYZ") && inherits(geometry, "sfc_POINT")
  if (usable) geometry else sf::st_zm(geometry)
}

geometry_degrees <- function(geometry, data) {
  by_authority <- sf::st_axis_order()
  if (by_authority && isTRUE(sf::st_is_longlat(geometry))) {
    geometry <- longitude_first(geometry)
    sf::st_axis_order(FALSE)
    on.exit(sf::st_axis_order(TRUE))
  }
  if (!all(sf::st_is(geometry, "POINT"))) {
    note("space", "Placing each shape at its centroid.")
    geometry <- shape_centroids(geometry, data)
  }
  # By its authority, EPSG:4326 puts latitude first.
  degrees <- if (sf::st_axis_order()) "OGC:CRS84" else 4326
  sf::st_coordinates(sf::st_transform(sf::st_cast(geometry, "POINT"), degrees))
}

# Degrees under st_axis_order(TRUE), which may have been stored before it was set.
longitude_first <- function(geometry) {
  if (!isTRUE(sf::st_crs(geometry)$yx)) return(geometry)
  if (max(abs(sf::st_bbox(geometry)[c("xmin", "xmax")])) > 90) {
    note("space", "Taking the first coordinate of `data` as longitude, since it passes 90.")
    return(geometry)
  }
  warn(
    "space", "Under `sf::st_axis_order(TRUE)`, the first coordinate of `data` is latitude, and is ",
    "read so. If it is longitude, call `sf::st_axis_order(FALSE)`. The CRS \"OGC:CRS84\" leaves ",
    "no doubt."
  )
  sf::st_transform(geometry, "OGC:CRS84")
}

# An invalid shape has no centroid on the sphere, and a wrong one on the plane.
shape_centroids <- function(geometry, data) {
  invalid <- which(!sf::st_is_valid(geometry) %in% TRUE)
  if (length(invalid) > 0) {
    note("space", "Repairing the invalid geometry in ", name_rows(invalid, data), " of `data`.")
    shapes <- lapply(geometry, identity)
    shapes[invalid] <- lapply(invalid, function(row) repaired_centroid(geometry[row])[[1]])
    geometry <- sf::st_sfc(shapes, crs = sf::st_crs(geometry))
  }
  sf::st_centroid(geometry)
}

# Crossed edges are mended on the plane, and repeated vertices on the sphere.
repaired_centroid <- function(shape) {
  flat <- sf::st_make_valid(sf::st_set_crs(shape, NA))
  mended <- sf::st_make_valid(sf::st_set_crs(flat, sf::st_crs(shape)))
  usable <- isTRUE(sf::st_is_valid(mended)) && !sf::st_is_empty(mended)
  sf::st_centroid(if (usable) mended else flat)
}

# `original` is the user's table, which may hold a geometry. Coordinates come with their `faults`,
# for the caller to report.
read_space <- function(space, original, data, ids, arg) {
  if (!is.null(forced(space, arg))) {
    return(bind_space(check_saved(space, arg, "spill_space", "a `space_*()` function"), data, ids))
  }
  if (inherits(original, "sf")) read_geometry(original, data)
}
