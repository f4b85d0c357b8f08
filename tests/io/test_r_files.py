import gzip
import io

import numpy as np
import pandas as pd
import pytest
from rtools import run_r

from krcd.data.files.reader import read, read_for
from krcd.errors import FileError, KRCDWarning

SCRIPT = r"""
setwd(commandArgs(TRUE))
plain <- data.frame(y = c(0.1, NA, 1 / 3), n = 1:3, g = c("S\u00fcd", NA, "NA"))
for (how in c("gzip", "bzip2", "xz")) saveRDS(plain, paste0(how, ".rds"), compress = how)
saveRDS(plain, "bare.rds", compress = FALSE)
saveRDS(plain, "v2.rds", version = 2)
saveRDS(plain, "ascii.rds", ascii = TRUE)
saveRDS(tibble::as_tibble(plain), "tibble.rds")
saveRDS(dplyr::group_by(plain, n), "grouped.rds")
saveRDS(data.table::as.data.table(plain), "table.rds")
saveRDS(list(plain, note = "wave 2"), "listed.rds")
save(plain, file = "one.rda")
save(plain, file = "misnamed.rds")
fit <- lm(mpg ~ wt, mtcars)
twice <- function(x) 2 * x
counts <- 1:3
save(fit, twice, counts, plain, file = "work.RData")
logit <- glm(am ~ wt, binomial, mtcars)
cox <- survival::coxph(survival::Surv(mpg, am) ~ wt, mtcars)
imputed <- mice::mice(mice::nhanes, m = 2, maxit = 1, print = FALSE)
rest <- list(as.raw(1:3), 1i, sum, 1:1e9, quote(f(x)), stats::glm, as.environment("package:stats"))
suppressWarnings({
  save(logit, cox, imputed, rest, plain, file = "models.RData")
  save(logit, rest, plain, file = "text.RData", ascii = TRUE)
})
native <- file("native.rds", "wb")
invisible(serialize(plain, native, xdr = FALSE))
close(native)
saveRDS(plain, "hex.rds", ascii = NA)
saveRDS(data.frame(say = c("", "a b?\\?", "\"\n")), "escapes.rds", ascii = TRUE)
options(scipen = 999)
saveRDS(data.frame(id = as.character(c(1e5, 123456, 1e-4))), "scipen.rds")
options(scipen = 0)
long <- c(4123456789012341 + 0:3, -2^53)
saveRDS(data.frame(id = as.character(long)), "long.rds")
save(plain, mtcars, file = "two.RData")
save(fit, counts, file = "none.RData")
saveRDS(fit, "fit.rds")
saveRDS(plain[0, ], "empty.rds")
saveRDS(cbind(y = c(1.5, 2), x = c(3, NA)), "matrix.rds")

at <- as.POSIXct(c("2024-01-31 12:00:00.5", NA, "1960-06-01 08:00:00"), tz = "America/New_York")
saveRDS(tibble::tibble(
  whole = c(1L, NA, -3L), real = c(NaN, NA, Inf), truth = c(TRUE, NA, FALSE), void = NA,
  factor = factor(c("lo", NA, "hi"), c("lo", "mid", "hi")), added = addNA(factor(c("a", NA, "a"))),
  ordered = ordered(c("b", "a", NA), c("b", "a")),
  latin = iconv(c("caf\u00e9", "a", NA), "UTF-8", "latin1"), unsaid = NA_character_,
  spelt = as.character(c(100000L, NA, 7L)), spelt_real = as.character(c(1e5, NA, 0.1 + 0.2)),
  sorted = sort(c(3L, 1L, 2L)), id = bit64::as.integer64(c("9007199254740993", NA, "-1")),
  day = as.Date(c("2024-01-31", NA, "1500-03-01")), idate = data.table::as.IDate("2024-01-31"),
  at = at, parts = as.POSIXlt(c("2024-02-29 12:00", NA, "1960-06-01 08:00"), tz = "UTC"),
  stay = as.difftime(c(30, NA, 0.5), units = "hours"), clock = hms::hms(c(60, NA, 3600)),
  period = lubridate::days(c(2, NA, 0)) + lubridate::minutes(c(1, 2, 3)),
  scaled = scale(c(1, 2, 3)), pair = cbind(a = 1:3, b = 4:6), inner = data.frame(u = c(7, 8, 9)),
  sex = haven::labelled(c(2, haven::tagged_na("a"), 1), c(M = 1, F = 2, X = haven::tagged_na("a"))),
  pay = haven::labelled_spss(c(10, -1, 95), c(Lost = -1), na_values = -1, na_range = c(90, 99)),
  arm = haven::labelled(c("s", "d", NA), c(sham = "s", drug = "d"))
), "kinds.rds")
saveRDS(tibble::tibble(y = 1:2, bag = list(1:2, "a"), z = c(1i, 2)), "odd.rds")
"""
PACKAGES = ("tibble", "dplyr", "data.table", "haven", "bit64", "lubridate", "survival", "mice")
DAY, TIME, LENGTH = pd.Timestamp("2024-01-31"), pd.Timestamp, pd.Timedelta
KINDS = {
    "whole": [1, None, -3],
    "real": [None, None, np.inf],
    "truth": [True, None, False],
    "void": [None] * 3,
    "factor": ["lo", None, "hi"],
    "added": ["a", "<NA>", "a"],
    "ordered": ["b", "a", None],
    "latin": ["café", "a", None],
    "unsaid": [None] * 3,
    "spelt": ["100000", None, "7"],
    "spelt_real": ["1e+05", None, "0.3"],
    "sorted": [1, 2, 3],
    "id": [2**53 + 1, None, -1],
    "day": [DAY, None, TIME(np.datetime64("1500-03-01", "us"))],
    "idate": [DAY] * 3,
    "at": [TIME("2024-01-31 17:00:00.5"), None, TIME("1960-06-01 12:00")],
    "parts": [TIME("2024-02-29 12:00"), None, TIME("1960-06-01 08:00")],
    "stay": [LENGTH(hours=30), None, LENGTH(minutes=30)],
    "clock": [LENGTH(minutes=1), None, LENGTH(hours=1)],
    "period": [LENGTH(days=2, minutes=1), None, LENGTH(minutes=3)],
    "scaled": [-1, 0, 1],
    "pair.a": [1, 2, 3],
    "pair.b": [4, 5, 6],
    "inner.u": [7, 8, 9],
    "sex": ["F", None, "M"],
    "pay": [10, None, None],
    "arm": ["sham", "drug", None],
}
PLAIN = pd.DataFrame({"y": [0.1, np.nan, 1 / 3], "n": [1, 2, 3], "g": ["Süd", np.nan, "NA"]})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("r")
    run_r(SCRIPT, path, packages=PACKAGES)
    return path


