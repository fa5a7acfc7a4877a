"""Run the command line, as ``python -m pln_cl``."""

import sys

from pln_cl._cli import main

if __name__ == "__main__":
    sys.exit(main())
