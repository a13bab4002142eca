# update() for fits and effects. It understands `|` in a formula, and still works after readRDS().

#' @rdname spill_fit
#' @param formula A change to the formula, as in `. ~ . + x`, or `. ~ . | district` for the fixed
#'   effects too.
#' @export
update.spill_fit <- function(object, formula = NULL, ...) {
  object <- check_fit(object, "object")
  units <- object$hypothesis$units
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  saved <- c(object$arguments, list(study = fit_study(object)))
  # Units that were placed by their geometry cannot be rebuilt from their table.
  if (is.null(units$coordinates) || !is.null(saved$location)) {
    saved$data <- units$data
  }
  formula <- updated_formula(object$formula, forced(formula, "formula"))
  rerun(object$call, spill_gmm, c(list(formula = formula), changes), saved, parent.frame())
}

#' @export
update.spill_effect <- function(object, formula = NULL, ...) {
  regression <- check_effect(object, "object")$regression
  if (is.null(object$call)) refuse_argument("object", "the result of `spill_effect()` on one fit")
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (!is.null(forced(formula, "formula"))) {
    changes$formula <- updated_formula(regression$formula %||% formula, formula)
  }
  rerun(object$call, spill_effect, changes, c(object$arguments, regression["fit"]), parent.frame())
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
  effects <- unlist(lapply(change$effects %||% list(quote(.)), function(term) {
    if (identical(term, quote(.))) return(parts$effects)
    if (!is_call_to(term, "-") || !identical(term[[2]], quote(.))) return(list(term))
    Filter(function(kept) !identical(kept, term[[3]]), parts$effects)
  }))
  # The new formula's variables come first, and then those that the old one carried.
  env <- list2env(as.list(parts$env, all.names = TRUE), parent = environment(new))
  rm(list = intersect(all.vars(new), names(env)), envir = env)
  join_formula(list(
    outcome = if (length(main) == 3) main[[2]], controls = main[[length(main)]], effects = effects,
    env = env
  ))
}

# Evaluates the call's arguments afresh, and falls back on the `saved` value of any that is gone.
rerun <- function(call, fun, changes, saved, env) {
  check_names(c(list(object = NULL), changes), "changed argument", "update(fit, subset = ~ x > 0)")
  unknown <- setdiff(names(changes), names(formals(fun)))
  if (length(unknown) > 0) abort("argument", "Unused argument ", first_few(ticked(unknown)), ".")
  expressions <- as.list(call)[-1]
  expressions[names(changes)] <- changes
  expressions <- Filter(Negate(is.null), expressions)
  values <- Map(names(expressions), expressions, f = function(name, expression) {
    fresh <- function() {
      with_context(eval(expression, env), "argument", "Cannot read ", ticked(name))
    }
    if (name %in% names(changes) || is.null(saved[[name]])) return(fresh())
    value <- tryCatch(fresh(), spillgmm_error = function(error) saved[[name]])
    # A name that is gone, such as `data`, may now find a function instead.
    if (is.function(value) && !is.function(saved[[name]])) saved[[name]] else value
  })
  result <- do.call(fun, values)
  new_call <- saved_call(as.call(c(call[[1]], expressions)), call[[1]])
  with_call <- function(x) replace(x, "call", list(new_call))
  if (inherits(result, "spill_comparison")) return(new_comparison(lapply(result, with_call)))
  with_call(result)
}
