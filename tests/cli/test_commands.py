import html
import inspect
import io
import json
import os
import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

import krcd
from krcd import options
from krcd.cli import arguments, demo, flags
from krcd.detection.power.planting import NOISES, SHAPES
from krcd.effects.sensitivity.analysis import MODELS

FORMULA = "y ~ t + age + bmi"
STUDY = f'study.csv "{FORMULA}"'


def same(printed, result):
    assert (printed.status, printed.err) == (0, "")
    assert json.loads(printed.out) == result.to_dict()


@pytest.mark.parametrize(
    ("line", "given"),
    [
        ("", {}),
        ("--treatment bmi --alpha 0.1", {"treatment": "bmi", "alpha": 0.1}),
        ("--groups site --weights w", {"groups": "site", "weights": "w"}),
        ("--no-standardize --cov-type hc3", {"standardize": False, "cov_type": "HC3"}),
        ("--method paper --degree 3 --coef0 1", {"method": "paper", "degree": 3, "coef0": 1}),
        ("--kernel laplacian --bandwidth 2", {"kernel": "laplacian", "bandwidth": 2}),
        ("--n-basis 9 --ridge 1e-3", {"n_basis": 9, "ridge": 1e-3}),
    ],
)
def test_flags_give_the_librarys_result(run, study, line, given):
    same(run(f"test {STUDY} --json {line}"), krcd.test(study, FORMULA, **given))


@pytest.mark.parametrize(
    "line",
    [
        f"{STUDY} --instruments z noise",
        f"{STUDY} --instruments z,noise",
        f"--instruments z --instruments noise {STUDY}",
    ],
)
def test_hausman_takes_a_list_in_any_spelling(run, study, line):
    same(run(f"hausman --json {line}"), krcd.hausman(study, FORMULA, ["z", "noise"]))


def test_compare_gives_the_librarys_result(run, study):
    printed = run(
        f"compare {STUDY} --json --quiet --instruments z --entity site --environment site"
    )
    same(printed, krcd.compare(study, FORMULA, "z", "site", "site"))
    own = krcd.baselines.copula(study, FORMULA, groups="site").pvalue
    assert json.loads(printed.out)["results"]["copula"]["pvalue"] == pytest.approx(own)


def test_the_papers_method_prints_its_joint_test(run):
    assert "Differences jointly (F)" in run(f"test {STUDY} --method paper --full").out


def test_power_gives_the_librarys_result_and_reports_it(run, study):
    line = f"power {STUDY} --json --strengths 0.2 0.6:0.3 --runs 2 --shape binary --seed 4"
    power = krcd.test(study, FORMULA).power([0.2, (0.6, 0.3)], runs=2, shape="binary", seed=4)
    same(run(f"{line} --report power.html"), power)
    page = html.unescape(Path("power.html").read_text(encoding="utf-8"))
    assert power.conclusion in page
    assert shlex.join(shlex.split(f"krcd {line} --report power.html")) in page


def test_every_option_of_the_library_has_a_flag():
    library = {"test": krcd.test, "hausman": krcd.hausman, "compare": krcd.compare}
    for name, function in [
        *library.items(),
        ("power", krcd.KRCDResults.power),
        ("sensitivity", krcd.KRCDResults.sensitivity),
        ("sensitivity", krcd.test),
        ("leave-out", krcd.KRCDResults.leave_out),
        ("leave-out", krcd.test),
        ("test", krcd.read),
    ]:
        offered = set(arguments.COMMANDS[name].options)
        lacking = set(inspect.signature(function).parameters) - offered
        assert lacking <= {"self", "data", "source", "formula", "progress", "unknown", "options"}


def test_help_lists_the_librarys_choices():
    every = flags.STUDY | flags.METHOD | flags.SIMULATION | flags.SENSITIVITY
    choices = {"method": options.METHODS, "kernel": options.KERNELS, "cov_type": options.COV_TYPES}
    for name, known in (choices | {"shape": SHAPES, "noise": NOISES, "model": MODELS}).items():
        assert all(choice in every[name]["help"] for choice in known)


