#' Tables with modelsummary
#'
#' Put results in a paper's table: `modelsummary::modelsummary()` takes any fit, effect, exhibit,
#' comparison or path, or a list of them. Terms and fit statistics are given in words, and rounded.
#'
#' * An effect's result is its interval, so ask for `statistic = "conf.int"`. Its `std.error` is
#'   only that interval rescaled: see [spill_effect()].
#' * A radius has no standard error. Its 95% confidence set is among the fit statistics, as are the
#'   p-values that [spill_test()] gives. A test on its own is a plain `htest` with no estimate,
#'   which modelsummary cannot tabulate: pass the fit, or use `broom::tidy()` on the test.
#' * A comparison, several outcomes' results, or a path makes one column, with rows for each
#'   member. For a column each, pass `unclass(x)` or, for a path, `x$items`.
#' * A support gives the weights at the selected support. Power gives each figure with its Monte
#'   Carlo error, and a sieve the standard error at each size.
#' * If `coef_map`, `coef_rename`, `coef_omit`, `gof_map` or `gof_omit` refers to a name that
#'   `tidy()` or `glance()` uses, such as `".exposure"`, the rows keep those names. So do terms
#'   under a `shape` with groups, such as `term ~ support`.
#'
#' @return `modelsummary()` returns its usual table.
#' @seealso [spill_estimates] and [spill_fit] for `tidy()` and `glance()`.
#' @examples
#' study <- spill_study(spill_example("villages"), ~treated,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   draws = 199, seed = 1
#' )
#' effect <- spill_effect(spill_reach(income ~ baseline, study, exposure_ring(12, exclude = ~ward)))
#' tidy(effect)
#' \dontrun{
#' # Needs the modelsummary package.
#' modelsummary::modelsummary(list(Income = effect), statistic = "conf.int")
#' }
#' @name spill_tables
NULL

# modelsummary asks these three generics before it tries tidy() and glance(), which keep the names
# that programs rely on.

# What modelsummary passes for the sake of other packages' methods.
easystats_arguments <- c("verbose", "effects", "ci_random", "pretty_names", "metrics", "gof_map")

table_estimates <- function(model, ci = 0.95, ...) {
  arguments <- list(...)
  arguments[easystats_arguments] <- NULL
  if (!is.null(ci)) arguments$conf.level <- ci
  table <- do.call(table_terms, c(list(model), arguments))
  grouped <- is.list(table_argument("shape")) && length(table_argument("shape")$group_name) > 0
  if (!grouped && !is_addressed(table$term, c("coef_map", "coef_rename"), "coef_omit")) {
    table$term <- make.unique(table$label, " ")
  }
  table[names(table) != "label"]
}

table_glance <- function(model, ...) {
  arguments <- list(...)
  arguments[easystats_arguments] <- NULL
  rows <- do.call(table_statistics, c(list(model), arguments))
  if (nrow(rows) == 1) rows else unique(rows["nobs"])[1, , drop = FALSE]
}

# modelsummary drops a statistic that is NA, which is how the unlabelled ones give way.
table_notes <- function(x, ...) {
  rows <- table_statistics(x, ...)
  # Its default `gof_map` has these two, and would take a support's `bic` for the criterion.
  if (is_addressed(setdiff(names(rows), c("nobs", "bic")), "gof_map", "gof_omit")) return(NULL)
  plain <- sapply(tolower(chartr("_", ".", names(rows))), function(name) NA, simplify = FALSE)
  if (is_constant(rows$nobs)) plain$nobs <- rows$nobs[1]
  list2DF(c(plain, statistics_in_words(x, rows)))
}

# An argument of the call to modelsummary(), which does not hand them on.
table_argument <- function(name) dynGet(name, NULL, inherits = FALSE)

# Whether that call picks any of `names`, in its arguments `by_name` or `by_pattern`.
is_addressed <- function(names, by_name, by_pattern) {
  picked <- unlist(lapply(by_name, table_argument))
  pattern <- table_argument(by_pattern)
  any(names %in% c(names(picked), picked)) ||
    is.character(pattern) && any(grepl(pattern[1], names, perl = TRUE))
}

#' @rawNamespace
#' S3method(parameters::model_parameters, spill_fit, table_estimates)
#' S3method(parameters::model_parameters, spill_estimates, table_estimates)
#' S3method(parameters::model_parameters, spill_exhibit, table_estimates)
#' S3method(parameters::model_parameters, spill_comparison, table_estimates)
#' S3method(parameters::model_parameters, spill_results, table_estimates)
#' S3method(parameters::model_parameters, spill_path, table_estimates)
#' S3method(parameters::model_parameters, spill_split, table_estimates)
#' S3method(parameters::model_parameters, spill_support, table_estimates)
#' S3method(parameters::model_parameters, spill_power, table_estimates)
#' S3method(parameters::model_parameters, spill_sieve, table_estimates)
NULL

#' @rawNamespace
#' S3method(performance::model_performance, spill_fit, table_glance)
#' S3method(performance::model_performance, spill_estimates, table_glance)
#' S3method(performance::model_performance, spill_exhibit, table_glance)
#' S3method(performance::model_performance, spill_comparison, table_glance)
#' S3method(performance::model_performance, spill_results, table_glance)
#' S3method(performance::model_performance, spill_path, table_glance)
#' S3method(performance::model_performance, spill_split, table_glance)
#' S3method(performance::model_performance, spill_support, table_glance)
#' S3method(performance::model_performance, spill_power, table_glance)
#' S3method(performance::model_performance, spill_sieve, table_glance)
NULL

#' @rawNamespace
#' S3method(modelsummary::glance_custom, spill_fit, table_notes)
#' S3method(modelsummary::glance_custom, spill_estimates, table_notes)
#' S3method(modelsummary::glance_custom, spill_exhibit, table_notes)
#' S3method(modelsummary::glance_custom, spill_comparison, table_notes)
#' S3method(modelsummary::glance_custom, spill_results, table_notes)
#' S3method(modelsummary::glance_custom, spill_path, table_notes)
#' S3method(modelsummary::glance_custom, spill_split, table_notes)
#' S3method(modelsummary::glance_custom, spill_support, table_notes)
#' S3method(modelsummary::glance_custom, spill_power, table_notes)
#' S3method(modelsummary::glance_custom, spill_sieve, table_notes)
NULL
