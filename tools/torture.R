# Calls each .Call entry point under gctorture(), which exposes any unprotected object, and checks
# that it gives what it gives without.

library(spillgmm)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)
package <- asNamespace("spillgmm")

# Real arguments, gathered as a small analysis runs.
gathered <- new.env()
invisible(suppressMessages(trace("core_args", print = FALSE, where = package, exit = quote({
  gathered$args <- c(gathered$args, list(returnValue()))
}))))
data <- toy_data(30)
invisible(toy_study(transform(data, treated = treated * ward), 19))
study <- toy_study(data, design = design_draws(assignments(toy_study(data, 19))))
invisible(spill_policy(spill_effect(toy_fit(study, covariance = cov_conley(3)))))
invisible(spill_effect(spill_reach(y ~ x | zone, study, exposure_ring(3:4), refine = FALSE)))
shapes <- exposure_shapes(6, "gaussian")
invisible(spill_effect(spill_reach(y ~ x | zone, toy_study(toy_data(90), 39), shapes)))
invisible(exposures(study, exposure_custom(function(w) w[30:1, ])))
panel <- toy_study(toy_panel(30), 39, time = ~wave)
invisible(spill_response(spill_reach(y ~ 1, panel, exposure_ring(4), rivals = list())))
suppressMessages(untrace("core_args", where = package))

for (entry in getDLLRegisteredRoutines("spillgmm")$.Call) {
  run <- function(args, torture) {
    set.seed(1)
    gctorture(torture)
    on.exit(gctorture(FALSE))
    .Call(entry, args)
  }
  accepts <- function(args) !inherits(try(run(args, FALSE), silent = TRUE), "try-error")
  args <- Find(accepts, gathered$args, right = TRUE)
  if (is.null(args)) stop("No call reached ", entry$name)
  args$host$on_progress <- identity
  stopifnot(identical(run(args, TRUE), run(args, FALSE)))
}

# The path by which the core reports a failure allocates too.
for (warm in c(FALSE, FALSE, TRUE)) {
  assignInNamespace("core_failure", function(kind, detail) stop(kind), "spillgmm")
  gctorture(warm)
  failure <- tryCatch(.Call(package$ffi_pack, list()), error = conditionMessage)
  gctorture(FALSE)
}
stopifnot(failure == "corrupt")
