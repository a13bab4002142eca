# The two kinds of list that the package builds its work from.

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