@pytest.mark.parametrize("command", arguments.COMMANDS)
def test_the_examples_in_help_parse(run, command):
    printed = run(f"{command} --help")
    examples = printed.out.partition("examples:\n")[2].splitlines()
    assert (printed.status, bool(examples)) == (0, True)
    for example in examples:
        assert arguments.parse(shlex.split(example.partition("<")[0])[1:]).command == command


def test_the_summary_gives_its_advice_in_flags(run):
    out = run(f"test {STUDY} --method paper --top 4 --full").out
    assert "--top all shows the 36 more" in out
    assert "--method adaptive" in " ".join(out.split())
    assert len(re.findall(r"(?m)^[\d.]+ (above|below)", run(f"test {STUDY} --top all").out)) == 40
    compared = run(f"compare {STUDY}").out
    assert "Needs --instruments." in compared
    assert max(map(len, (out + compared).splitlines())) <= 80


def test_standard_input_and_the_readers_flags(run, study, monkeypatch):
    gappy = study.assign(age=study.age.mask(study.index < 5))
    saved = gappy.to_csv(sep=";", decimal=",", na_rep="-9", index=False).replace("bmi", "BMI ")
    stdin = io.TextIOWrapper(io.BytesIO(f"Étude\n{saved}".encode("cp1250")))
    monkeypatch.setattr(sys, "stdin", stdin)
    reading = '--sep ";" --decimal , --encoding cp1250 --header 2 --na-values -9'
    same(run(f'test - "{FORMULA}" --json {reading}'), krcd.test(gappy, FORMULA))


def test_a_missing_code_for_one_column(run, study):
    coded = study.assign(age=study.age.mask(study.index < 5, 99), bmi=[*study.bmi[1:], 99])
    coded.to_csv("study.csv", index=False)
    gappy = coded.assign(age=study.age.mask(study.index < 5))
    printed = run(f"test {STUDY} --json --na-in age 99")
    assert json.loads(printed.out) == krcd.test(gappy, FORMULA).to_dict()
    # The other column's 99 stays a number, and the advice on it works.
    assert re.findall(r"--na-in \w+ 99", printed.err) == ["--na-in bmi 99"]
    both = run(f"test {STUDY} --json --na-in age 99 --na-in bmi 99")
    same(both, krcd.test(gappy.assign(bmi=gappy.bmi.mask(gappy.bmi == 99)), FORMULA))


def test_a_name_or_a_cell_is_never_run(run, study):
    code = "open('ran', 'w')"
    study[["y", "t", "age"]].assign(**{code: [code, "b"] * 150}).to_csv("study.csv", index=False)
    printed = run('test study.csv "y ~ t + ." --json')
    assert json.loads(printed.out)["covariates"][1].startswith(code)
    assert not os.path.exists("ran")


