# What can be wrong with coordinates, whether they come from columns or from a geometry. Faults are
# found in every row, and reported for the rows that are used.

# The `rows` that have a fault, with the text that goes `before` and `after` their numbers. A
# `fatal` one leaves them with no place.
new_fault <- function(rows, fatal, before, after) {
  if (length(rows) > 0) list(rows = rows, fatal = fatal, before = before, after = after)
}

report_faults <- function(faults, data, rows = seq_len(nrow(data))) {
  for (fault in faults) {
    used <- intersect(fault$rows, rows)
    if (length(used) == 0) next
    text <- paste0(fault$before, " in ", name_rows(used, data), fault$after)
    if (fault$fatal) abort("column", text) else warn("space", text)
  }
}

unplaced_rows <- function(faults) {
  unique(unlist(lapply(faults, function(fault) if (fault$fatal) fault$rows), use.names = FALSE))
}

off_globe <- function(lon, lat) lon < -180 | lon > 360 | abs(lat) > 90

# What surveys write for "not known".
missing_codes <- c(0, -1, -9, outer(c(66, 77, 88, 97:99, 777, 888, 997:999, 9999, 99999), c(-1, 1)))

# The `space` with its `faults`. `title` names its coordinates, and `projected` holds them as they
# were given, if they have since been turned into degrees.
with_faults <- function(space, title, projected = NULL, absent = "is missing",
                        not_degrees = "For projected coordinates, use `space_xy()`.") {
  at <- space$coordinates
  degrees <- space$kind == "sphere"
  missing <- is.na(rowSums(projected %||% at))
  off <- degrees & !missing & !off_globe(at[, 1], at[, 2]) %in% FALSE
  placed <- !missing & !off
  given <- projected %||% at
  given[!placed, ] <- NA
  coded <- coded_rows(given, degrees && is.null(projected))
  faults <- list(
    missing = new_fault(
      which(missing), TRUE, paste(title, absent), ". Place those rows, or remove them."
    ),
    off = new_fault(
      which(off), TRUE, paste(title, "is off the globe"),
      if (any(off)) off_globe_advice(at[off, , drop = FALSE], any(placed), not_degrees)
    ),
    coded = new_fault(
      coded, FALSE, paste(title, "is", describe_code(given[coded[1], ])),
      ", far from any other place. Is that a code for a missing location?"
    ),
    mirrored = if (degrees) mirrored_fault(at, setdiff(which(placed), coded), title)
  )
  replace(space, "faults", list(Filter(length, faults)))
}

describe_code <- function(point) {
  if (point[1] == point[2]) paste("both", point[1]) else intersect(point, missing_codes)[1]
}

off_globe_advice <- function(at, others_placed, not_degrees) {
  outside <- c(at[which(off_globe(at[, 1], 0)), 1], at[which(off_globe(0, at[, 2])), 2])
  coded <- length(outside) > 0 && all(trunc(outside) %in% missing_codes) &&
    length(unique(outside)) <= 3
  advice <- if (coded) {
    paste("Is", number(outside[1], 7), "a code for a missing location? Then make it NA.")
  } else if (isFALSE(any(off_globe(at[, 2], at[, 1])))) {
    "Are longitude and latitude swapped?"
  } else if (others_placed) {
    "Is a decimal point lost, or is that a code for a missing location?"
  } else {
    paste("These are not degrees.", not_degrees)
  }
  paste(". Longitude runs from -180 to 360, and latitude from -90 to 90.", advice)
}

# The rows that hold a code and lie far from the rest: by 2 degrees, or 5 times the rest's extent.
coded_rows <- function(at, degrees) {
  is_code <- array(at %in% missing_codes, dim(at))
  both <- is_code[, 1] & at[, 1] == at[, 2]
  rest <- at[which(rowSums(is_code) == 0 & !is.na(at[, 1])), , drop = FALSE]
  if (!any(is_code) || nrow(rest) < if (degrees) 1 else 10) return(integer())
  ends <- apply(rest, 2, range)
  far <- if (degrees) 2 else 5 * max(diff(ends))
  if (far == 0) return(integer())
  others <- at[which(!both), , drop = FALSE]
  isolated <- function(code) all(rowSums(abs(others - code) > far) > 0, na.rm = TRUE)
  lone <- Filter(isolated, unique(at[which(both), 1]))
  # Where other places are at whole numbers too, one such coordinate says nothing.
  beyond <- t(t(at) < ends[1, ] - far | t(at) > ends[2, ] + far) & mean(rest %% 1 == 0) < 0.5
  which(both & at[, 1] %in% lone | rowSums(is_code & beyond) > 0)
}

# Outliers among these `rows` that a change of sign, or a swap, would put among the `usual` places.
# If most outliers are not like that, the map is merely wide.
mirrored_fault <- function(at, rows, title, usual = at[rows, , drop = FALSE]) {
  if (nrow(usual) < 10) return(NULL)
  quartiles <- apply(usual, 2, stats::quantile, c(0.25, 0.75))
  middle <- colMeans(quartiles)
  gap <- function(x) pmax(abs(x[, 1] - middle[1]), abs(x[, 2] - middle[2]))
  near <- 2 * max(diff(quartiles))
  rows <- rows[gap(at[rows, , drop = FALSE]) > max(2, 3 * near)]
  x <- at[rows, , drop = FALSE]
  mended <- pmin(
    gap(cbind(-x[, 1], x[, 2])), gap(cbind(x[, 1], -x[, 2])), gap(-x), gap(x[, 2:1, drop = FALSE])
  ) <= near
  new_fault(
    if (sum(mended) > length(rows) / 2) rows[mended], FALSE,
    paste(title, "is far from the study's other places"),
    ". Is a minus sign lost, or are longitude and latitude swapped? That would explain it."
  )
}

# Units that lie farther from their `own` source than twice the extent of the sources, or than 50
# times what is usual between a unit and its source, and between sources.
stray_fault <- function(at, rows, own, space) {
  rows <- rows[!is.na(own[rows])]
  if (length(rows) == 0) return(NULL)
  sources <- in_three_dimensions(space$coordinates, space)
  gaps <- in_three_dimensions(at[rows, , drop = FALSE], space) - sources[own[rows], , drop = FALSE]
  distance <- sqrt(rowSums(gaps^2))
  extent <- sqrt(sum(diff(apply(sources, 2, range))^2))
  spacing <- find_neighbours(space, sample_places(new_places(seq_len(nrow(sources))), 16), Inf)
  usual <- max(stats::median(distance), stats::median(spacing$nearest))
  far <- distance > min(2 * extent, if (usual > 0) 50 * usual) & extent > 0
  new_fault(rows[far], FALSE, "The unit is far from its own source", paste0(
    ": ", with_unit(number(min(distance[far], Inf), 2), space$unit), " or more. Check its link ",
    "and its coordinates. Is a minus sign lost, or are they swapped?"
  ))
}

# Points between which a straight line is the distance, or on the globe its chord.
in_three_dimensions <- function(at, space) {
  if (space$kind != "sphere") return(at)
  lon <- at[, 1] / 180
  lat <- at[, 2] / 180
  6371.01 * cbind(cospi(lat) * cospi(lon), cospi(lat) * sinpi(lon), sinpi(lat))
}
