"""Where a job runs, how it shows progress, and how it streams a table."""
