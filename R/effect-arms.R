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

# One arm's `map`, with its grid thinned to about `most` values and the estimate first, and those
# values' `excess` and `p_value`.
arm_channel <- function(fit, most) {
  if (is_joint(fit$hypothesis) || !inherits(fit$parameter, "spill_parameter_grid")) {
    abort(
      "argument", "Fits of an index or of `exposure_joint()` cannot be joined. Take each arm's ",
      "effect alone."
    )
  }
  map <- searched_map(fit$hypothesis)
  if (!is_estimated(fit$parameter)) return(list(map = map, excess = 0, p_value = 1))
  points <- thinned_points(fit, "profile", most)
  map$parameter$values <- points$theta
  list(map = map, excess = points$excess, p_value = points$p_value)
}

# The `given` maps of all the fits. One that reads each fit's own arm has that arm added to its
# name.
joined_given <- function(fits) {
  given <- do.call(c, lapply(unname(fits), function(fit) {
    maps <- maps_of(fit$hypothesis, "given")
    lapply(maps[!names(maps) %in% names(fit$hypothesis$alongside)], function(map) {
      map$reads$layer <- NULL
      map
    })
  }))
  given <- given[!duplicated(paste(names(given), identity_codes(given)))]
  arms <- fit_study(fits[[1]])$arms
  for (k in which(names(given) %in% names(given)[duplicated(names(given))])) {
    names(given)[k] <- arm_names(names(given)[k], list(given[[k]]$reads$arm), arms)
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
  maps <- lapply(fits, function(fit) {
    list(p.value = map_test(fit)$p.value, rejected = any(map_rejections(fit, 0.95)))
  })
  first$notes <- unique(unlist(lapply(fits, `[[`, "notes")))
  new_joined_arms(
    hypothesis, first, rowSums(crossed("excess")), bonferroni(crossed("p_value")), maps,
    bonferroni(lapply(fits, function(fit) spillover_test(fit)$p.value))
  )
}

# What Stage 2 takes from the fits of several arms, in place of one fit.
#   hypothesis, parameter  with a channel for each arm
#   theta                  the arms' estimates, which are the parameter's first row
#   excess, p_value        [rows of the parameter] the sum of the arms' excesses, and Bonferroni's
#                          p-value
#   p_values               see fit_p_values()
#   rejected               [arms] whether each one's fit rejected its map
#   frame, formula, arguments, notes, test, by_reach  as in the `first` fit
new_joined_arms <- function(hypothesis, first, excess, p_value, maps, spillovers) {
  parameter <- hypothesis$parameter
  new_structure("joined", c(unclass(first)[c("frame", "formula", "arguments")], list(
    hypothesis = hypothesis, parameter = parameter, theta = parameter$values[1, , drop = FALSE],
    excess = excess, p_value = p_value, rejected = vapply(maps, `[[`, NA, "rejected"),
    p_values = list(
      j.p.value = bonferroni(lapply(maps, `[[`, "p.value")), spillover.p.value = spillovers
    ),
    notes = first$notes, test = fit_test(first, "parameter"), by_reach = fitted_by_reach(first)
  )))
}

#' @export
profile_excess.spill_joined <- function(fit) c(fit$excess[1], fit$excess)

#' @export
fit_cautions.spill_joined <- function(fit, x) {
  rejected <- first_few(quoted(names(which(fit$rejected))))
  c(
    if (any(fit$rejected)) paste0("The data reject the exposure mapping of ", rejected, "."),
    noise_caution(fit)
  )
}
