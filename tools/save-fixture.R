# Saves one small object of each class and kind, on simulated data, with the numbers that they feed,
# for later releases to open. Run it from the package's root when the format version rises, with
# that version installed. Never rewrite the file of a released version.

library(spillgmm)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

saved <- saved_objects()
file <- paste0("tests/testthat/fixtures/simulated-kinds-", saved$study$format_version, ".rds")
saveRDS(list(saved = saved, numbers = next_steps(saved)), file, compress = "xz")
