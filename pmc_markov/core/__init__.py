"""What every family stands on: states, tables, errors, kernels and Ops."""
