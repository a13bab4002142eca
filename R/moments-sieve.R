#' @rdname moments
#' @export
moments_sieve <- function(size) {
  size <- sort(unique(check_numbers(size, "size", low = 2, whole = TRUE)))
  check_moment_count(max(size))
  if (length(size) == 1) size <- unique(c(2^seq_len(floor(log2(size))), size))
  new_choice("moments", "sieve", "a sieve of bands and transforms", sizes = size)
}

# Bands as fractions of the reach: the whole, its lower half, the lower half of each half, and so
# on. The first 2^k of them split the reach into 2^k equal parts.
nested_bands <- function(n) {
  later <- seq_len(n - 1)
  parts <- 2^floor(log2(later))
  lower <- (later - parts) / parts
  list(lower = c(0, lower), upper = c(1, lower + 0.5 / parts))
}

# The order in which pairs join the dictionary. Up to 8 bands come first; transforms and bands then
# double in turn.
dictionary_order <- function(size, most_bands) {
  pairs <- expand.grid(band = seq_len(min(most_bands, 64)), transform = 1:4)
  stage <- pmax(
    2 * pmax(ceiling(log2(pairs$band)) - 3, 0), 2 * ceiling(log2(pairs$transform)) - 1
  )
  utils::head(pairs[order(stage, pairs$transform, pairs$band), ], size)
}

# After the outcome itself, cosines of its ranks, which are bounded and free of its units.
sieve_transform <- function(k) {
  if (k == 1) return(identity)
  self_contained(function(y) cospi(k * (rank(y) - 0.5) / length(y)))
}

#' @export
bind_moments.spill_moments_sieve <- function(moments, hypothesis) {
  study <- hypothesis$study
  breaks <- default_breaks(searched_map(hypothesis), places_of(hypothesis$units), study)
  if (is.null(breaks) || is_joint(hypothesis)) {
    abort("argument", "`moments_sieve()` needs one exposure over distance. Use `moments_custom()`.")
  }
  reach <- max(breaks)
  whole <- identical(study$space$kind, "network") || searched_map(hypothesis)$parameter$whole
  pairs <- dictionary_order(max(moments$sizes), if (whole) floor(reach) else Inf)
  if (nrow(pairs) < max(moments$sizes)) {
    refuse_argument("size", "at most ", nrow(pairs), " here: four transforms for each hop")
  }
  n_bands <- max(pairs$band)
  bands <- if (whole) list(lower = seq_len(n_bands) - 1, upper = seq_len(n_bands) + 0) else
    lapply(nested_bands(n_bands), `*`, reach)
  transforms <- lapply(seq_len(max(pairs$transform)), sieve_transform)
  sieve_dictionary(moments, bands, transforms, pairs$band, pairs$transform, reach)
}

sieve_dictionary <- function(moments, bands, transforms, psi_of, weight_of, reach) {
  functions <- new_design_functions("nested", ".exposure", length(bands$lower),
    lower = bands$lower, upper = bands$upper
  )
  new_dictionary(moments$label, list(functions), transforms, psi_of, weight_of, reach,
    sizes = moments$sizes
  )
}

#' @export
psi_field.spill_functions_nested <- function(functions, map, sites) {
  kernel_field(map, sites, upper = functions$upper, lower = functions$lower)
}

# A sieve that outgrows the clusters or the draws looks more precise than it is.
guard_sieve <- function(dictionary, sites) {
  if (is.null(dictionary$sizes)) return()
  size <- n_moments(dictionary)
  clusters <- max(sites$cluster)
  draws <- sites$assignments$count - 1
  if (size >= clusters) {
    abort(
      "draws", "A dictionary of ", size, " moments outgrows the ", counted(clusters, "cluster"),
      ". Use a `size` of at most ", max(2, floor(min(clusters / 3, draws / 10))), "."
    )
  }
  if (3 * size > clusters || 10 * size > draws) {
    warn(
      "sieve", "A dictionary of ", size, " moments is large for ", counted(clusters, "cluster"),
      " and ", counted(draws, "draw"), ", so its variance will look better than it is. ",
      "Keep `size` under a third of the clusters and a tenth of the draws."
    )
  }
}
