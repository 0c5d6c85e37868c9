"""Panel data as users' own PyMC models see it."""
