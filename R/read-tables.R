# A user's table, as a study or a fit keeps it: a copy, with each column as the user has it.

# One encoding for all text. Bytes that are not UTF-8, even if a reader marked them so, can only be
# guessed at, as latin1.
as_utf8 <- function(x) {
  unmarked <- Encoding(x) %in% c("unknown", "bytes")
  valid <- validUTF8(x)
  Encoding(x[unmarked & valid]) <- "UTF-8"
  Encoding(x[!valid]) <- "latin1"
  enc2utf8(x)
}

trim <- function(x) trimws(x, whitespace = "[\\h\\v\u00ad\u200b\u200e\u200f\u2060\ufeff]")

by_distinct <- function(x, fun) {
  distinct <- unique(x)
  fun(distinct)[match(x, distinct)]
}

# Stata and spreadsheets write a missing string as a blank one.
clean_text <- function(x) {
  by_distinct(x, function(text) {
    text <- as_utf8(text)
    replace(text, !nzchar(trim(text)), NA)
  })
}

# A column of these classes reads rightly only with its package's methods, which readRDS() does not
# load.
column_packages <- c(
  haven_labelled = "haven", integer64 = "bit64", pseries = "plm", sfc = "sf", units = "units",
  yearmon = "zoo", yearqtr = "zoo"
)

load_column_packages <- function(columns) {
  classes <- unlist(lapply(columns, oldClass))
  for (package in column_packages[names(column_packages) %in% classes]) {
    requireNamespace(package, quietly = TRUE)
  }
}

# SPSS declares some values to mean "missing". No arithmetic should see them.
without_missing_codes <- function(x) {
  range <- attr(x, "na_range")
  if (is.null(range) && is.null(attr(x, "na_values"))) return(x)
  values <- unclass(x)
  coded <- values %in% attr(x, "na_values")
  if (!is.null(range)) coded <- coded | values >= range[1] & values <= range[2]
  `oldClass<-`(replace(values, which(coded), NA), oldClass(x))
}

# The named codes of a column from haven or foreign, or NULL.
value_labels <- function(x) attr(x, "labels", exact = TRUE) %||% attr(x, "value.labels")

# Most functions would read the bits of a 64-bit integer as those of a double.
from_integer64 <- function(x) {
  need_package("bit64", "read 64-bit integers")
  large <- any(abs(suppressWarnings(as.double(x))) >= 2^53, na.rm = TRUE)
  if (large) as.character(x) else as.double(x)
}

# A copy of a column that means what the user's does, whatever is loaded and in any locale.
kept_column <- function(x) {
  if (inherits(x, "integer64")) return(from_integer64(x))
  x <- without_missing_codes(own_copy(x))
  if (is.factor(x)) attr(x, "levels") <- as_utf8(levels(x))
  if (is.character(x) && !is.object(x)) x[] <- by_distinct(as.vector(x), as_utf8)
  x
}

# Blank levels become missing, and a level that is NA becomes a level like any other.
plain_factor <- function(x) {
  labels <- replace(clean_text(levels(x)), is.na(levels(x)), "<NA>")
  if (anyNA(labels) || anyDuplicated(labels)) {
    return(factor(labels[as.integer(x)], unique(labels[!is.na(labels)]), ordered = is.ordered(x)))
  }
  `attr<-`(x, "levels", labels)
}

# The values that the package computes with, from a column or from what an expression made of some.
plain_column <- function(x) {
  if (inherits(x, "pseries")) x <- structure(x, index = NULL, names = NULL)
  if (inherits(x, c("AsIs", "pseries"))) {
    oldClass(x) <- setdiff(oldClass(x), c("AsIs", "pseries", "numeric", typeof(x)))
  }
  if (inherits(x, "haven_labelled")) x <- as.vector(unclass(without_missing_codes(x)))
  if (inherits(x, "integer64")) x <- from_integer64(x)
  if (is.factor(x) && nlevels(x) > 0) x <- plain_factor(x)
  if (is.character(x) && is.null(dim(x))) clean_text(as.vector(x)) else x
}

# As plain_column(), without any unit of measure.
bare_column <- function(x) {
  if (!inherits(x, "units")) return(plain_column(x))
  structure(unclass(x), units = NULL)
}

