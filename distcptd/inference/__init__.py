"""Standard errors: the information, the sandwich, and the estimates that a user reads."""
