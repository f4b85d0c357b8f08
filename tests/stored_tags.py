"""Write down the tags and fields that are stored today, for a test to hold krcd to.

    python tests/stored_tags.py

Run it when a class or a field is added. After a rename, let the test pass first.
"""

import json
from collections import defaultdict
from pathlib import Path

import dask.dataframe as dd
import promises

import krcd
from krcd.stored.migrations import VERSION
from krcd.stored.state import TAG, to_state

PINNED = Path(__file__).parent / "released" / "tags.json"
CONTAINERS = ("dict", "tuple", "set", "frozenset", "finding", "partial", "subclass")


def everything(results):
    """With the parts that are pickled alone."""
    data, test = promises.study(), results["test"]
    panel = krcd.KRCD.from_formula("y ~ t | site", dd.from_pandas(data, npartitions=1))
    return results | {
        "summary": test.summary(),
        "effect": test.effect,
        "study": test.study,
        "unclustered": panel.study.for_covariance("HC1"),
        "model": krcd.KRCD.from_formula(promises.FORMULA, data),
        "array_model": krcd.KRCD(data.y, data.t, data.x),
    }


def nodes(state):
    """Every part of a state, the leaves too."""
    yield state
    if type(state) in (list, dict):
        for part in state.values() if type(state) is dict else state:
            yield from nodes(part)


def tags(stored):
    """The fields under each record's tag. A function, or what one makes, has none."""
    found = defaultdict(set)
    for node in nodes(to_state(list(stored.values()))):
        if type(node) is dict and node[TAG] in ("function", "call"):
            found[node["name"]] |= set()
        elif type(node) is dict and node[TAG] not in CONTAINERS:
            found[node[TAG]] |= node.keys() - {TAG}
    return {tag: " ".join(sorted(found[tag])) for tag in sorted(found)}


if __name__ == "__main__":
    pinned = {"version": VERSION, "tags": tags(everything(promises.results()))}
    PINNED.write_text(json.dumps(pinned, indent=1) + "\n")
