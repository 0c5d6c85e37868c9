"""A cohort's passes in Numba: arrays in, arrays out."""
