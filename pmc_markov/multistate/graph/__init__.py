"""The panel likelihood as Ops and as a PyMC variable."""
