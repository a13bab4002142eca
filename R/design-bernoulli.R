#' @rdname designs
#' @export
design_bernoulli <- function(prob, cluster = NULL) {
  new_choice("design", "bernoulli", "independent coin flips",
    prob = probability_spec(prob, "prob", optional = FALSE),
    cluster = column_spec(cluster, "cluster")
  )
}

#' @export
bind_design.spill_design_bernoulli <- function(design, data, observed, ids = NULL) {
  cluster <- read_groups(design$cluster, data)
  prob <- read_numbers(design$prob, data, 0, 1)
  if (!is.null(observed)) check_possible(observed, prob, "prob", data)
  if (!is.null(cluster)) {
    group_values(prob, cluster, data, "`prob`", "cluster")
    if (!is.null(observed)) group_values(observed, cluster, data, "`treatment`", "cluster")
  }
  row <- cluster %||% seq_len(nrow(data))
  new_lottery(row, row, row, prob,
    label = design$label, cluster = cluster, block = NULL, check_share = TRUE
  )
}
