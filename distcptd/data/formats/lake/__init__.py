"""Table formats whose log says which Parquet files, and which of their rows, are the table."""
