library(testthat)
library(spillgmm)

test_check("spillgmm")
