#' @rdname designs
#' @export
design_complete <- function(cluster = NULL, block = NULL, eligible = NULL, prob = NULL) {
  new_choice("design", "complete", "complete randomization",
    cluster = column_spec(cluster, "cluster"), block = column_spec(block, "block"),
    eligible = column_spec(eligible, "eligible"), prob = probability_spec(prob, "prob")
  )
}

probability_spec <- function(prob, arg, optional = TRUE) {
  spec <- column_spec(prob, arg, optional)
  if (!is.null(spec$values)) check_numbers(prob, arg, 0, 1)
  spec
}

#' @export
bind_design.spill_design_complete <- function(design, data, observed, ids = NULL) {
  n <- nrow(data)
  cluster <- read_groups(design$cluster, data)
  block <- read_groups(design$block, data)
  eligible <- read_flags(design$eligible, data) %||% rep(TRUE, n)
  prob <- read_numbers(design$prob, data, 0, 1)
  if (is.null(observed) && is.null(prob)) {
    abort("design", "Without `treatment`, `design_complete()` needs `prob`, the share to treat.")
  }
  if (!any(eligible)) abort("design", "No row is `eligible`, so there is nothing to learn.")
  if (!is.null(cluster)) {
    if (!is.null(block)) group_values(block, cluster, data, "`block`", "cluster")
    if (!is.null(observed)) {
      group_values(observed, cluster, data, "`treatment`", "cluster", which(eligible))
    }
  }
  # A row that is not eligible joins a block of its own, shared by those with its treatment.
  value <- observed %||% design$standing %||% numeric(n)
  stratum <- as_codes(ifelse(eligible, block %||% 1L, -as_codes(value)))
  row <- as_codes(ifelse(eligible, cluster %||% seq_len(n), -as_codes(value)))
  lottery <- function(group, value, ...) {
    new_lottery(row, group, stratum, value, ...,
      label = design$label, cluster = cluster, block = block
    )
  }
  if (is.null(prob) && !is_binary(value)) return(lottery(row, value, doses = TRUE))

  leader <- first_of(row)
  size <- tabulate(stratum[leader])[stratum]
  treated <- rowsum(value[leader], stratum[leader])[stratum]
  share <- treated / size
  if (!is.null(prob)) {
    everyone <- structure(rep(1L, n), labels = "the whole study")
    group_values(prob, block %||% everyone, data, "`prob`", "block", which(eligible))
    check_binary(if (is.null(observed)) value * !eligible else observed, data)
    share[eligible] <- prob[eligible]
    if (!is.null(observed)) check_treated_counts(treated, share * size, data)
  }
  lottery(stratum, share)
}

check_treated_counts <- function(treated, expected, data) {
  wrong <- which(abs(treated - expected) >= 1 - 1e-9)
  if (length(wrong) > 0) {
    refuse_assignment(
      "`prob` treats ", number(expected[wrong[1]]), " in a block where ", treated[wrong[1]],
      " were treated (", name_rows(wrong, data), "). Leave `prob` out to keep the observed counts."
    )
  }
}
