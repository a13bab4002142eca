# The other arms' maps, where the design does not say how to hold those arms.

# The hypothesis with each such map at the grid value that least squares prefers, found in turn with
# the searched maps. Every exposure comes with its mean over assignments.
fit_alongside <- function(hypothesis, frame) {
  maps <- c(hypothesis$alongside, maps_of(hypothesis, "searched"))
  sites <- hypothesis_sites(hypothesis, frame$rows)
  columns <- function(map, rows = TRUE) {
    theta <- map$parameter$values[rows, , drop = FALSE]
    found <- summarize_field(without_level(exposure_field(map, theta, sites)), sites)
    cbind(found$observed, found$expected)[sites$of_unit, , drop = FALSE]
  }
  known <- lapply(maps_of(hypothesis)[setdiff(names(hypothesis$variables), names(maps))], columns)
  best <- stats::setNames(vector("list", length(maps)), names(maps))
  for (name in rep(names(maps), 3)) {
    others <- Filter(length, best[names(best) != name])
    held <- c(known, Map(columns, maps[names(others)], others))
    controls <- new_controls(frame, do.call(cbind, c(list(frame$x), held)))
    y <- remove_controls(controls, matrix(frame$y))
    runs <- batches(nrow(maps[[name]]$parameter$values), 100 * length(y), 64)
    best[[name]] <- which.max(unlist(lapply(runs, function(rows) {
      squares_explained(y, remove_controls(controls, columns(maps[[name]], rows)))
    })))
  }
  for (name in names(hypothesis$alongside)) {
    map <- maps[[name]]
    hypothesis$variables[[name]]$map <- fixed_map(map, map$parameter$values[best[[name]], ])
  }
  hypothesis
}

# What each exposure explains of `y` beyond its mean. `x` holds the exposures and then their means.
squares_explained <- function(y, x) {
  n <- ncol(x) / 2
  vapply(seq_len(n), FUN.VALUE = 0, function(k) {
    left <- qr.resid(qr(x[, n + k]), x[, k])
    if (sum(left^2) > 1e-14 * max(colSums(x^2))) sum(left * y)^2 / sum(left^2) else 0
  })
}
