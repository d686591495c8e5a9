"""A whole table: its files in order, the roles of its columns and its row filter."""
