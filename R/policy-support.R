# Whether the design gives each unit the exposure that a policy would.

# For each rule, the share of the `chosen` units whose exposure under it lies outside what the
# design gives that unit, and whether any lies `beyond` the range `seen` over all units.
unsupported <- function(name, effect, rules, chosen) {
  regression <- effect$regression
  hypothesis <- regression$fit$hypothesis
  map <- hypothesis$variables[[name]]$map
  theta <- split_theta(hypothesis, effect$points$theta[1, , drop = FALSE])[[name]]
  rows <- regression$rows
  counts <- tabulate(chosen, length(rows))
  most <- max(hypothesis$study$assignments$count, vapply(rules, `[[`, 0, "count"))
  runs <- lapply(batches(length(rows), 64 * most, if (is_dense(map)) Inf else 2e4), function(run) {
    sites <- site_layout(hypothesis$study, hypothesis$units, rows[run], map$keys)
    under <- function(sites) field_values(exposure_field(map, theta, sites), sites)[[1]]
    seen <- apply(under(sites), 2, range)
    slack <- 1e-8 * max(abs(seen))
    units <- as.vector(sum_by(counts[run], sites$of_unit))
    vapply(rules, FUN.VALUE = numeric(5), function(drawn) {
      asked <- t(under(under_assignments(sites, drawn)))
      outside <- asked < seen[1, ] - slack | asked > seen[2, ] + slack
      ends <- asked[units > 0, ]
      c(
        units %*% outside %*% prop.table(assignment_weights(drawn)), min(ends, Inf),
        max(ends, -Inf),
        range(seen)
      )
    })
  })
  lapply(stats::setNames(seq_along(rules), names(rules)), function(k) {
    found <- vapply(runs, function(run) run[, k], numeric(5))
    seen <- range(found[4:5, ])
    beyond <- max(seen[1] - min(found[2, ]), max(found[3, ]) - seen[2]) > 1e-8 * diff(seen)
    list(
      share = sum(found[1, ]) / sum(counts), beyond = beyond && rules[[k]]$count == 1, seen = seen
    )
  })
}

warn_extrapolation <- function(effect, rules, chosen) {
  rules <- Filter(Negate(is_observed_rule), rules)
  if (length(rules) == 0) return()
  far <- Find(length, lapply(searched_names(effect$regression$fit$hypothesis), function(name) {
    Filter(function(x) x$share > 0.1 || x$beyond, unsupported(name, effect, rules, chosen))
  }))
  if (is.null(far)) return()
  shares <- percent(signif(vapply(far, `[[`, 0, "share"), 2))
  beyond <- Find(function(x) x$beyond, far)
  warn(
    "extrapolation", first_few(paste(ticked(names(far)), "gives", shares)), " of the units an ",
    "exposure that the design never gives them",
    if (!is.null(beyond)) {
      ends <- number(beyond$seen)
      paste(", in places outside the", ends[1], "to", ends[2], "that it gives to any unit")
    },
    ". The effect extrapolates the regression, and is wrong if the response bends. ",
    supported_contrast(effect$regression)
  )
}

# Advice: a little more of the design's own treatment against a little less.
supported_contrast <- function(regression) {
  study <- fit_study(regression$fit)
  if (!is_binary(study$treatment)) return("The design supports rules near the doses that it gave.")
  if (n_arms(study) > 1 || n_slices(study$assignments) > 1) {
    return(paste0(
      "The design supports a rule near its own against `baseline = \"observed\"`, such as a ",
      "column in which a few more sources are treated."
    ))
  }
  drawn <- study$row_mean * (1 - study$row_mean) > 0
  share <- mean(study$row_mean[drawn])
  # Coin flips for all would also treat the sources that the lottery left alone.
  partial <- mean(!drawn[study$assignments$row]) > 0.05
  rules <- paste0(
    if (partial) "design_complete(prob = " else "design_bernoulli(",
    signif(share + c(1, -1) * min(0.1, share / 4, (1 - share) / 4), 2),
    if (assigned_by_cluster(study)) ", cluster = ...", if (partial) ", eligible = ...", ")"
  )
  paste0(
    "The design supports a contrast such as `policy = ", rules[1], ", baseline = ", rules[2],
    if (has_unit_slopes(regression)) ", slopes = \"unit\"", "`",
    if (partial) ", where `eligible` is the condition for being in the lottery", "."
  )
}
