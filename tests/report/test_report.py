import base64
import csv
import io
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import krcd
from krcd.findings import of_kind
from krcd.number_format import format_number, format_pvalue
from krcd.present import sentences as reading
from krcd.present.report import rerun
from krcd.present.verdict import lead

FORMULA = "blood_pressure ~ exercise + age + bmi"
ODD = "<b>dose</b> $x_1$ & 5%"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.pieces = [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(text for tag, text in self.pieces if tag != "style")
        self.code = next(text for tag, text in self.pieces if tag == "code")
        self.headings = [text for tag, text in self.pieces if tag == "h2"]
        self.images = [attributes["src"] for tag, attributes in self.elements if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if data.strip():
            self.pieces.append((self.elements[-1][0], data))

    def drawn(self):
        pictures = (base64.b64decode(source.partition(",")[2]) for source in self.images)
        return [
            n.text for svg in pictures for n in ElementTree.fromstring(svg).findall(".//{*}text")
        ]


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    data = krcd.datasets.simulated_study(400, confounded=True)
    noisy = data.exercise + rng.normal(size=400)
    return data.assign(
        blood_pressure=data.blood_pressure + rng.random(400),
        z=noisy,
        band=np.array(["low", "mid", "high"])[np.digitize(noisy, [5, 8])],
        site=rng.integers(0, 30, 400),
        w=rng.uniform(1, 3, 400),
        wave=rng.integers(0, 25, 400),
        region=lambda rows: rows.site % 3,
    )


@pytest.fixture(scope="module")
def result(study):
    return krcd.test(study, FORMULA, instruments="z")


@pytest.fixture
def page(tmp_path):
    def write(reported, **options):
        reported.report(tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return write


def run(code, **given):
    exec(code, given)
    return given


def test_the_page_opens_with_the_conclusion_and_stands_alone(result, study, page):
    power = result.power([0.5, (0.6, 0.2)], runs=2, shape="binary", seed=3)
    report = page(result, power=power)
    assert report.headings[:3] == ["Findings", "The effect", "What would overturn it"]
    assert report.headings[-3:] == ["Limits", "Run it again", "What to do next"]
    assert "not been peer reviewed" in report.text and "AAAI 2026" in report.text
    assert "default-src 'none'" in report.source and "mathjax_ignore" in report.source
    assert report.text.index(result.conclusion) < report.text.index(power.conclusion)
    for sentence in (*reading.LIMITS, result.hausman.conclusion, f"krcd {krcd.__version__}"):
        assert sentence in report.text
    assert all(f"{z:.3f}" in report.text for z in result.zvalues)

    assert len(report.images) == 5
    assert all(source.startswith("data:") for source in report.images)
    assert not re.search(r"<script|<link|href=|url\(|@import|https?:", report.source)

    again = run(report.code, data=study)
    assert again["result"].to_dict() == result.to_dict()
    assert again["power"].to_dict() == power.to_dict()
    assert again["sensitivity"].to_dict() == result.sensitivity().to_dict()


def test_the_page_needs_no_row_and_shows_none(study, page):
    data = study.assign(age=study.age + 7_654_000, clinic="clinic of " + study.site.astype(str))
    result = krcd.test(data, FORMULA, groups="clinic")
    with_rows = page(result)
    result.remove_data()
    without = page(result)
    for report in (with_rows, without):
        assert not re.search(r"7,?654|7\.654e|clinic of", report.text + " ".join(report.drawn()))
    assert "The rows were removed" in without.text
    assert run(without.code, data=data)["sensitivity"].to_dict() == result.sensitivity().to_dict()


def test_the_papers_method_has_no_trace_and_lists_every_z_score(page):
    data = krcd.datasets.simulated_study(1000)
    result = krcd.test(data, FORMULA, method="paper", n_basis=999)
    report = page(result)
    assert len(report.images) == 1
    assert "Strength" not in report.text
    assert "no estimate of the effect" in report.text and "The effect" not in report.headings
    assert result.caveats[0] in report.text
    numbered = [text for tag, text in report.pieces if tag == "th" and text.isdecimal()]
    assert sorted(map(int, numbered)) == list(range(1, 1000))


def test_a_blind_result_says_so(study, page):
    assert "not testable" in page(krcd.test(study[:30], "blood_pressure ~ exercise")).text


def test_a_comparison_is_included(study, page):
    comparison = krcd.compare(study, FORMULA, instruments="z", entity="site")
    report = page(comparison)
    assert report.text.count(comparison.conclusion) == 1
    tags = [tag for tag, _ in report.elements]
    assert tags[tags.index("h2") :][:3] == ["h2", "div", "table"]
    assert report.text.index("KRCD (overall)") < report.text.index(comparison.conclusion)
    assert comparison.results["panel_hausman"].conclusion in report.text
    assert run(report.code, data=study)["comparison"].to_dict() == comparison.to_dict()


@pytest.mark.filterwarnings("error")
def test_names_show_as_typed_in_every_format(study, page):
    outcome = "=A1+1"
    hostile = "血圧 '\"); raise SystemExit # </code>\\"
    data = study.rename(columns={"blood_pressure": outcome, "exercise": ODD, "site": hostile})
    result = krcd.test(data, f"`{outcome}` ~ `{ODD}` + age", groups=hostile)
    report = page(result)
    assert f"{ODD} and {outcome}" in report.text
    assert hostile in report.text
    assert "b" not in {tag for tag, _ in report.elements}
    assert ODD in report.drawn()
    assert "$" not in report.source
    assert run(report.code, data=data)["result"].to_dict() == result.to_dict()

    summary = result.summary(full=True)
    assert "&lt;b&gt;dose&lt;/b&gt; &#36;x_1&#36; &amp; 5%" in summary.as_html()
    latex = r"\textless{}b\textgreater{}dose\textless{}/b\textgreater{} \$x\_1\$ \& 5\%"
    assert latex in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=A1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)


@pytest.mark.filterwarnings("error")
def test_a_script_that_no_font_here_has_is_left_to_the_browser(study, page):
    name = "\N{LINEAR B SYLLABLE B008 A}血圧रक्तचाप"
    result = krcd.test(study.rename(columns={"blood_pressure": name}), f"`{name}` ~ exercise + age")
    assert f"Residual of {name}" in page(result).drawn()


@pytest.mark.parametrize(
    "options",
    [
        {"treatment": "bmi", "weights": "w", "alpha": 0.1, "cov_type": "HC3"},
        {"method": "paper", "kernel": "gaussian", "n_basis": 7, "standardize": True},
        {"instruments": ["band", "log(w)", "z:age"], "groups": "site"},
        {"kernel": lambda a, b: (a @ b.T + 1) ** 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_code_repeats_the_result(study, options):
    result = krcd.test(study, FORMULA, **options)
    again = run(rerun.rerun_code(result, None, None), data=study, kernel=options.get("kernel"))
    assert again["result"].to_dict() == result.to_dict()


@pytest.mark.filterwarnings("ignore:Weak instruments")
@pytest.mark.parametrize(
    "term", ["z[1]", "poly(z, 1)", "`z 2`:age", "C(site > 9, Sum)", "z + log(w)"]
)
def test_the_code_gives_the_instruments_as_they_were_written(study, term):
    data = study.assign(**{"z[1]": study.z, "z 2": study.z})
    result = krcd.test(data, FORMULA, instruments=term, method="paper")
    code = rerun.rerun_code(result, None, None)
    assert f"instruments={[term]!r}" in code
    assert run(code, data=data)["result"].to_dict() == result.to_dict()


def test_the_code_keeps_instruments_that_only_chose_the_rows(study):
    data = study.assign(z=study.age.where(study.site != 3))  # a covariate, so Hausman cannot run
    comparison = krcd.compare(data, FORMULA, instruments="z", method="paper")
    assert "hausman" not in comparison.results
    again = run(rerun.rerun_code(comparison.krcd, None, comparison), data=data)
    assert again["result"].nobs == comparison.krcd.nobs < len(data)
    assert "instruments ['z'] are complete" in rerun.rerun_code(comparison.krcd, None, None)


def test_the_code_repeats_a_result_from_arrays(study):
    arrays = {"endog": study.blood_pressure, "treatment": study.exercise, "exog": study[["age"]]}
    result = krcd.KRCD(**arrays, weights=study.w).fit()
    again = run(rerun.rerun_code(result, None, None), **arrays, weights=study.w)
    assert again["result"].to_dict() == result.to_dict()


@pytest.mark.parametrize(
    "options",
    [
        {"instruments": "z"},
        {"instruments": "z", "cov_type": "HC2"},
        {"entity": "site", "cov_type": "cluster"},
        {"entity": "site", "cov_type": "HC1", "instruments": "z"},
        {"environment": "site", "method": "paper"},
        {"groups": "site", "strata": "region", "weights": "w", "negative_outcomes": "z"},
        {"groups": ["site", "wave"], "instruments": "z"},
        {"groups": ["site", "wave"], "entity": "site"},  # which the panel test cannot take
    ],
    ids=lambda options: "-".join(options),
)
def test_the_code_repeats_a_comparison(study, options):
    comparison = krcd.compare(study, FORMULA, **options)
    again = run(rerun.rerun_code(comparison.krcd, None, comparison), data=study)
    pd.testing.assert_frame_equal(again["comparison"].table, comparison.table)
    assert again["result"].to_dict() == comparison.krcd.to_dict()


def test_the_callers_style_neither_matters_nor_changes(study, page):
    result = krcd.test(study, FORMULA, method="paper")
    plain = page(result).source
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "svg.fonttype": "path"}):
        assert page(result).source == plain
        assert (matplotlib.rcParams["font.size"], matplotlib.rcParams["svg.fonttype"]) == (
            30,
            "path",
        )


def test_pyplots_figures_are_left_as_they_were(study, page):
    pyplot.switch_backend("agg")
    own = pyplot.figure()
    page(krcd.test(study, FORMULA, method="paper"))
    assert (pyplot.get_fignums(), own.axes) == ([own.number], [])
    pyplot.close(own)


def test_without_matplotlib_nothing_is_written(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(krcd.MissingDependencyError, match="pip install matplotlib"):
        result.report(tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []


def test_additions_from_another_study_are_refused(result, study, tmp_path):
    path = tmp_path / "report.html"
    for options, message in [
        ({"power": True}, "power must be"),
        ({"comparison": result}, "comparison must be"),
        ({"power": krcd.test(study[:200], FORMULA).power([0.5], runs=1)}, "other rows"),
        ({"comparison": krcd.compare(study, "bmi ~ age + exercise")}, "one study"),
    ]:
        with pytest.raises(krcd.OptionError, match=message):
            result.report(path, **options)
    assert not path.exists()


@pytest.mark.parametrize("name", ["report.pdf", "report.DOCX"])
def test_html_is_not_written_under_another_formats_name(result, tmp_path, name):
    with pytest.raises(krcd.FileError, match="A report is HTML"):
        result.report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_data_file_is_never_replaced(result, tmp_path):
    (tmp_path / "study.CSV").write_text("kept")
    with pytest.raises(krcd.FileError, match="named like a data file"):
        result.report(tmp_path / "study.CSV")
    assert (tmp_path / "study.CSV").read_text() == "kept"


def assert_repeats(report, result, **given):
    again = run(report.code, **given)
    assert again["result"].to_dict() == result.to_dict()
    return again


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {"groups": "site", "strata": "region", "weights": "w"}),
        ("", {"strata": "region"}),
        ("", {"groups": ["site", "wave"]}),
        (" | site + wave", {}),
        (" | site", {"cov_type": "HC1"}),
        (" | site", {"groups": "wave"}),
        ("", {"negative_outcomes": ["z", "log(w)"], "negative_exposures": "`z 2`"}),
        ("", {"negative_outcomes": "z 2", "negative_exposures": "I(`z 2` > 9)"}),
    ],
    ids=str,
)
def test_every_design_reports_and_repeats(study, page, effects, options):
    data = study.assign(**{"z 2": study.wave + study.w})
    result = krcd.test(data, FORMULA + effects, **options)
    hidden = result.leave_out(top=1)
    report = page(result, leave_out=hidden)
    assert "What would overturn it" in report.headings
    assert format_number(hidden.estimate.iloc[0]) in report.text
    again = assert_repeats(report, result, data=data)
    assert again["sensitivity"].to_dict() == result.sensitivity().to_dict()
    pd.testing.assert_frame_equal(again["leave_out"], hidden)


@pytest.fixture(scope="module")
def cohort(study):
    rng = np.random.default_rng(2)
    high = study.blood_pressure > study.blood_pressure.median()
    return study.assign(
        active=np.where(study.z > 7, "yes", "no"),
        ill=1 * high,
        state=np.where(high, "high", "normal"),
        visits=rng.poisson(1 + high),
        well=rng.integers(1, 3, 400),
        years=rng.exponential(9 - 3 * high),
        died=rng.integers(0, 2, 400),
        before=study.blood_pressure + rng.normal(0, 5, 400),
    )


@pytest.mark.filterwarnings("ignore::krcd.KRCDWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("state ~ active + age", {"event": "high", "reference": "yes", "estimand": "att"}),
        ("visits ~ active + age", {"family": "poisson"}),
        ("visits ~ active + age + offset(log(years))", {}),
        ("ill ~ active + age", {"family": "gaussian"}),
        ("ill ~ active + age", {"case_control": True}),
        ("ill ~ active + age | site", {"case_control": True}),
        ("ill ~ active + age", {"frequencies": "well"}),
        ("cbind(visits, well) ~ active + age", {}),
        ("Surv(years, died) ~ active + age", {}),
        ("Surv(years, state) ~ active + age", {"event": "high", "horizon": 4}),
        ("ill ~ band + age", {"reference": "mid", "negative_outcomes": "before"}),
        ("ill ~ C(region) + age", {"reference": 2}),
        ("blood_pressure ~ active + age + before", {"pre_outcome": "before"}),
    ],
    ids=str,
)
def test_the_code_repeats_every_kind_of_outcome_and_treatment(cohort, formula, options):
    result = krcd.test(cohort, formula, **options)
    again = run(rerun.rerun_code(result), data=cohort)
    # The code spells out a default horizon, so the note that explains it is not given again.
    notes = [note for note in result.notes if not of_kind([note], "default_horizon")]
    assert again["result"].to_dict() == result.to_dict() | {"notes": notes}


def test_the_measures_and_the_bracket_come_first_and_their_terms_are_defined(cohort, page):
    data = cohort.assign(before=cohort.years + cohort.w)
    result = krcd.test(data, "Surv(years, died) ~ active + age", pre_outcome="before", horizon=8)
    report = page(result)
    assert report.headings[:4] == [
        "Findings",
        "The effect",
        "Negative controls",
        "What would overturn it",
    ]
    findings = report.source.split("<section>")[1]
    assert all(
        format_number(limit, 3) in findings
        for limit in result.calibrated.loc[0, ["lower", "upper"]]
    )
    control = result.negative_controls.iloc[0]
    shown = " ".join(map(format_number, control[["estimate", "std_err", "lower", "upper"]]))
    assert shown in report.text
    defined = set(re.findall("<dfn>(.*?)</dfn>", report.source))
    assert defined >= {"E-value", "Hazard ratio", "RMST", "Propensity", "SMD", "Calibrated"}
    assert_repeats(report, result, data=data)


def test_imputations_report_and_repeat(study, page):
    rng = np.random.default_rng(1)
    copies = [study.assign(bmi=study.bmi + rng.normal(size=400) / 4, m=m) for m in range(3)]
    result = krcd.test(pd.concat(copies), FORMULA, imputation="m", negative_outcomes="w")
    report = page(result, leave_out=result.leave_out("bmi"))
    assert "a list of the 3 imputed" in report.code
    assert_repeats(report, result, data=copies)


def test_arrays_repeat_with_their_design_and_controls(study, page):
    arrays = {"endog": study.blood_pressure, "treatment": study.exercise, "exog": study[["age"]]}
    arrays |= {"groups": study.site, "strata": study.region, "negative_outcomes": study.z}
    result = krcd.KRCD(**arrays).fit()
    assert_repeats(page(result), result, **arrays)


def test_a_dask_result_reports_even_when_its_files_are_gone(study, page, tmp_path):
    frames = pytest.importorskip("dask.dataframe")
    study.to_csv(tmp_path / "rows.csv", index=False)
    data = frames.read_csv(tmp_path / "rows.csv", blocksize=12_000)
    result = krcd.test(data, FORMULA)
    assert_repeats(page(result), result, data=data)
    (tmp_path / "rows.csv").unlink()
    assert "What would overturn it" in page(result).headings


def test_a_result_whose_arrays_were_edited_still_reports(study, page):
    y, t, x = (study[c].to_numpy(float, copy=True) for c in ("blood_pressure", "exercise", "age"))
    result = krcd.KRCD(y, t, x).fit()
    y[:] = 0
    assert "could not be fitted on the rows" in page(result).text
    assert result.study.rows.nobs == 400


@pytest.mark.parametrize(
    "options",
    [
        {"benchmarks": ["bmi", ["age", "smoker"]], "multiples": [0.1, 0.5], "reduce": False},
        {"benchmarks": {"habits": ["bmi", "smoker"], "age": "age"}},
        {"benchmarks": []},
        {"model": "linear"},
        {"model": "linear", "benchmarks": "age", "r_max": 0.99},
    ],
    ids=str,
)
def test_a_given_sensitivity_replaces_the_default_and_repeats(study, page, options):
    result = krcd.test(study, FORMULA + " + smoker + I(age**2)")
    given = result.sensitivity(**options)
    report = page(result, sensitivity=given)
    for figure in (*given.bounds.estimate, given.estimate):
        assert format_number(figure) in report.text
    assert f"The E-value is {format_number(given.e_value, 3)}" in report.text
    assert ("Oster" in report.text) == (given.model == "linear")
    again = run(report.code, data=study)
    assert again["sensitivity"].to_dict() == given.to_dict()


def test_analyses_of_another_fit_or_type_are_refused(result, study, tmp_path):
    path, own = tmp_path / "report.html", result.leave_out(top=1)
    rescaled = study.assign(blood_pressure=study.blood_pressure * 10)
    for other in (krcd.test(rescaled, FORMULA), krcd.test(study, FORMULA, groups="site")):
        for name in ("sensitivity", "leave_out"):
            with pytest.raises(krcd.OptionError, match=f"{name} comes from a fit"):
                result.report(path, **{name: getattr(other, name)()})
    with pytest.raises(krcd.OptionError, match="sensitivity comes from a fit"):
        krcd.test(study, FORMULA, method="paper").report(path, sensitivity=result.sensitivity())
    wrong = [("sensitivity", own), ("sensitivity", False), ("leave_out", result.sensitivity())]
    wrong += [("leave_out", frame) for frame in (study, own[:0], own[["pvalue"]])]
    for name, value in wrong:
        with pytest.raises(krcd.OptionError, match=f"{name} must be"):
            result.report(path, **{name: value})
    assert not path.exists()


@pytest.mark.parametrize("kind", ["test", "paper", "comparison"])
def test_each_term_is_defined_in_the_section_that_first_uses_it(study, page, kind):
    options = {"method": "paper"} if kind == "paper" else {"negative_outcomes": "z"}
    report = page((krcd.compare if kind == "comparison" else krcd.test)(study, FORMULA, **options))
    source = re.sub(r'<details>.*?</details>|src="[^"]*"', "", report.source, flags=re.DOTALL)
    sections = source.lower().split("<section>")[1:]
    terms = ["basis", "z-score", *["kls", "hkls"] * (kind == "paper")]
    if kind != "paper":
        terms += ["trace", "robustness value", "partial r-squared", "directed", "negative control"]
    for term in terms:
        first = next(section for section in sections if term in section)
        assert any(term in name for name in re.findall("<dfn>(.*?)</dfn>", first)), term
    defined = re.findall("<dfn>(.*?)</dfn>", source)
    assert len(defined) == len(set(defined))


def test_a_flagged_control_opens_the_findings_and_is_the_first_thing_to_do(study, page):
    result = krcd.test(study, FORMULA, negative_outcomes="z")
    report = page(result)
    places = [report.text.index(sentence) for sentence in lead(result)]
    assert len(places) == 3 and places == sorted(places)
    assert lead(result)[0].startswith("A negative control shows an effect")
    assert report.headings[2] == "Negative controls"
    assert "What to do next Explain the effect found with z" in report.text


def test_a_separate_comparison_does_not_lend_its_p_values_to_this_results_names(
    result, study, page
):
    other = krcd.compare(study[:250], FORMULA, instruments="z")
    text = page(result, comparison=other).text
    assert "KRCD (overall) (separate run)" in text and "Hausman (separate run)" in text
    assert f"KRCD (separate run): {other.krcd.conclusion}" in text
    assert f"Durbin-Wu-Hausman: {result.hausman.conclusion}" in text
    assert text.index(format_pvalue(result.pvalue)) < text.index("A separate comparison")

    same = page(result, comparison=krcd.compare(study, FORMULA, instruments="z"))
    assert same.headings[0] == "The tests side by side" and "separate" not in same.text


def test_a_doubted_interval_is_followed_by_each_finding_once(study, page):
    result = krcd.test(study, FORMULA, groups="region")
    text = page(result).text
    opening = text[: text.index(page(result).headings[1])]
    assert opening.count("Do not trust that interval") == 1
    assert opening.count("(the robustness value)") == 1


def test_a_note_on_the_data_stands_once(study, page):
    result = krcd.test(
        study.assign(exercise=np.where(study.exercise > 6, "much", "little")), FORMULA
    )
    assert page(result).text.count("is coded 1 for") == 1
