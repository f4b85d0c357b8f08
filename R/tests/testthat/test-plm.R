needs_python()
skip_if_not_installed("plm")

d$wave <- rep(1:10, each = 30)
d$y <- d$y + 3 * sin(d$id)
d$x[c(4, 90)] <- NA
d <- d[order(d$w), ]
plm <- plm::plm # it calls itself by name
lag <- plm::lag
fitted <- function(formula, ...) {
  do.call("plm", list(formula, quote(d), index = c("id", "wave"), ...))
}

test_that("fixed effects and pooled models are their formulas, on their own rows", {
  within <- fitted(y ~ t + x + g, effect = "twoways")
  expect_same_fit(krcd_test(within), krcd_test(y ~ t + x + g | id + wave, d))
  pooled <- fitted(y ~ t + x, model = "pooling")
  expect_same_fit(krcd_test(pooled, groups = d$id), krcd_test(y ~ t + x, d, groups = id))
  lagged <- fitted(diff(y) ~ lag(t) + poly(w, 2) + factor(wave))
  ols <- krcd_test(lagged, cov_type = "nonrobust")$effect$ols
  expect_equal(c(ols$estimate, ols$std_err), unname(coef(summary(lagged))[1, 1:2]))
})

test_that("a model outlives its data, and may come from a pdata.frame", {
  indexed <- plm::pdata.frame(d, c("id", "wave"))
  model <- plm(y ~ t + log(w), indexed)
  expected <- krcd_test(y ~ t + log(w) | id, d, groups = g)
  expect_equal(krcd_test(model, groups = g)$effect$ols, expected$effect$ols)
  rm(indexed)
  expect_equal(krcd_test(model)$effect$ols$estimate, coef(model)[["t"]])
})

test_that("plm's own way with weights is explained", {
  d$w <- d$w^4
  model <- plm(y ~ t + x, d, weights = w, index = c("id", "wave"))
  expect_match(krcd_test(model)$notes, "plain mean", all = FALSE)
})

test_that("instruments carry over beside fixed effects", {
  model <- fitted(y ~ x + t | . - t + z)
  expect_equal(krcd_hausman(model)$estimate[["2SLS"]], coef(model)[["t"]])
})

test_that("fixed and random effects, alone or as a pair, get the panel test", {
  within <- fitted(y ~ t + x)
  random <- fitted(y ~ t + x, model = "random")
  direct <- krcd_hausman(y ~ t + x, d, entity = id)
  for (found in list(krcd_hausman(within, random), krcd_hausman(random), krcd_hausman(within))) {
    expect_equal(found$statistic, direct$statistic)
    expect_equal(found$notes, direct$notes)
  }
  expect_equal(unname(direct$estimate), c(coef(within)[["t"]], coef(random)[["t"]]))
  other <- fitted(y ~ t, model = "random", random.method = "nerlove", subset = quote(wave %in% 1:2))
  expect_match(krcd_hausman(other)$notes, "in another way", all = FALSE)
  expect_equal(
    krcd_hausman(fitted(y ~ t + x, effect = "twoways"))$statistic,
    krcd_hausman(y ~ t + x + factor(wave), d, entity = id)$statistic
  )
})

test_that("what is no pair, and other estimators, are refused", {
  within <- fitted(y ~ t + z)
  expect_error(krcd_hausman(within, within), "within and random")
  expect_error(krcd_hausman(within, fitted(y ~ t + x, model = "random")), "differ in their rows")
  expect_error(krcd_hausman(within, fitted(y ~ t, model = "random")), "in the plm within model")
  expect_error(krcd_test(fitted(y ~ t, model = "random")), "krcd_hausman(model)", fixed = TRUE)
  expect_error(krcd_test(fitted(y ~ t, model = "fd")), "leaves out the model's estimator")
})
