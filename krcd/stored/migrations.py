"""All that has changed since a result was stored. A new field with a default needs no entry.

The pickles of 0.1.0 and 0.2.0 count as version 0. They name modules, which `krcd._released` serves.
Version 1, of 0.3.0, names classes and functions, which `kinds.py` lists beside their kinds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from krcd.findings import Finding
from krcd.stored.kinds import kind_of

Fields = dict[str, Any]
Record = Callable[..., Any]

# Raise it in the first release that stores anything in another way.
VERSION = 2

# Old names that now mean something else: the name, its last version, and the name that followed.
RENAMED = (
    ("Search", 0, "TraceFit"),
    ("Contrast", 0, "ZScores"),
    ("Moments", 0, "CovariateMoments"),
)

# Released notes were bare sentences. Those that code must know have these words, which are final.
_KINDS = {
    "the first fixed effect. Pass groups": "default_groups",
    "The rows were removed, so": "rows_removed",
    "that of a latent push": "latent_share",
    **{f"Needs {name}=": "needs_input" for name in ("instruments", "entity", "environment")},
}


def _with_kind(note: str) -> str:
    kinds = (kind for words, kind in _KINDS.items() if type(note) is str and words in note)
    return next((Finding(kind, note) for kind in kinds), note)


def _notes(fields: Fields, record: Record) -> Fields:
    return fields | {"notes": tuple(map(_with_kind, fields["notes"]))}


def _reasons(fields: Fields, record: Record) -> Fields:
    return fields | {"reasons": {key: _with_kind(why) for key, why in fields["reasons"].items()}}


def _estimates(fields: Fields, record: Record) -> Fields:
    import numpy as np  # `import krcd` does not wait for it

    values = np.array([fields.pop(name) for name in ("estimate", "noise", "spread")])
    own = {name: fields.pop(name) for name in ("covariance", "df")}
    names = ("effect", "noise", "spread")
    return fields | {"estimates": record("Estimates", names=names, values=values, **own)}


def former_function(*arguments: Any, **options: Any) -> None:
    """Stands for a function that was stored with some of its arguments. Only those are read."""
    raise NotImplementedError


def _partition_reader(fields: Fields, record: Record) -> Fields:
    def reader(stored: Any) -> Any:
        if not isinstance(stored, partial):
            return stored
        if stored.func is not former_function:  # a reader, and then a change to its blocks
            return partial(stored.func, reader(stored.args[0]), *stored.args[1:])
        *controls, plan, numeric_text, layout = stored.args
        named = {"plan": plan, "numeric_text": numeric_text, "layout": layout}
        return record("partition_reader", **named, controls=tuple(*controls))

    return fields | {"to_block": reader(fields["to_block"])}


def _one_cause(fields: Fields, record: Record) -> Fields:
    """Before competing risks, every level of a censored outcome but the event was censoring."""
    if fields["time"] is None or "causes" in fields:
        return fields
    return fields | {"causes": record("causes", censored=tuple(fields["outcome"].levels[:-1]))}


def _model_inputs(fields: Fields, record: Record) -> Fields:
    build, _ = fields.pop("_rebuild"), fields.pop("_data_options")
    if build is None:
        return fields
    names = ("data", "formula") if len(build.args) == 2 else ("endog", "treatment", "exog")
    return fields | {"_inputs": dict(zip(names, build.args, strict=True)) | build.keywords}


def _flat_study(fields: Fields, record: Record) -> Fields:
    """Instruments lay beside the rows. Each control, and the formula as written, was a study."""
    instruments, written = fields.pop("instruments"), fields.pop("as_written", None)
    controls, rows, parts = fields.get("negative_controls", ()), fields["rows"], {}
    if block := getattr(rows, "data", None):
        if instruments:
            parts["instruments"] = instruments.values
        if controls and block.controls is None:  # 0.2.0 kept them in their own studies alone
            parts["controls"] = _control_columns(block, fields["labels"], controls)
        data = record("block", **vars(block) | parts)
        fields["rows"] = record("rows_in_memory", data=data, n_groups=rows.n_groups)
    if written:
        own = {name: getattr(written, name) for name in ("rows", "labels", "n_second_groups")}
        fields["written"] = record("formula_as_written", **own)
    kept = ({name: v for name, v in vars(each).items() if name != "study"} for each in controls)
    fields["negative_controls"] = tuple(record("NegativeControl", **each) for each in kept)
    return fields | {"instrument_names": instruments and instruments.names}


def _control_columns(block: Any, labels: Any, controls: Any) -> Any:
    """A control's rows were some of the study's, in order. Their other columns show which."""
    import numpy as np

    def keys(rows: Any, names: Any, shared: list[str], part: str) -> list[bytes]:
        columns = [getattr(rows, part), *(rows.x[:, names.index(name)] for name in shared)]
        columns += [] if rows.weights is None else [rows.weights]
        return [row.tobytes() for row in np.column_stack(columns).astype(np.float32)]

    found = np.full((len(block), len(controls)), np.nan)
    for column, control in zip(found.T, controls, strict=True):
        own, names = control.study.rows.data, control.study.labels.covariates
        part, values = ("t", own.y) if control.kind == "outcome" else ("y", own.t)
        shared = [name for name in names if name in labels.covariates]
        rows = enumerate(keys(block, labels.covariates, shared, part))
        places = (
            next((place for place, row in rows if row == key), None)
            for key in keys(own, names, shared, part)
        )
        if None in (listed := list(places) if len(own) < len(block) else list(range(len(own)))):
            return None
        column[np.array(listed)] = values
    return found


# What a result once stored, and now derives from its fits.
_DERIVED = """
    fit labels nobs n_groups n_dropped method cov_type alpha n_basis bandwidth notes params_kls
    params params_hkls bse zvalues pvalues pvalues_bonferroni rank strength trace alpha_shares
    pvalue reject imputation_pvalues _tests _study _imputations _contrasts
