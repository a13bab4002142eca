# Studies with a row for each source and period. Their space holds each source once.

#   time     how the user named the periods
#   times    [periods] their values, in order
#   ordered  whether that order is known
#   ids      one for each source
#   source   [rows] each row's source, and its `period`
#   rows     sources x periods
new_panel <- function(time, times, ordered, ids, source, period) {
  rows <- matrix(NA_integer_, length(ids), length(times))
  rows[cbind(source, period)] <- seq_along(source)
  new_structure("panel", list(
    time = time, times = times, ordered = ordered, ids = ids, source = source, period = period,
    rows = rows
  ))
}

read_panel <- function(time, id, data) {
  if (is.null(time)) return(NULL)
  if (is.null(id)) abort("argument", "`time` needs an `id`, to tell which rows are one source.")
  keys <- read_keys(id, data)
  when <- read_times(time, data)
  order <- time_order(read_column(time, data), when)
  panel <- new_panel(
    without_environments(time, names(data)), order$times, order$known, unique(keys), as_codes(keys),
    match(when, order$times)
  )
  kept <- panel$rows[cbind(panel$source, panel$period)]
  twice <- which(kept != seq_along(kept))
  refuse_rows(
    seq_along(kept) %in% c(twice, kept[twice]), id, data, "repeats within one period",
    "Give one row for each source and period, and pass finer rows as `data` to `spill_reach()`."
  )
  gaps <- which(is.na(panel$rows), arr.ind = TRUE)
  if (nrow(gaps) > 0) {
    abort(
      "column", "Source ", quoted(as_key(panel$ids[gaps[1, 1]])), " has no row for period ",
      quoted(as_key(panel$times[gaps[1, 2]])), ". In all, ", counted(nrow(gaps), "row"),
      " would complete the sources in ", name_rows(which(panel$source %in% gaps[, 1]), data),
      ". A source exposes its neighbours whether or not it was surveyed, so add those rows, with ",
      "their treatment and NA for the outcome."
    )
  }
  panel
}

# Numbers or text, so that periods match between tables.
read_times <- function(spec, data) {
  x <- column_values(spec, data)
  if (inherits(x, "POSIXt")) x <- format(x, "%Y-%m-%d %H:%M:%S", tz = "UTC")
  if (inherits(x, "Date")) x <- format(x, "%Y-%m-%d")
  read_keys(list(values = x, arg = spec$arg, label = spec$label), data)
}

# Text has a known order if only its numbers differ, as in "wave 2" and "wave 10".
time_order <- function(column, when) {
  times <- unique(when)
  if (is.factor(column)) {
    times <- times[order(column[!duplicated(when)])]
    # factor() sorts "wave 10" before "wave 9".
    by_default <- !is.ordered(column) && is.character(times) && !is.unsorted(times)
    known <- !by_default || identical(time_order(times, times)$times, times)
    return(list(times = times, known = known))
  }
  if (is.numeric(when)) return(list(times = sort(times), known = TRUE))
  numbers <- suppressWarnings(as.double(times))
  if (!anyNA(numbers) && !any(grepl("[.][0-9]+0$", times))) {
    return(list(times = times[order(numbers)], known = TRUE))
  }
  digits <- regmatches(times, gregexpr("[0-9]+", times))
  # After a year, the larger parts of a date come first. Otherwise they may come in any order.
  known <- length(unique(gsub("[0-9]+", "#", times))) == 1 &&
    all(lengths(digits) == 1 | grepl("^[^0-9]*[0-9]{4}", times))
  if (!known) return(list(times = times, known = FALSE))
  parts <- asplit(do.call(rbind, lapply(digits, as.double)), 2)
  list(times = times[do.call(order, parts)], known = TRUE)
}

# A row for each source, still numbered as in the user's table.
source_table <- function(data, panel) {
  if (is.null(panel)) return(data)
  rows <- first_of(panel$source)
  structure(data[rows, , drop = FALSE],
    input_rows = attr(data, "input_rows")[rows], n_input = NULL, input_names = NULL
  )
}

# Each source's value of `x`, a vector or matrix that must not change over time.
constant_by_source <- function(x, panel, data, what, cure) {
  kept <- take_rows(x, first_of(panel$source))
  changes <- rowSums(as.matrix(x != take_rows(kept, panel$source)), na.rm = TRUE) > 0
  if (any(changes)) {
    moved <- unique(panel$source[changes])
    abort(
      "design", what, " changes over time for ", first_few(quoted(as_key(panel$ids[moved]))), " (",
      name_rows(which(panel$source == moved[1]), data), "). ", cure
    )
  }
  kept
}

# The space of the study's sources, from the user's table as `given` and as it was read.
read_source_space <- function(space, given, data, ids, panel) {
  by_row <- is.null(panel) || !inherits(space, c("spill_space_distances", "spill_space_network"))
  bound <- read_space(space, given, if (by_row) data else source_table(data, panel), ids, "space")
  if (!is.null(panel) && has_coordinates(bound)) {
    bound$coordinates <- constant_by_source(
      bound$coordinates, panel, data, "The place of a source", "Give each source one place."
    )
  }
  bound
}

# The `space` of a study and, if `space` is a list of one and a network, that `network`.
read_source_spaces <- function(space, given, data, ids, panel) {
  read <- function(one) read_source_space(one, given, data, ids, panel)
  if (!is.list(forced(space, "space")) || is.object(space)) return(list(space = read(space)))
  linked <- vapply(space, inherits, NA, "spill_space_network")
  if (length(space) != 2 || sum(linked) != 1) {
    refuse_argument("space", "one space, or a list of a `space_network()` and one other")
  }
  list(space = read(space[[which(!linked)]]), network = read(space[[which(linked)]]))
}

n_sources <- function(study) nrow(study$panel$rows) %||% nrow(study$data)

# The rows of the data, as sources x periods.
rows_by_period <- function(study) study$panel$rows %||% matrix(seq_len(nrow(study$data)))

# By row: the design's cluster, or else the source, which spans its periods.
source_clusters <- function(study) {
  study$design$cluster %||% study$panel$source %||% seq_len(nrow(study$data))
}

check_lag <- function(lag, study) {
  if (lag == 0) return(0L)
  panel <- study$panel
  if (is.null(panel)) abort("argument", "`lag` needs periods. Give `spill_study()` a `time`.")
  if (lag >= length(panel$times)) {
    refuse_argument("lag", "less than the number of periods, ", length(panel$times))
  }
  if (!panel$ordered) {
    abort(
      "column", "`lag` needs the order of ", first_few(quoted(panel$times)), ". Make ",
      spec_title(panel$time), " a number, a date, or a factor with its levels in order."
    )
  }
  note(
    "lag", "The periods are taken to run ", first_few(quoted(as_key(panel$times)), 12),
    ". With `lag = ", lag, "`, the exposure in ",
    first_few(quoted(as_key(panel$times[seq_len(lag)]))), " is 0, as if no one had been treated ",
    "before. If that is not so, leave those units out with `subset`."
  )
  as.integer(lag)
}
