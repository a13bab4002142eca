# Fields, as the C core takes them. A field gives each site one or more columns, and each column has
# a value under every assignment.

# Column k sums over the sources with lower[k] < distance <= upper[k].
kernel_field <- function(map, sites, upper, lower = -1, shape = "flat", rate = 0, alpha = 0,
                         space = NULL) {
  n <- max(length(upper), length(rate))
  upper <- with_slack(upper, sites$study$space)
  space <- space %||% site_space(sites, max(upper), map$details[["network"]])
  in_layers <- function(x) if (n_layers(sites$study) > 1) rep(x, n_layers(sites$study)) else x
  c(slice_plan(map, sites), list(
    kind = "kernel", space = space, own = or_zero(sites$source),
    outside = outside_counts(space, map),
    shape = shape, upper = rep_len(upper, n), rate = rep_len(as.double(rate), n),
    lower = rep_len(ifelse(lower > 0, with_slack(lower, sites$study$space), -1), n),
    alpha = alpha, share = !identical(map$scale, "sum"), size = in_layers(map$size),
    source_group = in_layers(map$exclude$source),
    site_group = as.vector(map$exclude$unit[sites$row])
  ))
}

# Where some rows of the study's data stand in the layer that a map reads.
in_layer <- function(rows, map, study) rows + nrow(study$data) * ((map$reads$layer %||% 1L) - 1L)

# The period that each site reads, or 0 if that is before the first.
read_periods <- function(map, sites) {
  pmax((sites$period %||% rep(1L, sites$n)) - (map$reads$lag %||% 0L), 0L)
}

# Which of the assignments' sources each source of the space stands for, at each site.
slice_plan <- function(map, sites) {
  study <- sites$study
  if (is.null(study$panel) && n_layers(study) == 1) return(NULL)
  list(
    n_places = n_sources(study), source_at = in_layer(rows_by_period(study), map, study),
    slice = read_periods(map, sites)
  )
}

# The untreated neighbours that are not sources. They matter only to a share.
outside_counts <- function(space, map) {
  if (is.null(space$outside) || identical(map$scale, "sum")) return(NULL)
  needed <- c("size", "exclude")[c(!is.null(map$size), !is.null(map$exclude))]
  if (length(needed) > 0) {
    abort(
      "space", "A share with ", ticked(needed[1]), " needs that column for every neighbour, but ",
      "the ids kept by `unknown = \"untreated\"` have none. Use `scale = \"sum\"`, or add them ",
      "to `data` as sources that are not `eligible`."
    )
  }
  space$outside
}

# `layers` are matrices of assignments x sites.
dense_field <- function(layers, mixing = NULL) {
  list(kind = "dense", layers = layers, mixing = mixing)
}

check_dense_memory <- function(sites, n_layers, purpose) {
  bytes <- 8 * sites$n * sites$assignments$count * n_layers
  check_memory(bytes, purpose, "Use fewer draws, bands or units")
}

field_values <- function(field, sites) {
  .Call(
    ffi_field_values, core_args(assignments = sites$assignments, n_sites = sites$n, field = field)
  )
}

# Terms in the variables `held` and `exposure`: their observed values and their means over
# assignments, each sites x (terms within exposure columns).
summarize_terms <- function(sites, powers, held = list(), exposure = NULL) {
  assignments <- sites$assignments
  kinds <- vapply(c(held, if (!is.null(exposure)) list(exposure)), `[[`, "", "kind")
  linear <- !"dense" %in% kinds && all(powers >= 0) && all(colSums(powers) <= 1)
  if (linear && identical(assignments, sites$study$assignments)) {
    assignments <- remember(sites, "observed and mean", observed_and_mean(sites$study))
  }
  .Call(ffi_summarize_terms, core_args(
    assignments = assignments, n_sites = sites$n, held = held, exposure = exposure,
    powers = powers
  ))
}

summarize_field <- function(field, sites) {
  found <- summarize_terms(sites, matrix(1L), exposure = field)
  if (is.null(field[["level"]])) found else lapply(found, `+`, field$level)
}
