"""What each release stored still opens, and what it offered still works. See `record.py`."""

import gzip
import json
import pickle
import re
import warnings
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import promises
import pytest
from matplotlib import pyplot
from released.changed import DEFAULTS, REFITTED, REOPENED

import krcd
from krcd.findings import of_kind
from krcd.number_format import format_number

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/results.rds"))
PICKLES = [path for release in RELEASES for path in sorted(release.glob("*.pickle.gz"))]
PARTS = ("summary", "model", "leave_out", "effect", "study")
RESULTS = [path for path in PICKLES if not path.name.startswith(PARTS)]
# A later release may word a result better. Its figures stay.
WORDS = {"conclusion", "caveats", "blind", "notes", "reading", "krcd_version", "needs", "reason"}
WORDS |= {"verdict"}
LATEST = RELEASES[-1]
# The order of a sum differs between processors, and can reach a new fit's sixth decimal.
EXACT, ROUND_OFF = {"rel": 1e-9, "abs": 1e-12}, {"rel": 1e-4, "abs": 1e-5}

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_result = pytest.mark.parametrize("path", RESULTS, ids=lambda p: f"{p.parent.name}-{p.name}")


@cache
def stored(release, name):
    """Empty if that release did not record it."""
    for path in release.glob(f"{name}.json*"):
        content = path.read_bytes()
        return json.loads(gzip.decompress(content) if path.suffix == ".gz" else content)
    return {}


def listed(where, patterns):
    return any(fnmatch(where, pattern) for pattern in patterns)


def unpickled(path):
    for library in (np, pd):
        made_with = stored(path.parent, "libraries")[library.__name__]
        if int(library.__version__.split(".")[0]) < int(made_with.split(".")[0]):
            pytest.skip(f"{library.__name__} {library.__version__} cannot read a later's pickles")
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_holds(now, then, *, figures, where, but=REOPENED, within=EXACT):
    """`now` has every key of `then`, of the same type; with `figures`, the same values too."""
    figures = figures and not listed(where, but)
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{where}/{key} is gone"
            same = figures and key not in WORDS and not key.endswith("_reading")
            assert_holds(
                now[key], value, figures=same, where=f"{where}/{key}", but=but, within=within
            )
    elif isinstance(then, list):
        assert isinstance(now, list), where
        assert len(now) == len(then) or not figures, where
        for mine, theirs in zip(now, then, strict=False):
            assert_holds(mine, theirs, figures=figures, where=where, but=but, within=within)
    elif figures:
        near = pytest.approx(then, **within) if isinstance(then, float) else then
        assert now == near, where
    elif then is not None and now is not None:
        assert isinstance(now, (int, float) if type(then) in (int, float) else type(then)), where


@each_result
def test_a_pickle_opens_whole_and_prints_plots_and_reports(path, tmp_path):
    kind, result = path.name.partition(".")[0], unpickled(path)
    assert_holds(result.to_dict(), stored(path.parent, "results")[kind], figures=True, where=kind)
    if not listed(f"{kind}/printed", REOPENED):
        text = stored(path.parent, "printed").get(kind, "")
        if not getattr(result, "testable", True):  # which no longer prints its tables of zeros
            text = re.sub(r"(?m)^(.* expected  |z-scores|Directed|Overall).*", "", text)
        assert promises.figures(text) - promises.figures(promises.printed(result)) == set()
    for name in stored(path.parent, "interface")["attributes"][kind]:
        if (kind, name) != ("no_rows", "study"):
            getattr(result, name)
    summary = result.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert f"{result.nobs:,}" in text
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    if hasattr(result, "plot"):
        figure = result.plot()
        assert all(ax.has_data() for ax in figure.axes)
        pyplot.close(figure)
    if hasattr(result, "report"):
        result.report(tmp_path / "report.html")
        assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