# Runs the user's code on `data`. Labels and units make some ordinary code fail, so that gets a
# second try on the bare values of the `used` columns.
run_on_columns <- function(run, data, used = names(data)) {
  used <- intersect(used, names(data))
  columns <- .subset(data, used)
  load_column_packages(columns)
  dressed <- used[vapply(columns, inherits, NA, c("haven_labelled", "units", "pseries"))]
  if (length(dressed) == 0) return(run(data))
  tryCatch(run(data), error = function(error) {
    data[dressed] <- lapply(data[dressed], bare_column)
    run(data)
  })
}

# `lon` and `lat` are the names of what was given as each, or NULL.
warn_swapped <- function(lon, lat) {
  if (length(c(lon, lat)) != 2) return()
  names <- tolower(c(lon, lat))
  says_lon <- grepl("lon|lng|(^|[^a-z])x($|[^a-z])", names)
  says_lat <- grepl("lat|(^|[^a-z])y($|[^a-z])", names)
  if (says_lat[1] && says_lon[2] && !(says_lon[1] && says_lat[2])) {
    warn(
      "space", "Longitude is read from ", ticked(lon), " and latitude from ", ticked(lat),
      ", which look swapped. Give longitude first."
    )
  }
}

# Objects of sp and terra are read as sf.
as_frame <- function(data, arg = "data") {
  if (isS4(forced(data, arg)) && inherits(data, c("Spatial", "SpatVector"))) {
    need_package("sf", "read sp and terra objects")
    if (inherits(data, "SpatialPoints")) {
      warn_swapped(colnames(data@coords)[1], colnames(data@coords)[2])
    }
    data <- with_context(sf::st_as_sf(data), "space", "Cannot convert ", ticked(arg), " to sf")
  }
  if (!is.data.frame(data)) refuse_argument(arg, "a data frame")
  data
}

user_columns <- function(data) {
  columns <- lapply(unclass(data), kept_column)
  if (!inherits(data, "pdata.frame")) return(columns)
  # A panel's columns get their index only as they are taken out of it.
  index <- own_copy(attr(data, "index"))
  lapply(columns, function(x) structure(x, index = index, class = union("pseries", class(x))))
}

empty_rows <- function(table) {
  empty <- if (length(table) > 0) seq_len(nrow(table)) else integer()
  shapes <- vapply(table, inherits, NA, "sfc")
  for (x in c(table)[order(shapes)]) {
    if (length(empty) == 0 || !is.null(dim(x))) next
    if (length(empty) < length(x)) x <- x[empty]
    empty <- empty[if (inherits(x, "sfc")) sf::st_is_empty(x) else is.na(plain_column(x))]
  }
  empty
}

# A plain data frame without the rows that are wholly empty, which remembers its row numbers.
read_table <- function(data, arg = "data") {
  data <- as_frame(data, arg)
  check_limit(nrow(data), "max_units", paste("rows in", ticked(arg)), "Aggregate the rows")
  load_column_packages(unclass(data))
  table <- structure(user_columns(data),
    names = own_copy(as_utf8(as.character(names(data)))),
    class = "data.frame", row.names = .set_row_names(nrow(data))
  )
  empty <- empty_rows(table)
  if (length(empty) == nrow(table)) abort("column", ticked(arg), " has no rows with any data.")
  kept <- seq_len(nrow(table))
  if (length(empty) > 0) {
    note(
      "dropped", "Dropped ", counted(length(empty), "wholly empty row"), " of ", ticked(arg), "."
    )
    kept <- kept[-empty]
    table <- table[kept, , drop = FALSE]
  }
  structure(table,
    input_rows = kept, n_input = nrow(data),
    input_names = if (.row_names_info(data) > 0) rownames(data)
  )
}

take_rows <- function(x, rows) if (is.null(dim(x))) x[rows] else x[rows, , drop = FALSE]

# Takes a vector or matrix made for the user's table to the rows that were kept.
align_rows <- function(x, data) {
  if (!identical(NROW(x), attr(data, "n_input")) || NROW(x) == nrow(data)) return(x)
  take_rows(x, attr(data, "input_rows"))
}
