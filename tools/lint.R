# Runs lintr on all R code. The package must be installed.

linters <- lintr::linters_with_defaults(
  lintr::line_length_linter(100), lintr::cyclocomp_linter(25), lintr::object_length_linter(45)
)
# Outside R/, functions come from sourced files and test helpers, which lintr cannot follow.
outside <- linters[names(linters) != "object_usage_linter"]

# lintr knows a method's name only if its generic is in the same file.
methods <- parseNamespaceFile(basename(getwd()), "..")$S3methods
is_method <- function(lint) {
  lint$linter == "object_name_linter" &&
    sub(" .*", "", lint$line) %in% paste(methods[, 1], methods[, 2], sep = ".")
}

files <- list.files(c("R", "tests", "tools", "inst", "vignettes"), "[.](R|Rmd)$",
  recursive = TRUE, full.names = TRUE
)
lints <- parallel::mclapply(files, mc.cores = 2, function(file) {
  Filter(Negate(is_method), lintr::lint(file, if (startsWith(file, "R/")) linters else outside))
})
for (lint in unlist(lints, recursive = FALSE)) print(lint)
quit(status = as.integer(sum(lengths(lints)) > 0))
