# Installs the package in a temporary library and runs the tests. Run it from the package's root.
# An argument picks test files by a regular expression. Tests of absent packages are skipped.

source("tools/setup.R")
install_missing("testthat")
library <- tempfile("library")
dir.create(library)
install_spillgmm(library)

# Workers that the tests start must find this copy too.
Sys.setenv(NOT_CRAN = "true", R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep))
options(cli.progress_show_after = Inf)
results <- as.data.frame(testthat::test_dir("tests/testthat",
  filter = c(commandArgs(trailingOnly = TRUE), ".")[1], package = "spillgmm",
  load_package = "installed", reporter = "summary", stop_on_failure = FALSE
))
failed <- sum(results$failed) + sum(results$error)
cat(sum(results$passed), " passed, ", failed, " failed, ", sum(results$skipped), " skipped\n",
  sep = ""
)
quit(status = as.integer(failed > 0))
