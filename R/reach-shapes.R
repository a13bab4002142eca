# spill_reach() for exposure_shapes(): the fit that holds a reduction, and what it answers.

#' @export
parameter_setup.spill_parameter_shapes <- function(parameter, hypothesis, tests, ...) {
  new_setup("shapes", hypothesis, tests, ...)
}

#' @export
fit_frames.spill_setup_shapes <- function(setup, frames) {
  hypothesis <- setup$hypothesis
  groups <- if (setup$by_treatment) own_statuses(hypothesis, frames[[1]]$rows)
  groups <- Filter(function(chosen) sum(chosen) > 1, groups)
  found <- fit_mixtures(
    hypothesis, frames, Filter(Negate(all), groups), !isFALSE(setup[["smooths"]])
  )
  fits <- Map(found, frames, f = function(found, frame) {
    if (is.null(found$reduction$m)) refuse_unexposed(hypothesis)
    nulls <- lapply(c("spillovers", names(groups)), function(name) {
      test <- found$tests[[name]] %||% found$tests$spillovers
      result <- list2DF(test[c("statistic", "p.value")])
      new_answer(setup$tests$spillovers, NULL, result, NULL, result,
        by_assignment = test$by_assignment
      )
    })
    bands <- list2DF(found$reduction$bands[c("statistic", "df", "p.value")])
    answers <- c(stats::setNames(nulls, c("spillovers", names(groups))), list(
      parameter = mixture_answer(setup, found$reduction),
      map = new_answer(setup$tests$map, NULL, bands, NULL, bands)
    ))
    clusters <- design_clusters(hypothesis$units, hypothesis$study)[frame$rows]
    new_fit(hypothesis, frame, answers, length(unique(clusters)), c("spill_shapes", "spill_reach"))
  })
  if (is.null(setup$tests$rivals)) return(fits)
  engine <- new_engine(hypothesis, setup$tests$rivals, frames)
  rivals <- test_rivals(setup, engine, lapply(fits, function(fit) fit$answers$parameter))
  Map(function(fit, answer) `[[<-`(fit, c("answers", "rivals"), answer), fits, rivals)
}

# The answer whose values are a few mixtures, with the estimate first. It holds the `reduction`.
mixture_answer <- function(setup, reduction) {
  map <- searched_map(setup$hypothesis)
  mixtures <- spanning_mixtures(reduction)
  weights <- matrix(0, ncol(mixtures), nrow(map$details$members))
  weights[, reduction$members] <- t(mixtures / reduction$mean)
  theta <- shapes_theta(map, weights = weights)
  theta[, 5:6] <- mixture_reaches(reduction$arrivals, mixtures)
  path <- mixture_tests(reduction, mixtures)
  test <- replace(setup$tests$parameter, "statistic", list(ratio_statistic(reduction$p_value)))
  answer <- new_answer(
    test, shapes_parameter(map, theta), path, theta[1, , drop = FALSE], path[1, ]
  )
  replace(answer, "reduction", list(reduction))
}

fit_reduction <- function(fit) fit$answers$parameter[["reduction"]]

# The rows of `theta` as mixtures of a reduction's members, members x points.
as_mixtures <- function(theta, map, reduction) {
  mixtures <- t(mixture_weights(theta)[, reduction$members, drop = FALSE]) * reduction$mean
  alone <- cbind(
    match(match_members(theta, map$details$members), reduction$members), seq_len(nrow(theta))
  )
  mixtures[alone[!is.na(alone[, 1]), , drop = FALSE]] <- 1
  prop.table(mixtures, 2)
}

# The reduction's members as rows of `theta`, with their means and reaches.
measured_members <- function(map, reduction) {
  theta <- map$parameter$values[reduction$members, , drop = FALSE]
  theta[, 4:6] <- c(reduction$mean, mixture_reaches(reduction$arrivals, diag(nrow(theta))))
  theta
}

# The fit again on another `map` or `frame`. `smooths` is passed to fit_mixtures().
refitted_shapes <- function(fit, map = searched_map(fit$hypothesis), frame = fit$frame,
                            smooths = TRUE) {
  setup <- setup_like(fit, with_searched(fit$hypothesis, map))
  found <- fit_frames(replace(setup, "smooths", smooths), list(frame))[[1]]
  replace(found, c("formula", "arguments"), fit[c("formula", "arguments")])
}

#' @export
tests_at.spill_parameter_shapes <- function(fit, theta) {
  map <- searched_map(fit$hypothesis)
  reduction <- fit_reduction(fit)
  if (all(theta[, 1] == 0)) return(mixture_tests(reduction, as_mixtures(theta, map, reduction)))
  if (anyNA(match_members(theta, map$details$members))) {
    map <- with_more_members(map, theta)
    reduction <- fit_reduction(refitted_shapes(fit, map))
  }
  tested <- match(match_members(theta, map$details$members), reduction$members)
  found <- member_tests(reduction, tested = c(1, stats::na.omit(tested)))
  found[replace(tested, !is.na(tested), 1 + seq_len(sum(!is.na(tested)))), ]
}

#' @export
path_table.spill_parameter_shapes <- function(answer) {
  reduction <- answer$reduction
  theta <- cbind(answer$parameter$members[reduction$members, , drop = FALSE], 1)
  theta <- cbind(theta, mixture_reaches(reduction$arrivals, diag(nrow(theta))))
  table <- cbind(member_table(theta), member_tests(reduction))
  `rownames<-`(table[order(theta[, 1], theta[, 3], theta[, 2]), ], NULL)
}

#' @export
parameter_set.spill_parameter_shapes <- function(parameter, answer, level) {
  members <- path_table(answer)
  members[is_accepted(members$p.value, level), ]
}

#' @export
own_set.spill_parameter_shapes <- function(answer, name, level) {
  limits <- reach_interval(answer$reduction, reach_quantiles[[name]], level)
  data.frame(lower = limits[1], upper = limits[2])
}

#' @export
null_answers.spill_shapes <- function(fit, frames) {
  lapply(fit_frames(setup_like(fit), frames), function(found) found$answers$spillovers)
}

#' @export
default_against.spill_shapes <- function(fit) if (is.null(fit$answers$rivals)) "bands"