"""


def _list_of_fits(fields: Fields, record: Record) -> Fields:
    """A result held one fit, already pooled; or with several arms, a whole result for each."""
    sample = record("sample", **{name: fields[name] for name in ("labels", "nobs", "n_groups")})
    study, pairs = fields["_study"], fields.get("_contrasts", ())
    studies = fields.get("_imputations") or ((study,) if study else ())
    if pairs:
        fits = [vars(pair.fits[0]) | {"level": level} for level, pair in enumerate(pairs, 1)]
    else:
        place = next((place for place, each in enumerate(studies) if each is study), 0)
        pooled = {"imputation": place, "imputation_pvalues": fields.get("imputation_pvalues", ())}
        fits = [vars(fields["fit"]) | pooled | {"sample": sample}]
    return {name: value for name, value in fields.items() if name not in _DERIVED.split()} | {
        "fits": tuple(record("fit", **fit) for fit in fits),
        "_studies": studies,
        "_fingerprints": fields.get("_fingerprints", ()),
        "_all_arms": sample if pairs else None,
    }


# By kind and a field that it once had: the field's new name, None if it is gone, or a
# function from the old fields to the new, which may make a record with `record(tag, **fields)`.
CHANGED: dict[tuple[str, str], str | Callable[[Fields, Record], Fields] | None] = {
    ("adjustment", "stands_in"): "linear_only",
    ("adjusted_effect", "covariance"): _estimates,
    ("adjusted_effect", "event_size"): None,
    ("Labels", "notes"): _notes,
    ("formula_terms", "labelled"): None,
    ("PowerResults", "notes"): _notes,
    ("SensitivityResults", "notes"): _notes,
    ("Comparison", "reasons"): _reasons,
    ("block", "proxies"): "controls",
    ("fit", "contrast"): "z_scores",
    ("rows_in_partitions", "to_block"): _partition_reader,
    ("column_layout", "time"): _one_cause,
    ("Study", "instruments"): _flat_study,
    ("KRCD", "_rebuild"): _model_inputs,
    ("KRCDResults", "fit"): _list_of_fits,
}


def current_kind(tag: str, version: int) -> str:
    for old, until, new in RENAMED:
        if tag == old and version <= until:
            tag = new
    return kind_of(tag)


def current_fields(tag: str, fields: Fields, record: Record) -> Fields:
    """The fields' own values are already today's."""
    for (owner, old), change in CHANGED.items():
        if owner != tag or old not in fields:
            continue
        if callable(change):
            fields = change(dict(fields), record)
        else:
            kept = {name: value for name, value in fields.items() if name != old}
            fields = kept if change is None else kept | {change: fields[old]}
    return fields
