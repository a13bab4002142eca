#' Several exposure mappings, estimated jointly
#'
#' Lets the outcome depend on several exposures, or *channels*, and searches the product of their
#' grids. Each becomes a term in [spill_effect()] under its name.
#'
#' With two channels, unit \eqn{i}'s potential outcome under the assignment \eqn{W} is
#' \deqn{Y_i(W) = y_i\{W_i, g_{1i}(\theta_1), g_{2i}(\theta_2)\},}{Y_i(W) = y_i(W_i, g_1i(theta_1),
#' g_2i(theta_2)),}
#' where \eqn{y_i} is unknown, \eqn{W_i} is own treatment, and each exposure \eqn{g} has its own
#' parameter \eqn{\theta}.
#'
#' [spill_reach()] tests each channel given each value of the others, with a Bonferroni correction
#' over the channels searched. [spill_gmm()] conditions on all channels in one test.
#' [confidence_set()] gives the joint confidence region, or with `parm` one parameter's set, and
#' `plot()` draws the region. The cost grows with the product of the grids.
#'
#' @section Comparing arms:
#' Give each channel its `arm`. The effect then has a direct effect for each arm, such as
#' `.treatment_cash`, and one covariance for all terms, so [spill_policy()] can contrast arms.
#' Unlike a fit of one arm, it assumes that every arm's mapping is correctly specified.
#'
#' @param ... Two or more named exposure mappings, other than an index.
#' @return An exposure mapping, to pass to [spill_reach()], [spill_gmm()] or [exposures()].
#' @seealso [exposure_maps], [confidence_set()].
#' @examples
#' study <- spill_study(spill_example("arms"), ~arm,
#'   design_complete(cluster = ~ward, block = ~district), space_lonlat(~lon, ~lat),
#'   control = "none", draws = 99, seed = 1
#' )
#' fit <- spill_reach(income ~ baseline, study, refine = FALSE, exposure_joint(
#'   cash = exposure_ring(seq(4, 16, 4), exclude = ~ward, arm = "cash"),
#'   food = exposure_ring(seq(3, 12, 3), exclude = ~ward, arm = "food")
#' ))
#' confidence_set(fit, parm = "cash")
#' plot(fit)
#' spill_effect(fit)
#' @export
exposure_joint <- function(...) {
  example <- "exposure_joint(near = exposure_ring(1:8), friends = exposure_hops(1:2))"
  channels <- check_names(forced(list(...), "..."), "exposure mapping", example)
  if (length(channels) < 2) refuse_argument("...", "two or more mappings, as in ", ticked(example))
  check_channel_names(names(channels))
  channels <- Map(single_exposure, channels, names(channels))
  if (any(vapply(channels, inherits, NA, "spill_exposure_index"))) {
    refuse_argument("...", "exposure mappings with a grid or a fixed value, not an index")
  }
  new_choice("exposure", "joint", "joint map", channels = channels)
}

check_channel_names <- function(names) {
  taken <- grep("^(statistic|df|theta|criterion|log_p)$|^p[.]|^[.]", names, value = TRUE)
  if (length(taken) > 0) {
    abort("argument", ticked(taken[1]), " names a column of the results. Rename that mapping.")
  }
  names
}

single_exposure <- function(exposure, arg) {
  exposure <- check_exposure(exposure, arg)
  if (inherits(exposure, "spill_exposure_joint")) {
    refuse_argument(arg, "one exposure mapping, not a joint one")
  }
  if (inherits(exposure, "spill_exposure_shapes")) {
    refuse_argument(
      arg, "a mapping of one shape, such as `exposure_ring(2)`. `exposure_shapes()` searches ",
      "over many, and can only be fitted on its own, by `spill_reach()`"
    )
  }
  exposure
}
