# The three answers, in words.

#' @rdname spill_fit
#' @export
print.spill_fit <- function(x, level = 0.95, ...) {
  problem <- check_fit(x, "x")$problem
  map <- problem$map
  check_level_draws(problem, level)
  say("Spillovers in ", plot_title(problem))
  say(describe_map(map), describe_given(problem$given), ".")
  say(
    counted(nobs(x), "unit"), " in ", counted(x$n_clusters, "cluster"), "; ",
    describe_draws(problem$study), "."
  )
  answer <- function(question, ...) {
    writeLines(c("", question))
    say(..., indent = 2)
  }
  answer("Do spillovers show?", spillover_verdict(x, level))
  answer(map$question, reach_verdict(x, level))
  answer(paste("Does", with_article(map$label), "fit?"), fit_verdict(x, level))
  writeLines("")
  if (isTRUE(map$is_index)) {
    print(quietly(tidy(x, conf.level = level)), row.names = FALSE, digits = 3)
    writeLines("")
  }
  print(test_table(x), digits = 3)
  invisible(x)
}

describe_map <- function(map) {
  label <- with_article(map$label)
  paste0(
    "Exposure: ", label,
    if (!isTRUE(map$dense)) paste0(", as a ", map$scale),
    if (!is.null(map$size_label)) paste(" weighted by", map$size_label),
    if (!is.null(map$exclude_label)) paste(", outside the unit's own", map$exclude_label)
  )
}

describe_given <- function(given) if (length(given) > 0) paste(", given", first_few(names(given)))

test_table <- function(fit) {
  row <- function(test) data.frame(statistic = test$statistic, df = test$df, p.value = test$p.value)
  table <- rbind(row(fit$no_spillovers), row(j_test(fit)))
  rownames(table) <- c("no spillovers", "the map fits (J)")
  table
}

shows_spillovers <- function(fit, level) !is_accepted(fit$no_spillovers$p.value, level)

spillover_verdict <- function(fit, level) {
  p_value <- fit$no_spillovers$p.value
  if (is.na(p_value)) return("There is no test: none of the moments varies over the assignments.")
  if (shows_spillovers(fit, level)) {
    return(paste0("Yes. Their absence is rejected (", p_equals(p_value), ")."))
  }
  paste0(
    "These moments show no spillovers (", p_equals(p_value), ")",
    if (!is_fixed(fit$problem$map)) ", so the estimate below may be noise",
    ". That does not prove that there are none."
  )
}

describe_theta <- function(theta, map) {
  first_few(paste(colnames(theta), "=", with_unit(number(theta[1, ]), map$unit)), 10)
}

reach_verdict <- function(fit, level) {
  map <- fit$problem$map
  if (ncol(map$grid) == 0) return("You chose the groups; the map has no parameter to estimate.")
  if (isTRUE(map$is_index)) {
    return(paste0(
      "You set the support at ", with_unit(number(map$support), fit$problem$study$space$unit),
      "; `spill_support()` tests that choice. The weights of its bands are below."
    ))
  }
  if (is_fixed(map)) {
    return(paste0("You fixed ", describe_theta(fit$theta, map), ". Give a grid to estimate it."))
  }
  paste0("The estimate is ", describe_theta(fit$theta, map), ". ", set_verdict(fit, level))
}

describe_pieces <- function(set, unit) {
  ends <- cbind(number(set$lower, 4), number(set$upper, 4))
  pieces <- ifelse(set$lower == set$upper, ends[, 1], paste(ends[, 1], "to", ends[, 2]))
  if (length(pieces) <= 4) return(with_unit(first_few(pieces), unit))
  paste(length(pieces), "pieces between", ends[1, 1], "and", with_unit(ends[nrow(set), 2], unit))
}

set_verdict <- function(fit, level) {
  map <- fit$problem$map
  set <- confidence_set(fit, level)
  kept <- in_set(fit, level)
  name <- paste("The", percent(level), "confidence set")
  if (nrow(set) == 0) {
    return(paste(
      name, "is empty: every value on the grid is rejected. The map is wrong, or the truth lies",
      "beyond the grid or between its points."
    ))
  }
  extent <- if (is_scalar(map)) paste("is", describe_pieces(set, map$unit)) else
    paste("holds", sum(kept), "of the", length(kept), "grid rows")
  covered <- if (all(kept)) "the whole grid, from edge to edge" else "most of the grid"
  untested <- sum(is.na(fit$path$p.value))
  paste(collapse = " ", c(
    paste0(name, " ", extent, "."),
    if (mean(kept) >= 0.85) paste0("That is ", covered, ": these moments do not pin it down."),
    if (is_scalar(map) && nrow(set) > 1) "It has gaps: the values between its pieces are rejected.",
    if (sum(kept) == 1 && map$n_free > 0) "A finer grid would show its width.",
    if (!all(kept)) edge_verdict(map$grid, kept),
    if (untested > 0) paste0("It includes ", counted(untested, "value"), " that cannot be tested.")
  ))
}

edge_verdict <- function(grid, kept) {
  varying <- grid[, apply(grid, 2, function(values) any(values != values[1])), drop = FALSE]
  reaches <- function(end) {
    any(apply(varying, 2, function(values) any(kept & values == end(values))))
  }
  edges <- c(lower = reaches(min), upper = reaches(max))
  if (any(edges)) {
    paste0(
      "It reaches the grid's ", first_few(names(edges)[edges]),
      if (all(edges)) " edges" else " edge",
      ", so values beyond are not ruled out."
    )
  }
}

fit_verdict <- function(fit, level) {
  j <- j_test(fit)
  if (is.na(j$p.value)) return("There is no test: no moments are left over for it.")
  result <- paste0("(J = ", number(j$statistic), " on ", j$df, " df, ", p_equals(j$p.value), ")")
  if (!is_accepted(j$p.value, level)) {
    return(paste0(
      "No. The J test rejects it ", result, ".",
      if (!is_fixed(fit$problem$map)) " A narrow set then means misfit, not precision."
    ))
  }
  paste0(
    "The J test does not reject it ", result, ".",
    if (!shows_spillovers(fit, level)) " With no spillovers showing, that says little."
  )
}
