needs_python()

fit <- krcd_test(y ~ t + x + z, d)

test_that("a result is a plain htest", {
  expect_s3_class(fit, c("krcd", "htest"), exact = TRUE)
  expect_true(all(rapply(unclass(fit), is.atomic)))
  expect_identical(unserialize(serialize(fit, NULL)), fit)
  expect_equal(nobs(fit), 300)
  expect_equal(unname(coef(fit)), fit$params_hkls - fit$params_kls)
  expect_equal(as.data.frame(fit)$zvalues, fit$zvalues)
  printed <- paste(capture.output(print(fit)), collapse = " ")
  expect_match(printed, fit$conclusion, fixed = TRUE)
  expect_match(printed, "300 rows used, 0 dropped")
})

test_that("a summary leads with the verdict, and shows as many rows as asked", {
  lines <- function(...) capture.output(print(summary(fit, ...)))
  expect_match(paste(lines(full = TRUE), collapse = " "), fit$conclusion, fixed = TRUE)
  rows <- function(...) sum(grepl("(above|below)( expected)? +-?[0-9]", lines(...)))
  expect_equal(c(rows(), rows(full = TRUE), rows(top = NULL), rows(top = 3)), c(5, 10, 40, 3))
  expect_equal(fit$checks$pvalue, fit$p.value)
  expect_error(summary(fit, top = -1), class = "krcd_option_error")
})

test_that("results stand side by side, and names stay text", {
  table <- krcd_table(`All & more` = fit, fit)
  expect_named(table, c("All & more", "(2)"))
  crude <- as.numeric(sub(" .*", "", table["Difference, crude", 1]))
  expect_equal(crude, signif(coef(lm(y ~ t, d))[["t"]], 3), tolerance = 0.005)
  expect_match(krcd_table(list(a_b = fit), format = "latex"), "a\\_b", fixed = TRUE)
  expect_error(krcd_table(fit, 1), class = "krcd_option_error")
})

test_that("broom tidies and glances", {
  skip_if_not_installed("broom")
  expect_equal(broom::tidy(fit)$statistic, fit$zvalues)
  expect_equal(broom::tidy(fit, "tests")$test, c("krcd", "directed"))
  glanced <- broom::glance(fit)
  expect_equal(
    c(glanced$p.value, glanced$strength, glanced$strength.lower),
    c(fit$p.value, fit$strength$estimate, fit$strength$lower)
  )
  expect_equal(broom::glance(krcd_test(y ~ t + x, d, method = "paper"))$strength, NA_real_)
})

test_that("plots span their figures and restore the layout", {
  withr::local_pdf(NULL)
  plot(fit)
  expect_equal(par("mfrow"), c(1, 1))
  plot(fit, "zscores", main = "Mine")
  expect_gt(par("usr")[4], max(fit$critical_value, fit$zvalues))
  plot(fit, "trace")
  expect_equal(par("mar"), c(5.1, 4.1, 4.1, 2.1))
  expect_lt(par("usr")[3], min(fit$trace$residual))
  paper <- krcd_test(y ~ t + x, d, method = "paper")
  expect_silent(plot(paper))
  expect_silent(plot(krcd_test(y ~ t, d)))
  expect_error(plot(paper, "trace"), "no trace")
})

test_that("an R function serves as the kernel", {
  kernel <- function(a, b) exp(tcrossprod(a, b) - outer(rowSums(a^2), rowSums(b^2), "+") / 2)
  own <- krcd_test(y ~ t + x, d, kernel = kernel, n_basis = 5)
  built_in <- krcd_test(y ~ t + x, d, kernel = "gaussian", bandwidth = 1, n_basis = 5)
  expect_equal(own$zvalues, built_in$zvalues, tolerance = 1e-6)
  expect_s3_class(krcd_power(own, 0.5, runs = 1), "krcd_power")
  expect_error(krcd_test(y ~ t + x, d, kernel = function(a, b) stop("my words")), "my words")
})

