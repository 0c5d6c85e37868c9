"""Compilation, SIMD, threads, random draws and matrix kernels, on arrays without labels."""
