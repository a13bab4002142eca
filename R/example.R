#' Simulated example data
#'
#' Every one of these tables is simulated, with a known truth. None describes a real place, person
#' or experiment. Printouts and plots of a study built on them say so.
#'
#' * `"villages"`: 900 villages (`village`, `lon`, `lat`, `population`, `baseline`) in 180 `ward`s
#'   and 6 `district`s. In each district 40% of the wards are `treated`. `income` rises by 1 with
#'   own treatment and by 3 times the treated share of the population within **12 km**, outside the
#'   village's own ward.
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
#' * `"cells"`: 300 cells of land on that map, some inside a `village`. Tree `cover` rises by 4 with
#'   that village's cash, and by 2 with each other cash village within **8 km**.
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
    "cell_distances", "rollout", "industries", "employment", "regions"
  )
  file <- paste0("simulated-", check_choice(name, "name", tables), ".csv")
  data <- utils::read.csv(system.file("extdata", file, package = "spillgmm", mustWork = TRUE))
  structure(data, simulated = TRUE)
}
