#' Tables with modelsummary
#'
#' Put results in a paper's table: `modelsummary::modelsummary()` takes any fit, effect, table by
#' distance or exposure, comparison or path, or a list of them. Terms and fit statistics are given
#' in words, and rounded.
#'
#' * For a result of [spillover()] with several outcomes, arms or groups, pass `split(result)`,
#'   which gives a column for each.
#' * An effect's result is its interval, so ask for `statistic = "conf.int"`. Its `std.error` is
#'   only that interval rescaled: see [spill_effect()].
#'   A matrix given as `vcov` replaces an effect's errors, and its limits are then Wald's.
#' * A direct effect that holds the spillover inside its cluster says so after its label.
#' * Under `escape = FALSE`, labels spell out "percent", since LaTeX takes the sign for a comment.
#' * A radius has no standard error. Its 95% confidence set is among the fit statistics, as are the
#'   p-values that [spill_test()] gives. A test on its own is a plain `htest` with no estimate,
#'   which modelsummary cannot tabulate: pass the fit, or use `broom::tidy()` on the test.
#' * After [spill_gmm()] they include J, and `type = "wald"` gives a radius its Wald error.
#' * A comparison, several outcomes' results, or a path makes one column, with rows for each
#'   member. For a column each, pass `unclass(x)` or, for a path, `x$items`. Several
#'   outcomes' paths give each at its selected support.
#' * A support gives the weights at the selected support. Power gives each figure with its Monte
#'   Carlo error, and a sieve the standard error at each size.
#' * `coef_map`, `coef_rename`, `coef_omit`, `gof_map` and `gof_omit` pick rows by their words, or
#'   by the names that `tidy()` and `glance()` use, such as `".exposure"`. With any such name, the
#'   other rows keep theirs too. So do terms under a `shape` with groups, such as `term ~ support`.
#' * Under a `future` plan, the workers hand these results back to your session, which alone knows
#'   those arguments. They may warn as they do so, but the table is the same.
#'   `options(modelsummary_future = FALSE)` saves the trip.
#'
#' @return `modelsummary()` returns its usual table.
#' @seealso [spill_estimates] and [spill_fit] for `tidy()` and `glance()`, and [spill_report]
#'   for R Markdown.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' effect <- spill_effect(spill_reach(income ~ baseline, study, exposure_ring(12, exclude = ~ward)))
#' tidy(effect)
#' if (requireNamespace("modelsummary", quietly = TRUE)) {
#'   modelsummary::modelsummary(list(Income = effect), "data.frame", statistic = "conf.int")
#' }
#' @name spill_tables
NULL

# modelsummary asks these methods before it tries tidy() and glance(), which keep the names
# that programs rely on.

# What modelsummary passes for the sake of other packages' methods.
easystats_arguments <- c(
  "verbose", "effects", "ci_random", "pretty_names", "metrics", "gof_map", "mc.cores"
)

own_arguments <- function(...) replace(list(...), easystats_arguments, NULL)

table_estimates <- function(model, ci = 0.95, ...) {
  arguments <- own_arguments(...)
  if (!is.null(ci)) arguments$conf.level <- ci
  own_vcov <- if (inherits(model, "spill_estimates")) arguments[["vcov"]]
  if (is.matrix(own_vcov)) arguments[c("vcov", "ci_method")] <- NULL
  table <- do.call(table_terms, c(list(model), arguments))
  if (is.matrix(own_vcov)) {
    table <- with_own_errors(table, own_vcov, ci %||% 0.95, null = is_ratio(model$table))
  }
  request <- table_request()
  labels <- make.unique(table$label, " ")
  renamed <- if (is.character(request$coef_rename)) names(request$coef_rename)
  listed <- names(request$coef_map) %||% request$coef_map
  pickers <- list(picks_names(c(renamed, listed)), picks_pattern(request$coef_omit))
  if (inherits(model, "spillover")) labels <- table$label
  if (!is.null(table[["qualifier"]])) {
    # A row that is asked for by its plain label must still be found.
    qualified <- grepl(".", table$qualifier) & !labels %in% c(renamed, listed)
    labels[qualified] <- paste0(labels, " (", table$qualifier, ")")[qualified]
  }
  labels <- safe_for_latex(labels, request)
  if (length(request$shape$group_name) == 0 || inherits(model, "spillover")) {
    table$term <- ifelse(keeps_name(table$term, labels, pickers), table$term, labels)
  }
  table[!names(table) %in% c("label", "qualifier")]
}

