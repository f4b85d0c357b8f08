needs_python()

fit <- krcd_test(y ~ t + x + z + g, d, cov_type = "nonrobust", negative_outcomes = w)
model <- lm(y ~ t + x + z + g, d)
linear <- krcd_sensitivity(fit, ~ z + g, c(0.1, 1, 50), "linear")

test_that("the effect is printed first, and its linear form is lm's", {
  printed <- paste(capture.output(print(fit)), collapse = " ")
  parts <- c(fit$conclusion, fit$effect$reading, fit$negative_controls_reading, "overall p-value")
  places <- vapply(parts, regexpr, 1L, printed, fixed = TRUE)
  expect_true(all(diff(c(0, places)) > 0))
  expect_output(print(fit$effect), "Linear (OLS)", fixed = TRUE)
  expect_equal(confint(fit, model = "linear"), confint(model, "t"))
  expect_equal(confint(fit, "t", 0.8, "linear"), confint(model, "t", 0.8))
  expect_equal(c(confint(fit)), fit$effect$conf_int)
  expect_error(confint(fit, "x"), "Only the effect of t")
  expect_error(confint(fit, level = 95), "between 0 and 1")
  expect_error(confint(fit, conf.level = 0.9), "no option 'conf.level'")
  expect_match(summary(fit, full = TRUE)$text, "krcd_sensitivity()", fixed = TRUE)
  expect_lte(max(nchar(strsplit(summary(fit)$text, "\n")[[1]])), 80)
})

