"""Whole jobs, from a table to a result. The estimators and the commands are faces of these."""
