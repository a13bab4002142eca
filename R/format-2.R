# Objects saved in format 2. Two fields had other names, and an effect kept its fit inside its
# regression.

renamed <- function(x, old, new) `names<-`(x, replace(names(x), names(x) == old, new))

#' @export
migrate_part.spill_arms <- function(x) renamed(x, "held", "frozen")

#' @export
migrate_part.spill_sliced <- function(x) renamed(x, "paths", "histories")

#' @export
migrate_part.spill_effect <- function(x) {
  fit <- x$regression[["fit"]]
  if (is.null(fit)) return(x)
  x$regression <- renamed(replace(x$regression, "fit", list(fit$hypothesis)), "fit", "hypothesis")
  replace(x, "fit", list(fit))
}

# Joined arms were laid out as a fit.
#' @export
migrate_part.spill_arms_fit <- function(x) {
  path <- x$answers$parameter$path
  new_joined_arms(x$hypothesis, x, path$excess, path$p.value, x$maps, spillover_test(x)$p.value)
}
