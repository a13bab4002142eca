#' Could this experiment find the reach?
#'
#' Plants a spillover of known reach on your own map, reruns your lottery many times, and fits each
#' result. It works before the lottery, on a study with `treatment = NULL`, or after it.
#'
#' The outcome without spillovers is `outcome`, or else independent standard normal noise drawn
#' once. Real outcomes are correlated over space, which costs power, so give a baseline measurement
#' if you have one. An outcome measured after the lottery already holds the real effects, which
#' then act as extra noise.
#'
#' @section Running on more cores:
#' With the future.apply package installed, repetitions run under your [future::plan()], such as
#' `future::plan("multisession")`. Results depend on `seed` alone. A repetition that fails is
#' counted, and its error is kept in `$failures`.
#'
#' @param study A study from [spill_study()].
#' @param exposure The map and the grid that you would fit.
#' @param at The true value of its parameter.
#' @param effect The planted slope, in standard deviations of the outcome per unit of exposure. Give
#'   several to trace a curve; they share their lotteries.
#' @param outcome A column of the units, or `outcome ~ controls | fixed effects`.
#' @param times The number of lotteries.
#' @param ... Other arguments of [spill_gmm()]. For `plot()`, arguments to [graphics::plot()].
#' @param level The confidence level. Tests reject at one less it.
#' @param seed A seed, which leaves your random stream as it was.
#' @param x The result.
#' @param row.names,optional Not used.
#' @return A list of class `spill_power`, with every repetition in `runs` and any `failures`. As a
#'   data frame it has a row for each `effect`, and these figures, each followed by its Monte Carlo
#'   standard error (`power.se` and so on):
#'   * `power`: how often "no spillovers" is rejected;
#'   * `coverage`: how often the test accepts `at`;
#'   * `length`: the mean total length of the confidence set, each grid value in it counting for one
#'     step of the grid;
#'   * `j.size`: how often J rejects this true map.
#' @examples
#' plan <- spill_study(spill_example("villages"), NULL,
#'   design_complete(cluster = ~ward, block = ~district, prob = 0.4), space_lonlat(~lon, ~lat),
#'   draws = 99, seed = 1
#' )
#' power <- spill_power(plan, exposure_ring(seq(2, 20, 2), exclude = ~ward),
#'   at = 10, effect = c(0.5, 1.5), outcome = ~baseline, times = 10, seed = 1
#' )
#' power
#' plot(power)
#' @export
spill_power <- function(study, exposure, at, effect, outcome = NULL, times = 200, ..., level = 0.95,
                        seed = NULL) {
  problem <- new_problem(check_study(study), exposure, ...)
  if (isTRUE(problem$map$is_index)) refuse_argument("exposure", "a map with a grid, not an index")
  check_level_draws(problem, level)
  theta <- problem$map$grid
  if (ncol(theta) > 0) theta <- read_theta(forced(at, "at"), problem)
  effect <- check_numbers(effect, "effect", -1e6, 1e6)
  runs <- with_seed(seed, {
    problem$frame <- baseline_frame(problem, outcome)
    shared <- list(problem = problem, theta = theta, effect = effect, level = level)
    repeat_task(plant_and_fit, shared, times, NULL, "Rerunning the lottery")
  })
  table <- do.call(rbind, Map(function(rows, k) {
    if (!is.null(rows)) cbind(repetition = k, rows)
  }, runs$results, seq_along(runs$results)))
  new_saved(class = "spill_power", list(
    runs = table, failures = runs$failures, times = times, level = level,
    truth = paste(
      with_article(problem$map$label), if (ncol(theta) > 0) "with",
      describe_theta(theta, problem$map)
    ),
    length_label = axis_label("mean set length", problem$map$unit), simulated = study$simulated
  ))
}

baseline_frame <- function(problem, outcome) {
  parts <- list(outcome = quote(.outcome), controls = 1, env = baseenv())
  extra <- list()
  if (inherits(forced(outcome, "outcome"), "formula") && length(outcome) == 3) {
    parts <- split_formula(outcome)
  } else {
    spec <- column_spec(outcome, "outcome")
    given <- read_for_units(read_numbers, spec, problem$units, problem$study, missing = TRUE)
    extra <- list(.outcome = given %||% stats::rnorm(nrow(problem$units$data)))
  }
  frame <- read_frame(parts, problem$units, problem$study, problem$sample, extra)
  frame$model <- NULL
  frame
}

# The study as another run of the lottery would have left it.
rerun_lottery <- function(study) {
  old <- study$assignments
  if (study$enumerated || !is.null(study$design$n_draws)) {
    # These assignments are all there are, so one of them takes the observed one's place.
    pool <- seq_len(old$count)
    if (!study$enumerated && is.null(study$treatment)) pool <- pool[-1]
    first <- pool[sample.int(length(pool), 1, prob = old$weight[pool])]
    sorted <- c(first, setdiff(pool, first))
    fetch <- function(columns) unpack_assignments(old, sorted[columns])
    set <- collect_assignments(fetch, length(sorted), length(old$row), study$design$cluster)
    set$weight <- old$weight[sorted]
  } else {
    set <- draw_assignments(study$design, old$count, study$data, NULL)
  }
  set$amount <- old$amount
  study$treatment <- as.vector(unpack_assignments(set, 1))
  with_assignments(study, set)
}

