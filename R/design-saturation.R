#' @rdname designs
#' @export
design_saturation <- function(group, saturation, block = NULL) {
  new_choice("design", "saturation", "randomized saturation",
    group = column_spec(group, "group", optional = FALSE),
    saturation = probability_spec(saturation, "saturation", optional = FALSE),
    block = column_spec(block, "block")
  )
}

#' @export
bind_design.spill_design_saturation <- function(design, data, observed, ids = NULL) {
  group <- read_groups(design$group, data)
  block <- read_groups(design$block, data)
  saturation <- read_numbers(design$saturation, data, 0, 1)
  shares <- group_values(saturation, group, data, "`saturation`", "group")
  if (!is.null(block)) group_values(block, group, data, "`block`", "group")
  if (!is.null(observed)) {
    check_possible(observed, saturation, "saturation", data, certain = FALSE)
    warn_unlikely_counts(as.vector(rowsum(observed, group)), shares, group)
  }
  new_lottery(seq_len(nrow(data)), group, block %||% rep(1L, nrow(data)), saturation,
    label = design$label, cluster = group, block = block
  )
}

warn_unlikely_counts <- function(treated, shares, group) {
  size <- tabulate(group)
  tail <- pmin(
    stats::pbinom(treated, size, shares),
    stats::pbinom(treated - 1, size, shares, lower.tail = FALSE)
  )
  odd <- which(2 * tail < 0.001)
  if (length(odd) > 0) {
    warn(
      "design", "The treated count is far from `saturation` in `group` ", name_groups(group, odd),
      ": the first has ", treated[odd[1]], " of ", size[odd[1]], " treated, against a share of ",
      number(shares[odd[1]]), ". Check both columns."
    )
  }
}

# By row of the study: its `group`, that group's `block`, and its `saturation` in the arms that are
# fitted. NULL for any other design.
drawn_saturations <- function(study) {
  design <- study$whole$design %||% study$design
  inner <- design[["inner"]] %||% design
  if (!identical(inner$label, "randomized saturation")) return(NULL)
  row <- inner$row[study$panel$source %||% TRUE]
  if (inherits(inner, "spill_dealing")) {
    group <- inner$group[row]
    share <- rowSums(inner$shares[, 1 + study$arms$layers[[1]], drop = FALSE])
    # Groups of an arm that is held have no place among these saturations.
    share[rowSums(inner$shares[, 1 + study$arms$held, drop = FALSE]) > 0] <- NA
    block <- inner$stratum
  } else {
    if (inner$doses) return(NULL)
    owner <- function(start) rep(seq_along(diff(start)), diff(start))
    group <- owner(inner$group_start)[row]
    share <- inner$value
    block <- owner(inner$block_start)
  }
  list(group = group, block = block, saturation = signif(share, 10))
}
