"""`python -m jaxval` is the `jaxval` command."""

import sys

from jaxval._cli import main

if __name__ == "__main__":
    sys.exit(main())
