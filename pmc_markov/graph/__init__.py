"""What ties kernels to PyTensor and PyMC: Ops, distributions, priors and sampling."""
