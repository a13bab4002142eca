#' spillgmm: estimate and test the reach of spillovers
#'
#' A treatment often affects the neighbours of those who get it. spillgmm uses the experiment's own
#' lottery to estimate how far, to test the exposure map, and to carry that uncertainty into policy
#' effects. Start with `vignette("spillgmm")`.
#'
#' @section The steps:
#' 1. [spill_study()] describes the experiment: its [designs] and [spaces].
#' 2. [spill_distance()] shows the effect by band of distance.
#' 3. [spill_reach()] estimates and tests one of the [exposure_maps]; [spill_gmm()] does so by the
#'    paper's moments. [confidence_set()], [spill_test()], [spill_compare()] and [spill_support()]
#'    read and compare fits.
#' 4. [spill_effect()], [spill_response()], [spill_policy()] and [spill_combine()] estimate effects.
#' 5. [spill_power()] says what the experiment could have found.
#'
#' @section Options and limits:
#' | option | default | meaning |
#' |---|---|---|
#' | `spillgmm.threads` | 2 | Threads, up to `OMP_THREAD_LIMIT`. Results do not depend on it. |
#' | `spillgmm.memory` | 4 | Gigabytes that one step of a job may allocate. |
#' | `spillgmm.max_units` | 10 million | Rows of sources, or of units. |
#' | `spillgmm.max_pairs` | 500 million | Pairs of neighbours within the largest distance used. |
#' | `spillgmm.max_grid` | 10,000 | Values in a grid. |
#' | `spillgmm.max_draws` | 100,000 | Placebo draws, or assignments under `draws = "all"`. |
#' | `spillgmm.single` | by size | Single precision in [spill_reach()]. See below. |
#' | `spillgmm.simd` | `TRUE` | Use AVX2 where the processor has it. |
#'
#' From 500,000 units times draws, [spill_reach()] sums the scores of its likelihood ratio in single
#' precision. That moves the statistic by less than 0.001, and a p-value only at a near-tie. Any
#' grid value where it might move more is run again in double. `TRUE` or `FALSE` overrides the
#' choice.
#'
#' A job past a limit is refused before it starts, with what to reduce. A fit takes at most 200
#' moments. Numbers must be below 1e30 in size, and a column that is not all zero must reach 1e-30.
#'
#' @section Conditions:
#' Errors inherit from `spillgmm_error`, warnings from `spillgmm_warning` and notes from
#' `spillgmm_message`. A second class gives the kind, such as `spillgmm_error_design` or
#' `spillgmm_error_limit`.
#'
#' @section Saving:
#' Studies and results are plain lists with a `format_version`. Save them with [saveRDS()]; later
#' releases will open them. They hold their data and draws, and copies of only those objects that
#' your formulas and functions name.
#'
#' @references Park (2026). A Design-Based Approach to Testing and Inference in (Quasi-)Experiments
#'   with Spillovers.
#' @seealso `vignette("spillgmm")` to start, and `vignette("method")` for the steps.
#' @useDynLib spillgmm, .registration = TRUE
#' @importFrom stats coef confint nobs vcov
#' @keywords internal
"_PACKAGE"

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance
