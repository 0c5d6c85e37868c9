"""Run pytest on the installed package, which is imported before the checkout joins the path."""

import sys

import pytest

import pmc_markov

if __name__ == "__main__":
    print("Testing", *pmc_markov.__path__)
    sys.exit(pytest.main())
