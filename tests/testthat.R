library(testthat)
library(spillgmm)

test_check("spillgmm", filter = Sys.getenv("SPILLGMM_TESTS", "."))
