"""The maths on the driver: penalties, the two solvers, starts and paths."""
