# The marginal policy: every probability of treatment a little higher, against a little lower.

# How far each probability moves either way. A central difference errs by about its square.
marginal_step <- 0.05

# Why this hypothesis has no marginal policy; NULL if it has one.
marginal_obstacle <- function(hypothesis) {
  study <- whole_study(hypothesis$study)
  design <- study$design[["inner"]] %||% study$design
  arms <- unique(lapply(maps_of(hypothesis, "searched"), function(map) map$reads$arm))
  overlaps <- sum(unlist(hypothesis$study$arms$layers) %in% arms[[1]]) > length(arms[[1]])
  if (!is_binary(study$treatment)) {
    "this treatment is a dose or a shock"
  } else if (n_slices(study$assignments) > n_layers(study)) {
    "this treatment changes over time"
  } else if (inherits(design, c("spill_design_draws", "spill_design_custom"))) {
    paste("this study has", design$label)
  } else if (n_arms(study) > 1 && (length(arms) > 1 || overlaps)) {
    "this effect has several arms. Take the effect of one arm's fit"
  }
}

# The two rules. Each is the study's own draws, with every lot that the lottery moves switched from
# the control, or to it, in some of them. The switches add up to the same number for all lots, so a
# term that is linear in the assignment changes exactly as their probabilities do, by the `span`.
# They have at most `draws` assignments, and no more than `enough` unless an arm is rare.
marginal_rules <- function(hypothesis, draws, enough = draws) {
  obstacle <- marginal_obstacle(hypothesis)
  if (!is.null(obstacle)) {
    abort(
      "design", "The marginal policy needs one probability of treatment for each source, from a ",
      "complete, Bernoulli or saturation design, but ", obstacle, ". Otherwise give `policy` and ",
      "`baseline` as two rules near the design."
    )
  }
  study <- whole_study(hypothesis$study)
  layer <- searched_map(hypothesis)$reads$layer %||% 1
  arm <- if (n_arms(study) > 1) hypothesis$study$arms$layers[[layer]] else 1
  chances <- cbind(arm_chances(study, arm), arm_chances(study, 0))
  moved <- which(chances[, 1] > 0 & chances[, 2] > 0)
  if (length(moved) == 0) abort("nothing", "This design moves no source between the two arms.")
  # A lot must be in each arm in a few draws, or the difference is taken to one side of the design.
  draws <- min(draws, max(enough, ceiling(3 / colMeans(chances[moved, , drop = FALSE]))))
  moving <- sort(unique(source_lots(study$assignments)[moved]))
  lottery <- marginal_lottery(hypothesis, draws, layer, arm, moving)
  counts <- lottery$counts[moving, ]
  # A lot with a probability near 0 or 1 makes up on one side for what it lacks on the other.
  room <- stats::quantile(pmin(counts$on, counts$off), 0.1, names = FALSE)
  step <- max(1, floor(min(marginal_step * draws, room, (counts$on + counts$off) / 2)))
  up <- pmin(counts$off, pmax(step, 2 * step - counts$on))
  rule <- function(from, switches, to, label) {
    from <- from[, moving, drop = FALSE]
    drawn <- switch_lots(lottery$drawn, lottery$rows[moving], from, switches, to)
    c(drawn, list(weight = c(0, rep(1, draws)), span = 2 * step / draws, label = label))
  }
  list(
    policy = rule(!lottery$taken, up, 1, "treating a few more sources"),
    baseline = rule(lottery$on, 2 * step - up, 0, "a few fewer, per unit of treated share")
  )
}

# `draws` equally likely assignments of the whole lottery, after the observed one.
#   drawn   those, in the layers of the hypothesis
#   rows    [lots] the lottery row of the searched `arm`, which is in this `layer`
#   on      bits x lots: whether a lot is in that arm, and if it is `taken` by any
#   counts  by lot, of the draws that have it `on`, and of those that have it in the control, `off`
marginal_lottery <- function(hypothesis, draws, layer, arm, moving) {
  view <- hypothesis$study
  study <- whole_study(view)
  drawn <- study$assignments
  picks <- if (!study$enumerated) 1 + rep_len(seq_len(drawn$count - 1), draws) else
    sample.int(drawn$count, draws, TRUE, drawn$weight)
  drawn <- any_arm <- pick_assignments(replace(drawn, "weight", NULL), c(1, picks))
  arms <- seq_len(n_arms(study))
  count <- function(x) {
    x$weight <- c(0, rep(1, draws))
    round(draws * as.vector(assignment_means(x)$by_row))
  }
  if (length(arms) > 1) {
    # A `moving` lot that other arms nearly always take is put in the control in two draws.
    elsewhere <- colSums(matrix(count(drawn), length(arms))[-arm, , drop = FALSE])
    short <- as.vector(outer(arms, length(arms) * (moving[elsewhere[moving] > draws - 2] - 1), `+`))
    drawn$values[1, short] <- drawn$values[1, short] & packBits(!1:8 %in% 2:3)
    any_arm <- pool_layers(drawn, length(arms), list(arms))
    drawn <- pool_layers(drawn, length(arms), view$arms$layers)
    drawn$amount <- view$assignments$amount
  }
  rows <- seq(layer, ncol(drawn$values), n_slices(drawn))
  list(
    drawn = drawn, rows = rows, on = drawn$values[, rows, drop = FALSE], taken = any_arm$values,
    counts = data.frame(on = count(drawn)[rows], off = draws - count(any_arm))
  )
}

# The probability that each row of the study gets one of these `arms`, of which the control is 0. It
# comes from the design, since the draws miss a rare arm for many sources.
arm_chances <- function(study, arms) {
  design <- study$design[["inner"]] %||% study$design
  chances <- if (inherits(design, "spill_dealing")) {
    stats::ave(rowSums(design$shares[, arms + 1, drop = FALSE]), design$stratum)[design$group]
  } else if (inherits(design, "spill_lottery")) {
    codes <- arms + !is.null(study$design[["histories"]])
    shares <- if (design$doses) design$value %in% codes else abs(design$value - (arms == 0))
    stats::ave(+shares, run_codes(design$block_start))[run_codes(design$group_start)]
  }
  by_source <- chances[design$row] %||%
    declared_prob(design, if (arms == 0) 3 - design$treated_arm else design$treated_arm)
  by_source[study$panel$source %||% TRUE]
}

# The assignments, with each of these lottery `rows` set `to` a value in that many `switches` of the
# draws. They are chosen at random among those that `from`, bits x rows, marks.
switch_lots <- function(drawn, rows, from, switches, to) {
  for (k in seq_along(rows)) {
    open <- 1 + which(as.logical(rawToBits(from[, k]))[2:drawn$count])
    bits <- rawToBits(drawn$values[, rows[k]])
    bits[open[sample.int(length(open), switches[k])]] <- as.raw(to)
    drawn$values[, rows[k]] <- packBits(bits)
  }
  drawn
}
