"""Turning a user's arguments into an opened table and exact names of columns."""
