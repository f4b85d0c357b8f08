"""What must hold of every study, tried on those of `random_studies`.

    python benchmarks/study_properties.py 0-4999
    python benchmarks/study_properties.py 17 230 --everything

Each study is fitted or refused, its figures are checked, and it is printed and stored. It is then
fitted once more under one change that must not matter. The figures of every plot are computed.
One study in five also gets its full summary and `krcd.table`, and one in a hundred is drawn and
reported. `--everything` does all of it for each study.
"""

import argparse
import json
import math
import pickle
import re
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
from random_studies import Draws, random_study

import krcd
from krcd.present.plots.choice import every_plot

IN_FULL, DRAWN = 0.2, 0.01
# Relative. Fits by iteration and nearly collinear bases need it.
TOLERANCE = 1e-3
TABLES = ("tests", "measures", "arms", "negative_controls", "calibrated", "curves", "checks")
KEYS = ("reference", "compared", "contrast", "level", "measure", "model", "check")
NEVER_MISSING = ("estimate", "lower", "upper", "pvalue")
FROM_ERRORS = ("bracket", "calibrated", "checks")  # a control counts by its precision
POINT_ESTIMATES = ("estimate", "risk", "adjusted_risk", "adjusted_mean", "adjusted_rate")


def require(holds, fault):
    if not holds:
        raise AssertionError(fault)


def fit(study):
    """The result, or the refusal."""
    try:
        return krcd.test(study.data, study.formula, progress=False, **study.options)
    except krcd.KRCDError as refusal:
        return refusal


def figures(result):
    """Every figure that a result gives: {(table, row): {column: number}}."""
    found = {("overall", ""): {"pvalue": result.pvalue, "nobs": result.nobs}}
    tables = {name: getattr(result, name) for name in TABLES}
    tables["hausman"] = result.hausman and result.hausman.measures
    for name, table in tables.items():
        if table is None:
            continue
        for label, values in zip(table.index, table.to_numpy(object).tolist(), strict=True):
            cells = dict(zip(table.columns, values, strict=True))
            words = " ".join(
                cell for cell in (label, *map(cells.get, KEYS)) if isinstance(cell, str)
            )
            numbers = {key: cell for key, cell in cells.items() if isinstance(cell, Real)}
            if name == "negative_controls" and math.isnan(numbers["estimate"]):
                require(
                    any(label in note for note in result.caveats),
                    f"no note says why {label} is not tested",
                )
                numbers = {}
            elif cells.get("reading", "").startswith("Not testable"):
                numbers = {}
            found[name, f"{words} {cells['time']:.6g}" if "time" in cells else words] = numbers
    for place, pair in enumerate(result.pairs):
        for name, own in (("effect", pair.effect), ("ols", pair.effect and pair.effect.ols)):
            if own:
                values = own.estimate, *own.conf_int, own.pvalue
                found[name, str(place)] = dict(zip(NEVER_MISSING, values, strict=True))
        if pair.bracket:
            found["bracket", str(place)] = dict(zip(("lower", "upper"), pair.bracket, strict=True))
    return found


def check_possible(found):
    for (name, words), row in found.items():
        where = f"in {name} {words}: {row}"
        for column, value in row.items():
            if math.isnan(value):
                require(column not in NEVER_MISSING, f"{column} is missing {where}")
            elif column.startswith("pvalue") or column in ("risk", "adjusted_risk"):
                require(0 <= value <= 1, f"{column} is no probability {where}")
            elif column.startswith("e_value"):
                require(value >= 1 - 1e-12, f"{column} is below 1 {where}")
            elif column.endswith(("rate", "rows", "events", "std_err", "time", "at_risk")):
                require(value >= 0, f"{column} is negative {where}")
        if "lower" in row:
            middle = row.get("estimate", row.get("risk", row["lower"]))
            require(row["lower"] <= middle <= row["upper"], f"the interval misses {where}")
            require(name == "negative_controls" or "ratio" not in words or row["lower"] >= 0, where)


def check_shown(result, depth):
    """`depth` is from 0 to 1, and the smaller it is the more is done."""
    texts = [repr(result), str(result.summary())]
    again = pickle.loads(pickle.dumps(result))
    stored, plots = json.dumps(again.to_dict(), allow_nan=False), every_plot(result)
    if depth < IN_FULL:
        require(json.dumps(result.to_dict()) == stored, "the pickle has other figures")
        texts += [str(result.summary(full=True)), krcd.table(result).to_csv()]
        texts.append(str(result.hausman and result.hausman.summary()))
    if depth < DRAWN:
        import matplotlib.pyplot as plt

        summary = result.summary(full=True)
        texts += [summary.as_html(), summary.as_latex(), summary.as_csv()]
        for which in plots:
            plt.close(result.plot(which=which))
        with tempfile.TemporaryDirectory() as folder:
            result.report(Path(folder) / "report.html")
    for text in texts:
        require(not re.search(r"\bnan\b", text), "nan is printed")


def shuffled(study, draws):
    if study.options.get("method") == "paper":  # its landmarks are the first rows
        return None
    order = draws.stream("order").permutation(len(study.data))
    return replace(study, data=study.data.iloc[order])


def in_other_units(study, draws):
    if study.options.get("method") == "paper":  # its kernel is of the columns as they are
        return None
    scale, origin = draws.one_of("units", [(1.8, 32), (-1, 0), (1e-3, 0.2), (1e4, -5e4)])
    d = study.data
    return replace(study, data=d.assign(x=scale * d.x + origin, w=12 * d.w + 70, b=1 - d.b))


