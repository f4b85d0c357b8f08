needs_python()

test_that("a fitted model lends its subset, weights and missing rows", {
  d$x[1:5] <- NA
  d$w[6:20] <- 0
  d$id[21:30] <- NA
  model <- lm(y ~ t + log(w + 1) + x + g, d, subset = z > -1, weights = w)
  fit <- krcd_test(model, groups = id)
  direct <- krcd_test(y ~ t + log(w + 1) + x + g, d, subset = z > -1, weights = w, groups = id)
  expect_same_fit(fit, direct)
  expect_match(fit$notes, "taken as sampling weights", all = FALSE)
  expect_equal(rows_of(model, groups = d$id)$groups, fit$study$groups)
  expect_length(rows_of(model)$y, nobs(model))
})

test_that("a glm gives its outcome as 0 and 1", {
  d$ill <- factor(d$z > 0, labels = c("well", "ill"))
  expect_equal(rows_of(glm(ill ~ t + x, binomial, d))$y, as.numeric(d$z > 0))
})

test_that("a model outlives its data, but is never matched to other rows", {
  mine <- d
  model <- lm(y ~ t + x, mine)
  curved <- lm(y ~ t + I(t^2) + x, mine)
  expected <- rows_of(model, groups = id)
  mine <- d[300:1, ]
  expect_identical(rows_of(model, groups = id), expected)
  row.names(mine) <- NULL
  expect_error(krcd_test(model, groups = id), "has changed", class = "krcd_data_error")
  rm(mine)
  expect_equal(rows_of(model)$y, d$y)
  expect_warning(expect_equal(c(rows_of(curved)$x), d$x), "involve the treatment")
  expect_identical(rows_of(model, d, groups = id), expected)
  expect_equal(rows_of(model, groups = d$id)$groups, expected$groups)
})

test_that("what a model holds and the test cannot use is refused", {
  expect_error(krcd_test(lm(y ~ ., d)), "does not say which column")
  expect_error(krcd_test(lm(y ~ t + x, d, model = FALSE)), "kept no rows")
  expect_error(krcd_test(lm(y ~ t + x, d), subset = z > 0), "its own rows")
  other <- structure(glm(y ~ t + x, data = d), class = c("geeglm", "glm", "lm"))
  expect_error(krcd_test(other), "geeglm model cannot be carried over")
})

test_that("data beside a model is the model's own, or is refused", {
  model <- lm(y ~ t + x, d)
  expect_error(krcd_test(model, d[1:100, ]), "has changed", class = "krcd_data_error")
  expect_error(krcd_test(model, transform(d, x = rev(x))), "has changed")
  part <- lm(y ~ t + x, d[1:100, ])
  expect_warning(rows <- rows_of(part, d), "not the 200 others", class = "krcd_warning")
  expect_equal(rows$y, d$y[1:100])
  expect_error(krcd_test(y ~ t + x, model), "The data is a lm", class = "krcd_data_error")
})
