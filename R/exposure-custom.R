# Exposure mappings that the user writes as a function of the assignments.

#' @rdname exposure_maps
#' @export
exposure_custom <- function(fun, grid = NULL, smooth = FALSE, arm = NULL, lag = 0) {
  check_function(fun, "fun")
  named <- is.data.frame(forced(grid, "grid"))
  grid <- if (named) custom_grid(grid) else if (is.null(grid)) matrix(0, 1, 0) else
    as_grid(check_grid(grid, "grid"), "theta")
  new_exposure("custom", "custom map",
    arm = arm, lag = lag,
    fun = fun, grid = grid, named = named, smooth = check_flag(smooth, "smooth") && ncol(grid) == 1
  )
}

custom_grid <- function(grid) {
  check_names(grid, "column of `grid`", "expand.grid(a = 1:3, b = 1:2)")
  if (any(names(grid) %in% c("statistic", "df", "p.value", "p.chisq"))) {
    refuse_argument("grid", "without columns named like the results: statistic, df, p.value")
  }
  values <- unique(do.call(cbind, lapply(grid, function(x) as.double(check_grid(x, "grid")))))
  if (ncol(grid) == 1) as_grid(values, names(grid)) else values
}

#' @export
bind_exposure.spill_exposure_custom <- function(exposure, units, study) {
  parameter <- grid_parameter(exposure$grid, exposure$smooth,
    domain = c(-Inf, Inf), per_distance = exposure$smooth
  )
  map <- new_map("custom", exposure$label, parameter,
    keys = list(seq_len(nrow(units$data))),
    details = list(
      fun = exposure$fun, named = isTRUE(exposure$named), numbering = row_numbering(units)
    )
  )
  map$details$outputs <- custom_outputs(map, study)
  map
}

# The user's function at one row of theta.
custom_values <- function(map, w, theta) {
  custom <- map$details
  names <- colnames(map$parameter$values)
  value <- if (custom$named) stats::setNames(as.list(theta), names) else unname(theta)
  with_context(
    if (length(value) == 0) custom$fun(w) else custom$fun(w, value),
    "user", "The `fun` of `exposure_custom()` failed"
  )
}

# The names of the exposures, if the function returns a list of them. Any failure or warning is left
# for the call that needs its values.
custom_outputs <- function(map, study) {
  w <- source_matrix(pick_assignments(study$assignments, c(1, 1)), map, study)
  values <- tryCatch(
    suppressMessages(suppressWarnings(custom_values(map, w, map$parameter$values[1, ]))),
    spillgmm_error_user = function(error) NULL
  )
  if (!is.list(values) || is.data.frame(values)) return(NULL)
  check_names(values, "exposure that `fun` returns", "list(near = a, far = b)")
  check_channel_names(names(values))
}

# Named maps, in which one that returns several exposures gives way to a map for each. These have
# one `owner`, and so share its parameter.
each_exposure <- function(maps) {
  each <- do.call(c, unname(Map(maps, names(maps), f = function(map, name) {
    outputs <- map$details[["outputs"]]
    if (length(outputs) < 2) return(stats::setNames(list(map), name))
    terms <- if (name == ".exposure") outputs else paste0(name, "_", outputs)
    lapply(stats::setNames(seq_along(outputs), terms), function(k) {
      replace(map, c("owner", "output"), list(name, k))
    })
  })))
  check_names(each, "exposure", "list(near = a, far = b)")
}

# The units' row numbers in the user's table, and its number of rows.
row_numbering <- function(units) attributes(units$data)[c("input_rows", "n_input")]

# What a user's function is given: the assignments as the map reads them, with `amount` applied.
source_matrix <- function(drawn, map, study) {
  earlier <- cbind(matrix(NA, n_sources(study), map$reads$lag %||% 0), rows_by_period(study))
  rows <- in_layer(earlier[order(rows_by_period(study))], map, study)
  known <- !is.na(rows)
  rows[!known] <- 1L
  amount <- (drawn$amount[rows] %||% 1) * known
  unpack_assignments(
    list(values = drawn$values, count = drawn$count, row = drawn$row[rows])
  ) * amount
}

