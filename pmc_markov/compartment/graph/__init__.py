"""A compartment model's likelihood as a PyTensor Op and a PyMC variable, with its sampler."""
