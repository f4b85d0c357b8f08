needs_python()

test_that("the covariates are the columns of R's own model matrix", {
  d$h <- factor(d$id %% 3, levels = c(2, 0, 1, 9))
  d$k <- factor(d$g, levels = c("c", "a", "B"))
  degree <- 2
  for (right in c(
    "log(w) + poly(x, degree) + h", "x * h", "(x + z + h)^2 - x:z", "h / x", "x + x %in% h",
    "h + k + h:k", "splines::ns(x, 3) + I(z > 0) + scale(w)", "x^2 + cut(z, 3)",
    "poly(x, 2, raw = T):z", "x + z - z + 1"
  )) {
    ours <- rows_of(as.formula(paste("y ~ t +", right)), d)$x
    theirs <- model.matrix(as.formula(paste("~", right)), droplevels(d))[, -1, drop = FALSE]
    in_order <- function(x) unname(x[, order(colSums(x * seq_len(nrow(x)))), drop = FALSE])
    expect_equal(in_order(ours), in_order(theirs), label = right)
  }
})

test_that("the treatment is the first term as written, or the one named", {
  expect_equal(rows_of(y ~ t + x:z + g, d)$t, d$t)
  expect_error(krcd_test(y ~ t:x + x, d), "t:x is an interaction", class = "krcd_formula_error")
  expect_error(krcd_test(y ~ ., d), "does not say which column")
  expect_equal(rows_of(y ~ x + t, d, treatment = t)$t, d$t)
  expect_equal(rows_of(y ~ x + log(w), d, treatment = "w")$t, log(d$w))
  name <- "t"
  expect_equal(rows_of(y ~ ., d, treatment = name)$t, d$t)
})

test_that("terms that involve the treatment are left out, and their covariates kept", {
  expect_warning(
    rows <- rows_of(y ~ t + I(t^2) + t:z + I(t * x), d),
    "not used as covariates: I(t^2), t:z, I(t * x)",
    fixed = TRUE, class = "krcd_warning"
  )
  expect_equal(rows$x, cbind(d$z, d$x))
  expect_error(krcd_test(y ~ t + log(abs(y)), d), "also on the right side")
})

test_that("a dot leaves out the roles, and what is subtracted costs no rows", {
  d$notes <- as.list(d$x)
  d$empty <- NA
  rows <- rows_of(
    y ~ t + . - notes - empty - g, d,
    groups = id, weights = "w", instruments = ~z
  )
  expect_equal(rows$labels$covariates, "x")
  expect_equal(rows$weights, d$w)
  expect_error(krcd_test(y ~ t + ., d), "'notes' cannot be used", class = "krcd_data_error")
})

test_that("a column named T wins over TRUE, and its absence is an error", {
  for (text in c("y ~ T + x", "y ~ t + I(T * x)", "y ~ I(T + x) + z")) {
    expect_error(krcd_test(as.formula(text), d), "no column 'T'", class = "krcd_formula_error")
  }
  names(d)[names(d) == "t"] <- "T"
  expect_equal(rows_of("y ~ T + x", d)$t, d[["T"]])
  expect_error(krcd_test(y ~ t + x, d), "no column 't'. Did you mean 'T'")
})

test_that("variables come from the formula's environment too", {
  expected <- rows_of(y ~ t + x, d)[c("y", "t", "x")]
  expect_equal(rows_of(d$y ~ d$t + d[["x"]])[c("y", "t", "x")], expected)
  expect_equal(with(d, rows_of(y ~ t + x))[c("y", "t", "x")], expected)
  expect_equal(rows_of(d, y ~ t + x)[c("y", "t", "x")], expected)
  short <- 1:7
  expect_error(krcd_test(y ~ t + short, d), "'short' has 7 values")
})

test_that("names and values are never run as code", {
  name <- "a`); stop(\"ran\") # ' \\ \u00e9"
  d[[name]] <- d$z
  d$g[d$g == "c"] <- "__import__('sys').exit()"
  rows <- rows_of(y ~ t + ., d[c("y", "t", "g", name)])
  expect_equal(rows$labels$covariates, c("g[T.__import__('sys').exit()]", "g[T.a]", name))
  expect_equal(krcd_hausman(y ~ t + x, d, instruments = name)$instruments, name)
  expect_error(krcd_test(y ~ t + x, d, instruments = "stop(1)"), "is not a column")
})

test_that("a long formula is read", {
  wide <- as.data.frame(matrix(0, 5, 3200))
  expect_error(krcd_test(reformulate(names(wide)[-1], "V1"), wide), class = "krcd_limit_error")
})

