"""`python -m pmc_markov`. The work is in `command`, since a worker cannot import this module."""

import sys

from pmc_markov.command import main

if __name__ == "__main__":
    main(sys.argv[1:])
