"""The table of a job, with the role of each of its columns."""
