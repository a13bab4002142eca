# The objects that the package builds, and what makes them safe to save.

# Choices and structures ---------------------------------------------------------------------------

# A choice is what a constructor such as exposure_ring() returns: a `label` and the user's
# arguments. Its classes name its family, such as "exposure", and its `variety` within that.
new_choice <- function(family, variety, label, ...) {
  new_saved(
    list(label = label, ...),
    c(paste0("spill_", family, "_", variety), paste0("spill_", family), "spill_choice")
  )
}

#' @export
print.spill_choice <- function(x, ...) {
  warn_unused("print", ...)
  family <- sub("spill_", "", class(x)[length(class(x)) - 1])
  say("<spillgmm ", family, "> ", x$label)
  invisible(x)
}

# An internal structure. `valid` holds a named condition for each field that has one. Only an object
# edited by hand can break them.
new_structure <- function(family, fields, valid = TRUE, variety = NULL) {
  broken <- !valid %in% TRUE
  if (any(broken)) core_failure("corrupt", names(valid)[broken][1])
  kinds <- paste0("spill_", family, c(if (!is.null(variety)) paste0("_", variety), ""))
  structure(fields, class = c(kinds, "spill_structure"))
}

# Whether `x` is a list of structures of one family.
all_inherit <- function(x, class) is.list(x) && all(vapply(x, inherits, NA, class))

# Format versions ----------------------------------------------------------------------------------

# Raise this when a saved object's layout changes, and give the older layout its migration.
format_version <- 4L

new_saved <- function(fields, class) {
  structure(c(fields, list(format_version = format_version)), class = class)
}

# Returns `x` in today's layout, so callers must use the result.
check_saved <- function(x, arg, class, maker) {
  check_class(x, arg, class, maker)
  # Choices carried no version in format 1.
  version <- x[["format_version"]] %||% if (inherits(x, "spill_choice")) 1L
  if (!is.numeric(version) || length(version) != 1 || is.na(version)) {
    core_failure("corrupt", "format_version")
  }
  if (version > format_version) {
    abort("version", ticked(arg), " was saved by a newer spillgmm. Update the package to use it.")
  }
  if (version == format_version) return(x)
  x <- migrate_throughout(if (version == 1) migrate(x) else x)
  x$format_version <- format_version
  x
}

# An object of format 1 with today's fields.
migrate <- function(x) UseMethod("migrate")

#' @export
migrate.default <- function(x) x

# One part of an object of a later format with today's fields, which it may have already.
migrate_part <- function(x) UseMethod("migrate_part")

#' @export
migrate_part.default <- function(x) x

# migrate_part() for `x` and all that it holds of ours, innermost first.
migrate_throughout <- function(x) {
  ours <- is.null(oldClass(x)) || any(startsWith(oldClass(x), "spill_"))
  if (!is.list(x) || !ours) return(x)
  x[] <- lapply(x, migrate_throughout)
  migrate_part(x)
}

# Environments -------------------------------------------------------------------------------------

# Copies of the user's formulas and functions that hold nothing else of the caller's.

# The user's own environments above `env`, up to the first package or the end of the global one.
own_environments <- function(env) {
  top <- topenv(env)
  chain <- list()
  while (!identical(env, top) && !identical(env, emptyenv())) {
    chain <- c(chain, env)
    env <- parent.env(env)
  }
  if (identical(env, globalenv())) c(chain, env) else chain
}

# Copies the tables and vectors in `x`, which data.table could change in place. It cannot change
# matrices, so they are shared.
kept_value <- function(x) {
  plain <- is.list(x) && (!is.object(x) || inherits(x, "spill_choice"))
  if (plain) return(`[<-`(x, , lapply(x, kept_value)))
  if (is.data.frame(x) || is.atomic(x) && is.null(dim(x))) own_copy(x) else x
}

# Gives a formula or function a small environment of its own, with copies of the objects it names.
# `skip` holds names that the data will supply.
self_contained <- function(x, skip = NULL, seen = list()) {
  env <- environment(x)
  if (!is.environment(env) || isNamespace(env)) return(x)
  chain <- own_environments(env)
  small <- new.env(parent = topenv(env), size = 1L)
  used <- all.names(if (is.function(x)) as.call(c(body(x), formals(x))) else x, unique = TRUE)
  for (name in setdiff(used, c(skip, if (is.function(x)) names(formals(x)), "..."))) {
    home <- Find(function(candidate) exists(name, candidate, inherits = FALSE), chain)
    # A name can belong to an argument that was never supplied, and is then not in use.
    value <- if (!is.null(home)) tryCatch(list(get(name, home)), error = function(error) NULL)
    if (is.null(value)) next
    known <- any(vapply(c(seen, x), identical, NA, value[[1]]))
    holds_code <- is.function(value[[1]]) || inherits(value[[1]], "formula")
    if (holds_code && !known) value[[1]] <- self_contained(value[[1]], skip, c(seen, x))
    if (holds_code && known) environment(value[[1]]) <- small
    assign(name, kept_value(value[[1]]), small)
  }
  environment(x) <- small
  if (is.function(x)) utils::removeSource(x) else x
}

# The same for everything of the user's in a choice, a column's name, or a structure of ours.
without_environments <- function(x, skip = NULL) {
  if (is.function(x) || inherits(x, "formula")) return(self_contained(x, skip))
  ours <- is.null(oldClass(x)) || inherits(x, c("spill_choice", "spill_structure"))
  if (!is.list(x) || !ours) return(x)
  if (is.environment(x[["env"]]) && is.language(x[["expression"]])) {
    x$env <- environment(self_contained(as_formula(NULL, x$expression, x$env), skip))
    return(x)
  }
  x[] <- lapply(x, without_environments, skip)
  x
}

# A call that is safe to save. do.call() puts values in it, which would bring their environments.
saved_call <- function(call, name) {
  if (is.function(call[[1]])) call[[1]] <- name
  as.call(lapply(as.list(call), without_environments))
}

saved_arguments <- function(call, env, columns) kept_arguments(mget(names(call)[-1], env), columns)

# The values of a call's arguments, but for the large ones that the result holds anyway. `columns`
# are the names that the data supply.
kept_arguments <- function(values, columns) {
  without_environments(kept_value(values[!names(values) %in% c("study", "data", "fit")]), columns)
}

as_formula <- function(outcome, right, env) {
  structure(as.call(c(quote(`~`), outcome, right)), class = "formula", .Environment = env)
}
