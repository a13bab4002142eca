#' Compact clusters for randomization
#'
#' Divides the sources, the rows that are assigned treatment, into compact clusters for
#' [design_complete()] or [design_saturation()]. [spill_plan()] uses it for its default designs.
#'
#' Each block gets clusters in proportion to its size, by recursive bisection. With coordinates, the
#' cut is the straight line, of eight, that leaves the two sides most compact. With a network or a
#' table of distances, it runs between two distant sources, and keeps connected components whole
#' where it can. Within a block, sizes differ by about one. Nothing is random.
#'
#' @param study A study with a `space`. It needs no `treatment`.
#' @param n The number of clusters, from the number of blocks to that of sources.
#' @return A number from 1 to `n` for each row of the study's data.
#' @seealso [spill_plan()], [designs].
#' @examples
#' villages <- spill_example("villages")
#' sites <- spill_study(villages, NULL, design_complete(prob = 0.4), space_lonlat(~lon, ~lat),
#'   draws = 19
#' )
#' table(spill_clusters(sites, 30))
#' @export
spill_clusters <- function(study, n) {
  study <- check_study(study)
  space <- need_space(study, "`spill_clusters()`")
  count <- n_sources(study)
  block <- as_codes(study$design$block[rows_by_period(study)[, 1]] %||% rep(1L, count))
  n <- check_count(n, "n", low = max(block), high = count)
  line_up <- if (has_coordinates(space)) along_map(space) else along_links(space, count)
  halve <- function(members, n) {
    if (n == 1) return(list(members))
    first <- seq_along(members) <= round(length(members) * (n %/% 2) / n)
    members <- members[line_up(members, first)]
    c(halve(members[first], n %/% 2), halve(members[!first], n - n %/% 2))
  }
  by_block <- Map(halve, split(seq_len(count), block), dealt(tabulate(block), n))
  clusters <- do.call(c, unname(by_block))
  cluster <- rep(seq_len(n), lengths(clusters))[order(unlist(clusters))]
  cluster[study$panel$source %||% TRUE]
}

# How many of `n` clusters each block gets. Each next one goes where they are largest.
dealt <- function(sizes, n) {
  block <- rep(seq_along(sizes), sizes)
  before <- sequence(sizes) - 1
  tabulate(block[order(-sizes[block] / before)[seq_len(n)]], length(sizes))
}

# These two return a function that orders some `members` so that those at the `first` positions make
# one cluster, and the rest another.

along_map <- function(space) {
  at <- in_three_dimensions(space$coordinates, space)
  angles <- 0:7 / 8
  function(members, first) {
    x <- scale(at[members, , drop = FALSE], scale = FALSE)
    plane <- x %*% svd(x, nu = 0, nv = 2)$v
    orders <- apply(plane %*% rbind(cospi(angles), sinpi(angles)), 2, order)
    # The sides are most compact where their centres are farthest apart.
    apart <- apply(orders, 2, function(sorted) sum(colSums(x[sorted[first], , drop = FALSE])^2))
    orders[, which.max(signif(apart, 9))]
  }
}

along_links <- function(space, count) {
  network <- space$kind == "network"
  found <- find_neighbours(space, new_places(seq_len(count)), if (network) 1 else Inf, most = Inf)
  links <- cbind(rep(seq_len(count), found$count), found$source)
  part <- linked_parts(links, count)
  links_of <- split(seq_len(nrow(links)), factor(links[, 1], seq_len(count)))
  distances <- function(from, to) {
    found <- find_neighbours(space, new_places(from), Inf, most = Inf)
    distance <- found$distance[match(to, found$source)]
    replace(distance, is.na(distance), 2 * max(found$distance, 1))
  }
  function(members, first) {
    cut <- sort(part[members])[sum(first)]
    inside <- members[part[members] == cut]
    from_one <- distances(inside[which.max(distances(inside[1], inside))], inside)
    score <- from_one - distances(inside[which.max(from_one)], inside)
    if (network) {
      own <- matrix(match(links[unlist(links_of[inside]), ], inside), ncol = 2)
      score <- smoothed(score, own[!is.na(own[, 2]), , drop = FALSE])
    }
    order(part[members], score[match(members, inside)])
  }
}

# For each of `count` sources, the least of those that `links` join it to, directly or not.
linked_parts <- function(links, count) {
  part <- seq_len(count)
  repeat {
    ends <- matrix(part[links], ncol = 2)
    ends <- ends[ends[, 1] != ends[, 2], , drop = FALSE]
    if (nrow(ends) == 0) return(part)
    least <- pmin(ends[, 1], ends[, 2])
    sorted <- order(least, decreasing = TRUE)
    part[pmax(ends[, 1], ends[, 2])[sorted]] <- least[sorted]
    while (any(part != part[part])) part <- part[part]
  }
}

# Hops have many ties. Averaging over `links` breaks them, and moves the cut to where links are few.
smoothed <- function(score, links) {
  each <- seq_along(score)
  from <- c(each, links[, 1], links[, 2])
  to <- c(each, links[, 2], links[, 1])
  degree <- tabulate(from)
  for (step in 1:20) {
    score <- as.vector(rowsum(score[to], from)) / degree
    score <- score - stats::weighted.mean(score, degree)
    score <- score / max(abs(score), tiny)
  }
  score
}
