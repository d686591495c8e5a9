"""python one_iteration.py FOLDER JSON: the seconds of an iteration, in this Python's distcptd.

The folder has X.npy and a sparse Y.npz, and the JSON the settings.
"""

import json
import sys
import warnings

import numpy as np
import scipy.sparse

from distcptd import CPTDClassifier

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    X, Y = np.load(f"{sys.argv[1]}/X.npy"), scipy.sparse.load_npz(f"{sys.argv[1]}/Y.npz")
    model = CPTDClassifier(**json.loads(sys.argv[2]), random_state=0, backend="local", n_workers=1)
    print(np.median(np.diff(model.fit(X, Y).history_["seconds"])))
