"""Translate a compartment or state-space model's expressions into the source of its kernels."""