test_that("what R would misread is refused", {
  expect_error(krcd_test(y ~ t + x | g | z, d), "Cannot read the |", fixed = TRUE)
  expect_error(krcd_test(y ~ t + (1 | id), d), "Cannot read the |", fixed = TRUE)
  expect_error(krcd_test(y ~ t + z:stats::offset(x), d), "a term of its own")
  expect_error(krcd_test(~ t + x, d), "must be a formula")
  expect_error(krcd_test(y ~ poly(t, 2) + x, d), "treatment must be one column")
  expect_error(krcd_test(y ~ t + log(xx), d), "no column 'xx'. Did you mean 'x'")
  expect_error(krcd_test(y ~ t + x, cbind(d, x = 1)), "more than one column named 'x'")
  expect_error(krcd_test(y ~ t + x, d, weights = d$typo), "is not a column")
  expect_error(krcd_test(y ~ t + x, d, groups = idd), "no column 'idd'")
  expect_error(krcd_test(y ~ t + x, d, weights = ~ id + w), "takes one column")
  expect_error(krcd_test(y ~ t + x, d, subset = c(TRUE, FALSE)), "each of the 300 rows")
  expect_error(krcd_test(y ~ t + x, d, grups = id), "Did you mean 'groups'")
  expect_error(krcd_test(y ~ t + x, d[0, ]), "no rows")
  expect_error(krcd_test(y ~ t + x), "no variable 'y'")
  expect_error(krcd_test(y ~ t + x, d, n_basis = NA), "n_basis must be")
  expect_error(krcd_test(y ~ t + e, transform(d, e = factor(NA))), "missing in 'e'")
})

test_that("a term that describes the design gives the argument that does", {
  skip_if_not_installed("survival")
  cluster <- survival::cluster
  expect_error(krcd_test(y ~ t + x + cluster(id), d), "groups=\"id\"", fixed = TRUE)
  expect_error(krcd_test(lm(y ~ t + x + cluster(id), d)), "groups=\"id\"", fixed = TRUE)
  expect_error(krcd_test(y ~ t + survival::frailty(id), d), "groups=\"id\"", fixed = TRUE)
  expect_error(krcd_test(y ~ t + frailty.gaussian(id), d), "groups=\"id\"", fixed = TRUE)
  expect_error(krcd_test(y ~ t + x:strata(g), d), "| g", fixed = TRUE, class = "krcd_error")
  expect_equal(rows_of(y ~ t + x, d, groups = id)$groups, d$id - 1)
  d$cluster <- d$z
  expect_equal(c(rows_of(y ~ t + cluster, d)$x), d$z)
})

test_that("every function refuses an argument that it does not know, or lacks one that it needs", {
  for (name in getNamespaceExports("krcd")) {
    for (argument in c("unheard_of", "vcov")) {
      arguments <- stats::setNames(list(1), argument)
      expect_error(do.call(name, arguments), argument, class = "krcd_option_error", label = name)
    }
  }
  for (f in list(krcd_test, krcd_compare, krcd_hausman, krcd_power, krcd_report)) {
    expect_error(f(), class = "krcd_error")
  }
  expect_error(krcd_test(y ~ t + x, design = d), "survey design as data")
  expect_error(krcd_test(y ~ t + x, d, treatment = nowhere), class = "krcd_error")
})

test_that("two groupings are never added up into one", {
  d$wave <- rep(1:10, each = 30)
  expect_error(krcd_test(y ~ t + x, d, groups = id + wave), "write ~ id + wave", fixed = TRUE)
  crossed <- "interaction(id, wave)"
  expect_error(krcd_test(y ~ t + x, d, groups = id^wave), crossed, fixed = TRUE)
  expect_error(krcd_test(y ~ t + x, d, strata = (id * wave)), crossed, fixed = TRUE)
  expect_error(krcd_hausman(y ~ t + x, d, entity = d$id + d$wave), "arithmetic")
  expect_error(krcd_test(y ~ t + x, d, groups = ~ (id * wave)), "interaction")
  both <- krcd_test(y ~ t + x, d, groups = ~ (id + wave))$study
  expect_equal(c(both$groups, both$second_groups), c(d$id, d$wave) - 1)
  size <- 100
  expect_length(unique(rows_of(y ~ t + x, d, groups = size * id + wave)$groups), 300)
  expect_length(unique(rows_of(y ~ t + x, d, groups = I(id + wave))$groups), 39)
  weights <- rows_of(y ~ t + x, d, weights = w * id)$weights
  expect_identical(rows_of(y ~ t + x, d, weights = ~ (w * id))$weights, weights)
})

test_that("instruments may be written in the formula", {
  set.seed(3)
  iv <- data.frame(z = rnorm(200), x = rnorm(200), u = rnorm(200), firm = rep(1:20, 10))
  iv <- transform(iv, t = z + u + rnorm(200), y = z + 2 * u + x + rnorm(200))
  plain <- krcd_hausman(y ~ t + x, iv, instruments = ~z)$statistic
  expect_equal(krcd_hausman(y ~ x | t ~ z, iv)$statistic, plain)
  expect_equal(krcd_hausman("y ~ x + [t ~ z]", iv)$statistic, plain)
  expect_equal(
    krcd_hausman(y ~ x | firm | t ~ z, iv)$statistic,
    krcd_hausman(y ~ t + x | firm, iv, instruments = ~z)$statistic
  )
  expect_error(krcd_hausman(y ~ t + x | z + x, iv), "x | t ~ z", fixed = TRUE)
})
