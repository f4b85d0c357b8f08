"""The released figures that later code moves on purpose. CHANGELOG.md explains each to users.

A key is a shell pattern for a kind of result in `promises.py` and a path in its JSON, such as
"*censored*/measures/e_value", and its value is the reason. All below that path may differ.
"""

# A new fit of the same data gives another figure than the latest release gave.
REFITTED: dict[str, str] = {
    "*comparison/tests": "the copula test is a further row; the others are checked under results",
}

# A stored result shows another figure than it did, since that one is worked out on opening.
# "KIND/printed" stands for the figures of its text.
REOPENED: dict[str, str] = {}
