"""The statistics of a fit: standard errors, tests of its assumptions, and distal outcomes."""
