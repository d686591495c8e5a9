"""How long a service waits for the answer on one person."""

from functools import partial

from benchmarks import cohort_tables
from benchmarks.measuring import case, medians, report
from distcptd import CPTDClassifier

EVENT = "n_present(HeartDisease, Stroke, Asthma, KidneyDisease) >= 2"


@case
def one_person():
    try:
        table, responses = cohort_tables.brfss()
    except FileNotFoundError as error:
        print(f"BRFSS: skipped, {error}", flush=True)
        return
    X = table.drop(columns=responses)
    model = CPTDClassifier(4, 2.5e-4, gating=True, random_state=0).fit(X, table[responses])
    rows = {"a dictionary": X.iloc[0].to_dict(), "a Series": X.iloc[0], "a frame": X[:1]}
    for method, more in ((model.predict_proba, ()), (model.predict_event, (EVENT,))):
        for name, row in rows.items():
            (taken,) = medians(partial(method, row, *more), repeats=500)
            report(f"{method.__name__} of {name}, ms", 1e3 * taken, "<= 1")
