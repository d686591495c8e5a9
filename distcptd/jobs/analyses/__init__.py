"""The analyses behind a paper. Each returns a table."""
