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
#'
#' @param name Which table.
#' @return A data frame.
#' @examples
#' head(spill_example("villages"))
#' @export
spill_example <- function(name) {
  tables <- c("villages", "transfers", "households", "friends", "friendships")
  file <- paste0("simulated-", check_choice(name, "name", tables), ".csv")
  data <- utils::read.csv(system.file("extdata", file, package = "spillgmm", mustWork = TRUE))
  structure(data, simulated = TRUE)
}
