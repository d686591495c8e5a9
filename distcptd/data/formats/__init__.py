"""One adapter for each kind of file or in-memory table, and the writer of outputs."""
