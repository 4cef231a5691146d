"""`python -m aslflow`."""

import sys

from aslflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
