needs_python()

d$z2 <- withr::with_seed(2, rnorm(300))
d$t <- d$t + d$z2
d$x[1:3] <- NA

# The two packages register methods for one class, so a session has one of them.
maker <- Find(function(name) nzchar(system.file(package = name)), c("ivreg", "AER"))
skip_if(is.null(maker), "neither ivreg nor AER is installed")
ivreg <- getExportedValue(maker, "ivreg")

expect_own_estimate <- function(model, ...) {
  found <- krcd_hausman(model, ...)
  testthat::expect_equal(found$estimate[["2SLS"]], coef(model)[["t"]])
  found
}

test_that("ivreg gives its own Wu-Hausman test", {
  for (model in list(
    ivreg(y ~ x + g + t | z + z2 + g + x, data = d, subset = w > 1.1),
    ivreg(y ~ t + x * w | . - t + z, data = d)
  )) {
    own <- summary(model, diagnostics = TRUE)$diagnostics["Wu-Hausman", "statistic"]
    expect_equal(unname(expect_own_estimate(model)$statistic), own)
  }
})

test_that("several regressors may be instrumented", {
  d$x <- d$x + 3 * d$w
  expect_own_estimate(ivreg(y ~ t + x + g | z + z2 + w + g, data = d))
  skip_if_not_installed("fixest")
  model <- fixest::feols(y ~ g | id | t + x ~ z + z2 + w, d, notes = FALSE)
  expect_equal(krcd_hausman(model)$estimate[["2SLS"]], coef(model)[["fit_t"]])
})

test_that("ivreg lends its weights, and its data any other column", {
  model <- ivreg(y ~ t + log(w) | z + log(w), data = d, weights = w)
  expect_own_estimate(model, groups = id)
  direct <- krcd_test(y ~ log(w) | t ~ z, d, weights = w, groups = id)
  expect_same_fit(krcd_test(model, groups = id), direct)
  expect_error(krcd_test(model, treatment = "log(w)"), "its instruments are for t")
  expect_match(krcd_hausman(model, instruments = ~z2)$notes, "were replaced", all = FALSE)
})

test_that("ivreg without instruments or an intercept is read as it is", {
  expect_same_fit(krcd_test(ivreg(y ~ t + x, data = d)), krcd_test(y ~ t + x, d))
  through_zero <- ivreg(I(y + 9) ~ 0 + t + w | 0 + z + w, data = d)
  expect_match(krcd_hausman(through_zero)$notes, "no intercept", all = FALSE)
})

test_that("the ivreg package's three parts are read, and its robust fits refused", {
  skip_if(maker != "ivreg")
  expect_own_estimate(ivreg(y ~ x | t | z + z2, data = d))
  expect_own_estimate(ivreg(y ~ x + offset(w * x^2) | t | z, data = d))
  expect_error(krcd_test(ivreg(y ~ x | t | z, data = d, method = "M")), "cannot be carried over")
})
