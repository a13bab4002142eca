# The designs that a plan compares. A menu holds the sources' `data`, with any columns that were
# made for it, and by name the `entries`, each with its `design` and any `subset`. Entries that are
# one lottery share their code in `alike`.

# `data` with one more column, under this `name` or the nearest that is free.
with_column <- function(data, name, values) {
  data[[utils::tail(make.unique(c(names(data), name), "_"), 1)]] <- as.vector(values)
  data
}

# Each source's probability of treatment. The draws give it only roughly, so a lottery gives its
# own.
treatment_chances <- function(study) {
  design <- study$design
  if (!inherits(design, "spill_lottery")) return(mean_treatment(study))
  block <- run_codes(design$block_start)
  stats::ave(design$value, block)[run_codes(design$group_start)][design$row]
}

read_menu <- function(designs, study) {
  if (!is.list(designs) || inherits(designs, c("spill_design", "ra_declaration")) ||
        length(designs) == 0) {
    refuse_argument("designs", "a named list, such as `list(wards = design_complete(~ward))`")
  }
  check_names(designs, "design", "list(wards = design_complete(~ward))")
  entries <- lapply(designs, function(entry) {
    if (inherits(entry, c("spill_design", "ra_declaration"))) entry <- list(design = entry)
    if (!is.list(entry) || !identical(setdiff(names(entry), "subset"), "design")) {
      refuse_argument("designs", "made of designs, or of lists with a `design` and a `subset`")
    }
    entry$design <- check_design(entry$design, "designs")
    entry
  })
  data <- study$data
  for (name in names(entries)) {
    design <- entries[[name]]$design
    no_share <- inherits(design, "spill_design_complete") && is.null(design$prob)
    if (!no_share || !is_binary(study$treatment)) next
    prob <- matching_share(design, study, name)
    if (length(prob) > 1) {
      data <- with_column(data, "share", prob)
      prob <- names(data)[ncol(data)]
    }
    entries[[name]]$design$prob <- probability_spec(prob, "prob")
  }
  list(data = data, entries = entries, alike = seq_along(entries))
}

# The share of its eligible that a complete `design` must treat, to treat as many as the study: one
# number, or one by source if it has the study's blocks and their shares differ.
matching_share <- function(design, study, name) {
  n <- nrow(study$data)
  eligible <- quietly(read_flags(design$eligible, study$data)) %||% rep(TRUE, n)
  block <- as.vector(quietly(read_groups(design$block, study$data)))
  if (is.null(block) || !identical(block, as.vector(study$design$block))) block <- rep(1L, n)
  # Sources that are not eligible keep the treatment that they have.
  wanted <- rowsum(treatment_chances(study) - (study$treatment %||% 0) * !eligible, block)
  room <- rowsum(+eligible, block)
  shares <- signif(as.vector(round(wanted, 8) / pmax(room, 1)), 10)
  if (any(shares < 0 | shares > 1 | shares > 0 & room == 0) || is_binary(shares)) {
    abort(
      "design", "Cannot plan ", quoted(name), ". To treat as many as the study, it would draw ",
      number(sum(wanted)), " of its ", counted(sum(room), "eligible source"),
      if (max(block) > 1) ", block by block", ". Give it a `prob`."
    )
  }
  if (length(unique(shares[room > 0])) == 1) shares[room > 0][1] else shares[block]
}

# The study's own design, as spill_study() takes it.
own_design <- function(study) {
  study[["asked"]] %||% study$design[["declaration"]] %||%
    design_draws(assignments(study), as.vector(study$design$cluster))
}

design_menu <- function(hypothesis) {
  study <- whole_study(hypothesis$study)
  own <- read_menu(list("the study's own" = own_design(study)), study)
  drawn <- unpack_rows(study$assignments, seq_len(min(study$assignments$count, 2)))
  if (!is_binary(drawn)) return(own)
  data <- own$data
  add <- function(name, values) {
    data <<- with_column(data, name, values)
    names(data)[ncol(data)]
  }
  eligible <- !never_changes(study)
  block <- as_codes(study$design$block %||% rep(1L, nrow(data)))
  prob <- rowsum(treatment_chances(study) * eligible, block) / pmax(rowsum(+eligible, block), 1)
  prob <- signif(as.vector(prob), 10)
  shared <- list(
    block = if (max(block) > 1) add("block", block),
    eligible = if (!all(eligible)) add("eligible", eligible)
  )
  shares <- unique(prob[block[eligible]])
  share <- if (length(shares) == 1) shares else add("prob", prob[block])
  complete <- function(cluster) {
    list(design = do.call(design_complete, c(shared, list(cluster = cluster, prob = share))))
  }
  groupings <- menu_clusters(hypothesis, block)
  columns <- Map(add, gsub(" ", "_", sub("s of", "", names(groupings))), groupings)
  names(columns) <- names(groupings)
  saturations <- Map(groupings, columns, f = function(group, column) {
    levels <- add(paste0(column, "_saturation"), saturation_levels(group, block, prob))
    design <- do.call(design_saturation, c(list(column, levels), shared))
    list(design = replace(design, "planned", TRUE))
  })
  names(saturations) <- paste("saturation in", sub("whole ", "", names(groupings)), recycle0 = TRUE)
  entries <- c(list("one by one" = complete(NULL)), lapply(columns, complete), saturations)
  plain <- inherits(study[["asked"]], "spill_design_complete") && is.null(study$design$cluster)
  alike <- c(seq_along(entries), if (plain) 1 else length(entries) + 1)
  list(data = data, entries = c(entries, own$entries), alike = alike)
}

menu_sizes <- c(2, 4, 10, 25, 60, 150, 400, 1000)

# Groupings of the sources by name, each within the `block`s. A size must leave eight clusters, and
# two to a block.
menu_clusters <- function(hypothesis, block) {
  study <- whole_study(hypothesis$study)
  map <- searched_map(hypothesis)
  if (inherits(map, "spill_map_group")) {
    return(list("whole groups" = as_codes(cross_codes(list(map$details$source, block)))))
  }
  if (is.null(study$space)) {
    note("plan", "Without a `space` there are no compact clusters. Give your own in `designs`.")
    return(list())
  }
  count <- length(block)
  sizes <- menu_sizes[count / menu_sizes >= max(8, 2 * max(block))]
  reach <- map_reach(map, map$parameter$values) %||% 0
  places <- sample_places(new_places(seq_len(count)))
  neighbours <- max(10, stats::median(find_neighbours(study$space, places, reach)$count))
  sizes <- sort(utils::head(sizes[order(abs(log(sizes / neighbours)))], 3))
  clusters <- lapply(sizes, function(size) spill_clusters(study, round(count / size)))
  stats::setNames(clusters, paste("clusters of", sizes, recycle0 = TRUE))
}

# A saturation for each source's `group`. In each block half are low and half high, four fifths of
# the way from its `prob` to 0 or 1, and an odd one has `prob` itself. The lottery deals them out.
saturation_levels <- function(group, block, prob) {
  block <- block[first_of(group)]
  side <- stats::ave(block, block, FUN = function(x) sign(seq_along(x) - (length(x) + 1) / 2))
  signif(prob[block] + 0.8 * side * pmin(prob, 1 - prob)[block], 10)[group]
}
