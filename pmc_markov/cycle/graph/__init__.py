"""The PyTensor Ops and PyMC distributions for counts of moves."""
