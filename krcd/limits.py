"""Stated limits. Input past one is refused before anything large is allocated."""

# Columns of Z = (T, X) once categories and transforms are expanded.
MAX_COLUMNS = 3000

# Levels of a treatment. Each is compared with the reference in a study of its own.
MAX_ARMS = 20

# Rows that frequencies or cbind() expand to, in memory or in one partition, and those rows times
# the columns: 2 GB.
MAX_REPEATED_ROWS = 20_000_000
MAX_REPEATED_VALUES = 250_000_000

# Kernel basis functions or landmarks, P.
MAX_BASIS = 5000

MAX_DEGREE = 10

# Runs times strengths in one call of `power`.
MAX_POWER_FITS = 1_000_000

# Whole numbers from here up, such as long identifiers, do not all survive as floats.
EXACT_BELOW = 2**53