test_that("the Hausman test is the t-test of the first stage's residual", {
  d$v <- resid(lm(t ~ x + z, d))
  expected <- coef(summary(lm(y ~ t + x + v, d)))["v", ]
  hausman <- krcd_hausman(y ~ t + x, d, instruments = z)
  expect_equal(unname(hausman$statistic), expected[["t value"]]^2)
  expect_equal(hausman$estimate[["OLS"]], coef(lm(y ~ t + x, d))[["t"]])
  beside <- krcd_test(y ~ t + x, d, instruments = "z", cov_type = "nonrobust")
  expect_identical(beside$hausman$statistic, hausman$statistic)
  expect_output(print(summary(hausman)), "First-stage F")
  within <- krcd_hausman(y ~ t + x, d, entity = id)$estimate[["Fixed effects"]]
  expect_equal(within, coef(lm(y ~ t + x + factor(id), d))[["t"]])
  expect_warning(krcd_hausman(y ~ t + x, d, instruments = ~w), "Weak", class = "krcd_warning")
  expect_error(krcd_hausman(y ~ t + x, d), "Give either", class = "krcd_option_error")
})

test_that("a comparison has a row for each test, and goes in the report with the power", {
  comparison <- krcd_compare(y ~ t + x + z, d, entity = id, cov_type = "HC2")
  table <- as.data.frame(comparison)
  expect_equal(table$pvalue[table$test == "krcd"], fit$p.value)
  expect_equal(is.na(table$statistic), !is.na(table$reason))
  expect_output(print(comparison), "Panel Hausman")

  power <- krcd_power(fit, cbind(c(0.5, 0.9), c(0.2, 0.8)), runs = 2)
  expect_equal(as.data.frame(power)$outcome_share, c(0, 0.2, 0.8))
  withr::local_pdf(NULL)
  expect_silent(plot(power))

  path <- withr::local_tempfile(fileext = ".html")
  krcd_report(fit, path, power = power, comparison = comparison)
  page <- paste(readLines(path, warn = FALSE), collapse = " ")
  wanted <- c("Panel Hausman", "Runs per strength", "In R:", "krcd_test(formula = y ~ t + x + z")
  for (words in wanted) {
    expect_match(page, words, fixed = TRUE)
  }
  expect_error(krcd_report(krcd_test(y ~ t + x, d), path, power = power), "Call krcd_power")
})

test_that("a result holds no rows when asked, and is never silently recomputed", {
  bare <- do.call(krcd_test, list(y ~ t + x, d, keep_data = FALSE))
  expect_null(bare$study)
  expect_equal(bare$r_call, "krcd_test(formula = y ~ t + x, data = `<data>`, keep_data = FALSE)")
  expect_error(krcd_power(bare), "keep_data = TRUE")
  fit$study$y <- rev(fit$study$y)
  expect_error(krcd_power(fit), "Run the test again")
  expect_error(krcd_power(d), "must be a result of krcd_test")
})

test_that("Hausman's test takes a likelihood, several regressors and imputations", {
  d$visits <- withr::with_seed(2, rpois(nrow(d), exp(0.1 * d$t)))
  d$v <- resid(lm(t ~ x + z, d))
  rates <- krcd_hausman(visits ~ x | t ~ z, d, family = poisson)
  expected <- exp(coef(glm(visits ~ t + x + v, poisson, d))[["t"]])
  expect_equal(rates$measures$estimate[rates$measures$model == "instrumental"], expected)
  expect_output(print(rates), "rate_ratio instrumental.*first-stage F")
  expect_equal(nrow(generics::tidy(rates)), 1)
  d$s <- 3 * d$w + d$t / 10 + sin(d$id)
  expect_equal(krcd_hausman(y ~ x | t + s ~ z + w, d)$endogenous, "s")
  copies <- list(d, transform(d, x = x + (id < 5) * w))
  expect_equal(krcd_hausman(y ~ x | t ~ z, copies, model = "flexible")$imputations, 2)
  expect_s3_class(krcd_compare(y ~ x | t ~ z, copies)$results$hausman$flexible, "krcd_hausman")
})
