"""Parameters, kernels, probabilities and the model file."""
