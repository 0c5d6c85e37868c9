"""Markov models for panel, cohort, count and outbreak data, on PyMC.

The public names are listed in `__init__.pyi`. Each loads on first use, so a fit that needs no
PyMC graph does not wait for PyMC's import.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
