"""Where EM starts: the search among optima, and warm starts along a path."""
