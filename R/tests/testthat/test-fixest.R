needs_python()
skip_if_not_installed("fixest")

d$wave <- rep(1:10, each = 30)
d$count <- withr::with_seed(1, rpois(300, d$w * exp(d$z / 3)))
d$x[1:3] <- NA
fixest::setFixest_notes(FALSE)

expect_own_coefficient <- function(model, name = "t", ...) {
  ours <- krcd_test(model, ...)$effect$ols$estimate
  testthat::expect_equal(ours, coef(model)[[name]], tolerance = 1e-6)
}

test_that("feols lends its rows, fixed effects, weights and clusters", {
  model <- fixest::feols(
    y ~ t + x^2 + i(g, ref = "c") | id + wave, d,
    weights = ~w, subset = ~ z > -1, cluster = ~ id + wave
  )
  direct <- krcd_test(
    y ~ t + I(x^2) + relevel(factor(g), "c") | id + wave, d, z > -1,
    weights = w, groups = ~ id + wave
  )
  expect_same_fit(krcd_test(model), direct)
  expect_own_coefficient(model)
})

test_that("fixest's own terms are its columns", {
  expect_own_coefficient(fixest::feols(y ~ t + i(g, x) | id^g, d))
  expect_own_coefficient(fixest::feols(y ~ t + l(z, 1) | id, d, panel.id = ~ id + wave))
  expect_own_coefficient(fixest::feols(y ~ i(z > 0) + x, d), 2)
  expect_error(krcd_test(fixest::feols(y ~ t | id[x], d)), "factor(id):x", fixed = TRUE)
})

test_that("each way to ask for clusters is followed, and no other errors are ignored", {
  fitted <- function(...) fixest::feols(y ~ t + z | id + wave, d, ...)
  for (model in list(
    fitted(cluster = "wave"), fitted(vcov = cluster ~ wave), summary(fitted(), cluster = d$wave)
  )) {
    expect_equal(krcd_test(model)$study$groups, d$wave - 1)
  }
  expect_equal(krcd_test(fitted(vcov = "twoway"))$study$second_groups, d$wave - 1)
  expect_match(krcd_test(fitted(vcov = "hetero"))$notes, "not the model's hetero", all = FALSE)
  serial <- fitted(vcov = NW ~ id + wave)
  expect_error(krcd_test(serial), "NW errors cannot be carried over")
  expect_own_coefficient(serial, groups = id)
})

test_that("what is instrumented is the treatment", {
  model <- fixest::feols(y ~ x | id | t ~ z, d)
  expect_equal(krcd_test(model)$hausman$estimate[["2SLS"]], coef(model)[["fit_t"]])
})

test_that("fepois and feglm give their ratios", {
  ratio <- function(model, measure) {
    measures <- krcd_test(model)$measures
    log(measures$estimate[measures$measure == measure & measures$model == "formula"])
  }
  rates <- fixest::fepois(count ~ t + x, d, offset = ~ log(w))
  expect_equal(ratio(rates, "rate_ratio"), coef(rates)[["t"]], tolerance = 1e-5)
  odds <- fixest::feglm(I(count > 0) ~ t + x, d, "logit")
  expect_equal(ratio(odds, "odds_ratio"), coef(odds)[["t"]], tolerance = 1e-5)
  absorbed <- krcd_test(fixest::fepois(count ~ t + x | id, d))
  expect_match(absorbed$notes, "factor(id)", fixed = TRUE, all = FALSE)
})

test_that("changed data, and several models at once, are refused", {
  model <- fixest::feols(y ~ t + z | id, d)
  expect_error(krcd_test(model, transform(d, t = 2 * t)), "has changed", class = "krcd_data_error")
  expect_error(krcd_test(model, d[1:100, ]), "has changed")
  expect_error(krcd_test(fixest::feols(c(y, w) ~ t, d)), "Pass one")
})
