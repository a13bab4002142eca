# Fits of exposure_shapes() that were saved in format 3. They tested every member by itself, and
# hold no reduction. They are read as they were saved, and any further step refits them.

#' @export
migrate_part.spill_parameter_shapes <- function(x) {
  if (ncol(x$values) > length(theta_columns)) return(x)
  structure(replace(x, "sampled", TRUE), class = c("spill_parameter_members", class(x)[-1]))
}

#' @export
path_table.spill_parameter_members <- function(answer) {
  results <- answer$path[c("t", "statistic", "p.value")]
  own_copy(cbind(member_table(answer$parameter$values), results, row.names = NULL))
}

# The range over the accepted members, and the next ring on either side of an accepted one.
#' @export
own_set.spill_parameter_members <- function(answer, name, level) {
  members <- answer$parameter$values
  accepted <- is_accepted(answer$path$p.value, level)
  beside <- stats::ave(accepted, members[, "shape"], members[, "scale"], FUN = is_beside)
  is_ring <- shape_names[members[, "shape"]] == "ring" & !answer$parameter$in_hops
  reaches <- sort(members[accepted | beside & is_ring, name])
  set_pieces(reaches, rep(TRUE, length(reaches)))
}

#' @export
on_current_engine.spill_parameter_members <- function(fit) {
  note(
    "refit", "This fit of `exposure_shapes()` was saved by an earlier spillgmm, so it is refitted ",
    "with today's method. Its own stored numbers are unchanged."
  )
  update.spill_fit(fit)
}

#' @export
parameter_charts.spill_parameter_members <- function(parameter, fit, level) {
  charts_of(usable_fit(fit), level)
}
