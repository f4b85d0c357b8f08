"""Row blocks, and the interface of a source that sums a function over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, Protocol, TypeVar

from krcd._typing import Floats, Ints
from krcd.rows.sparse import concatenated

Sums = TypeVar("Sums")


@dataclass(frozen=True)
class Block:
    """Consecutive complete rows: finite float64 of any strides, never written to.

    `x` is rows by covariates, and may be empty or sparse. `weights` are positive, and `groups` are
    cluster codes from 0 to `n_groups - 1` that mean the same in every block. So do the codes
    of a second clustering, of the strata, and of the fixed `effects`, which are rows by factors.
    """

    y: Floats
    t: Floats
    x: Floats
    weights: Floats | None = None
    groups: Ints | None = None
    second_groups: Ints | None = None
    strata: Ints | None = None
    effects: Ints | None = None
    time: Floats | None = None  # the exit time of a censored outcome, whose event is `y`
    offset: Floats | None = None  # on the scale of the link: log person-time for a rate
    controls: Floats | None = None  # rows by the study's negative controls, NaN where missing
    instruments: Floats | None = None  # rows by the study's instruments
    entry: Floats | None = None  # the time from which a row is at risk
    cause: Floats | None = None  # of the exit: 0 censored, 1 the event, 2 a competing event
    hazard_strata: Ints | None = None  # rows with one code share a baseline hazard
    # Once a censored outcome has become the event by a horizon:
    exit: Floats | None = None  # what `time` was, which is now the time since entry
    censoring_weight: Floats | None = None  # 1 / P(uncensored), or 0 if censored before it
    restricted_time: Floats | None = None  # the time lived until it, as a share of it
    relative_hazards: Floats | None = None  # rows by `cause`, in the models behind those two

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Block:
        chosen: list[Any] = [None if part is None else part[rows] for part in self.parts]
        return Block(*chosen)

    @property
    def parts(self) -> list[Any]:
        """The fields, in order."""
        return list(_PARTS(self))

    def split(self, size: int) -> Iterator[Block]:
        """Views of at most `size` rows each; none if the block is empty."""
        for start in range(0, len(self), size):
            yield self if size >= len(self) else self[start : start + size]


_PARTS = attrgetter(*(field.name for field in fields(Block)))


def stacked(blocks: list[Block]) -> Block:
    """Their rows in one block, which is a copy."""
    by_field = zip(*(block.parts for block in blocks), strict=True)
    joined: list[Any] = [None if parts[0] is None else concatenated(parts) for parts in by_field]
    return Block(*joined)


class Rows(Protocol):
    """A study's rows, wherever they live."""

    @property
    def nobs(self) -> int: ...

    @property
    def n_groups(self) -> int | None: ...

    @property
    def weighted(self) -> bool: ...

    def head(self, count: int) -> Block:
        """The first `count` rows, or all if there are fewer."""

    def total(
        self, work: Callable[[Block], Sums], *, block_rows: int, label: str, progress: bool | None
    ) -> Sums:
        """One pass: `work` on non-empty blocks of at most `block_rows`, combined by `add`.

        `work` is pure and picklable. Blocks are combined in a fixed order, so the sum does not
        depend on which thread or worker ran what. `label` names the pass on the progress bar.
        """


def add(left: Any, right: Any) -> Any:
    """Add two results of one pass: named tuples field by field, None as nothing, else `+`."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return type(left)(*map(add, left, right))
    return left + right


def rows_per_block(width: int) -> int:
    """Rows for a block of `width` features: in the cache, yet long beside a wait for the GIL."""
    rows = min(max(640_000 // width, 2000), 40_000)
    return rows // 16 * 16 + 8  # a power of two would map every feature to the same cache lines
