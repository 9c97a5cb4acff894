"""Numba kernels. They know mathematics and no feature, and each has a reference in plain torch."""
