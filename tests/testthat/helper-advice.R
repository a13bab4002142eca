# Reading and running the code that printouts and warnings suggest.

# The `value` of a call, and all that it `said` in warnings, notes and its printout.
heard <- function(code) {
  said <- character()
  keep <- function(condition) {
    said <<- c(said, conditionMessage(condition))
    tryInvokeRestart("muffleWarning")
    tryInvokeRestart("muffleMessage")
  }
  value <- withCallingHandlers(code, spillgmm_warning = keep, spillgmm_message = keep)
  list(value = value, said = c(said, utils::capture.output(print(summary(value)))))
}

code_in <- function(text) {
  spans <- unlist(regmatches(text, gregexpr("`` .*? ``|`[^`]*`", text, perl = TRUE)))
  unique(sub("^`(` )?(.*?)( `)?`$", "\\2", spans, perl = TRUE))
}

# Calls `fun` on `first` and the arguments in some code.
run_with <- function(fun, first, code) {
  arguments <- as.list(str2lang(paste0("f(", code, ")")))[-1]
  heard(eval(as.call(c(list(as.name(fun), quote(first)), arguments))))
}
