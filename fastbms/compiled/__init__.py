"""Numba set-up and the small numerical pieces that kernels share."""
