"""What the jobs that load rows have in common: loading them, and making a model of a fit."""