# modelsummary names the user's `vcov` under the table, so the errors must be those.
with_own_errors <- function(table, vcov, level, null) {
  errors <- unname(sqrt(diag(vcov)))[match(table$term, rownames(vcov) %||% table$term)]
  margin <- stats::qnorm((1 + level) / 2) * errors
  statistic <- (table$estimate - null) / errors
  replace(table, c("std.error", "statistic", "p.value", "conf.low", "conf.high"), list(
    errors, statistic, two_tails(statistic, Inf), table$estimate - margin, table$estimate + margin
  ))
}

# Unescaped, the sign in "95%" would end the line.
safe_for_latex <- function(labels, request) {
  if (isFALSE(request$escape)) gsub("([0-9])%", "\\1 percent", labels) else labels
}

table_glance <- function(model, ...) {
  rows <- do.call(table_statistics, c(list(model), own_arguments(...)))
  if (nrow(rows) == 1) rows else unique(rows["nobs"])[1, , drop = FALSE]
}

# The fit statistics, in words. modelsummary drops a statistic that is NA, so the copies under their
# raw names are set to that.
table_notes <- function(x, ...) {
  rows <- table_statistics(x, ...)
  request <- table_request()
  listed <- if (is.list(request$gof_map)) unlist(lapply(request$gof_map, `[[`, "raw"))
  pickers <- list(picks_names(listed), picks_pattern(request$gof_omit))
  texts <- statistics_in_words(x, rows)
  # Its default `gof_map` has these two, and would take a support's `bic` for the criterion.
  names <- setdiff(names(rows), c("nobs", "bic"))
  kept <- names[keeps_name(names, statistic_labels(names), pickers)]
  if (length(kept) > 0) texts <- texts[pickers[[1]](names(texts)) | pickers[[2]](names(texts))]
  hidden <- setdiff(if (length(kept) > 0) names else names(rows), kept)
  plain <- sapply(tolower(chartr("_", ".", hidden)), function(name) NA, simplify = FALSE)
  if (is_constant(rows$nobs)) plain$nobs <- rows$nobs[1]
  list2DF(c(plain, stats::setNames(texts, safe_for_latex(names(texts), request))))
}

# Which rows are shown by their raw name and not their label. If one of the `pickers` matches some
# row only by its name, all are, except those that a picker matches only by their label.
keeps_name <- function(names, labels, pickers) {
  only <- function(a, b) Reduce(`|`, lapply(pickers, function(picks) picks(a) & !picks(b)))
  by_name <- only(names, labels)
  by_name | any(by_name) & !only(labels, names)
}

picks_names <- function(chosen) function(x) x %in% chosen

# The rows that a pattern singles out. One such as "^(?!Exposure)" omits arbitrary text, so it
# singles out the rows that it does not match.
picks_pattern <- function(pattern) {
  if (!is.character(pattern)) return(picks_names(NULL))
  omits <- function(x) grepl(pattern[1], x, perl = TRUE)
  function(x) omits(x) != omits("\001")
}

# The frames of modelsummary's own functions that are running, innermost first.
modelsummary_frames <- function() {
  Filter(function(frame) environmentName(topenv(frame)) == "modelsummary", rev(sys.frames()))
}

# The arguments of the call to modelsummary(), which does not hand them on; or NULL.
table_request <- function() {
  wanted <- c(
    "models", "coef_map", "coef_rename", "coef_omit", "gof_map", "gof_omit", "shape",
    "exponentiate", "escape"
  )
  call <- Find(function(frame) all(wanted %in% names(frame)), modelsummary_frames())
  if (!is.null(call)) mget(wanted, call)
}

