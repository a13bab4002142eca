# Messages are pasted and never interpolated, so that a user's text appears as typed.

new_condition <- function(type, kind, message, call) {
  family <- paste0("spillgmm_", type)
  structure(
    list(message = message, call = call),
    class = c(paste0(family, "_", kind), family, type, "condition")
  )
}

abort <- function(kind, ...) {
  stop(new_condition("error", kind, paste0(...), user_call()))
}

warn <- function(kind, ...) {
  warning(new_condition("warning", kind, paste0(...), user_call()))
}

note <- function(kind, ...) {
  message(new_condition("message", kind, paste0(..., "\n"), NULL))
}

# The outermost call into this package is the one that the user wrote.
user_call <- function() {
  for (frame in seq_len(sys.nframe())) {
    if (identical(environment(sys.function(frame)), environment(user_call))) {
      return(sys.call(frame))
    }
  }
}

# Gives a class and a context to an error in the user's own code, or in another package's.
with_context <- function(code, kind, ...) {
  tryCatch(code, error = function(error) {
    if (inherits(error, "spillgmm_error")) stop(error)
    abort(kind, ..., ": ", conditionMessage(error))
  })
}

quietly <- function(code) {
  withCallingHandlers(
    code,
    spillgmm_message = function(condition) invokeRestart("muffleMessage"),
    spillgmm_warning = function(condition) invokeRestart("muffleWarning")
  )
}

# The `value` of some code, and the `notes` and warnings that it gave, which are still shown.
noting <- function(code) {
  notes <- character()
  keep <- function(condition) notes <<- union(notes, trimws(conditionMessage(condition)))
  value <- withCallingHandlers(code, spillgmm_message = keep, spillgmm_warning = keep)
  list(value = value, notes = notes)
}

# The result of `code`, with the notes that it gave added to those from `before`.
with_notes <- function(code, before = NULL) {
  found <- noting(code)
  replace(found$value, "notes", list(union(before, found$notes)))
}

# Lets through only the first of the package's warnings and notes that are alike.
once_each <- function(code, by = conditionMessage) {
  seen <- character()
  once <- function(restart) {
    function(condition) {
      if (by(condition) %in% seen) invokeRestart(restart)
      seen <<- c(seen, by(condition))
    }
  }
  withCallingHandlers(code,
    spillgmm_warning = once("muffleWarning"), spillgmm_message = once("muffleMessage")
  )
}

# lapply() over results that would each give much the same warning.
map_quietly <- function(items, fun, ...) {
  once_each(lapply(items, fun, ...), by = function(condition) class(condition)[1])
}

need_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    abort("package", "Install the ", package, " package to ", purpose, ".")
  }
}

`%||%` <- function(x, y) if (is.null(x)) y else x