test_that("broom tidies the effect, the controls and the bounds", {
  skip_if_not_installed("broom")
  expected <- broom::tidy(model, conf.int = TRUE, conf.level = 0.9)[2, ]
  expect_equal(broom::tidy(fit, "effect", conf.level = 0.9)[2, names(expected)], expected)
  expect_equal(broom::glance(fit)$effect.conf.high, fit$effect$conf_int[2])
  control <- krcd_test(w ~ t + x + z + g, d, cov_type = "nonrobust")
  shared <- c("estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
  # The control shares the study's basis, and on its own would choose one a little different.
  alone <- broom::tidy(control, "effect")[1, shared]
  within <- broom::tidy(fit, "negative_controls")[shared]
  expect_lt(abs(within$estimate - alone$estimate), alone$std.error / 4)
  expect_equal(within$std.error, alone$std.error, tolerance = 0.05)
  expect_equal(dim(broom::tidy(control, "negative_controls")), c(0, 10))
  expect_equal(broom::tidy(linear)$conf.low, as.data.frame(linear)$lower)
  expect_equal(broom::glance(linear)$oster_delta, linear$oster_delta)
  expect_equal(broom::glance(krcd_sensitivity(fit))$oster_delta, NA_real_)
})

test_that("hiding a covariate moves lm's estimate by the bias at its strength", {
  share <- function(with, without) 1 - deviance(lm(with, d)) / deviance(lm(without, d))
  of_t <- share(t ~ x + z + g, t ~ x + g)
  of_y <- share(y ~ t + x + z + g, y ~ t + x + g)
  expect_equal(unlist(linear$benchmarks[1, -1]), c(r2_treatment = of_t, r2_outcome = of_y))
  short <- krcd_sensitivity(krcd_test(y ~ t + x + g, d), model = "linear")
  expect_equal(krcd_bias(short, c(0, of_t), of_y), c(0, abs(short$estimate - coef(model)[["t"]])))
  expect_equal(krcd_leave_out(fit, "z")$ols_estimate, short$estimate)
  expect_true(is.na(linear$bounds$estimate[3]))
  expect_error(krcd_bias(short, 5, 10), "shares such as")
  expect_error(krcd_bias(short, 1:2 / 10, 1:4 / 10), "equally long")
})

test_that("covariates are named in R's ways, and none is lost", {
  named <- function(given) krcd_sensitivity(fit, given, model = "linear")$benchmarks$benchmark
  expect_equal(named(list(both = c("x", "z"), "g", ~ x + g)), c("both", "g", "x + g"))
  expect_equal(named(c(first = "x", "z", "g")), c("first", "z", "g"))
  expect_equal(named(character()), character())
  expect_error(named("xx"), "Did you mean 'x'", class = "krcd_option_error")
  expect_error(krcd_sensitivity(fit, unquoted), "must name covariates")
  expect_error(krcd_sensitivity(fit, c("x", NA)), "It has NA")
  expect_error(krcd_sensitivity(fit, multiples = -1), "c(1, 2, 3)", fixed = TRUE)
  expect_error(krcd_sensitivity(fit, reduce = NA), "TRUE or FALSE")
  expect_error(krcd_sensitivity(fit, kd = 2), "kd")
  expect_setequal(krcd_leave_out(fit, top = NULL)$covariate, c("x", "z", "g"))
  expect_equal(nrow(krcd_leave_out(fit, top = 1)), 1)
})

test_that("a result with no effect says so", {
  paper <- krcd_test(y ~ t + x, d, method = "paper")
  for (use in c(krcd_sensitivity, krcd_leave_out, confint)) {
    expect_error(use(paper), "\"paper\" does not estimate", class = "krcd_option_error")
  }
  expect_error(krcd_sensitivity(), "fit is missing")
})

test_that("plots and reports take only what came from the same fit", {
  withr::local_pdf(NULL)
  power <- krcd_power(fit, c(0.5, 0.9), runs = 1)
  expect_silent(plot(linear, power))
  expect_gt(par("usr")[2], 0.9)
  expect_error(plot(linear, xlim = c(0, 50)), "two rising shares")
  expect_silent(plot(linear, xlim = c(0, 0.01), legend = "top"))
  expect_silent(plot(krcd_sensitivity(fit, character(), reduce = FALSE)))
  plot(fit, "zscores")
  expect_equal(mean(par("usr")[1:2]), mean(range(fit$positions)))

  path <- withr::local_tempfile(fileext = ".html")
  hidden <- krcd_leave_out(fit, c("x", "z"))
  expect_silent(krcd_report(fit, path, power, sensitivity = linear, leave_out = hidden[2, ]))
  page <- paste(readLines(path, warn = FALSE), collapse = " ")
  for (words in c("0.1 x z", "Oster", "with one covariate hidden")) {
    expect_match(page, words, fixed = TRUE)
  }
  expect_error(krcd_report(fit, path, leave_out = hidden[1:3]), "with all its columns")

  paper <- krcd_power(krcd_test(y ~ t + x + z + g, d, method = "paper"), 0.5, runs = 1)
  expect_error(plot(linear, paper), "krcd_power()", fixed = TRUE)
  expect_error(krcd_report(fit, path, paper), "krcd_power()", fixed = TRUE)
  robust <- krcd_test(y ~ t + x + z + g, d)
  doubled <- krcd_test(y ~ t + x + z + g, transform(d, y = 2 * y), cov_type = "nonrobust")
  for (other in list(robust, doubled)) {
    expect_error(krcd_report(other, path, sensitivity = linear), "Call krcd_sensitivity")
    expect_error(krcd_report(other, path, leave_out = hidden), "krcd_leave_out()", fixed = TRUE)
  }
  doubled$study$y <- fit$study$y
  expect_error(krcd_sensitivity(doubled), "It was edited")
})

test_that("a comparison has the effect and the controls, and a sensitivity analysis", {
  comparison <- krcd_compare(y ~ t + x + z + g, d, cov_type = "nonrobust", negative_outcomes = w)
  shared <- c("effect", "negative_controls")
  expect_equal(unclass(comparison)[shared], unclass(fit)[shared])
  expect_equal(krcd_sensitivity(comparison, ~ z + g, c(0.1, 1, 50), "linear"), linear)
})

test_that("no benchmark and no confidence level is ignored", {
  expect_error(krcd_sensitivity(fit, list(a = "x", a = "z")), "the name 'a' twice")
  expect_error(krcd_leave_out(fit, c(a = "x", a = "z")), "the name 'a' twice")
  expect_equal(krcd_leave_out(fit, list("x", "z", a = "g"))$covariate, c("x", "z", "a"))
  expect_error(tidy.krcd_sensitivity(linear, conf.level = 0.9), "Set alpha")
  expect_equal(tidy.krcd_sensitivity(linear, conf.level = 0.95)$conf.low, linear$bounds$lower)
})
