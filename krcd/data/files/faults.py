"""The errors that every format shares."""

from collections.abc import Iterator
from contextlib import contextmanager

from krcd.errors import FileError
from krcd.findings import option

_AGAIN = "Export or copy it again."


def empty(label: str) -> FileError:
    return FileError(f"There is nothing in {label}: it is empty. {_AGAIN}")


def damaged(label: str, cause: object) -> FileError:
    cause = str(cause).rstrip(".") or "it does not end where it should"
    return FileError(f"Cannot read {label}: it is cut short or damaged ({cause}). {_AGAIN}")


def undecodable(label: str, cause: object) -> FileError:
    fix = f"Name its encoding, as in {option('encoding', 'cp1252')}."
    return FileError(f"Cannot decode the text in {label} ({cause}). {fix}")


@contextmanager
def as_damage(label: str) -> Iterator[None]:
    """For other libraries' readers, which pass on any error. A panic in Rust is no Exception."""
    try:
        yield
    except (FileError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        if "password" in str(error).lower():
            raise FileError(f"Cannot read {label}: save it without a password.") from error
        raise damaged(label, error) from error