# modelsummary exponentiates by itself, and lets an error through only from this method.
#
# Under a future plan, it sends a closure of its own to workers, which cannot see the call. If they
# fail, it reads the models in the user's session instead.
check_table_request <- function(x, ...) {
  request <- table_request()
  check_exponentiate(x, any(request$exponentiate & vapply(request$models, identical, NA, x)))
  in_closure <- function(frame) !isNamespace(parent.env(frame))
  if (is.null(request) && any(vapply(modelsummary_frames(), in_closure, NA))) {
    abort(
      "worker", "A worker cannot see which rows `modelsummary()` asks for. ",
      "Set `options(modelsummary_future = FALSE)`."
    )
  }
}

table_registrations <- function() {
  classes <- paste0("spill_", c(
    "fit", "estimates", "exhibit", "comparison", "results", "path", "split", "support", "power",
    "sieve", "check", "plan"
  ))
  classes <- c(classes, "spillover")
  methods <- c(
    table_estimates = "parameters::model_parameters",
    table_glance = "performance::model_performance",
    table_notes = "modelsummary::glance_custom", check_table_request = "modelsummary::tidy_custom"
  )
  each <- rep(methods, each = length(classes))
  sprintf("S3method(%s, %s, %s)", each, classes, names(each))
}

#' @evalNamespace table_registrations()
NULL

# Words --------------------------------------------------------------------------------------------

# What each result puts in a table, in words.

# tidy()'s rows, with a `label` for each.
table_terms <- function(x, ...) UseMethod("table_terms")

#' @export
table_terms.default <- function(x, ...) {
  table <- tidy(x, ...)
  term <- table$term %||% do.call(paste, table[!vapply(table, is.numeric, NA)])
  label <- if (inherits(x, "spill_combination")) term else capitalized(term_words(term))
  qualifier <- substring(qualified_words(x, term, ""), 2)
  cbind(table, label = with_group(label, groups_shown(x)), qualifier = trimws(qualifier))
}

with_group <- function(labels, by) {
  if (is.null(by)) return(labels)
  ifelse(is.na(by$group), labels, paste0(labels, ", ", group_words(by)[by$group]))
}

#' @export
table_terms.spillover <- function(x, ...) {
  table <- tidy(x, ...)
  # The pieces of a split must share their labels, whatever each compares.
  labels <- term_labels(x, per_unit = FALSE, of_clusters = FALSE)
  table$label <- unname(labels[table$term])
  keys <- table[intersect(c("outcome", "arm", "by"), names(table))]
  column <- if (length(keys) > 0) cumsum(!duplicated(keys))
  # Under a `shape`, its groups tell the columns apart.
  if (length(x$columns) > 1 && length(table_request()$shape$group_name) == 0) {
    table$label <- paste0(table$label, ", ", column_heads(x)[column])
  }
  if (!is.null(x$by)) table$by <- vapply(x$columns, `[[`, "", "group")[column]
  table[!is.na(table$estimate), ]
}

#' @export
table_terms.spill_distance <- function(x, ...) {
  table <- tidy(x, ...)
  label <- with_unit(paste(number(table$lower), "to", number(table$upper)), x$unit)
  cbind(table, label = with_group(label, x[["by"]]))
}

#' @export
table_terms.spill_check <- function(x, ...) {
  estimated <- check_kinds(x) == "estimate"
  table <- tidy(x, ...)[estimated, ]
  modelled <- ifelse(endsWith(table$note, "not design-based"), " (not design-based)", "")
  figures <- table[vapply(table, is.numeric, NA) & names(table) != "by"]
  term <- check_labels(x)[estimated]
  cbind(term = term, figures, label = paste0(capitalized(term), modelled))
}

