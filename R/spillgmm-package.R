#' spillgmm: estimate and test the reach of spillovers
#'
#' A treatment often affects the neighbours of those who get it. spillgmm estimates the exposure
#' mapping by randomization inference, tests it, and carries its uncertainty into policy effects.
#' Describe the experiment with [spill_study()], and [spillover()] gives its table of results.
#'
#' The moment condition and the GMM estimator, [spill_gmm()], are from Park (2026), which the manual
#' calls *the paper*. [spill_reach()] and [exposure_shapes()] are this package's own, and build on
#' that condition.
#'
#' @section The steps:
#' 1. [spill_plan()] compares designs before the experiment.
#' 2. [spill_study()] describes the experiment, by one of the [designs] and [spaces].
#' 3. [spillover()] gives the direct effect, the spillover, their total and the reach in one call.
#'    [spill_distance()] shows the effect by band of distance.
#' 4. [spill_reach()] is the first half of that call. It tests for spillovers and estimates their
#'    reach, with [exposure_shapes()] or another of the [exposure_maps]. [confidence_set()],
#'    [spill_test()] and [spill_compare()] read and compare fits.
#' 5. [spill_effect()], [spill_response()], [spill_policy()] and [spill_combine()] estimate other
#'    effects.
#' 6. [spill_check()] runs robustness checks, and [spill_power()] says what the experiment could
#'    have detected.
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
#' | `spillgmm.simd` | `TRUE` | Use AVX2 and AVX-512 if the processor can; or `"avx2"` alone. |
#'
#' From 500,000 units times draws, [spill_reach()] sums the scores of its likelihood ratio in single
#' precision. That moves the statistic by less than 0.001, and a p-value only at a near-tie. Any
#' grid value where it might move more is run again in double. `TRUE` or `FALSE` overrides the
#' choice.
#'
#' The package uses R's BLAS and LAPACK. A fit with 40 or more moments is faster with OpenBLAS,
#' where it takes up to about 500 MB more if `spillgmm.memory` leaves room. The compiled code asks
#' OpenBLAS for one thread during its own calls, and restores the setting after each. An OpenMP
#' build of OpenBLAS overrides that request, so set `OMP_NUM_THREADS=1` before R starts. FlexiBLAS
#' answers to OpenBLAS's names over any back end, so it is treated as OpenBLAS even if a slower
#' library is behind it.
#'
#' The latest tables of neighbours are kept from one call to the next, up to 125 MB or a sixteenth
#' of `spillgmm.memory`. They are never saved with an object, and never change a result.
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
#' @references Park, Y. (2026). A design-based approach to testing and inference in
#'   (quasi-)experiments with spillovers. arXiv:2607.08640.
#' @seealso `vignette("spillgmm")` to start, and `vignette("method")` for formulas and credits.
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

#' Simulated example data
#'
#' Every one of these tables is simulated, with a known truth. None describes a real place, person
#' or experiment. Printouts and plots of a study built on them say so.
#'
#' * `"villages"`: 900 villages (`village`, `lon`, `lat`, `population`, `baseline`) in 180 `ward`s
#'   and 6 `district`s. In each district 40% of the wards are `treated`. `income` rises by 1 with
#'   own treatment and by 3 times the treated share of the population within **12 km**, outside the
#'   village's own ward.
#' * `"fading"`: 400 villages (`village`, `lon`, `lat`, `baseline`), of which half are `treated`.
#'   `income` rises by 1 with own treatment and by **4** times the treated share of the other
#'   villages, each weighted by **exp(-distance / 4 km)**.
#' * `"transfers"`: 653 villages in 68 `sublocation`s, each given a `saturation` of one or two
#'   thirds. `amount` is the transfer per head that a village gets if `treated`, and `received` is
#'   what arrived. Each village shops at one `market`.
#' * `"households"`: 8,000 households in those villages, with a sampling `weight`. A `recipient` is
#'   an `eligible` household in a treated village. With `index` the transfers received per head
#'   in other villages, weighted **0.6 on 0 to 2 km and 0.4 on 2 to 4 km**, and `own` those in the
#'   household's village, `spending` rises by 0.8 `own` + 0.9 `index`, `income` by 0.5 `own` + 0.7
#'   `index`, and `assets` by 0.6 `own` + 0.5 `index` + 1.5 times the transfers per head in the
#'   other villages of its market.
#' * `"friends"`: 1,200 `pupil`s in 20 `school`s, 30% `treated` in each. `score` rises by 0.5 with
#'   own treatment and by 2 times the treated share within **2 hops**.
#' * `"friendships"`: their network, as `from` and `to`.
#' * `"arms"`: 450 villages in 150 wards and 5 districts. In each district a third of the wards are
#'   in each `arm`: `"cash"`, `"food"` or `"none"`. `income` rises by 1 with own cash and 0.5 with
#'   own food, by 4 times the share of villages with cash within **12 km**, and by 2 times the share
#'   with food within **6 km**, both outside the ward.
#' * `"cells"`: 300 parcels of land in that area, some inside a `village`. Tree `cover` rises by 4
#'   with that village's cash, and by 2 with each other cash village within **8 km**.
#' * `"cell_distances"`: from each `cell` to each `village` within 15 km.
#' * `"rollout"`: those villages in four `wave`s. Wards are `treated` from wave 2, 3 or 4, or never.
#'   `income`, of which 5% is missing, rises by 1 with own treatment and by 2 times the treated
#'   share within **10 km**, outside the ward.
#' * `"industries"`: 80 industries, each with a normal `shock` of variance 1 around its `expected`
#'   value.
#' * `"employment"`: each `region`'s share of jobs, its `weight`, in each `industry`.
#' * `"regions"`: 200 regions. `growth` rises by **1.5** times the weighted sum of the shocks. It is
#'   also higher where their expected values are, which confounds a plain regression.
#'
#' @param name Which table.
#' @return A data frame.
#' @seealso [spill_study()].
#' @examples
#' head(spill_example("villages"))
#' @export
spill_example <- function(name) {
  tables <- c(
    "villages", "transfers", "households", "friends", "friendships", "arms", "cells",
    "cell_distances", "rollout", "industries", "employment", "regions", "fading"
  )
  # Compressed, to keep the package within CRAN's 5 MB.
  file <- paste0("simulated-", check_choice(name, "name", tables), ".csv.xz")
  data <- utils::read.csv(system.file("extdata", file, package = "spillgmm", mustWork = TRUE))
  structure(data, simulated = TRUE)
}
