"""Grids, folds and the choice of a model."""
