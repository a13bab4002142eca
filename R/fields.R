# Fields, as the C core takes them. A field gives each site one or more columns, and each column has
# a value under every assignment.

# Column k sums over the sources with lower[k] < distance <= upper[k].
kernel_field <- function(map, sites, upper, lower = -1, shape = "flat", rate = 0, space = NULL) {
  n <- max(length(upper), length(rate))
  upper <- with_slack(upper, sites$study$space)
  list(
    kind = "kernel", space = space %||% site_space(sites, max(upper)), own = sites$own,
    shape = shape, upper = rep_len(upper, n), rate = rep_len(as.double(rate), n),
    lower = rep_len(ifelse(lower > 0, with_slack(lower, sites$study$space), -1), n),
    alpha = map$alpha %||% 0, share = map$scale == "share", size = map$size,
    source_group = map$exclude$source, site_group = as.vector(map$exclude$unit[sites$row])
  )
}

band_field <- function(map, sites, breaks) {
  kernel_field(map, sites, upper = breaks[-1], lower = breaks[-length(breaks)])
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

# A field as matrices, computed once for these sites and assignments.
stored_values <- function(sites, name, field) {
  if (is.null(sites$values[[name]])) {
    check_dense_memory(sites, length(field$upper), "its bands under every draw")
    assign(name, field_values(field, sites), sites$values)
  }
  sites$values[[name]]
}

# Terms in the variables `fixed` and `exposure`: their observed values and their means over
# assignments, each sites x (terms within exposure columns).
summarize_terms <- function(sites, powers, fixed = list(), exposure = NULL) {
  assignments <- sites$assignments
  kinds <- vapply(c(fixed, if (!is.null(exposure)) list(exposure)), `[[`, "", "kind")
  linear <- !"dense" %in% kinds && all(powers >= 0) && all(colSums(powers) <= 1)
  if (linear && identical(assignments, sites$study$assignments)) {
    if (is.null(sites$values$two)) assign("two", observed_and_mean(sites$study), sites$values)
    assignments <- sites$values$two
  }
  .Call(ffi_summarize_terms, core_args(
    assignments = assignments, n_sites = sites$n, fixed = fixed, exposure = exposure,
    powers = powers
  ))
}

summarize_field <- function(field, sites) summarize_terms(sites, matrix(1L), exposure = field)

# The fields of own treatment and the `given` exposures, by the names they have in Stage 2.
fixed_fields <- function(given, sites) {
  own <- if (!is.null(sites$own)) list(.treatment = list(kind = "own", own = sites$own))
  c(own, lapply(given, function(map) exposure_field(map, map$grid, sites)))
}

design_fields <- function(problem, theta, sites) {
  c(
    fixed_fields(problem$given, sites), list(.exposure = exposure_field(problem$map, theta, sites))
  )
}

map_keys <- function(maps) unlist(lapply(unname(maps), `[[`, "keys"), recursive = FALSE)

# What one candidate costs in memory while a batch of them is being worked on.
candidate_bytes <- function(map, sites, n_columns) {
  8 * sites$n * (n_columns + if (isTRUE(map$dense)) 3 * sites$assignments$count else 0)
}