# Each grid value stands for half the way to each of its neighbours.
set_length <- function(fit, level) {
  map <- fit$problem$map
  if (!is_scalar(map) || is_fixed(map)) return(NA_real_)
  gaps <- diff(map$grid[, 1])
  sum((c(gaps[1], gaps) + c(gaps, gaps[length(gaps)]))[in_set(fit, level)]) / 2
}

plant_and_fit <- function(shared) {
  problem <- shared$problem
  level <- shared$level
  problem$study <- rerun_lottery(problem$study)
  frame <- problem$frame
  sites <- site_layout(problem$study, problem$units, frame$rows, problem$map$keys)
  exposure <- summarize_field(exposure_field(problem$map, shared$theta, sites), sites)$observed
  frames <- lapply(shared$effect, function(effect) {
    frame$y <- frame$y + effect * stats::sd(frame$y) * exposure[sites$of_unit]
    frame
  })
  rows <- lapply(fit_frames(problem, frames, NULL), function(fit) {
    j <- j_test(fit)$p.value
    data.frame(
      estimate = if (is_scalar(problem$map)) fit$theta[1] else NA_real_,
      power = shows_spillovers(fit, level),
      coverage = is_accepted(test_at(fit, shared$theta)$p.value, level),
      length = set_length(fit, level), j.size = if (is.na(j)) NA else !is_accepted(j, level)
    )
  })
  cbind(effect = shared$effect, do.call(rbind, rows))
}

#' @rdname spill_power
#' @export
tidy.spill_power <- function(x, ...) {
  runs <- check_saved(x, "x", "spill_power", "`spill_power()`")$runs
  do.call(rbind, lapply(unique(runs$effect), function(effect) {
    row <- data.frame(effect = effect)
    for (name in c("power", "coverage", "length", "j.size")) {
      values <- stats::na.omit(runs[[name]][runs$effect == effect])
      average <- if (length(values) > 0) mean(values) else NA_real_
      row[paste0(name, c("", ".se"))] <- list(
        average, sqrt(mean((values - average)^2) / length(values))
      )
    }
    cbind(row, times = x$times, failed = nrow(x$failures))
  }))
}

# nolint start: object_name_linter. The generic fixes these arguments' names.
#' @rdname spill_power
#' @export
as.data.frame.spill_power <- function(x, row.names = NULL, optional = FALSE, ...) tidy(x)
# nolint end

#' @export
summary.spill_power <- function(object, ...) tidy(object)

#' @rdname spill_power
#' @export
print.spill_power <- function(x, ...) {
  table <- tidy(x)
  say("Power by simulation, planting ", trimws(x$truth), simulated_label(x))
  say(
    counted(x$times, "lottery", "lotteries"), "; tests at ", percent(1 - x$level),
    "; Monte Carlo errors in brackets."
  )
  writeLines("")
  shown <- table["effect"]
  for (name in c("power", "coverage", "length", "j.size")) {
    shown[[name]] <- paste0(
      number(table[[name]]), " (", number(table[[paste0(name, ".se")]], 2), ")"
    )
  }
  print(shown, row.names = FALSE)
  if (any(unlist(table[c("power", "coverage", "j.size")]) %in% 0:1)) {
    say("A share of 0 or 1 shows no error, but may be off by ", number(min(3 / x$times, 1), 2), ".")
  }
  say_failures(x$failures)
  invisible(x)
}

#' @rdname spill_power
#' @export
plot.spill_power <- function(x, ...) {
  table <- tidy(x)
  table <- table[order(table$effect), ]
  xlab <- "planted effect (outcome SDs per unit of exposure)"
  curve <- function(name, pch, lty, most = 1) {
    value <- table[[name]]
    margin <- 2 * table[[paste0(name, ".se")]]
    graphics::lines(table$effect, value, lty = lty)
    draw_intervals(table$effect, value, pmax(value - margin, 0), pmin(value + margin, most), pch,
      bg = "white"
    )
  }
  has_length <- !anyNA(table$length)
  with_panels(1 + has_length, {
    title <- "Simulated lotteries, with two Monte Carlo errors"
    open_plot(table$effect, 0:1, list(xlab = xlab, ylab = "share of lotteries", main = title), ...)
    graphics::abline(h = c(1 - x$level, x$level), col = "grey70")
    Map(curve, c("power", "coverage", "j.size"), c(19, 21, 24), 1:3)
    top_legend(c("spillovers show", "set covers", "J rejects"), pch = c(19, 21, 24), lty = 1:3)
    if (has_length) {
      open_plot(
        table$effect, c(0, table$length + 2 * table$length.se),
        list(xlab = xlab, ylab = x$length_label), ...
      )
      curve("length", 19, 1, Inf)
    }
  })
  invisible(x)
}
