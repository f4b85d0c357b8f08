"""A stored result is a plain state, which outlives a move of its class and a migrated rename."""

import copy
import dataclasses
import inspect
import json
import pickle
from functools import partial

import numpy as np
import promises
import pytest
import stored_tags

import krcd
from krcd.data.r.wire import dumps, loads
from krcd.findings import Finding
from krcd.rbridge.objects import r_object
from krcd.rbridge.state import unpacked
from krcd.stored import load, migrations
from krcd.stored.catalogue import called
from krcd.stored.kinds import KINDS, name_of
from krcd.stored.state import TAG, from_state, to_state


@pytest.fixture(scope="module")
def stored(today):
    return stored_tags.everything(today)


def again(value):
    return pickle.loads(pickle.dumps(value))


def test_each_pinned_tag_and_field_is_kept_or_migrated(stored):
    pinned, now = json.loads(stored_tags.PINNED.read_text()), stored_tags.tags(stored)
    lost = []
    for old, fields in pinned["tags"].items():
        tag = migrations.current_kind(old, pinned["version"])
        if len(called(name_of(tag))) != 1:
            lost.append(f"{tag} names {len(called(name_of(tag)))} things")
        elif tag in now:
            changes = {
                name: how for (owner, name), how in migrations.CHANGED.items() if owner == tag
            }
            was, present = set(fields.split()), set(now[tag].split())
            if any(callable(changes.get(name)) for name in was - present):
                continue
            was = {changes[n] if n in changes.keys() - present else n for n in was} - {None}
            lost += [f"{tag}.{name} is gone" for name in was - present]
            new = [name for name in present - was if not has_default(called(name_of(tag))[0], name)]
            lost += [f"{tag}.{name} has no default" for name in new]
    assert not lost, "Add each to krcd/stored/migrations.py, then run tests/stored_tags.py"


def test_a_state_names_only_kinds_and_a_result_no_function(stored):
    assert all(len(called(name_of(kind))) == 1 for kind in KINDS)
    assert set(stored_tags.tags(stored)) <= set(KINDS)
    results = [value for value in stored.values() if not hasattr(value, "rows")]
    assert results and not any(
        node[TAG] in ("function", "partial") if type(node) is dict else inspect.isfunction(node)
        for node in stored_tags.nodes(to_state(results))
    )


def has_default(kind, name):
    if issubclass(kind, tuple):
        return name in kind._field_defaults
    field = getattr(kind, "__dataclass_fields__", {}).get(name)
    return hasattr(kind, name) or (field and field.default_factory is not dataclasses.MISSING)


def test_a_pickle_names_only_the_entry_point_and_opens_the_same(stored, tmp_path):
    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    for kind, result in stored.items():
        named = set()
        (tmp_path / kind).write_bytes(pickle.dumps(result))
        with (tmp_path / kind).open("rb") as file:
            opened = Listing(file).load()
        named -= {"krcd.effects.subset._keeping"}  # in the Dask graph of a pair of arms
        assert {name for name in named if name.startswith("krcd")} == {"krcd.stored.load"}, kind
        assert type(opened) is type(result)
        for form in {"to_dict", "as_html"} & set(dir(result)):
            assert getattr(opened, form)() == getattr(result, form)(), kind


def test_rows_and_models_can_be_used_again(stored):
    on_dask = again(stored["dask"])
    assert krcd.KRCD.from_study(on_dask.study).fit().pvalue == pytest.approx(on_dask.pvalue)
    assert again(stored["model"]).fit(groups="site").n_groups == 30


def test_rows_are_stored_once_and_a_copy_can_drop_them(stored):
    model = stored["model"]
    one, other = again([model.fit(method="paper", n_basis=size) for size in (3, 4)])
    assert one.study.rows.data.x is other.study.rows.data.x
    bare = copy.copy(one)
    assert bare.fit is one.fit
    bare.remove_data()
    assert one.study.rows.data.y.tobytes() in pickle.dumps(one)
    assert one.study.rows.data.y.tobytes() not in pickle.dumps(bare)
    assert copy.deepcopy(one).study.rows.data.x is not one.study.rows.data.x


def power_kernel(a, b, degree):
    return (1 + a @ b.T) ** degree


class Annotated(krcd.Estimate):
    pass


def test_a_users_kernel_and_subclass_are_left_to_pickle():
    kernel = partial(power_kernel, degree=2)
    fit = krcd.test(promises.study(), "y ~ t + x", method="paper", kernel=kernel, n_basis=4)
    assert again(fit).options.kernel(np.ones((1, 1)), np.ones((1, 1))) == 4
    assert again(Annotated(1.0, 0.5, 9, 0.05)) == Annotated(1.0, 0.5, 9, 0.05)


def test_a_finding_keeps_its_kind(stored):
    note = again(stored["study"].with_notes(Finding("lag", "Words.", by=(1, 2)))).labels.notes[-1]
    assert (note, note.kind, note.fields) == ("Words.", "lag", {"by": (1, 2)})


def test_a_rename_is_one_line_and_a_default_none(monkeypatch):
    monkeypatch.setattr(migrations, "RENAMED", (("Names", 0, "Labels"),))
    monkeypatch.setitem(migrations.CHANGED, ("Labels", "response"), "outcome")
    labels = load(0, {TAG: "Names", "response": "y", "treatment": "t", "covariates": to_state(())})
    assert labels == type(labels)("y", "t", ())
    with pytest.raises(krcd.FileError, match=r"'Names', which krcd .* does not know"):
        load(1, {TAG: "Names"})
    with pytest.raises(krcd.FileError, match="saved by a later krcd"):
        load(migrations.VERSION + 1, {TAG: "Labels"})


@pytest.mark.parametrize(
    "state",
    [
        {TAG: "function", "name": "read"},
        {TAG: "call", "name": "read", "items": ["study.csv"]},
        {TAG: "Expression"},
    ],
)
def test_a_state_from_r_holds_nothing_that_runs(state):
    with pytest.raises(krcd.FileError, match="is not data"):
        from_state([state], migrations.VERSION, trusted=False)


@pytest.mark.parametrize(
    "kind",
    [
        "imputations",
        "comparison",
        "dask",
        "power",
        "arms",
        "censored",
        "ratio_sensitivity",
        "corrected",
    ],
)
def test_the_state_in_r_gives_the_same_result(kind, today):
    result = today[kind]
    saved = loads(dumps(r_object(result)))
    assert unpacked(saved).to_dict() == result.to_dict()
    if kind == "comparison":
        rows = result.krcd.study.rows.data.y
        np.testing.assert_array_equal(unpacked(saved).krcd.study.rows.data.y, rows)
        assert not np.isin(rows, saved["state"]["numbers"]).any()


def test_new_tables_and_results_reach_r_in_its_own_forms(today):
    arms, corrected = (r_object(today[kind]).value for kind in ("arms", "corrected"))
    for table in (arms["measures"], arms["arms"], arms["balance"], corrected["corrected"]):
        assert table.attributes["class"] == "data.frame"
    assert tuple(corrected["bracket"]) == today["corrected"].bracket
    assert arms["contrasts"]["c"].attributes["class"] == ["krcd", "htest"]
    again = unpacked(loads(dumps(arms["contrasts"]["c"])))
    assert again.sensitivity().to_dict() == today["arms"].contrasts["c"].sensitivity().to_dict()