#' @export
table_terms.spill_plan <- function(x, ...) {
  table <- tidy(x, ...)
  data.frame(
    term = table$estimand, design = table$design, estimate = table$mde,
    std.error = table$std.error, label = paste0(capitalized(table$design), ", ", table$estimand)
  )
}

#' @export
table_terms.spill_comparison <- function(x, ...) {
  table <- tidy(x, ...)
  table$term[is.na(table$term)] <- "no parameter"
  cbind(table, label = paste0(table$fit, ", ", table$term))
}

#' @export
table_terms.spill_results <- function(x, ...) {
  items <- if (all_inherit(x, "spill_path")) lapply(x, leading_item) else x
  table <- stack_results(x, lapply(items, table_terms, ...))
  # A subset's only term is its policy effect, and modelsummary takes a colon for an interaction.
  table$label <- if (is.null(table[["subset"]])) paste0(table$fit, ", ", table$label) else
    gsub(": ", ", ", table$fit, fixed = TRUE)
  table
}

#' @export
table_terms.spill_path <- function(x, ...) {
  table <- NextMethod()
  table$label <- paste0(table$label, ", support ", number(table$support))
  table[order(match(table$term, table$term)), ]
}

#' @export
table_terms.spill_support <- function(x, ...) table_terms(check_support(x, "x")$fit, ...)

#' @export
table_terms.spill_power <- function(x, ...) {
  table <- tidy(x, ...)
  words <- c(
    power = "Power", coverage = "Set covers", length = "Length of the set",
    j.size = "Mapping rejected"
  )
  term <- rep(names(words), each = nrow(table))
  data.frame(
    term = term, effect = table$effect, estimate = unlist(table[names(words)]),
    std.error = unlist(table[paste0(names(words), ".se")]),
    label = paste0(words[term], ", effect ", number(table$effect)), row.names = NULL
  )
}

#' @export
table_terms.spill_sieve <- function(x, ...) {
  table <- tidy(x, ...)
  of <- if (length(x$parameter) > 1) paste(" of", table$term)
  label <- paste0("Standard error", of, ", ", table$size, " moments")
  data.frame(term = paste0(table$size, of), estimate = table$std.error, label = label)
}

# glance()'s rows, or their like for a result that has no such method.
table_statistics <- function(x, ...) UseMethod("table_statistics")

#' @export
table_statistics.default <- function(x, ..., type = NULL, step = NULL) glance(x, ...)

#' @export
table_statistics.spillover <- function(x, ...) {
  rows <- glance(x)
  shown <- c("nobs", "clusters", "spillover.p.value", "untreated.p.value", "treated.p.value")
  if (all(rows$clusters == rows$nobs)) rows$clusters <- NULL
  if (identical(x$by, ".treatment")) shown <- shown[1:3]
  cbind(if (nrow(rows) > 1) list(fit = column_heads(x)) else rows[0], rows[names(rows) %in% shown])
}

#' @export
table_statistics.spill_power <- function(x, ...) tidy(x, ...)[1, c("times", "failed")]

#' @export
table_statistics.spill_check <- function(x, ...) {
  if (is_constant(glance(x)$nobs)) glance(x)[1, "nobs", drop = FALSE] else data.frame(row.names = 1)
}

#' @export
table_statistics.spill_sieve <- function(x, ...) data.frame(parameter = toString(x$parameter))

# In the order of the table. Other statistics are left out, but for a mapping's parameter.
statistic_words <- c(
  clusters = "Clusters", draws = "Placebo draws", support = "Selected support",
  selected = "Selected support", bic = "Support by BIC", measure = "Measure",
  own.estimate = "Direct effect", own.std.error = "Direct effect, std. error",
  slope = "Slope of the line", line.p.value = "Line fits, p", uncertainty = "Default intervals",
  by.p.value = "Groups alike, p",
  spillover.p.value = "No spillovers, p", spillover.p.adjusted = "No spillovers, adjusted p",
  untreated.p.value = "None on the untreated, p", treated.p.value = "None on the treated, p",
  rival.p.value = "Mapping against alternatives, p", j.p.value = "Mapping against moments, p",
  splits = "Splits", times = "Simulations", failed = "Failed", level = "Level",
  parameter = "Parameter"
)

