# The fits of several arms, joined into one for Stage 2. Each keeps its own estimate and tests.

# The fits, with each outcome's arms joined.
fits_by_outcome <- function(fits) {
  groups <- split(unclass(fits), outcome_codes(lapply(fits, check_fit)))
  if (!all(vapply(groups, are_arms, NA))) return(unclass(fits))
  names <- vapply(groups, FUN.VALUE = "", function(group) {
    name <- names(group)[1]
    arm <- paste0(": ", fit_study(group[[1]])$arms$labels[fit_arm(group[[1]])[1] + 1])
    if (endsWith(name, arm)) substr(name, 1, nchar(name) - nchar(arm)) else group[[1]]$frame$outcome
  })
  shared <- names %in% names[duplicated(names)]
  names[shared] <- vapply(groups[shared], function(group) toString(names(group)), "")
  stats::setNames(lapply(groups, join_arms), names)
}

# Whether some fits are of different arms, and of one outcome, sample and study.
are_arms <- function(fits) {
  fits <- lapply(fits, check_fit)
  arms <- lapply(fits, fit_arm)
  alike <- function(part) max(identity_codes(lapply(fits, part))) == 1
  length(fits) > 1 && all(lengths(arms) > 0) && !anyDuplicated(unlist(arms)) && alike(class) &&
    alike(function(fit) fit$frame[c("rows", "y", "weights")]) &&
    alike(function(fit) whole_study(fit_study(fit))$assignments)
}

most_joined_points <- 600

# One arm's `map` on the values that it keeps, the estimate first, with their `excess` and
# `p_value`.
arm_channel <- function(fit, most) {
  if (is_joint(fit$hypothesis) || !inherits(fit$parameter, "spill_parameter_grid")) {
    abort(
      "argument", "Fits of an index or a joint map cannot be joined. Take each arm's effect alone."
    )
  }
  map <- searched_map(fit$hypothesis)
  if (!is_estimated(fit$parameter)) return(list(map = map, excess = 0, p_value = 1))
  points <- thinned_points(fit, "profile", most)
  map$parameter$values <- points$theta
  list(map = map, excess = points$excess, p_value = points$p_value)
}

# The maps that the user gave to any of the fits. One that follows the arm gets its name.
joined_given <- function(fits) {
  given <- do.call(c, lapply(unname(fits), function(fit) {
    maps <- maps_of(fit$hypothesis, "given")
    lapply(maps[!names(maps) %in% names(fit$hypothesis$alongside)], function(map) {
      map$reads$layer <- NULL
      map
    })
  }))
  given <- given[!duplicated(paste(names(given), identity_codes(given)))]
  for (k in which(names(given) %in% names(given)[duplicated(names(given))])) {
    names(given)[k] <- arm_names(
      names(given)[k], list(given[[k]]$reads$arm), fit_study(fits[[1]])$arms
    )
  }
  given
}

join_arms <- function(fits) {
  fits <- lapply(fits, check_fit)
  first <- fits[[1]]
  study <- whole_study(fit_study(first), but = "space")
  channels <- lapply(fits, arm_channel, most = floor(most_joined_points^(1 / length(fits))))
  names(channels) <- arm_names(".exposure", lapply(fits, fit_arm), study$arms)
  hypothesis <- assemble_hypothesis(
    study, first$hypothesis$units, first$hypothesis$sample, joined_given(fits),
    lapply(channels, `[[`, "map")
  )
  if (length(hypothesis$alongside) > 0) hypothesis <- fit_alongside(hypothesis, first$frame)
  crossed <- function(name) rev(expand.grid(rev(lapply(channels, `[[`, name))))
  path <- data.frame(excess = rowSums(crossed("excess")), p.value = bonferroni(crossed("p_value")))
  parameter <- hypothesis$parameter
  answer <- new_answer(
    fit_test(first, "parameter"), parameter, path, parameter$values[1, , drop = FALSE], path[1, ]
  )
  answers <- list(
    parameter = answer,
    spillovers = any_spillovers(lapply(fits, function(fit) fit$answers$spillovers))
  )
  joined <- new_fit(
    hypothesis, first$frame, answers, first$n_clusters,
    c("spill_arms_fit", setdiff(class(first), "spill_fit"))
  )
  joined$formula <- first$formula
  joined$notes <- unique(unlist(lapply(fits, `[[`, "notes")))
  joined$maps <- lapply(fits, function(fit) {
    list(p.value = map_test(fit)$p.value, rejected = any(map_rejections(fit, 0.95)))
  })
  joined
}

# The arms' likelihood ratios add.
#' @export
profile_excess.spill_arms_fit <- function(fit) {
  excess <- fit$answers$parameter$path$excess
  c(excess[1], excess)
}

#' @export
map_test.spill_arms_fit <- function(fit) {
  list(statistic = NA_real_, df = NA_real_, p.value = bonferroni(lapply(fit$maps, `[[`, "p.value")))
}

#' @export
fit_cautions.spill_arms_fit <- function(fit, x) {
  rejected <- names(Filter(function(map) map$rejected, fit$maps))
  c(
    if (length(rejected) > 0) {
      paste0(
        "The fit of ", first_few(quoted(rejected)),
        " rejected its map, so read the effect with care."
      )
    },
    noise_caution(fit)
  )
}
