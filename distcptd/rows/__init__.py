"""Loaded rows: how they are laid out, and how sums over them are asked for."""
