# The two-stage table of a saturation design, from each group's means.

# A row for each mean and effect: its `term`, `saturation`, the saturation that it is `against`, the
# number of `groups` behind it, its `estimate`, `se` and `df`.
saturation_table <- function(cells, average) {
  study <- cells$hypothesis$study
  drawn <- drawn_saturations(study)
  if (is.null(drawn) || n_own(cells$hypothesis) != 1) return(NULL)
  groups <- group_means(cells, drawn, average)
  levels <- sort(unique(groups$saturation))
  if (!length(levels) %in% 1:10) return(NULL)
  chances <- prop.table(
    table(drawn$block, factor(drawn$saturation, union(levels, drawn$saturation))), 1
  )
  chance <- function(level) chances[groups$block, match(level, levels)]
  part <- function(column, level, other = level) {
    used <- groups$saturation == level & chance(other) > 0 & !is.na(groups[[column]])
    mean_of_groups(groups[[column]][used], (groups$weight / chance(level))[used])
  }
  row <- function(term, level, a, b = NULL) {
    parts <- rbind(a, b)
    data.frame(
      term = term, saturation = level, against = if (is.null(b)) NA else levels[1],
      groups = sum(parts[, "groups"]),
      estimate = sum(parts[, "mean"] * c(1, -1)[seq_len(nrow(parts))]),
      se = sqrt(sum(parts[, "variance"])),
      df = sum(parts[, "variance"])^2 / sum(parts[, "variance"]^2 / (parts[, "groups"] - 1))
    )
  }
  single <- c("mean, untreated" = "untreated", "mean, treated" = "treated", direct = "direct")
  paired <- list(
    indirect = "untreated", "indirect on the treated" = "treated",
    total = c("treated", "untreated"),
    overall = "everyone"
  )
  rows <- c(
    lapply(
      names(single),
      function(term) lapply(levels, function(level) row(term, level, part(single[[term]], level)))
    ),
    lapply(names(paired), function(term) {
      columns <- rep_len(paired[[term]], 2)
      lapply(levels[-1], function(level) {
        row(term, level, part(columns[1], level, levels[1]), part(columns[2], levels[1], level))
      })
    })
  )
  do.call(rbind, unlist(rows, recursive = FALSE))
}

# A row for each group with units, with the means of its `treated`, its `untreated` and `everyone`.
# Any controls are taken out, with the slopes that they have beside the design's cells.
group_means <- function(cells, drawn, average) {
  study <- cells$hypothesis$study
  frame <- cells$frame
  own <- cells$hypothesis$units$own[frame$rows]
  group <- drawn$group[own]
  treated <- study$treatment[own] != 0
  cell <- as_codes(paste(drawn$saturation[group], treated))
  none <- matrix(0, length(own), 1, dimnames = list(NULL, cells$channel))
  member <- outer(cell, seq_len(max(cell)), `==`)
  y <- adjusted_outcome(cells, member, list(observed = none, expected = none))$y
  total <- function(x) tapply(x * frame$weights, group, sum)
  mean_among <- function(among) as.vector(total(y * among) / total(among))
  at <- sort(unique(group))
  groups <- data.frame(
    block = drawn$block[at], saturation = drawn$saturation[at],
    weight = if (average == "units") as.vector(total(1)) else 1, treated = mean_among(treated),
    untreated = mean_among(!treated), everyone = mean_among(TRUE)
  )
  groups$direct <- groups$treated - groups$untreated
  groups[!is.na(groups$saturation), ]
}

mean_of_groups <- function(x, weight) {
  n <- length(x)
  share <- weight / sum(weight)
  mean <- if (n > 0) sum(share * x) else NA
  c(
    groups = n, mean = mean, variance = if (n > 1) sum((share * (x - mean))^2) * n / (n - 1) else NA
  )
}
