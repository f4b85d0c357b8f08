"""`python -m krcd`."""

import sys

from krcd.cli import main

if __name__ == "__main__":
    sys.exit(main())
