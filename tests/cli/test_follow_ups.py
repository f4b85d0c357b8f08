"""`krcd sensitivity` and `krcd leave-out`."""

import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest

import krcd
from krcd.cli.lists import covariate_groups
from krcd.errors import OptionError

FORMULA = "y ~ t + age + bmi + smoker"
STUDY = f'study.csv "{FORMULA}"'


@pytest.mark.parametrize(
    ("line", "given"),
    [
        ("", {}),
        ("--benchmarks smoker age+bmi", {"benchmarks": ["smoker", ["age", "bmi"]]}),
        ("--benchmarks body=age+bmi", {"benchmarks": {"body": ["age", "bmi"]}}),
        ("--multiples 0.1 0.2,0.3 --no-reduce", {"multiples": [0.1, 0.2, 0.3], "reduce": False}),
        ("--model linear --r-max 0.95", {"model": "linear", "r_max": 0.95}),
    ],
)
def test_sensitivity_gives_the_librarys_result(run, study, line, given):
    printed = run(f"sensitivity {STUDY} --groups site --json {line}")
    expected = krcd.test(study, FORMULA, groups="site").sensitivity(**given)
    assert (printed.status, printed.err) == (0, "")
    assert json.loads(printed.out) == expected.to_dict()


@pytest.mark.parametrize(
    ("line", "given"),
    [
        ("--top 2", {"top": 2}),
        ("--top all", {"top": None}),
        ("--covariates body=age+bmi", {"covariates": {"body": ["age", "bmi"]}}),
    ],
)
def test_leave_out_gives_the_librarys_result(run, study, line, given):
    printed = json.loads(run(f"leave-out {STUDY} --json {line}").out)
    fit = krcd.test(study, FORMULA)
    hidden = pd.DataFrame(printed["hidden"]).set_index("covariate")
    pd.testing.assert_frame_equal(hidden, fit.leave_out(**given))
    assert (printed["estimate"], printed["pvalue"]) == (fit.effect.estimate, fit.pvalue)


def test_leave_out_prints_a_row_for_each_covariate_and_a_reading(run):
    out = run(f"leave-out {STUDY}").out
    assert sorted(re.findall(r"(?m)^(\w+) +[\d.]+% ", out)) == ["age", "bmi", "smoker"]
    assert json.loads(run(f"leave-out {STUDY} --json").out)["conclusion"] in " ".join(out.split())


@pytest.mark.parametrize(
    ("word", "groups"),
    [
        ("a,b", {"a": ["a"], "b": ["b"]}),
        ("a + b", {"a + b": ["a", "b"]}),
        ("I(a + b == 2)", {"I(a + b == 2)": ["I(a + b == 2)"]}),
        ("g=poly(a, degree=2)+`b+c`", {"g": ["poly(a, degree=2)", "`b+c`"]}),
        ("age 65+", {"age 65+": ["age 65+"]}),
        ("x=1,2", {"x=1,2": ["x=1,2"]}),
    ],
)
def test_a_group_is_split_only_where_no_name_is(word, groups):
    assert covariate_groups([word], ["age 65+", "x=1,2"], "benchmarks") == groups


@pytest.mark.parametrize("word", ["a+", "=a", "g=", "g=h=a", ""])
def test_half_a_group_is_refused(word):
    with pytest.raises(OptionError, match="Write a group"):
        covariate_groups([word], [], "benchmarks")


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_a_plot_has_the_format_of_its_name(run, name, start):
    assert run(f"sensitivity {STUDY} --plot {name}").status == 0
    assert Path(name).read_bytes().startswith(start)
    assert sorted(os.listdir()) == [name, "study.csv"]


def test_power_reaches_the_plot(run):
    run(f"sensitivity {STUDY} --plot a.svg --power --shape binary --strengths 0.5 --runs 2")
    assert "binary one is seen" in Path("a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "part"),
    [("sensitivity --benchmarks", "sensitivity"), ("leave-out --covariates", "leave_out")],
)
def test_the_report_gets_what_was_printed(run, monkeypatch, line, part):
    given = {}
    monkeypatch.setattr(
        "krcd.cli.commands.write_report", lambda fit, _, **parts: given.update(parts, fit=fit)
    )
    command, flag = line.split()
    run(f"{command} {STUDY} {flag} body=age+bmi --negative-outcomes noise --report a.html")
    assert list(getattr(given[part], "benchmarks", given[part]).index) == ["body"]
    assert list(given["fit"].negative_controls.index) == ["noise"]


@pytest.mark.parametrize("command", ["test", "compare", "sensitivity", "leave-out"])
@pytest.mark.parametrize("formula", [FORMULA, "noise ~ t + age | site"])
def test_no_summary_gives_advice_in_python(run, command, formula):
    krcd.datasets.simulated_study(1000, confounded=True).set_axis(
        ["y", "t", "age", "bmi", "smoker"], axis=1
    ).eval("site = age % 30").eval("noise = bmi").to_csv("study.csv", index=False)
    printed = run(f'{command} study.csv "{formula}"')
    assert printed.status == 0
    assert re.findall(r"\w+\(\)|\w+=|\w+\(\w+=", printed.out) == []
    assert max(map(len, printed.out.splitlines())) <= 80
