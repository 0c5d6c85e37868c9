"""The forward and backward recursions of a hidden chain, compiled by Numba."""
