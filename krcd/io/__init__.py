"""Study files to data frames.

`source` gets the bytes and tells the format. Delimited text and `sheets` then go through `grid`
(where the table is) and `cells` (what its cells mean); the formats in `typed` and `r_files` declare
both.
"""

from krcd.io.reader import read, read_for

__all__ = ["read", "read_for"]
