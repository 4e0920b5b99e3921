"""Numba kernels that several models share: arrays in, arrays out."""
