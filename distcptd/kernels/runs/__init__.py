"""The log-densities and the gradient for runs of equal x, where a row costs its labels."""
