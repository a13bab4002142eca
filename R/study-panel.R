# Studies with a row for each source and period. Their space holds each source once.

#   time     how the user named the periods
#   times    [periods] their values, in order
#   ordered  whether that order is known, and any `doubt` about it, which older studies lack
#   ids      one for each source
#   source   [rows] each row's source, and its `period`
#   rows     sources x periods
new_panel <- function(time, times, ordered, ids, source, period, doubt) {
  rows <- matrix(NA_integer_, length(ids), length(times))
  rows[cbind(source, period)] <- seq_along(source)
  new_structure("panel", list(
    time = time, times = times, ordered = ordered, ids = ids, source = source, period = period,
    rows = rows, doubt = doubt
  ))
}

read_panel <- function(time, id, data) {
  if (is.null(time)) return(NULL)
  if (is.null(id)) abort("argument", "`time` needs an `id`, to tell which rows are one source.")
  keys <- read_keys(id, data)
  time <- time_as_meant(time, keys, data)
  columns <- read_time_columns(time, data)
  when <- lapply(columns, period_keys, time)
  when <- if (length(when) == 1) when[[1]] else combined_labels(when)
  when <- respelled(when, keys, time)
  keys <- respelled(keys, when, id)
  first <- which(!duplicated(when))
  found <- period_order(columns, first, time)
  times <- when[first][order(found$rank %||% first)]
  panel <- new_panel(
    without_environments(time, names(data)), times, !is.null(found$rank), unique(keys),
    as_codes(keys), match(when, times), found$doubt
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

# `~ year + month` is their combinations, but `~ birth + age` is a sum: only that fills the panel.
time_as_meant <- function(time, keys, data) {
  sums <- if (length(crossed_specs(time)) > 1) arithmetic_values(time, data)
  if (is.null(sums)) return(time)
  fills <- function(codes) {
    !anyDuplicated(cross_codes(list(as_codes(keys), codes))) &&
      max(codes) == length(keys) / length(unique(keys))
  }
  crossed <- cross_codes(lapply(read_time_columns(time, data), as_codes))
  if (fills(crossed) || !fills(as_codes(sums))) return(time)
  warn(
    "periods", spec_title(time), " is taken as arithmetic, since the combinations of its columns ",
    "do not make a panel. If that is meant, write `I()` around it."
  )
  replace(time, "expression", list(call("I", time$expression)))
}

# Ids that look alike are one source if no period has both, and likewise periods within an id.
respelled <- function(keys, within, spec) {
  if (!is.character(keys)) return(keys)
  merged <- one_spelling(keys, loose_form)
  changed <- match(TRUE, merged != keys)
  if (is.na(changed)) return(keys)
  if (anyDuplicated(cross_codes(list(as_codes(merged), as_codes(within))))) {
    warn_lookalikes(keys, spec)
    return(keys)
  }
  note(
    "labels", spec_title(spec), " holds spellings that differ in case, spaces or zeros, such as ",
    quoted(keys[changed]), " and ", quoted(merged[changed]), ". Taking those as the same."
  )
  merged
}

# The periods as check_period_order() takes them. A study that was saved with no record of doubts
# has its order read again.
describe_periods <- function(panel, data) {
  doubt <- panel[["doubt"]]
  if (!"doubt" %in% names(panel) && panel$ordered) {
    columns <- quietly(read_time_columns(panel$time, data))
    found <- period_order(columns, first_of(panel$period), panel$time)
    doubt <- if (identical(found$rank, seq_along(panel$times))) found$doubt else
      "the column does not bear that out"
  }
  list(
    title = spec_title(panel$time), times = first_few(quoted(as_key(panel$times)), 12),
    ordered = panel$ordered, doubt = doubt
  )
}

# The sources' table, in which a lag can be read.
with_timeline <- function(data, panel) {
  if (is.null(panel) || !is.null(attr(data, "timeline"))) return(data)
  `attr<-`(data, "timeline", list(
    periods = describe_periods(panel, data), series = list(panel$source), period = panel$period
  ))
}

# A row for each source, still numbered as in the user's table.
source_table <- function(data, panel) {
  if (is.null(panel)) return(data)
  rows <- first_of(panel$source)
  structure(data[rows, , drop = FALSE],
    input_rows = attr(data, "input_rows")[rows], n_input = NULL, input_names = NULL,
    timeline = NULL
  )
}

# Each source's value of `x`, a vector or matrix that must not change over time.
constant_by_source <- function(x, panel, data, what, remedy) {
  kept <- take_rows(x, first_of(panel$source))
  changes <- rowSums(as.matrix(x != take_rows(kept, panel$source)), na.rm = TRUE) > 0
  if (any(changes)) {
    moved <- unique(panel$source[changes])
    abort(
      "design", what, " changes over time for ", first_few(quoted(as_key(panel$ids[moved]))), " (",
      name_rows(which(panel$source == moved[1]), data), "). ", remedy
    )
  }
  kept
}

# The space of the study's sources, from the user's table as `given` and as it was read.
read_source_space <- function(space, given, data, ids, panel) {
  by_row <- is.null(panel) || !inherits(space, c("spill_space_distances", "spill_space_network"))
  bound <- read_space(space, given, if (by_row) data else source_table(data, panel), ids, "space")
  report_faults(bound[["faults"]], data)
  bound$faults <- NULL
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
  periods <- describe_periods(panel, study$data)
  check_period_order(periods, "`lag`")
  note(
    "lag", "The periods are taken to run ", periods$times,
    ". With `lag = ", lag, "`, the exposure in ",
    first_few(quoted(as_key(panel$times[seq_len(lag)]))), " is 0, as if no one had been treated ",
    "before. If that is not so, leave those units out with `subset`."
  )
  as.integer(lag)
}
