#' @rdname exposure_maps
#' @export
exposure_custom <- function(fun, grid, smooth = FALSE) {
  map <- new_exposure("custom", "custom map",
    fun = check_function(fun, "fun"), dense = TRUE, domain = c(-Inf, Inf),
    question = "Which parameters fit?"
  )
  if (!is.data.frame(forced(grid, "grid"))) {
    map <- with_grid(map, check_grid(grid, "grid"), "theta")
  } else {
    check_names(grid, "column of `grid`", "expand.grid(a = 1:3, b = 1:2)")
    if (any(names(grid) %in% c("statistic", "df", "p.value", "p.chisq"))) {
      refuse_argument("grid", "without columns named like the results: statistic, df, p.value")
    }
    map$grid <- unique(do.call(cbind, lapply(grid, function(x) as.double(check_grid(x, "grid")))))
    if (ncol(grid) == 1) map <- with_grid(map, map$grid, names(grid))
    map$n_free <- sum(apply(map$grid, 2, function(x) any(x != x[1])))
    map$named <- TRUE
  }
  map$smooth <- check_flag(smooth, "smooth") && ncol(map$grid) == 1
  map
}

#' @export
bind_exposure.spill_exposure_custom <- function(exposure, units, study) {
  exposure$keys <- list(seq_len(nrow(units$data)))
  exposure$numbering <- attributes(units$data)[c("input_rows", "n_input")]
  exposure
}

# What a user's function is given: every assignment, with `amount` applied.
assignment_matrix <- function(sites) {
  if (is.null(sites$values$matrix)) {
    set <- sites$assignments
    check_memory(
      8 * set$count * (2 * length(set$row) + 3 * sites$n_unit_rows), "a custom function's matrices",
      "Use fewer draws, or a built-in map"
    )
    assign("matrix", unpack_assignments(set) * (set$amount %||% 1), sites$values)
  }
  sites$values$matrix
}

# A user's units x assignments matrix as a layer of a dense field.
as_layer <- function(values, sites, numbering, what) {
  if (isS4(values)) values <- as.matrix(values)
  if (is.null(dim(values)) && is.atomic(values) && !is.null(values)) values <- matrix(values)
  if (identical(NROW(values), numbering$n_input) && is.matrix(values)) {
    values <- values[numbering$input_rows, , drop = FALSE]
  }
  shape <- c(sites$n_unit_rows, sites$assignments$count)
  if (!holds_numbers(values) || length(dim(values)) != 2 || any(dim(values) != shape)) {
    abort(
      "user", what, " must return a numeric matrix of ", shape[1], " units by ", shape[2],
      " assignments, one column for each column of `w`."
    )
  }
  layer <- t(values[sites$row, , drop = FALSE]) + 0
  if (anyNA(layer) || max(abs(layer)) > 1e30) {
    bad <- sort(sites$row[colSums(is.na(layer) | abs(layer) > 1e30) > 0])
    abort(
      "user", what, " returned missing or infinite values for ",
      name_rows(numbering$input_rows[bad]), ". Return 0 for a unit with no neighbours."
    )
  }
  layer
}

#' @export
exposure_field.spill_exposure_custom <- function(map, theta, sites) {
  check_dense_memory(sites, nrow(theta), "the custom map under every draw")
  w <- assignment_matrix(sites)
  dense_field(lapply(seq_len(nrow(theta)), function(k) {
    value <- if (isTRUE(map$named)) stats::setNames(as.list(theta[k, ]), colnames(map$grid)) else
      unname(theta[k, 1])
    values <- with_context(map$fun(w, value), "user", "The `fun` of `exposure_custom()` failed")
    as_layer(values, sites, map$numbering, "The `fun` of `exposure_custom()`")
  }))
}
