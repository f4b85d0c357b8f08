"""Options as they are typed in a shell: `sep=";"` is `--sep ";"`."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping
from typing import Any

from krcd.findings import Dialect

_NO_COMMAND = {"plot": "the plots of --report", "remove_data": "remove_data() in Python"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class ShellDialect(Dialect):
    def name(self, option: str) -> str:
        return flag(option)

    def option(self, option: str, value: Any) -> str:
        if isinstance(value, bool) or value is ... or value == [...]:
            return flag(f"no_{option}" if value is False else option)
        if isinstance(value, Mapping):  # codes for missing, by column
            pairs = ((column, code) for column, codes in value.items() for code in codes)
            return " ".join(f"--na-in {self.literal(list(pair))}" for pair in pairs)
        values = value if isinstance(value, list | tuple) else [value]
        # argparse would take a separate word that starts with a dash for a flag.
        if any(str(one).startswith("-") for one in values):
            return " ".join(f"{flag(option)}={self.literal(one)}" for one in values)
        return f"{flag(option)} {self.literal(values)}"

    def call(self, function: str) -> str:
        return _NO_COMMAND.get(function, f"krcd {function.replace('_', '-')}")

    def literal(self, value: Any) -> str:
        """Double quotes where they will do, since Windows knows no others."""
        if isinstance(value, list | tuple):
            return " ".join(map(self.literal, value))
        word = {None: "all", "\t": "tab"}.get(value, str(value))
        if re.fullmatch(r"\.?[\w+-]([\w.+-]*\w)?", word):
            return word
        return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'

    def choose(self, python: str, others: Mapping[str, str]) -> str:
        return others.get("shell", python)


SHELL = ShellDialect()