def test_warnings_go_to_standard_error_unless_quiet(run):
    line = 'test study.csv "y ~ t * age" --json'
    loud, quiet = run(line), run(f"{line} --quiet")
    assert re.fullmatch(r"krcd: warning: Terms that involve the treatment.*\n", loud.err)
    assert (quiet.err, quiet.out) == ("", loud.out)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "Start with one of test"),
        ("tset", 2, "Did you mean 'test'?"),
        ("test study.csv", 2, "required: FORMULA"),
        (f'test "{FORMULA}" study.csv', 2, "The file comes before the formula"),
        ("test study.csv y ~ t", 2, "Put the formula in quotes"),
        (f"test {STUDY} age", 2, "Did not expect 'age'"),
        (f"test --groups site w {STUDY}", 2, "--groups goes after FILE and FORMULA"),
        (f"power study.csv {STUDY}", 2, "takes one file"),
        (f"test study.csv {STUDY} --imputation w", 2, "one stacked file"),
        (f"power {STUDY} --imputation w", 2, "belongs to krcd test, krcd table"),
        (f"sensitivity {STUDY} --negative-outcomes z", 2, "no effect here without --report"),
        (f"sensitivity {STUDY} --power", 2, "no effect without --plot or --report"),
        (f"sensitivity {STUDY} --plot a.png --runs 5", 2, "--runs has no effect without --power"),
        (f"leave-out {STUDY} --covariates age --top 1", 2, "no effect with --covariates"),
        (f"sensitivity {STUDY} --plot a.html", 1, "ends in .png, .pdf or .svg"),
        (f"sensitivity {STUDY} --plot study.csv", 1, "it is the input"),
        (f"sensitivity {STUDY} --method paper", 1, "Leave out --method paper"),
        (f"sensitivity {STUDY} --r-max 0.9", 1, "needs --model linear"),
        (f"sensitivity {STUDY} --multiples 0", 1, "--multiples must be"),
        (f"sensitivity {STUDY} --benchmarks agee", 1, "--benchmarks has 'agee'"),
        (f"sensitivity {STUDY} --benchmarks g=age,bmi", 1, "Write a group as family=a+b"),
        (f"sensitivity {STUDY} --benchmarks g=age g=bmi", 1, "two groups called 'g'"),
        (f"leave-out {STUDY} --top 0", 1, "--top must be"),
        ('leave-out study.csv "y ~ t"', 1, "krcd leave-out has no covariate"),
        (f"test {STUDY} --groups site w --strata smoker", 1, "Give --groups the primary"),
        (f"test {STUDY} --negative-outcomes age", 1, "--negative-outcomes"),
        (f"test --n_basis 3 {STUDY}", 2, "Did you mean '--n-basis'?"),
        (f"test {STUDY} --entity site", 2, "belongs to krcd compare"),
        (f"test {STUDY} --alpha 5%", 2, "'5%' is not a number"),
        (f"test {STUDY} --top -1", 2, "not a number of rows"),
        (f"test {STUDY} --top 3 --json", 2, "--top has no effect"),
        (f"test {STUDY} --report -", 2, "needs a file's name"),
        (f"test {STUDY} --na-values 9 --na-in age 9", 2, "not both"),
        (f"power {STUDY} --strengths 0,5", 2, "decimal point"),
        ('test studdy.csv "y ~ t"', 1, "Did you mean 'study.csv'?"),
        ('test . "y ~ t"', 1, "is a folder"),
        ('test study.csv "y = t"', 1, "needs one ~"),
        ('test study.csv "y ~ t + log(age"', 1, "never closed"),
        ('test study.csv "y ~ t + I(1/0)"', 1, "Cannot compute"),
        ('test study.csv "y ~ t + capsys"', 1, "no column 'capsys'"),
        (f"test {STUDY} --alpha 5", 1, "--alpha must be between"),
        (f"test {STUDY} --groups sit", 1, "--groups sit is not a column"),
        (f"test {STUDY} --sheet 2", 1, "--sheet 2 does not apply"),
        (f"hausman {STUDY}", 1, "Give either --instruments"),
        ("demo --save study.csv", 1, "another file has that name"),
        ("demo --save study.xlsx", 1, "does not end in .csv"),
    ],
)
def test_a_mistake_is_one_line(run, line, status, message):
    printed = run(line)
    assert (printed.status, printed.out) == (status, "")
    assert re.fullmatch(r"krcd: error: .*\n", printed.err)
    assert message in printed.err


def test_the_flag_that_an_error_names_settles_it(run, study):
    amounts = [f"{1 + i % 9},{100 + i}" for i in range(300)]
    study[["y", "t"]].round().astype(int).assign(x=amounts).to_csv("study.csv", sep="\t")
    line = 'test study.csv "y ~ t + x"'
    mends = re.findall(r'--(?:decimal|thousands) ","', run(line).err)
    assert [run(f"{line} {fix}").status for fix in mends] == [0, 0]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("study.csv", "it is the input"),
        ("hard.html", "it is the input"),
        ("no/r.html", "no folder"),
    ],
)
def test_the_reports_path_is_checked_before_the_work(run, monkeypatch, path, message):
    before = Path("study.csv").read_bytes()
    os.link("study.csv", "hard.html")
    monkeypatch.setattr("krcd.cli.commands.read_for", lambda *_: pytest.fail("the file was read"))
    assert message in run(f"test {STUDY} --report {path}").err
    assert Path("study.csv").read_bytes() == before


