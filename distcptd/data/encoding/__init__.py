"""Scanning the values of columns, and turning them into numbers and level codes."""
