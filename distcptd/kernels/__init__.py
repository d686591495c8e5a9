"""The compiled code that sums over rows, and the layout of the rows that it reads."""
