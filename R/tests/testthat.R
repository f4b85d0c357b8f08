library(testthat)
library(krcd)

test_check("krcd")