statistic_labels <- function(names) {
  unname(ifelse(names %in% names(statistic_words), statistic_words[names], capitalized(names)))
}

# A named list of texts. A statistic on which the `rows` differ has one for each.
statistics_in_words <- function(x, rows) {
  labels <- c("fit", "outcome", "subset")
  others <- setdiff(
    names(rows), c(names(statistic_words), labels, "nobs", "j.statistic", "j.df")
  )
  words <- c(
    if (!is_constant(rows$nobs)) c(nobs = "Units"), stats::setNames(capitalized(others), others),
    statistic_words[names(statistic_words) %in% names(rows)],
    # After spill_reach(), which has alternatives, these columns are not a J test's.
    if (!is.null(rows$j.df) && is.null(rows$rival.p.value)) c(j.statistic = "J", j.df = "J, df")
  )
  texts <- lapply(names(words), function(name) {
    values <- rows[[name]]
    text <- if (!is.numeric(values)) values else if (grepl("[.]p[.]", name)) {
      table_p_value(values)
    } else {
      number(values)
    }
    text[is.na(values)] <- NA
    if (is_constant(text)) return(stats::setNames(text[1], words[[name]]))
    # The subsets of one outcome share most of their statistics.
    shared <- !is.null(rows[["subset"]]) && !anyDuplicated(unique(cbind(rows$outcome, text))[, 1])
    named <- stats::setNames(text, paste0(words[[name]], " (", rows[[labels[1 + shared]]], ")"))
    named[!duplicated(names(named))]
  })
  texts <- c(intervals_in_words(x), unlist(texts))
  as.list(texts[!is.na(texts)])
}

table_p_value <- function(p) ifelse(p < 0.001, "<0.001", formatC(p, 3, format = "f"))

# The checks that are not estimates, and the others' tests of no spillovers.
checks_in_words <- function(x) {
  rows <- tidy(x)
  kinds <- check_kinds(x)
  named <- function(text, chosen, suffix = "") {
    stats::setNames(text, paste0(capitalized(check_labels(x)), suffix))[chosen]
  }
  p_values <- rows$spillover.p.value
  c(
    named(paste(number(rows$conf.low), "to", number(rows$conf.high)), kinds == "range"),
    named(table_p_value(p_values), !is.na(p_values),
      ifelse(rows$check == "attrition", ", p", ", p of no spillovers")
    ),
    named(number(rows$estimate), kinds == "size")
  )
}

is_constant <- function(x) length(unique(x)) <= 1

# Intervals that come with no standard error, and that a table would therefore leave out.
intervals_in_words <- function(x) {
  if (inherits(x, "spill_comparison")) {
    each <- lapply(x, intervals_in_words)
    names <- sprintf("%s (%s)", unlist(lapply(each, names)), rep(names(x), lengths(each)))
    return(stats::setNames(as.character(unlist(each)), names))
  }
  if (inherits(x, "spill_check")) return(checks_in_words(x))
  if (inherits(x, "spill_split")) {
    rows <- tidy(x)
    limits <- paste(number(rows$conf.low), "to", number(rows$conf.high))
    return(stats::setNames(limits, paste("Interval for", term_words(rows$term))))
  }
  if (!inherits(x, "spill_fit")) return(NULL)
  parameter <- check_fit(x, "x")$parameter
  if (!is_estimated(parameter) || default_interval(parameter) == "wald") return(NULL)
  names <- names(coef(x))
  sets <- vapply(names, FUN.VALUE = "", function(name) {
    set <- confidence_set(x, parm = name)
    if (nrow(set) == 0) "empty" else describe_pieces(set, if (length(names) == 1) parameter$unit)
  })
  stats::setNames(sets, paste("95% set for", names))
}
