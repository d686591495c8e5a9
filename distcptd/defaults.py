"""The default settings, which the estimators and the command line share."""

RANK = 2
LAM = 0.01
SMOOTHING = 1.0
N_INIT = 8
TOL = 1e-5
MAX_ITER = 2000
RANKS = (1, 2, 3, 4, 6, 8)
N_LAMS = 20
ROWS_PER_FILE = 250_000
