"""The values of single columns: their types, labels, notations and missing codes."""
