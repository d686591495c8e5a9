"""A whole table as spans of rows that a worker can read, and the filter on them."""
