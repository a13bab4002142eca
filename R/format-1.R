# Objects saved in format 1, which kept the user's bound choices in a `problem`. Studies, tables and
# most choices have the same fields today.

#' @export
migrate.spill_moments_scan <- function(x) moments_scan(x$beside$breaks)

#' @export
migrate.spill_fit <- function(x) {
  problem <- x$problem
  study <- check_study(problem$study)
  map <- format_1_map(problem$map, study)
  hypothesis <- new_hypothesis(study, problem$units, problem$sample, c(
    if (!is.null(problem$units$own)) list(.treatment = own_variable()),
    lapply(problem$given, function(given) new_variable("given", format_1_map(given, study))),
    list(.exposure = new_variable("searched", map))
  ))
  tests <- format_1_tests(problem, hypothesis)
  parameter <- map$parameter
  parameter$n_free <- problem$map$n_free
  if (isTRUE(problem$map$is_index)) parameter$values <- x$theta
  answer <- function(search, test) {
    new_answer(
      test, parameter, search$path, search$theta, search$test, search$weight, search$linear
    )
  }
  answers <- list(
    parameter = answer(x, tests$parameter), map = answer(x$beside %||% x, tests$map),
    spillovers = new_answer(tests$spillovers, NULL, x$no_spillovers, NULL, x$no_spillovers)
  )
  fit <- new_fit(hypothesis, format_1_frame(problem$frame), answers, x$n_clusters)
  kept <- intersect(c("formula", "call", "arguments"), names(x))
  fit[kept] <- x[kept]
  fit
}

format_1_frame <- function(frame) {
  new_frame(frame$outcome, frame$rows, frame$y, frame$weights, frame$x, frame$effects)
}

format_1_map <- function(map, study) {
  kind <- exposure_kind(map)
  parameter <- if (isTRUE(map$is_index)) {
    weights_parameter(map$breaks, ncol(map$grid), study$space$unit)
  } else {
    grid_parameter(map$grid, map$smooth, isTRUE(map$whole),
      domain = map$domain, per_distance = map$smooth, unit = map$unit
    )
  }
  details <- switch(kind[length(kind)],
    decay = list(shape = map$shape, alpha = map$alpha %||% 0),
    group = map$group,
    custom = list(fun = map$fun, named = isTRUE(map$named), numbering = map$numbering),
    list()
  )
  new_map(kind, map$label, parameter, if (!isTRUE(map$dense)) map$scale, map[["size"]],
    map[["exclude"]], list(size = map$size_label, exclude = map$exclude_label), map$reach, map$keys,
    details
  )
}

format_1_tests <- function(problem, hypothesis) {
  moments <- problem$moments[["beside"]] %||% problem$moments
  dictionary <- if (inherits(moments, "spill_moments_sieve")) {
    bands <- new_design_functions("nested", ".exposure", length(moments$bands$lower),
      lower = moments$bands$lower, upper = moments$bands$upper
    )
    new_dictionary(
      moments$label, list(bands), moments$transforms, moments$psi_of, moments$weight_of,
      moments$reach, sizes = moments$sizes
    )
  } else if (inherits(moments, "spill_moments_custom")) {
    custom_dictionary(moments, max(moments$psi_of), hypothesis$units)
  } else {
    maps <- maps_of(hypothesis, "searched")
    band_dictionary(maps, list(moments$breaks), moments$transforms, hypothesis$study$space$unit)
  }
  settings <- problem[c("projection", "covariance", "adjust")]
  # Its path never adjusted for the mean of own treatment, so later tests of this fit must not.
  statistic <- replace(quadratic_statistic(problem$method), "own_mean", FALSE)
  test <- test_with(dictionary, statistic, settings)
  tests <- list(spillovers = test, parameter = test, map = test)
  if (inherits(problem$moments, "spill_moments_scan")) {
    scan <- bind_moments(moments_scan(), hypothesis)
    tests$parameter <- test_with(scan, largest_statistic(), settings)
  }
  tests
}

format_1_regression <- function(old) {
  if (inherits(old, "spill_model")) {
    return(new_regression("model", old, old$rows, old$outcome, model = old$model))
  }
  terms <- do.call(new_design_terms, old$design[setdiff(names(old$design), c("columns", "names"))])
  new_regression("linear", old, old$rows, old$outcome,
    terms = terms, frame = format_1_frame(old$frame), control_names = old$controls,
    formula = old$formula, recenter = old$recenter, covariance = old$covariance
  )
}

#' @export
migrate.spill_estimates <- function(x) {
  fields <- names(formals(new_table))
  x$table <- do.call(new_table, lapply(stats::setNames(nm = fields), function(k) x$table[[k]]))
  x
}

#' @export
migrate.spill_effect <- function(x) {
  x$fit <- check_fit(x$regression$fit)
  x$regression <- format_1_regression(replace(x$regression, "hypothesis", x$fit["hypothesis"]))
  x$points <- do.call(new_points, x$points)
  migrate.spill_estimates(x)
}

#' @export
migrate.spill_policy <- function(x) {
  x$effect <- check_effect(x$effect, "effect")
  migrate.spill_estimates(x)
}

#' @export
migrate.spill_support <- function(x) {
  x$fits <- lapply(x$fits, check_fit)
  x$fit <- x$fits[[match(x$selected, x$table$support)]]
  x
}

#' @export
migrate.spill_path <- function(x) {
  new_path(check_support(x$support, "support"), lapply(x$items, check_estimates, "items"))
}

#' @export
migrate.spill_split <- function(x) {
  x$path <- check_path(x$path, "path")
  x
}
