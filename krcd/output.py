"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO

from krcd.errors import FileError

Path = str | os.PathLike[str]


def check_writable(path: Path, spare: Mapping[str, Path | int] | None = None) -> None:
    """Raise now what `write_whole` would raise after the work.

    `spare` describes files, given by path or descriptor, that `path` must not be under any name.
    """
    with _draft(path, spare or {}):
        pass


def write_whole(path: Path, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, beside `path`, then move it into place in one step."""
    with _draft(path, {}) as (draft, target):
        with draft:
            draft.write(content.encode() if isinstance(content, str) else content)
            draft.flush()
            os.fsync(draft.fileno())
        os.replace(draft.name, target)


@contextmanager
def _draft(path: Path, spare: Mapping[str, Path | int]) -> Iterator[tuple[IO[bytes], str]]:
    """An empty file beside the target, removed on the way out, and the target's real path."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Expected the path of a file to write, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise FileError(f"Cannot write {name!r}: that is not a file name.")
    try:
        mode = _mode_of_replaceable(name, spare)
        # Through a symbolic link, so that the link survives.
        target = os.path.realpath(os.path.expanduser(name))
        folder = os.path.dirname(target)
        if not os.path.isdir(folder):
            raise FileError(f"Cannot write {name!r}: there is no folder {folder!r}. Create it.")
        temporary = os.path.join(folder, f".krcd-{secrets.token_hex(8)}.tmp")
        try:
            with open(temporary, "xb") as draft:
                if mode is not None:
                    with suppress(OSError):  # some network drives have no modes
                        os.chmod(temporary, mode)
                yield draft, target
        finally:
            with suppress(OSError):
                os.unlink(temporary)
    except OSError as error:
        cause = error.strerror or error
        raise FileError(f"Cannot write {name[:200]!r}: {cause}. Choose another path.") from error


def _mode_of_replaceable(name: str, spare: Mapping[str, Path | int]) -> int | None:
    """The permissions of the file that is there now, if there is one and it may be replaced."""
    path = os.path.expanduser(name)
    if os.path.isdir(path) or not os.path.basename(path):
        raise FileError(f"Cannot write {name!r}: it names a folder. Add a file name.")
    try:
        present = os.stat(path)
    except FileNotFoundError:
        # "absent/../study.csv" is not found, yet resolves to a file that may well exist.
        resolved = os.path.realpath(path)
        if not os.path.exists(resolved):
            return None
        path, present = resolved, os.stat(resolved)
    if not stat.S_ISREG(present.st_mode):
        raise FileError(f"Cannot write {name!r}: it is not an ordinary file. Choose another path.")
    for description, other in spare.items():
        if _is_same(present, other):
            raise FileError(f"Will not write {name!r}: it is {description}. Choose another path.")
    if not os.access(path, os.W_OK):
        raise FileError(f"Cannot write {name!r}: it is read-only. Choose another path.")
    return stat.S_IMODE(present.st_mode)


def _is_same(present: os.stat_result, other: Path | int) -> bool:
    try:
        found = os.stat(other if isinstance(other, int) else os.path.expanduser(other))
    except (OSError, ValueError):
        return False
    return os.path.samestat(present, found)
