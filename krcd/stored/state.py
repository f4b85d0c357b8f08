"""A result as plain lists and dicts, around its arrays and frames.

Every dict of a state has a tag under the key "". A record's tag is its kind, from `kinds.py`, and
its other keys are its fields. What is not krcd's, such as a user's kernel or a Dask graph, stays as
it is, for pickle to store.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from krcd._version import __version__
from krcd.errors import FileError
from krcd.findings import Finding
from krcd.stored import migrations
from krcd.stored.catalogue import called
from krcd.stored.kinds import kind_of, name_of

TAG = ""
_COLLECTIONS = {kind.__name__: kind for kind in (tuple, set, frozenset)}


def to_state(value: Any) -> Any:
    """A part that occurs twice in `value` is one part of the state too."""
    return _once_each(_written)(value)


def from_state(state: Any, version: int, *, trusted: bool = True) -> Any:
    """Unless it is `trusted`, as a pickle must be, a state can hold data and nothing that runs."""
    if version > migrations.VERSION:
        raise FileError(f"This result was saved by a later krcd than {__version__}. Upgrade krcd.")
    return _once_each(partial(_read, version=version, trusted=trusted))(state)


def record(tag: str, /, **fields: Any) -> Any:
    """Today's record from the fields that it had in any release. No constructor is run."""
    fields = migrations.current_fields(tag := kind_of(tag), fields, record)
    return _made(_class(tag, fields), fields)


def migrated_fields(kind: type, fields: dict[str, Any]) -> dict[str, Any]:
    """Today's fields of a class, or of a user's subclass, from those of any release."""
    for base in kind.__mro__:
        fields = migrations.current_fields(kind_of(base.__name__), fields, record)
    return vars(_made(kind, fields))


def _once_each(convert: Callable[[Any, Callable[[Any], Any]], Any]) -> Callable[[Any], Any]:
    done: dict[int, tuple[Any, Any]] = {}  # each part is kept, or its id could be used again

    def visit(part: Any) -> Any:
        if part is None or type(part) in (bool, int, float, str):
            return part
        if id(part) not in done:
            done[id(part)] = part, convert(part, visit)
        return done[id(part)][1]

    return visit


def _written(value: Any, write: Callable[[Any], Any]) -> Any:
    kind = type(value)
    if kind is list:
        return list(map(write, value))
    if kind is dict or kind in _COLLECTIONS.values():
        items = map(list, value.items()) if kind is dict else value
        return {TAG: kind.__name__, "items": list(map(write, items))}
    if kind is partial:
        return {TAG: "partial", "items": write([value.func, value.args, value.keywords])}
    if inspect.isfunction(value) and called(name_of(kind_of(value.__name__))) == [value]:
        return {TAG: "function", "name": kind_of(value.__name__)}
    if not kind.__module__.startswith("krcd.") or kind not in called(kind.__name__):
        # Pickle finds a user's subclass of a result, whose fields are stored as any others.
        inherits = any(base.__module__ == "krcd.stored" for base in kind.__mro__)
        return (
            {TAG: "subclass", "items": [kind, write(stored_fields(value))]} if inherits else value
        )
    if kind is Finding:
        return {TAG: "finding", "items": write([value.kind, str(value), value.fields])}
    if "__reduce__" in vars(kind) and (recipe := value.__reduce__())[0] is kind:
        return {TAG: "call", "name": kind_of(kind.__name__), "items": write(list(recipe[1]))}
    if kind.__new__ is not object.__new__ and not declared_fields(kind):
        return value
    return {
        TAG: kind_of(kind.__name__),
        **{name: write(part) for name, part in stored_fields(value).items()},
    }


def stored_fields(value: Any) -> dict[str, Any]:
    """Those that are not derived from the others."""
    if isinstance(value, tuple):
        return dict(zip(value._fields, value, strict=True))  # type: ignore[attr-defined]
    if not hasattr(value, "__dict__"):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {
        name: part
        for name, part in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def _read(node: Any, read: Callable[[Any], Any], version: int, trusted: bool) -> Any:
    if type(node) is list:
        return list(map(read, node))
    if type(node) is not dict:
        return node
    tag, parts = node[TAG], {name: read(part) for name, part in node.items() if name != TAG}
    if tag == "dict" or tag in _COLLECTIONS:
        return _COLLECTIONS.get(tag, dict)(parts["items"])
    if tag == "finding":
        kind, words, fields = parts["items"]
        return Finding(kind, words, **fields)
    if tag in ("partial", "subclass", "function", "call"):
        if not trusted:
            raise _not_data(tag)
        return _code(
            tag, migrations.current_kind(parts.get("name", ""), version), parts.get("items")
        )
    tag = migrations.current_kind(tag, version)
    fields = migrations.current_fields(tag, parts, record)
    kind = _class(tag, fields)
    if not trusted and not _is_data(kind):
        raise _not_data(tag)
    return _made(kind, fields)


def _code(tag: str, name: str, items: Any) -> Any:
    if tag == "partial":
        return partial(items[0], *items[1], **items[2])
    if tag == "subclass":
        return _made(items[0], migrated_fields(*items))
    if len(found := called(name_of(name))) != 1:
        raise _unknown(name)
    return found[0](*items) if tag == "call" else found[0]


def _is_data(kind: type) -> bool:
    """The rest of the data layer holds formulas, which are code."""
    home = kind.__module__
    of_formula = home.startswith("krcd.data.") and home != "krcd.data.study"
    return not of_formula and "__call__" not in dir(kind)


def _class(tag: str, fields: dict[str, Any]) -> type:
    """Of two classes with one name, the one that has more of these fields."""
    found = [kind for kind in called(name_of(tag)) if isinstance(kind, type)]
    if not found:
        raise _unknown(tag)
    return max(found, key=lambda kind: len(fields.keys() & declared_fields(kind)))


def declared_fields(kind: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())


def _made(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    made, defaults = object.__new__(kind), {}
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING or field.name in fields:
            defaults[field.name] = field.default
    for name, value in (defaults | fields).items():
        # What has since become a property is worked out afresh.
        if not name.startswith("__") and not isinstance(getattr(kind, name, None), property):
            object.__setattr__(made, name, value)
    return made


def _unknown(name: str) -> FileError:
    return FileError(
        f"This result holds a {name!r}, which krcd {__version__} does not know. "
        "Open it with the krcd that saved it, or a later one."
    )


def _not_data(tag: str) -> FileError:
    return FileError(f"This result holds a {tag!r}, which is not data. Run the test again.")
