"""``python -m mpiproj``."""

import sys

from mpiproj.cli import main

if __name__ == "__main__":
    sys.exit(main())