def listed(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize(
    "name",
    [
        *("gzip.rds", "bzip2.rds", "xz.rds", "bare.rds", "v2.rds", "ascii.rds", "tibble.rds"),
        *("grouped.rds", "table.rds", "listed.rds", "one.rda", "misnamed.rds", "work.RData"),
        *("models.RData", "text.RData", "native.rds", "hex.rds"),
    ],
)
def test_each_way_to_save_a_frame(folder, name):
    for source in (folder / name, io.BytesIO((folder / name).read_bytes())):
        pd.testing.assert_frame_equal(read(source), PLAIN, check_exact=True)


def test_each_kind_of_column_with_its_na(folder):
    found = read(folder / "kinds.rds")
    assert {name: listed(column) for name, column in found.items()} == KINDS
    assert list(found["factor"].cat.categories) == ["lo", "mid", "hi"]
    assert (found["ordered"].cat.ordered, found["truth"].dtype) == (True, "boolean")
    assert found.attrs["value_labels"]["sex"] == {1: "M", 2: "F"}
    assert np.isnan(found["real"].to_numpy()[1] + 1)  # with no warning of R's signalling NaN


def test_text_is_spelt_as_r_spells_it(folder):
    assert listed(read(folder / "scipen.rds")["id"]) == ["100000", "123456", "0.0001"]
    assert listed(read(folder / "escapes.rds")["say"]) == ["", "a b?\\?", '"\n']


def test_codes_of_labels_and_factors(folder):
    found = read(folder / "kinds.rds", codes=["sex", "factor"], na_values={"factor": "lo"})
    assert (listed(found["sex"]), listed(found["factor"])) == ([2, None, 1], [None, None, 3])


def test_several_frames_need_a_choice(folder):
    path = folder / "two.RData"
    with pytest.raises(FileError, match=r"\['plain', 'mtcars'\].*sheet=\"plain\""):
        read(path)
    for cars in (read(path, sheet="mtcars"), read(path, sheet=2), read_for(path, "mpg ~ wt")):
        assert cars.loc["Valiant", "mpg"] == 18.1
    with pytest.raises(FileError, match="Did you mean 'mtcars'"):
        read(path, sheet="mtcar")
    with pytest.raises(FileError, match="does not apply"):
        read(folder / "gzip.rds", sheet="plain")


def test_a_matrix_with_column_names_is_a_table(folder):
    expected = pd.DataFrame({"y": [1.5, 2], "x": [3, np.nan]})
    pd.testing.assert_frame_equal(read(folder / "matrix.rds"), expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fit.rds", "no data frame .* it is an object of class 'lm'.*saveRDS"),
        ("none.RData", "'fit' is an object of class 'lm', 'counts' is a vector"),
        ("empty.rds", "no rows of data"),
    ],
)
def test_what_is_no_table_is_named(folder, name, message):
    with pytest.raises(FileError, match=message):
        read(folder / name)


def test_a_column_with_no_single_value_matters_only_if_asked_for(folder):
    with pytest.warns(KRCDWarning, match="Left out .*'bag' \\(a list\\), 'z' \\(a complex"):
        assert list(read(folder / "odd.rds")) == ["y"]
    assert list(read_for(folder / "odd.rds", "y ~ 1")) == ["y"]
    with pytest.raises(FileError, match=r"'bag' .* is a list"):
        read_for(folder / "odd.rds", "y ~ bag")


@pytest.mark.parametrize("name", ["gzip.rds", "work.RData", "models.RData"])
def test_a_file_cut_anywhere_is_refused(folder, name):
    data = gzip.decompress((folder / name).read_bytes())
    for size in [*range(8, len(data), len(data) // 20), len(data) - 1]:
        with pytest.raises(FileError, match="damaged"):
            read(io.BytesIO(data[:size]))


def test_long_identifiers_that_r_spelt_keep_every_digit(folder):
    ids = [str(4123456789012341 + i) for i in range(4)]
    assert read(folder / "long.rds").id.tolist() == [*ids, str(-(2**53))]
