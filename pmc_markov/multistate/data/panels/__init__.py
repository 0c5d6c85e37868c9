"""Panel data in the form that hand-written PyMC models use."""
