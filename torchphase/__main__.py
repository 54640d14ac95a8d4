"""`python -m torchphase`."""

import sys

from torchphase.cli import main

if __name__ == "__main__":
    sys.exit(main())
