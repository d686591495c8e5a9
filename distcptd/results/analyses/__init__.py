"""The table of each analysis, and how it is printed."""
