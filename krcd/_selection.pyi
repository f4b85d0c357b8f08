from krcd._typing import Bins, Floats, Ints

def distinct(
    values: Floats, order: Ints, counts: Floats, same: float
) -> tuple[Floats, Floats, Floats]: ...
def mirrored(lower: Floats) -> Floats: ...
def submatrix(
    matrix: Floats, rows: Ints, columns: Ints, factors: Floats | None = None
) -> Floats: ...
def invert_root(gram: Floats, tolerance: float) -> bool: ...
def adding(gram: Floats, kept: Ints, lower: Floats, others: Ints, least: float) -> list[int]: ...
def nested_fits(
    gram: Floats,
    fitted: Floats,
    stems: list[int],
    branches: list[int],
    ridge: float,
    least: float,
    paired: bool = False,
) -> tuple[Floats, Ints]: ...
def best_cut(
    summands: Floats, values: Floats, order: Ints, same: float, most_share: float
) -> tuple[float, int]: ...
def best_edge(summands: Floats, bins: Bins, edges: int) -> tuple[float, int]: ...
def slanted_gain(
    summands: Floats,
    x: Floats,
    y: Floats,
    of_x: float,
    of_y: float,
    grid: Floats,
    most_share: float,
) -> float: ...
def best_corner(
    summands: Floats, rows: Bins, row_edges: int, columns: Bins, column_edges: int
) -> tuple[float, int, int]: ...
