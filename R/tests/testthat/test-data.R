needs_python()

test_that("NA of every type drops its row, and the text 'NA' does not", {
  d$i <- replace(d$id, 1, NA)
  d$l <- replace(d$z > 0, 2, NA)
  d$f <- factor(replace(d$id %% 2, 3, NA))
  d$g <- replace(d$g, 4:20, c(NA, rep("NA", 16)))
  d$x[21:22] <- c(NA, NaN)
  d$id[23] <- NA
  rows <- rows_of(y ~ t + x + i + l + f + g, d, groups = id)
  expect_equal(rows$y, d$y[-c(1:4, 21:23)])
  expect_equal(rows$labels$n_dropped, 7)
  expect_equal(rows$x[, 2], d$i[-c(1:4, 21:23)])
})

test_that("subset and na.action work as in lm", {
  d$x[1:5] <- NA
  d$z[6] <- NA
  model <- lm(y ~ t + x, d, subset = z > -1)
  rows <- rows_of(y ~ t + x, d, subset = z > -1)
  expect_equal(rows$y, model$model$y)
  expect_equal(rows$labels$n_dropped, length(model$na.action))
  expect_equal(rows_of(y ~ t + x, d, subset = -(1:10))$y, d$y[-(1:10)])
  expect_error(krcd_test(y ~ t + x, d, na.action = na.fail), "missing in 'x' (5)", fixed = TRUE)
  expect_error(krcd_test(y ~ t + x, d, missing = "raise"), class = "krcd_data_error")
  expect_length(rows_of(y ~ t + x, d, na.action = "na.exclude")$y, 295)
  own <- function(frame) within(frame[-1, ], x[is.na(x)] <- 0)
  rows <- rows_of(y ~ t + x, d, na.action = own)
  expect_equal(c(rows$x), c(0, 0, 0, 0, d$x[-(1:5)]))
  expect_equal(rows$labels$n_dropped, 1)
})

test_that("a matrix crosses, with its missing values", {
  d$m <- cbind(d$x, replace(d$id, 1, NA))
  expect_equal(rows_of(y ~ t + m, d)$x, d$m[-1, ])
})

test_that("the order of text does not depend on the locale", {
  skip_if_not(capabilities("ICU"))
  icuSetCollate(locale = "en_US")
  withr::defer(Sys.setlocale("LC_COLLATE", Sys.getlocale("LC_COLLATE")))
  sorted <- sort(c("B", "a"))
  covariates <- rows_of(y ~ t + g, d)$labels$covariates
  expect_equal(sorted, c("a", "B"))
  expect_equal(covariates, c("g[T.a]", "g[T.c]"))
})

test_that("tibbles and data.tables give the same result", {
  skip_if_not_installed("tibble")
  skip_if_not_installed("data.table")
  expected <- rows_of(y ~ t + ., d, subset = z > -1, groups = id)
  for (other in list(tibble::as_tibble(d), data.table::as.data.table(d), as.list(d))) {
    expect_identical(rows_of(y ~ t + ., other, subset = z > -1, groups = id), expected)
  }
})

test_that("labelled columns are categories, numbers or missing as their labels say", {
  skip_if_not_installed("haven")
  codes <- match(d$g, c("c", "a", "B"))
  d$race <- haven::labelled(replace(codes + 0, 1, haven::tagged_na("a")), c(p = 1, q = 2, r = 3))
  d$income <- haven::labelled_spss(replace(d$w, 2:3, 98:99), c(lost = 99), 99, c(90, 98))
  d$age <- haven::labelled(replace(d$x, 4, -9), c(Refused = -9))
  d$site <- haven::labelled(d$g, c(first = "a"))
  rows <- rows_of(y ~ t + race + log(income) + age, d, subset = -5)
  expect_equal(rows$x, cbind(codes == 2, codes == 3, log(d$w), d$x)[-(1:5), ])
  expect_match(rows$labels$notes, "race has value labels", all = FALSE)
  expect_equal(c(rows_of(y ~ t + as.numeric(race), d)$x), codes[-1])
  expect_equal(rows_of(y ~ t + site, d)$x, rows_of(y ~ t + g, d)$x)
})

test_that("dates are days, and 64-bit integers keep their values", {
  d$day <- as.Date("1500-01-01") + replace(d$id, 1, NA)
  d$at <- as.POSIXct("2020-01-01", tz = "UTC") + 43200 * d$id
  d$lasted <- as.difftime(d$id, units = "weeks")
  expected <- cbind(d$id - 1, (d$id - 1) / 2, 7 * d$id)[-1, ]
  expect_equal(rows_of(y ~ t + day + at + lasted, d)$x, expected)
  skip_if_not_installed("bit64")
  d$count <- bit64::as.integer64(replace(d$id, 1, NA))
  d$key <- bit64::as.integer64("9007199254740993") + d$id
  rows <- rows_of(y ~ t + count, d, groups = key)
  expect_equal(c(rows$x), d$id[-1])
  expect_length(unique(rows$groups), 30)
})

test_that("options pass through a wrapper's dots", {
  wrapper <- function(...) rows_of(y ~ t + x, d, ...)
  local({
    mine <- d$w * 2
    expect_equal(wrapper(weights = mine)$weights, mine)
    expect_equal(wrapper(weights = w)$weights, d$w)
    power <- 2
    expect_equal(wrapper(weights = w^power)$weights, d$w^2)
    expect_equal(lapply(c(y ~ t), rows_of, d, weights = w^power)[[1]]$weights, d$w^2)
  })
})

test_that("lubridate's spans are their whole length, in days", {
  skip_if_not_installed("lubridate")
  d$period <- lubridate::period(month = d$id %% 3, day = d$id, hour = 12, second = d$id %% 7)
  d$lasted <- lubridate::dhours(d$id^2)
  expected <- cbind(lubridate::period_to_seconds(d$period) / 86400, d$id^2 / 24)
  expect_equal(rows_of(y ~ t + period + lasted, d, subset = -1)$x, expected[-1, ])
})

test_that("an na.action of one's own drops no row for a negative control", {
  d$x[1:5] <- d$z[4:13] <- NA
  fit <- krcd_test(y ~ t + x, d, na.action = function(x) na.omit(x), negative_outcomes = z)
  expect_equal(c(fit$nobs, fit$negative_controls$nobs), c(295, 287))
  usual <- krcd_test(y ~ t + x, d, negative_outcomes = z)
  expect_equal(fit$negative_controls, usual$negative_controls)
})
