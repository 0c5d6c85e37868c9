"""The particle filter as an Op, a PyMC variable and a sampler."""
