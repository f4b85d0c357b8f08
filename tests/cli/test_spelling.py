import pytest

from krcd.cli.spelling import as_flags


@pytest.mark.parametrize(
    ("message", "respelt"),
    [
        ('As in sep=";" and header=3.', 'As in --sep ";" and --header 3.'),
        ("Pass dayfirst=True or dayfirst=False.", "Pass --dayfirst or --no-dayfirst."),
        ('Use krcd.read(path, codes=["self rated"]).', 'Use --codes "self rated".'),
        ("as in na_values={'q 1': [-8, 9]}.", 'as in --na-in "q 1" -8 --na-in "q 1" 9.'),
        ("Pass codes=['a', 'b'].", "Pass --codes a b."),
        ('Pass na_values="NA", or na_values="".', 'Pass --na-values NA, or --na-values "".'),
        ("Pass na_values=-9.", "Pass --na-values=-9."),
        ('Pass na_values="$5".', "Pass --na-values '$5'."),
        ('Pass na_values="\\N".', "Pass --na-values '\\N'."),
        ('As in sheet="Wave 2".', 'As in --sheet "Wave 2".'),
        ('Pass thousands="\'".', 'Pass --thousands "\'".'),
        ("sep='\\t' does not apply.", "--sep tab does not apply."),
        ("Needs instruments=[...], or entity=.", "Needs --instruments, or --entity."),
        ("A panel's units need entity=, a row's id.", "A panel's units need --entity, a row's id."),
        ("Call sensitivity() or leave_out().", "Call krcd sensitivity or krcd leave-out."),
        ("Pass it as negative_outcomes=, or not.", "Pass it as --negative-outcomes, or not."),
        ("Pass imputation='.imp' to pool.", "Pass --imputation .imp to pool."),
        ("Merge strata, or leave strata out.", "Merge strata, or leave --strata out."),
        ("Pass groups or cov_type.", "Pass --groups or --cov-type."),
        ("alpha must be small. Lower n_basis.", "--alpha must be small. Lower --n-basis."),
    ],
)
def test_options_become_flags(message, respelt):
    assert as_flags(message) == respelt


@pytest.mark.parametrize(
    "message",
    [
        "The data has no column 'alpha=1', nor 'n_basis'.",
        "Cannot compute poly(x, degree=2).",
        "Pass raw=True, or give knots=.",
        "The treatment has few values.",
    ],
)
def test_other_text_is_left_alone(message):
    assert as_flags(message) == message


def test_an_unquoted_column_name_is_left_alone():
    assert as_flags("seed=1 varies; seed=2.", names=["seed=1"]) == "seed=1 varies; --seed 2."
