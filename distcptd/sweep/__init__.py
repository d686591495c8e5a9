"""Grids, folds, paths of penalties and the choice among their points."""