def test_a_report_spares_a_file_redirected_to_standard_input(run):
    os.rename("study.csv", "study")
    original = os.dup(0)
    try:
        with open("study") as file:
            os.dup2(file.fileno(), 0)
        assert "it is the input" in run('test - "y ~ t" --report study').err
    finally:
        os.dup2(original, 0)
        os.close(original)


def test_a_report_that_fails_late_does_not_cost_the_result(run, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    printed = run(f"test {STUDY} --method paper --json --report out.html")
    assert (printed.status, json.loads(printed.out)["nobs"]) == (1, 300)
    assert "No space left" in printed.err
    assert os.listdir() == ["study.csv"]


def test_the_advice_on_a_labelled_scale_works(run, study):
    pytest.importorskip("pyreadstat")
    labels = {"w": {1: "poor", 2: "fair", 3: "good"}}
    study[["w", "t", "age"]].to_stata("study.dta", write_index=False, value_labels=labels)
    line = 'test study.dta "w ~ t + age" --json'
    assert "--codes w" in run(line).err
    same(run(f"{line} --codes w"), krcd.test(study, "w ~ t + age"))


def test_a_terminal_without_a_character_gets_an_escape(run, study, monkeypatch):
    study.rename(columns={"y": "血"}).to_csv("study.csv", index=False)
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert run('test study.csv "血 ~ t + age"').status == 0
    assert rb"\u8840" in terminal.buffer.getvalue()


def test_a_name_typed_under_an_ascii_locale_finds_its_column(run, study):
    renamed = study.rename(columns={"age": "âge", "z": "é"})
    renamed.to_csv("study.csv", index=False)
    line = 'hausman study.csv "y ~ t + âge" --instruments é --json'
    printed = run(line.encode().decode("ascii", "surrogateescape"))
    same(printed, krcd.hausman(renamed, "y ~ t + âge", "é"))


def test_the_demo_shows_a_whole_summary_and_then_a_bracket_that_holds_the_truth(run):
    printed = run("demo")
    assert (printed.status, printed.err) == (0, "")
    for part in ("KRCD test rejects", "Bonf. p", "Flexible adjustment"):
        assert part in printed.out
    assert re.findall(r"(?m)\d +(yes|no)$", printed.out) == ["no", "no", "yes"]
    unseen, flagged = re.findall(r"p\s=\s(\d[-.\de]*)", printed.out.partition("\n2. ")[2])
    assert float(flagged) < 0.05 < float(unseen)
    assert len(printed.out.splitlines()) <= 110
    assert max(map(len, printed.out.splitlines())) <= 80


def test_the_saved_demo_rejects_and_exits_0(run):
    assert [run("demo --save saved.csv").status for _ in range(2)] == [0, 0]
    expected = krcd.datasets.simulated_study(confounded=True)
    pd.testing.assert_frame_equal(pd.read_csv("saved.csv"), expected)
    printed = run(f'test saved.csv "{demo.SIMULATED}" --json')
    assert (printed.status, json.loads(printed.out)["reject"]) == (0, True)


@pytest.mark.parametrize("command", [name for name in arguments.COMMANDS if name != "demo"])
def test_each_option_of_the_library_has_its_flag(command):
    function = getattr(krcd.KRCDResults, command.replace("-", "_"), None)
    parameters = inspect.signature(function or getattr(krcd, command)).parameters.values()
    options = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
    unflagged = options - set(arguments.COMMANDS[command].options)
    assert unflagged <= {"self", "data", "formula", "progress", "results"}
