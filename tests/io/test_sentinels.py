import io

import numpy as np
import pandas as pd
import pytest

from krcd.data.files.reader import read, read_for
from krcd.data.files.sentinels import suspects
from krcd.errors import KRCDWarning

DRAWS = {
    "item": lambda rng, n: rng.integers(1, 3, n),
    "scale": lambda rng, n: rng.integers(1, 6, n),
    "age": lambda rng, n: rng.integers(18, 66, n),
    "old age": lambda rng, n: rng.integers(60, 100, n),
    "income": lambda rng, n: np.maximum(0, rng.normal(3e4, 2e4, n)).round(),
    "normal": lambda rng, n: rng.normal(size=n),
    "counts": lambda rng, n: rng.poisson(1.5, n),
    "long tail": lambda rng, n: rng.negative_binomial(0.5, 0.2, n),
    "lognormal": lambda rng, n: rng.lognormal(3, 1, n).round(),
    "change": lambda rng, n: rng.normal(6, 4, n).round(),
    "event time": lambda rng, n: rng.integers(-9, 10, n),
    "signs": lambda rng, n: rng.choice([-1, 1], n),
    "no middle": lambda rng, n: rng.choice([-2, -1, 1, 2], n),
    "doses": lambda rng, n: rng.choice([0, 1, 2, 4, 8], n),
    "squares": lambda rng, n: rng.choice([0, 1, 4, 9], n),
}


@pytest.mark.parametrize(
    ("draw", "codes"),
    [
        *[("item", [7, 9]), ("item", [-8]), ("item", [-9, -1, 8]), ("scale", [8, 9])],
        *[("age", [99]), ("age", [-1]), ("old age", [998, 999]), ("counts", [77, 88, 99])],
        *[("income", [-9, -8]), ("income", [999999]), ("normal", [-99]), ("normal", [99.9])],
    ],
)
def test_codes_that_stand_apart_are_found(draw, codes):
    values = np.r_[DRAWS[draw](np.random.default_rng(0), 300), np.repeat(codes, 4), np.nan]
    assert suspects(pd.Series(values)) == codes


@pytest.mark.parametrize("draw", DRAWS)
def test_ordinary_columns_are_seldom_suspected(draw):
    rng = np.random.default_rng(1)
    columns = [pd.Series(DRAWS[draw](rng, n)) for n in (30, 200, 2000) * 50]
    assert sum(bool(suspects(column)) for column in columns) <= 1


def test_the_warning_is_for_columns_in_use_and_its_advice_works():
    text = ("y,q\n" + "0.5,1\n1.5,2\n" * 20 + "2.5,7\n0.5,9\n").encode()
    with pytest.warns(KRCDWarning, match=r"7, 9 in 'q'.* na_values=\{'q': \[7, 9\]\}"):
        assert read(io.BytesIO(text))["q"].max() == 9
    assert read(io.BytesIO(text), na_values={"q": [7, 9]})["q"].max() == 2
    assert read_for(io.BytesIO(text), "y ~ 1")["q"].max() == 9
