# update() for fits and effects. It understands `|` in a formula. Whatever is not changed comes from
# the object, since the names in its call may now mean something else.

#' @rdname spill_fit
#' @param formula A change to the formula, as in `. ~ . + x`, or `. ~ . | district` for the fixed
#'   effects too.
#' @export
update.spill_fit <- function(object, formula = NULL, ...) {
  fit <- check_fit(object, "object")
  saved <- c(fit$arguments, list(
    study = whole_study(fit_study(fit)),
    data = kept_units(fit$hypothesis$units, fit$arguments[["location"]])
  ))
  # Format 1 kept no arguments with the fits of a support path, so theirs are looked up.
  for (name in setdiff(names(fit$call)[-1], c(names(saved), "formula", "", ...names()))) {
    saved[name] <- list(forced(eval(fit$call[[name]], parent.frame()), name))
  }
  formula <- updated_formula(fit$formula, forced(formula, "formula"))
  maker <- if (inherits(fit, "spill_reach")) "spill_reach" else "spill_gmm"
  rerun(fit$call, maker, saved, formula = formula, ...)
}

#' @export
update.spill_comparison <- function(object, formula = NULL, ...) {
  new_comparison(lapply(object, update.spill_fit, formula, ...))
}

#' @export
update.spill_effect <- function(object, formula = NULL, ...) {
  effect <- check_effect(object, "object")
  if (is.null(effect$call)) refuse_argument("object", "the result of `spill_effect()` on one fit")
  saved <- c(effect$arguments, list(fit = effect$fit))
  if (is.null(forced(formula, "formula"))) return(rerun(effect$call, "spill_effect", saved, ...))
  formula <- updated_formula(effect$regression[["formula"]] %||% formula, formula)
  rerun(effect$call, "spill_effect", saved, formula = formula, ...)
}

updated_formula <- function(old, new) {
  if (is.null(new)) return(old)
  if (!inherits(new, "formula")) refuse_argument("formula", "a formula, such as `. ~ . + x`")
  parts <- split_formula(old, need_outcome = FALSE)
  change <- split_right_side(new[[length(new)]])
  main <- stats::update.formula(
    as_formula(parts$outcome, parts$controls, parts$env),
    as_formula(if (length(new) == 3) new[[2]], change$controls, parts$env)
  )
  before <- call("(", sum_of(parts$effects) %||% 0)
  effects <- effect_terms(do.call(substitute, list(change$groups %||% quote(.), list(. = before))))
  # The new formula's variables come first, and then those that the old one carried.
  env <- list2env(as.list(parts$env, all.names = TRUE), parent = environment(new))
  rm(list = intersect(all.vars(new), names(env)), envir = env)
  join_formula(list(
    outcome = if (length(main) == 3) main[[2]], controls = main[[length(main)]], effects = effects,
    env = env
  ))
}

# Calls the function named `.fun` on the `.saved` arguments and the changes in `...`, of which NULL
# restores a default. The result's call is `.call` with those changes as they were written.
rerun <- function(.call, .fun, .saved, ...) {
  changes <- with_context(list(...), "argument", "Cannot read a changed argument")
  check_names(c(list(object = NULL), changes), "changed argument", "update(fit, subset = ~ x > 0)")
  unknown <- setdiff(names(changes), names(formals(.fun)))
  if (length(unknown) > 0) abort("argument", "Unused argument ", first_few(ticked(unknown)), ".")
  values <- Filter(Negate(is.null), replace(.saved, names(changes), changes))
  symbols <- lapply(stats::setNames(nm = names(values)), as.name)
  result <- eval(as.call(c(as.name(.fun), symbols)), values, topenv())
  written <- replace(as.list(.call), names(changes), as.list(substitute(list(...)))[-1])
  if (!is.null(changes[["formula"]])) written$formula <- as.call(as.list(changes[["formula"]]))
  call <- saved_call(as.call(Filter(Negate(is.null), written)), .call[[1]])
  with_call <- function(x) replace(x, "call", list(call))
  if (inherits(result, "spill_comparison")) new_comparison(lapply(result, with_call)) else
    with_call(result)
}

#' @export
update.spill_exhibit <- function(object, ...) {
  refuse_argument("object", "a fit or an effect. For any other result, call its function again")
}

#' @export
update.spill_estimates <- update.spill_exhibit

#' @export
update.spill_check <- update.spill_exhibit

#' @export
update.spill_power <- update.spill_exhibit

#' @export
update.spill_plan <- update.spill_exhibit

#' @export
update.spill_results <- update.spill_exhibit

#' @export
update.spill_sieve <- update.spill_exhibit

#' @export
update.spill_path <- update.spill_exhibit

#' @export
update.spill_split <- update.spill_exhibit

#' @export
update.spill_study <- update.spill_exhibit

#' @export
update.spill_htest <- update.spill_exhibit
