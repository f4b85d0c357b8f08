import pytest

from krcd.cli.spelling import SHELL
from krcd.findings import call, option, speaking
from krcd.rbridge.dialect import R


@pytest.mark.parametrize(
    ("name", "value", "in_shell", "in_r"),
    [
        ("sep", ";", '--sep ";"', 'sep=";"'),
        ("sep", "\t", "--sep tab", 'sep="\\t"'),
        ("header", 3, "--header 3", "header=3"),
        ("dayfirst", True, "--dayfirst", "dayfirst=TRUE"),
        ("dayfirst", False, "--no-dayfirst", "dayfirst=FALSE"),
        ("top", None, "--top all", "top=NULL"),
        ("codes", ["a", "self rated"], '--codes a "self rated"', 'codes=c("a", "self rated")'),
        ("na_values", "", '--na-values ""', 'na_values=""'),
        ("na_values", -9, "--na-values=-9", "na_values=-9"),
        ("na_values", "$5", "--na-values '$5'", 'na_values="$5"'),
        ("na_values", "\\N", "--na-values '\\N'", 'na_values="\\\\N"'),
        ("imputation", ".imp", "--imputation .imp", 'imputation=".imp"'),
        ("negative_outcomes", ..., "--negative-outcomes", "negative_outcomes="),
    ],
)
def test_each_front_end_spells_an_option_its_own_way(name, value, in_shell, in_r):
    for dialect, spelt in ((SHELL, in_shell), (R, in_r)):
        with speaking(dialect):
            assert option(name, value) == spelt


def test_codes_by_column_and_functions():
    with speaking(SHELL):
        assert option("na_values", {"q 1": [-8, 9]}) == '--na-in "q 1" -8 --na-in "q 1" 9'
        assert call("leave_out") == "krcd leave-out"
    with speaking(R):
        assert (call("leave_out"), call("test")) == ("krcd_leave_out()", "krcd_test")
    assert call("leave_out") == "leave_out()"