@pytest.mark.parametrize(
    ("release", "kind"),
    [(release, kind) for release in RELEASES for kind in stored(release, "offered")],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_pickle_has_the_plots_and_follow_ups_that_it_had(release, kind, today):
    fit, offered = unpickled(release / f"{kind}.pickle.gz"), stored(release, "offered")[kind]
    for name in offered:
        if name in promises.PLOTS:
            figure = fit.plot(which=name)
            assert any(ax.has_data() for ax in figure.axes), name
            pyplot.close(figure)
            continue
        found = promises.FOLLOW_UPS[name](fit)
        assert np.isfinite(found), name
        if name == "sensitivity":
            assert found == pytest.approx(fit.effect.estimate)
        if name == "refit" and not fit.imputation_pvalues:
            assert found == pytest.approx(today[kind].pvalue, rel=1e-6)


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
@pytest.mark.parametrize(
    "path",
    [path for path in PICKLES if path.name.startswith(("model_", "study"))],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_pickled_model_or_study_is_fitted_as_its_data_are_today(path, today):
    kind, opened = path.name.partition(".")[0].removeprefix("model_"), unpickled(path)
    if kind == "study":
        kind, fit = "censored_controls", krcd.KRCD.from_study(opened).fit(horizon=2)
    else:
        fit = opened.fit()
        assert opened.fit(missing="raise").pvalue == fit.pvalue  # which reads the data again
    assert_holds(
        fit.to_dict(), today[kind].to_dict(), figures=True, where=kind, but=(), within=ROUND_OFF
    )


@pytest.mark.parametrize("kind", stored(LATEST, "results"))
def test_the_same_data_give_the_latest_releases_figures(kind, today):
    """If a figure is meant to move, list it in `changed.py`."""
    then, but = stored(LATEST, "results")[kind], REFITTED | REOPENED
    assert_holds(today[kind].to_dict(), then, figures=True, where=kind, but=but, within=ROUND_OFF)


@each_release
def test_pickled_rows_can_be_used_again(release, today, tmp_path):
    test, on_dask = (unpickled(release / f"{kind}.pickle.gz") for kind in ("test", "dask"))
    assert test.power([0.8], runs=2).detection.shape == (2,)
    test.report(tmp_path / "report.html", power=unpickled(release / "power.pickle.gz"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", krcd.KRCDWarning)
        again = unpickled(release / "model.pickle.gz").fit()
    assert again.pvalue == pytest.approx(today["test"].pvalue, rel=1e-6)
    assert krcd.KRCD.from_study(on_dask.study).fit().nobs == on_dask.nobs
    assert "Kernel Regression" in unpickled(release / "summary.pickle.gz").as_latex()


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_the_pickled_parts_of_a_result_open_and_go_in_its_report(release, tmp_path):
    kinds = ("controls", "effect", "leave_out", "sensitivity")
    fit, effect, hidden, analysis = (unpickled(release / f"{kind}.pickle.gz") for kind in kinds)
    then = stored(release, "results")["controls"]["effect"]
    assert (effect.estimate, effect.ols.std_err) == (then["estimate"], then["ols"]["std_err"])
    assert effect.conf_int == fit.effect.conf_int == pytest.approx(then["conf_int"])
    fit.report(tmp_path / "report.html", sensitivity=analysis, leave_out=hidden)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(format_number(value) in page for value in (*hidden.estimate, effect.estimate))
    assert fit.sensitivity("x").estimate == effect.estimate
    assert list(fit.leave_out().index) == list(hidden.index)
    reasons = unpickled(release / "controls_comparison.pickle.gz").reasons
    assert of_kind([reasons["me_icm"]], "needs_input")


@each_release
def test_todays_json_has_every_released_key(release, today):
    for kind, then in stored(release, "results").items():
        now = json.loads(json.dumps(today[kind].to_dict(), allow_nan=False))
        assert now["schema_version"] == then["schema_version"]
        assert_holds(now, then, figures=kind == "paper", where=kind)


def assert_accepts(now, then, where):
    """Every call that fitted `then` fits `now`, and means the same."""
    assert set(then.get("bases", ())) <= set(now.get("bases", ())), where
    old, new = then.get("parameters", []), now.get("parameters", [])
    by_position = [p for p in old if p[1].startswith("POSITIONAL")]
    for before, after in zip(by_position, new[: len(by_position)], strict=True):
        assert after[:2] == before[:2] and before[2] in (None, after[2]), where
    for name, kind, default in old:
        if kind == "KEYWORD_ONLY":
            free = default is None or (where, name) in DEFAULTS
            assert any(p[0] == name and (free or default == p[2]) for p in new), (where, name)
        elif kind == "VAR_KEYWORD":
            assert any(p[1] == kind for p in new), where
    required = {name for name, kind, default in new if default is None and "VAR" not in kind}
    assert required <= {name for name, _, default in old if default is None}, where
    for name, member in then.get("members", {}).items():
        assert_accepts(now["members"][name], member, f"{where}.{name}")


@each_release
def test_names_signatures_and_flags_stay(release, today):
    then = stored(release, "interface")
    for path, described in then["names"].items():
        assert_accepts(promises.describe(promises.resolve(path)), described, path)
    for kind, names in then["attributes"].items():
        assert set(names) <= set(dir(today[kind])), kind
    for command, flags in then["flags"].items():
        assert set(flags) <= set(promises.flags_of(command)), command


@each_release
def test_the_papers_method_and_explicit_kernels_keep_their_numbers(release):
    now = promises.paper_numbers()
    for key, columns in stored(release, "paper").items():
        for name, values in columns.items():
            np.testing.assert_allclose(now[key][name], values, rtol=1e-6, err_msg=f"{key} {name}")
