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

expect_own_error <- function(model) {
  ours <- krcd_test(model)$effect$ols$std_err
  testthat::expect_equal(ours, fixest::se(model)[["t"]], tolerance = 1e-6)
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
  expect_own_error(fitted(vcov = "hetero"))
  serial <- fitted(vcov = NW ~ id + wave)
  expect_error(krcd_test(serial), "Newey-West errors cannot be carried over")
  expect_own_coefficient(serial, groups = id)
})

test_that("the clusters that fixest chose itself are followed", {
  d$site <- rep_len(1:13, 300)
  panel <- ~ id + wave
  expect_own_error(fixest::feols(y ~ t + z | site + g, d, panel.id = panel, vcov = "cluster"))
  two_way <- fixest::feols(y ~ t + z | site + wave, d, panel.id = panel, vcov = "twoway")
  expect_equal(krcd_test(two_way)$study$groups, d$site - 1)
  expect_own_error(two_way)
  before <- fixest::getFixest_vcov()
  withr::defer(do.call(fixest::setFixest_vcov, before))
  fixest::setFixest_vcov(panel = "cluster")
  expect_own_error(fixest::feols(y ~ t + z, d, panel.id = panel))
})

test_that("an offset counts once, however it was given", {
  expect_own_coefficient(fixest::feols(y ~ t + x + offset(2 * t + z), d))
  expect_own_coefficient(fixest::feols(y ~ t + x | id, d, offset = ~w))
  fit <- krcd_test(fixest::feols(y ~ 0 + t + w + offset(z), d))
  expect_equal(fit$effect$ols$estimate, coef(lm(y ~ t + w + offset(z), d))[["t"]])
  rates <- fixest::fepois(count ~ t + x + offset(log(w)), d)
  expect_same_fit(krcd_test(rates), krcd_test(count ~ t + x + offset(log(w)), d))
})

test_that("the advice on a rate beside fixed effects gives the model", {
  model <- fixest::fepois(count ~ t + x | g, d, offset = ~ log(w))
  expect_error(krcd_test(model), "Keep the offset.*as categories")
  measures <- krcd_test(count ~ t + x + factor(g) + offset(log(w)), d)$measures
  own <- measures$estimate[measures$measure == "rate_ratio" & measures$model == "formula"]
  expect_equal(log(own), coef(model)[["t"]], tolerance = 1e-5)
})

test_that("lags, leads and differences are taken as fixest takes them", {
  gaps <- d[-c(40, 75), ]
  fitted <- function(formula) fixest::feols(formula, gaps, panel.id = ~ id + wave)
  expect_own_coefficient(fitted(d(y) ~ t + x))
  expect_own_coefficient(fitted(d(y) ~ d(t) + l(y, 2) + log(f(w)) + l(z, 0:1):x), "d(t)")
  expect_own_coefficient(fixest::feols(y ~ t + l(t), fixest::panel(gaps, ~ id + wave)))
})

test_that("data that was sorted since the fit gives the model's rows, or is refused", {
  mine <- d
  model <- fixest::fepois(count ~ t + x | id, mine, subset = ~ z > 0, weights = ~w)
  expected <- krcd_test(model, groups = mine$wave)
  mine <- mine[order(mine$z), ]
  expect_same_fit(krcd_test(model, groups = mine$wave), expected)
  row.names(mine) <- NULL
  expect_error(krcd_test(model), "has changed", class = "krcd_data_error")
  expect_error(krcd_test(model, transform(d, x = -x)), "has changed")
  expect_error(krcd_test(model, transform(d, id = wave)), "has changed")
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