def with_other_names(study, draws):
    if study.options.get("method") == "paper":  # so another reference level is another kernel
        return None
    rng, renamed = draws.stream("names"), {}
    for column in {"f", "site", "wave", "stratum", "set", "centre"}.intersection(study.data):
        levels = np.unique(study.data[column])
        names = [f"é {i}" for i in draws.stream(column).permutation(len(levels))]
        renamed[column] = study.data[column].map(dict(zip(levels, names, strict=True)))
    if rng.random() < 0.5:  # so that the smallest level is the reference
        renamed["f"] = renamed["f"].replace(renamed["f"].value_counts().idxmin(), "A")
    return replace(study, data=study.data.assign(**renamed))


def in_another_frame(study, draws):
    import polars
    import pyarrow

    kinds = {
        "dict": lambda d: d.to_dict("list"),
        "polars": polars.from_pandas,
        "arrow": pyarrow.Table.from_pandas,
        "nullable": lambda d: d.convert_dtypes(),
        "categories": lambda d: d.astype({"f": "category", "site": "category"}),
    }
    return replace(study, data=kinds[draws.one_of("frame", list(kinds))](study.data))


def on_dask(study, draws):
    import dask.dataframe as dd

    partitions = draws.one_of("partitions", [1, 3])
    return replace(study, data=dd.from_pandas(study.data, npartitions=partitions))


def with_other_errors(study, draws):
    if {"groups", "strata"} & set(study.options):  # which leave no choice
        return None
    others = [kind for kind in ("nonrobust", "HC1", "HC3") if kind != study.options.get("cov_type")]
    return replace(study, options=study.options | {"cov_type": draws.one_of("errors", others)})


# How often each is the one that is tried. A fit on Dask costs twenty in memory.
CHANGES = {
    shuffled: 10,
    in_other_units: 14,
    with_other_names: 12,
    in_another_frame: 4,
    on_dask: 1,
    with_other_errors: 8,
}
# These may be refused for what they ask, as leverage is with two fixed effects.
MAY_BE_REFUSED = (on_dask, with_other_errors)


def check_same(study, before, change, changed):
    """`before` are the study's figures, or its refusal."""
    after = fit(changed)
    refusals = [each for each in (before, after) if isinstance(each, krcd.KRCDError)]
    if len(refusals) == 1:
        excused = change in MAY_BE_REFUSED and isinstance(refusals[0], krcd.OptionError)
        require(excused, f"only one is refused: {refusals[0]}")
    if refusals:
        return
    after = figures(after)
    check_possible(after)
    if change is with_other_errors:
        before, after = (
            {key: row for key, row in each.items() if key[0] not in FROM_ERRORS}
            for each in (before, after)
        )
    require(before.keys() == after.keys(), f"only one has {before.keys() ^ after.keys()}")
    flexible = any(name == "measures" and "flexible" in words for name, words in before)
    for (name, words), row in before.items():
        # With t:x, the formula's coefficient of t is the effect at x = 0.
        as_written = name == "ols" or "formula" in words or (name == "effect" and not flexible)
        as_written |= "instrumental" in words
        if as_written and "t:x" in study.formula and change is in_other_units:
            continue
        for column, one in row.items():
            two = after[name, words][column]
            if change is with_other_errors and column not in POINT_ESTIMATES:
                continue
            same = math.isclose(one, two, rel_tol=TOLERANCE, abs_tol=TOLERANCE / 10)
            moved = f"{column} moves from {one:.6g} to {two:.6g} in {name} {words}"
            require(same or (math.isnan(one) and math.isnan(two)), moved)


def check_study(seed, everything=False):
    """Whether it was fitted, and the changes tried. Raises if a property fails."""
    study, draws = random_study(seed), Draws(seed)
    step, tried = "fitting", []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", krcd.KRCDWarning)
        try:
            result = fit(study)
            if fitted := not isinstance(result, krcd.KRCDError):
                step = "its figures"
                check_possible(found := figures(result))
                step = "showing it"
                check_shown(result, 0 if everything else draws.stream("depth").random())
            for change in CHANGES if everything else [draws.one_of("change", CHANGES)]:
                changed = change(study, draws)
                if changed is None and not everything:
                    change = in_another_frame if "method" in study.options else shuffled
                    changed = change(study, draws)
                if changed is not None:
                    step = change.__name__
                    check_same(study, found if fitted else result, change, changed)
                    tried.append(step)
        except Exception as error:
            raise AssertionError(f"{study}\n    {step}: {_described(error)}") from error
    return fitted, tried


def _described(error):
    if isinstance(error, AssertionError) and error.args:
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    last = next((frame for frame in reversed(frames) if "krcd" in Path(frame.filename).parts), None)
    return f"{error!r}" + (f" at {Path(last.filename).name}:{last.lineno}" if last else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="+", help="each a number, or a range such as 0-4999")
    parser.add_argument("--everything", action="store_true", help="every change, plot and report")
    given, counts = parser.parse_args(), Counter()
    ranges = [list(map(int, text.split("-"))) for text in given.seeds]
    for seed in (seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)):
        try:
            fitted, tried = check_study(seed, given.everything)
            counts.update(["fitted" if fitted else "refused", *tried * fitted])
        except AssertionError as error:
            counts["failed"] += 1
            print(error, flush=True)
    print(f"Seeds {' '.join(given.seeds)}: {dict(counts.most_common())}")
    return int("failed" in counts)


if __name__ == "__main__":
    sys.exit(main())