assignment_matrix <- function(sites, map) {
  remember(sites, list("matrix", map$reads), {
    drawn <- sites$assignments
    check_memory(
      8 * drawn$count * (2 * length(drawn$row) + 3 * sites$n_unit_rows),
      "a custom function's matrices", "Use fewer draws, or a built-in exposure mapping"
    )
    source_matrix(drawn, map, sites$study)
  })
}

# A user's units x assignments matrix as a layer of a dense field, with each site's `range`.
as_layer <- function(values, sites, numbering, what) {
  if (isS4(values)) values <- as.matrix(values)
  if (is.null(dim(values)) && is.atomic(values) && !is.null(values)) values <- matrix(values)
  as_input <- identical(NROW(values), numbering$n_input)
  shape <- c(sites$n_unit_rows, sites$assignments$count)
  fits <- is.matrix(values) && ncol(values) == shape[2] && (as_input || nrow(values) == shape[1])
  if (!holds_numbers(values) || !fits) {
    abort(
      "user", what, " must return a numeric matrix of ", shape[1], " units by ", shape[2],
      " assignments, one column for each column of `w`."
    )
  }
  if (!is.double(values)) storage.mode(values) <- "double"
  found <- .Call(ffi_layer, core_args(
    values = values, count = shape[2],
    rows = if (as_input) numbering$input_rows[sites$row] else sites$row
  ))
  if (any(found$bad > 0)) {
    bad <- sort(sites$row[found$bad > 0])
    abort(
      "user", what, " returned missing or infinite values for ",
      name_rows(numbering$input_rows[bad]), ". Return 0 for a unit with no neighbours."
    )
  }
  found$layer
}

#' @export
exposure_field.spill_map_custom <- function(map, theta, sites) {
  custom <- map$details
  outputs <- custom[["outputs"]]
  n_outputs <- max(length(outputs), 1)
  if (n_outputs > 1 && is.null(map[["output"]])) {
    abort("user", "Here the `fun` of `exposure_custom()` must return one exposure, not several.")
  }
  check_dense_memory(sites, nrow(theta) * n_outputs, "the custom exposure under every draw")
  layers_at <- function(k, sites) {
    values <- custom_values(map, assignment_matrix(sites, map), theta[k, ])
    if (!is.null(outputs) && !(is.list(values) && identical(names(values), outputs))) {
      abort(
        "user", "The `fun` of `exposure_custom()` must return a list of ",
        first_few(ticked(outputs), 10), " at every value of its parameter."
      )
    }
    lapply(
      if (is.null(outputs)) list(values) else values, as_layer, sites, custom$numbering,
      "The `fun` of `exposure_custom()`"
    )
  }
  output <- map[["output"]] %||% 1
  # Every test reads some of the same layers, so they are kept if the whole grid's are small.
  grid <- map$parameter$values
  bytes <- 8 * sites$n * sites$assignments$count * nrow(grid) * n_outputs
  keeps <- nrow(grid) <= 500 && bytes <= 1e9 * get_limit("memory") / 8
  key <- function(k) list(unname(theta[k, ]), custom, map$reads)
  field <- dense_field(lapply(seq_len(nrow(theta)), function(k) {
    kept <- keeps && any(colSums(t(grid) != theta[k, ]) == 0)
    (if (kept) remember(sites, key(k), layers_at(k, sites)) else layers_at(k, sites))[[output]]
  }))
  # The assignment that treats no one, twice, so that `fun` cannot drop it to a vector. `fun` may
  # fail there, as a logarithm would.
  nobody <- list(values = matrix(0, 2, 1), count = 2, row = rep(1L, length(sites$assignments$row)))
  field$untreated <- function(k) {
    remember(sites, c(key(k), "untreated"), tryCatch(
      suppressMessages(suppressWarnings(layers_at(k, under_assignments(sites, nobody)))),
      spillgmm_error_user = function(error) NULL
    ))[[output]][1, ]
  }
  field
}
