"""The means for compiled code: Numba's options, vectors, and sums that do not round."""
