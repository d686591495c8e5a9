"""A fitted model, its file, and the summaries and tables that are made from it."""
