# The format version of the objects that users hold and may save.

# Raise this when a saved object's layout changes, and give the older layout migrate() methods.
format_version <- 2L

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
  x <- migrate(x)
  x$format_version <- format_version
  x
}

# An object of format 1 with today's fields.
migrate <- function(x) UseMethod("migrate")

#' @export
migrate.default <- function(x) x
