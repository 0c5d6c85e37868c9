"""Compiling, lanes, threads, random draws and matrix kernels. It knows no labels."""
