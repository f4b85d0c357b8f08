"""The `krcd` command. It holds no statistics.

`arguments` reads the command line, `commands`, `calibrate` and `demo` call the library, `spelling`
has the library name its options as flags, and `console` and `picture` write. Nothing heavy is
imported before the arguments are read, so that help is instant.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence

from krcd.cli import console
from krcd.cli.arguments import UsageError, parse
from krcd.cli.spelling import SHELL
from krcd.errors import KRCDError
from krcd.findings import speaking

__all__ = ["main"]

FAILED, MISUSED = 1, 2
# What a shell reports for a program that SIGINT or SIGPIPE ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the program's arguments. Returns the exit status."""
    try:
        _run(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:  # argparse's way out of --help and --version
        return stop.code if isinstance(stop.code, int) else FAILED
    except UsageError as error:
        console.tell(f"krcd: error: {error}")
        return MISUSED
    except KRCDError as error:
        console.tell(f"krcd: error: {error}")
        return FAILED
    except MemoryError:
        console.tell("krcd: error: There is not enough memory. Use fewer rows or columns.")
        return FAILED
    except KeyboardInterrupt:
        console.tell("krcd: interrupted")
        # CPython counts an interrupt that passed through exec() as unhandled, and would end by the
        # signal. The next exec() clears that.
        exec("")
        return INTERRUPTED
    except BrokenPipeError:
        return PIPE_CLOSED
    return 0


def _run(argv: list[str]) -> None:
    args = parse(argv)
    with speaking(SHELL), console.warnings_as_lines(quiet=args.quiet):
        # Loaded by name, since each brings in NumPy and pandas.
        module = args.command if args.command in ("demo", "calibrate", "table") else "commands"
        importlib.import_module(f"krcd.cli.{module}").run(args)
