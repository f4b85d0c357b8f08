"""Results side by side, against statsmodels' figures, and in each format."""

import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import krcd
from krcd.cli import main
from krcd.number_format import format_number, format_pvalue

AWKWARD = "=a_b & <i>50%</i> | $x$"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 900
    x, w, z, u = rng.normal(size=(4, n))
    t = 1 * (x - w + z + u > 0)
    y = -t + x + u + rng.normal(size=n)
    columns = {"y": y, "t": t, "x": x, "w": w, "z": z, "before": u + rng.normal(size=n)}
    columns |= {"ill": 1 * (y > 0), "years": rng.exponential(np.exp(-x)), "firm": np.arange(n) % 30}
    return pd.DataFrame(columns).assign(
        sex=rng.choice(["f", "m"], n), arm=rng.choice(list("abc"), n)
    )


@pytest.fixture(scope="module")
def fits(data):
    return {
        "Linear": krcd.test(data, "y ~ t + x + w | firm", instruments="z", pre_outcome="before"),
        "Binary": krcd.test(data, "ill ~ t + x + w"),
        AWKWARD: krcd.test(data, "Surv(years, ill) ~ t + x + w", horizon=1),
    }


@pytest.fixture(scope="module")
def table(fits):
    return krcd.table(fits)


def test_each_cell_is_its_results_figure(data, fits, table):
    def starts(label, column, value):
        return table.loc[label, column].startswith(f"{format_number(value, 3)} (")

    linear = fits["Linear"]
    assert starts("Difference, crude", "Linear", smf.ols("y ~ t", data).fit().params["t"])
    assert starts("Difference, adjusted flexibly", "Linear", linear.effect.estimate)
    assert starts("Difference, calibrated", "Linear", linear.calibrated.estimate.iloc[0])
    assert starts("Difference, 2SLS", "Linear", linear.hausman.estimates.coef["2SLS"])
    assert table.loc["First-stage F", "Linear"] == format_number(linear.hausman.first_stage_f, 3)
    risks = data.groupby("t").ill.mean()
    assert starts("Risk ratio, crude", "Binary", risks[1] / risks[0])
    assert table.loc["Risk, % (t = 1)", "Binary"] == format_number(100 * risks[1], 3)
    assert table.loc["Events (t = 0)", "Binary"] == str(data.ill[data.t == 0].sum())
    cox = smf.phreg("years ~ t", data, status=data.ill, ties="efron").fit()
    assert starts("Hazard ratio, crude", AWKWARD, np.exp(cox.params[0]))
    assert list(table.loc["KRCD, p-value"]) == [format_pvalue(f.pvalue) for f in fits.values()]
    assert table.loc["First-stage F", "Binary"] == ""


def test_each_arm_has_its_rows(data):
    found = krcd.table([krcd.test(data, "y ~ arm + x")])["(1)"]
    means = data.groupby("arm").y.mean()
    assert found["Difference, crude (c against a)"].startswith(format_number(means.c - means.a, 3))


def test_users_text_stays_text_in_each_format(table, tmp_path):
    assert r"=a\_b \& \textless{}i\textgreater{}50\%" in table.to_latex()
    assert r"Risk, \% (t = 1)" in table.iloc[:, :2].to_latex()
    assert "<i>" not in table.to_html() and "&amp; &lt;i&gt;50%" in table.to_html()
    markdown = table.to_markdown().splitlines()
    assert r"=a\_b &amp; &lt;i&gt;50%&lt;/i&gt; \| \$x\$" in markdown[0]
    assert len(markdown) == len(table) + 2 and len(set(map(len, markdown))) == 1
    table.to_markdown(tmp_path / "table.md")
    assert (tmp_path / "table.md").read_text(encoding="utf-8").splitlines() == markdown
    header, *rows = csv.reader(io.StringIO(table.to_csv()))
    assert header[-1] == f"'{AWKWARD}"
    assert [row[1] for row in rows] == list(table.Linear)  # negative estimates too
    assert pickle.loads(pickle.dumps(table)).to_latex() == table.to_latex()


def test_a_result_without_rows_says_why_it_has_no_crude_estimate(data):
    bare = krcd.test(data, "y ~ t + x")
    bare.remove_data()
    with pytest.warns(krcd.KRCDWarning, match="no crude estimate"):
        assert "Difference, crude" not in krcd.table(bare).index
    assert "Difference, adjusted flexibly" in krcd.table(bare, crude=False).index


@pytest.mark.parametrize(("given", "said"), [({}, "no result"), ({"a": 1}, "column a is a int")])
def test_what_is_no_result_is_refused(given, said):
    with pytest.raises(krcd.OptionError, match=said):
        krcd.table(given)


def test_the_shell_gives_the_same_table(data, tmp_path, capsys):
    data.to_csv(tmp_path / "study.csv", index=False)
    words = [str(tmp_path / "study.csv"), "y ~ t + x", "--also", "y ~ t + w", "--by", "sex"]
    assert main(["table", *words, "--to", "csv"]) == 0
    shown = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0, dtype=str)
    women = krcd.table(krcd.test(data[data.sex == "f"], "y ~ t + w"))
    assert shown.shape[1] == 6 and list(shown["sex = f (2)"]) == list(women["(1)"])


def test_maketables_takes_a_result_beside_a_statsmodels_fit(data, fits):
    maketables = pytest.importorskip("maketables")
    binary = fits["Binary"]
    models = [smf.ols("y ~ t + x", data).fit(), fits["Linear"], binary]
    cells = maketables.ETable(models, keep=["t"], exact_match=True).df.iloc[0]
    ratio = binary.measures.query("model == 'flexible' and measure == 'risk_ratio'").estimate.item()
    assert cells.iloc[1].startswith(f"{fits['Linear'].effect.estimate:.3f}")
    assert cells.iloc[2].startswith(f"{np.log(ratio):.3f}")


def test_a_crude_hazard_ratio_keeps_delayed_entry_and_drops_the_strata(data):
    late = data.assign(start=data.years * np.random.default_rng(2).uniform(0, 0.5, len(data)))
    fit = krcd.test(late, "Surv(start, years, ill) ~ t + x * w + strata(arm)")
    cox = smf.phreg("years ~ t", late, status=late.ill, entry=late.start, ties="efron").fit()
    crude = krcd.table(fit).loc["Hazard ratio, crude", "(1)"]
    assert crude.startswith(format_number(np.exp(cox.params[0]), 3))
