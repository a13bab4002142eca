# A design conditional on the frozen arms, whose sources stay as they were assigned.

# The design that redraws only among the codes that are `free`, or NULL if that is not known. `code`
# is each source's observed one.
condition_design <- function(design, code, free) UseMethod("condition_design")

#' @export
condition_design.default <- function(design, code, free) NULL

# The observed codes, permuted within `stratum` among the sources that are free.
permute_free <- function(design, stratum, code, free) {
  new_lottery(design$row, design$row, as_codes(ifelse(free[code], stratum, -design$row)), code,
    doses = TRUE, label = design$label, cluster = design$cluster, block = design$block
  )
}

#' @export
condition_design.spill_lottery <- function(design, code, free) {
  permute_free(design, run_codes(design$block_start)[design$row], code, free)
}

#' @export
condition_design.spill_dealing <- function(design, code, free) {
  group <- design$group[design$row]
  stratum <- design$stratum[group]
  shares <- design$shares[group, , drop = FALSE]
  if (are_coins(design)) {
    frozen <- !free[code]
    shares[, !free] <- 0
  } else if (max(design$stratum) == length(design$stratum)) {
    return(permute_free(design, stratum, code, free))
  } else {
    # If a group mixes frozen and free arms, its count of frozen sources is evidence of the shares
    # that it drew, and the conditional design is no longer a lottery of this kind.
    frozen <- rowSums(shares[, !free, drop = FALSE]) > 0
    if (any(shares[frozen, free & seq_along(free) > 1] > 0)) return(NULL)
  }
  shares[frozen, ] <- diag(length(free))[code[frozen], ]
  apart <- function(codes) ifelse(frozen, -design$row, codes)
  new_dealing(design$row, apart(group), apart(stratum), shares / rowSums(shares),
    label = design$label, cluster = design$cluster, block = design$block
  )
}
