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

on_sphere <- function(lon, lat) {
  list(
    kind = "sphere", label = "longitude and latitude", unit = "km", slack = 1e-11,
    coordinates = cbind(lon, lat, deparse.level = 0)
  )
}

#' @export
bind_space.spill_space_lonlat <- function(space, data, ids) {
  lon <- read_numbers(space$lon, data)
  lat <- read_numbers(space$lat, data)
  projected <- "These are not degrees: for projected coordinates, such as metres, use `space_xy()`."
  refuse_rows(lon < -180 | lon > 360, space$lon, data, "is outside -180 to 360", projected)
  refuse_rows(
    abs(lat) > 90, space$lat, data, "is outside -90 to 90",
    if (max(abs(lat)) <= 360) "Are `lon` and `lat` swapped?" else projected
  )
  if (grepl("^lat.* lo?n", paste(space$lon$label, space$lat$label), ignore.case = TRUE)) {
    warn("space", spec_title(space$lon), " and ", spec_title(space$lat), " look swapped.")
  }
  unplaced <- which(lon == 0 & lat == 0)
  if (length(unplaced) > 0 && all(pmax(abs(lon), abs(lat))[-unplaced] > 2)) {
    warn(
      "space", "`lon` and `lat` are both 0 in ", name_rows(unplaced, data),
      ", far from any other place. Is that a code for a missing location?"
    )
  }
  on_sphere(lon, lat)
}

# Degrees show in the columns' names, or as a small patch far from the origin.
looks_like_degrees <- function(x, y, labels) {
  if (any(x < -180 | x > 360 | abs(y) > 90)) return(FALSE)
  spread <- max(diff(range(x)), diff(range(y)))
  offset <- max(abs(mean(x)), abs(mean(y)))
  any(grepl("^(lon|lng|lat)|(longitude|latitude)", labels, ignore.case = TRUE)) ||
    (spread < 10 && offset > 3 * spread && any(x != round(x)))
}

#' @export
bind_space.spill_space_xy <- function(space, data, ids) {
  x <- read_numbers(space$x, data)
  y <- read_numbers(space$y, data)
  unit <- unit_of(read_column(space$x, data))
  if (!identical(unit, unit_of(read_column(space$y, data)))) {
    abort("space", "`x` and `y` have different units. Convert one of them.")
  }
  unit <- unit %||% space$unit
  if (is.null(unit) && looks_like_degrees(x, y, c(space$x$label, space$y$label))) {
    warn(
      "space", spec_title(space$x), " and ", spec_title(space$y), " look like degrees, which are ",
      "not a unit of distance. If they are, use `space_lonlat()`."
    )
  }
  list(
    kind = "plane", label = space$label, unit = unit,
    slack = 4 * .Machine$double.eps * max(abs(x), abs(y)),
    coordinates = cbind(x, y, deparse.level = 0)
  )
}
