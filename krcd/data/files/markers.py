"""How people and programs write a missing value."""

import string

# Missing in any column.
ALWAYS = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL", "\\N"}
)

# Missing among numbers, dates or booleans; ordinary words in a text column.
AMONG_VALUES = ALWAYS.union(
    {"na", "N.A.", "n.a.", "NAN", "-nan", "null", "Null", "..", "._"},
    (f".{letter}" for letter in string.ascii_letters),
)

# The same, but with a warning: a dash or "none" can mean zero, and an error can hide a value.
DOUBTFUL = frozenset(
    {"-", "--", "\u2013", "\u2014", "?", "None", "none", "missing", "Missing", "MISSING"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)

ANY = AMONG_VALUES | DOUBTFUL
