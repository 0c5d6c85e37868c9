"""Hidden Markov chains in discrete time, for use inside PyMC models."""
