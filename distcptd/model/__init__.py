"""The model as a statistician writes it: parameters, probabilities and modes."""
