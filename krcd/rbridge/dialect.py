"""Options and functions as they are typed in R."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from krcd.findings import Dialect

_CONSTANTS = {True: "TRUE", False: "FALSE", None: "NULL"}


class RDialect(Dialect):
    def call(self, function: str) -> str:
        if function in ("test", "table", "compare", "hausman"):
            return f"krcd_{function}"
        if function == "remove_data":
            return "keep_data = FALSE"
        return f"{function}()" if function in ("plot", "summary") else f"krcd_{function}()"

    def literal(self, value: Any) -> str:
        if value is None or isinstance(value, bool):
            return _CONSTANTS[value]
        if isinstance(value, list | tuple):
            return f"c({', '.join(map(self.literal, value))})"
        if isinstance(value, str):
            return json.dumps(value, ensure_ascii=False)
        return super().literal(value)

    def choose(self, python: str, others: Mapping[str, str]) -> str:
        return others.get("r", python)


R = RDialect()
