"""The panel likelihood and random paths in Numba: arrays in, arrays out."""
