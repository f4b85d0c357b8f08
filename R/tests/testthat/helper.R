needs_python <- function() {
  if (!nzchar(Sys.getenv("KRCD_REQUIRE_R"))) {
    testthat::skip_if_not(krcd_available(), "the Python package krcd is not installed")
  }
}

make_study <- function(n = 300) {
  withr::local_seed(1)
  d <- data.frame(x = rnorm(n), z = rnorm(n), g = sample(c("a", "B", "c"), n, TRUE))
  u <- rexp(n)
  d$t <- 2 * d$x + d$z + (d$g == "a") + u + rnorm(n, sd = 0.3)
  d$y <- d$t + d$x + 2 * u + rnorm(n, sd = 0.3)
  d$w <- runif(n, 1, 2)
  d$id <- rep_len(1:30, n)
  d
}

d <- make_study()

expect_same_fit <- function(a, b) {
  figures <- c("nobs", "zvalues", "p.value")
  testthat::expect_equal(unclass(a)[figures], unclass(b)[figures], tolerance = 1e-10)
}

# The numbers that the test would see, for much less than the cost of the default fit.
rows_of <- function(...) krcd_test(..., method = "paper", n_basis = 3)$study
