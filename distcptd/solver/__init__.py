"""The maths on the driver: EM, the penalties and the search. Start reading at ``em.py``."""
